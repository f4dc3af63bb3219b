"""The general search as a task for meta-training, first-order as in the paper.

An episode takes a heat of random starts through scouting, refining and finishing, with no choice between the stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.landscape import gain_of, landscape_of, limits_of
from psagml.methods.general.search import random_points, search, shortfall_of
from psagml.methods.general.tuning import TUNING
from psagml.model.problem import Problem
from psagml.optim import multistart
from psagml.optim.meta import Episode, Task
from psagml.optim.multistart import LANES, Climbers, LaneRule
from psagml.scoring.feasibility import judged_metrics
from psagml.scoring.scores import score_design

UNROLL = 16
HORIZONS = (64, 96, 128, 192)
VALIDATION_STEPS = 30  # a short search, which shows a rule's worth most
MISSING = 10.0  # there, a bound that is missed by 1% costs 10% of the value
RuleFor = Callable[[Any, Coordinates], LaneRule]


class Start(NamedTuple):
    points: Array
    limits: Array  # after one more, so that it is never empty


def training_start(key: PRNGKeyArray, problem: Problem) -> Start:
    coordinates = Coordinates(problem, TUNING)
    noise = jax.random.normal(key, (coordinates.size, LANES), coordinates.dtype)
    return Start(coordinates.confine(random_points(coordinates, noise)), jnp.pad(limits_of(problem), (1, 0)))


def _setting(taken: Array, horizon: Array, numbers: Array) -> multistart.Setting:
    stages = TUNING.stages(LANES, 1000, discrete=False, rounds=0)
    ends = np.cumsum([0, *(stage.steps for stage in stages)])
    place = (taken / horizon * ends[-1]).astype(numbers.dtype)
    number = jnp.minimum((place >= ends[1:]).sum(), len(stages) - 1)
    stage = jax.tree.map(lambda column: column[number], multistart.table_of(stages, numbers.dtype))
    return multistart.setting_at(stage, place - jnp.asarray(ends, place.dtype)[number], numbers)._replace(rounds=False)


def task(rule_for: RuleFor, init: Callable[[Array], Any]) -> Task:
    """For `rule_for(params, coordinates)`, whose state `init(points)` makes. Its contexts are problems."""

    def unrolled(params: Any, episode: Episode) -> tuple[Array, Episode]:
        coordinates = Coordinates(episode.context, TUNING)
        landscape, rule = landscape_of(coordinates), rule_for(params, coordinates)

        def step(climbers: Climbers, taken: Array) -> tuple[Climbers, Array]:
            now = _setting(taken, episode.horizon, jnp.arange(LANES, dtype=coordinates.dtype))
            after, seen = multistart.step(landscape, rule, climbers, now)
            # The loss to first order: its gradient is a constant, and the points carry the rule's parameters.
            # At unit length, or the steep first steps would drown the late ones, which decide the result.
            slope = seen.gradient * jax.lax.rsqrt((seen.gradient**2).sum(0, keepdims=True) + 1e-20)
            return after, (slope * climbers.points).sum()

        last, losses = jax.lax.scan(step, episode.rule_state, episode.taken + jnp.arange(UNROLL))
        return losses.mean(), episode._replace(taken=episode.taken + UNROLL, rule_state=last)

    def validate(params: Any, problem: Problem, start: Start) -> Array:
        coordinates, stages = Coordinates(problem, TUNING), TUNING.stages(LANES, VALIDATION_STEPS, False, rounds=0)
        rule = rule_for(params, coordinates)
        searched = search(jax.random.key(0), coordinates, rule, stages, begin=lambda *_: start.points)
        found = score_design(problem, *searched.design.parts)
        metrics = judged_metrics(found.metrics)
        gain = gain_of(problem, metrics)
        return gain - jnp.abs(gain) * jnp.minimum(MISSING * shortfall_of(problem, metrics), 1)

    def state_maker(params: Any, horizon: Array) -> optax.GradientTransformation:
        def climbers(start: Any) -> Climbers:
            return multistart.init(len(start.limits) - 1, start.points, init(start.points))

        return optax.GradientTransformation(climbers, optax.identity().update)

    return Task(None, state_maker, HORIZONS, UNROLL, VALIDATION_STEPS, unrolled=unrolled, validate=validate)
