"""Any smooth objective under minimum rates, by an active set.

A stream is bound if its target asks for more power than pricing would give it. The weight of its rate is then what that
rate costs: the power that it takes, at the slot's price, and the interference that it causes the free streams. The
merit is the Lagrangian, which corrects the objective to first order for targets that are not yet met exactly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from psagml.methods.dual_uplink.powers import pricing, targets
from psagml.methods.dual_uplink.powers.state import Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.powers.utility import Utility, utility_at
from psagml.methods.dual_uplink.uplink import TINY, slot_max, slot_sum
from psagml.model.objectives import objective_of
from psagml.numerics.planes import times, total

_HIGHEST_PRICE = 1e12  # of power, when the free streams have next to none


def _with_unit_slopes(utility: Utility) -> Utility:
    """The same utility, in the unit in which its largest slopes sum to 1."""
    size = utility.rate_slopes.max() + utility.power_slopes.max() + TINY
    return Utility(utility.value, utility.rate_slopes / size, utility.power_slopes / size, size * utility.unit)


def _bound_streams(
    operating: OperatingPoint, utility: Utility, floors: Float[Array, " S"], last_weights: Float[Array, " S"]
) -> Bool[Array, " S"]:
    """The streams whose minimum rate needs a larger step of their power than pricing would take."""
    weights = jnp.maximum(last_weights, utility.rate_slopes)
    price = jnp.maximum(slot_sum(operating.link, weights * operating.elasticity), utility.power_slopes)
    steps_if_free = pricing.power_steps(operating, utility.rate_slopes, weights, price)
    return (floors > 0) & (targets.steps_to_targets(operating.uplink, floors) > steps_if_free)


def assess(operating: OperatingPoint, last_weights: Float[Array, " S"]) -> Assessment:
    """The merit, the rate weights and the power steps at this operating point.

    `last_weights` are the rate weights of the step before, which decide the streams that are bound.
    """
    link = operating.link
    utility = _with_unit_slopes(utility_at(operating))
    slopes = utility.rate_slopes
    floors = targets.minimum_rates(link, operating.served)
    bound = _bound_streams(operating, utility, floors, last_weights)
    binding = targets.bind(operating, floors, bound)

    # What the free streams lose for each nat of a bound one.
    interference_costs = times(binding.response.T, times(operating.cross_slopes.T, slopes * ~bound) * bound)
    # Power is priced by what the free streams gain from it or, if all are bound, by the most that any one gains.
    free_share = slot_sum(link, binding.power_costs)
    gain_of_power = slot_sum(link, jnp.where(bound, interference_costs, slopes) * operating.elasticity)
    price_by_free = jnp.minimum(gain_of_power / (free_share + TINY), _HIGHEST_PRICE)
    price_by_bound = slot_max(link, jnp.where(bound, slopes / (binding.rate_costs + TINY), 0))
    price = jnp.where(free_share > 0, price_by_free, price_by_bound) + TINY
    price_paid = jnp.maximum(price, utility.power_slopes)
    weights = jnp.where(bound, interference_costs + price_paid * binding.rate_costs, slopes)

    multipliers = weights - slopes
    surplus = operating.uplink.rates - floors
    lagrangian = utility.value + utility.unit * total(jnp.where(bound, multipliers * surplus, 0))
    if objective_of(link).spends_all:
        lagrangian += utility.unit * total(price_paid * operating.slack * operating.shares)
    return Assessment(
        Merit(targets.shortfall(operating, binding), lagrangian),
        rate_weights=weights,
        power_steps=pricing.power_steps(operating, slopes, weights, price_paid),
        slot_step=pricing.slot_step(operating, utility, price, jnp.minimum(free_share, 1)),
        binding=binding,
    )
