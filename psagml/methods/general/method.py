"""The method `general`: its settings, and the search that they give each problem."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError
from psagml.methods.base import NEEDS, Method
from psagml.methods.dual_uplink.method import Structured
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.relaxations import simpler_solution
from psagml.methods.general.search import search
from psagml.methods.general.training import LearnsInGeneralSearch, updates_in
from psagml.methods.general.tuning import TUNING, Tuning
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.numerics.linalg import matmul
from psagml.optim.multistart import LANES, Landscape, Rule, Stage
from psagml.optim.rule import LearnedRule
from psagml.physics.combine import for_each_slot
from psagml.physics.slots import joined_design


@dataclasses.dataclass(frozen=True, kw_only=True)
class General(LearnsInGeneralSearch):
    """A gradient search from many starts, for any system, objective and bounds.

    Attributes:
        starts: Random starts that compete to be finished, rounded up to a multiple of 8 if more than 8. With one, the
            search does not also begin from the solution of a simpler problem.
        steps: Steps of the finishing stage. The earlier stages grow and shrink with it.
        rule: Any optax optimizer, in place of tuned Adam. It sees one real vector, in which 0.1 is a bold step, and
            the search shrinks its steps as it goes. Or a `LearnedRule`, which `train` can fit to your problems.
        weights: Those of a `LearnedRule`, from `train` or `load_method`. Without them, it is untrained.
    """

    name = "general"
    supports = NEEDS
    takes_start = True
    quick_compile = older_emitters = True
    tuning: ClassVar[Tuning] = TUNING
    starts: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule is not None and not isinstance(self.rule, optax.GradientTransformation | LearnedRule):
            raise InputError(
                f"rule must be an optax optimizer, such as optax.adam(0.1), or a LearnedRule, not {self.rule!r}"
            )

    def population(self, problem: object) -> int:
        return LANES

    def opening(self) -> Method:
        return dataclasses.replace(self, steps=max(self.steps or 0, self.tuning.steps))

    def find(self, key: PRNGKeyArray, problem: Problem, start: Design | None) -> SearchResult:
        return self.search(key, problem, start)

    def search(
        self, key: PRNGKeyArray, problem: Problem, start: Design | None, held: Array | None = None
    ) -> SearchResult:
        """With the surface `held` at these coefficients, if they are given."""
        if problem.in_slots:
            each = for_each_slot(functools.partial(self._in_slot, key, held), problem, start)
            return SearchResult(joined_design(each.design), matmul(problem.weights, each.history) / problem.users)
        coordinates, tuning = Coordinates(problem, self.tuning, held), self.tuning
        steps = tuning.steps if self.steps is None else self.steps
        if start is None:
            stages = tuning.stages_for(coordinates, self.starts, steps)
            start = None if self.starts == 1 or held is not None else self.simpler(key, problem)
        else:
            stages = tuning.carrying_on(steps)
        rule = self.rule_for(coordinates, stages)
        return search(jax.random.fold_in(key, 2), coordinates, rule, stages, start, self.begin)

    def rule_for(self, coordinates: Coordinates, stages: list[Stage]) -> Rule:
        if self.is_learned:
            return self.rule_with(self.params, coordinates, updates_in(stages))
        return self.rule if isinstance(self.rule, optax.GradientTransformation) else self.tuning.adam()

    def begin(self, key: PRNGKeyArray, coordinates: Coordinates, landscape: Landscape, points: Array) -> Array:
        """The starts, given random ones."""
        return points

    def simpler(self, key: PRNGKeyArray, problem: Problem) -> Design | None:
        return simpler_solution(key, problem, self)

    def _in_slot(self, key: PRNGKeyArray, held: Array | None, slot: Problem, start: Any, user: Array) -> SearchResult:
        key = jax.random.fold_in(key, user)
        if self == General() and held is None and Structured().honours(slot):
            return Structured().find(key, slot, start)
        return self.search(key, slot, start, held)
