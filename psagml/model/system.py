"""A system turns a design into named metrics. Objectives and bounds speak of those by name."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.errors import InputError, as_python_scalar, is_concrete, require_choice
from psagml.model.design import Design
from psagml.model.fields import array, declared, pytree, static_fields
from psagml.model.reception import Reception
from psagml.model.spaces import Space

if TYPE_CHECKING:
    from psagml.model.problem import Problem

SYSTEMS: dict[str, type["System"]] = {}
PLAIN = "plain"  # with "none", the name of no system at all
_BUILT_IN = "psagml.systems."


def _frozen(value: Any) -> Any:
    """Static fields are compared and hashed."""
    if isinstance(value, list | tuple) or (getattr(value, "ndim", 0) > 0 and is_concrete(value)):
        return tuple(map(_frozen, value))
    return as_python_scalar(value)


@dataclass_transform(frozen_default=True, field_specifiers=(array,))
class System:
    """A change to the system model. A subclass is a frozen dataclass and a pytree by itself.

    Fields declared with `psagml.array` are traced, and the others are static. Every hook is optional, is written with
    `jax.numpy`, and sees one realization in the problem's own units.

    Attributes:
        name: What records and tables call it: the class's name unless it sets one. One that it sets can stand for it.
        stage: The `decode` hooks of several systems run from the lowest stage to the highest.
        excludes: The names of the systems beside which it has no meaning.
        optional: Whether a design without it is also one with it, once its `Beams` and shares are zero. The search
            then solves that problem too, and never ends below it.
        gives_slots: Whether each user is served alone, in an equal time slot with a design of its own.
    """

    name: ClassVar[str]
    stage: ClassVar[int] = 10
    excludes: ClassVar[Collection[str]] = ()
    optional: ClassVar[bool] = False
    gives_slots: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__
        elif cls.name in (PLAIN, "none") or (cls.name in SYSTEMS and SYSTEMS[cls.name].is_built_in()):
            raise InputError(f"the system {cls.name} is built in; choose another name")
        else:
            SYSTEMS[cls.name] = cls
        pytree(dataclasses.dataclass(frozen=True)(cls))

    def __post_init__(self) -> None:
        kind: type = type(self)
        vars(self).update({name: _frozen(getattr(self, name)) for name in static_fields(kind)})
        for name in declared(kind):
            if isinstance(value := getattr(self, name), list | tuple):  # JAX would take each entry for a leaf
                vars(self)[name] = (np if is_concrete(value) else jnp).asarray(value)

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith(_BUILT_IN)

    def check(self, problem: "Problem") -> None:
        """Raise an `InputError` for a problem that it cannot describe. It may be a batch, or traced."""

    def variables(self, problem: "Problem") -> Mapping[str, Space]:
        """What the search chooses beside W, v_t and v_r: an `Interval`, `Simplex`, `Beams`, `Order` or `Gain` each."""
        return {}

    def metrics(self, problem: "Problem", design: Design) -> Mapping[str, Array]:
        """Real arrays under new names. Three names change the model:

        - `rates` (K,) replaces the users' rates.
        - `noise` (K,) is the noise power at each user, from which the rates then follow. What several systems add to
          `noise_power` adds up.
        - `element_noise` (N,) is a noise power that enters each element, and reaches every receiver through it.
        """
        return {}

    def decode(self, problem: "Problem", design: Design, heard: Reception, rates: Array) -> Mapping[str, Array]:
        """New `rates` and other metrics, from what single antennas hear and the rates of the stages before."""
        return {}


def field_names(kind: type[System]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]


def system_kinds(given: Any) -> list[Any]:
    """Instances as they are, and the class for each name. A text may join several names with +."""
    entries = given if isinstance(given, list | tuple) else [] if given is None else [given]
    kinds = []
    for entry in (part for one in entries for part in (one.split("+") if isinstance(one, str) else [one])):
        if isinstance(entry, str):
            if entry in (PLAIN, "none"):
                continue
            require_choice("system", entry, sorted(SYSTEMS))
            entry = SYSTEMS[entry]
        if not (isinstance(entry, System) or (isinstance(entry, type) and issubclass(entry, System))):
            raise InputError(f"system must be a psagml.System, its name or a list of them, not {entry!r}")
        kinds.append(entry)
    return kinds


def _built(entry: Any, settings: Mapping[str, Any]) -> System:
    kind: Any = entry if isinstance(entry, type) else type(entry)
    own = {name: settings[name] for name in field_names(kind) if name in settings}
    if entry is not kind:
        return dataclasses.replace(entry, **own) if own else entry
    for field in dataclasses.fields(kind):
        if field.default is field.default_factory is dataclasses.MISSING and field.name not in own:
            raise InputError(
                f"the system {kind.name} needs {field.name}: give {kind.__name__}({field.name}=...), "
                f"--set {field.name}=X, or a variable of that name in the channel file"
            )
    return entry(**own)


def as_system(given: Any, settings: Mapping[str, Any] | None = None) -> Any:
    """None, one system, or several in the order in which they act. Each takes the `settings` that are its fields."""
    systems = sorted(
        (_built(one, settings or {}) for one in system_kinds(given)), key=lambda one: (one.stage, one.name)
    )
    owners: dict[str, str] = {}
    for number, system in enumerate(systems):
        for other in systems[:number]:
            if other.name == system.name:
                raise InputError(f"the system {system.name} is given twice")
            if _excludes(system, other) or _excludes(other, system):
                raise InputError(f"the systems {other.name} and {system.name} have no meaning together")
        for name in field_names(type(system)):
            if owners.setdefault(name, system.name) != system.name:
                raise InputError(f"the systems {owners[name]} and {system.name} both have a field {name}; rename one")
    return None if not systems else systems[0] if len(systems) == 1 else tuple(systems)


def _excludes(system: System, other: System) -> bool:
    return any(getattr(kind, "name", None) in system.excludes for kind in type(other).__mro__)


def listed(system: Any) -> tuple[System, ...]:
    """The result of `as_system`, always as a tuple."""
    return () if system is None else system if isinstance(system, tuple) else (system,)


def name_of_system(system: Any) -> str:
    """Such as active+rsma."""
    return "+".join(sorted(one.name for one in system_kinds(system))) or PLAIN


def system_settings(system: Any) -> dict[str, Any]:
    """Every field that is not None, by name."""
    fields = {name: getattr(one, name) for one in listed(system) for name in field_names(type(one))}
    return {name: value for name, value in fields.items() if value is not None}
