"""Which axis of each stored channel array is which, decided from shapes alone."""

import itertools
from typing import NamedTuple

from psagml.errors import InputError

Shape = tuple[int, ...]


class Convention(NamedTuple):
    batch_axis: str
    transposed: frozenset[str]


class Layout(NamedTuple):
    stored: dict[str, Shape]  # each array's three axes as stored, with the missing ones put back
    realizations: int
    elements: int
    antennas: int
    users: int


def _completions(shape: Shape, batch_axis: str, matlab: bool) -> list[Shape]:
    if len(shape) == 3:
        return [shape]
    if batch_axis == "last":
        return [(*shape, 1)]
    # MATLAB drops a trailing 1, which here is no batch axis.
    return list(dict.fromkeys([(1, *shape), (*shape, 1)])) if matlab else [(1, *shape)]


def _arrange(stored: dict[str, Shape], convention: Convention) -> Layout | str:
    """The sizes under this convention, or what disagrees."""
    axes = {}
    for name, shape in stored.items():
        count, *matrix = shape if convention.batch_axis == "first" else (shape[2], *shape[:2])
        axes[name] = (count, *(matrix[::-1] if name in convention.transposed else matrix))
    shared, elements, antennas = axes.pop("G")
    counts = {shape[0] for shape in axes.values()}
    if len(counts) > 1 or shared not in (1, *counts):
        listed = ", ".join(f"{name} has {shape[0]}" for name, shape in axes.items())
        return f"the numbers of realizations disagree: G has {shared}, {listed}"
    sides = {name: shape for name, shape in axes.items() if name != "H_d"}
    for name, (_, _, columns) in sides.items():
        if columns != elements:
            return f"{name} has {columns} columns, but G has {elements} rows, and both must count the elements"
    users = sum(rows for _, rows, _ in sides.values())
    if "H_d" in axes and axes["H_d"][1:] != (users, antennas):
        return f"H_d is {axes['H_d'][1]}×{axes['H_d'][2]}, but there are {users} users and {antennas} antennas"
    return Layout(stored, counts.pop(), elements, antennas, users)


def _attempts(shapes: dict[str, Shape], convention: Convention, matlab: bool) -> list[Layout | str]:
    options = [_completions(shape, convention.batch_axis, matlab) for shape in shapes.values()]
    return [_arrange(dict(zip(shapes, choice, strict=True)), convention) for choice in itertools.product(*options)]


def _strangeness(convention: Convention, layout: Layout, given: Convention) -> tuple[int, int]:
    """Elements mistaken for users make many users. After that, count the habits that differ."""
    swapped = convention.transposed ^ given.transposed
    return layout.users, (convention.batch_axis != given.batch_axis) + ("G" in swapped) + bool(swapped - {"G"})


def _alternatives(shapes: dict[str, Shape], given: Convention, matlab: bool) -> list[tuple[Convention, Layout]]:
    """The other conventions under which the sizes agree, the likeliest first."""
    subsets = [frozenset(names) for size in range(len(shapes) + 1) for names in itertools.combinations(shapes, size)]
    batched = any(len(shape) == 3 for shape in shapes.values())
    conventions = [
        Convention(axis, names) for axis in (("first", "last") if batched else [given.batch_axis]) for names in subsets
    ]
    found = [
        (convention, layout)
        for convention in conventions
        for layout in _attempts(shapes, convention, matlab)
        if convention != given and isinstance(layout, Layout)
    ]
    return sorted(found, key=lambda pair: _strangeness(pair[0], pair[1], given))


def _advice(better: Convention, given: Convention, shapes: dict[str, Shape], command: str) -> str:
    axis = f" --batch-axis {better.batch_axis}" if better.batch_axis != given.batch_axis else ""
    names = " ".join(name for name in shapes if name in better.transposed)
    if not better.transposed - given.transposed:
        transposing = (f" --transpose {names}" if names else " and no --transpose") if given.transposed else ""
        return f"The sizes fit with{axis or ' this axis order'}{transposing}"
    return (
        f"The sizes fit if {names.replace(' ', ' and ')} had rows and columns swapped. "
        "The file cannot say whether that includes a conjugate. "
        f"If your model uses the plain transpose (h.' * x, hᵀ), run `{command}{axis} --transpose {names}`; "
        f"if the conjugate transpose (h' * x, hᴴ), run `{command}{axis} --transpose {names} --conjugate {names}`"
    )


def decide(shapes: dict[str, Shape], given: Convention, matlab: bool, command: str) -> tuple[Layout, str | None]:
    """The layout under the given convention, and a doubt if another fits as well or better. Never guesses."""
    for name, shape in shapes.items():
        if len(shape) not in (2, 3):
            raise InputError(f"{name} has shape {shape}, but must be a matrix, with or without an axis of realizations")
    attempts = _attempts(shapes, given, matlab)
    layouts = [attempt for attempt in attempts if isinstance(attempt, Layout)]
    others = _alternatives(shapes, given, matlab)
    listed = ", ".join(f"{name} {'×'.join(map(str, shape))}" for name, shape in shapes.items())
    if not layouts:
        likeliest = [pair[0] for pair in others if _strangeness(*pair, given) == _strangeness(*others[0], given)]
        advice = ". Another reading: ".join(dict.fromkeys(_advice(one, given, shapes, command) for one in likeliest))
        advice = advice or "G must be N×Nt, H_t Kt×N, H_r Kr×N and H_d K×Nt"
        raise InputError(f"sizes disagree ({listed}; realizations {given.batch_axis}): {attempts[0]}. {advice}")
    if len(layouts) > 1:
        raise InputError(
            f"{listed}: with realizations first, a matrix here could be shared or have lost its last axis; "
            "save the realizations last and use --batch-axis last"
        )
    layout = layouts[0]
    for convention, other in others:
        reordered = convention.transposed == given.transposed and other[1:] != layout[1:]
        if reordered or other.users < layout.users > layout.elements:
            reading = f"N = {layout.elements}, Nt = {layout.antennas}, K = {layout.users} and B = {layout.realizations}"
            advice = _advice(convention, given, shapes, command)
            return layout, f"{listed} were read as {reading}, but can be read another way. {advice}"
    return layout, None
