"""Dataclasses whose arrays are each declared once, with their axes. Batching, checks and files read the declaration."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, is_concrete

Kind = TypeVar("Kind", bound=type)


class Declaration(NamedTuple):
    axes: tuple[str, ...]  # of one realization
    kind: type  # complex, float, int or bool


def array(*axes: str, kind: type = float, default: Any = dataclasses.MISSING) -> Any:
    """A traced field of a `System`: it can be batched, swept without compiling again, and differentiated.

    Args:
        *axes: Those of one realization, such as "K" (users), "N" (elements), "Nt" (antennas) or "E" (listeners). With
            none it is a number. One number may stand for all entries, and one more leading axis counts realizations.
        kind: float, complex, int or bool.
        default: Its value if none is given.
    """
    return dataclasses.field(default=default, metadata={"array": Declaration(axes, kind)})


def static(default: Any) -> Any:
    """A field that is part of a pytree's structure, not one of its leaves."""
    return dataclasses.field(default=default, metadata={"static": True})


def traced(**default: Any) -> Any:
    """A field that is a leaf or a subtree of its pytree."""
    return dataclasses.field(**default, metadata={"nested": True})


def nested(**default: Any) -> Any:
    """A traced field that holds arrays under names of their own. `Batchable.nested_arrays` lists them."""
    return dataclasses.field(**default, metadata={"nested": True})


def _declarations(kind: Any) -> dict[str, Declaration]:
    return {field.name: field.metadata["array"] for field in dataclasses.fields(kind) if "array" in field.metadata}


declared: Callable[[Any], dict[str, Declaration]] = functools.cache(_declarations)


@functools.cache
def static_fields(kind: Any) -> dict[str, Any]:
    """With their defaults."""
    traced = _traced_fields(kind)
    return {field.name: field.default for field in dataclasses.fields(kind) if field.name not in traced}


def _traced_fields(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind) if field.metadata.keys() & {"array", "nested"})


def own_arrays(holder: Any) -> dict[str, Any]:
    """The declared fields that are present, by name."""
    return {name: value for name in declared(holder.__class__) if (value := getattr(holder, name)) is not None}


def arrays(holder: "Batchable") -> dict[str, Any]:
    """Every array that it holds, by its flat name."""
    return own_arrays(holder) | holder.nested_arrays()


def declarations(holder: "Batchable") -> dict[str, Declaration]:
    """For every flat name."""
    return declared(holder.__class__) | holder.nested_declarations()


def with_arrays(holder: Any, values: Mapping[str, Any]) -> Any:
    """With the arrays of these flat names replaced."""
    own = declared(holder.__class__)
    return dataclasses.replace(holder, **holder.nested_changes(values) | {n: values[n] for n in values if n in own})


def pytree(kind: Kind) -> Kind:
    """Register a declared dataclass with JAX, which rebuilds it around placeholders and so must skip `__init__`."""
    traced, fixed = _traced_fields(kind), tuple(static_fields(kind))

    def flatten(holder: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(holder, name) for name in traced], tuple(getattr(holder, name) for name in fixed)

    def with_keys(holder: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, structure = flatten(holder)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), structure

    def rebuild(structure: tuple[Any, ...], leaves: Any) -> Any:
        holder: Any = object.__new__(kind)
        vars(holder).update(zip(traced + fixed, (*leaves, *structure), strict=True))
        return holder

    jax.tree_util.register_pytree_with_keys(kind, with_keys, rebuild, flatten)
    return kind


def batched(holder: Any) -> dict[str, Any]:
    """The arrays that have an axis of realizations."""
    ranks = declarations(holder)
    return {name: value for name, value in arrays(holder).items() if np.ndim(value) > len(ranks[name].axes)}


def realizations(holder: Any) -> int:
    """How many it holds: 1 if no array has a batch axis."""
    counts = {name: len(value) for name, value in batched(holder).items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arrays disagree on the number of realizations: {listed}")
    return next(iter(counts.values()), 1)


def with_batch_axis(holder: Any, count: int) -> Any:
    """With a batch axis on every array. The shared ones are views, not copies."""
    ranks, repeated = declarations(holder), {}
    for name, value in arrays(holder).items():
        if (missing := len(ranks[name].axes) - np.ndim(value)) >= 0:  # one number for all entries gets their axes too
            xp = jnp if isinstance(value, jax.Array) else np
            repeated[name] = xp.broadcast_to(value, (count, *(1,) * missing, *np.shape(value)))
    return with_arrays(holder, repeated)


def _brief(value: Any) -> str:
    shape = getattr(value, "shape", ())
    if isinstance(value, np.ndarray | np.generic | jax.Array) and is_concrete(value) and value.size <= 4 >= value.ndim:
        return " ".join(np.array2string(np.asarray(value), precision=4).split())
    return f"{value.dtype}[{','.join(map(str, shape))}]" if hasattr(value, "dtype") else repr(value)


class Batchable:
    """`len`, indexing and slicing over the realizations, and a `repr` that gives shapes in place of long arrays."""

    def nested_arrays(self) -> dict[str, Any]:
        """The arrays of its `nested` fields, by flat name."""
        raise NotImplementedError

    def nested_declarations(self) -> dict[str, Declaration]:
        raise NotImplementedError

    def nested_changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Its `nested` fields, holding those of these values that belong in them."""
        raise NotImplementedError

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not batched(self):
            raise TypeError(f"this {type(self).__name__} is one realization, so it has no length and no index")
        return realizations(self)

    def __getitem__(self, index: Any) -> Self:
        """An array with no batch axis is left alone, except that `[:]` gives it one, for `vmap`."""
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
        shown = {name: _brief(value) for name, value in arrays(self).items()}
        kind: type = type(self)
        if systems := getattr(self, "systems", ()):
            shown["system"] = "+".join(system.name for system in systems)
        for name, default in static_fields(kind).items():
            if (value := getattr(self, name)) != default:
                shown[name] = repr(getattr(value, "__name__", value))
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in shown.items())})"
