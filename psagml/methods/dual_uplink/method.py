"""The methods that search the dual uplink: random starts compete stage by stage, and the best one is finished."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import require_count, require_positive
from psagml.forms import side_by_side
from psagml.methods.base import Learned, Method, shipped_weights
from psagml.methods.dual_uplink import (
    budget,
    discrete,
    downlink,
    duality,
    learned_rules,
    robust,
    rules,
    schedule,
    search,
    starts,
)
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.incumbent import no_worse_than
from psagml.methods.dual_uplink.schedule import Run, Stage
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.model.surfaces import as_coordinates
from psagml.numerics.linalg import scale
from psagml.optim.gated_lstm import gated_lstm
from psagml.optim.meta import Task
from psagml.optim.rule import LearnedRule

LSTM_WEIGHTS = "structured-lstm"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search(Method):
    """The search, with any update rule."""

    supports = duality.SUPPORTS
    takes_start = True
    quick_compile = True
    starts: int | None = None
    steps: int = TUNING.steps

    def refusal(self, problem: Problem) -> str | None:
        return super().refusal(problem) or ((cause := duality.obstacle(problem)) and self.cannot_honour(cause))

    def rule(self, run: Run) -> optax.GradientTransformation:
        raise NotImplementedError

    def population(self, problem: Problem | Link) -> int:
        return (self.starts or schedule.default_starts(problem)) if side_by_side() else 1

    def opening(self) -> Method:
        return dataclasses.replace(self, steps=max(self.steps, TUNING.steps))

    def padded_axes(self, problem: Problem) -> tuple[str, ...]:
        return ("Nt",) if problem.surface.discrete else ("N", "Nt")  # a discrete search is tuned to the elements

    def effort(self, link: Link) -> tuple[Stage, ...]:
        return tuple(schedule.stages(link, self.starts, self.steps))

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        problem, link, first_power = budget.within_reach(problem, link)
        paths, stages = Paths.of(link), schedule.stages(link, self.starts, self.steps)
        points = starts.at_random(key, paths, stages[0].runs, first_power)
        return self._search(key, problem, paths, points, stages)

    def carry_on(self, key: PRNGKeyArray, problem: Problem, link: Link, start: Design) -> SearchResult:
        reduced, link, _ = budget.within_reach(problem, link)
        W, v_t, v_r = (jnp.asarray(part, link.H.dtype) for part in (start.W, start.v_t, start.v_r))
        paths, stages = Paths.of(link), [Stage(2, self.steps, TUNING.carrying_on)]
        points = starts.at_design(key, paths, scale(W, jax.lax.rsqrt(reduced.power)), jnp.stack([v_t, v_r]))
        return no_worse_than(key, problem, self._search(key, reduced, paths, points, stages, from_design=True), start)

    def _search(
        self,
        key: PRNGKeyArray,
        problem: Problem,
        paths: Paths,
        points: Point,
        stages: list[Stage],
        from_design: bool = False,
    ) -> SearchResult:
        link, pool = paths.link, search.candidates(paths.link, points)
        _, found, history = search.compete(paths, pool, stages, self.rule)
        if link.surface.discrete:
            given = [pool.take(0)] if from_design else []
            _, found, history = discrete.harden(jax.random.fold_in(key, 1), paths, found, self.rule, self.steps, given)
        if link.csi_error:
            fresh = points["surface"] if len(stages) > 1 and not link.surface.discrete else None
            run = robust.free_precoder(link, found.point, self.steps, True, fresh)
            v = link.surface.coefficients(run.best["surface"])
            return link.solution(problem, robust.precoder(link, run.best, v), v, run.history)
        v = link.surface.coefficients(found.point["surface"])
        return link.solution(problem, downlink.precoder(paths, paths.channel(as_coordinates(v)), found), v, history)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Structured(Search, Learned):
    """The default method: a search of the dual uplink, with a meta-learned table of step sizes.

    Attributes:
        starts: Random starts that compete to be finished. By default their number follows from the problem's shapes.
        steps: Steps of the finishing run. With one start, these are all the steps.
        weights: From `train` or `load_method`; the shipped table if not given. Those of the gated LSTM, such as
            `load_method("structured-lstm").weights`, make that the update rule.
    """

    name = "structured"
    network = "structured"

    @property
    def _learned(self) -> learned_rules.SearchRule:
        return learned_rules.rule_of(self.params)

    @property
    def learning_rate(self) -> float:  # type: ignore[override]
        return self._learned.learning_rate

    def refusal(self, problem: Problem) -> str | None:
        if self._learned.plain_only and not (problem.plain_wsr and problem.user_antennas == 1):
            return "structured cannot use LSTM weights on any but the plain WSR of single antennas; leave them out"
        return super().refusal(problem)

    def rule(self, run: Run) -> optax.GradientTransformation:
        return self._learned.for_run(self.params, run)

    @property
    def learned_rule(self) -> LearnedRule:
        return self._learned.learned_rule

    def task(self) -> Task:
        return self._learned.task()

    def training_start(self, key: PRNGKeyArray, link: Link) -> Point:
        return self._learned.training_start(key, link)


@dataclasses.dataclass(frozen=True, kw_only=True)
class StructuredAdam(Search):
    """The default's search, with tuned Adam in place of the learned table.

    Attributes:
        starts: Random starts that compete to be finished. By default their number follows from the problem's shapes.
        steps: Steps of the finishing run. With one start, these are all the steps.
    """

    name = "structured-adam"

    def rule(self, run: Run) -> optax.GradientTransformation:
        return rules.adam(rules.TUNED_ADAM, run)


def best_precoder(key: PRNGKeyArray, problem: Problem, link: Link, v: Array, runs: int, steps: int) -> SearchResult:
    """The design with the coefficients `v` and the best precoder that `runs` searches of `steps` steps find."""
    problem, link, first_power = budget.within_reach(problem, link)
    paths = Paths.of(link)
    A = paths.channel(as_coordinates(v))
    paths = paths._replace(fixed=A)
    pool = search.candidates(link, starts.at_random(key, paths, runs, first_power))
    rule = functools.partial(rules.tabled, shipped_weights(Structured.network).params)
    _, found, history = search.compete(paths, pool, [Stage(runs, steps)], rule)
    if link.csi_error:
        surface = link.surface.normalised(link.surface.coordinates(v))
        run = robust.free_precoder(link, found.point | {"surface": surface}, steps, False, None)
        return link.solution(problem, robust.precoder(link, run.best, v), v, run.history)
    return link.solution(problem, downlink.precoder(paths, A, found), v, history)


def lstm_optimizer(steps: int, step_size: float = 0.1) -> optax.GradientTransformation:
    """The shipped gated LSTM, as an optax optimizer for real or complex parameters.

    It minimises, like all of optax, and its `update` needs the parameters. It was trained on WSR problems alone.

    Args:
        steps: How many updates will be made. The step size falls to zero over them.
        step_size: Roughly how far each parameter moves in the first update.
    """
    require_count("steps", steps)
    require_positive("step_size", step_size)
    params = shipped_weights(LSTM_WEIGHTS).params["surface"]
    return gated_lstm(params, steps, step_size, momentum=0.8, floor=0.1, decay=2.0)
