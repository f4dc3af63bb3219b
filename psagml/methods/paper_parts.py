"""What the paper's methods are put together from: a start, coordinates, and an update rule."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError, plain, require_number
from psagml.methods import paper_coordinates
from psagml.methods.paper_coordinates import Coordinates
from psagml.model.link import Link
from psagml.model.problem import Problem, Solution
from psagml.optim import learned, swarm
from psagml.optim.ascent import improve
from psagml.optim.meta import Task
from psagml.optim.transforms import for_blocks

Rule: TypeAlias = optax.GradientTransformation
Schedule: TypeAlias = float | tuple[float, ...]  # constant, or values spread evenly over the iterations
UNROLL = 8
_BLOCKS = ("surface", "precoder")


def settle_swarm(method: Any) -> None:
    """Check a method's inertia and pulls, and store each as a number or a tuple, so that it can be hashed."""
    for name in swarm.Coefficients._fields:
        given = getattr(method, name)
        several = isinstance(given, list | tuple) or np.ndim(given) > 0
        values = tuple(map(plain, given if several else [given]))
        if not values:
            raise InputError(f"{name} must be a number or a sequence of numbers, not an empty one")
        for value in values:
            require_number(name, value, least=0)
        object.__setattr__(method, name, values if several else values[0])


def swarm_search(method: Any, key: PRNGKeyArray, link: Link) -> tuple[Array, Array]:
    """The best particle of a swarm with this method's settings, and the best WSR at each iteration."""
    knots = (np.atleast_1d(getattr(method, name)) for name in swarm.Coefficients._fields)
    schedule = np.stack([swarm.scheduled(values, method.iterations) for values in knots], 1)
    fitness = functools.partial(paper_coordinates.fitness, link)
    return swarm.maximize(key, fitness, paper_coordinates.box(link), method.particles, schedule)


def refine(problem: Problem, link: Link, particle: Array, coordinates: Coordinates, rule: Rule, steps: int) -> Solution:
    """The best of `steps` steps from a particle. Its own zero-forcing design stays in the running."""
    xi, A, W = coordinates.warm_start(link, particle)
    unrefined = (link.wsr(A, W), (W, paper_coordinates.particle_coefficients(particle)))
    run = improve(functools.partial(coordinates.measure, link), xi, rule, steps, unrefined)
    W, v = run.best
    return link.solution(problem, W, v, run.history)


def init_lstms(key: PRNGKeyArray) -> dict[str, Any]:
    return dict(zip(_BLOCKS, map(learned.init_direct, jax.random.split(key)), strict=True))


def lstm_for_each_block(params: dict[str, Any], rule_of: Callable[[learned.Params], Rule]) -> Rule:
    return for_blocks({block: rule_of(params[block]) for block in _BLOCKS})


def lstm_task(coordinates: Coordinates, rule: Callable[[Any, Any], Rule], steps: int) -> Task:
    # Episodes as long as the real run keep the rule from drifting, and mixed lengths stagger the minibatch.
    horizons = tuple(range(UNROLL, max(steps, 1) + UNROLL, UNROLL))
    return Task(coordinates.objective, rule, horizons, UNROLL, steps)
