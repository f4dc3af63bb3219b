"""Small optax transformations to chain before or after an update rule, and helpers for writing one."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from psagml.aliases import PyTree
from psagml.errors import InputError
from psagml.optim.ascent import select

_TINY = 1e-30  # keeps zeros at zero when they are normalised


def for_blocks(rules: Mapping[str, optax.GradientTransformation]) -> optax.GradientTransformation:
    """The optimizer for a dict of blocks that gives each block the rule of its name."""

    def init(point: PyTree) -> PyTree:
        return {name: rule.init(point[name]) for name, rule in rules.items()}

    def update(gradient: PyTree, state: PyTree, point: PyTree = None) -> tuple[PyTree, PyTree]:
        moves, next_state = {}, {}
        for name, rule in rules.items():
            block = None if point is None else point[name]
            moves[name], next_state[name] = rule.update(gradient[name], state[name], block)
        return moves, next_state

    return optax.GradientTransformation(init, update)


def restarting(rule: optax.GradientTransformationExtraArgs, steps: int) -> optax.GradientTransformation:
    """The optimizer that begins the rule anew, from the point that it has reached, after every `steps` updates."""

    def init(point: PyTree) -> PyTree:
        return jnp.zeros((), jnp.int32), rule.init(point)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None, **extra: Any) -> tuple[PyTree, PyTree]:
        taken, inner = select(state[0] < steps, state, init(params))
        moves, inner = rule.update(gradient, inner, params, **extra)
        return moves, (taken + 1, inner)

    return optax.GradientTransformationExtraArgs(init, update)


def unit_columns(vectors: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    # Written out, the sum's few terms fuse with their neighbours, where a reduction would not.
    return vectors * jax.lax.rsqrt(functools.reduce(jnp.add, vectors**2) + _TINY)[None]


def stay_on_spheres() -> optax.GradientTransformation:
    """Bend each step so that every column of the point stays a unit vector."""
    return optax.stateless(lambda update, point: unit_columns(point + update) - point)


def limit_speed(limit: optax.Schedule) -> optax.GradientTransformation:
    """Softly bound each coordinate's step by `limit(count)`."""

    def update(step: PyTree, count: PyTree, point: PyTree = None) -> tuple[Array, Array]:
        bound = jnp.asarray(limit(count), step.dtype)
        return bound * jnp.tanh(step / bound), count + 1

    return optax.GradientTransformation(lambda _: jnp.zeros((), jnp.int32), update)


def at_unit_rms(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The array over its root mean square. Zeros stay zeros."""
    largest = jnp.abs(array).max()
    array = array / jnp.where(largest > 0, largest, 1)  # so that no square overflows or underflows
    return array * jax.lax.rsqrt(jnp.mean(array**2) + _TINY)


def to_unit_rms() -> optax.GradientTransformation:
    """Divide an array by its root mean square."""
    return optax.stateless(lambda gradient, _: at_unit_rms(gradient))


def fade_out(steps: Array | int) -> optax.GradientTransformation:
    """Scale step t by (1 − t / steps)²."""
    return optax.scale_by_schedule(lambda count: jnp.maximum(1 - count / jnp.maximum(steps, 1), 0) ** 2)


def as_real_vector(tree: PyTree, like: PyTree) -> tuple[Float[Array, " D"], Callable[[Array], PyTree]]:
    """A tree's entries as one real vector of at least single precision, and the way back to the types of `like`.

    A complex entry is two coordinates. Half precision could hold neither a squared gradient nor the count of steps.
    """
    dtypes = jax.tree.map(jnp.result_type, like)
    for dtype in jax.tree.leaves(dtypes):
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise InputError(f"a learned optimizer needs real or complex floating-point parameters, not {dtype}")
    is_double = any(jnp.finfo(dtype).bits > 32 for dtype in jax.tree.leaves(dtypes))
    working_dtype = jnp.float64 if is_double else jnp.float32

    def to_reals(dtype: np.dtype, leaf: Array) -> Array:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            return jnp.stack([jnp.real(leaf), jnp.imag(leaf)]).astype(working_dtype)
        return jnp.real(jnp.asarray(leaf)).astype(working_dtype)

    def from_reals(dtype: np.dtype, reals: Array) -> Array:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            return jax.lax.complex(*reals).astype(dtype)
        return reals.astype(dtype)

    flat, unravel = ravel_pytree(jax.tree.map(to_reals, dtypes, tree))
    return flat, lambda vector: jax.tree.map(from_reals, dtypes, unravel(vector))
