"""Closed-form precoders for a composite channel A, (K, Nt). Each is W = Aᴴ X for some K × K matrix X."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from psagml.aliases import AnyArray
from psagml.numerics.linalg import abs2, gram, hermitian_inverse, matmul, peak, scale

_LEAST_UPLINK = 1e-12  # the least uplink power, so that Λ⁻¹ exists
_TINY = 1e-30  # keeps a zero beam from dividing by 0
_ROUNDINGS_ON_DIAGONAL = 8  # added to a unit diagonal, which bounds the matrix's condition number


def at_full_power(W: Complex[Array, "Nt S"], power: Float[ArrayLike, ""] = 1.0) -> Complex[Array, "Nt S"]:
    """W scaled so that ‖W‖² = power. A W of zeros stays zero."""
    return scale(W, jnp.sqrt(power) * jax.lax.rsqrt(abs2(W).sum() + _TINY))


def collapsed(
    A: Complex[Array, "K Nt"], X: Complex[Array, "K K"], power: Float[ArrayLike, ""] = 1.0
) -> Complex[Array, "Nt K"]:
    """W = Aᴴ X at full power. The PSA-GML paper calls this the collapsed precoder, since X has only K² entries."""
    return at_full_power(matmul(A.conj().T, X), power)


def pseudo_inverse(A: Complex[Array, "K Nt"]) -> Complex[Array, "Nt K"]:
    """The pseudo-inverse of A. If K ≤ Nt, rows that depend on earlier ones are left out."""
    users, antennas = A.shape
    adjoint = A.conj().T
    if users <= antennas:
        return matmul(adjoint, hermitian_inverse(gram(A)))
    return matmul(hermitian_inverse(gram(adjoint)), adjoint)


def zero_forcing(A: AnyArray, power: ArrayLike = 1.0) -> Complex[Array, "Nt K"]:
    """The precoder under which no user hears another's beam: W ∝ Aᴴ (A Aᴴ)⁻¹.

    Args:
        A: The composite channel, (K, Nt). With more users than antennas, W is the least-squares precoder.
        power: The total power of the beams.

    Returns:
        W, (Nt, K), with ‖W‖² = power.

    Example:
        >>> import numpy as np, psagml
        >>> A = np.array([[1, 1j], [0, 1]])
        >>> W = psagml.zero_forcing(A, power=3.0)
        >>> np.abs(A @ np.asarray(W)).round(3).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    A = jnp.asarray(A)
    return at_full_power(pseudo_inverse(scale(A, 1 / peak(A))), power)


def regularized_zero_forcing(
    A: AnyArray, power: ArrayLike = 1.0, noise_power: ArrayLike = 1.0
) -> Complex[Array, "Nt K"]:
    """The precoder that trades interference against noise: W ∝ Aᴴ (A Aᴴ + (K noise_power / power) I)⁻¹.

    Args:
        A: The composite channel, (K, Nt).
        power: The total power of the beams.
        noise_power: The noise at each user, in the unit of `power`.

    Returns:
        W, (Nt, K), with ‖W‖² = power.
    """
    A = scale(jnp.asarray(A), jnp.sqrt(power) / jnp.sqrt(noise_power))
    users, antennas = A.shape
    loading = users * jnp.eye(min(users, antennas), dtype=A.dtype)
    if users <= antennas:
        return collapsed(A, hermitian_inverse(gram(A) + loading), power)
    return at_full_power(matmul(hermitian_inverse(gram(A.conj().T) + loading), A.conj().T), power)


def dual_directions(gains: Complex[Array, "K K"], uplink: Float[Array, " K"]) -> Complex[Array, "K K"]:
    """The X for which the columns of Aᴴ X point along the dual uplink's best receivers, at unit noise.

    Its columns lie along those of (Λ A Aᴴ + I)⁻¹, and so of the Hermitian (A Aᴴ + Λ⁻¹)⁻¹. That matrix is scaled to a
    unit diagonal before it is inverted, which keeps its digits at any SNR.

    Args:
        gains: A Aᴴ.
        uplink: The users' uplink powers, which are the diagonal of Λ.
    """
    uplink = uplink + _LEAST_UPLINK
    scales = jnp.sqrt(uplink / (uplink * jnp.diagonal(gains).real + 1))
    diagonal = 1 + _ROUNDINGS_ON_DIAGONAL * float(jnp.finfo(gains.dtype).eps)
    balanced = jnp.where(np.eye(len(gains), dtype=bool), diagonal, scale(gains, scales[:, None] * scales[None]))
    return scale(hermitian_inverse(balanced), scales[:, None])


def with_column_powers(W: Complex[Array, "Nt K"], powers: Float[Array, " K"]) -> Complex[Array, "Nt K"]:
    """W with each column scaled so that ‖w_k‖² = powers_k. A column of zeros stays zero."""
    largest = jax.lax.stop_gradient(jnp.maximum(jnp.abs(W.real), jnp.abs(W.imag)).max(0))
    W = scale(W, jnp.where(largest > _TINY, 1 / largest, 0)[None])
    squared_lengths = jnp.maximum(abs2(W).sum(0), 0.25)  # now at least 1, unless the column is zero
    return scale(W, jnp.sqrt((powers + _TINY) / squared_lengths)[None])


def wmmse_update(
    A: Complex[Array, "K Nt"], W: Complex[Array, "Nt K"], weights: Float[Array, " K"]
) -> Complex[Array, "Nt K"]:
    """The precoder after one WMMSE iteration, for single-antenna users at unit power and noise.

    The receivers u_k and the MSE weights m_k follow from W. The new precoder is then the dual uplink's, with powers in
    proportion to weights_k m_k |u_k|². Optimising a common receiver gain as well puts the power's multiplier in closed
    form, so no bisection is needed.
    """
    amplitudes = matmul(A, W)
    signal = jnp.diagonal(amplitudes)
    disturbance = jnp.where(np.eye(len(A), dtype=bool), 0, abs2(amplitudes)).sum(1) + 1
    uplink = weights * abs2(signal) / (disturbance + abs2(signal)) / disturbance
    uplink = uplink / peak(uplink.sum())
    X = dual_directions(gram(A), uplink)
    # Restore the scales of the columns of (Λ A Aᴴ + I)⁻¹, which `dual_directions` leaves out.
    uplink = uplink + _LEAST_UPLINK
    column_scales = scale(signal, weights / disturbance * jax.lax.rsqrt(uplink * (uplink * abs2(A).sum(1) + 1)))
    return collapsed(A, X * scale(column_scales, 1 / peak(column_scales))[None])
