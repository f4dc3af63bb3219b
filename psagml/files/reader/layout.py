"""Which axis of each stored channel array is which, decided from shapes alone.

A `Stored` array has a few possible `Form`s. A `Layout` is a form for each array such that all their sizes agree.
`decide` returns the layout if there is exactly one.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from psagml.errors import InputError
from psagml.files.formats.containers import Container
from psagml.files.formats.variables import Shape, Variable, batch_first, complex_type, long_axes, shape_text
from psagml.files.reader.conventions import AXIS_ORDER, BATCH_AXES, CELLS, AmbiguousFile, Changes, Conventions

_EXPECTED_SHAPES = {"G": "N×Nt", "H_t": "Kt×N", "H_r": "Kr×N", "H": "K×N", "H_d": "K×Nt"}


class Stored(NamedTuple):
    """A channel array as it is in the file."""

    variable: Variable
    entry: Shape  # the shape of a cell array's entries, or else the array's own
    label: str  # what messages call it: a name that the file has

    @property
    def cells(self) -> list[int]:
        """The lengths of a cell array's axes, without those of 1. A plain array has none."""
        return [size for size in self.variable.shape if size != 1] if self.variable.kind == "cell" else []

    def __str__(self) -> str:
        if self.variable.kind == "cell":
            return f"{shape_text(self.variable.shape)} cells of {shape_text(self.entry)}"
        return shape_text(self.entry)


class Form(NamedTuple):
    """One way to take a stored array, as a grid of entries that each hold realizations of a matrix."""

    realizations: int  # in each entry
    matrix: Shape  # as stored
    batch_axis: str
    transposed: bool
    grid: Shape  # entries along the users and along the realizations
    users_first: bool  # whether the users vary fastest from entry to entry
    columns_are_realizations: bool  # whether a matrix is one user's channel in each realization
    squeezed: bool = False  # whether axes of length 1 were dropped
    user_rows: int | None = None  # where users and their antennas have an axis each

    @property
    def entry_rows(self) -> int:
        return self.matrix[self.transposed]

    @property
    def shape(self) -> Shape:
        """The shape that the array has once it is loaded: (realizations, rows, columns)."""
        return self.realizations * self.grid[1], self.entry_rows * self.grid[0], self.matrix[not self.transposed]


class Layout(NamedTuple):
    """A form for each channel array, and the sizes on which they agree."""

    forms: dict[str, Form]
    realizations: int
    elements: int
    antennas: int
    rows: int
    user_antennas: int | None  # where cells, or an axis of their own, hold the users

    @property
    def sizes(self) -> Shape:
        return self.realizations, self.elements, self.antennas, self.rows

    @property
    def is_implausible(self) -> bool:
        """Whether there are more users than elements, as when the two have been mistaken for each other."""
        return self.rows > self.elements and "G" in self.forms


def load_channel(
    container: Container, variable: str, form: Form, conjugate: bool
) -> Complex[np.ndarray, "B rows cols"]:
    """Load an array in this form. It is filled in entry by entry, so that at most one copy stands beside the result."""
    whole = np.empty(0, np.complex64)
    for number, entry in enumerate(container.entries(variable)):
        entry = batch_first(entry, form.matrix, form.realizations, form.batch_axis)
        if form.transposed:
            entry = entry.mT
        dtype = complex_type(whole, entry)
        if entry.shape == form.shape:
            whole = np.require(entry, dtype, ["C", "W", "A"])
            continue
        whole = np.zeros(form.shape, dtype) if number == 0 else whole.astype(dtype, copy=False)
        user, batch = np.unravel_index(number, form.grid, "F" if form.users_first else "C")
        realizations = slice(batch * form.realizations, (batch + 1) * form.realizations)
        whole[realizations, user * form.entry_rows : (user + 1) * form.entry_rows] = entry
    return np.conjugate(whole, out=whole) if conjugate else whole


