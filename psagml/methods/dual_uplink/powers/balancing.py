"""Rate balancing, for the largest least rate: all targets rise together until the power is spent.

With the rate costs c, the common level L solves, to first order::

    Σ_k c_k max(minimum_k, L) = allowance
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from psagml.methods.dual_uplink.powers import targets
from psagml.methods.dual_uplink.powers.state import Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.uplink import TINY, same_slot, slot_sum
from psagml.methods.link import Link
from psagml.numerics.planes import total
from psagml.physics.rates import LN2

_UNLIMITED = 1e30  # the level of a slot in which no rate counts


def _level(
    link: Link,
    costs: Float[Array, " S"],
    floors: Float[Array, " S"],
    per_level: Float[Array, " S"],
    allowance: Float[Array, " S"],
) -> Float[Array, " S"]:
    """The largest L in each slot at which the rates max(floors, L · per_level) cost at most the allowance."""
    if link.goal is None or link.goal.min_rates is None:
        has_rates = slot_sum(link, per_level) > 0
        return jnp.where(has_rates, allowance / (slot_sum(link, costs * per_level) + TINY), _UNLIMITED)
    # Column j supposes that L has lifted stream j off its floor, and with it all that leave theirs sooner.
    together, rises = same_slot(link), (per_level > 0)[:, None]
    is_sooner = floors[:, None] * per_level[None] <= floors[None] * per_level[:, None]
    is_lifted = is_sooner & together & rises
    cost_of_floors = total(jnp.where(together & ~is_lifted, (costs * floors)[:, None], 0))
    cost_per_level = total(jnp.where(is_lifted, (costs * per_level)[:, None], 0))
    levels = (allowance - cost_of_floors) / (cost_per_level + TINY)
    # A wrong supposition underestimates the cost, so the least of the levels is the true one.
    return jnp.where(together & rises, levels[:, None], _UNLIMITED).min(0)


def assess(operating: OperatingPoint) -> Assessment:
    """The assessment with every stream bound. Its merit is the level, in bit/s/Hz, that the budget would reach."""
    link = operating.link
    assert link.goal is not None
    floors = targets.minimum_rates(link, operating.served)
    binding = targets.bind(operating, floors)
    counts = (link.goal.weights > 0) & operating.served
    per_level = counts * (LN2 / targets.positive_time_shares(link))  # nats in the slot, for each bit/s/Hz
    if link.goal.proportions is not None:
        per_level *= link.goal.proportions
    level = _level(link, binding.rate_costs, floors, per_level, targets.allowance(operating, binding))
    return Assessment(
        Merit(targets.shortfall(operating, binding), level.min()),
        rate_weights=binding.rate_costs,
        power_steps=jnp.zeros_like(operating.powers),
        slot_step=operating.slack,
        binding=binding._replace(targets=jnp.maximum(floors, level * per_level)),
    )
