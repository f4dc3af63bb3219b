"""Meta-training a rule inside the general search, first-order as in the PSA-GML paper.

An episode takes `LANES` random starts through scouting, refining and finishing, with no choice between the stages.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.files.weights import Weights
from psagml.methods.base import needs
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.landscape import gain_of, landscape_of, limits_of
from psagml.methods.general.search import search, shortfall_of
from psagml.methods.general.stages import opening_stages
from psagml.methods.general.starts import random_points
from psagml.methods.general.tuning import TUNING
from psagml.methods.own_rule import OWN_RULE_IN_GENERAL_SEARCH, TakesRule, digest_of_rule, optimizer_of
from psagml.model.problem import Problem
from psagml.optim import multistart
from psagml.optim.meta import Episode, Task
from psagml.optim.multistart import LANES, Population, Rule, Stage, When
from psagml.optim.transforms import restarting
from psagml.physics.slots import slot_problem
from psagml.scoring.feasibility import judged_metrics
from psagml.scoring.scores import score_design

UNROLL = 16  # the steps in one meta-loss
HORIZONS = (64, 96, 128, 192)  # mixed lengths stagger the minibatch
_OWN_RULES_HORIZON = 128  # a user's rule is built for a Python number of steps, so its episodes have one length
_VALIDATION_STEPS = 30  # a short search, which shows a rule's worth most
_COST_OF_MISSING = 10.0  # in validation, a bound that is missed by 1% costs 10% of the value
_PROPORTIONAL_STEPS = 1000  # stages of this length give each one's share of an episode to three digits
_LEAST_SQUARE = 1e-20  # keeps the direction of a zero gradient finite


def updates_in(stages: Sequence[Stage]) -> int:
    """The number of the rule's updates in the stages that always run, which leaves out the rescue."""
    return sum(stage.steps + 1 for stage in stages if stage.when == When.ALWAYS)


class Start(NamedTuple):
    """Where an episode begins. These field names are keys of a stored training state."""

    points: Float[Array, "D lanes"]
    limits: Float[Array, " bounds+1"]  # those of the bounds, after a 0 that keeps the array from being empty


def _setting_at(taken: Array, horizon: Array, numbers: Float[Array, " lanes"]) -> multistart.StepSettings:
    """The search's setting after `taken` steps, with all its stages squeezed into `horizon` steps."""
    stages = opening_stages(TUNING, LANES, _PROPORTIONAL_STEPS, discrete=False, rounds=0)
    boundaries = np.cumsum([0, *(stage.steps for stage in stages)])
    place = (taken / horizon * boundaries[-1]).astype(numbers.dtype)
    number = jnp.minimum((place >= boundaries[1:]).sum(), len(stages) - 1)
    stage = jax.tree.map(lambda column: column[number], multistart.table_of(stages, numbers.dtype))
    place_in_stage = place - jnp.asarray(boundaries, place.dtype)[number]
    return multistart.setting_at(stage, place_in_stage, numbers)._replace(rounds=False)


def _validation_stages() -> list[Stage]:
    return opening_stages(TUNING, LANES, _VALIDATION_STEPS, discrete=False, rounds=0)


