"""Dataclasses whose arrays are each declared once, with their axes. Batching, checks and files read the declaration."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, is_concrete

Kind = TypeVar("Kind", bound=type)


class Declaration(NamedTuple):
    axes: tuple[str, ...]  # of one realization
    kind: type  # complex, float or bool


def array(*axes: str, kind: type = float, default: Any = dataclasses.MISSING) -> Any:
    """A traced field."""
    return dataclasses.field(default=default, metadata={"array": Declaration(axes, kind)})


def static(default: Any) -> Any:
    """A field that is part of a pytree's structure, not one of its leaves."""
    return dataclasses.field(default=default, metadata={"static": True})


@functools.cache
def declared(kind: Any) -> dict[str, Declaration]:
    return {field.name: field.metadata["array"] for field in dataclasses.fields(kind) if "array" in field.metadata}


@functools.cache
def static_fields(kind: Any) -> dict[str, Any]:
    """With their defaults."""
    return {field.name: field.default for field in dataclasses.fields(kind) if field.metadata.get("static")}


def arrays(holder: Any) -> dict[str, Any]:
    """The traced fields that are present, by name."""
    return {name: value for name in declared(holder.__class__) if (value := getattr(holder, name)) is not None}


def pytree(kind: Kind) -> Kind:
    """Register a declared dataclass with JAX, which rebuilds it around placeholders and so must skip `__init__`."""
    traced, fixed = tuple(declared(kind)), tuple(static_fields(kind))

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
    ranks = declared(holder.__class__)
    return {name: value for name, value in arrays(holder).items() if np.ndim(value) > len(ranks[name].axes)}


def realizations(holder: Any) -> int:
    """How many it holds: 1 if no array has a batch axis."""
    counts = {name: len(value) for name, value in batched(holder).items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arrays disagree on the number of realizations: {listed}")
    return next(iter(counts.values()), 1)


def spread(holder: Any, count: int) -> Any:
    """With a batch axis on every array. The shared ones are views, not copies."""
    own = batched(holder)
    repeated = {
        name: (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, (count, *np.shape(value)))
        for name, value in arrays(holder).items()
        if name not in own
    }
    return dataclasses.replace(holder, **repeated)


def _brief(value: Any) -> str:
    shape = getattr(value, "shape", ())
    if isinstance(value, np.ndarray | np.generic | jax.Array) and is_concrete(value) and value.size <= 4 >= value.ndim:
        return " ".join(np.array2string(np.asarray(value), precision=4).split())
    return f"{value.dtype}[{','.join(map(str, shape))}]" if hasattr(value, "dtype") else repr(value)


class Batchable:
    """`len`, indexing and slicing over the realizations, and a `repr` that gives shapes in place of long arrays."""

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
            return spread(self, count)
        if isinstance(index, tuple) or index is None:
            raise TypeError(f"a {type(self).__name__} is indexed by realization alone, not by {index!r}")
        if not is_concrete(index):
            picked = {name: jnp.asarray(value) for name, value in picked.items()}
        elif not isinstance(index, slice):
            # Through NumPy, since JAX would clamp an index that is out of range.
            index = np.arange(count)[np.asarray(index) if np.ndim(index) else operator.index(index)]
        holder: Any = self
        return dataclasses.replace(holder, **{name: value[index] for name, value in picked.items()})

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        shown = {name: _brief(value) for name, value in arrays(self).items()}
        kind: type = type(self)
        for name, default in static_fields(kind).items():
            if (value := getattr(self, name)) != default:
                shown[name] = repr(getattr(value, "__name__", value))
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in shown.items())})"
