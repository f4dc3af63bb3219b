"""The search of the dual uplink, on which `structured`, `structured-adam` and `random-surface` run.

Any SINRs that the downlink reaches, an uplink with the same total power reaches too, and its best receivers have a
closed form. So the search moves only the surface and one power for each stream, and forms the precoder at the end.

    course.py          the steps of a search, in their order. Read this first
    uplink.py          the dual uplink's rates and their slopes. Read this second
    method.py          the methods and their settings
    duality.py         the problems for which the duality holds

    budget.py          a first guess of the power to spend
    starts.py          the points at which runs begin
    schedule.py        how many starts and steps each stage gets
    search.py          the loop in which the starts compete
    gradient.py        a point's merit, and the way uphill from it
    powers/            power control, for each kind of objective
    rules.py           the update rules: a learned table, Adam, and gated LSTMs

    discrete.py        from a continuous surface to a discrete one
    downlink.py        from the best point to its precoder
    robust.py          the precoder and the surface under a channel error
    rescue.py          a search for the minimum rates alone, if the objective's search misses them
    sliced.py          the WSR over subcarriers or fading draws, under one surface
    incumbent.py       keeping a given design if the search does not beat it

    learned_rules.py   the rules that can be meta-trained, and each one's training task
    training.py        the search's step as a task for meta-training
    tuning.py          the constants that were set by trial
"""
