"""Bounds and the systems' fields, which a channel file holds under their flat names.

Old files hold unrelated variables. So `max_x` is a bound only if `x` is a metric, and a system's fields and bounds are
read only when it is chosen.
"""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from psagml.errors import InputError
from psagml.files import names, settings
from psagml.files.leftovers import Leftovers
from psagml.files.variables import Shape, batch_first, fits, with_batch
from psagml.model import fields
from psagml.model.bounds import PREFIXES, split_flat, with_flat_bounds
from psagml.model.problem import Problem
from psagml.model.system import SYSTEMS, as_system, field_names, system_kinds
from psagml.physics.metrics import USERS_MISTAKES, infer_shapes
from psagml.scoring.formulation import check_formulation

_PLAIN_PREFIXES = tuple(map(names.plain, PREFIXES.values()))


def _kind(entry: Any) -> Any:
    return entry if isinstance(entry, type) else type(entry)


def could_be_bound(variable: str) -> bool:
    return names.steps(variable)[-1].startswith(_PLAIN_PREFIXES)


def known_fields(system: Any) -> set[str]:
    """Those of the chosen systems, and of all that have a name."""
    return {name for entry in (*system_kinds(system), *SYSTEMS.values()) for name in field_names(_kind(entry))}


def built_system(system: Any, flat: Mapping[str, Any]) -> Any:
    """`as_system`, refusing a field that no chosen system has."""
    own = [name for entry in system_kinds(system) for name in field_names(_kind(entry))]
    for name in (name for name in flat if name not in own and not split_flat(name)):
        owners = [kind.name for kind in SYSTEMS.values() if name in field_names(kind)]
        if owners:
            raise InputError(f"--set {name} has no effect without --system {' or '.join(owners)}")
        raise InputError(f"unknown field {name!r} in --set; the chosen systems have {', '.join(own) or 'none'}")
    return as_system(system, flat)


def _traced(rest: Leftovers, name: str, variable: str, core: tuple[Any, ...], kind: type = float) -> np.ndarray:
    """One number, or of the shape `core`, with or without an axis of realizations. None is a length that is free."""
    container, count = rest.container, rest.plan.layout.realizations
    stored = container.variables[variable]
    axis = rest.given.batch_axis or stored.batch_axis
    value = container.load(variable) if kind is complex else settings.load_real(container, name, variable)
    if None in core:
        value = value.ravel() if stored.matlab and len(core) == 1 and fits(value.shape, (value.size,)) else value
        return np.moveaxis(value, -1, 0) if value.ndim > len(core) and axis == "last" else value
    for_each = (count, *(1 for _ in core))
    if value.size == 1 < math.prod(core):
        return value.reshape(())
    if not stored.matlab and count > 1 and value.shape == with_batch(for_each[1:], count, axis):
        return value.reshape(for_each)
    if fits(value.shape, core):
        return value.reshape(core)
    if fits(value.shape, with_batch(core, count, axis)):
        return np.ascontiguousarray(batch_first(value, core, count, axis))
    if stored.matlab and fits(value.shape, for_each):
        return value.reshape(for_each)
    raise InputError(
        f"{variable} has shape {stored.shape} in {container.path}, but must be one number{f', {core}' * bool(core)} or "
        f"{with_batch(core, count, axis)}, with an axis of realizations{settings.way_out(name)}"
    )


def _static(rest: Leftovers, field: dataclasses.Field[Any], variable: str) -> Any:
    value = rest.container.load(variable)
    if value.dtype.kind == "f" and "float" not in str(field.type) and np.all(value % 1 == 0):
        value = value.astype(int)  # MATLAB has saved it as doubles
    return value.item() if value.size == 1 and "tuple" not in str(field.type) else np.atleast_1d(value.squeeze())


def _fields(rest: Leftovers, problems: Problem, entry: Any, skipped: Any) -> dict[str, Any]:
    """The file's, for a system's class, or for those fields of an instance that are at their defaults."""
    found, declared = dict[str, Any](), fields.declared(_kind(entry))
    for field in dataclasses.fields(entry):
        name, held = field.name, getattr(entry, field.name, dataclasses.MISSING)
        is_set = not isinstance(entry, type) and not (type(held) is type(field.default) and held == field.default)
        if not (is_set or name in skipped) and (variable := rest.take(name)):
            if rest.container.variables[variable].kind == "char":
                found[name] = rest.container.text(variable)
            elif name in declared:
                core = tuple(map(problems.sizes.get, declared[name].axes))
                found[name] = _traced(rest, name, variable, core, declared[name].kind)
            else:
                found[name] = _static(rest, field, variable)
    return found


