"""The first stage of the PSA-GML paper: a particle swarm over the coefficients, with zero forcing."""

import dataclasses
import functools
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.errors import InputError, as_python_scalar, require_number
from psagml.methods.base import Method
from psagml.methods.link import Link
from psagml.methods.paper import coordinates
from psagml.methods.paper.coordinates import Angles
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim import swarm
from psagml.physics.precoders import zero_forcing

Schedule: TypeAlias = float | tuple[float, ...]  # constant, or values spread evenly over the iterations


def _checked_schedule(name: str, given: Any) -> Schedule:
    """A number or any sequence of them, as a Python number or a tuple, which can be hashed."""
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        require_number(name, given, least=0)
        return as_python_scalar(given)
    if len(given) == 0:
        raise InputError(f"{name} must be a number or a sequence of numbers, not an empty one")
    for value in given:
        require_number(name, value, least=0)
    return tuple(map(as_python_scalar, given))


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
        for name in swarm.Coefficients._fields:
            object.__setattr__(self, name, _checked_schedule(name, getattr(self, name)))

    def population(self, problem: Problem | Link) -> int:
        return self.particles

    def swarm_schedule(self) -> Float[np.ndarray, "iterations 3"]:
        """The swarm's coefficients at each iteration, in the columns inertia, cognitive and social."""
        all_knots = (self.inertia, self.cognitive, self.social)
        return np.stack([swarm.scheduled(np.atleast_1d(knots), self.iterations) for knots in all_knots], 1)

    def search(self, key: PRNGKeyArray, link: Link) -> tuple[Angles, Float[Array, " history"]]:
        """The swarm's best particle, and its best WSR at the start and after each iteration."""
        fitness = functools.partial(coordinates.fitness, link)
        return swarm.maximize(key, fitness, coordinates.box(link), self.particles, self.swarm_schedule())

    def start(self, key: PRNGKeyArray, link: Link) -> Angles:
        """The particle from which the second stage begins."""
        particle, _ = self.search(key, link)
        return particle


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

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        particle, history = self.search(key, link)
        W, v = coordinates.particle_design(link, particle)
        return link.solution(problem, W, v, history)

    def precoder(self, link: Link, v: Complex[Array, "2 N"]) -> Complex[Array, "Nt K"]:
        return zero_forcing(link.channel(v))
