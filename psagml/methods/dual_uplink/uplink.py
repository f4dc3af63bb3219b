"""The dual uplink, which reaches the downlink's SINRs with the same total power and needs no precoder.

With unit noise, uplink powers λ and Λ = diag(λ), the best linear receivers give::

    B = Λ^½ A,    E = (I + B Bᴴ)⁻¹,    rate_k = −ln E_kk

E_kk is stream k's mean square error, and rates are in nats. A stream's row of A is its user's row or, with several
antennas, a unit combination of them. Complex matrices are packed or held as planes, as `numerics.planes` explains.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from psagml.methods.link import Link
from psagml.numerics import planes
from psagml.numerics.linalg import abs2, matmul, scale
from psagml.numerics.planes import diagonal, off_diagonal, total
from psagml.physics.precoders import with_column_powers

TINY = 1e-30  # against 0 / 0, and well above float32's underflow
LEAST_POWER = 1e-37  # the same for a share of the budget, which can itself be far below `TINY`
_ROUNDING_SHARE = 0.01  # the relative error that rounding may leave in E
SPOILT_HEADROOM = 1 / 8  # with less `headroom` than this, rounding has spoilt E
_LOW_SNR = 0.5  # below this, 1 − E_kk loses digits
_SERIES_LIMIT = 1e-2  # below this x, three terms of the series of −ln(1 − x) are exact in float32


class Paths(NamedTuple):
    """A link's channels, packed once for the many products of a search."""

    link: Link
    forward: Float[Array, "2*N 2*Nt"]  # the operator of G
    backward: Float[Array, "2*Nt 2*N"]  # the operator of Gᴴ
    H: Float[Array, "2 R N"]  # as planes
    direct: Float[Array, "R 2*Nt"] | None  # H_d, packed
    served: Bool[Array, " S"]  # the streams that some design can give a rate. No power is spent on the others
    fixed: Float[Array, "R 2*Nt"] | None = None  # the packed composite channel, if the surface does not move

    @classmethod
    def of(cls, link: Link) -> "Paths":
        forward = planes.operator(link.G_parts)
        # The barrier keeps the transpose from being folded into each step's product, which would double its time.
        backward = jax.lax.optimization_barrier(forward.T)
        direct = None if link.H_d is None else planes.pack(link.H_d)
        return cls(link, forward, backward, jnp.stack([link.H.real, link.H.imag]), direct, reachable(link))

    def channel(self, v: Float[Array, "4 N"]) -> Float[Array, "R packed"]:
        """The packed composite channel, for coefficients in the rows Re v_t, Re v_r, Im v_t and Im v_r.

        It is a tuned copy. Unpacked, it must equal `psagml.composite_channel` times √(power / noise_power).
        """
        chex.assert_shape(v, (4, self.link.elements))
        H_real, H_imag = self.H
        v_real, v_imag = self.link.for_users(v[:2]), self.link.for_users(v[2:])
        rows = jnp.concatenate([H_real * v_real - H_imag * v_imag, H_real * v_imag + H_imag * v_real], 1)
        A = matmul(rows, self.forward)
        return A if self.direct is None else A + self.direct

    def pull_back(self, gradient: Float[Array, "R packed"]) -> Float[Array, "4 N"]:
        """The gradient in the coefficients, from that in the packed channel. It is the transpose of `channel`."""
        link = self.link
        H_real, H_imag = self.H
        real, imaginary = jnp.split(matmul(gradient, self.backward), 2, 1)
        sums = []
        for part in (real * H_real + imaginary * H_imag, imaginary * H_real - real * H_imag):
            if link.reflects is None:
                sides = jnp.split(part, [link.users_t * link.user_antennas])
            else:
                sides = [jnp.where(link.reflects == side, part, 0) for side in (False, True)]
            sums += [total(side) for side in sides]
        return jnp.stack(sums)


# Streams and time slots


def stream_rows(
    link: Link, combiners: Float[Array, "_ S"] | None, A: Float[Array, "R packed"]
) -> Float[Array, "S packed"]:
    """Each stream's packed channel: its user's rows of A, weighted by its combiner.

    A column of `combiners` holds the real and then the imaginary parts of one. Users of one antenna have none.
    """
    if combiners is None:
        return A
    parts = 2 * link.user_antennas
    chex.assert_shape(combiners, (parts, link.columns))
    rows = planes.operator(A).reshape(2, link.users, link.user_antennas, -1).swapaxes(1, 2)
    weights = combiners.reshape(parts, link.users, link.streams, 1)
    return total(weights * rows.reshape(parts, link.users, 1, -1)).reshape(link.columns, -1)


