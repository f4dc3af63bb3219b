"""The objective as a function of the streams' rates and powers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psagml.methods.dual_uplink.powers.state import OperatingPoint
from psagml.methods.dual_uplink.uplink import sharing
from psagml.methods.link import Link
from psagml.model.objectives import objective_of
from psagml.numerics.planes import total
from psagml.optim.ascent import finite_or_zero
from psagml.physics.rates import LN2

_DIFFERENCE = 0.02  # in the log power. It balances float32's rounding against the curvature


class Utility(NamedTuple):
    """The slopes are in a unit of their own, so that no algorithm depends on the objective's."""

    value: Array
    rate_slopes: Array  # ∂value / ∂rate
    power_slopes: Array  # -∂value / ∂ln(slot_power), at fixed rates
    unit: Array


def value_of(link: Link, served: Array, rates: Array, power: Array) -> Array:
    """The objective, for each stream's rate in nats and the mean transmit power as a share of the budget."""
    goal = link.goal
    assert goal is not None
    of_users = total((rates * sharing(link)[1] / LN2).reshape(link.users, -1), 1)
    # A rate of 0 would give a logarithm no slope to follow.
    of_users += jnp.where(served[:: link.streams], 1e-20, 1e-6)
    value = objective_of(link).at_rates(of_users, goal.power * power, goal.weights, goal.circuit_power)
    return jnp.asarray(value, rates.dtype)


def utility(at: OperatingPoint) -> Utility:
    link, rates = at.link, at.uplink.rates
    if objective_of(link).weighted_sum:
        weights = jnp.repeat(link.weights, link.streams)
        return Utility(total(weights * rates), weights, jnp.zeros_like(rates), jnp.ones((), rates.dtype))
    time = sharing(link)[1]
    power = total(time * at.powers)

    def value(rates: Array, log_change: Array | float) -> Array:
        return value_of(link, at.served, rates, power * jnp.exp(log_change))

    found, slopes = jax.value_and_grad(value, (0, 1))(rates, jnp.zeros_like(power))
    in_rates, in_power = finite_or_zero(slopes)
    if not objective_of(link).spends_all:
        # A quotient's derivative squares the power, which leaves float32 in a unit far from 1. A difference does not.
        difference = (value(rates, _DIFFERENCE) - value(rates, -_DIFFERENCE)) / (2 * _DIFFERENCE)
        in_power = jnp.where(in_power == 0, finite_or_zero(difference), in_power)
    in_rates, in_power = jnp.maximum(in_rates, 0) * at.served, jnp.maximum(-in_power, 0)
    unit = jnp.maximum(in_rates.max() + in_power, jnp.finfo(rates.dtype).tiny)
    return Utility(found, in_rates / unit, in_power / unit * (time * at.slot_power / (power + 1e-37)), unit)
