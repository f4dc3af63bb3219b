"""Small dense algebra at full precision, in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def matmul(left: Array, right: Array) -> Array:
    # GPUs multiply float32 at reduced precision by default, which fills in the nulls.
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def abs2(z: Array) -> Array:
    """|z|², whose gradient is finite at 0."""
    return z.real**2 + z.imag**2


def gram(A: Array) -> Array:
    return matmul(A, A.conj().T)


def peak(z: Array) -> Array:
    """The largest real or imaginary part, as a constant to rescale by. It is 1 for an all-zero array."""
    largest = jnp.max(jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag)), initial=0)
    return jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1))


def scale(z: Array, factor: Array | float) -> Array:
    """A complex array times a real factor, without the cost of a complex product."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def _split(z: Array, axis: int, bits: int) -> tuple[Array, Array]:
    """z as its leading `bits`, on a grid shared along `axis`, and the exact remainder."""
    held = jax.lax.stop_gradient(z)
    largest = jnp.maximum(jnp.abs(held.real), jnp.abs(held.imag)).max(axis, keepdims=True)
    # The exponent's bits alone are the power of two below.
    exponent = jax.lax.bitcast_convert_type(jnp.maximum(largest, 1e-30), jnp.uint32) & np.uint32(0x7F800000)
    grid = jax.lax.bitcast_convert_type(exponent, jnp.float32) * 2.0 ** (1 - bits)
    head = jax.lax.complex(jnp.round(held.real / grid) * grid, jnp.round(held.imag / grid) * grid)
    return head, z - head


def split_product(left: Array, right: Array, elementwise: bool = False) -> tuple[Array, Array]:
    """A complex64 product as an exact leading part and a small remainder, which together hold some 32 bits.

    The leading bits of both factors multiply and add with no rounding, so a deep null keeps its digits.
    """
    bits = (24 - (1 if elementwise else len(right)).bit_length()) // 2
    times = jnp.multiply if elementwise else matmul
    (left_head, left_rest), (right_head, right_rest) = _split(left, 1, bits), _split(right, int(elementwise), bits)
    return times(left_head, right_head), times(left_head, right_rest) + times(left_rest, right)


@jax.custom_jvp
def hermitian_inverse(matrix: Array) -> Array:
    """Invert a positive semidefinite matrix by Gauss-Jordan elimination.

    A row that depends on earlier ones, to within rounding, gets a zero row and column: the result is then a
    generalised inverse, and never NaN. LAPACK is avoided because its batched calls can deadlock on few cores.
    """
    index = jnp.arange(len(matrix))
    floor = 4 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix).real + jnp.finfo(matrix.dtype).tiny

    def eliminate(k: Array, work: Array) -> Array:
        is_pivot, pivot = index == k, work[k, k].real
        row = scale(jnp.where(is_pivot, 1, work[k]), jnp.where(pivot > floor[k], 1 / pivot, 0))
        # Selecting, not subtracting, clears the pivot's column: a subtraction cancels digits at high SNR.
        others = jnp.where(is_pivot[None], 0, work) - work[:, k][:, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], others)

    inverse = jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
    return jnp.where((jnp.diagonal(inverse) != 0)[None], inverse, 0)


@hermitian_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = hermitian_inverse(primals[0])
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)
