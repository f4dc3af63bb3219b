"""Flat settings: the bounds and the systems' fields of a problem, each under one plain name.

Channel files, flags and sweeps have no room for nested dicts. There, `at_most={"gain": 4}` is called `max_gain`,
`at_least={"gain": 1}` is `min_gain`, and `Active(surface_noise_power=0.1)` has the field `surface_noise_power`.
The name `min_rates` is the exception: it is a field of `Problem` and `Scenario` themselves.
"""

from collections.abc import Iterable, Mapping

from psagml.aliases import PyTree
from psagml.errors import InputError
from psagml.model.bounds import PREFIXES, named_bounds, split_flat, tidy_bounds
from psagml.model.system import SYSTEMS, System, field_names
from psagml.model.system_lists import as_system, system_kinds, system_settings

FlatSettings = Mapping[str, PyTree]

# The metrics that need no system. The last one needs listeners.
COMMON_METRICS = ("rates", "transmit_power", "antenna_power", "received_power")


def is_bound(name: str) -> bool:
    """Return whether a flat name stands for an entry of `at_most` or `at_least`."""
    return name != "min_rates" and split_flat(name) is not None


def bounded_metric(name: str) -> str | None:
    """Return "gain" for `max_gain` or `min_gain`, and None for a name that is no bound's."""
    parts = split_flat(name)
    return None if parts is None else parts[1]


def bound_names(metrics: Iterable[str]) -> dict[str, str]:
    """Return the flat name of the upper and of the lower bound on each metric, each with its metric."""
    return {prefix + metric: metric for metric in metrics for prefix in PREFIXES.values()}


def flatten_bounds(sides: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Return the bounds under the keys `at_most` and `at_least` of a dict by their flat names."""
    flat: dict[str, PyTree] = {}
    for side, prefix in PREFIXES.items():
        bounds = tidy_bounds(side, sides.get(side)) or {}
        flat |= {prefix + metric: limit for metric, limit in bounds.items()}
    return flat


def flat_settings_of(problem_or_scenario: PyTree) -> dict[str, PyTree]:
    """Return the systems' fields and the bounds that are set, by their flat names."""
    bounds = {bound.name: bound.limit for bound in named_bounds(problem_or_scenario)}
    return system_settings(problem_or_scenario.system) | bounds


def system_class(system: System | type[System]) -> type[System]:
    return system if isinstance(system, type) else type(system)


def fields_of(systems: PyTree) -> list[str]:
    """Return the fields' names of systems that are given in any form: as names, classes or instances."""
    return [name for system in system_kinds(systems) for name in field_names(system_class(system))]


def registered_fields() -> list[str]:
    """Return the fields' names of every system that can be chosen by its name."""
    return fields_of(list(SYSTEMS))


def systems_with_field(field: str) -> list[str]:
    """Return the names of the registered systems that have this field."""
    return [name for name, kind in SYSTEMS.items() if field in field_names(kind)]


def build_system(systems: PyTree, flat: FlatSettings) -> PyTree:
    """Return the systems with their fields set from `flat`. A name that is neither a field nor a bound is refused."""
    own_fields = fields_of(systems)
    unknown = [name for name in flat if name not in own_fields and not split_flat(name)]
    if unknown:
        name = unknown[0]
        owners = systems_with_field(name)
        if owners:
            raise InputError(f"--set {name} has no effect without --system {' or '.join(owners)}")
        raise InputError(f"unknown field {name!r} in --set; the chosen systems have {', '.join(own_fields) or 'none'}")
    return as_system(systems, flat)
