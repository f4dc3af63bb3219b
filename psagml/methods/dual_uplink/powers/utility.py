"""The objective as a function of the streams' rates and powers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from psagml.methods.dual_uplink.powers.state import OperatingPoint
from psagml.methods.dual_uplink.uplink import LEAST_POWER, time_shares
from psagml.methods.link import Link
from psagml.model.objectives import objective_of
from psagml.numerics.planes import total
from psagml.optim.ascent import finite_or_zero
from psagml.physics.rates import LN2

_DIFFERENCE = 0.02  # in the log power. It balances float32's rounding against the curvature
# A rate of 0 would give a logarithm no slope to follow. A user who cannot be served gets the larger floor, so that
# this user's slope, which nothing can follow, does not drown the others'.
_LEAST_RATE = 1e-20
_LEAST_UNSERVED_RATE = 1e-6


class Utility(NamedTuple):
    """The objective's value and slopes. The slopes are divided by `unit`, so no algorithm depends on its scale."""

    value: Float[Array, ""]
    rate_slopes: Float[Array, " S"]  # ∂value / ∂rate
    power_slopes: Float[Array, " S"]  # −∂value / ∂ln(slot_power), at fixed rates
    unit: Float[Array, ""]


def objective_value(
    link: Link, served: Bool[Array, " S"], rates: Float[Array, " S"], power: Float[Array, ""]
) -> Float[Array, ""]:
    """The objective, for each stream's rate in nats and the mean transmit power as a share of the budget."""
    goal = link.goal
    assert goal is not None
    user_rates = total((rates * time_shares(link) / LN2).reshape(link.users, -1), 1)
    user_rates += jnp.where(served[:: link.streams], _LEAST_RATE, _LEAST_UNSERVED_RATE)
    value = objective_of(link).at_rates(user_rates, goal.power * power, goal.weights, goal.circuit_power)
    return jnp.asarray(value, rates.dtype)


def utility_at(operating: OperatingPoint) -> Utility:
    """The objective's value at an operating point, with its slopes in each stream's rate and slot's log power."""
    link, rates = operating.link, operating.uplink.rates
    if objective_of(link).weighted_sum:
        weights = jnp.repeat(link.weights, link.streams)
        return Utility(total(weights * rates), weights, jnp.zeros_like(rates), jnp.ones((), rates.dtype))
    mean_power = total(time_shares(link) * operating.powers)

    def value_at(rates: Array, log_power_change: Array | float) -> Array:
        return objective_value(link, operating.served, rates, mean_power * jnp.exp(log_power_change))

    value, slopes = jax.value_and_grad(value_at, (0, 1))(rates, jnp.zeros_like(mean_power))
    rate_slopes, power_slope = finite_or_zero(slopes)
    if not objective_of(link).spends_all:
        # A quotient's derivative squares the power, which leaves float32 in a unit far from 1. A difference does not.
        difference = (value_at(rates, _DIFFERENCE) - value_at(rates, -_DIFFERENCE)) / (2 * _DIFFERENCE)
        power_slope = jnp.where(power_slope == 0, finite_or_zero(difference), power_slope)
    rate_slopes = jnp.maximum(rate_slopes, 0) * operating.served
    power_cost = jnp.maximum(-power_slope, 0)
    unit = jnp.maximum(rate_slopes.max() + power_cost, jnp.finfo(rates.dtype).tiny)
    slot_shares = time_shares(link) * operating.slot_power / (mean_power + LEAST_POWER)  # of the mean power
    return Utility(value, rate_slopes / unit, power_cost / unit * slot_shares, unit)
