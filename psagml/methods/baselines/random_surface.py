"""The baseline that optimises everything but the surface."""

import dataclasses

import jax
from jaxtyping import PRNGKeyArray

from psagml.methods.base import NEEDS, Method, RescuesRates
from psagml.methods.baselines.random import random_coefficients
from psagml.methods.dual_uplink import duality
from psagml.methods.dual_uplink.method import best_precoder
from psagml.methods.general import General
from psagml.methods.link import Link
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult

_GENERAL_EFFORT = 4  # the general search has no closed form for the precoder, so it takes more starts and steps


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomSurface(RescuesRates):
    """The surface that `random` draws, with the best precoder and variables for the objective.

    Attributes:
        starts: Random allocations of the power that compete to be finished; four times as many in `general`'s search.
        steps: Steps of each; likewise four times as many.
    """

    name = "random-surface"
    supports = NEEDS
    ignores_channels = True
    quick_compile = True
    starts: int = 8
    steps: int = 60

    def padded_axes(self, problem: Problem) -> tuple[str, ...]:
        return () if duality.obstacle(problem) else ("Nt",)  # more elements would draw another surface

    def first_attempt(self, problem: Problem) -> Method:
        return self if duality.obstacle(problem) else super().first_attempt(problem)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        v = random_coefficients(key, link)
        if duality.obstacle(problem):
            general = General(starts=_GENERAL_EFFORT * self.starts, steps=_GENERAL_EFFORT * self.steps)
            return general.search(key, problem, None, held=v)
        return best_precoder(jax.random.fold_in(key, 1), problem, link, v, self.starts, self.steps, self.rescues)
