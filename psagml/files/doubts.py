"""Unused variables that look as if they mattered."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from psagml.files import names, settings
from psagml.files.containers import Container, part_of
from psagml.files.conventions import ABSENT
from psagml.files.plan import SIDE_NAME, SIDES, Plan
from psagml.model.problem import Problem
from psagml.model.solution import DESIGN

DBM_FLAGS = {"power": "power_dbm", "noise_power": "noise_dbm"}
_DIRECT_NAME = re.compile(r"h.{0,2}d.{0,2}|.*direct(link|channel|path)?")
_LOOKALIKES = {name: names.plain(name) for name in settings.SETTINGS} | {
    "weights": r"weight.*|omega",
    "power": r"p|pt|ptx|pmax|pdbm|(tx|max|total|transmit)?pow.*|snr.*",
    "noise_power": r"noise.*|sigma.*|n0",
    "min_rates": r"minrates?|rmin|ratemin|qos.*",
    "user_antennas": r"userantennas|nr|nrx",
}


def _named(variable: str, pattern: str | re.Pattern[str]) -> bool:
    return any(re.fullmatch(pattern, step) for step in names.steps(variable))


def _how_to_use(name: str, variable: str) -> str:
    if name in DBM_FLAGS and re.search("db|snr", variable.lower()):  # renamed, decibels would be read as watts
        return f"give the {name} with --{DBM_FLAGS[name].replace('_', '-')}"
    return f"add --rename {name}={variable}"


def _could_be_direct(container: Container, name: str, plan: Plan) -> bool:
    variable, sizes = container.variables[name], plan.layout
    if variable.kind != "numeric":
        return variable.kind != "char" and _named(name, _DIRECT_NAME)
    lengths, matrix = sorted(size for size in variable.shape if size != 1), (sizes.rows, sizes.antennas)
    shapes = [sorted(size for size in shape if size != 1) for shape in (matrix, (*matrix, sizes.realizations))]
    shaped = lengths in shapes and names.steps(name)[-1] not in map(names.plain, DESIGN)
    return variable.size > 1 and (shaped or _named(name, _DIRECT_NAME))


def _lookalikes(container: Container, plan: Plan, name: str) -> list[str]:
    variables = container.variables
    if name == "H_d":
        return [other for other in plan.unused if _could_be_direct(container, other, plan)]
    if name in SIDES:
        arrays = [other for other in plan.unused if variables[other].is_array and variables[other].size]
        return [other for other in arrays if "H" not in plan.found and _named(other, SIDE_NAME)]
    able = [other for other in plan.unused if variables[other].kind != "char" and _named(other, _LOOKALIKES[name])]
    if name == "user_antennas":  # one antenna is what is assumed anyway
        return [
            n for n in able if variables[n][:2] in (((), "numeric"), ((1, 1), "numeric")) and container.load(n) != 1
        ]
    return able


def unused_that_matter(
    container: Container, plan: Plan, problems: Problem, overridden: Collection[str]
) -> Iterator[str]:
    for name in ("H_d", *SIDES, *settings.SETTINGS):
        if name not in (*plan.found, *overridden, *plan.conventions.rename):
            for variable in _lookalikes(container, plan, name):
                yield (
                    f"the file has no {name}, and {variable} was not used; if that is it, "
                    f"{_how_to_use(name, variable)}, and if not, --rename {name}={ABSENT} ends this warning"
                )
    for name in plan.arrays:
        used = plan.found[name]
        whole = names.steps((part_of(used) or (used,))[0])[-1]
        for other in plan.unused:
            part = part_of(other)
            if part and not part[1] and names.steps(part[0])[-1] in (whole, names.steps(used)[-1]):
                loaded = [getattr(problems, array) for array in (SIDES if name == "H" else [name])]
                if not any(np.any(array.imag) for array in loaded):
                    yield f"{used} is real, and {other} was not used; name the parts {name}_real and {name}_imag"
    if "H" in plan.found:
        for other in plan.unused:
            if names.steps(other)[-1] in map(names.plain, SIDES) and container.variables[other].is_array:
                yield f"the users were taken from {plan.found['H']}, and {other} was not used"
