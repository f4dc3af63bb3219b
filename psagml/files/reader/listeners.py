"""The listeners' channels L_t, L_r and L_d in a channel file.

In another program's file these names may well mean something else. So a variable that does not fit is an error only if
psagml wrote the file or a flag names it, and else at most a warning.
"""

import dataclasses

import numpy as np

from psagml.aliases import AnyArray
from psagml.errors import InputError
from psagml.files.formats.variables import Variable, batch_first, complex_type, fits, long_axes, shape_text, with_batch
from psagml.files.reader import layout, names, settings
from psagml.files.reader.conventions import CELLS
from psagml.files.reader.remaining import RemainingVariables
from psagml.model.problem import AXES, LISTENERS, Problem

_FROM_SURFACE = ("L_t", "L_r")


def _from_array(
    remaining: RemainingVariables, name: str, variable: str, columns: int, rows: int | None
) -> np.ndarray | None:
    """Load a plain array as (rows, columns) or (B, rows, columns), or return None if it is neither."""
    stored, count, given = remaining.container.variables[variable], remaining.realizations, remaining.conventions
    axis = given.batch_axis or stored.batch_axis
    batched = len(stored.shape) > 2 and count > 1
    listeners = stored.size // (columns * count if batched else columns)
    matrix = (columns, listeners) if name in given.transpose else (listeners, columns)
    expected = with_batch(matrix, count, axis) if batched else matrix
    if stored.kind != "numeric" or rows not in (None, listeners) or not fits(stored.shape, expected):
        return None
    if not (batched or remaining.written_by_psagml) and listeners == count > 1:
        return None  # a shared matrix with a row for each realization may as well be one listener's history
    value = remaining.container.load(variable)
    value = batch_first(value, matrix, count, axis) if batched else value.reshape(matrix)
    value = np.array(value.mT if name in given.transpose else value, complex_type(value), order="C")
    return np.conjugate(value, out=value) if name in given.conjugate else value


def _is_table(variable: Variable) -> bool:
    return variable.kind == "cell" and len(long_axes(variable.shape)) == 2


def _cell_meanings(remaining: RemainingVariables) -> tuple[str, ...]:
    """Return what the entries of a listeners' cell array may be: what `--cells` says, or what the users' are."""
    interpretation = remaining.interpretation
    if remaining.conventions.cells:
        return (remaining.conventions.cells,)
    for name, stored in interpretation.arrays.items():
        if name != "G" and stored.cells:
            return ("users",) if interpretation.layout.forms[name].users_first else ("realizations",)
    return CELLS


def _from_cells(
    remaining: RemainingVariables, name: str, variable: str, columns: int, rows: int | None
) -> np.ndarray | None:
    """Do what `_from_array` does, for a cell array whose entries are listeners, realizations, or a table of both."""
    container, given = remaining.container, remaining.conventions
    try:
        entry = container.require_numeric(variable, cells=True)
    except InputError:
        return None
    stored = layout.Stored(container.variables[variable], entry, variable)
    if not all(entry) or len(long_axes(entry)) > 3 or len(stored.cells) > 2:
        return None
    channels = [
        *remaining.interpretation.found.values(),
        *(one for other in LISTENERS for one in remaining.matches(other)),
    ]
    beside_tables = any(_is_table(container.variables[one]) for one in (*channels, *remaining.found.values()))
    meanings = _cell_meanings(remaining) if stored.cells else ("users",)  # with one entry, both mean the same
    fitting = []
    for meaning in meanings:
        for form in layout.possible_forms(name, stored, given.changed({"cells": meaning}), True, beside_tables):
            count, listeners, width = form.shape
            if form.grid[0] > 1 and form.entry_rows > 1:
                continue  # a listener has one antenna
            if width == columns and rows in (None, listeners) and count in (1, remaining.realizations):
                fitting.append(form)
    if not fitting:
        return None
    if len({form.users_first for form in fitting}) > 1:
        raise InputError(
            f"the cells of {variable} in {container.path} could hold listeners or realizations; "
            f"give --cells users for listeners, or --cells realizations{settings.how_to_ignore(name)}"
        )
    if len({form.shape for form in fitting}) > 1:
        return None
    value = layout.load_channel(container, variable, fitting[0], name in given.conjugate)
    return value[0] if len(value) == 1 else value


def _read_rows(remaining: RemainingVariables, name: str, columns: int, rows: int | None) -> np.ndarray | None:
    """Return the listeners' channel of this name if the file has it. `rows` is their number, if that is known."""
    container, given = remaining.container, remaining.conventions
    is_flagged = remaining.renamed(name) is not None or name in (*given.transpose, *given.conjugate)
    is_meant = remaining.written_by_psagml or is_flagged
    for variable in remaining.matches(name):
        stored = container.variables[variable]
        load = _from_cells if stored.kind == "cell" else _from_array
        value = load(remaining, name, variable, columns, rows) if is_meant or stored.is_array else None
        if value is not None:
            remaining.found[name] = variable
            return value
        axis = given.batch_axis or stored.batch_axis
        wanted = shape_text(with_batch((rows or "E", columns), remaining.realizations, axis))  # type: ignore[arg-type]
        held = shape_text(stored.shape)
        if stored.kind == "cell":
            held += " cells"
            wanted += f", or cells of rows of {columns} that are arranged as the users' are"
        misfit = f"{variable} in {container.path} is {held}, but listeners' rows would be {wanted}"
        if is_meant:
            raise InputError(f"{misfit}{settings.how_to_ignore(name)}")
        # A number or a vector under another spelling, such as a learning rate `lr`, is not worth a warning.
        if names.own_name(variable) == name or len(long_axes(stored.shape)) > 1:
            remaining.warnings.append(
                f"{misfit}, so it was not used; for columns add --transpose {name}, and --rename {name}=none ends this "
                "warning"
            )
    return None


def _check_flags(remaining: RemainingVariables, found: dict[str, AnyArray]) -> None:
    """Refuse `--transpose` or `--conjugate` of an absent array, and warn if users are conjugated but not listeners."""
    given = remaining.conventions
    for flag in ("transpose", "conjugate"):
        for name in getattr(given, flag):
            if name in AXES and name not in found and name not in remaining.interpretation.found:
                raise InputError(f"--{flag} {name}: the file has no {name}")
    not_conjugated = [side for side in _FROM_SURFACE if side in found and side not in given.conjugate]
    if not_conjugated and {"H_t", "H_r", "H"} & set(given.conjugate):
        remaining.warnings.append(
            f"the users' rows are conjugated, but not {' and '.join(not_conjugated)}; see --conjugate"
        )


def with_listeners(remaining: RemainingVariables, problems: Problem) -> Problem:
    """Return the problems with whatever listeners the file holds."""
    found: dict[str, AnyArray] = {}
    if "G" in remaining.interpretation.found:
        for side in _FROM_SURFACE:
            rows = _read_rows(remaining, side, problems.elements, None)
            if rows is not None:
                found[side] = rows
    listeners = sum(rows.shape[-2] for rows in found.values())
    direct = _read_rows(remaining, "L_d", problems.antennas, listeners or None)
    if direct is not None:
        found["L_d"] = direct
    variable = remaining.take("listener_reflects") if listeners else None
    if variable:
        found["listener_reflects"] = settings.read_array(
            remaining.container,
            "listener_reflects",
            variable,
            (listeners, problems.elements),
            remaining.realizations,
            remaining.conventions,
            remaining.written_by_psagml,
        )
    _check_flags(remaining, found)
    return dataclasses.replace(problems, **found)
