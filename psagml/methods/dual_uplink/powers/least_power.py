"""The least power that meets the minimum rates.

With the rate costs c, a slot needs, to first order::

    slot_power · exp(Σ_k c_k (target_k − rate_k))
"""

import jax.numpy as jnp

from psagml.methods.dual_uplink.powers import targets
from psagml.methods.dual_uplink.powers.state import Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.uplink import slot_sum
from psagml.numerics.planes import total


def assess(operating: OperatingPoint) -> Assessment:
    """The assessment with every stream bound. Its merit is minus the mean power that the targets need."""
    link = operating.link
    time_shares = targets.positive_time_shares(link)
    binding = targets.bind(operating, targets.minimum_rates(link, operating.served))
    log_growth = slot_sum(link, binding.rate_costs * (binding.targets - operating.uplink.rates))
    needed = total(time_shares * operating.powers * jnp.exp(jnp.clip(log_growth, -targets.FAR, targets.FAR)))
    return Assessment(
        Merit(targets.shortfall(operating, binding), -needed),
        rate_weights=binding.rate_costs * operating.slot_power * time_shares,
        power_steps=jnp.zeros_like(operating.powers),
        slot_step=operating.slack,
        binding=binding,
    )
