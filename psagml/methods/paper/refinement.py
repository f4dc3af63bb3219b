"""The second stage of the PSA-GML paper, with any update rule, and the ablations whose rule is not learned."""

import dataclasses
import functools

import optax
from jaxtyping import PRNGKeyArray

from psagml.methods.link import Link
from psagml.methods.paper.coordinates import PAPER, Angles, Coordinates, particle_coefficients
from psagml.methods.paper.pso import SwarmStarted
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.ascent import improve


def refine(
    problem: Problem,
    link: Link,
    particle: Angles,
    coordinates: Coordinates,
    rule: optax.GradientTransformation,
    steps: int,
) -> SearchResult:
    """The best design met in `steps` steps on ξ from a particle, or the particle's own if none beats that."""
    xi, A, W = coordinates.warm_start(link, particle)
    unrefined = (link.wsr(A, W), (W, particle_coefficients(particle)))
    run = improve(functools.partial(coordinates.measure, link), xi, rule, steps, unrefined)
    W, v = run.best
    return link.solution(problem, W, v, run.history)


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

    def rule(self) -> optax.GradientTransformation:
        return optax.sgd(self.step_size)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        return refine(problem, link, self.start(key, link), PAPER, self.rule(), self.steps)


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

    def rule(self) -> optax.GradientTransformation:
        return optax.adam(self.step_size)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        return refine(problem, link, self.start(key, link), PAPER, self.rule(), self.steps)
