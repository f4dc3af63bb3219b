"""The systems of one problem: built from names or instances, put in order, and checked against each other."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from psagml.errors import InputError, require_choice
from psagml.model.fields import fields_of
from psagml.model.system import PLAIN, SYSTEMS, System, field_names

# What `system=` takes. A name may join several with +, as in "active+rsma".
SystemLike: TypeAlias = System | str | Sequence[System | str] | None


def system_kinds(given: object) -> list[System | type[System]]:
    """What a user gave as `system=`, as a list in which instances stay and each name has become its class."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return [kind for entry in given for kind in system_kinds(entry)]
    if isinstance(given, str):
        names = [name for name in given.split("+") if name not in (PLAIN, "none")]
        for name in names:
            require_choice("system", name, sorted(SYSTEMS))
        return [SYSTEMS[name] for name in names]
    if isinstance(given, System) or (isinstance(given, type) and issubclass(given, System)):
        return [given]
    raise InputError(f"system must be a psagml.System, its name or a list of them, not {given!r}")


def _has_default(field: dataclasses.Field[Any]) -> bool:
    # By type, since a class that cloudpickle has sent to a worker holds a copy of `MISSING`.
    missing = type(dataclasses.MISSING)
    return not (isinstance(field.default, missing) and isinstance(field.default_factory, missing))


def _instance(entry: System | type[System], settings: Mapping[str, object]) -> System:
    """The system, with those of the settings that are its fields."""
    kind = entry if isinstance(entry, type) else type(entry)
    own = {name: settings[name] for name in field_names(kind) if name in settings}
    if isinstance(entry, System):
        return dataclasses.replace(entry, **own) if own else entry  # type: ignore[type-var]
    for field in fields_of(kind):
        if not _has_default(field) and field.name not in own:
            raise InputError(
                f"the system {kind.name} needs {field.name}: give {kind.__name__}({field.name}=...), "
                f"--set {field.name}=X, or a variable of that name in the channel file"
            )
    return kind(**own)


def _excludes(system: System, other: System) -> bool:
    """Whether the first excludes the other, or a system from which the other derives."""
    return any(getattr(kind, "name", None) in system.excludes for kind in type(other).__mro__)


def _check_pair(earlier: System, later: System) -> None:
    if earlier.name == later.name:
        raise InputError(f"the system {later.name} is given twice")
    if _excludes(earlier, later) or _excludes(later, earlier):
        raise InputError(f"the systems {earlier.name} and {later.name} have no meaning together")
    for name in field_names(type(later)):
        if name in field_names(type(earlier)):
            raise InputError(f"the systems {earlier.name} and {later.name} both have a field {name}; rename one")


def as_system(given: object, settings: Mapping[str, object] | None = None) -> System | tuple[System, ...] | None:
    """None, one system, or a tuple of several in the order in which they act.

    Args:
        given: What a user gave as `system=`.
        settings: Values for the systems' fields, by name. Those that no system has are passed over.
    """
    systems = [_instance(entry, settings or {}) for entry in system_kinds(given)]
    systems.sort(key=lambda system: (system.stage, system.name))
    for number, later in enumerate(systems):
        for earlier in systems[:number]:
            _check_pair(earlier, later)
    if len(systems) > 1:
        return tuple(systems)
    return systems[0] if systems else None


def listed(system: Any) -> tuple[System, ...]:
    """A result of `as_system`, always as a tuple."""
    if system is None:
        return ()
    return system if isinstance(system, tuple) else (system,)


def name_of_system(system: object) -> str:
    """The names in alphabetical order, as in "active+rsma", or "plain" if there is no system."""
    return "+".join(sorted(kind.name for kind in system_kinds(system))) or PLAIN


def system_settings(system: object) -> dict[str, Any]:
    """Every field that is not None of a result of `as_system`, by name."""
    values = {name: getattr(one, name) for one in listed(system) for name in field_names(type(one))}
    return {name: value for name, value in values.items() if value is not None}
