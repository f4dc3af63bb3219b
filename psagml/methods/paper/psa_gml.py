"""The paper's Algorithm 1: the swarm, then two meta-learned LSTMs."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.base import Learned
from psagml.methods.link import Link
from psagml.methods.paper.coordinates import PAPER, Coordinates, Xi, random_particle
from psagml.methods.paper.pso import Pso, Schedule, settle_swarm, swarm_search
from psagml.methods.paper.refinement import Rule, refine
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim import learned
from psagml.optim.learned import direct_lstm
from psagml.optim.meta import Task
from psagml.optim.transforms import for_blocks

UNROLL = 8
_BLOCKS = ("surface", "precoder")


def init_lstms(key: PRNGKeyArray) -> dict[str, Any]:
    return dict(zip(_BLOCKS, map(learned.init_direct, jax.random.split(key)), strict=True))


def lstm_for_each_block(params: dict[str, Any], rule_of: Callable[[learned.Params], Rule]) -> Rule:
    return for_blocks({block: rule_of(params[block]) for block in _BLOCKS})


def lstm_task(coordinates: Coordinates, rule: Callable[[Any, Any], Rule], steps: int) -> Task:
    # Episodes as long as the real run keep the rule from drifting, and mixed lengths stagger the minibatch.
    horizons = tuple(range(UNROLL, max(steps, 1) + UNROLL, UNROLL))
    return Task(coordinates.objective, rule, horizons, UNROLL, steps)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LstmRefined(Learned):
    """A method whose rule is two meta-learned coordinate-wise LSTMs, for the surface and for the precoder."""

    network = "psa-gml"
    learning_rate = 3e-3
    coordinates: ClassVar[Coordinates] = PAPER
    steps: int = 300
    output_scale: float = 0.05

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        raise NotImplementedError

    def rule_with(self, params: dict[str, Any], steps: Array | int) -> Rule:
        return lstm_for_each_block(params, lambda block: direct_lstm(block, self.output_scale))

    def rule(self) -> Rule:
        return self.rule_with(self.params, self.steps)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        return refine(problem, link, self.start(key, link), self.coordinates, self.rule(), self.steps)

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        return init_lstms(key)

    def task(self) -> Task:
        return lstm_task(self.coordinates, self.rule_with, self.steps)

    def training_start(self, key: PRNGKeyArray, link: Link) -> Xi:
        return self.coordinates.warm_start(link, self.start(key, link))[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class RefineOnly(LstmRefined):
    """The paper's LSTMs from a random start, with no swarm.

    Attributes:
        steps, output_scale, weights: As for `PsaGml`, whose weights it takes.
    """

    name = "refine-only"

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        return random_particle(key, link)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsaGml(LstmRefined):
    """The paper's algorithm: a particle swarm, then two meta-learned coordinate-wise LSTMs.

    Attributes:
        particles: The swarm's size.
        iterations: Moves of the swarm.
        inertia, cognitive, social: The swarm's coefficients, as for `Pso`.
        steps: Steps of the LSTMs. The best iterate is returned.
        output_scale: The factor from an LSTM's output to its step.
        weights: From `train` or `load_method`; the shipped ones if not given.
    """

    name = "psa-gml"
    particles: int = Pso.particles
    iterations: int = Pso.iterations
    inertia: Schedule = Pso.inertia
    cognitive: Schedule = Pso.cognitive
    social: Schedule = Pso.social

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_swarm(self)

    def population(self, problem: Problem | Link) -> int:
        return self.particles

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        return swarm_search(self, key, link)[0]
