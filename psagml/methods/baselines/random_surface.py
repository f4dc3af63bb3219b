"""The baseline that optimises everything but the surface."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from psagml.methods.base import NEEDS, Method, RescuesRates
from psagml.methods.baselines.random import random_coefficients
from psagml.methods.dual_uplink import duality
from psagml.methods.dual_uplink.method import Structured, best_precoder
from psagml.methods.general import General
from psagml.methods.given import Fixed
from psagml.methods.link import Link
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.physics.slices import slice_problem

_SLOT_STREAM = 3  # folded into the key, for the surfaces of the time slots after the first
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

    @property
    def _general(self) -> General:
        return General(starts=_GENERAL_EFFORT * self.starts, steps=_GENERAL_EFFORT * self.steps)

    def find(self, key: PRNGKeyArray, problem: Problem, start: Design | None) -> SearchResult:
        if problem.slices is None:
            return super().find(key, problem, start)
        link = Link.of(slice_problem(problem, 0))
        v = random_coefficients(key, link)
        if problem.slices.has_own_surfaces:
            later_keys = jax.random.split(jax.random.fold_in(key, _SLOT_STREAM), problem.slices.count - 1)
            later = jax.vmap(random_coefficients, (0, None), 1)(later_keys, link)
            v = jnp.concatenate([v[:, None], later], 1)
        if duality.obstacle(problem):
            return self._general.search(key, problem, None, held=v)
        return self.find_for_held_out(key, problem, None, {"v_t": v[0], "v_r": v[1]})

    def find_for_held_out(
        self, key: PRNGKeyArray, problem: Problem, start: Design | None, fixed: Fixed
    ) -> SearchResult:
        method = self._general if duality.obstacle(problem) else Structured(steps=self.steps)
        return method.find_with_fixed(key, problem, start, fixed)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        v = random_coefficients(key, link)
        if duality.obstacle(problem):
            return self._general.search(key, problem, None, held=v)
        return best_precoder(jax.random.fold_in(key, 1), problem, link, v, self.starts, self.steps, self.rescues)
