"""The same channels under other settings, and which of those settings then have no effect."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from psagml.aliases import PyTree
from psagml.channels.scenario import POSITIONS, PROBLEM_SETTINGS, Scenario
from psagml.errors import InputError, require_choice, require_count
from psagml.files.slice_settings import SLICE_SETTINGS, slices_from
from psagml.model.bounds import PREFIXES, named_bounds, split_flat
from psagml.model.objectives import OBJECTIVES, as_objective
from psagml.model.problem import Problem
from psagml.model.settings import (
    COMMON_METRICS,
    bounded_metric,
    fields_of,
    flatten_bounds,
    is_bound,
    registered_fields,
    systems_with_field,
)
from psagml.model.shapes import check_shapes
from psagml.model.surfaces import Surface
from psagml.model.system import System
from psagml.model.system_lists import as_system, listed, system_kinds
from psagml.physics.shapes import infer_shapes
from psagml.runner.sources import Generated, Source, Stored

Settings = Mapping[str, PyTree]
# What a curve or a sweep can set, beside the bounds and the systems' fields.
SETTINGS = (
    *(field.name for field in dataclasses.fields(Scenario)),
    "users",
    *SLICE_SETTINGS,
    *(f"{position}.{axis}" for position in POSITIONS for axis in "xyz"),
)
OF_ANY_PROBLEM = (*PROBLEM_SETTINGS, "weights")  # those that stored channels and a user's model also take


class Variant(NamedTuple):
    """A source's channels under other settings."""

    source: Source
    unused: dict[str, str]  # the settings that it has no use for, each with the reason


def scenario_of(source: Source) -> Scenario | None:
    """Return the scenario that a source draws from, or None for stored channels and a user's own model."""
    return source.scenario if isinstance(source, Generated) and isinstance(source.scenario, Scenario) else None


def _is_flat(name: str, fields: Collection[str]) -> bool:
    return name in fields or name in registered_fields() or is_bound(name)


def _require_setting(what: str, name: str, known: Collection[str], fields: Collection[str]) -> None:
    if name not in known and not _is_flat(name, fields):
        require_choice(what, name, [*dict.fromkeys([*known, *fields]), "max_METRIC", "min_METRIC"])


def setting_name(text: str) -> str:
    """Return the setting that a word of the command line names, or refuse it."""
    name = text.replace("-", "_")
    _require_setting("setting", name, SETTINGS, registered_fields())
    return name


def spelled_out(settings: Settings) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    """Take apart the settings that hold several things: a `Surface`, and the dicts `at_most` and `at_least`.

    Returns:
        The settings with an entry for each thing that is set, and the defaults of what those wholes leave out.
    """
    single = {name: value for name, value in settings.items() if name not in PREFIXES}
    parts = flatten_bounds(settings)
    cleared: dict[str, PyTree] = {side: None for side in PREFIXES if side in settings}
    surface = settings.get("surface")
    if isinstance(surface, Surface):
        single["surface"] = surface.mode
        for name, default in (("bits", 0), ("time_share", None)):
            cleared[name] = default
            if getattr(surface, name) != default:
                parts[name] = getattr(surface, name)
    for name in parts:
        if name in single:
            raise InputError(f"{name} is given twice: by itself, and within a Surface or a dict of bounds")
    return single | parts, cleared


def vary(scenario: Scenario, settings: Settings) -> Scenario:
    """Return the scenario with these settings.

    `users` is split evenly between the sides, and a name such as `surface_position.x` moves one coordinate. Names
    such as `subcarriers` and `held_out` change the slices.
    """
    fields: dict[str, PyTree] = {}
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
        elif name not in SLICE_SETTINGS:
            fields[name] = value
    fields["slices"] = slices_from(settings, fields.get("slices", scenario.slices))
    return dataclasses.replace(scenario, **fields)


def _system_of(holder: Scenario | Problem, settings: Settings) -> PyTree:
    """Return the system under these settings. One that is only named keeps the fields that it had before."""
    before = {type(one): one for one in listed(holder.system)}
    kinds = system_kinds(settings.get("system", holder.system))
    return as_system([before.get(one, one) if isinstance(one, type) else one for one in kinds], settings)


