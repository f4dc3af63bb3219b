"""The course of a search: starts compete on the dual uplink, and the winner becomes a downlink design."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from psagml.methods.dual_uplink import budget, discrete, downlink, robust, search, starts
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.rescue import rescued
from psagml.methods.dual_uplink.schedule import Stage
from psagml.methods.dual_uplink.search import Candidate, RuleForRun
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.model.surfaces import as_coordinates
from psagml.numerics.linalg import scale


class Course(NamedTuple):
    """How one solve searches.

    Attributes:
        key: Draws the starts.
        rule: The update rule of each run.
        stages_for: The stages of a search from random starts, on a link.
        steps: The number of steps in the finishing run.
        held: Coefficients at which the surface stays, or None if it is searched.
        rescues: Whether minimum rates that are missed get a search of their own.
    """

    key: PRNGKeyArray
    rule: RuleForRun
    stages_for: Callable[[Link], list[Stage]]
    steps: int
    held: Complex[Array, "2 N"] | None
    rescues: bool

    def from_random_starts(self, problem: Problem, link: Link) -> SearchResult:
        """A whole search."""
        found, _ = self._search_afresh(problem, link)
        return self._meeting_the_rates(problem, link, found)

    def from_design(self, problem: Problem, link: Link, start: Design) -> SearchResult:
        """A short search from an earlier design, and from a copy of it in which every user is served."""
        reduced, reduced_link, _ = budget.within_reach(problem, link)
        W, v_t, v_r = (jnp.asarray(part, link.H.dtype) for part in (start.W, start.v_t, start.v_r))
        paths, stages = Paths.of(reduced_link), [Stage(2, self.steps, TUNING.carrying_on)]
        points = starts.at_design(self.key, paths, scale(W, jax.lax.rsqrt(reduced.power)), jnp.stack([v_t, v_r]))
        found, _ = self._search(reduced, paths, points, stages, keeps_first=True)
        return self._meeting_the_rates(problem, link, found)

    def _paths(self, link: Link) -> Paths:
        paths = Paths.of(link)
        return paths if self.held is None else paths._replace(fixed=paths.channel(as_coordinates(self.held)))

    def _search_afresh(self, problem: Problem, link: Link) -> tuple[SearchResult, Candidate]:
        """The design from new random starts, and the uplink's point from which it was made."""
        problem, link, first_power = budget.within_reach(problem, link)
        paths, stages = self._paths(link), self.stages_for(link)
        return self._search(problem, paths, starts.at_random(self.key, paths, stages[0].runs, first_power), stages)

    def _search(
        self, problem: Problem, paths: Paths, points: Point, stages: list[Stage], keeps_first: bool = False
    ) -> tuple[SearchResult, Candidate]:
        """The design that these starts lead to, and the uplink's point from which it was made.

        Args:
            keeps_first: Whether the first start's own discrete choices stay in the running.
        """
        link, pool = paths.link, search.candidates(paths.link, points)
        _, winner, history = search.compete(paths, pool, stages, self.rule)
        if link.surface.discrete and self.held is None:
            kept, key = [pool.take(0)] if keeps_first else [], jax.random.fold_in(self.key, 1)
            _, winner, history = discrete.harden(key, paths, winner, self.rule, self.steps, kept)
        if link.csi_error:
            tries_others = len(stages) > 1 and not link.surface.discrete and self.held is None
            return self._under_error(problem, link, winner, points["surface"] if tries_others else None), winner
        return self._downlink(problem, paths, winner, history), winner

    def _downlink(self, problem: Problem, paths: Paths, winner: Candidate, history: Array) -> SearchResult:
        """The winner's surface, with the downlink precoder that reaches its uplink SINRs."""
        v = paths.link.surface.coefficients(winner.point["surface"]) if self.held is None else self.held
        W = downlink.precoder(paths, paths.channel(as_coordinates(v)), winner)
        return paths.link.solution(problem, W, v, history)

    def _under_error(self, problem: Problem, link: Link, winner: Candidate, others: Array | None) -> SearchResult:
        """The design under a channel error, from a further ascent that begins at the uplink's winner.

        `others` are the coordinates of further surfaces, or None. A short trial first picks the best surface of all.
        """
        point = winner.point
        if self.held is not None:
            point = point | {"surface": link.surface.normalised(link.surface.coordinates(self.held))}
        run = robust.free_precoder(link, point, self.steps, self.held is None, others)
        v = link.surface.coefficients(run.best["surface"]) if self.held is None else self.held
        return link.solution(problem, robust.precoder(link, run.best, v), v, run.history)

    def _meeting_the_rates(self, problem: Problem, link: Link, found: SearchResult) -> SearchResult:
        """The design that was found or, if it misses the minimum rates and `rescues` is set, that of a rescue.

        See `rescue.py`.
        """

        def climb(point: Point) -> SearchResult:
            paths, pool = self._paths(link), search.candidates(link, jax.tree.map(lambda leaf: leaf[None], point))
            stages = [
                Stage(1, TUNING.valley_length * self.steps, TUNING.climbing),
                Stage(1, self.steps, TUNING.target_finish),
            ]
            _, winner, history = search.compete(paths, pool, stages, self.rule, rounds=link.surface.discrete)
            return self._downlink(problem, paths, winner, history)

        return rescued(self.key, problem, found, self._search_afresh, climb) if self.rescues else found
