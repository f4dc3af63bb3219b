"""What a design is worth, and whether a problem makes sense.

Read `evaluation.py` first: `evaluate` takes a design through `physics/`, the objective and the bounds.

    evaluation.py    the public `evaluate` and `wsr`
    scores.py        a design's metrics, value and feasibility; in JAX for one, and in float64 for a batch
    feasibility.py   when a bound, the power budget and the surface's constraints count as met
    channel_error.py the mean WSR over the true channels around an estimate
    formulation.py   refuses systems, bounds and objectives that have no meaning together, from shapes alone
    validation.py    refuses values that cannot be right, and warns of doubtful ones
    user_code.py     a digest of what a user's hooks and objective compute, so that no edit is missed
    slopes.py        finds a user's objective with no slope, and a hook whose slope is NaN
"""
