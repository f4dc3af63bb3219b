"""Interference pricing, for any smooth objective without rate targets.

With rate weights w, own slopes a, cross slopes C and shares s of the slot's power, a stationary point has

    w_k a_k = Σ_j w_j C_jk + μ s_k,    where μ = Σ_j w_j ∂rate_j / ∂ln(slot_power)

is the price of the slot's power. Each log power steps by the logarithm of the left side over the right.
"""

import jax.numpy as jnp
from jaxtyping import Array

from psagml.methods.dual_uplink.powers.state import TINY, Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.powers.utility import Utility, utility
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import in_slot
from psagml.model.objectives import objective_of
from psagml.numerics.planes import times


def power_steps(at: OperatingPoint, slopes: Array, rate_weights: Array, price: Array | float) -> Array:
    """A stream gains by the objective's `slopes`, and pays by `rate_weights`, which include any multipliers."""
    gain = slopes * at.uplink.own_slopes + TINY
    # With the larger floor here, a stream that neither gains nor costs fades out.
    cost = times(at.cross_slopes.T, rate_weights) + price * at.shares + 1e4 * TINY
    return jnp.clip(jnp.log(gain / cost), -TUNING.longest_pricing_step, TUNING.longest_pricing_step)


def slot_step(at: OperatingPoint, objective: Utility, price: Array, free_share: Array | float = 1.0) -> Array:
    """Halfway to where the price of power equals what it costs the objective, within the budget.

    The free streams make the whole change, so it is smaller where they have little of the power.
    """
    if objective_of(at.link).spends_all:
        return at.slack
    step = jnp.log(price / (objective.power_slopes + TINY)) / 2
    return jnp.minimum(at.slack, free_share * jnp.clip(step, -TUNING.longest_slot_step, TUNING.longest_slot_step))


def assess(at: OperatingPoint) -> Assessment:
    objective = utility(at)
    price = in_slot(at.link, objective.rate_slopes * at.elasticity) + TINY
    weights = objective.rate_slopes / price
    return Assessment(
        Merit(jnp.zeros_like(objective.value), objective.value),
        objective.rate_slopes / price.max(),
        power_steps(at, weights, weights, 1.0),
        slot_step(at, objective, price),
    )