def _squeezed_forms(name: str, shape: Shape, form: Callable[[Shape], Form], leading: str | None) -> list[Form]:
    """Return the forms of an array with stray axes of length 1, as in (users, 1 antenna, elements, 1 subcarrier).

    `leading` says what the first longer axis of a users' array holds.
    """
    long = long_axes(shape)
    forms = []
    for places in itertools.combinations(range(3), len(long)):
        sizes = dict(zip(places, long, strict=True))
        forms.append(form(tuple(sizes.get(place, 1) for place in range(3)))._replace(squeezed=True))
    if name == "G":
        return forms
    if len(long) == 3 and not forms[0].transposed:
        forms.append(forms[0]._replace(realizations=1, matrix=(long[0] * long[1], long[2]), user_rows=long[1]))
    realizations_lead = leading == "realizations"
    meant = [one for one in forms if (one.batch_axis == "first" and one.realizations > 1) == realizations_lead]
    return meant if leading and meant else forms


def possible_forms(name: str, stored: Stored, given: Conventions, has_cells: bool, has_tables: bool) -> list[Form]:
    """Return every form that one array can have under the given conventions.

    Args:
        name: Which channel it is.
        stored: The array.
        given: The conventions.
        has_cells: Whether any channel in the file is a cell array.
        has_tables: Whether any is a cell array with two axes, H{k, b}.
    """
    axis = given.batch_axis or stored.variable.batch_axis
    transposed = name in given.transpose
    users_first = given.cells == "users" and name != "G"
    cells = tuple(stored.cells)
    if has_tables and name != "G" and cells and len(stored.variable.shape) == 2:
        cells = stored.variable.shape  # beside a table, a side with one user is a table of one row
    first, second = (*cells, 1, 1)[:2]
    grid = (first, second) if users_first else (second, first)
    shape = (*stored.entry, 1) if len(stored.entry) < 2 else stored.entry  # a vector is a column

    def form(three_axes: Shape, columns_are_realizations: bool = False) -> Form:
        count, matrix = (three_axes[0], three_axes[1:]) if axis == "first" else (three_axes[2], three_axes[:2])
        return Form(count, matrix, axis, transposed, grid, users_first, columns_are_realizations)

    if len(shape) > 3 or (len(shape) == 3 and given.cells == "users" and not has_cells):
        return _squeezed_forms(name, shape, form, None if has_cells else given.cells)
    if len(shape) == 3:
        return [form(shape)]
    padded = [(*shape, 1)] if axis == "last" else [(1, *shape)]
    if axis == "first" and stored.variable.matlab:
        padded.append((*shape, 1))  # MATLAB drops a trailing 1, which with the realizations first is no batch axis
    forms = [form(three_axes) for three_axes in dict.fromkeys(padded)]
    if not transposed or name == "G" or len(stored.entry) == 1:
        return forms
    # One user's h(:, b) or h[b], for which the axis of users was never stored.
    one_user = form((shape[0], 1, shape[1]) if axis == "last" else (*shape, 1), columns_are_realizations=True)
    if given.cells == "realizations" and not has_cells:
        return [one_user]
    return [*forms, one_user]


def _arrange(forms: dict[str, Form], labels: dict[str, str]) -> Layout | str:
    """Return the layout of these forms, or else words for what disagrees."""
    shapes = {name: form.shape for name, form in forms.items()}
    if "G" not in shapes:  # a direct link alone
        (count, rows, antennas), form = shapes["H_d"], forms["H_d"]
        return Layout(
            forms, count, 1, antennas, rows, form.user_rows or (form.entry_rows if form.grid[0] > 1 else None)
        )
    shared, elements, antennas = shapes.pop("G")
    counts = {shape[0] for shape in shapes.values()}
    if len(counts) > 1 or shared not in (1, *counts):
        listed = ", ".join(f"{labels[name]} has {shape[0]}" for name, shape in shapes.items())
        return f"the numbers of realizations disagree: {labels['G']} has {shared}, {listed}"
    sides = {name: shape for name, shape in shapes.items() if name != "H_d"}
    for name, (_, _, columns) in sides.items():
        if columns != elements:
            counted = f"{labels[name]} has {columns} columns, but {labels['G']} has {elements} rows"
            return f"{counted}, and both must count the elements"
    rows = sum(rows for _, rows, _ in sides.values())
    if "H_d" in shapes and shapes["H_d"][1:] != (rows, antennas):
        return f"{labels['H_d']} is {shape_text(shapes['H_d'][1:])}, but there are {rows} users and {antennas} antennas"
    each = {form.user_rows or form.entry_rows for form in forms.values() if form.user_rows or form.grid[0] > 1}
    if len(each) > 1 or any(shape[1] % size for shape in shapes.values() for size in each):
        return "the users would have different numbers of antennas"
    return Layout(forms, counts.pop(), elements, antennas, rows, next(iter(each), None))


