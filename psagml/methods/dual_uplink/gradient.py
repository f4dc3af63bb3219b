"""A point of the search, its merit, and the way uphill from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psagml.methods.dual_uplink import powers, uplink
from psagml.methods.dual_uplink.powers import Assessment, OperatingPoint
from psagml.methods.dual_uplink.uplink import Measured, Paths
from psagml.numerics import planes

# "log_powers": each stream's ln λ. "surface": coordinates (4, N), unless the surface is fixed.
# "combiners": with several antennas for a user, a unit column for each stream.
Point = dict[str, Array]
_SPOILT = 0.125  # with less headroom, rounding has spoilt the rates, and they win no comparison


class Evaluation(NamedTuple):
    measured: Measured
    at: OperatingPoint
    found: Assessment


def evaluate(paths: Paths, gains: Array, log_powers: Array, last_weights: Array | None) -> Evaluation:
    link, uplink_powers = paths.link, jnp.exp(log_powers)
    measured = uplink.measure(link, gains, uplink_powers)
    budget = jnp.minimum(uplink.in_slot(link, uplink_powers) * measured.headroom, 1)
    at = OperatingPoint.of(link, paths.served, measured.uplink, uplink_powers, budget)
    found = powers.assess(at, last_weights)
    shortfall = jnp.where(measured.headroom.min() > _SPOILT, found.merit.shortfall, 1)
    return Evaluation(measured, at, found._replace(merit=found.merit._replace(shortfall=shortfall)))


def _unit(gradient: Array) -> Array:
    return gradient * jax.lax.rsqrt(planes.total(gradient**2) + 1e-36)[None]


def uphill_from(
    paths: Paths, point: Point, last_weights: Array | None, hard: bool = False, penalty: Array | None = None
) -> tuple[Evaluation, Point]:
    """The direction is the gradient of Σ rate_weights · rates, scaled to say how far off each coordinate is.

    Args:
        hard: Whether the surface keeps its discrete choices.
        penalty: How strongly each element is drawn to its nearest discrete choice.
    """
    link, A = paths.link, paths.fixed
    if A is None:
        v, uphill_on_surface = link.surface.linearised(point["surface"], hard)
        A = paths.channel(v)
    rows, to_antennas = jax.vjp(lambda *given: uplink.combine(link, *given), point.get("combiners"), A)
    seen = evaluate(paths, uplink.gains_of(link, rows), point["log_powers"], last_weights)
    weights = seen.found.rate_weights
    weights /= planes.total(weights * seen.measured.uplink.own_slopes) + 1e-30
    in_combiners, in_channel = to_antennas(uplink.rows_gradient(seen.measured, rows, weights))
    uphill = {"log_powers": seen.found.power_steps}
    if paths.fixed is None:
        gradient = paths.pull_back(in_channel)
        if penalty is not None:
            typical = jnp.sqrt(planes.total(gradient**2).mean())
            gradient += penalty * typical * (link.surface.linearised(point["surface"], True)[0] - v)
        uphill["surface"] = uphill_on_surface(gradient)
    if in_combiners is not None:
        towards = _unit(in_combiners)
        uphill["combiners"] = towards - planes.total(towards * point["combiners"])[None] * point["combiners"]
    return seen, uphill
