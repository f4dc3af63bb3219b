"""PSA-GML and its ablations: a start, then an update rule on ξ."""

import dataclasses
import functools
from typing import Any

import jax
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.methods import paper_coordinates as coordinates
from psagml.methods.base import Learned, Method
from psagml.model.link import Link
from psagml.model.problem import Problem, Solution
from psagml.optim import learned, swarm
from psagml.optim.ascent import ascend, select
from psagml.optim.meta import Task
from psagml.optim.transforms import for_blocks

UNROLL = 8
_BLOCKS = ("surface", "precoder")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pso(Method):
    """Stage 1 alone: a swarm over the coefficients, with zero forcing. The defaults are the paper's."""

    name = "pso"
    particles: int = 20
    iterations: int = 50
    inertia: float = 0.7
    cognitive: float = 1.5
    social: float = 1.5

    def population(self, problem: Problem | Link) -> int:
        return self.particles

    def search(self, key: PRNGKeyArray, link: Link) -> tuple[Array, Array]:
        fitness = functools.partial(coordinates.fitness, link)
        pulls = swarm.Coefficients(self.inertia, self.cognitive, self.social)
        return swarm.maximize(key, fitness, coordinates.box(link), self.particles, self.iterations, pulls)

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        return self.search(key, link)[0]

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        particle, history = self.search(key, link)
        return link.solution(problem, *coordinates.particle_design(link, particle), history)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refined(Method):
    """Stage 2: `steps` of an update rule from a starting particle, keeping the best iterate."""

    steps: int = 300

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        raise NotImplementedError

    def rule(self) -> optax.GradientTransformation:
        raise NotImplementedError

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        particle = self.start(key, link)
        objective = functools.partial(coordinates.objective, link)
        run = ascend(objective, coordinates.warm_start(link, particle), self.rule(), self.steps)
        refined = link.solution(problem, *coordinates.xi_design(link, run.best), run.history)
        # ξ only approaches a particle on the box's face, so the particle itself stays in the running.
        unrefined = link.solution(problem, *coordinates.particle_design(link, particle), run.history)
        return select(refined.wsr > unrefined.wsr, refined, unrefined)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwarmRefined(Pso, Refined):
    design = Refined.design


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsoSgd(SwarmRefined):
    """The swarm, then plain gradient ascent."""

    name = "pso-sgd"
    step_size: float = 0.01

    def rule(self) -> optax.GradientTransformation:
        return optax.sgd(self.step_size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsoAdam(SwarmRefined):
    """The swarm, then Adam."""

    name = "pso-adam"
    step_size: float = 0.05

    def rule(self) -> optax.GradientTransformation:
        return optax.adam(self.step_size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LstmRefined(Refined, Learned):
    network = "psa-gml"
    learning_rate = 3e-3
    output_scale: float = 0.05

    def _rule_with(self, params: dict[str, Any]) -> optax.GradientTransformation:
        return for_blocks({block: learned.direct_lstm(params[block], self.output_scale) for block in _BLOCKS})

    def rule(self) -> optax.GradientTransformation:
        return self._rule_with(self.params)

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        return dict(zip(_BLOCKS, map(learned.init_direct, jax.random.split(key)), strict=True))

    def task(self) -> Task:
        # Episodes as long as the real run keep the rule from drifting, and mixed lengths stagger the minibatch.
        horizons = tuple(range(UNROLL, max(self.steps, 1) + UNROLL, UNROLL))
        return Task(coordinates.objective, lambda params, _: self._rule_with(params), horizons, UNROLL, self.steps)

    def training_start(self, key: PRNGKeyArray, link: Link) -> coordinates.Xi:
        return coordinates.warm_start(link, self.start(key, link))


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsaGml(SwarmRefined, LstmRefined):
    """The paper's algorithm: the swarm, then `steps` of two meta-learned coordinate-wise LSTMs."""

    name = "psa-gml"


@dataclasses.dataclass(frozen=True, kw_only=True)
class RefineOnly(LstmRefined):
    """The paper's LSTMs from a random start, with no swarm."""

    name = "refine-only"

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        return coordinates.random_particle(key, link)
