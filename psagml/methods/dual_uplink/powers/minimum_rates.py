"""Any smooth objective under minimum rates, by an active set.

A stream is bound if its target asks for more power than pricing would give it. Its rate then weighs what it costs:
the power that it takes, at the slot's price, and the interference that it causes the free streams. The merit is the
Lagrangian, which corrects the objective to first order for targets that are not yet met exactly.
"""

import jax.numpy as jnp
from jaxtyping import Array

from psagml.methods.dual_uplink.powers import pricing, targets
from psagml.methods.dual_uplink.powers.state import TINY, Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.powers.utility import utility
from psagml.methods.dual_uplink.uplink import in_slot
from psagml.model.objectives import objective_of
from psagml.numerics.planes import times, total

_HIGHEST_PRICE = 1e12  # of power, when the free streams have next to none


def assess(at: OperatingPoint, last_weights: Array) -> Assessment:
    link, objective = at.link, utility(at)
    floors = targets.minimum_rates(link, at.served)
    unit = objective.rate_slopes.max() + objective.power_slopes.max() + TINY
    objective = objective._replace(rate_slopes=objective.rate_slopes / unit, power_slopes=objective.power_slopes / unit)
    slopes, unit = objective.rate_slopes, unit * objective.unit

    last_weights = jnp.maximum(last_weights, slopes)
    last_price = jnp.maximum(in_slot(link, last_weights * at.elasticity), objective.power_slopes)
    if_free = pricing.power_steps(at, slopes, last_weights, last_price)
    bound = (floors > 0) & (targets.steps_alone(at.uplink, floors) > if_free)
    binding = targets.bind(at, floors, bound)

    interference_costs = times(binding.response.T, times(at.cross_slopes.T, slopes * ~bound) * bound)
    free_share = in_slot(link, binding.power_costs)
    # Power is priced by what the free streams gain from it or, if there are none, by the first that would be freed.
    by_free = in_slot(link, jnp.where(bound, interference_costs, slopes) * at.elasticity) / (free_share + TINY)
    by_bound = in_slot(link, jnp.where(bound, slopes / (binding.rate_costs + TINY), 0), largest=True)
    price = jnp.where(free_share > 0, jnp.minimum(by_free, _HIGHEST_PRICE), by_bound) + TINY
    paid = jnp.maximum(price, objective.power_slopes)
    weights = jnp.where(bound, interference_costs + paid * binding.rate_costs, slopes)

    value = objective.value + unit * total(jnp.where(bound, (weights - slopes) * (at.uplink.rates - floors), 0))
    if objective_of(link).spends_all:
        value += unit * total(paid * at.slack * at.shares)
    return Assessment(
        Merit(targets.shortfall(at, binding), value),
        weights,
        pricing.power_steps(at, slopes, weights, paid),
        pricing.slot_step(at, objective, price, jnp.minimum(free_share, 1)),
        binding,
    )
