"""The methods that choose a design for a problem.

Read `base.py` first, for what a method is, and then `solve.py`, which runs one.

    base.py          the class `Method`, and `Learned` for those with meta-trained weights
    own_rule.py      `TakesRule`, for methods that take a user's `LearnedRule`
    solve.py         the public `solve`
    held_out.py       designing on some fading draws, and scoring on others
    given.py         a start, and the parts of a design that a user holds fixed
    design_space.py  designs as unconstrained numbers, with a loss, for users' own networks
    registry.py      every method by its name, and which one is the default
    derivatives.py   the slope of a solution, by the envelope theorem
    link.py          a problem at unit power and noise, on which most methods search
    paper/           PSA-GML and its ablations: a particle swarm, then a meta-learned LSTM
    dual_uplink/     `structured`, the default for objectives of the rates
    general/         `general`, for any system, objective and bounds
    baselines/       random surfaces, alternating optimization and WMMSE
    weights/         the trained weights that ship with the package
"""
