"""The data that the rest of psagml works on. Nothing here computes a rate or searches for a design.

Read `problem.py` first, and then `design.py` and `solution.py`: a method takes a `Problem`, chooses a `Design`, and
returns it with its scores as a `Solution`. Throughout the package, "a prepared problem" is one realization that has
been through `precision.prepare_problem`.

    problem.py      channels, powers, and what is asked of them
    design.py       a precoder, the surface's coefficients and any further variables
    solution.py     a design with what it achieves
    objectives.py   what is maximised or minimised
    bounds.py       limits on metrics, and when they count as met
    surfaces.py     what the hardware can do: a mode, phase bits and time shares
    modes.py        each mode's map from free coordinates to coefficients
    system.py       the base class of NOMA, active elements and users' own changes to the model
    system_lists.py the systems of a problem, from their names or instances
    spaces.py       the kinds of variable that a system can add
    orders.py       one more kind: a permutation, such as a decoding order
    choices.py      and another: a pick among several options
    slices.py       subcarriers, fading draws and time slots
    reception.py    the powers that receivers hear, as a system's `decode` hook is given them
    settings.py     bounds and systems' fields under flat names, as flags, files and sweeps give them
    shapes.py       checks that a problem's arrays agree in size
    precision.py    a problem as JAX arrays of one precision, with its defaults filled in
    fields.py       how these dataclasses declare their arrays, which makes them pytrees and batches
"""