def _bounds_under(
    holder: Scenario | Problem, settings: Settings, system_fields: Collection[str]
) -> dict[str, dict[str, PyTree] | None]:
    """Return `at_most` and `at_least` under these settings, in which a limit of None removes a bound."""
    sides = {side: dict(settings.get(side, getattr(holder, side)) or {}) for side in PREFIXES}
    for name, limit in settings.items():
        parts = split_flat(name)
        if parts is not None and name not in system_fields:
            side, metric = parts
            sides[side][metric] = limit if is_bound(name) else None  # min_rates is a field, and replaces that bound
    return {
        side: {metric: limit for metric, limit in bounds.items() if limit is not None} or None
        for side, bounds in sides.items()
    }


def _changes(holder: Scenario | Problem, settings: Settings) -> tuple[dict[str, PyTree], dict[str, str]]:
    """Return the new fields of a scenario or a problem, and the settings that have no effect, each with the reason."""
    surface = holder.hardware if isinstance(holder, Scenario) else holder.surface
    changes: dict[str, PyTree] = {"surface": surface.mode, "bits": surface.bits, "time_share": surface.time_share}
    if isinstance(holder, Scenario):
        changes["time_share"] = holder.time_share  # a `Surface` fills in the default, which the scenario leaves open
    changes |= {name: value for name, value in settings.items() if name in OF_ANY_PROBLEM}
    changes["system"] = _system_of(holder, settings)
    mode, system_fields = changes["surface"], fields_of(changes["system"])
    unused = {}
    if mode == "none":
        changes["bits"] = 0
        unused["bits"] = "has no effect with the surface none"
    if Surface(mode).time_share is None:
        changes["time_share"] = None
        unused["time_share"] = f"applies to the ts surface alone, not to {mode}"
    if not as_objective(settings.get("objective", holder.objective)).needs_circuit_power:
        readers = " or ".join(name for name, objective in OBJECTIVES.items() if objective.needs_circuit_power)
        unused["circuit_power"] = f"has no effect without the objective {readers}"
    for name in settings:
        if name not in (*system_fields, *SETTINGS) and not is_bound(name):
            owners = " or ".join(systems_with_field(name))
            unused[name] = f"has no effect without the system {owners or 'whose field it is'}"
    return changes | _bounds_under(holder, settings, system_fields), unused


def _replaced(problem: Problem, changes: Settings) -> Problem:
    """Return the problem with these changes, in which the surface is given by its three settings."""
    fields = dict(changes)
    fields["surface"] = Surface(fields["surface"], fields.pop("bits"), fields.pop("time_share"))
    return dataclasses.replace(problem, **fields)


def _with_bounds_only_on(changes: Settings, metrics: Collection[str]) -> dict[str, PyTree]:
    """Return the changes without the bounds on any other metrics than these."""
    kept = {field: {n: x for n, x in (changes[field] or {}).items() if n in metrics} or None for field in PREFIXES}
    return {**changes, **kept}


def _reads_circuit_power(problem: Problem) -> bool:
    """Return whether a user's system needs the circuit power, by trying the problem without it."""
    try:
        infer_shapes(dataclasses.replace(problem, circuit_power=None))
    except InputError:
        return True
    return False


def _resolve(
    holder: Scenario | Problem, settings: Settings, sample: Callable[[], Problem]
) -> tuple[Callable[[PyTree], dict[str, PyTree]], dict[str, str]]:
    """As `_changes`, but also drop the bounds on metrics that the problem lacks. `sample` draws one, to find them.

    Returns:
        A function from any scenario or problem like `holder` to its new fields, and the settings that have no effect.
    """
    changes, unused = _changes(holder, settings)
    direct_only = isinstance(holder, Problem) and holder.surface.mode == "none" and not np.any(holder.G)
    if direct_only and changes["surface"] != "none":
        raise InputError(f"the surface {changes['surface']} needs G, and H_t or H_r, but these channels have only H_d")
    bounds, metrics = flatten_bounds(changes), {}
    systems: tuple[System, ...] = listed(changes["system"])
    own_systems = not all(system.is_built_in() for system in systems)
    if bounds or own_systems:
        problem = _replaced(sample(), changes | {"objective": "wsr"})
        check_shapes(problem, batched=True)
        for system in systems:
            system.check(problem)
        metrics = infer_shapes(problem).metrics
        if own_systems and _reads_circuit_power(problem):
            unused.pop("circuit_power", None)
    for name in bounds:
        metric = bounded_metric(name)
        if metric not in metrics:
            hint = "; received_power needs listeners" if metric == "received_power" else ""
            unused[name] = f"bounds an unknown metric {metric!r}; this problem has {', '.join(metrics)}{hint}"
    return lambda other: _with_bounds_only_on(_changes(other, settings)[0], metrics), unused


