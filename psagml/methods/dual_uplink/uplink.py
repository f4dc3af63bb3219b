"""The dual uplink, which reaches the downlink's SINRs with the same total power and needs no precoder.

With unit noise, uplink powers λ, B = Λ^½ A and E = (I + B Bᴴ)⁻¹, stream k has the rate -ln E_kk. A stream's row of A is
its user's row or, with several antennas, a unit combination of them.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.methods.link import Link
from psagml.numerics import planes
from psagml.numerics.linalg import abs2, matmul, scale
from psagml.numerics.planes import diagonal, off_diagonal, total
from psagml.physics.precoders import with_column_powers

_ROUNDING_SHARE = 0.01  # of E that rounding may take


class Paths(NamedTuple):
    """A link's channels, packed once for the many products of a search."""

    link: Link
    forward: Array  # the operator of G
    backward: Array  # and of Gᴴ
    H: Array  # planes, (2, rows, N)
    direct: Array | None
    served: Array  # the streams that some design can give a rate. No power is spent on the others
    fixed: Array | None = None  # the packed composite channel, if the surface does not move

    @classmethod
    def of(cls, link: Link) -> "Paths":
        forward = planes.operator(link.G_parts)
        # The barrier keeps the transpose from being folded into each step's product, which would double its time.
        backward = jax.lax.optimization_barrier(forward.T)
        direct = None if link.H_d is None else planes.pack(link.H_d)
        return cls(link, forward, backward, jnp.stack([link.H.real, link.H.imag]), direct, reachable(link))

    def channel(self, v: Array) -> Array:
        """The packed composite channel, for coefficients as (4, N): Re v_t, Re v_r, Im v_t and Im v_r."""
        chex.assert_shape(v, (4, self.link.elements))
        (a, b), c, d = self.H, self.link.for_users(v[:2]), self.link.for_users(v[2:])
        A = matmul(jnp.concatenate([a * c - b * d, a * d + b * c], 1), self.forward)
        return A if self.direct is None else A + self.direct

    def pull_back(self, uphill: Array) -> Array:
        """From a gradient in the packed channel to that in the coefficients."""
        (a, b), (c, d) = self.H, jnp.split(matmul(uphill, self.backward), 2, 1)
        link, parts = self.link, (c * a + d * b, d * a - c * b)
        if link.reflects is None:
            sides = (side for part in parts for side in jnp.split(part, [link.users_t * link.user_antennas]))
        else:
            sides = (jnp.where(link.reflects == side, part, 0) for part in parts for side in (False, True))
        return jnp.stack([total(side) for side in sides])


def combine(link: Link, combiners: Array | None, A: Array) -> Array:
    """The streams' packed rows. A column of `combiners` holds the real and then the imaginary parts of one."""
    if combiners is None:
        return A
    chex.assert_shape(combiners, (2 * link.user_antennas, link.columns))
    rows = planes.operator(A).reshape(2, link.users, link.user_antennas, -1).swapaxes(1, 2)
    weights = combiners.reshape(2 * link.user_antennas, link.users, link.streams, 1)
    return total(weights * rows.reshape(2 * link.user_antennas, link.users, 1, -1)).reshape(link.columns, -1)


