"""The methods that search the dual uplink: random starts compete stage by stage, and the best one is finished."""

import dataclasses
import functools

import jax.numpy as jnp
import optax
from jaxtyping import Array, Complex, PRNGKeyArray

from psagml.errors import require_count, require_positive
from psagml.forms import side_by_side
from psagml.methods.base import Learned, Method, RescuesRates, shipped_weights
from psagml.methods.dual_uplink import (
    duality,
    learned_rules,
    rules,
    schedule,
)
from psagml.methods.dual_uplink.course import Course
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.incumbent import no_worse_than
from psagml.methods.dual_uplink.schedule import Run, Stage
from psagml.methods.dual_uplink.sliced import SlicedSearch
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.given import SURFACE, Fixed
from psagml.methods.link import Link
from psagml.model.design import Design, with_parts
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.gated_lstm import gated_lstm
from psagml.optim.meta import Task
from psagml.optim.rule import LearnedRule

LSTM_WEIGHTS = "structured-lstm"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search(RescuesRates):
    """The search of the dual uplink, with any update rule. `course.py` has its steps."""

    supports = duality.SUPPORTS
    takes_start = True
    quick_compile = True
    starts: int | None = None
    steps: int = TUNING.steps

    def refusal(self, problem: Problem) -> str | None:
        unsupported = super().refusal(problem)
        if unsupported:
            return unsupported
        obstacle = duality.obstacle(problem)
        return self.cannot_honour(obstacle) if obstacle else None

    def can_hold(self, problem: Problem, name: str) -> bool:
        return name in SURFACE  # the precoder is no variable of this search

    def rule(self, run: Run) -> optax.GradientTransformation:
        """The update rule of one run."""
        raise NotImplementedError

    def population(self, problem: Problem | Link) -> int:
        return (self.starts or schedule.default_starts(problem)) if side_by_side() else 1

    def for_first_of_series(self) -> Method:
        return dataclasses.replace(self, steps=max(self.steps, TUNING.steps))

    def padded_axes(self, problem: Problem) -> tuple[str, ...]:
        return ("Nt",) if problem.surface.discrete else ("N", "Nt")  # a discrete search is tuned to the elements

    def size_dependent_settings(self, link: Link) -> tuple[Stage, ...]:
        return tuple(schedule.stages(link, self.starts, self.steps))

    def _course(self, key: PRNGKeyArray, held: Complex[Array, "2 N"] | None = None) -> Course:
        stages_for = functools.partial(schedule.stages, starts=self.starts, steps=self.steps)
        return Course(key, self.rule, stages_for, self.steps, held, self.rescues)

    def find(self, key: PRNGKeyArray, problem: Problem, start: Design | None) -> SearchResult:
        if problem.slices is None:
            return super().find(key, problem, start)
        self.check(problem)
        search = SlicedSearch(problem, self.rule)
        if start is None:
            return search.from_random_starts(key, self.starts, self.steps)
        return no_worse_than(key, problem, search.from_design(key, start, self.steps), start)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        return self._course(key).from_random_starts(problem, link)

    def carry_on(self, key: PRNGKeyArray, problem: Problem, link: Link, start: Design) -> SearchResult:
        return no_worse_than(key, problem, self._course(key).from_design(problem, link, start), start)

    def find_with_fixed(self, key: PRNGKeyArray, problem: Problem, start: Design | None, fixed: Fixed) -> SearchResult:
        """The best precoder for a given surface. That search is cheap, so it runs in full even beside a start."""
        self.check(problem)
        v = jnp.stack([fixed["v_t"], fixed["v_r"]])
        if problem.slices is None:
            found = self._course(key, held=v).from_random_starts(problem, Link.of(problem))
        else:
            found = SlicedSearch(problem, self.rule, v).from_random_starts(key, self.starts, self.steps)
        if start is not None:
            found = no_worse_than(key, problem, found, with_parts(start, fixed))
        return found._replace(design=with_parts(found.design, fixed))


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
        if self._learned.plain_only and not (problem.plain_wsr and problem.user_antennas == 1 and not problem.slices):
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


def best_precoder(
    key: PRNGKeyArray, problem: Problem, link: Link, v: Complex[Array, "2 N"], runs: int, steps: int, rescues: bool
) -> SearchResult:
    """The design with the coefficients `v` and the best precoder that `runs` searches of `steps` steps find."""
    rule = functools.partial(rules.tabled, shipped_weights(Structured.network).params)
    return Course(key, rule, lambda _: [Stage(runs, steps)], steps, v, rescues).from_random_starts(problem, link)


def lstm_optimizer(steps: int, step_size: float = 0.1) -> optax.GradientTransformation:
    """The shipped gated LSTM, as an optax optimizer for real or complex parameters.

    It minimises, like all of optax, and its `update` needs the parameters. It was trained on WSR problems alone.

    Args:
        steps: How many updates will be made. The step size falls to zero over them.
        step_size: Roughly how far each parameter moves in the first update.

    Returns:
        An `optax.GradientTransformation`.
    """
    require_count("steps", steps)
    require_positive("step_size", step_size)
    params = shipped_weights(LSTM_WEIGHTS).params["surface"]
    return gated_lstm(params, steps, step_size, momentum=0.8, floor=0.1, decay=2.0)
