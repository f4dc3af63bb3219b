"""A point of the search, its merit, and the way uphill from it."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psagml.methods.dual_uplink import powers, uplink
from psagml.methods.dual_uplink.powers import Assessment, OperatingPoint, PowerState
from psagml.methods.dual_uplink.uplink import SPOILT_HEADROOM, TINY, MmseUplink, Paths
from psagml.numerics.planes import total

# A point has up to three blocks:
#     "log_powers"   (S,)      each stream's ln λ
#     "surface"      (4, N)    the surface's coordinates, unless it is fixed
#     "combiners"    (2 M, S)  a unit column for each stream, if users have M > 1 antennas
Point: TypeAlias = dict[str, Array]

_LEAST_SQUARE = 1e-36  # keeps the direction of a zero gradient finite


class Evaluation(NamedTuple):
    """The uplink at a point, and what power control makes of it."""

    mmse: MmseUplink
    operating: OperatingPoint
    assessment: Assessment


def evaluate(paths: Paths, gains: Float[Array, "2 S S"], state: PowerState) -> Evaluation:
    """The evaluation of these powers, on the channel whose A Aᴴ has these planes."""
    link, uplink_powers = paths.link, jnp.exp(state.log_powers)
    mmse = uplink.mmse_uplink(link, gains, uplink_powers)
    # Power at which rounding would spoil the rates counts as beyond the budget.
    budget = jnp.minimum(uplink.slot_sum(link, uplink_powers) * mmse.headroom, 1)
    operating = OperatingPoint.of(link, paths.served, mmse.uplink, uplink_powers, budget)
    assessment = powers.assess(operating, state.rate_weights)
    # Rates that are spoilt already must win no comparison.
    shortfall = jnp.where(mmse.headroom.min() > SPOILT_HEADROOM, assessment.merit.shortfall, 1)
    return Evaluation(mmse, operating, assessment._replace(merit=assessment.merit._replace(shortfall=shortfall)))


def _along_sphere(gradient: Float[Array, "parts S"], combiners: Float[Array, "parts S"]) -> Float[Array, "parts S"]:
    """Each column of the gradient at unit length, less its part along that stream's combiner."""
    direction = gradient * jax.lax.rsqrt(total(gradient**2) + _LEAST_SQUARE)[None]
    return direction - total(direction * combiners)[None] * combiners


def uphill_from(
    paths: Paths, point: Point, last_weights: Array | None, rounds: bool = False, penalty: Array | None = None
) -> tuple[Evaluation, Point]:
    """The point's evaluation, and the direction in which each of its blocks should move.

    The direction is the gradient of Σ rate_weights · rates, scaled to say how far off each coordinate is.

    Args:
        last_weights: The rate weights of the step before, if power control needs them.
        rounds: Whether the surface is rounded to its discrete choices.
        penalty: How strongly each element is drawn to its nearest discrete choice, relative to the typical gradient.
    """
    link, A = paths.link, paths.fixed
    if A is None:
        v, to_surface_step = link.surface.linearised(point["surface"], rounds)
        A = paths.channel(v)
    rows, pull_back = jax.vjp(lambda combiners, A: uplink.stream_rows(link, combiners, A), point.get("combiners"), A)
    evaluation = evaluate(paths, uplink.gains_of(link, rows), PowerState(point["log_powers"], last_weights))

    weights = evaluation.assessment.rate_weights
    weights /= total(weights * evaluation.mmse.uplink.own_slopes) + TINY  # the gradient then has one size at any SNR
    in_combiners, in_channel = pull_back(uplink.rows_gradient(evaluation.mmse, rows, weights))

    uphill = {"log_powers": evaluation.assessment.power_steps}
    if paths.fixed is None:
        gradient = paths.pull_back(in_channel)
        if penalty is not None:
            typical = jnp.sqrt(total(gradient**2).mean())
            nearest, _ = link.surface.linearised(point["surface"], True)
            gradient += penalty * typical * (nearest - v)
        uphill["surface"] = to_surface_step(gradient)
    if in_combiners is not None:
        uphill["combiners"] = _along_sphere(in_combiners, point["combiners"])
    return evaluation, uphill
