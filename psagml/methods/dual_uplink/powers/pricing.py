"""Interference pricing, for any smooth objective without rate targets.

With rate weights w, own slopes a, cross slopes C and shares s of the slot's power, a stationary point has::

    w_k a_k = Σ_j w_j C_jk + μ s_k,    where μ = Σ_j w_j ∂rate_j / ∂ln(slot_power)

is the price of the slot's power. Each log power steps by the logarithm of the left side over the right.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from psagml.methods.dual_uplink.powers.state import Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.powers.utility import Utility, utility_at
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import TINY, slot_sum
from psagml.model.objectives import objective_of
from psagml.numerics.planes import times

_LEAST_COST = 1e4 * TINY  # above the least gain, so that a stream that neither gains nor costs fades out


def power_steps(
    operating: OperatingPoint, slopes: Float[Array, " S"], rate_weights: Float[Array, " S"], price: Array | float
) -> Float[Array, " S"]:
    """Each log power's step, which is the logarithm of what more power gains over what it costs.

    A stream gains by the objective's `slopes`. It pays for interference by `rate_weights`, which include any
    multipliers, and for power at the `price`.
    """
    gain = slopes * operating.uplink.own_slopes + TINY
    cost = times(operating.cross_slopes.T, rate_weights) + price * operating.shares + _LEAST_COST
    return jnp.clip(jnp.log(gain / cost), -TUNING.longest_pricing_step, TUNING.longest_pricing_step)


def slot_step(
    operating: OperatingPoint, utility: Utility, price: Float[Array, " S"], free_share: Array | float = 1.0
) -> Float[Array, " S"]:
    """The step of each slot's log power: halfway to where its price equals what it costs the objective.

    It stays within the budget. The free streams make the whole change, so it is smaller where their share is.
    """
    if objective_of(operating.link).spends_all:
        return operating.slack
    step = jnp.log(price / (utility.power_slopes + TINY)) / 2
    step = jnp.clip(step, -TUNING.longest_slot_step, TUNING.longest_slot_step)
    return jnp.minimum(operating.slack, free_share * step)


def assess(operating: OperatingPoint) -> Assessment:
    """The assessment with every stream free. Its merit is the objective."""
    utility = utility_at(operating)
    price = slot_sum(operating.link, utility.rate_slopes * operating.elasticity) + TINY
    weights = utility.rate_slopes / price  # in the unit in which each slot's price is 1
    return Assessment(
        Merit(jnp.zeros_like(utility.value), utility.value),
        rate_weights=utility.rate_slopes / price.max(),
        power_steps=power_steps(operating, weights, weights, 1.0),
        slot_step=slot_step(operating, utility, price),
    )