def _fitting_layouts(arrays: dict[str, Stored], given: Conventions) -> tuple[list[Layout], str]:
    """Return the layouts that fit, and words for what is wrong with the plainest choice of forms."""
    has_cells = any(stored.variable.kind == "cell" for stored in arrays.values())
    tables = any(len(stored.cells) == 2 for stored in arrays.values())
    options = [possible_forms(name, stored, given, has_cells, tables) for name, stored in arrays.items()]
    labels = {name: stored.label for name, stored in arrays.items()}
    tried = [_arrange(dict(zip(arrays, choice, strict=True)), labels) for choice in itertools.product(*options)]
    layouts = [layout for layout in tried if isinstance(layout, Layout)]
    if any(form.squeezed for choices in options for form in choices):  # an axis of 1 is not a surface of one element
        layouts = [layout for layout in layouts if layout.elements > 1] or layouts
    plain = [one for one in layouts if not any(form.columns_are_realizations for form in one.forms.values())]
    return plain or layouts, str(tried[0])


def _subsets(items: Iterable[str]) -> list[tuple[str, ...]]:
    items = list(items)
    return [subset for size in range(len(items) + 1) for subset in itertools.combinations(items, size)]


def _transposed_together(name: str) -> str:
    """Return an array's group. Whoever stores one side's users as columns does so for the other's too."""
    return name if name in ("G", "H_d") else "users"


def _cell_choices(arrays: dict[str, Stored], given: Conventions) -> tuple[str | None, ...]:
    """Return the values of `--cells` that have to be tried."""
    in_doubt = given.cells is None and any(stored.cells for name, stored in arrays.items() if name != "G")
    return CELLS if in_doubt else (given.cells,)


def _has_extra_axes(arrays: dict[str, Stored]) -> bool:
    """Return whether an array has more than three axes, or G a leading 1 that stands for the one surface."""
    first_hop = arrays["G"].entry if "G" in arrays else ()
    return any(len(stored.entry) > 3 for stored in arrays.values()) or (len(first_hop) == 3 and first_hop[0] == 1)


def _other_conventions(arrays: dict[str, Stored], given: Conventions) -> Iterator[Conventions]:
    """Yield every combination of a batch axis, transposed arrays and a meaning of the cells that could apply."""
    usual_axes = {given.batch_axis or stored.variable.batch_axis for stored in arrays.values()}
    batched = any(len(stored.entry) >= 3 for stored in arrays.values())
    has_cells = any(stored.variable.kind == "cell" for stored in arrays.values())
    axes = [given.batch_axis, *(axis for axis in BATCH_AXES if batched and {axis} != usual_axes)]
    transposable = [name for name in arrays if math.prod(arrays[name].entry) > 1]
    not_channels = [name for name in given.transpose if name not in arrays]
    for axis, transposed in itertools.product(axes, _subsets(transposable)):
        choices = _cell_choices(arrays, given)
        if not (batched or given.cells or has_cells) and set(transposed) >= arrays.keys() - {"G"}:
            choices += ("realizations",)  # with one G, the columns h(:, b) look like users
        turned = given.changed({"batch_axis": axis, "transpose": [*transposed, *not_channels]})
        if choices == (None,) and _has_extra_axes(arrays) and len(_fitting_layouts(arrays, turned)[0]) != 1:
            choices = CELLS
        for cells in choices:
            yield turned.changed({"cells": cells})


def _alternatives(arrays: dict[str, Stored], given: Conventions) -> list[tuple[Conventions, Layout]]:
    """Return the conventions under which exactly one layout fits, each with it, the likeliest first."""

    def strangeness(pair: tuple[Conventions, Layout]) -> tuple[bool, bool, int]:
        other, layout = pair
        groups = {_transposed_together(name) for name in {*other.transpose} ^ {*given.transpose}}
        changes = len(groups) + (other.batch_axis != given.batch_axis) + (other.cells != given.cells)
        direct_unlike_users = "H_d" in arrays and ("H_d" in other.transpose) != ("users" in groups)
        return layout.is_implausible, direct_unlike_users, changes

    found = [(other, _fitting_layouts(arrays, other)[0]) for other in _other_conventions(arrays, given)]
    return sorted([(other, layouts[0]) for other, layouts in found if len(layouts) == 1], key=strangeness)