@dataclasses.dataclass(frozen=True)
class GeneralSearchTask(Task):
    """The task whose contexts are problems, and whose `rule_state` is the whole state of the search.

    Attributes:
        rule_with: From the parameters, a problem's coordinates and the number of updates to the search's rule.
    """

    rule_with: Callable[[PyTree, Coordinates, int], Rule]
    horizons: tuple[int, ...]

    def first_state(self, params: PyTree, context: Problem, start: Start, horizon: Array) -> Population:
        rule = self.rule_with(params, Coordinates(context, TUNING), max(self.horizons))
        return multistart.init(len(start.limits) - 1, start.points, multistart.first_state(rule, start.points))

    def meta_loss(self, params: PyTree, episode: Episode) -> tuple[Array, Episode]:
        """A loss with the slope of the paper's, equation (31), for the augmented Lagrangian in place of the WSR."""
        coordinates = Coordinates(episode.context, TUNING)
        landscape = landscape_of(coordinates)
        rule = self.rule_with(params, coordinates, max(self.horizons))

        def step(population: Population, taken: Array) -> tuple[Population, Array]:
            setting = _setting_at(taken, episode.horizon, jnp.arange(LANES, dtype=coordinates.dtype))
            after, record = multistart.step(landscape, rule, population, setting)
            # To first order the loss is gradient · points, where only the points depend on the parameters. The
            # gradient has unit length, or the steep first steps would drown the late ones, which decide the result.
            direction = record.gradient * jax.lax.rsqrt((record.gradient**2).sum(0, keepdims=True) + _LEAST_SQUARE)
            return after, (direction * population.points).sum()

        last, losses = jax.lax.scan(step, episode.rule_state, episode.taken + jnp.arange(UNROLL))
        return losses.mean(), episode._replace(taken=episode.taken + UNROLL, rule_state=last)

    def validate(self, params: PyTree, context: Problem, start: Start) -> Array:
        """The objective after a short search, signed so that more is better, less a cost for missed bounds."""
        coordinates, stages = Coordinates(context, TUNING), _validation_stages()
        rule = self.rule_with(params, coordinates, updates_in(stages))
        found = search(jax.random.key(0), coordinates, rule, stages, begin=lambda *_: start.points)
        metrics = judged_metrics(score_design(context, *found.design.parts).metrics)
        gain = gain_of(context, metrics)
        return gain - jnp.abs(gain) * jnp.minimum(_COST_OF_MISSING * shortfall_of(context, metrics), 1)


def _line_search_keywords(gradient: Array) -> dict[str, Any]:
    """Stand-ins for what the search tells an optimizer besides the gradient."""
    return {"value": gradient.sum(), "grad": gradient, "value_fn": jnp.sum}


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearnsInGeneralSearch(TakesRule):
    """The part of `General` that runs and trains a learned rule. It ships none, so it is learned only with a user's."""

    network = "general"

    @property
    def is_learned(self) -> bool:
        return self.own_rule is not None

    @property
    def step_factor(self) -> float:
        """A factor on the rule's steps."""
        return 1.0

    def rule_with(self, params: PyTree, coordinates: Coordinates, steps: int) -> Rule:
        """The search's rule, for starts that get this many updates."""
        assert self.own_rule is not None
        # A search that has missed its bounds goes on for longer, by when a rule's steps may have faded to nothing.
        return restarting(optimizer_of(self.own_rule, params, steps, self.step_factor), steps)

    def rule_digest(self, problem: Problem) -> str | None:
        assert self.own_rule is not None
        full_search = opening_stages(TUNING, LANES, TUNING.steps, discrete=False)
        step_counts = [updates_in(_validation_stages()), _OWN_RULES_HORIZON, updates_in(full_search)]
        point = jax.ShapeDtypeStruct((4 * problem.elements,), "float32")
        return digest_of_rule(self.own_rule, step_counts, point, _line_search_keywords)

    def as_weights(self, params: PyTree, training: dict[str, Any] | None = None) -> Weights:
        weights = super().as_weights(params, training)
        return weights if self.own_rule is None else dataclasses.replace(weights, method=OWN_RULE_IN_GENERAL_SEARCH)

    def task(self) -> Task:
        return GeneralSearchTask(self.rule_with, HORIZONS if self.own_rule is None else (_OWN_RULES_HORIZON,))

    def training_obstacle(self, problem: Problem) -> str | None:
        return needs(problem).get("slices")

    def training_episode(self, key: PRNGKeyArray, problem: Problem) -> tuple[Problem, Start]:
        if problem.in_slots:  # the search takes one user's slot at a time, so an episode is a random user's
            user_key, key = jax.random.split(key)
            problem = slot_problem(problem, jax.random.randint(user_key, (), 0, problem.users))
        coordinates = Coordinates(problem, TUNING)
        noise = jax.random.normal(key, (coordinates.size, LANES), coordinates.dtype)
        points = coordinates.confine(random_points(coordinates, noise))
        return problem, Start(points, jnp.pad(limits_of(problem), (1, 0)))
