"""The bounds and the systems' fields in a channel file, which holds them under their flat names.

Users' files also hold unrelated variables. So `max_x` is a bound only if `x` is a metric, and a system's fields and
bounds are read only when that system is chosen.
"""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from psagml.aliases import PyTree
from psagml.errors import USERS_MISTAKES, InputError
from psagml.files.formats.variables import Shape, batch_first, fits, with_batch
from psagml.files.reader import names, settings
from psagml.files.reader.remaining import RemainingVariables
from psagml.model import fields
from psagml.model.bounds import PREFIXES, split_flat, with_flat_bounds
from psagml.model.problem import Problem
from psagml.model.settings import FlatSettings, bound_names, bounded_metric, build_system, fields_of, system_class
from psagml.model.system import SYSTEMS, System, field_names
from psagml.model.system_lists import as_system, system_kinds
from psagml.physics.shapes import infer_shapes
from psagml.scoring.formulation import check_formulation

_BOUND_PREFIXES = tuple(names.normalised(prefix) for prefix in PREFIXES.values())
_PLACEHOLDER = 1.0  # for a bound or a field whose value does not matter, since only shapes are computed


def could_be_bound(variable: str) -> bool:
    return names.last_part(variable).startswith(_BOUND_PREFIXES)


def _may_hold_bounds(remaining: RemainingVariables) -> bool:
    return any(could_be_bound(name) for name in (*remaining.unused, *remaining.conventions.rename))


def _read_array(
    remaining: RemainingVariables, name: str, variable: str, core: tuple[PyTree, ...], kind: type = float
) -> np.ndarray:
    """Load one number or an array of shape `core`, with or without an axis of realizations.

    A length in `core` is None if the problem does not fix it.
    """
    container, count = remaining.container, remaining.realizations
    stored = container.variables[variable]
    axis = remaining.conventions.batch_axis or stored.batch_axis
    value = container.load(variable) if kind is complex else settings.load_real(container, name, variable)
    if None in core:
        if stored.matlab and len(core) == 1 and fits(value.shape, (value.size,)):
            return value.ravel()
        return np.moveaxis(value, -1, 0) if value.ndim > len(core) and axis == "last" else value
    ones = (1,) * len(core)  # the shape of one number that stands for all entries
    if value.size == 1 and math.prod(core) > 1:
        return value.reshape(())
    if not stored.matlab and count > 1 and value.shape == with_batch(ones, count, axis):
        return value.reshape(count, *ones)
    if fits(value.shape, core):
        return value.reshape(core)
    if fits(value.shape, with_batch(core, count, axis)):
        return np.ascontiguousarray(batch_first(value, core, count, axis))
    if stored.matlab and fits(value.shape, (count,)):
        return value.reshape(count, *ones)
    shared = f"one number, {core}" if core else "one number"
    raise InputError(
        f"{variable} has shape {stored.shape} in {container.path}, but must be {shared} or "
        f"{with_batch(core, count, axis)}, with an axis of realizations{settings.how_to_ignore(name)}"
    )


def _read_static_field(remaining: RemainingVariables, field: dataclasses.Field[PyTree], variable: str) -> PyTree:
    """Return the value of a system's static field, as a number or an array according to its annotation."""
    value = remaining.container.load(variable)
    annotation = str(field.type)  # as text, since a user's annotation may be one that cannot be resolved
    if value.dtype.kind == "f" and "float" not in annotation and np.all(value % 1 == 0):
        value = value.astype(int)  # MATLAB has saved it as doubles
    if value.size == 1 and "tuple" not in annotation:
        return value.item()
    return np.atleast_1d(value.squeeze())


def _is_set(system: System | type[System], field: dataclasses.Field[PyTree]) -> bool:
    """Return whether the caller gave an instance in which this field is not at its default."""
    if isinstance(system, type):
        return False
    value = getattr(system, field.name)
    return type(value) is not type(field.default) or value != field.default


def _read_fields(
    remaining: RemainingVariables, problems: Problem, system: PyTree, skipped: Collection[str]
) -> dict[str, PyTree]:
    """Return the file's values for a system's fields, but for those that are set already or are `skipped`."""
    found: dict[str, PyTree] = {}
    arrays = fields.declared(system_class(system))
    for field in dataclasses.fields(system):
        name = field.name
        variable = None if name in skipped or _is_set(system, field) else remaining.take(name)
        if variable is None:
            continue
        if remaining.container.variables[variable].kind == "char":
            found[name] = remaining.container.text(variable)
        elif name in arrays:
            core = tuple(problems.sizes.get(axis) for axis in arrays[name].axes)
            found[name] = _read_array(remaining, name, variable, core, arrays[name].kind)
        else:
            found[name] = _read_static_field(remaining, field, variable)
    return found


