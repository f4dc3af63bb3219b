"""Small complex matrices for many starts at once, as real arrays (2, rows, columns, lanes).

A CPU runs these several times as fast as complex products under `vmap`, since it vectorises over the last axis alone.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.forms import side_by_side
from psagml.numerics.linalg import matmul

_WRITTEN_OUT = 8


def _once(array: Array) -> Array:
    """The same values. XLA's CPU compiler repeats cheap work in every user of a result, but never a division."""
    return array if side_by_side() else array / (1 + 0 * array)


def _sum(terms: Array, axis: int) -> Array:
    """With the axis kept. A few terms are written out, so that they vectorise and fuse as a reduction would not."""
    if not 0 < terms.shape[axis] <= _WRITTEN_OUT:
        return terms.sum(axis, keepdims=True)
    return functools.reduce(jax.lax.add, (jax.lax.index_in_dim(terms, n, axis) for n in range(terms.shape[axis])))


@functools.partial(jax.jit, static_argnums=1)
def _summed_to(terms: Array, shape: tuple[int, ...]) -> Array:
    return _once(functools.reduce(_sum, (n for n, size in enumerate(shape) if size != terms.shape[n]), terms))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _resized(array: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """Summed or broadcast. Each is the other's derivative, which JAX itself would not write out."""
    return jnp.broadcast_to(array, new) if math.prod(new) >= math.prod(old) else _summed_to(array, new)


_resized.defvjp(
    lambda array, old, new: (_resized(array, old, new), None), lambda old, new, _, slope: (_resized(slope, new, old),)
)


def total(terms: Array, *axes: int) -> Array:
    """The sum over these axes, which are kept."""
    return _resized(terms, terms.shape, tuple(1 if axis in axes else size for axis, size in enumerate(terms.shape)))


def scaled(array: Array, factor: Array) -> Array:
    """Times a factor of the same rank, which is broadcast."""
    return array * _resized(factor, factor.shape, array.shape)


def inverse_lengths(array: Array, *axes: int) -> Array:
    return jax.lax.rsqrt(total(array * array, *axes) + 1e-22)


def adjoint(matrix: Array) -> Array:
    return matrix.swapaxes(1, 2) * np.array([1, -1], matrix.dtype)[:, None, None, None]


def _times_i(matrix: Array) -> Array:
    return matrix[::-1] * np.array([-1, 1], matrix.dtype)[:, None, None, None]


@jax.custom_vjp
def applied(operator: Array, transposed: Array, columns: Array) -> Array:
    """A real matrix times columns. Its transpose is given too, or every step of a search would make it again."""
    return matmul(operator, columns)


applied.defvjp(
    lambda operator, transposed, columns: (matmul(operator, columns), (transposed, columns)),
    lambda kept, slope: (matmul(slope, kept[1].T), None, matmul(kept[0], slope)),
)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def split(rows: Array, sizes: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(jax.lax.split(rows, sizes))


def _joined(sizes: tuple[int, ...], _: None, parts: tuple[Array, ...]) -> tuple[Array]:
    """In place, since a concatenation that XLA has fused with its operands does not vectorise."""
    whole = jnp.zeros((sum(sizes), *parts[0].shape[1:]), parts[0].dtype)
    for first, part in zip(itertools.accumulate(sizes, initial=0), parts, strict=False):
        whole = jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0)
    return (whole,)


split.defvjp(lambda rows, sizes: (split(rows, sizes), None), _joined)


@jax.jit
def _product(left: Array, right: Array) -> Array:
    turned = _times_i(right)
    if right.shape[1] > _WRITTEN_OUT:
        return jnp.einsum("qijl,qpjkl->pikl", left, jnp.stack([right, turned]), precision=jax.lax.Precision.HIGHEST)
    _, rows, inner, count = left.shape

    def term(part: int, j: int) -> Array:
        column = jax.lax.slice(left, (part, 0, j, 0), (part + 1, rows, j + 1, count))
        return jax.lax.mul(column, jax.lax.index_in_dim((right, turned)[part], j, 1))

    return _once(functools.reduce(jax.lax.add, (term(part, j) for j in range(inner) for part in (0, 1))))


@jax.custom_vjp
def product(left: Array, right: Array) -> Array:
    return _product(left, right)


product.defvjp(
    lambda left, right: (_product(left, right), (left, right)),
    lambda given, slope: (_product(slope, adjoint(given[1])), _product(adjoint(given[0]), slope)),
)


def _loaded_inverse(matrix: Array) -> Array:
    """(I + matrix)⁻¹ by Gauss-Jordan elimination, whose pivots are then at least 1."""
    size, dtype = matrix.shape[1], matrix.dtype
    index, one = jnp.arange(size), np.array([1, 0], dtype)[:, None, None, None]
    identity = one * np.eye(size, dtype=dtype)[None, :, :, None]

    def eliminate(k: Array, work: Array) -> Array:
        at_pivot = index == k
        row, column = (jax.lax.dynamic_index_in_dim(work, k, axis, allow_negative_indices=False) for axis in (1, 2))
        pivot = jnp.maximum(jax.lax.dynamic_index_in_dim(row[:1], k, 2, allow_negative_indices=False), 1)
        row = jnp.where(at_pivot[None, None, :, None], one, row) / pivot
        change = column[:1] * row + column[1:] * _times_i(row)
        # Selecting, not subtracting, clears the pivot's column: a subtraction cancels digits at high SNR.
        return jnp.where(at_pivot[None, :, None, None], row, jnp.where(at_pivot[None, None, :, None], 0, work) - change)

    # A diagonal a few roundings larger bounds the condition number at any SNR.
    return jax.lax.fori_loop(0, size, eliminate, matrix * (1 + 8 * np.finfo(dtype).eps * identity) + identity)


def regularised_inverse(B: Array, together: np.ndarray) -> Array:
    """Bᴴ (I + B Bᴴ)⁻¹, with each group of rows that are `together` on its own."""
    if B.shape[1] > B.shape[2] and together.all():  # the same from the smaller side, where nothing is singular
        return adjoint(_regularised_inverse(adjoint(B), None))
    return _regularised_inverse(B, None if together.all() else tuple(map(tuple, together)))


def _within(groups: tuple[tuple[bool, ...], ...] | None, square: Array) -> Array:
    return square if groups is None else jnp.where(np.array(groups)[None, :, :, None], square, 0)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _regularised_inverse(B: Array, groups: tuple[tuple[bool, ...], ...] | None) -> Array:
    return _inverse_forward(B, groups)[0]


def _inverse_forward(B: Array, groups: tuple[tuple[bool, ...], ...] | None) -> tuple[Array, tuple[Array, ...]]:
    E = _loaded_inverse(_within(groups, _product(B, adjoint(B))))
    D = _product(adjoint(B), E)
    return D, (B, E, D)


def _inverse_backward(
    groups: tuple[tuple[bool, ...], ...] | None, kept: tuple[Array, ...], slope: Array
) -> tuple[Array]:
    B, E, D = kept
    direct = _product(E, adjoint(slope))
    through_gram = _within(groups, _product(direct, D))
    return (direct - _product(through_gram + adjoint(through_gram), B),)


_regularised_inverse.defvjp(_inverse_forward, _inverse_backward)
