"""Newton's method for the powers of the streams that are bound to rate targets.

In the log powers, the rates have the Jacobian J = diag(own slopes) - (cross slopes). The inverse of its bound part
gives both the Newton step and, transposed, what each target costs in power: its Lagrange multiplier.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.methods.dual_uplink.powers.state import LEAST_ELASTICITY, TINY, Assessment, Binding, OperatingPoint
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Uplink, in_slot, sharing
from psagml.methods.link import Link
from psagml.numerics import planes
from psagml.numerics.planes import times
from psagml.physics.rates import LN2

_MARGIN = 1 + 3e-5  # on a minimum rate, against rounding: a third of the tolerance of `feasible`
_HIGHEST_TARGET = 60.0  # in nats, so that its SINR stays within float32
FAR = 30.0  # a change of a log power that stands for switching off, or for out of reach


def time_shares(link: Link) -> np.ndarray:
    return np.maximum(sharing(link)[1], 1e-9)


def minimum_rates(link: Link, served: Array) -> Array:
    """In nats for each use of the stream's slot."""
    if link.goal is None or link.goal.min_rates is None:
        return jnp.zeros(link.columns, link.weights.dtype)
    return jnp.minimum(link.goal.min_rates * served * (_MARGIN * LN2 / time_shares(link)), _HIGHEST_TARGET)


def steps_alone(uplink: Uplink, targets: Array) -> Array:
    """The change of each log power that meets its target if the others stay: ln(target SINR / SINR)."""
    return jnp.log(jnp.expm1(targets) / (jnp.expm1(uplink.rates) + TINY) + TINY)


def bind(at: OperatingPoint, targets: Array, bound: Array | None = None) -> Binding:
    """The linear system of the `bound` streams, or of all."""
    marked = np.ones(len(targets), bool) if bound is None else bound
    # Each bound row of the Jacobian is divided by its diagonal, and each free one is the identity's.
    coupling = at.cross_slopes / (at.uplink.own_slopes + TINY)[:, None]
    system = np.eye(len(targets), dtype=targets.dtype) - jnp.where(marked[:, None] & marked[None], coupling, 0)
    response = planes.inverse(system[None], LEAST_ELASTICITY)[0]
    response *= jnp.where(marked, 1 / (at.uplink.own_slopes + 1e-15), 0)[None]
    rate_costs = times(response.T, at.shares * marked)
    power_costs = jnp.where(marked, 0, at.shares + times(at.cross_slopes.T, rate_costs))
    return Binding(bound, response, rate_costs, power_costs, targets)


def allowance(at: OperatingPoint, binding: Binding) -> Array:
    """The most that Σ rate_costs · rates may be in each slot, with the free powers as they are."""
    return at.slack + in_slot(at.link, binding.rate_costs * at.uplink.rates)


def shortfall(at: OperatingPoint, binding: Binding) -> Array:
    """1 less the share of the targets that the budget reaches with the free streams off, to first order."""
    link = at.link
    if link.goal is None or link.goal.min_rates is None:
        return jnp.zeros((), at.powers.dtype)
    most = allowance(at, binding) + FAR * in_slot(link, binding.power_costs)
    reach = most / (in_slot(link, binding.rate_costs * binding.targets) + TINY)
    return jnp.maximum(1 - jnp.where(binding.targets > 0, reach, 1).min() * _MARGIN, 0)


def newton_step(at: OperatingPoint, found: Assessment, moves: Array) -> Array:
    """The step of every log power: about `moves` for the free streams, and what the bound ones then need."""
    assert found.binding is not None
    link, uplink, longest = at.link, at.uplink, TUNING.longest_newton_step
    bound, response, rate_costs, power_costs, targets = found.binding

    def within_budget(left: Array) -> Array:
        """If the log power that is `left` is negative, all targets fall alike."""
        missing = jnp.minimum(at.slack + left, 0)
        return targets * jnp.maximum(1 + missing / (in_slot(link, rate_costs * targets) + TINY), 0)

    if bound is None:
        lowered = within_budget(in_slot(link, rate_costs * (uplink.rates - targets)))
        return jnp.clip(times(response, lowered - uplink.rates), -longest, longest)
    # The free streams take together what the bound ones leave.
    left = in_slot(link, rate_costs * (uplink.rates - targets) - power_costs * moves)
    free = in_slot(link, power_costs)
    shift = jnp.clip((found.slot_step + left) / (free + TINY), -longest, longest)
    lowered = within_budget(left - free * shift)
    # No free stream dives below its target, or two that crowd each other would take turns to be the bound one.
    moves = jnp.where(bound, 0, jnp.maximum(moves + shift, jnp.minimum(steps_alone(uplink, lowered), 0)))
    needed = times(response, lowered - uplink.rates + times(uplink.cross_slopes, moves))
    return jnp.where(bound, jnp.clip(needed, -longest, longest), moves)