def _of_scenario(source: Generated, settings: Settings, fields: Collection[str]) -> Variant:
    """Return a scenario's channels under these settings, drawn from the same key."""
    scenario: PyTree = source.scenario
    for name in settings:
        _require_setting("setting", name, SETTINGS, fields)
        if name in SETTINGS and name in fields and name not in SLICE_SETTINGS:
            raise InputError(f"{name} is a setting of the scenario and a field of a system; rename the field")
    drawn = {name: value for name, value in settings.items() if name in SETTINGS and name not in PROBLEM_SETTINGS}
    drawn = {name: value for name, value in drawn.items() if name not in fields}  # a system's own `slots` comes first

    def sample() -> Problem:
        channels = Generated(source.key, vary(scenario.bare(), drawn), 1).first
        kept = {name: getattr(scenario, name) for name in ("csi_error", "min_rates", "circuit_power", "streams")}
        return dataclasses.replace(channels, **kept)

    changes, unused = _resolve(scenario, settings, sample)
    return Variant(Generated(source.key, vary(scenario, drawn | changes(scenario)), source.count), unused)


def _of_stored(source: Stored, settings: Settings, fields: Collection[str]) -> Variant:
    """Return stored channels under these settings, none of which can change the channels themselves."""
    problems = source.problems
    for name in settings:
        _require_setting("setting of stored channels:", name, OF_ANY_PROBLEM, [*fields, *fields_of(problems.system)])
    changes, unused = _resolve(problems, settings, lambda: problems)
    return Variant(Stored(_replaced(problems, changes(problems))) if settings else source, unused)


def _not_for_the_problem(settings: Settings, fields: Collection[str]) -> set[str]:
    """Return the settings that a user's function gets in its `**kwargs`: all that are not plainly the problem's."""
    has_systems = bool(fields) or "system" in settings  # which may add any metric
    bounds = [name for name in settings if is_bound(name) and (has_systems or bounded_metric(name) in COMMON_METRICS)]
    return settings.keys() - {*OF_ANY_PROBLEM, *fields, *bounds}


def _of_model(source: Generated, settings: Settings, fields: Collection[str]) -> Variant:
    """Give a user's function the settings that it names, and the problem that it returns all the others."""
    draw: PyTree = source.scenario
    signature = inspect.signature(draw)
    parameters = list(signature.parameters.values())[1:]  # after the key
    named = [one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    for_problem = {name: value for name, value in settings.items() if name not in named}
    for_function = set(named)
    if any(one.kind is one.VAR_KEYWORD for one in parameters):
        for_function |= _not_for_the_problem(for_problem, fields)
    arguments = dict(source.settings) | {name: value for name, value in settings.items() if name in for_function}
    as_drawn = Variant(Generated(source.key, draw, source.count, arguments), {})
    if not for_problem:
        return as_drawn

    def refuse_unknown(system_fields: Collection[str]) -> None:
        for name in for_problem.keys() - for_function:
            _require_setting("setting of this channel model:", name, [*named, *OF_ANY_PROBLEM], system_fields)

    try:
        signature.bind(source.key, **arguments)
    except TypeError:
        refuse_unknown(fields)
        return as_drawn  # drawing from it will say which argument is missing
    problem = draw(source.key, **arguments)
    if not isinstance(problem, Problem):
        raise InputError(f"a channel model must return a psagml.Problem, not {type(problem).__name__}")
    refuse_unknown([*fields, *fields_of(problem.system)])
    changes, unused = _resolve(problem, for_problem, lambda: problem)

    # Unfinished runs are filed under this function's name, so it must keep it.
    def posed(key: PyTree, **given: PyTree) -> Problem:
        drawn = draw(key, **given)
        return _replaced(drawn, changes(drawn))

    unused = {name: reason for name, reason in unused.items() if name not in for_function}
    return Variant(Generated(source.key, posed, source.count, arguments), unused)


def with_settings(source: Source, settings: Settings, fields: Collection[str] = ()) -> Variant:
    """Return the same draws, or the same stored channels, under `spelled_out` settings, less those without effect.

    `fields` are those of all the systems that are being compared.
    """
    if isinstance(source, Stored):
        return _of_stored(source, settings, fields)
    return (_of_scenario if scenario_of(source) else _of_model)(source, settings, fields)


def conditional_settings(scenario: Scenario) -> list[str]:
    """Return the settings of a scenario that have no effect under some surfaces, objectives or systems."""
    chosen = [name for name in ("bits", "time_share", "circuit_power") if name in scenario.changes()]
    return chosen + [bound.name for bound in named_bounds(scenario)]
