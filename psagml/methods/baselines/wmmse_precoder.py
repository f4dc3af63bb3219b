"""WMMSE's precoder for users with any number M of antennas and d of streams, at unit power and noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.methods.link import Link
from psagml.numerics.linalg import gram, hermitian_inverse, matmul, peak, scale
from psagml.physics.precoders import collapsed, regularized_zero_forcing, wmmse_update

_LOADING_ROUNDINGS = 8  # the diagonal grows by this many roundings, or a strong signal would swallow the noise


def _adjoint(matrix: Complex[Array, "rows columns"]) -> Complex[Array, "columns rows"]:
    return matrix.T.conj()


def _loaded_inverse(matrix: Complex[Array, "size size"]) -> Complex[Array, "size size"]:
    """The inverse of a Hermitian matrix whose diagonal is first scaled by 1 + `_LOADING_ROUNDINGS` · eps."""
    identity = jnp.eye(len(matrix), dtype=matrix.real.dtype)
    return hermitian_inverse(scale(matrix, 1 + _LOADING_ROUNDINGS * jnp.finfo(matrix.dtype).eps * identity))


def first_precoder(key: PRNGKeyArray, link: Link, A: Complex[Array, "R Nt"]) -> Complex[Array, "Nt S"]:
    """Regularised zero forcing. With several antennas, each stream is received through a random combiner."""
    if link.user_antennas == 1:
        return regularized_zero_forcing(A)
    combiners = jax.random.normal(key, (link.users, link.streams, link.user_antennas), A.dtype)
    rows = matmul(combiners, A.reshape(link.users, link.user_antennas, -1)).reshape(link.columns, -1)
    return regularized_zero_forcing(rows)


def matrix_update(
    A: Complex[Array, "R Nt"], W: Complex[Array, "Nt S"], weights: Float[Array, " K"]
) -> Complex[Array, "Nt S"]:
    """W after one iteration: the receivers U_k, the error matrices E_k, and then the precoder.

    With the rows R_k = √w_k U_kᴴ A_k and E = blockdiag(E_k), it is::

        W ∝ Rᴴ (R Rᴴ + μ E)⁻¹ √w,    μ = Σ_k w_k tr(E_k⁻¹ U_kᴴ U_k)

    Optimising a common receiver gain as well is what puts the power multiplier μ in closed form.
    """
    users = len(weights)
    antennas, streams = len(A) // users, W.shape[1] // users
    owns_stream = np.repeat(np.eye(users, dtype=bool), streams, 1)  # (K, S)

    def receive(channel: Array, own_beams: Array, is_own: Array) -> tuple[Array, Array, Array]:
        """One user's U_kᴴ A_k, E_k and tr(E_k⁻¹ U_kᴴ U_k)."""
        signal = matmul(channel, own_beams)
        interference = jnp.where(is_own[None], 0, matmul(channel, W))
        # E_k comes from the interference alone, since I − U_kᴴ A_k W_k would cancel its digits at high SNR.
        whitened = matmul(_loaded_inverse(gram(interference) + jnp.eye(antennas, dtype=A.dtype)), signal)
        error = _loaded_inverse(matmul(_adjoint(signal), whitened) + jnp.eye(streams, dtype=A.dtype))
        receiver = matmul(whitened, error)
        return matmul(_adjoint(receiver), channel), error, (receiver.conj() * whitened).real.sum()

    channels = A.reshape(users, antennas, -1)
    beams = W.reshape(-1, users, streams).swapaxes(0, 1)
    rows, errors, traces = jax.vmap(receive)(channels, beams, jnp.asarray(owns_stream))

    root_weights = jnp.repeat(jnp.sqrt(weights), streams)
    R = scale(rows.reshape(users * streams, -1), root_weights[:, None])
    size = peak(R)  # taken out of R and μ alike, so that R Rᴴ stays within float32
    R, multiplier = scale(R, 1 / size), jnp.sum(weights * traces) / size / size
    E = jnp.where(np.repeat(owns_stream, streams, 0), jnp.tile(errors.reshape(-1, streams), (1, users)), 0)
    return collapsed(R, scale(_loaded_inverse(gram(R) + scale(E, multiplier)), root_weights[None]))


def update(link: Link, A: Complex[Array, "R Nt"], W: Complex[Array, "Nt S"]) -> Complex[Array, "Nt S"]:
    """W after one iteration of WMMSE."""
    if link.user_antennas == 1:
        return wmmse_update(A, W, link.weights)
    return matrix_update(A, W, link.weights)
