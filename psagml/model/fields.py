"""Dataclasses that declare each of their arrays once, with the axes of one realization.

Batching, checks and files all read those declarations. An array with one more axis than it declares is a batch of
realizations, and an array without it is shared by the whole batch.

A `Problem` also holds arrays inside other fields: its bounds, and its systems' fields. Those go by flat names, such as
`max_antenna_power`, so that the functions here can treat all arrays alike.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from psagml.aliases import AnyArray, ArrayModule
from psagml.errors import InputError, is_concrete

Class = TypeVar("Class", bound=type)
Holder = TypeVar("Holder")
Batch = TypeVar("Batch", bound="Batchable")

_LONGEST_SHOWN = 4  # a `repr` gives the values of an array up to this size, and the shape of a larger one


class Declaration(NamedTuple):
    """What a field says about its array."""

    axes: tuple[str, ...]  # of one realization
    kind: type  # complex, float, int or bool


def array(*axes: str, kind: type = float, default: Any = dataclasses.MISSING) -> Any:
    """Declare a traced field of a `System`: one that can be batched, swept without compiling again, and differentiated.

    Args:
        *axes: The axes of one realization, such as "K" (users), "N" (elements), "Nt" (antennas) or "E" (listeners).
            With none, the field is a number. One number may stand for all entries, and one more leading axis counts
            realizations.
        kind: float, complex, int or bool.
        default: The field's value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    Example:
        >>> import psagml
        >>> class Harvesting(psagml.System):
        ...     efficiency: float = psagml.array("K", default=0.8)
        >>> Harvesting([0.5, 0.7]).efficiency
        array([0.5, 0.7])
    """
    return dataclasses.field(default=default, metadata={"array": Declaration(axes, kind)})


def static(default: Any) -> Any:
    """Declare a field that is part of a pytree's structure, so that a new value compiles a new program."""
    return dataclasses.field(default=default, metadata={"static": True})


def traced(**default: Any) -> Any:
    """Declare a traced field that has no axes of its own, such as a dict of arrays."""
    return dataclasses.field(**default, metadata={"traced": True})


def fields_of(kind: Any) -> Sequence[dataclasses.Field[Any]]:
    """A class's fields. A `System` keeps its own list, since a second `@dataclass` would drop the declarations."""
    return getattr(kind, "__declared_fields__", None) or dataclasses.fields(kind)


def _declared(kind: type) -> dict[str, Declaration]:
    return {field.name: field.metadata["array"] for field in fields_of(kind) if "array" in field.metadata}


def _traced_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields_of(kind) if "array" in field.metadata or "traced" in field.metadata)


def _static_fields(kind: type) -> dict[str, Any]:
    return {field.name: field.default for field in fields_of(kind) if field.name not in traced_names(kind)}


# Of a class: the declaration of each array field, the names of all traced fields, and each static field's default.
declared: Callable[[type], dict[str, Declaration]] = functools.cache(_declared)
traced_names: Callable[[type], tuple[str, ...]] = functools.cache(_traced_names)
static_fields: Callable[[type], dict[str, Any]] = functools.cache(_static_fields)


def unchecked_copy(holder: Holder, **changes: object) -> Holder:
    """A copy with these fields changed that skips `__post_init__`, for placeholders that would not pass its checks."""
    copy = object.__new__(type(holder))
    vars(copy).update(vars(holder), **changes)
    return copy


def _types_in(value: object) -> object:
    return tuple(map(_types_in, value)) if isinstance(value, tuple) else type(value).__name__


def pytree(kind: Class, strict_types: bool = False) -> Class:
    """Register a dataclass with JAX: its traced fields are the leaves, and its static ones the structure.

    The fields are looked up on first use. cloudpickle creates a class empty and fills it in afterwards, so at
    registration a class that was sent to a worker has none.

    Args:
        strict_types: Whether static values of different types make different structures. Python holds (0, 1) and
            (False, True) equal, so they would otherwise share a compiled program.
    """

    def flatten(holder: object) -> tuple[list[object], tuple[object, ...]]:
        structure = tuple(getattr(holder, name) for name in static_fields(kind))
        if strict_types:
            structure += (_types_in(structure),)
        return [getattr(holder, name) for name in traced_names(kind)], structure

    def flatten_with_keys(holder: object) -> tuple[list[Any], tuple[object, ...]]:
        leaves, structure = flatten(holder)
        keys = map(jax.tree_util.GetAttrKey, traced_names(kind))
        return list(zip(keys, leaves, strict=True)), structure

    def rebuild(structure: tuple[object, ...], leaves: Any) -> object:
        # JAX rebuilds a pytree around placeholders, which `__init__` would refuse.
        holder: object = object.__new__(kind)
        vars(holder).update(zip(traced_names(kind), leaves, strict=True))
        vars(holder).update(zip(static_fields(kind), structure, strict=False))
        return holder

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, rebuild, flatten)
    return kind


