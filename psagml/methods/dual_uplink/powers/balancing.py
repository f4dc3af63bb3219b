"""Rate balancing, for the least rate: all targets rise together until the power is spent.

To first order the common level L solves Σ_k c_k max(minimum_k, L) = allowance, where c holds the rate costs.
"""

import jax.numpy as jnp
from jaxtyping import Array

from psagml.methods.dual_uplink.powers import targets
from psagml.methods.dual_uplink.powers.state import TINY, Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.uplink import in_slot, sharing
from psagml.methods.link import Link
from psagml.numerics.planes import total
from psagml.physics.rates import LN2

_UNLIMITED = 1e30  # the level of a slot in which no rate counts


def _level(link: Link, costs: Array, floors: Array, rising: Array, allowance: Array) -> Array:
    """The largest L in each slot at which rates of max(floors, L · rising) cost at most the allowance."""
    if link.goal is None or link.goal.min_rates is None:
        counts = in_slot(link, rising) > 0
        return jnp.where(counts, allowance / (in_slot(link, costs * rising) + TINY), _UNLIMITED)
    # Column j supposes that L has lifted stream j off its floor, and with it all that leave theirs sooner.
    sooner = floors[:, None] * rising[None] <= floors[None] * rising[:, None]
    together = sharing(link)[0]
    lifted = sooner & together & (rising > 0)[:, None]
    rest = total(jnp.where(together & ~lifted, (costs * floors)[:, None], 0))
    levels = (allowance - rest) / (total(jnp.where(lifted, (costs * rising)[:, None], 0)) + TINY)
    return jnp.where(together & (rising > 0)[:, None], levels[:, None], _UNLIMITED).min(0)


def assess(at: OperatingPoint) -> Assessment:
    link = at.link
    assert link.goal is not None
    floors = targets.minimum_rates(link, at.served)
    binding = targets.bind(at, floors)
    rising = ((link.goal.weights > 0) & at.served) * (LN2 / targets.time_shares(link))
    level = _level(link, binding.rate_costs, floors, rising, targets.allowance(at, binding))
    merit = Merit(targets.shortfall(at, binding), level.min())
    binding = binding._replace(targets=jnp.maximum(floors, level * rising))
    return Assessment(merit, binding.rate_costs, jnp.zeros_like(at.powers), at.slack, binding)
