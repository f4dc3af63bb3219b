"""The composite channel and the rates, as plain formulas."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from psagml.model.problem import Problem, check_shapes, in_native_format
from psagml.numerics.linalg import abs2, matmul, peak, scale, split_product

LN2 = float(np.log(2))


def _library(value: Any) -> Any:
    return np if isinstance(value, np.ndarray) else jnp


class Receivers(NamedTuple):
    """The channels to some receiving antennas, a row each. In NumPy they may have an axis of realizations."""

    H: Any  # from the surface
    reflects: Any  # whether each element reaches each row by reflection; one column may stand for all
    direct: Any  # or None

    def coefficients(self, v_t: Any, v_r: Any) -> Any:
        """Beside each entry of H, the coefficient of the side from which that row sees that element."""
        return _library(v_t).where(self.reflects, v_r[..., None, :], v_t[..., None, :])

    def channel(self, G: Array, v_t: Array, v_r: Array) -> Array:
        A = matmul(self.H * self.coefficients(v_t, v_r), G)
        return A if self.direct is None else A + self.direct

    def amplitudes(self, G: Array, beams: Array, v_t: Array, v_r: Array) -> Array:
        """A W. Above some 110 dB, float32's rounding would be louder than the noise, so products are compensated."""
        if {G.dtype, beams.dtype, v_t.dtype, v_r.dtype} != {np.dtype(np.complex64)}:
            return matmul(self.channel(G, v_t, v_r), beams)
        rows, rows_rest = split_product(self.H, self.coefficients(v_t, v_r), elementwise=True)
        A, A_rest = split_product(rows, G)
        A_rest = matmul(A_rest + matmul(rows_rest, G), beams)
        if self.direct is not None:
            A, beams = jnp.concatenate([A, self.direct], 1), jnp.concatenate([beams, beams])
        head, rest = split_product(A, beams)
        return head + (rest + A_rest)


def users_of(problem: Problem, xp: Any = jnp) -> Receivers:
    if problem.reflects is None:
        reflects = (np.arange(problem.rows) >= problem.rows_t)[:, None]
    else:
        reflects = xp.repeat(xp.asarray(problem.reflects, bool), problem.user_antennas, -2)
    return Receivers(xp.concatenate([problem.H_t, problem.H_r], -2), reflects, problem.H_d)


def listeners_of(problem: Problem) -> Receivers:
    sides = [side for side in (problem.L_t, problem.L_r) if side is not None]
    L = jnp.concatenate(sides) if sides else jnp.zeros((problem.listeners, problem.elements), np.complex64)
    listed = (np.arange(problem.listeners) >= problem.listeners_t)[:, None]
    return Receivers(L, listed if problem.listener_reflects is None else problem.listener_reflects != 0, problem.L_d)


def receivers_of(problem: Problem) -> Receivers:
    """The users' antennas, and then the listeners."""
    if not problem.listeners:
        return users_of(problem)
    both = users_of(problem), listeners_of(problem)
    width = max(one.reflects.shape[1] for one in both)
    xp: Any = np if all(isinstance(one.reflects, np.ndarray) for one in both) else jnp
    reflects = xp.concatenate([xp.broadcast_to(one.reflects, (len(one.H), width)) for one in both])
    direct = [
        jnp.zeros((len(one.H), problem.antennas), one.H.dtype) if one.direct is None else one.direct for one in both
    ]
    absent = all(one.direct is None for one in both)
    return Receivers(jnp.concatenate([one.H for one in both]), reflects, None if absent else jnp.concatenate(direct))


def composite_channel(
    problem: Problem, v_t: Complex[Array, "N"], v_r: Complex[Array, "N"], listeners: bool = False
) -> Complex[Array, "K Nt"]:
    """A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d, in the problem's own units, with a row for each user's antenna.

    With `listeners`, it is the same for L_t, L_r and L_d, (E, Nt).
    """
    check_shapes(problem)
    problem, v_t, v_r = jax.tree.map(in_native_format, (problem, v_t, v_r))
    return (listeners_of if listeners else users_of)(problem).channel(problem.G, jnp.asarray(v_t), jnp.asarray(v_r))


def sinr(received: Float[Array, "*B K K"], together: np.ndarray) -> Float[Array, "*B K"]:
    """SINR from the power of stream j at user k, in units of the noise. `together` marks who shares a slot."""
    xp, own = _library(received), np.eye(len(together), dtype=bool)
    # Masking keeps a deep null exact, where subtracting the signal from the total would not.
    return xp.where(own, received, 0).sum(-1) / (xp.where(together & ~own, received, 0).sum(-1) + 1)


def bits_per_use(ratio: Array) -> Array:
    return jnp.log1p(ratio) / LN2


def gain_slope(wsr: Array) -> Array:
    """Roughly the share of a small gain in every SINR that shows in a WSR whose weights sum to 1: 1 - 2^-WSR."""
    return -jnp.expm1(-LN2 * jax.lax.stop_gradient(wsr))


def _log_det(xp: Any, heard: Any) -> Any:
    """ln det(I + X Xᴴ) for X (..., antennas, streams), by Gram-Schmidt on the rows of [X, I].

    Forming X Xᴴ would lose the noise beside a strong interferer.
    """
    antennas, total = heard.shape[-2], 0
    spare = xp.zeros((*heard.shape[:-1], antennas), heard.dtype)  # the identity's part, less the identity itself
    rows = xp.concatenate([heard, spare], -1)
    for n in range(antennas):
        row, rows = rows[..., :1, :], rows[..., 1:, :]
        excess = abs2(row).sum(-1, keepdims=True)
        total = total + xp.log1p(excess[..., 0, 0])
        unit = (np.arange(row.shape[-1]) == heard.shape[-1] + n).reshape((1,) * (row.ndim - 1) + (-1,))
        rows = rows - (rows * row.conj()).sum(-1, keepdims=True) / (1 + excess) * (row + unit)
    return total


def user_rates(amplitudes: Any, together: np.ndarray, unwanted: int = 0) -> Any:
    """Bits for each use of a user's slot, from A W in units of the noise. NumPy input may have a batch axis.

    With several antennas it is the log det, with the other users' streams as noise. So are the last `unwanted` columns.
    """
    xp, users = _library(amplitudes), len(together)
    *batch, rows, columns = amplitudes.shape
    if rows == users == columns:
        return xp.log1p(sinr(abs2(amplitudes), together)) / LN2
    heard = amplitudes.reshape(*batch, users, rows // users, columns)
    masks = (
        np.pad(np.repeat(mask, (columns - unwanted) // users, 1), ((0, 0), (0, unwanted)), constant_values=True)[
            :, None
        ]
        for mask in (together, together & ~np.eye(users, dtype=bool))
    )
    everything, others = _log_det(xp, xp.stack([xp.where(mask, heard, 0) for mask in masks]))
    return xp.maximum(everything - others, 0) / LN2


def slot_powers(problem: Problem, W: Any) -> list[tuple[Any, float]]:
    """‖W‖² in each time slot, with that slot's share of the time."""
    slots = problem.surface.slots(problem.users_t * problem.user_streams, problem.columns)
    return [(abs2(W[..., slot]).sum((-2, -1)), share) for slot, share in slots]


def error_deviation(rows: Array, csi_error: float) -> Array:
    """The standard deviation of the error on each entry of each row, (rows, 1)."""
    size = peak(rows)
    variance = csi_error * abs2(scale(rows, 1 / size)).mean(1, keepdims=True)
    return size * jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