def sharing(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """Which streams share a time slot, and each stream's share of the time."""
    together, shares = link.surface.sharing(link.users_t * link.streams, link.columns)
    return together, shares.astype(link.weights.dtype)


def reachable(link: Link) -> Array:
    """Which streams have a path from the transmitter, and some time."""
    amplitudes = link.surface.relaxed(jnp.ones((4, link.elements), link.weights.dtype)) != 0
    lit = link.for_users(amplitudes) & jnp.any(link.G_parts != 0, 1)[None]
    rows = jnp.any(lit & (link.H != 0), 1) | (False if link.H_d is None else jnp.any(link.H_d != 0, 1))
    return jnp.repeat(rows.reshape(link.users, -1).any(1), link.streams) & (sharing(link)[1] > 0)


def in_slot(link: Link, values: Array, largest: bool = False) -> Array:
    """For each stream, the sum (or the largest) of the non-negative values in its time slot."""
    if len(link.slots) > 1:
        values = jnp.where(sharing(link)[0], values[:, None], 0)
    return jnp.broadcast_to(values.max(0) if largest else total(values), (link.columns,))


class Uplink(NamedTuple):
    """Each stream's rate in nats, and its slopes in the log powers."""

    rates: Array
    own_slopes: Array  # ∂rate_k / ∂ln λ_k = SINR_k / (1 + SINR_k)
    cross_slopes: Array  # (streams, streams): -∂rate_k / ∂ln λ_j = |E_kj|² / E_kk, and 0 for j = k


class Measured(NamedTuple):
    uplink: Uplink
    E: Array
    roots: Array  # of the powers
    headroom: Array  # by what factor the slot's power could grow before rounding spoils E. Far below 1, it has


def gains_of(link: Link, rows: Array) -> Array:
    """The planes of A Aᴴ, with none between time slots."""
    gains = planes.times_adjoint(rows, planes.operator(rows))
    return gains if len(link.slots) == 1 else jnp.where(sharing(link)[0][None], gains, 0)


def measure(link: Link, gains: Array, powers: Array) -> Measured:
    chex.assert_shape([gains[0], powers[:, None] * powers[None]], (link.columns, link.columns))
    roots = jnp.sqrt(powers)
    received = gains * (roots[:, None] * roots[None])[None]
    snr, identity = diagonal(received[0]), np.eye(len(powers), dtype=powers.dtype)
    E = planes.inverse(received + np.stack([identity, 0 * identity]), 1.0)
    errors = jnp.clip(diagonal(E[0]), 1 / (1 + snr), 1)
    # At low SNR, 1 - E_kk has lost its digits, and (E B Bᴴ)_kk is the same number.
    faint = jnp.clip(total(E[0] * received[0] + E[1] * received[1], 1), 0, 0.5)
    own = jnp.where(snr < 0.5, faint, 1 - errors)
    rates = jnp.where(own < 1e-2, own * (1 + own * (1 / 2 + own / 3)), -jnp.log(errors))
    cross = off_diagonal(E[0] ** 2 + E[1] ** 2) / errors[:, None]
    # Rounding in B Bᴴ is amplified by (1 + SNR_k) E_kk, which grows with the power where streams crowd each other.
    limit = _ROUNDING_SHARE / float(jnp.finfo(powers.dtype).eps)
    crowding = (1 + snr) * errors
    headroom = limit / in_slot(link, jnp.where(crowding < 8 * limit, crowding, 1 + snr), largest=True)
    return Measured(Uplink(rates, own, cross), E, roots, headroom)


def rows_gradient(at: Measured, rows: Array, weights: Array) -> Array:
    """Half the gradient of Σ weights · rates in the packed rows: Λ^½ E diag(weights / E_kk) E Λ^½ A."""
    parts = planes.weighted_gram(at.E * at.roots[None, :, None], weights / jnp.maximum(diagonal(at.E[0]), 1e-30))
    return matmul(jnp.concatenate(parts, 1), planes.operator(rows))


def directions(at: Measured, rows: Array) -> Array:
    """The unit columns of Bᴴ E, (Nt, streams): the uplink's best receivers, which are the downlink's best beams."""
    # Each row of E is scaled on its own, since that of a stream with no power is nearly that of the identity.
    E = at.E * at.roots[None, None] / (at.roots * diagonal(at.E[0]))[None, :, None]
    beams = planes.unpack(matmul(jnp.concatenate([*E], 1), planes.operator(rows))).conj().T
    return with_column_powers(beams, jnp.ones_like(at.roots))


def beam_gains(link: Link, rows: Array, beams: Array) -> Array:
    """The power of unit beam j on row k."""
    amplitudes = planes.times_adjoint(rows, planes.operator(planes.pack(beams.conj().T)))
    return jnp.where(sharing(link)[0], abs2(jax.lax.complex(*amplitudes)), 0)


def through_beams(gains: Array, powers: Array) -> Uplink:
    """The uplink of fixed receivers."""
    signal, interference = diagonal(gains) * powers, off_diagonal(gains.T) * powers[None]
    disturbance = 1 + total(interference, 1)
    own = signal / (signal + disturbance)
    return Uplink(jnp.log1p(signal / disturbance), own, interference * (own / disturbance)[:, None])


def downlink(link: Link, beams: Array, gains: Array, powers: Array) -> Array:
    """W that gives each stream the SINR that it has in the uplink, with the same power in each slot.

    With beam gains g, its powers λ ∘ x solve (1 + Σ_j g_jk λ_j) x_k - Σ_j g_kj λ_j x_j = 1, summed over j ≠ k.
    """
    leaks = off_diagonal(gains)
    identity = np.eye(len(powers), dtype=powers.dtype)
    system = identity * (1 + planes.times(leaks.T, powers))[None] - leaks * powers[None]
    found = powers * jnp.maximum(total(planes.inverse(system[None], 1.0)[0], 1), 0)
    found *= in_slot(link, powers) / jnp.maximum(in_slot(link, found), 1e-37)
    return scale(beams, jnp.sqrt(found)[None])
