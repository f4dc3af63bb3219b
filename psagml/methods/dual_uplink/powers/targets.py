"""Newton's method for the powers of the streams that are bound to rate targets.

In the log powers, the rates have the Jacobian J = diag(own slopes) − (cross slopes). The inverse of its bound part
gives both the Newton step and, transposed, what each target costs in power: its Lagrange multiplier.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from psagml.methods.dual_uplink.powers.state import LEAST_ELASTICITY, Assessment, Binding, OperatingPoint
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import TINY, Uplink, slot_sum, time_shares
from psagml.methods.link import Link
from psagml.numerics import planes
from psagml.numerics.planes import times
from psagml.physics.rates import LN2

FAR = 30.0  # a change of a log power that stands for switching off, or for out of reach
_MARGIN = 1 + 3e-5  # on a minimum rate, against rounding: a third of the tolerance of `feasible`
_HIGHEST_TARGET = 60.0  # in nats, so that its SINR stays within float32
_LEAST_TIME_SHARE = 1e-9
_LEAST_OWN_SLOPE = 1e-15  # the square of its inverse still fits float32


def positive_time_shares(link: Link) -> Float[np.ndarray, " S"]:
    """Each stream's share of the time, kept above 0 so that it can divide."""
    return np.maximum(time_shares(link), _LEAST_TIME_SHARE)


def minimum_rates(link: Link, served: Bool[Array, " S"]) -> Float[Array, " S"]:
    """Each stream's minimum rate, in nats for each use of its slot. It is 0 for one that cannot be served."""
    if link.goal is None or link.goal.min_rates is None:
        return jnp.zeros(link.columns, link.weights.dtype)
    return jnp.minimum(link.goal.min_rates * served * (_MARGIN * LN2 / positive_time_shares(link)), _HIGHEST_TARGET)


def steps_to_targets(uplink: Uplink, targets: Float[Array, " S"]) -> Float[Array, " S"]:
    """The change of each log power that meets its target if the others stay, which is ln(target SINR / SINR)."""
    return jnp.log(jnp.expm1(targets) / (jnp.expm1(uplink.rates) + TINY) + TINY)


def bind(operating: OperatingPoint, targets: Float[Array, " S"], bound: Bool[Array, " S"] | None = None) -> Binding:
    """The linear system that holds the `bound` streams at their `targets`, in nats. None binds every stream.

    Its `response` is J⁻¹ on the bound streams, and 0 in the rows and columns of the free ones.
    """
    is_bound = np.ones(len(targets), bool) if bound is None else bound
    own_slopes = operating.uplink.own_slopes
    # Each bound row of the Jacobian is divided by its diagonal, and each free one is the identity's.
    coupling = operating.cross_slopes / (own_slopes + TINY)[:, None]
    system = np.eye(len(targets), dtype=targets.dtype) - jnp.where(is_bound[:, None] & is_bound[None], coupling, 0)
    response = planes.inverse(system[None], least_pivot=LEAST_ELASTICITY)[0]
    response *= jnp.where(is_bound, 1 / (own_slopes + _LEAST_OWN_SLOPE), 0)[None]
    rate_costs = times(response.T, operating.shares * is_bound)
    power_costs = jnp.where(is_bound, 0, operating.shares + times(operating.cross_slopes.T, rate_costs))
    return Binding(bound, response, rate_costs, power_costs, targets)


def allowance(operating: OperatingPoint, binding: Binding) -> Float[Array, " S"]:
    """The most that Σ rate_costs · rates may be in each slot, with the free powers as they are."""
    return operating.slack + slot_sum(operating.link, binding.rate_costs * operating.uplink.rates)


def shortfall(operating: OperatingPoint, binding: Binding) -> Float[Array, ""]:
    """1 minus the share of the targets that the budget reaches with the free streams off, to first order."""
    link = operating.link
    if link.goal is None or link.goal.min_rates is None:
        return jnp.zeros((), operating.powers.dtype)
    affordable = allowance(operating, binding) + FAR * slot_sum(link, binding.power_costs)
    reached = affordable / (slot_sum(link, binding.rate_costs * binding.targets) + TINY)
    return jnp.maximum(1 - jnp.where(binding.targets > 0, reached, 1).min() * _MARGIN, 0)


def newton_step(operating: OperatingPoint, assessment: Assessment, moves: Float[Array, " S"]) -> Float[Array, " S"]:
    """The step of every log power: about `moves` for the free streams, and what the bound ones then need."""
    assert assessment.binding is not None
    link, uplink, longest = operating.link, operating.uplink, TUNING.longest_newton_step
    bound, response, rate_costs, power_costs, targets = assessment.binding

    def affordable_targets(saved: Array) -> Array:
        """The targets, all lowered alike if the slot would overspend. `saved` is the fall in its log power."""
        missing = jnp.minimum(operating.slack + saved, 0)
        return targets * jnp.maximum(1 + missing / (slot_sum(link, rate_costs * targets) + TINY), 0)

    if bound is None:
        lowered = affordable_targets(slot_sum(link, rate_costs * (uplink.rates - targets)))
        return jnp.clip(times(response, lowered - uplink.rates), -longest, longest)

    # The free streams take together what the bound ones leave.
    saved = slot_sum(link, rate_costs * (uplink.rates - targets) - power_costs * moves)
    free_share = slot_sum(link, power_costs)
    common_shift = jnp.clip((assessment.slot_step + saved) / (free_share + TINY), -longest, longest)
    lowered = affordable_targets(saved - free_share * common_shift)
    # No free stream dives below its target, or two that crowd each other would take turns to be the bound one.
    deepest = jnp.minimum(steps_to_targets(uplink, lowered), 0)
    moves = jnp.where(bound, 0, jnp.maximum(moves + common_shift, deepest))
    needed = times(response, lowered - uplink.rates + times(uplink.cross_slopes, moves))
    return jnp.where(bound, jnp.clip(needed, -longest, longest), moves)
