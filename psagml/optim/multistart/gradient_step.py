"""One gradient step of all starts, on the augmented Lagrangian or on the worst excess over a bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from psagml.aliases import PyTree
from psagml.optim import lagrangian
from psagml.optim.ascent import finite_or_zero
from psagml.optim.multistart.landscape import DiscreteChoices, Landscape, Points, Reading, across_lanes
from psagml.optim.multistart.rules import LaneRule, Rule, optax_update
from psagml.optim.multistart.schedule import StepSettings


class Population(NamedTuple):
    """The state of some starts between two steps. Unfinished training runs store it under these names.

    Attributes:
        points: Where each start is.
        rule_state: The state of the update rule.
        multipliers: The augmented Lagrangian's multiplier for each bound.
        scales: Each bound's `lagrangian.scale_of`. It is 0 until the first reading.
        value: At the last reading: the objective, or the common margin in a stage that seeks that.
        unit: The scale of that value; see `Reading.unit`.
        cost: What the bounds took off that value, in its unit.
    """

    points: Points
    rule_state: PyTree
    multipliers: Float[Array, "bounds lanes"]
    scales: Float[Array, "bounds lanes"]
    value: Float[Array, " lanes"]
    unit: Float[Array, " lanes"]
    cost: Float[Array, " lanes"]


class StepRecord(NamedTuple):
    """What was found at the points from which a step was taken."""

    reading: Reading
    excesses: Float[Array, "bounds lanes"]
    gradient: Points  # of the loss, which is minus the augmented Lagrangian


class Assessment(NamedTuple):
    """A reading, and what the current stage makes of it. The last three are as in `Population`."""

    reading: Reading
    scales: Float[Array, "bounds lanes"]
    excesses: Float[Array, "bounds lanes"]
    loss: Float[Array, " lanes"]  # only its slope has a meaning
    value: Float[Array, " lanes"]
    unit: Float[Array, " lanes"]
    cost: Float[Array, " lanes"]

    def merit(self, unit: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
        """The value less the cost of the bounds, in this unit. Of two points, the one with more is the better."""
        return self.value / unit - self.cost


def init(bounds: int, points: Points, rule_state: PyTree) -> Population:
    """The population before its first step."""
    for_bounds, for_lanes = jnp.zeros((bounds, points.shape[1]), points.dtype), jnp.zeros_like(points[0])
    return Population(points, rule_state, for_bounds, for_bounds, for_lanes, for_lanes, for_lanes)


def excesses(landscape: Landscape, reading: Reading, scales: Float[Array, "bounds lanes"]) -> Array:
    """How far each bounded quantity lies above its limit, as `lagrangian.excess` measures it."""
    return lagrangian.excess(reading.bounded, jnp.broadcast_to(landscape.limits[:, None], scales.shape), scales)


def _penalties(landscape: Landscape, now: StepSettings) -> Float[Array, "bounds lanes"]:
    """The augmented Lagrangian's ρ for each bound and start, times the leniency where the bound is `cheap`."""
    is_cheap = np.broadcast_to(landscape.cheap, (len(landscape.limits), 1))
    return jnp.where(is_cheap, now.leniency, 1) * now.penalty[None]


def assess(landscape: Landscape, points: Points, population: Population, now: StepSettings) -> Assessment:
    """Read these points, and judge them with the population's multipliers."""
    reading = landscape.read(points, now.sharpness, now.rounds)
    first_scales = lagrangian.scale_of(landscape.limits[:, None], jax.lax.stop_gradient(reading.bounded))
    scales = jnp.where(population.scales > 0, population.scales, first_scales)
    over = excesses(landscape, reading, scales)
    cost = lagrangian.cost(over + now.margin[None], population.multipliers, _penalties(landscape, now))
    of_objective = cost - reading.progress, reading.value, reading.unit, cost
    if now.seeks_margin is False or not len(landscape.limits):
        return Assessment(reading, scales, over, *of_objective)
    worst = lagrangian.worst_excess(over, now.sharpness)
    of_margin = worst, -worst, jnp.ones_like(worst), jnp.zeros_like(worst)
    chosen = (jnp.where(now.seeks_margin, *pair) for pair in zip(of_margin, of_objective, strict=True))
    return Assessment(reading, scales, over, *chosen)


def _pull_to_choices(discrete: DiscreteChoices, points: Points, gradient: Points) -> Points:
    """The gradient of a spring to the nearest discrete choices, as stiff as the gradient in them is large."""
    away = jax.lax.stop_gradient(points - discrete.rounded(points))
    is_relaxed = away != 0
    mean_square = (jnp.where(is_relaxed, gradient, 0) ** 2).sum(0) / (is_relaxed.sum(0) + 1)
    return away * jnp.sqrt(mean_square)[None]


def _optax_moves(
    landscape: Landscape,
    rule: optax.GradientTransformation,
    gradient: Points,
    population: Population,
    now: StepSettings,
) -> tuple[Points, PyTree]:
    """The moves and the next state of an optax optimizer, which runs on each start alone."""

    def of_lane(gradient: Array, one: Population, penalty: Array, margin: Array) -> tuple[Array, PyTree]:
        def merit_at(point: Array) -> Array:
            points, alone, penalties, margins = jax.tree.map(lambda x: x[..., None], (point, one, penalty, margin))
            found = assess(landscape, points, alone, now._replace(penalty=penalties, margin=margins))
            return found.merit(alone.unit)[0]

        return optax_update(rule, gradient, one.rule_state, one.points, (one.value, one.unit, one.cost), merit_at)

    return across_lanes(of_lane)(gradient, population, now.penalty, now.margin)


def step(landscape: Landscape, rule: Rule, population: Population, now: StepSettings) -> tuple[Population, StepRecord]:
    """The population after one step, and what was found at its points before the step.

    Meta-training does not differentiate through the gradient, so its meta-gradient is of first order.
    """
    constant = jax.lax.stop_gradient(population)

    def total_loss(points: Points) -> tuple[Array, Assessment]:
        found = assess(landscape, points, constant, now)
        return found.loss.sum(), found  # the lanes are independent, so the sum's gradient holds that of each

    with jax.named_scope("gradient"):
        gradient, found = jax.grad(total_loss, has_aux=True)(constant.points)
    gradient = finite_or_zero(gradient)
    if landscape.discrete is not None:
        gradient += now.pull * _pull_to_choices(landscape.discrete, population.points, gradient)

    population = population._replace(scales=found.scales, value=found.value, unit=found.unit, cost=found.cost)
    with jax.named_scope("update_rule"):
        if isinstance(rule, LaneRule):
            shortfall = found.excesses.max(0, initial=0)
            moves, rule_state = rule.update(gradient, population.rule_state, now.step_size, shortfall)
        else:
            moves, rule_state = _optax_moves(landscape, rule, gradient, population, now)
    forces = lagrangian.forces(found.excesses + now.margin[None], population.multipliers, _penalties(landscape, now))
    after = population._replace(
        points=landscape.confine(population.points + now.step_size * finite_or_zero(moves)),
        rule_state=rule_state,
        multipliers=lagrangian.followed(population.multipliers, forces, now.following),
    )
    return after, StepRecord(found.reading, found.excesses, gradient)
