"""The same channels under other settings, and which of those settings then have no effect."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from psagml.channels.scenario import POSITIONS, PROBLEM_SETTINGS, Scenario
from psagml.errors import InputError, require_choice, require_count
from psagml.model.bounds import PREFIXES, named_bounds, split_flat, tidy_bounds
from psagml.model.objectives import OBJECTIVES, as_objective
from psagml.model.problem import Problem
from psagml.model.shapes import check_shapes
from psagml.model.surfaces import Surface
from psagml.model.system import SYSTEMS, System, field_names
from psagml.model.system_lists import as_system, listed, system_kinds
from psagml.physics.shapes import infer_shapes
from psagml.runner.sources import Generated, Source, Stored

Settings = Mapping[str, Any]
SETTINGS = (
    *(field.name for field in dataclasses.fields(Scenario)),
    "users",
    *(f"{position}.{axis}" for position in POSITIONS for axis in "xyz"),
)
OF_ANY_PROBLEM = (*PROBLEM_SETTINGS, "weights")
_PLAIN_METRICS = ("rates", "transmit_power", "antenna_power", "received_power")


class Variant(NamedTuple):
    source: Source
    idle: dict[str, str]  # the settings that it has no use for, each with the reason


def scenario_of(source: Source) -> Scenario | None:
    return source.scenario if isinstance(source, Generated) and isinstance(source.scenario, Scenario) else None


def fields_of(system: Any) -> list[str]:
    """Of systems in any form: names, classes or instances."""
    return [name for one in system_kinds(system) for name in field_names(one if isinstance(one, type) else type(one))]


def is_bound(name: str) -> bool:
    return name != "min_rates" and split_flat(name) is not None


def _is_flat(name: str, fields: Collection[str]) -> bool:
    return name in fields or name in fields_of([*SYSTEMS]) or is_bound(name)


def _require_setting(what: str, name: str, known: Collection[str], fields: Collection[str]) -> None:
    if name not in known and not _is_flat(name, fields):
        require_choice(what, name, [*dict.fromkeys([*known, *fields]), "max_METRIC", "min_METRIC"])


def setting_name(text: str) -> str:
    """As typed on the command line, where every system has a name."""
    name = text.replace("-", "_")
    _require_setting("setting", name, SETTINGS, fields_of([*SYSTEMS]))
    return name


def spelled_out(settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    """An entry for each thing that a `Surface` or a dict of bounds sets, and the defaults of what it leaves out."""
    said, cleared = dict(settings), {}
    parts: dict[str, Any] = {}
    if isinstance(surface := said.get("surface"), Surface):
        said["surface"], cleared = surface.mode, {"bits": 0, "time_share": None}
        parts = {name: getattr(surface, name) for name, default in cleared.items() if getattr(surface, name) != default}
    for field in PREFIXES.keys() & said.keys():
        cleared[field] = None
        parts |= {PREFIXES[field] + name: x for name, x in (tidy_bounds(field, said.pop(field)) or {}).items()}
    for name in parts.keys() & said.keys():
        raise InputError(f"{name} is given twice: by itself, and within a Surface or a dict of bounds")
    return said | parts, cleared


def vary(scenario: Scenario, settings: Settings) -> Scenario:
    """`users` is split evenly between the sides, and a name such as `surface_position.x` moves one coordinate."""
    fields: dict[str, Any] = {}
    for name, value in sorted(settings.items()):  # a position comes before its coordinates
        if name == "users":
            require_count("users", value)
            if {"users_t", "users_r"} & set(settings):
                raise InputError("users sets both users_t and users_r, so neither can be given beside it")
            fields |= {"users_t": value // 2, "users_r": value - value // 2}
        elif "." in name:
            name, axis = name.split(".")
            old = fields.get(name, getattr(scenario, name))
            if old is None:  # listeners stand with their side's users unless they are placed
                users = name.replace("listeners", "users")
                beside = {n: x for n, x in settings.items() if n.partition(".")[0] == users}
                old = getattr(vary(scenario, beside), users)
            fields[name] = tuple(value if letter == axis else x for letter, x in zip("xyz", old, strict=True))
        else:
            fields[name] = value
    return dataclasses.replace(scenario, **fields)


def _system_of(holder: Scenario | Problem, settings: Settings) -> Any:
    """A system that is only named keeps the fields that it had before."""
    before = {type(one): one for one in listed(holder.system)}
    kinds = system_kinds(settings.get("system", holder.system))
    return as_system([before.get(one, one) if isinstance(one, type) else one for one in kinds], settings)


def _posed(holder: Scenario | Problem, settings: Settings) -> tuple[dict[str, Any], dict[str, str]]:
    """The fields of a scenario or a problem that these settings change, and those of the settings that are idle."""
    changes = {name: value for name, value in settings.items() if name in OF_ANY_PROBLEM}
    old: Any = holder if isinstance(holder, Scenario) else holder.surface
    mode = changes.setdefault("surface", holder.surface if old is holder else old.mode)
    changes = {"bits": old.bits, "time_share": old.time_share} | changes | {"system": _system_of(holder, settings)}
    idle, fields = {}, fields_of(changes["system"])
    if mode == "none":
        changes["bits"], idle["bits"] = 0, "has no effect with the surface none"
    if Surface(mode).time_share is None:
        changes["time_share"], idle["time_share"] = None, f"applies to the ts surface alone, not to {mode}"
    if not as_objective(settings.get("objective", holder.objective)).needs_circuit_power:
        users = " or ".join(name for name, objective in OBJECTIVES.items() if objective.needs_circuit_power)
        idle["circuit_power"] = f"has no effect without the objective {users}"
    for name in settings.keys() - {*fields, *SETTINGS}:
        if not is_bound(name):
            owners = " or ".join(owner for owner, kind in SYSTEMS.items() if name in field_names(kind))
            idle[name] = f"has no effect without the system {owners or 'whose field it is'}"
    for field, prefix in PREFIXES.items():
        given = {n.removeprefix(prefix): x for n, x in settings.items() if n.startswith(prefix) and n not in fields}
        bounds = {**(settings.get(field, getattr(holder, field)) or {}), **given}
        replaced = "rates" if prefix + "rates" in changes else None  # min_rates is a field of its own
        changes[field] = {name: x for name, x in bounds.items() if x is not None and name != replaced} or None
    return changes, idle


def _replaced(problem: Problem, changes: Settings) -> Problem:
    fields = dict(changes)
    fields["surface"] = Surface(*map(fields.pop, ("surface", "bits", "time_share")))
    return dataclasses.replace(problem, **fields)


def _bounding(changes: Settings, metrics: Collection[str]) -> dict[str, Any]:
    """With only the bounds on these metrics."""
    kept = {field: {n: x for n, x in (changes[field] or {}).items() if n in metrics} or None for field in PREFIXES}
    return {**changes, **kept}


def _bound_names(changes: Settings) -> dict[str, str]:
    """Each flat name with its metric."""
    return {prefix + metric: metric for field, prefix in PREFIXES.items() for metric in changes[field] or ()}


def _reads_circuit_power(problem: Problem) -> bool:
    try:
        infer_shapes(dataclasses.replace(problem, circuit_power=None))
    except InputError:
        return True
    return False


def _settled(
    holder: Scenario | Problem, settings: Settings, sample: Callable[[], Problem]
) -> tuple[Callable[[Any], dict[str, Any]], dict[str, str]]:
    """From a holder like this one to its changes, and what is idle. A `sample` of the channels tells the metrics."""
    changes, idle = _posed(holder, settings)
    if isinstance(holder, Problem) and holder.surface.mode == "none" != changes["surface"] and not np.any(holder.G):
        raise InputError(f"the surface {changes['surface']} needs G, and H_t or H_r, but these channels have only H_d")
    bounds, metrics = _bound_names(changes), {}
    systems: tuple[System, ...] = listed(changes["system"])
    own_systems = not all(system.is_built_in() for system in systems)
    if bounds or own_systems:
        problem = _replaced(sample(), changes | {"objective": "wsr"})
        check_shapes(problem, batched=True)
        for system in systems:
            system.check(problem)
        metrics = infer_shapes(problem).metrics
        if own_systems and _reads_circuit_power(problem):
            idle.pop("circuit_power", None)
    for name, metric in bounds.items():
        if metric not in metrics:
            hint = "; received_power needs listeners" * (metric == "received_power")
            idle[name] = f"bounds an unknown metric {metric!r}; this problem has {', '.join(metrics)}{hint}"
    return lambda other: _bounding(_posed(other, settings)[0], metrics), idle


def _of_scenario(source: Generated, settings: Settings, fields: Collection[str]) -> Variant:
    scenario: Any = source.scenario
    for name in settings:
        _require_setting("setting", name, SETTINGS, fields)
        if name in SETTINGS and name in fields:
            raise InputError(f"{name} is a setting of the scenario and a field of a system; rename the field")
    drawn = {name: value for name, value in settings.items() if name in SETTINGS and name not in PROBLEM_SETTINGS}

    def sample() -> Problem:
        channels = Generated(source.key, vary(scenario.bare(), drawn), 1).first
        kept = {name: getattr(scenario, name) for name in ("csi_error", "min_rates", "circuit_power", "streams")}
        return dataclasses.replace(channels, **kept)

    changes, idle = _settled(scenario, settings, sample)
    return Variant(Generated(source.key, vary(scenario, drawn | changes(scenario)), source.count), idle)


def _of_stored(source: Stored, settings: Settings, fields: Collection[str]) -> Variant:
    problems = source.problems
    for name in settings:
        _require_setting("setting of stored channels:", name, OF_ANY_PROBLEM, [*fields, *fields_of(problems.system)])
    changes, idle = _settled(problems, settings, lambda: problems)
    return Variant(Stored(_replaced(problems, changes(problems))) if settings else source, idle)


def _of_model(source: Generated, settings: Settings, fields: Collection[str]) -> Variant:
    """The user's function gets the settings that it names, and the problem that it returns gets the rest."""
    draw: Any = source.scenario
    signature = inspect.signature(draw)
    parameters = list(signature.parameters.values())[1:]
    named = [one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    asked = {name: value for name, value in settings.items() if name not in named}
    taken = set(named)
    if any(one.kind is one.VAR_KEYWORD for one in parameters):  # it also gets whatever is not plainly the problem's
        any_metric = fields or "system" in asked
        bounds = {name for name in asked if is_bound(name) and (any_metric or name[len("max_") :] in _PLAIN_METRICS)}
        taken |= asked.keys() - {*OF_ANY_PROBLEM, *fields, *bounds}
    passed = dict(source.settings) | {name: value for name, value in settings.items() if name in taken}
    plain = Generated(source.key, draw, source.count, passed)
    if not asked:
        return Variant(plain, {})
    try:
        signature.bind(source.key, **passed)
    except TypeError:
        for name in asked.keys() - taken:
            _require_setting("setting of this channel model:", name, [*named, *OF_ANY_PROBLEM], fields)
        return Variant(plain, {})  # which says what is missing when it is drawn from
    problem = draw(source.key, **passed)
    if not isinstance(problem, Problem):
        raise InputError(f"a channel model must return a psagml.Problem, not {type(problem).__name__}")
    its_own = fields_of(problem.system)
    for name in asked.keys() - taken:
        _require_setting("setting of this channel model:", name, [*named, *OF_ANY_PROBLEM], [*fields, *its_own])
    changes, idle = _settled(problem, asked, lambda: problem)

    def posed(key: Any, **given: Any) -> Problem:
        drawn = draw(key, **given)
        return _replaced(drawn, changes(drawn))

    idle = {name: reason for name, reason in idle.items() if name not in taken}
    return Variant(Generated(source.key, posed, source.count, passed), idle)


def with_settings(source: Source, settings: Settings, fields: Collection[str] = ()) -> Variant:
    """The same draws, or the same stored channels, under `spelled_out` settings. Idle ones are left out.

    `fields` are those of all the systems that are being compared.
    """
    if isinstance(source, Stored):
        return _of_stored(source, settings, fields)
    return (_of_scenario if scenario_of(source) else _of_model)(source, settings, fields)


def conditional_settings(scenario: Scenario) -> list[str]:
    """Those that it sets, and that another surface, objective or system may leave idle."""
    chosen = [name for name in ("bits", "time_share", "circuit_power") if name in scenario.changes()]
    return chosen + [bound.name for bound in named_bounds(scenario)]
