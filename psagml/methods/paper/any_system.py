"""PSA-GML's two stages as a start and a rule of the general search, which is how `PsaGmlPlus` takes any system."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.backend.identity import key_words
from psagml.files.weights import Weights
from psagml.methods.base import needs
from psagml.methods.general import General
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.starts import random_points
from psagml.methods.general.swarm_start import swarm_bests
from psagml.methods.general.tuning import TUNING
from psagml.methods.given import Fixed
from psagml.methods.own_rule import OWN_RULE_IN_GENERAL_SEARCH
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.optim.corrected_adam import corrected_adam, corrected_adam_optimizer, init_corrections
from psagml.optim.lstm import paper_lstm
from psagml.optim.multistart import LANES, Landscape, LaneRule, Rule
from psagml.optim.rule import LearnedRule
from psagml.optim.transforms import for_blocks, to_unit_rms

_CORRECTIONS = "corrections"  # the entry of the weights that holds the LSTM of the corrected Adam
_SWARM_STARTS = LANES // 2  # the other starts stay random, for the sake of variety


def are_for_general_search(weights: Weights | None) -> bool:
    """Whether these weights of `PsaGmlPlus` were trained in the general search, and not in the paper's refinement."""
    if weights is None:
        return False
    if weights.method == SwarmThenLstm.network:
        return _CORRECTIONS in weights.params
    return weights.method == OWN_RULE_IN_GENERAL_SEARCH


def _init_corrected_adam(key: PRNGKeyArray) -> PyTree:
    with jax.ensure_compile_time_eval():
        return {_CORRECTIONS: init_corrections(np.random.default_rng(key_words(key)))}


CORRECTED_ADAM = LearnedRule(
    init=_init_corrected_adam,
    build=lambda params, steps: corrected_adam_optimizer(params[_CORRECTIONS], TUNING.learning_rate, TUNING.decays),
)


def corrected_rule(params: PyTree, coordinates: Coordinates, factor: float = 1.0) -> LaneRule:
    """The rule `CORRECTED_ADAM` for all starts at once. Its LSTM is told which kind each coordinate is of."""
    return corrected_adam(params[_CORRECTIONS], coordinates.kinds, factor * TUNING.learning_rate, TUNING.decays)


def _lstms_of_the_paper(params: PyTree, coordinates: Coordinates, factor: float) -> optax.GradientTransformation:
    """LSTMs that were trained on the paper's problem: one for the surface, and the precoder's for each other block."""

    def rule_of(block: str) -> optax.GradientTransformation:
        """The surface's LSTM for the block of that name, and the precoder's LSTM for any other."""
        lstm = paper_lstm(params["surface" if block == "surface" else "precoder"], output_scale=1.0)
        # Only the direction of their step carries over. Its length is half of Adam's, which is about Adam's mean.
        return optax.chain(to_unit_rms(), lstm, to_unit_rms(), optax.scale(factor * TUNING.learning_rate / 2))

    rule = for_blocks({block: rule_of(block) for block in coordinates.blocks})

    def init(point: PyTree) -> PyTree:
        return rule.init(coordinates.split(point, scaled=False))

    def update(gradient: PyTree, state: PyTree, point: PyTree = None) -> tuple[Array, PyTree]:
        moves: PyTree
        moves, state = rule.update(coordinates.split(gradient, scaled=False), state)
        return jnp.concatenate([moves[block].ravel() for block in coordinates.blocks]), state

    return optax.GradientTransformation(init, update)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwarmThenLstm(General):
    """What `psa-gml-plus` runs beyond the paper's problem. It starts from no other method's design.

    Attributes:
        particles: The swarm's size.
        schedule: The swarm's coefficients at each iteration.
        factor: A factor on the rule's steps.
    """

    network = "psa-gml-plus"
    particles: int
    schedule: tuple[tuple[float, ...], ...]
    factor: float

    @property
    def is_learned(self) -> bool:
        return True

    @property
    def step_factor(self) -> float:
        return self.factor

    @property
    def shipped_rule(self) -> LearnedRule:
        return CORRECTED_ADAM

    def rule_with(self, params: PyTree, coordinates: Coordinates, steps: int) -> Rule:
        """The user's rule if there is one. Else the parameters decide: the corrected Adam, or the paper's LSTMs."""
        if self.own_rule is not None:
            return super().rule_with(params, coordinates, steps)
        if _CORRECTIONS in params:
            return corrected_rule(params, coordinates, self.step_factor)
        return _lstms_of_the_paper(params, coordinates, self.step_factor)

    def training_obstacle(self, problem: Problem) -> str | None:
        # The shipped rule is for whole problems, and one user alone in a time slot would teach it nothing.
        if problem.in_slots and self.own_rule is None:
            return needs(problem)["system"]
        return super().training_obstacle(problem)

    def begin(
        self, key: PRNGKeyArray, coordinates: Coordinates, landscape: Landscape, points: Float[Array, "D starts"]
    ) -> Float[Array, "D starts"]:
        """The random starts, with the swarm's best points in place of the last few."""
        draw_key, swarm_key = jax.random.split(key)
        particles = random_points(coordinates, jax.random.normal(draw_key, (len(points), self.particles), points.dtype))
        best = swarm_bests(swarm_key, landscape, particles, np.reshape(self.schedule, (-1, 3)))[:, :_SWARM_STARTS]
        return points.at[:, -best.shape[1] :].set(best)

    def simpler(self, key: PRNGKeyArray, problem: Problem, fixed: Fixed) -> Design | None:
        """None, since no solution of a simpler problem is among this method's starts."""
        return None
