"""WMMSE's precoder for users with any number of antennas, at unit power and noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.link import Link
from psagml.numerics.linalg import gram, hermitian_inverse, matmul, peak, scale
from psagml.physics.precoders import collapsed, regularized_zero_forcing, wmmse_update


def _adjoint(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2).conj()


def _loaded(matrix: Array) -> Array:
    """With a diagonal a few roundings larger, so that the noise is never lost altogether beside a strong signal."""
    return scale(matrix, 1 + 8 * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=matrix.real.dtype))


def first_precoder(key: PRNGKeyArray, link: Link, A: Array) -> Array:
    """Regularised zero forcing. With several antennas, each stream is heard through a random combiner."""
    if link.user_antennas == 1:
        return regularized_zero_forcing(A)
    combiners = jax.random.normal(key, (link.users, link.streams, link.user_antennas), A.dtype)
    rows = matmul(combiners, A.reshape(link.users, link.user_antennas, -1)).reshape(link.columns, -1)
    return regularized_zero_forcing(rows)


def matrix_update(A: Array, W: Array, weights: Array) -> Array:
    """One iteration for A (K M, Nt) and W (Nt, K d): the receivers U_k, the error matrices E_k, then the precoder.

    With the rows R_k = √w_k U_kᴴ A_k, it is W ∝ Rᴴ (R Rᴴ + μ E)⁻¹ √w. Optimising a common receiver gain as well puts
    the power multiplier in closed form: μ = Σ w_k tr(E_k⁻¹ U_kᴴ U_k).
    """
    users = len(weights)
    antennas, streams = len(A) // users, W.shape[1] // users
    channels, owned = A.reshape(users, antennas, -1), np.repeat(np.eye(users, dtype=bool), streams, 1)

    def receive(channel: Array, own_precoder: Array, own: Array) -> tuple[Array, Array, Array]:
        signal, others = matmul(channel, own_precoder), jnp.where(own[None], 0, matmul(channel, W))
        # From the interference alone, since 1 - Uᴴ A W would cancel its digits at high SNR.
        whitened = matmul(hermitian_inverse(_loaded(gram(others) + jnp.eye(antennas, dtype=A.dtype))), signal)
        error = hermitian_inverse(_loaded(matmul(_adjoint(signal), whitened) + jnp.eye(streams, dtype=A.dtype)))
        receiver = matmul(whitened, error)
        return matmul(_adjoint(receiver), channel), error, (receiver.conj() * whitened).real.sum()

    rows, errors, noise = jax.vmap(receive)(channels, W.reshape(-1, users, streams).swapaxes(0, 1), jnp.asarray(owned))
    roots = jnp.repeat(jnp.sqrt(weights), streams)
    rows = scale(rows.reshape(users * streams, -1), roots[:, None])
    size = peak(rows)
    rows, multiplier = scale(rows, 1 / size), jnp.sum(weights * noise) / size / size
    errors = jnp.where(np.repeat(owned, streams, 0), jnp.tile(errors.reshape(-1, streams), (1, users)), 0)
    return collapsed(rows, scale(hermitian_inverse(_loaded(gram(rows) + scale(errors, multiplier))), roots[None]))


def update(link: Link, A: Array, W: Array) -> Array:
    return (wmmse_update if link.user_antennas == 1 else matrix_update)(A, W, link.weights)
