"""The paper's first stage: a particle swarm over the coefficients, with zero forcing."""

import dataclasses
import functools
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError, as_python_scalar, require_number
from psagml.methods.base import Method
from psagml.methods.link import Link
from psagml.methods.paper import coordinates
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim import swarm
from psagml.physics.precoders import zero_forcing

Schedule: TypeAlias = float | tuple[float, ...]  # constant, or values spread evenly over the iterations


def settle_swarm(method: Any) -> None:
    """Check a method's inertia and pulls, and store each as a number or a tuple, so that it can be hashed."""
    for name in swarm.Coefficients._fields:
        given = getattr(method, name)
        several = isinstance(given, list | tuple) or np.ndim(given) > 0
        values = tuple(map(as_python_scalar, given if several else [given]))
        if not values:
            raise InputError(f"{name} must be a number or a sequence of numbers, not an empty one")
        for value in values:
            require_number(name, value, least=0)
        object.__setattr__(method, name, values if several else values[0])


def swarm_schedule(method: Any) -> np.ndarray:
    """A row of this method's coefficients for each iteration."""
    knots = (np.atleast_1d(getattr(method, name)) for name in swarm.Coefficients._fields)
    return np.stack([swarm.scheduled(values, method.iterations) for values in knots], 1)


def swarm_search(method: Any, key: PRNGKeyArray, link: Link) -> tuple[Array, Array]:
    """The best particle of a swarm with this method's settings, and the best WSR at each iteration."""
    fitness = functools.partial(coordinates.fitness, link)
    return swarm.maximize(key, fitness, coordinates.box(link), method.particles, swarm_schedule(method))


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
        settle_swarm(self)

    def population(self, problem: Problem | Link) -> int:
        return self.particles

    def search(self, key: PRNGKeyArray, link: Link) -> tuple[Array, Array]:
        return swarm_search(self, key, link)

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

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        particle, history = self.search(key, link)
        return link.solution(problem, *coordinates.particle_design(link, particle), history)