def same_slot(link: Link) -> Bool[np.ndarray, "S S"]:
    """Whether two streams share a time slot."""
    return link.surface.sharing(link.users_t * link.streams, link.columns)[0]


def time_shares(link: Link) -> Float[np.ndarray, " S"]:
    """Each stream's share of the time."""
    return link.surface.sharing(link.users_t * link.streams, link.columns)[1].astype(link.weights.dtype)


def _by_slot(link: Link, values: Float[Array, " S"]) -> Array:
    """The values, (S,). With several time slots it is (S, S), and column k has zeros outside stream k's slot."""
    return values if len(link.slots) == 1 else jnp.where(same_slot(link), values[:, None], 0)


def slot_sum(link: Link, values: Float[Array, " S"]) -> Float[Array, " S"]:
    """For each stream, the sum of the values in its time slot."""
    return jnp.broadcast_to(total(_by_slot(link, values)), (link.columns,))


def slot_max(link: Link, values: Float[Array, " S"]) -> Float[Array, " S"]:
    """For each stream, the largest of the values in its time slot. The values must not be negative."""
    return jnp.broadcast_to(_by_slot(link, values).max(0), (link.columns,))


def reachable(link: Link) -> Bool[Array, " S"]:
    """Which streams have a path from the transmitter, and some time."""
    can_radiate = link.surface.relaxed(jnp.ones((4, link.elements), link.weights.dtype)) != 0
    is_lit = link.for_users(can_radiate) & jnp.any(link.G_parts != 0, 1)[None]
    has_direct_path = False if link.H_d is None else jnp.any(link.H_d != 0, 1)
    has_path = jnp.any(is_lit & (link.H != 0), 1) | has_direct_path
    return jnp.repeat(has_path.reshape(link.users, -1).any(1), link.streams) & (time_shares(link) > 0)


# The uplink with its best receivers


class Uplink(NamedTuple):
    """Each stream's rate in nats, and its slopes in the log powers."""

    rates: Float[Array, " S"]
    own_slopes: Float[Array, " S"]  # ∂rate_k / ∂ln λ_k = SINR_k / (1 + SINR_k)
    cross_slopes: Float[Array, "S S"]  # −∂rate_k / ∂ln λ_j = |E_kj|² / E_kk, and 0 for j = k


class MmseUplink(NamedTuple):
    """The uplink with the receivers of least mean square error, and what its gradient and its beams are made from."""

    uplink: Uplink
    E: Float[Array, "2 S S"]  # as planes
    root_powers: Float[Array, " S"]  # √λ
    headroom: Float[Array, " S"]  # the factor on the slot's power at which E's error reaches `_ROUNDING_SHARE`


def gains_of(link: Link, rows: Float[Array, "S packed"]) -> Float[Array, "2 S S"]:
    """The planes of A Aᴴ, with zeros between streams of different time slots."""
    gains = planes.times_adjoint(rows, planes.operator(rows))
    return gains if len(link.slots) == 1 else jnp.where(same_slot(link)[None], gains, 0)


