"""Complex algebra on real arrays, which XLA vectorises on a CPU as it does not complex ones.

A wide matrix is packed as [Re, Im] along its last axis. A square one is a pair of planes, (2, K, K).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.forms import side_by_side
from psagml.numerics.linalg import matmul

_WRITTEN_OUT = 8
_UNROLLED = 16  # pivots, on an accelerator, where a loop's counter and copy would double the kernels


def total(terms: Array, axis: int = 0) -> Array:
    """A sum. A few terms are written out, so that they fuse with their neighbours as a reduction would not."""
    if not 0 < terms.shape[axis] <= _WRITTEN_OUT:
        return terms.sum(axis)
    return functools.reduce(jax.lax.add, jnp.unstack(terms, axis=axis))


def diagonal(matrix: Array) -> Array:
    return total(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0))


def off_diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def pack(z: Array) -> Array:
    return jnp.concatenate([z.real, z.imag], -1)


def unpack(packed: Array) -> Array:
    return jax.lax.complex(*jnp.split(packed, 2, -1))


def operator(packed: Array) -> Array:
    """X above iX. A packed matrix times this is the packed product with X."""
    real, imaginary = jnp.split(packed, 2, -1)
    return jnp.concatenate([packed, jnp.concatenate([-imaginary, real], -1)])


def inner(left: Array, right_operator: Array) -> Array:
    """The planes of left · rightᴴ."""
    products = jnp.einsum("jn,kn->jk", right_operator, left, precision=jax.lax.Precision.HIGHEST)
    return products.reshape(2, -1, len(left)).swapaxes(1, 2)


def sandwich(E: Array, middle: Array) -> tuple[Array, Array]:
    """The planes of E diag(middle) Eᴴ."""
    if len(middle) > _WRITTEN_OUT:
        packed = jnp.concatenate([*E], 1)
        real, imaginary = inner(packed * jnp.tile(middle, 2)[None], operator(packed))
        return real, imaginary
    (a, b), (c, d) = E[:, :, None], E[:, None] * middle[None, None, None]
    return total(a * c + b * d, 2), total(b * c - a * d, 2)


def inverse(planes: Array, floor: Array | float) -> Array:
    """By Gauss-Jordan elimination, for planes (2, K, K) or a real matrix as (1, K, K).

    The matrix needs no pivoting, and its pivots are real and at least `floor`, to which rounding cannot lower them.
    """
    index = jnp.arange(planes.shape[1])

    def eliminate(k: Array, work: Array) -> Array:
        at_pivot = index == k
        row, column = (jax.lax.dynamic_index_in_dim(work, k, axis, allow_negative_indices=False) for axis in (1, 2))
        pivot = jnp.maximum(jax.lax.dynamic_index_in_dim(row[0], k, 1, allow_negative_indices=False), floor)
        one = np.array([1, 0][: len(work)], work.dtype)[:, None, None]
        row = jnp.where(at_pivot[None, None], one, row) / pivot[None]
        change = column[:1] * row
        if len(work) == 2:
            change += column[1:] * jnp.stack([-row[1], row[0]])
        # Selecting, not subtracting, clears the pivot's column: a subtraction cancels digits at high SNR.
        return jnp.where(at_pivot[None, :, None], row, jnp.where(at_pivot[None, None], 0, work) - change)

    return jax.lax.fori_loop(0, len(index), eliminate, planes, unroll=_UNROLLED if side_by_side() else 1)


def times(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector[None], 1) if len(vector) <= _WRITTEN_OUT else matmul(matrix, vector)
