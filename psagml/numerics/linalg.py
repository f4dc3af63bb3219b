"""Small dense algebra at full precision, in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from psagml.aliases import AnyArray

_FLOAT32_BITS = 24  # of the significand
_FLOAT32_EXPONENT_MASK = np.uint32(0x7F800000)
_LEAST_GRID = 1e-30  # keeps the grid of an all-zero row above 0
_PIVOT_ROUNDINGS = 4  # a pivot within this many roundings of 0, relative to its diagonal entry, counts as 0


def matmul(left: AnyArray, right: AnyArray) -> Array:
    """The matrix product at full precision. GPUs multiply float32 at less by default, which fills in the nulls."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def abs2(z: AnyArray) -> AnyArray:
    """|z|², whose gradient is finite at 0."""
    return z.real**2 + z.imag**2


def gram(A: Inexact[Array, "rows columns"]) -> Inexact[Array, "rows rows"]:
    """A Aᴴ."""
    return matmul(A, A.conj().T)


def peak(z: AnyArray) -> Float[Array, ""]:
    """The largest real or imaginary part, as a constant to rescale by. It is 1 for an all-zero array."""
    largest = jnp.max(jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag)), initial=0)
    return jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1))


def scale(z: AnyArray, factor: ArrayLike) -> Complex[Array, "..."]:
    """A complex array times a real factor, without the cost of a complex product."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def _leading_bits_and_rest(z: Array, axis: int, bits: int) -> tuple[Array, Array]:
    """z rounded to `bits` bits, on a grid that all entries along `axis` share, and the exact remainder."""
    constant = jax.lax.stop_gradient(z)
    largest = jnp.maximum(jnp.abs(constant.real), jnp.abs(constant.imag)).max(axis, keepdims=True)
    # Clearing a float's significand leaves the power of two below it.
    exponent = jax.lax.bitcast_convert_type(jnp.maximum(largest, _LEAST_GRID), jnp.uint32) & _FLOAT32_EXPONENT_MASK
    grid = jax.lax.bitcast_convert_type(exponent, jnp.float32) * 2.0 ** (1 - bits)
    leading = jax.lax.complex(jnp.round(constant.real / grid) * grid, jnp.round(constant.imag / grid) * grid)
    return leading, z - leading


def split_product(
    left: Complex[Array, "_ _"], right: Complex[Array, "_ _"], elementwise: bool = False
) -> tuple[Complex[Array, "rows columns"], Complex[Array, "rows columns"]]:
    """A complex64 product as an exact leading part and a small remainder, which together hold some 32 bits.

    The leading bits of both factors multiply and add with no rounding, so a deep null keeps its digits.

    Args:
        elementwise: Whether the product is `left * right`, and not `left @ right`.
    """
    multiply = jnp.multiply if elementwise else matmul
    terms = 1 if elementwise else len(right)
    bits = (_FLOAT32_BITS - terms.bit_length()) // 2  # so that a sum of that many products still fits
    left_leading, left_rest = _leading_bits_and_rest(left, 1, bits)
    right_leading, right_rest = _leading_bits_and_rest(right, 1 if elementwise else 0, bits)
    return multiply(left_leading, right_leading), multiply(left_leading, right_rest) + multiply(left_rest, right)


@jax.custom_jvp
def hermitian_inverse(matrix: Complex[Array, "K K"]) -> Complex[Array, "K K"]:
    """The inverse of a positive semidefinite matrix, by Gauss-Jordan elimination.

    A row that depends on earlier ones, to within rounding, gets a zero row and column: the result is then a
    generalised inverse, and never NaN. LAPACK is avoided because its batched calls can deadlock on few cores.

    This is the plain inverse, of which `planes.inverse` and `lanes.inverse_of_identity_plus` are tuned copies.

    Args:
        matrix: A Hermitian matrix, as a complex JAX array. In a hook, use this in place of `jnp.linalg.inv`.

    Returns:
        Its inverse, in the same shape and precision.
    """
    index = jnp.arange(len(matrix))
    precision = jnp.finfo(matrix.dtype)
    least_pivots = _PIVOT_ROUNDINGS * precision.eps * jnp.diagonal(matrix).real + precision.tiny

    def eliminate(k: Array, work: Array) -> Array:
        is_pivot = index == k
        pivot = work[k, k].real
        row = scale(jnp.where(is_pivot, 1, work[k]), jnp.where(pivot > least_pivots[k], 1 / pivot, 0))
        # Selecting, not subtracting, clears the pivot's column: a subtraction cancels digits at high SNR.
        others = jnp.where(is_pivot[None], 0, work) - work[:, k][:, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], others)

    inverse = jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
    return jnp.where((jnp.diagonal(inverse) != 0)[None], inverse, 0)


@hermitian_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """d(M⁻¹) = −M⁻¹ dM M⁻¹."""
    inverse = hermitian_inverse(primals[0])
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)