def mmse_uplink(link: Link, gains: Float[Array, "2 S S"], powers: Float[Array, " S"]) -> MmseUplink:
    """The uplink at the powers λ, for the planes of A Aᴴ."""
    chex.assert_shape(gains, (2, link.columns, link.columns))
    chex.assert_shape(powers, (link.columns,))
    root_powers = jnp.sqrt(powers)
    received = gains * (root_powers[:, None] * root_powers[None])[None]  # B Bᴴ
    snr = diagonal(received[0])
    identity = np.eye(len(powers), dtype=powers.dtype)
    E = planes.inverse(received + np.stack([identity, 0 * identity]), least_pivot=1.0)
    errors = jnp.clip(diagonal(E[0]), 1 / (1 + snr), 1)

    # At low SNR, 1 − E_kk has lost its digits, and (E B Bᴴ)_kk is the same number.
    own_at_low_snr = jnp.clip(total(E[0] * received[0] + E[1] * received[1], 1), 0, _LOW_SNR)
    own = jnp.where(snr < _LOW_SNR, own_at_low_snr, 1 - errors)
    rates = jnp.where(own < _SERIES_LIMIT, own * (1 + own * (1 / 2 + own / 3)), -jnp.log(errors))
    cross = off_diagonal(E[0] ** 2 + E[1] ** 2) / errors[:, None]

    # Rounding in B Bᴴ is amplified by (1 + SNR_k) E_kk, which grows with the power where streams crowd each other.
    # Once E is spoilt, only its bound of 1 can be trusted.
    limit = _ROUNDING_SHARE / float(jnp.finfo(powers.dtype).eps)
    amplification = (1 + snr) * errors
    headroom = limit / slot_max(link, jnp.where(amplification < limit / SPOILT_HEADROOM, amplification, 1 + snr))
    return MmseUplink(Uplink(rates, own, cross), E, root_powers, headroom)


def rows_gradient(
    mmse: MmseUplink, rows: Float[Array, "S packed"], weights: Float[Array, " S"]
) -> Float[Array, "S packed"]:
    """Half the gradient of Σ weights · rates in the packed rows, which is Λ^½ E diag(weights / E_kk) E Λ^½ A."""
    over_errors = weights / jnp.maximum(diagonal(mmse.E[0]), TINY)
    parts = planes.weighted_gram(mmse.E * mmse.root_powers[None, :, None], over_errors)
    return matmul(jnp.concatenate(parts, 1), planes.operator(rows))


# Back to the downlink


def beam_directions(mmse: MmseUplink, rows: Float[Array, "S packed"]) -> Complex[Array, "Nt S"]:
    """The unit columns of Bᴴ E: the uplink's best receivers, which are the downlink's best beams."""
    # Each row of E is scaled on its own, since that of a stream with no power is nearly that of the identity.
    E = mmse.E * mmse.root_powers[None, None] / (mmse.root_powers * diagonal(mmse.E[0]))[None, :, None]
    beams = planes.unpack(matmul(jnp.concatenate([*E], 1), planes.operator(rows))).conj().T
    return with_column_powers(beams, jnp.ones_like(mmse.root_powers))


def beam_gains(link: Link, rows: Float[Array, "S packed"], beams: Complex[Array, "Nt S"]) -> Float[Array, "S S"]:
    """The power that row k receives of unit beam j, or 0 if they are in different time slots."""
    amplitudes = planes.times_adjoint(rows, planes.operator(planes.pack(beams.conj().T)))
    return jnp.where(same_slot(link), abs2(jax.lax.complex(*amplitudes)), 0)


def uplink_through_beams(gains: Float[Array, "S S"], powers: Float[Array, " S"]) -> Uplink:
    """The uplink whose receivers are fixed beams with these `beam_gains`."""
    signal = diagonal(gains) * powers
    interference = off_diagonal(gains.T) * powers[None]
    disturbance = 1 + total(interference, 1)
    own = signal / (signal + disturbance)
    return Uplink(jnp.log1p(signal / disturbance), own, interference * (own / disturbance)[:, None])


def dual_precoder(
    link: Link, beams: Complex[Array, "Nt S"], gains: Float[Array, "S S"], powers: Float[Array, " S"]
) -> Complex[Array, "Nt S"]:
    """The W along these beams that gives each stream its SINR in the uplink, with the same power in each slot.

    With beam gains g, the downlink's powers are λ_k x_k, where::

        (1 + Σ_{j ≠ k} g_jk λ_j) x_k − Σ_{j ≠ k} g_kj λ_j x_j = 1
    """
    leaks = off_diagonal(gains)
    identity = np.eye(len(powers), dtype=powers.dtype)
    system = identity * (1 + planes.times(leaks.T, powers))[None] - leaks * powers[None]
    x = total(planes.inverse(system[None], least_pivot=1.0)[0], 1)
    downlink_powers = powers * jnp.maximum(x, 0)
    # The two sums are equal but for rounding, which must not break the budget.
    downlink_powers *= slot_sum(link, powers) / jnp.maximum(slot_sum(link, downlink_powers), LEAST_POWER)
    return scale(beams, jnp.sqrt(downlink_powers)[None])