def array_module(value: object) -> ArrayModule:
    """NumPy for concrete values, which keeps them readable inside a trace, and `jax.numpy` for traced ones."""
    return np if is_concrete(value) else jnp


def as_one_leaf(value: Any) -> Any:
    """A list or tuple of numbers as an array, since JAX would take each entry for a leaf. Anything else stays."""
    return array_module(value).asarray(value) if isinstance(value, list | tuple) else value


def own_arrays(holder: object) -> dict[str, AnyArray]:
    """The declared array fields that are not None, by name."""
    values = {name: getattr(holder, name) for name in declared(type(holder))}
    return {name: value for name, value in values.items() if value is not None}


def arrays(holder: "Batchable") -> dict[str, AnyArray]:
    """Every array that it holds, by flat name."""
    return own_arrays(holder) | holder.nested_arrays()


def declarations(holder: "Batchable") -> dict[str, Declaration]:
    """The declaration of every array that it can hold, by flat name."""
    return holder.own_declarations() | holder.nested_declarations()


def with_arrays(holder: Batch, values: Mapping[str, AnyArray]) -> Batch:
    """A copy in which the arrays of these flat names are replaced."""
    own = {name: value for name, value in values.items() if name in declared(type(holder))}
    return dataclasses.replace(holder, **holder.nested_changes(values) | own)  # type: ignore[type-var]


def batched(holder: "Batchable") -> dict[str, AnyArray]:
    """The arrays that have an axis of realizations, by flat name."""
    declaration = declarations(holder)
    return {name: value for name, value in arrays(holder).items() if np.ndim(value) > len(declaration[name].axes)}


def realizations(holder: "Batchable") -> int:
    """How many realizations it holds. That is 1 if no array has an axis for them."""
    counts = {name: len(value) for name, value in batched(holder).items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arrays disagree on the number of realizations: {listed}")
    return next(iter(counts.values()), 1)


def with_batch_axis(holder: Batch, count: int) -> Batch:
    """A copy in which every array has an axis of `count` realizations. Shared arrays become views, not copies."""
    declaration, repeated = declarations(holder), {}
    for name, value in arrays(holder).items():
        missing_axes = len(declaration[name].axes) - np.ndim(value)  # above 0 where one number stands for all entries
        if missing_axes >= 0:
            xp = jnp if isinstance(value, jax.Array) else np
            repeated[name] = xp.broadcast_to(value, (count, *(1,) * missing_axes, *np.shape(value)))
    return with_arrays(holder, repeated)


def _summary(value: object) -> str:
    """The values of a small array, and the type and shape of any other."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct):
        return repr(value)
    has_values = is_concrete(value) and not isinstance(value, jax.ShapeDtypeStruct)
    if has_values and max(value.size, value.ndim) <= _LONGEST_SHOWN:
        return " ".join(np.array2string(np.asarray(value), precision=4).split())
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"


class Batchable:
    """Gives a dataclass `len`, indexing and slicing over its realizations, and a `repr` that stays short."""

    def own_declarations(self) -> dict[str, Declaration]:
        """The declarations of its own array fields."""
        return declared(type(self))

    def nested_arrays(self) -> dict[str, AnyArray]:
        """The arrays inside its other traced fields, by flat name."""
        raise NotImplementedError

    def nested_declarations(self) -> dict[str, Declaration]:
        """The declarations of `nested_arrays`."""
        raise NotImplementedError

    def nested_changes(self, values: Mapping[str, AnyArray]) -> dict[str, Any]:
        """New values for the fields that hold `nested_arrays`, with the arrays of these flat names replaced."""
        raise NotImplementedError

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask `len`, which one realization does not have

    def __len__(self) -> int:
        if not batched(self):
            raise TypeError(f"this {type(self).__name__} is one realization, so it has no length and no index")
        return realizations(self)

    def __getitem__(self, index: Any) -> Self:
        """Some realizations. A shared array stays shared, except that `[:]` gives it a batch axis, for `vmap`."""
        count, picked = len(self), batched(self)
        if isinstance(index, slice) and index == slice(None):
            return with_batch_axis(self, count)
        if isinstance(index, tuple) or index is None:
            raise TypeError(f"a {type(self).__name__} is indexed by realization alone, not by {index!r}")
        if not is_concrete(index):
            picked = {name: jnp.asarray(value) for name, value in picked.items()}
        elif not isinstance(index, slice):
            # Through NumPy, since JAX would clamp an index that is out of range.
            index = np.arange(count)[np.asarray(index) if np.ndim(index) else operator.index(index)]
        return with_arrays(self, {name: value[index] for name, value in picked.items()})

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        shown = {name: _summary(value) for name, value in arrays(self).items()}
        systems = getattr(self, "systems", ())
        if systems:
            shown["system"] = "+".join(system.name for system in systems)
        for name, default in static_fields(type(self)).items():
            value = getattr(self, name)
            if value != default:
                shown[name] = repr(getattr(value, "__name__", value))
        listed = ", ".join(f"{name}={text}" for name, text in shown.items())
        return f"{type(self).__name__}({listed})"