def _conjugate_options(other: Conventions, given: Conventions) -> list[Changes]:
    """Return the changes that lead to `other`, with and without a conjugate on each group of arrays that it turns."""
    flagged = (*other.transpose, *given.transpose)
    turned = [name for name in flagged if (name in other.transpose) != (name in given.transpose)]
    kept = [name for name in given.conjugate if name not in turned]
    groups = list(dict.fromkeys(map(_transposed_together, turned)))
    options: list[Changes] = []
    for chosen in sorted(_subsets(groups), key=lambda chosen: 0 < len(chosen) < len(groups)):  # none or all come first
        conjugated = [name for name in turned if _transposed_together(name) in chosen]
        options.append(vars(other) | {"conjugate": kept + conjugated})
    return options


def _listed(arrays: dict[str, Stored]) -> str:
    return ", ".join(f"{stored.label} {stored}" for stored in arrays.values())


def _check_axes(arrays: dict[str, Stored]) -> None:
    for name, stored in arrays.items():
        if not stored.entry or len(long_axes(stored.entry)) > 3 or len(stored.cells) > (1 if name == "G" else 2):
            message = f"{stored.label} is {stored}, but must be a matrix, with or without an axis of realizations"
            if len(stored.entry) > 3:
                message += (
                    "; take one subcarrier or time, or reshape them into the realizations, or name the slices with "
                    "--subcarriers, --fading-draws or --slots"
                )
            raise InputError(message)


def decide(arrays: dict[str, Stored], given: Conventions) -> Layout:
    """Return the one layout that fits the given conventions, or raise an error with the options to try instead."""
    _check_axes(arrays)
    attempts = {
        cells: _fitting_layouts(arrays, given.changed({"cells": cells})) for cells in _cell_choices(arrays, given)
    }
    fitting = [layouts for layouts, _ in attempts.values() if layouts]
    if len(fitting) == 1 and len(fitting[0]) == 1:
        return fitting[0][0]
    options = [option for other, _ in _alternatives(arrays, given) for option in _conjugate_options(other, given)]
    if len(fitting) == 1:
        plain = [option for option in options if not given.is_changed_by(option, AXIS_ORDER)]
        if plain:
            raise AmbiguousFile(
                f"{_listed(arrays)}: the first axis could hold users or realizations, so give --cells", plain
            )
        raise InputError(
            f"{_listed(arrays)}: a matrix here could be shared or have lost an axis; "
            "reshape every array to three axes, with the realizations last in a .mat file"
        )
    if fitting:
        raise AmbiguousFile(f"{_listed(arrays)}: the cells could hold users or realizations, so give --cells", options)
    axes = " and ".join(dict.fromkeys(given.batch_axis or stored.variable.batch_axis for stored in arrays.values()))
    raise AmbiguousFile(
        f"sizes disagree ({_listed(arrays)}; realizations {axes}): {list(attempts.values())[-1][1]}. "
        + ", ".join(f"{stored.label} must be {_EXPECTED_SHAPES[name]}" for name, stored in arrays.items()),
        options,
    )


def ambiguity(
    arrays: dict[str, Stored], given: Conventions, layout: Layout, more_options: list[Changes]
) -> AmbiguousFile | None:
    """Return what to warn of if other conventions fit as well as this layout or better, or `more_options` might."""
    options = list(more_options)
    for other, rival in _alternatives(arrays, given):
        only_batch_axis_differs = set(other.transpose) == set(given.transpose) and other.batch_axis != given.batch_axis
        is_more_plausible = layout.rows > layout.elements and rival.rows < layout.rows
        if (only_batch_axis_differs and rival.sizes != layout.sizes) or is_more_plausible:
            options += _conjugate_options(other, given)
    if not options:
        return None
    sizes = "B = {}, N = {}, Nt = {} and K = {}".format(*layout.sizes)
    return AmbiguousFile(f"{_listed(arrays)} were read as {sizes}, but can be read another way", options)