def _metric_shapes(remaining: RemainingVariables, problems: Problem, flat: FlatSettings) -> dict[str, Shape]:
    """Return the shape of each metric that these problems have."""
    # A system may read its bounds, so each name that could be one gets a value. The last makes sure that there is one.
    possible = [*map(names.own_name, remaining.unused), *remaining.conventions.rename, *flat, "max_transmit_power"]
    trial = dataclasses.replace(problems, **with_flat_bounds(problems, dict.fromkeys(possible, _PLACEHOLDER)))
    try:
        return infer_shapes(trial).metrics
    except USERS_MISTAKES:
        check_formulation(trial, batched=True)  # which knows the cause, if these systems do not go with this problem
        raise


def _read_bounds(
    remaining: RemainingVariables, metrics: Mapping[str, Shape], skipped: Collection[str]
) -> dict[str, np.ndarray]:
    found = {}
    for name, metric in bound_names(metrics).items():
        variable = None if name in skipped or name in settings.SETTINGS else remaining.take(name)
        if variable is not None:
            found[name] = _read_array(remaining, name, variable, metrics[metric])
    return found


def _metric_shapes_under(
    remaining: RemainingVariables, problems: Problem, kind: PyTree, flat: FlatSettings
) -> dict[str, Shape]:
    """Return the metrics that the problems would have under this system, or none if it has no meaning for them."""
    required = [field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING]
    try:
        system = as_system(kind, dict.fromkeys(required, _PLACEHOLDER))
        return _metric_shapes(remaining, dataclasses.replace(problems, system=system), flat)
    except USERS_MISTAKES:
        return {}


def _look_for_other_systems(
    remaining: RemainingVariables, problems: Problem, flat: FlatSettings, other_systems: dict[str, PyTree] | None
) -> None:
    """Warn of what the file holds for systems that were not chosen, or else read it into `other_systems`."""
    container = remaining.container
    chosen = [system.name for system in problems.systems]
    saved_for = [name for record in container.records().values() for name in str(record.get("system")).split("+")]
    for system_name, kind in SYSTEMS.items():
        if system_name in chosen:
            continue
        metrics = _metric_shapes_under(remaining, problems, kind, flat) if _may_hold_bounds(remaining) else {}
        held = []
        for name in (*field_names(kind), *bound_names(metrics)):
            if name not in (*flat, *remaining.found, *settings.SETTINGS):
                if name not in remaining.sought.values() and name not in fields_of(problems.system):
                    remaining.needs_system[name] = system_name
                held += remaining.matches(name)
        if other_systems is not None:
            with contextlib.suppress(InputError):  # then it is unrelated after all, and draws the warning below
                own_fields = _read_fields(remaining, problems, kind, flat)
                other_systems |= own_fields | _read_bounds(remaining, metrics, [*flat, *remaining.found])
                continue
        if held:
            ignoring = " ".join(f"{names.own_name(variable)}=none" for variable in held)
            remaining.warnings.append(
                f"{', '.join(held)} in {container.path} would be read only for the system {system_name}; add "
                f"--system {system_name} to use that, or --rename {ignoring} to end this warning"
            )
        elif system_name in saved_for:
            remaining.warnings.append(
                f"{container.path} was saved for the system {system_name}; add --system {system_name}"
            )


def with_bounds_and_fields(
    remaining: RemainingVariables,
    problems: Problem,
    system: PyTree,
    flat: FlatSettings,
    fallbacks: FlatSettings,
    other_systems: dict[str, PyTree] | None,
) -> Problem:
    """Return the problems with the system and the bounds. `flat` overrides the file, and `fallbacks` fill gaps."""
    systems = system_kinds(system)
    values: dict[str, PyTree] = {}
    for one in systems:
        values |= {name: fallbacks[name] for name in fields_of(one) if name in fallbacks}
        values |= _read_fields(remaining, problems, one, flat)
    problems = dataclasses.replace(problems, system=build_system(systems, values | dict(flat)))

    bounds = {}
    # With a system, any unused variable may be a misspelt bound on one of its metrics.
    if _may_hold_bounds(remaining) or any(map(split_flat, fallbacks)) or (systems and remaining.unused):
        metrics = _metric_shapes(remaining, problems, {**fallbacks, **flat})
        bounds = {name: limit for name, limit in fallbacks.items() if bounded_metric(name) in metrics}
        bounds |= _read_bounds(remaining, metrics, flat)
    _look_for_other_systems(remaining, problems, flat, other_systems)
    if not problems.listeners:
        for name in bound_names(["received_power"]):
            for variable in remaining.matches(name):
                remaining.warnings.append(f"{variable} was not used, since the file has no listeners")
    own_fields = fields_of(problems.system)
    bounds = {name: limit for name, limit in (bounds | dict(flat)).items() if name not in own_fields}
    return dataclasses.replace(problems, **with_flat_bounds(problems, bounds))
