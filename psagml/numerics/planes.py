"""Complex algebra on real arrays, which XLA vectorises on a CPU as it does not complex ones.

A complex matrix X takes one of three real forms::

    packed      [Re X, Im X]                        (rows, 2 columns)
    operator    [[Re X, Im X], [-Im X, Re X]]       (2 rows, 2 columns)
    planes      Re X stacked on Im X                (2, rows, columns)

A packed matrix times the operator of X is the packed product with X.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from psagml.forms import side_by_side
from psagml.numerics.fusion import MOST_UNROLLED_TERMS
from psagml.numerics.linalg import matmul

_UNROLLED_PIVOTS = 16  # on an accelerator, where a loop's counter and copy would double the kernels


def total(terms: Array, axis: int = 0) -> Array:
    """`terms.sum(axis)`. A few terms are written out, so that they fuse with their neighbours."""
    if not 0 < terms.shape[axis] <= MOST_UNROLLED_TERMS:
        return terms.sum(axis)
    return functools.reduce(jax.lax.add, jnp.unstack(terms, axis=axis))


def times(matrix: Float[Array, "rows K"], vector: Float[Array, " K"]) -> Float[Array, " rows"]:
    """`matrix @ vector`, written out if it is small."""
    if len(vector) <= MOST_UNROLLED_TERMS:
        return total(matrix * vector[None], 1)
    return matmul(matrix, vector)


def diagonal(matrix: Float[Array, "K K"]) -> Float[Array, " K"]:
    return total(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0))


def off_diagonal(matrix: Float[Array, "K K"]) -> Float[Array, "K K"]:
    """The matrix with zeros on its diagonal."""
    return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def pack(z: Complex[Array, "*rows columns"]) -> Float[Array, "*rows 2*columns"]:
    return jnp.concatenate([z.real, z.imag], -1)


def unpack(packed: Float[Array, "rows width"]) -> Complex[Array, "rows width//2"]:
    """The complex matrix whose real and imaginary parts `pack` put side by side."""
    return jax.lax.complex(*jnp.split(packed, 2, -1))


def operator(packed: Float[Array, "rows width"]) -> Float[Array, "2*rows width"]:
    """The operator of a packed matrix X, which is X above iX."""
    real, imaginary = jnp.split(packed, 2, -1)
    return jnp.concatenate([packed, jnp.concatenate([-imaginary, real], -1)])


def times_adjoint(
    left: Float[Array, "rows width"], right_operator: Float[Array, "_ width"]
) -> Float[Array, "2 rows _"]:
    """The planes of L Rᴴ, from the packed L and the operator of R."""
    products = jnp.einsum("jn,kn->jk", right_operator, left, precision=jax.lax.Precision.HIGHEST)
    return products.reshape(2, -1, len(left)).swapaxes(1, 2)


def weighted_gram(
    E: Float[Array, "2 K K"], weights: Float[Array, " K"]
) -> tuple[Float[Array, "K K"], Float[Array, "K K"]]:
    """The real and the imaginary part of E diag(weights) Eᴴ, from the planes of E."""
    if len(weights) > MOST_UNROLLED_TERMS:
        packed = jnp.concatenate([*E], 1)
        real, imaginary = times_adjoint(packed * jnp.tile(weights, 2)[None], operator(packed))
        return real, imaginary
    left_real, left_imag = E[:, :, None]
    right_real, right_imag = E[:, None] * weights[None, None, None]
    return (
        total(left_real * right_real + left_imag * right_imag, 2),
        total(left_imag * right_real - left_real * right_imag, 2),
    )


def inverse(planes: Float[Array, "parts K K"], least_pivot: float) -> Float[Array, "parts K K"]:
    """The inverse by Gauss-Jordan elimination, of planes (2, K, K) or of a real matrix given as (1, K, K).

    For a positive definite matrix it must equal `linalg.hermitian_inverse`. Any other will do that needs no pivoting
    and has real pivots.

    Args:
        least_pivot: A bound that the pivots obey in exact arithmetic. Rounding may not take them below it.
    """
    index = jnp.arange(planes.shape[1])
    is_complex = len(planes) == 2
    one = np.array([1, 0] if is_complex else [1], planes.dtype)[:, None, None]

    def eliminate(k: Array, work: Array) -> Array:
        is_pivot = index == k
        row = jax.lax.dynamic_index_in_dim(work, k, 1, allow_negative_indices=False)
        column = jax.lax.dynamic_index_in_dim(work, k, 2, allow_negative_indices=False)
        pivot = jnp.maximum(jax.lax.dynamic_index_in_dim(row[0], k, 1, allow_negative_indices=False), least_pivot)
        row = jnp.where(is_pivot[None, None], one, row) / pivot[None]
        change = column[:1] * row
        if is_complex:
            change += column[1:] * jnp.stack([-row[1], row[0]])
        # Selecting, not subtracting, clears the pivot's column: a subtraction cancels digits at high SNR.
        return jnp.where(is_pivot[None, :, None], row, jnp.where(is_pivot[None, None], 0, work) - change)

    return jax.lax.fori_loop(0, len(index), eliminate, planes, unroll=_UNROLLED_PIVOTS if side_by_side() else 1)
