"""When the objective's search misses the minimum rates, a search for the rates alone.

Whether the rates can be met does not depend on the objective, but a local search for the objective can be drawn away
from the few surfaces that meet them. So the rescue maximises the share of its minimum that every user gets,

    max min_k rate_k / min_rates_k

which is the max-min search with its targets in these proportions. From there it climbs the objective in short steps.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from psagml.methods.dual_uplink import search
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.incumbent import best_of, standing
from psagml.methods.link import Link
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.batching import only_where

_TINY = 1e-30  # keeps minimum rates that are all 0 from dividing by 0


def _for_common_share(problem: Problem) -> tuple[Problem, Link]:
    """The max-min problem whose users' rates rise in the proportions of their minimum rates."""
    weights = jnp.ones_like(problem.weights)
    balanced = dataclasses.replace(problem, objective="max-min", min_rates=None, weights=weights)
    link = Link.of(balanced)
    assert link.goal is not None
    proportions = problem.min_rates / (problem.min_rates.max() + _TINY)
    return balanced, dataclasses.replace(link, goal=link.goal._replace(proportions=proportions))


def rescued(
    key: PRNGKeyArray,
    problem: Problem,
    found: SearchResult,
    search_afresh: Callable[[Problem, Link], tuple[SearchResult, search.Candidate]],
    climb: Callable[[Point], SearchResult],
) -> SearchResult:
    """`found` if it meets the minimum rates, and otherwise the best of it and the rescue's designs.

    Args:
        key: That of the solve.
        problem: A prepared problem.
        found: The result of the objective's own search.
        search_afresh: The search from random starts, which also gives its best point.
        climb: The objective's search from one point, in short steps.
    """
    if problem.min_rates is None:
        return found

    def rescue() -> SearchResult:
        balanced, winner = search_afresh(*_for_common_share(problem))
        climbed = climb(winner.point)
        return climbed._replace(design=best_of(key, problem, [climbed.design, balanced.design, found.design]))

    is_feasible, _ = standing(key, problem, found.design)
    return only_where(~is_feasible, rescue, found)
