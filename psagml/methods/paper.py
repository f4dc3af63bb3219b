"""PSA-GML and its ablations. Each is a start, then an update rule in the paper's coordinates."""

import dataclasses
from typing import Any, ClassVar

import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.methods import paper_coordinates
from psagml.methods import paper_parts as parts
from psagml.methods.base import Learned, Method
from psagml.methods.paper_coordinates import PAPER, Coordinates, Xi
from psagml.methods.paper_parts import Rule, Schedule
from psagml.model.link import Link
from psagml.model.precoders import zero_forcing
from psagml.model.problem import Problem, Solution
from psagml.optim.learned import direct_lstm
from psagml.optim.meta import Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwarmStarted(Method):
    """A method that starts from the best particle of a swarm. The defaults are the paper's."""

    particles: int = 20
    iterations: int = 50
    inertia: Schedule = 0.7
    cognitive: Schedule = 1.5
    social: Schedule = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        parts.settle_swarm(self)

    def population(self, problem: Problem | Link) -> int:
        return self.particles

    def search(self, key: PRNGKeyArray, link: Link) -> tuple[Array, Array]:
        return parts.swarm_search(self, key, link)

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        return self.search(key, link)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pso(SwarmStarted):
    """The paper's first stage alone: a particle swarm over the coefficients, with zero forcing.

    Attributes:
        particles: The swarm's size.
        iterations: Moves of the swarm.
        inertia: The share of its velocity that a particle keeps. Like the two pulls, it is one number, or several
            that are spread evenly over the iterations and joined by straight lines.
        cognitive: The pull towards the particle's own best position.
        social: The pull towards the swarm's best position.
    """

    name = "pso"

    def precoder(self, link: Link, v: Array) -> Array:
        return zero_forcing(link.channel(v))

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        particle, history = self.search(key, link)
        return link.solution(problem, *paper_coordinates.particle_design(link, particle), history)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsoSgd(SwarmStarted):
    """The swarm, then plain gradient ascent.

    Attributes:
        particles, iterations, inertia, cognitive, social: The swarm's, as for `Pso`.
        steps: Gradient steps. The best iterate is returned.
        step_size: The factor on the gradient.
    """

    name = "pso-sgd"
    steps: int = 300
    step_size: float = 0.01

    def rule(self) -> Rule:
        return optax.sgd(self.step_size)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        return parts.refine(problem, link, self.start(key, link), PAPER, self.rule(), self.steps)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsoAdam(SwarmStarted):
    """The swarm, then Adam.

    Attributes:
        particles, iterations, inertia, cognitive, social: The swarm's, as for `Pso`.
        steps: Gradient steps. The best iterate is returned.
        step_size: Adam's learning rate.
    """

    name = "pso-adam"
    steps: int = 300
    step_size: float = 0.05

    def rule(self) -> Rule:
        return optax.adam(self.step_size)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        return parts.refine(problem, link, self.start(key, link), PAPER, self.rule(), self.steps)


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
        return parts.lstm_for_each_block(params, lambda block: direct_lstm(block, self.output_scale))

    def rule(self) -> Rule:
        return self.rule_with(self.params, self.steps)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        return parts.refine(problem, link, self.start(key, link), self.coordinates, self.rule(), self.steps)

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        return parts.init_lstms(key)

    def task(self) -> Task:
        return parts.lstm_task(self.coordinates, self.rule_with, self.steps)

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
        return paper_coordinates.random_particle(key, link)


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
        parts.settle_swarm(self)

    def population(self, problem: Problem | Link) -> int:
        return self.particles

    def start(self, key: PRNGKeyArray, link: Link) -> Array:
        return parts.swarm_search(self, key, link)[0]
