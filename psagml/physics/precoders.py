"""Precoders for a composite channel A (K, Nt). Each is W = Aᴴ X for some K × K matrix X."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from psagml.numerics.linalg import abs2, gram, hermitian_inverse, matmul, peak, scale

_LEAST_UPLINK = 1e-12


def at_full_power(W: Array, power: Array | float = 1.0) -> Array:
    """W scaled to ‖W‖² = power. An all-zero W stays zero."""
    return scale(W, jnp.sqrt(power) * jax.lax.rsqrt(abs2(W).sum() + 1e-30))


def collapsed(
    A: Complex[Array, "K Nt"], X: Complex[Array, "K K"], power: Array | float = 1.0
) -> Complex[Array, "Nt K"]:
    """W = Aᴴ X, scaled to the power budget."""
    return at_full_power(matmul(A.conj().T, X), power)


def pseudo_inverse(A: Complex[Array, "K Nt"]) -> Complex[Array, "Nt K"]:
    """A's pseudo-inverse. Rows that depend on earlier ones are left out if K ≤ Nt."""
    adjoint = A.conj().T
    if A.shape[0] <= A.shape[1]:
        return matmul(adjoint, hermitian_inverse(gram(A)))
    return matmul(hermitian_inverse(gram(adjoint)), adjoint)


def zero_forcing(A: Complex[Array, "K Nt"], power: Array | float = 1.0) -> Complex[Array, "Nt K"]:
    """W ∝ Aᴴ (A Aᴴ)⁻¹ with ‖W‖² = power. With more users than antennas, the least-squares precoder."""
    A = jnp.asarray(A)
    return at_full_power(pseudo_inverse(scale(A, 1 / peak(A))), power)


def regularized_zero_forcing(
    A: Complex[Array, "K Nt"], power: Array | float = 1.0, noise_power: Array | float = 1.0
) -> Complex[Array, "Nt K"]:
    """W ∝ Aᴴ (A Aᴴ + K noise_power / power I)⁻¹ with ‖W‖² = power."""
    A = scale(jnp.asarray(A), jnp.sqrt(power) / jnp.sqrt(noise_power))
    users, antennas = A.shape
    loading = users * jnp.eye(min(users, antennas), dtype=A.dtype)
    if users <= antennas:
        return collapsed(A, hermitian_inverse(gram(A) + loading), power)
    return at_full_power(matmul(hermitian_inverse(gram(A.conj().T) + loading), A.conj().T), power)


def dual_directions(gains: Complex[Array, "K K"], uplink: Float[Array, "K"]) -> Complex[Array, "K K"]:
    """X whose columns lie along those of (Λ A Aᴴ + I)⁻¹, for gains = A Aᴴ and Λ = diag(uplink).

    Those are also the columns of (A Aᴴ + Λ⁻¹)⁻¹, which is Hermitian. Scaled to a unit diagonal, it keeps its digits
    at any SNR; a diagonal just above 1 bounds its condition number.
    """
    uplink = uplink + _LEAST_UPLINK
    root = jnp.sqrt(uplink / (uplink * jnp.diagonal(gains).real + 1))
    diagonal = 1 + 8 * float(jnp.finfo(gains.dtype).eps)
    balanced = jnp.where(np.eye(len(gains), dtype=bool), diagonal, scale(gains, root[:, None] * root[None]))
    return scale(hermitian_inverse(balanced), root[:, None])


def with_column_powers(W: Complex[Array, "Nt K"], powers: Float[Array, "K"]) -> Complex[Array, "Nt K"]:
    """W with ‖w_k‖² = powers_k. A zero column stays zero."""
    largest = jax.lax.stop_gradient(jnp.maximum(jnp.abs(W.real), jnp.abs(W.imag)).max(0))
    W = scale(W, jnp.where(largest > 1e-30, 1 / largest, 0)[None])
    return scale(W, jnp.sqrt((powers + 1e-30) / jnp.maximum(abs2(W).sum(0), 0.25))[None])


def wmmse_update(A: Complex[Array, "K Nt"], W: Complex[Array, "Nt K"], weights: Array) -> Complex[Array, "Nt K"]:
    """One WMMSE iteration at unit power and noise: receivers, then MSE weights, then the precoder.

    Optimising a common receiver gain as well puts the power multiplier in closed form, so no bisection is needed.
    """
    amplitudes = matmul(A, W)
    signal = jnp.diagonal(amplitudes)
    disturbance = jnp.where(np.eye(len(A), dtype=bool), 0, abs2(amplitudes)).sum(1) + 1
    uplink = weights * abs2(signal) / (disturbance + abs2(signal)) / disturbance
    uplink = uplink / peak(uplink.sum())
    X = dual_directions(gram(A), uplink)
    # Restore the column scales of (Λ A Aᴴ + I)⁻¹, which `dual_directions` leaves out.
    uplink = uplink + _LEAST_UPLINK
    columns = scale(signal, weights / disturbance * jax.lax.rsqrt(uplink * (uplink * abs2(A).sum(1) + 1)))
    return collapsed(A, X * scale(columns, 1 / peak(columns))[None])
