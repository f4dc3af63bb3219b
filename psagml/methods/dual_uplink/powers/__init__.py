"""Power control: how an objective sets the uplink powers λ, and how it weights each stream's rate for the surface.

A *bound* stream's power is what its rate target needs. A *free* stream's power follows interference prices: it rises
if the stream's own gain outweighs what its interference and its power cost. S is the number of streams.
`assess` chooses the algorithm, and `stepped` takes its step.

    state.py           what every algorithm is given, and what it returns. Read this first
    pricing.py         the algorithm for any objective without rate targets
    least_power.py     the algorithm for the least power
    balancing.py       the algorithm for the largest least rate
    minimum_rates.py   the algorithm for any other objective under minimum rates
    targets.py         Newton's method for the bound streams, which the last three share
    utility.py         the objective and its slopes, as a function of the streams' rates and powers
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from psagml.methods.dual_uplink.powers import balancing, least_power, minimum_rates, pricing, targets
from psagml.methods.dual_uplink.powers.state import LOG_OFF, Assessment, Merit, OperatingPoint, PowerState
from psagml.methods.dual_uplink.uplink import slot_sum
from psagml.methods.link import Link
from psagml.model.objectives import objective_of

__all__ = [
    "LOG_OFF",
    "Assessment",
    "Merit",
    "OperatingPoint",
    "PowerState",
    "assess",
    "has_targets",
    "needs_last_weights",
    "next_state",
    "stepped",
]


def has_targets(link: Link) -> bool:
    """Whether any stream may be bound: to a minimum rate, or to the common level of a max-min objective."""
    return link.goal is not None and (link.goal.min_rates is not None or objective_of(link).equalises)


def needs_last_weights(link: Link) -> bool:
    """Whether `assess` needs the rate weights that it gave last."""
    return has_targets(link) and not (objective_of(link).equalises or objective_of(link).minimises_power)


def assess(operating: OperatingPoint, last_weights: Float[Array, " S"] | None) -> Assessment:
    """The merit of an operating point and the steps to take from it, by the algorithm that suits its objective."""
    if not has_targets(operating.link):
        return pricing.assess(operating)
    if last_weights is not None:
        return minimum_rates.assess(operating, last_weights)
    if objective_of(operating.link).equalises:
        return balancing.assess(operating)
    return least_power.assess(operating)


def stepped(
    operating: OperatingPoint, assessment: Assessment, log_powers: Float[Array, " S"], moves: Float[Array, " S"]
) -> Float[Array, " S"]:
    """The next log powers. The free streams take their `moves`, the bound ones follow, and each slot is rescaled."""
    if assessment.binding is not None:
        moves = targets.newton_step(operating, assessment, moves)
    log_powers += moves
    slot_power = slot_sum(operating.link, jnp.exp(log_powers))
    if assessment.binding is None or objective_of(operating.link).spends_all:
        wanted = operating.slot_power * jnp.exp(assessment.slot_step)
    else:
        wanted = jnp.minimum(slot_power, operating.budget)
    return jnp.maximum(log_powers + jnp.log(wanted / slot_power), LOG_OFF)


def next_state(
    operating: OperatingPoint, assessment: Assessment, state: PowerState, moves: Float[Array, " S"]
) -> PowerState:
    """The state after one step of the powers alone."""
    log_powers = stepped(operating, assessment, state.log_powers, moves)
    return PowerState(log_powers, None if state.rate_weights is None else assessment.rate_weights)
