"""The slope of an optimum that bounds or kinks hold in place: that of the Lagrangian, with the design fixed.

The multipliers are found by settling the design again under the general search. Its iterates circle the optimum, and
their mean slope in the design is 0. So the mean of their Lagrangians weights every bound, and every side of a kink, as
the optimum does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.backend.meshes import on_each_device
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.landscape import landscape_of
from psagml.methods.general.tuning import TUNING
from psagml.model.design import Design
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.optim import lagrangian, multistart

SETTLING, AVERAGED = 600, 64  # steps


def zero_for_each(flags: Array, dtype: Any) -> Array:
    """Unlike a constant it is batched under `vmap`, where a shared 0 would get the sum of all the batch's slopes."""
    return jnp.where(flags, jnp.zeros((), dtype), 0)


@jax.custom_vjp
def _slope_alone(value: Array, known: Array) -> Array:
    """0, with the value's slope. Where that is not `known`, using it gives NaN."""
    return zero_for_each(known & (value > 0), value.dtype)


_slope_alone.defvjp(
    lambda value, known: (_slope_alone(value, known), known),
    lambda known, slope: (jnp.where(known | (slope == 0), slope, np.nan), None),
)


def _settled(problem: Problem, design: Design, held: Array | None) -> tuple[tuple[Array, Array], Array]:
    """The last iterates with their prices, and the bounds' scales."""
    coordinates, rule = Coordinates(problem, TUNING, held), TUNING.adam()
    landscape, stage = landscape_of(coordinates), TUNING.pricing(SETTLING)
    spare = coordinates.at_random(jnp.ones(coordinates.size, coordinates.dtype), jnp.array(0), 1)
    point = landscape.confine(coordinates.at_design(coordinates.admitted(design, spare), spare)[:, None])

    def settle(climbers: multistart.Climbers, taken: Array) -> tuple[multistart.Climbers, Any]:
        now = multistart.setting_at(stage, taken, jnp.zeros(1, point.dtype))
        after, (reading, over, _) = multistart.step(landscape, rule, climbers, now)
        forces = lagrangian.forces(over + now.margin[None], climbers.multipliers, now.penalty[None])
        return after, (climbers.points[:, 0], reading.unit * forces[:, 0])

    def keep_last(carry: tuple[Any, Any], taken: Array) -> tuple[tuple[Any, Any], None]:
        climbers, seen = settle(carry[0], taken)
        return (climbers, jax.tree.map(lambda kept, new: kept.at[:, taken % AVERAGED].set(new), carry[1], seen)), None

    blank: Any = tuple(jnp.zeros((size, AVERAGED), point.dtype) for size in (len(point), len(landscape.limits)))
    first = multistart.init(len(landscape.limits), point, multistart.first_state(rule, point)), blank
    (climbers, seen), _ = jax.lax.scan(keep_last, first, jnp.arange(SETTLING + AVERAGED))
    return seen, climbers.scales


def priced(problem: Problem, design: Design, feasible: Array, moves_surface: bool, hold: Callable[[Any], Any]) -> Array:
    """0, with the slope of the optimised value.

    Args:
        hold: Makes an array a constant to the first derivative.
    """
    v = jnp.stack([design.v_t, design.v_r])
    fixed, held = jax.lax.stop_gradient((problem, design)), None
    if problem.surface.discrete or not moves_surface:
        surface = problem.hardware
        held = jax.lax.stop_gradient(surface.coefficients(surface.normalised(surface.coordinates(v) + 1e-30)))
    seen, scales = on_each_device(_settled, *fixed, held)
    points, prices = jax.tree.map(hold, seen)

    moving = landscape_of(Coordinates(problem, TUNING, held))
    reading = moving.read(points, jnp.asarray(TUNING.pricing(SETTLING).sharpness[1], points.dtype), True)
    over = multistart.excesses(moving, reading, jnp.broadcast_to(scales, prices.shape))
    mean = (reading.value - (prices * over).sum(0)).mean()
    return _slope_alone(mean if objective_of(problem).maximised else -mean, feasible)
