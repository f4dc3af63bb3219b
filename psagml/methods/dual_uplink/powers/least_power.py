"""The least power that meets the minimum rates, at which every stream is bound.

To first order it is slot_power · exp(Σ_k c_k (target_k - rate_k)), where c holds the rate costs.
"""

import jax.numpy as jnp

from psagml.methods.dual_uplink.powers import targets
from psagml.methods.dual_uplink.powers.state import Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.uplink import in_slot
from psagml.numerics.planes import total


def assess(at: OperatingPoint) -> Assessment:
    link, time = at.link, targets.time_shares(at.link)
    binding = targets.bind(at, targets.minimum_rates(link, at.served))
    growth = in_slot(link, binding.rate_costs * (binding.targets - at.uplink.rates))
    needed = total(time * at.powers * jnp.exp(jnp.clip(growth, -targets.FAR, targets.FAR)))
    merit = Merit(targets.shortfall(at, binding), -needed)
    return Assessment(merit, binding.rate_costs * at.slot_power * time, jnp.zeros_like(at.powers), at.slack, binding)