def _metrics(rest: Leftovers, problems: Problem, flat: Mapping[str, Any]) -> dict[str, Shape]:
    """Their shapes. A system may read its bounds, so each name that could be one stands in."""
    possible = dict.fromkeys([*map(names.own_name, rest.unused), *rest.given.rename, *flat, "max_transmit_power"], 1.0)
    trial = dataclasses.replace(problems, **with_flat_bounds(problems, possible))
    try:
        return infer_shapes(trial).metrics
    except USERS_MISTAKES:
        check_formulation(trial, batched=True)  # which knows the cause, if these systems do not go with this problem
        raise


def _bounds(rest: Leftovers, metrics: Mapping[str, Shape], skipped: Any) -> dict[str, Any]:
    found = {}
    for name, shape in ((prefix + metric, shape) for metric, shape in metrics.items() for prefix in PREFIXES.values()):
        if name not in (*skipped, *settings.SETTINGS) and (variable := rest.take(name)):
            found[name] = _traced(rest, name, variable, shape)
    return found


def _may_hold_bounds(rest: Leftovers) -> bool:
    return any(map(could_be_bound, [*rest.unused, *rest.given.rename]))


def _others(rest: Leftovers, problems: Problem, flat: Mapping[str, Any], spare: dict[str, Any] | None) -> None:
    """Tell of what the file holds for systems that were not chosen, or else read it into `spare`."""
    chosen = [system.name for system in problems.systems]
    saved = [name for record in rest.container.records().values() for name in str(record.get("system")).split("+")]
    for kind in (kind for name, kind in SYSTEMS.items() if name not in chosen):
        metrics: dict[str, Shape] = {}
        if _may_hold_bounds(rest):
            required = (field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING)  # type: ignore[arg-type]
            with contextlib.suppress(*USERS_MISTAKES):  # it has no meaning on these channels
                alone = dataclasses.replace(problems, system=as_system(kind, dict.fromkeys(required, 1.0)))
                metrics = _metrics(rest, alone, flat)
        own = [*field_names(kind), *(prefix + metric for metric in metrics for prefix in PREFIXES.values())]
        held = [x for name in own if name not in (*flat, *rest.found, *settings.SETTINGS) for x in rest.matches(name)]
        if spare is not None:
            with contextlib.suppress(InputError):  # it is unrelated after all, and the warning says so
                spare |= _fields(rest, problems, kind, flat) | _bounds(rest, metrics, [*flat, *rest.found])
                continue
        if held:
            ignoring = " ".join(f"{names.own_name(variable)}=none" for variable in held)
            rest.doubts.append(
                f"{', '.join(held)} in {rest.container.path} would be read only for the system {kind.name}; add "
                f"--system {kind.name} to use that, or --rename {ignoring} to end this warning"
            )
        elif kind.name in saved:
            rest.doubts.append(f"{rest.container.path} was saved for the system {kind.name}; add --system {kind.name}")
    for name in () if problems.listeners else (f"{prefix}received_power" for prefix in PREFIXES.values()):
        rest.doubts += [f"{variable} was not used, since the file has no listeners" for variable in rest.matches(name)]


def with_demands(
    rest: Leftovers,
    problems: Problem,
    system: Any,
    flat: Mapping[str, Any],
    recorded: Mapping[str, Any],
    spare: dict[str, Any] | None,
) -> Problem:
    """With the system and the bounds. By flat name, `flat` replaces the file's values and `recorded` fills its gaps."""
    entries, values = system_kinds(system), dict[str, Any]()
    for entry in entries:
        values |= {name: recorded[name] for name in field_names(_kind(entry)) if name in recorded}
        values |= _fields(rest, problems, entry, flat)
    problems = dataclasses.replace(problems, system=built_system(entries, values | dict(flat)))
    if _may_hold_bounds(rest) or any(map(split_flat, recorded)):
        metrics = _metrics(rest, problems, {**recorded, **flat})
        values = {name: x for name, x in recorded.items() if (split_flat(name) or ("", ""))[1] in metrics}
        values |= _bounds(rest, metrics, flat)
    _others(rest, problems, flat, spare)
    own = {name for one in problems.systems for name in field_names(type(one))}
    bounds = {name: value for name, value in (values | dict(flat)).items() if name not in own}
    return dataclasses.replace(problems, **with_flat_bounds(problems, bounds))
