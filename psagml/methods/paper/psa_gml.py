"""Algorithm 1 of the PSA-GML paper: the swarm, and then two meta-learned LSTMs.

The LSTM update, equations (28) to (30), is `paper_lstm`. The meta-loss, equation (31), is `AscentTask.meta_loss`.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.errors import InputError
from psagml.methods.link import Link
from psagml.methods.own_rule import TakesRule, digest_of_rule, optimizer_of
from psagml.methods.paper.coordinates import PAPER, Angles, Coordinates, Xi, random_particle
from psagml.methods.paper.pso import SwarmStarted
from psagml.methods.paper.refinement import refine
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.lstm import LstmParams, init_paper_lstm, paper_lstm
from psagml.optim.meta import AscentTask, Task
from psagml.optim.rule import LearnedRule
from psagml.optim.transforms import for_blocks

UNROLL = 8  # the steps in one meta-loss, the paper's T
_BLOCKS = ("surface", "precoder")


def lstm_for_each_block(build_one: Callable[[LstmParams, Array | int], optax.GradientTransformation]) -> LearnedRule:
    """The rule that gives each block of ξ an LSTM of its own, from `build_one(params, steps)` for one block."""

    def init(key: PRNGKeyArray) -> PyTree:
        return dict(zip(_BLOCKS, map(init_paper_lstm, jax.random.split(key)), strict=True))

    def build(params: PyTree, steps: Array | int) -> optax.GradientTransformation:
        return for_blocks({block: build_one(params[block], steps) for block in _BLOCKS})

    return LearnedRule(init, build)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LstmRefined(TakesRule):
    """A method that refines a particle with a learned rule, which is the paper's pair of LSTMs by default."""

    network = "psa-gml"
    coordinates: ClassVar[Coordinates] = PAPER
    steps: int = 300
    output_scale: float = 0.05

    def __post_init__(self) -> None:
        if self.rule is not None and self.own_rule is None:
            raise InputError(
                f"the rule of {self.name} must be a psagml.LearnedRule, such as "
                f"psagml.coordinatewise(flax.linen.GRUCell(8)), not {type(self.rule).__name__}"
            )
        if callable(getattr(type(self), "rule", None)):  # the field would hide it, and the LSTMs would run instead
            raise InputError(f"{type(self).__name__} defines a method called rule; pass rule=psagml.LearnedRule(...)")
        super().__post_init__()

    def start(self, key: PRNGKeyArray, link: Link) -> Angles:
        """The particle from which the refinement begins."""
        raise NotImplementedError

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        optimizer = self.rule_with(self.params, self.steps)
        return refine(problem, link, self.start(key, link), self.coordinates, optimizer, self.steps)

    @property
    def shipped_rule(self) -> LearnedRule:
        return lstm_for_each_block(lambda params, steps: paper_lstm(params, self.output_scale))

    @property
    def step_factor(self) -> float:
        """`output_scale` over its default. It scales the steps of a rule that has no output scale of its own."""
        return self.output_scale / type(self).output_scale

    def rule_with(self, params: PyTree, steps: Array | int) -> optax.GradientTransformation:
        """The optimizer with these parameters, for a run of `steps`. In training that number is traced."""
        if self.own_rule is None:
            return self.shipped_rule.build(params, steps)
        # Optax's schedules need a Python number, so to a user's rule a shorter episode is a run that is cut short.
        return optimizer_of(self.own_rule, params, self.steps, self.step_factor)

    def rule_digest(self, problem: Problem) -> str | None:
        """A digest of what the user's rule computes on this problem's ξ, or None if nothing identifies that."""
        assert self.own_rule is not None
        shapes = {"surface": (3 * problem.elements,), "precoder": (2, problem.users, problem.users)}
        xi = {block: jax.ShapeDtypeStruct(shape, "float32") for block, shape in shapes.items()}
        return digest_of_rule(self.own_rule, [self.steps], xi)

    def task(self) -> Task:
        # Episodes as long as the real run keep the rule from drifting, and mixed lengths stagger the minibatch.
        horizons = tuple(range(UNROLL, max(self.steps, 1) + UNROLL, UNROLL))
        return AscentTask(
            objective=self.coordinates.objective,
            build=self.rule_with,
            horizons=horizons,
            unroll=UNROLL,
            validation_steps=self.steps,
            score=lambda link, run: link.total_weight * run.value,
        )

    def training_start(self, key: PRNGKeyArray, link: Link) -> Xi:
        return self.coordinates.warm_start(link, self.start(key, link)).xi


@dataclasses.dataclass(frozen=True, kw_only=True)
class RefineOnly(LstmRefined):
    """The paper's LSTMs from a random start, with no swarm.

    Attributes:
        steps, output_scale, weights, rule: As for `PsaGml`, whose weights it takes.
    """

    name = "refine-only"

    def start(self, key: PRNGKeyArray, link: Link) -> Angles:
        return random_particle(key, link)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsaGml(SwarmStarted, LstmRefined):
    """The algorithm of the PSA-GML paper: a particle swarm, then two meta-learned coordinate-wise LSTMs.

    Attributes:
        particles: The swarm's size.
        iterations: Moves of the swarm.
        inertia, cognitive, social: The swarm's coefficients, as for `Pso`.
        steps: Steps of the LSTMs. The best iterate is returned.
        output_scale: The factor from an LSTM's output to its step. The steps of your own rule grow in proportion to
            it, and are unchanged at the default.
        weights: From `train` or `load_method`. If not given, the LSTMs have the shipped ones, and your own rule is
            untrained.
        rule: A `LearnedRule` of your own, in place of the LSTMs. Its optimizer moves a dict of two real arrays,
            "surface" (3N,) and "precoder" (2, K, K).

    Example:
        >>> import jax, psagml
        >>> key = jax.random.key(0)
        >>> problem = psagml.sample(key, psagml.Scenario(elements=8, antennas=4))
        >>> found = psagml.solve(key, problem, psagml.PsaGml(iterations=5, steps=10), history=True)
        >>> found.history.shape
        (11,)
    """

    name = "psa-gml"
