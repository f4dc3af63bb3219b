"""Power control: how an objective sets the uplink powers λ, and how it weights each stream's rate for the surface.

A free stream's power follows interference prices. A bound stream's power is what its rate target needs.

| objective                 | algorithm       |
|---------------------------|-----------------|
| any without targets       | `pricing`       |
| the least power           | `least_power`   |
| the least rate            | `balancing`     |
| any other, minimum rates  | `minimum_rates` |
"""

import jax.numpy as jnp
from jaxtyping import Array

from psagml.methods.dual_uplink.powers import balancing, least_power, minimum_rates, pricing, targets
from psagml.methods.dual_uplink.powers.state import LOG_OFF, Assessment, Merit, OperatingPoint
from psagml.methods.dual_uplink.uplink import in_slot
from psagml.methods.link import Link
from psagml.model.objectives import objective_of

__all__ = ["LOG_OFF", "Assessment", "Merit", "OperatingPoint", "assess", "has_targets", "remembers", "stepped"]


def has_targets(link: Link) -> bool:
    return link.goal is not None and (link.goal.min_rates is not None or objective_of(link).equalises)


def remembers(link: Link) -> bool:
    """Whether `assess` needs the rate weights that it gave last."""
    return has_targets(link) and not (objective_of(link).equalises or objective_of(link).minimises_power)


def assess(at: OperatingPoint, last_weights: Array | None) -> Assessment:
    if not has_targets(at.link):
        return pricing.assess(at)
    if last_weights is not None:
        return minimum_rates.assess(at, last_weights)
    return (balancing if objective_of(at.link).equalises else least_power).assess(at)


def stepped(at: OperatingPoint, found: Assessment, log_powers: Array, moves: Array) -> Array:
    """The next log powers, given the free streams' `moves`."""
    log_powers += moves if found.binding is None else targets.newton_step(at, found, moves)
    after = in_slot(at.link, jnp.exp(log_powers))
    if found.binding is None or objective_of(at.link).spends_all:
        wanted = at.slot_power * jnp.exp(found.slot_step)
    else:
        wanted = jnp.minimum(after, at.budget)
    return jnp.maximum(log_powers + jnp.log(wanted / after), LOG_OFF)
