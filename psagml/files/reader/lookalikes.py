"""Warnings about variables that were not used, but look as if they were meant to be.

A dropped target or direct link still gives a believable result. Yet users' files hold much that is unrelated, and
warnings about that would teach them to ignore all warnings.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np

from psagml.files.formats.containers import Container, part_of
from psagml.files.formats.variables import long_axes
from psagml.files.reader import names, settings, spelling
from psagml.files.reader.conventions import ABSENT
from psagml.files.reader.interpretation import SIDE_NAME, SIDES, Interpretation
from psagml.files.reader.remaining import RemainingVariables
from psagml.model.design import DESIGN
from psagml.model.problem import LISTENERS, Problem
from psagml.model.settings import COMMON_METRICS, bound_names

DBM_FLAGS = {"power": "power_dbm", "noise_power": "noise_dbm"}
# What people call these arrays, as patterns for normalised names.
_DIRECT_NAME = re.compile(r"h.{0,2}d.{0,2}|.*direct(link|channel|path)?")
_USUAL_NAMES = {name: names.normalised(name) for name in settings.SETTINGS} | {
    "weights": r"weight.*|omega",
    "power": r"p|pt|ptx|pmax|pdbm|(tx|max|total|transmit)?pow.*|snr.*",
    "noise_power": r"noise.*|sigma.*|n0",
    "min_rates": r"minrates?|rmin|ratemin|qos.*",
    "user_antennas": r"userantennas|nr|nrx",
}
# Unless its system is chosen, a shorter name is too common to suspect: `group` need not mean NOMA's `groups`.
_DISTINCTIVE_LETTERS = 10


def _is_named(variable: str, pattern: str | re.Pattern[str]) -> bool:
    return any(re.fullmatch(pattern, part) for part in names.path_of(variable))


def _not_used(name: str, variable: str, system: str | None = None) -> str:
    """Return the warning that an unused variable may be the missing `name`, with the flags that settle it."""
    if name in DBM_FLAGS and re.search("db|snr", variable.lower()):  # renamed, decibels would be read as watts
        remedy = f"give the {name} with --{DBM_FLAGS[name].replace('_', '-')}"
    elif system is not None:
        remedy = f"add --system {system} --rename {name}={variable}"
    else:
        remedy = f"add --rename {name}={variable}"
    return (
        f"the file has no {name}, and {variable} was not used; if that is it, {remedy}, "
        f"and if not, --rename {name}={ABSENT} ends this warning"
    )


def _could_be_direct(container: Container, name: str, interpretation: Interpretation) -> bool:
    """Return whether a variable has the name or the shape of a direct link."""
    variable, sizes = container.variables[name], interpretation.layout
    if variable.kind != "numeric":
        return variable.kind != "char" and _is_named(name, _DIRECT_NAME)
    matrix = (sizes.rows, sizes.antennas)
    direct_shapes = [sorted(long_axes(shape)) for shape in (matrix, (*matrix, sizes.realizations))]
    is_design = names.last_part(name) in map(names.normalised, DESIGN)
    has_its_shape = sorted(long_axes(variable.shape)) in direct_shapes and not is_design
    return variable.size > 1 and (has_its_shape or _is_named(name, _DIRECT_NAME))


def _could_be_setting(container: Container, variable: str, name: str) -> bool:
    """Return whether a variable's contents allow it to be this setting, and would make a difference."""
    stored = container.variables[variable]
    if name == "user_antennas":  # one antenna is what is assumed anyway
        return stored.kind == "numeric" and stored.shape in ((), (1, 1)) and bool(container.load(variable) != 1)
    return stored.kind != "char"


def _under_usual_names(container: Container, interpretation: Interpretation, name: str) -> list[str]:
    """Return the unused variables that have a name or a shape that people often give to this array."""
    unused, variables = interpretation.unused, container.variables
    if name == "H_d":
        return [other for other in unused if _could_be_direct(container, other, interpretation)]
    if name in SIDES:
        if "H" in interpretation.found:
            return []
        arrays = [other for other in unused if variables[other].is_array and variables[other].size]
        return [other for other in arrays if _is_named(other, SIDE_NAME)]
    named = [other for other in unused if _is_named(other, _USUAL_NAMES[name])]
    return [other for other in named if _could_be_setting(container, other, name)]


def misspelt(remaining: RemainingVariables, overridden: Collection[str]) -> dict[str, str]:
    """Return a warning for each unused variable whose name nearly is that of a setting, a bound or a system's field."""
    container = remaining.container
    known = dict.fromkeys([*settings.SETTINGS, *remaining.sought.values(), *bound_names(COMMON_METRICS)])
    candidates = [
        name
        for name in known
        if name not in LISTENERS
        and (name not in remaining.needs_system or len(names.normalised(name)) >= _DISTINCTIVE_LETTERS)
    ]
    settled = {*remaining.interpretation.found, *remaining.found, *overridden}
    warnings = {}
    for variable in remaining.unused:
        if not container.variables[variable].size or names.last_part(variable) in map(names.normalised, known):
            continue
        name = spelling.likely_meaning(names.own_name(variable), candidates)
        if name is None or name in settled or remaining.renamed(name) is not None:
            continue
        if name not in settings.SETTINGS or _could_be_setting(container, variable, name):
            warnings[variable] = _not_used(name, variable, remaining.needs_system.get(name))
    return warnings


def _lost_imaginary_parts(interpretation: Interpretation, problems: Problem) -> Iterator[str]:
    """Yield a warning for each channel that was read as real, while an unused variable looks like its other part."""
    for name in interpretation.arrays:
        used = interpretation.found[name]
        used_part = part_of(used)
        wholes = {names.last_part(used), names.last_part(used_part.whole if used_part else used)}
        loaded = [getattr(problems, array) for array in (SIDES if name == "H" else [name])]
        for other in interpretation.unused:
            part = part_of(other)
            is_its_imaginary_part = part is not None and not part.is_real and names.last_part(part.whole) in wholes
            if is_its_imaginary_part and not any(np.any(array.imag) for array in loaded):
                yield f"{used} is real, and {other} was not used; name the parts {name}_real and {name}_imag"


def warnings_about_unused(
    remaining: RemainingVariables, problems: Problem, reserved: Collection[str], overridden: Collection[str]
) -> Iterator[str]:
    """Yield a warning for each unused variable that looks as if it mattered.

    Args:
        remaining: After everything has been read from it.
        problems: What was read.
        reserved: The variables that are named like listeners, bounds or fields, and so are no users' channels.
        overridden: The names whose values come from elsewhere than the file.
    """
    container = remaining.container
    unreserved = [variable for variable in remaining.unused if variable not in reserved]
    interpretation = remaining.interpretation._replace(unused=unreserved)
    misspellings = misspelt(remaining, overridden)
    for name in ("H_d", *SIDES, *settings.SETTINGS):
        if name in (*interpretation.found, *overridden, *interpretation.conventions.rename):
            continue
        suspects = interpretation
        if name in settings.SETTINGS:  # `max_power` is named like a bound, but is none
            unknown = [other for other in remaining.unused if names.last_part(other) not in remaining.sought]
            suspects = interpretation._replace(unused=unknown)
        for variable in _under_usual_names(container, suspects, name):
            if variable not in misspellings:
                yield _not_used(name, variable)
    yield from misspellings.values()
    yield from _lost_imaginary_parts(interpretation, problems)
    if "H" in interpretation.found:
        for other in unreserved:
            if names.last_part(other) in map(names.normalised, SIDES) and container.variables[other].is_array:
                yield f"the users were taken from {interpretation.found['H']}, and {other} was not used"
