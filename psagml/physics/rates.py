"""Rates from amplitudes or powers that are in units of the noise. The formulas serve both NumPy and JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from psagml.aliases import AnyArray, ArrayModule
from psagml.numerics.linalg import abs2

LN2 = float(np.log(2))


def _module_of(value: AnyArray) -> ArrayModule:
    return np if isinstance(value, np.ndarray) else jnp


def sinr(received: Float[AnyArray, "*batch K K"], together: Bool[np.ndarray, "K K"]) -> Float[AnyArray, "*batch K"]:
    """Each user's signal to interference and noise ratio::

        SINR_k = received[k, k] / (Σ_{j ≠ k} received[k, j] + 1)

    Args:
        received: The power that user k receives of beam j, in units of the noise.
        together: Whether users k and j are served in the same time slot. Only then do they interfere.
    """
    xp, is_own = _module_of(received), np.eye(len(together), dtype=bool)
    # Masking keeps a deep null exact, where subtracting the signal from the total would not.
    return xp.where(is_own, received, 0).sum(-1) / (xp.where(together & ~is_own, received, 0).sum(-1) + 1)


def bits_per_use(sinr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Shannon's rate log2(1 + SINR), in bit/s/Hz."""
    return jnp.log1p(sinr) / LN2


def gain_slope(wsr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 − 2^(−WSR), as a constant: roughly how much of a small relative gain in every SINR shows in the WSR, in nats.

    It is near 1 at high SNR and near the SNR itself at low SNR. The weights must sum to 1.
    """
    return -jnp.expm1(-LN2 * jax.lax.stop_gradient(wsr))


def _log_det(xp: ArrayModule, X: Inexact[AnyArray, "*batch antennas streams"]) -> Float[AnyArray, "*batch"]:
    """ln det(I + X Xᴴ).

    That is the sum of the logarithms of the squared lengths that Gram-Schmidt finds for the rows of [X, I].

    Forming X Xᴴ would lose the noise beside a strong interferer. The rows are kept without the identity's own 1, so
    that `log1p` keeps the digits of a weak signal.
    """
    antennas, streams = X.shape[-2:]
    rows = xp.concatenate([X, xp.zeros((*X.shape[:-1], antennas), X.dtype)], axis=-1)
    total = 0
    for antenna in range(antennas):
        row, rows = rows[..., :1, :], rows[..., 1:, :]
        length_less_one = abs2(row).sum(-1, keepdims=True)
        total = total + xp.log1p(length_less_one[..., 0, 0])
        own_one = (np.arange(row.shape[-1]) == streams + antenna).reshape((1,) * (row.ndim - 1) + (-1,))
        rows = rows - (rows * row.conj()).sum(-1, keepdims=True) / (1 + length_less_one) * (row + own_one)
    return total


def user_rates(
    amplitudes: Inexact[AnyArray, "*batch R columns"], together: Bool[np.ndarray, "K K"], unwanted: int = 0
) -> Float[AnyArray, "*batch K"]:
    """Each user's rate in bit/s/Hz while it is served, with the other users' streams as noise.

    With one antenna for each user that is log2(1 + SINR). With several it is::

        log2 det(I + all that the user hears) − log2 det(I + what it hears of the others)

    Args:
        amplitudes: A W in units of the noise, with a row for each user's antenna and a column for each stream.
        together: Whether users k and j are served in the same time slot.
        unwanted: This many columns at the end are no user's streams, and are noise to all.
    """
    xp, users = _module_of(amplitudes), len(together)
    *batch, rows, columns = amplitudes.shape
    if rows == users == columns:
        return xp.log1p(sinr(abs2(amplitudes), together)) / LN2
    heard = amplitudes.reshape(*batch, users, rows // users, columns)

    def only_of(senders: Bool[np.ndarray, "K K"]) -> AnyArray:
        """What each user hears of these users' streams, and of the unwanted columns."""
        counts = np.repeat(senders, (columns - unwanted) // users, axis=1)
        counts = np.pad(counts, ((0, 0), (0, unwanted)), constant_values=True)
        return xp.where(counts[:, None], heard, 0)

    others = together & ~np.eye(users, dtype=bool)
    with_own, without_own = _log_det(xp, xp.stack([only_of(together), only_of(others)]))
    return xp.maximum(with_own - without_own, 0) / LN2
