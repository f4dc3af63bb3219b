"""PSA-GML for any SNR and size, and for any system."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.base import NEEDS, Learned, Method, needs, shipped_weights
from psagml.methods.given import Fixed
from psagml.methods.paper.any_system import SwarmThenLstm, are_for_general_search
from psagml.methods.paper.coordinates import FOLLOWING
from psagml.methods.paper.psa_gml import PsaGml, lstm_for_each_block
from psagml.methods.paper.pso import Schedule
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.lstm import LstmParams, paper_lstm
from psagml.optim.rule import LearnedRule
from psagml.optim.transforms import fade_out, to_unit_rms

SYSTEMS_WEIGHTS = "psa-gml-plus-systems"
# The swarm's settings that scripts/learn_swarm.py found, as keywords of a method.
LEARNED_SWARM: dict[str, Any] = {
    "iterations": 40,
    **{name: tuple(knots.tolist()) for name, knots in shipped_weights("swarm").params.items()},
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsaGmlPlus(PsaGml):
    """The paper's two stages, with a meta-learned swarm, and with X in coordinates that follow the surface.

    Each LSTM reads its block's gradient over that block's root mean square, so one network serves every SNR and size.
    On any other problem than the paper's, or with weights that were trained on one, the swarm is a start and the LSTM
    the rule of the general search.

    Attributes:
        particles: The swarm's size.
        iterations: Moves of the swarm.
        inertia, cognitive, social: The swarm's coefficients, as for `Pso`. The defaults were learned by evolution
            strategies, and `train` leaves them as they are.
        steps: Steps of the LSTMs; in the general search, those of the finishing stage. The best iterate is returned.
        output_scale: The factor from an LSTM's output to its first step. It falls to zero as (1 - t / steps)². In
            the general search, and under your own rule, the steps grow and shrink with it.
        weights: From `train` or `load_method`. If not given, the LSTMs have the shipped ones, and your own rule is
            untrained.
        rule: A `LearnedRule` of your own, in place of the LSTMs on every problem. Its optimizer moves the same dict
            as in `PsaGml`, and one real vector in the general search.
    """

    name = "psa-gml-plus"
    network = "psa-gml-plus"
    coordinates = FOLLOWING
    supports = NEEDS
    takes_start = True
    iterations: int = LEARNED_SWARM["iterations"]
    inertia: Schedule = LEARNED_SWARM["inertia"]
    cognitive: Schedule = LEARNED_SWARM["cognitive"]
    social: Schedule = LEARNED_SWARM["social"]
    steps: int = 200
    output_scale: float = 0.5

    @property
    def shipped_rule(self) -> LearnedRule:
        def build_one(params: LstmParams, steps: Array | int) -> optax.GradientTransformation:
            return optax.chain(to_unit_rms(), paper_lstm(params, self.output_scale), fade_out(steps))

        return lstm_for_each_block(build_one)

    def on_any_system(self) -> SwarmThenLstm:
        """The general search, with this method's swarm, rule and weights."""
        weights = self.weights
        if weights is None and self.rule is None:
            weights = shipped_weights(SYSTEMS_WEIGHTS)
        return SwarmThenLstm(
            steps=self.steps,
            rule=self.rule,
            weights=weights,
            particles=self.particles,
            schedule=tuple(map(tuple, self.swarm_schedule().tolist())),
            factor=self.output_scale / PsaGmlPlus.output_scale,
        )

    def learner(self) -> Learned:
        return self.on_any_system() if are_for_general_search(self.weights) else self

    def searchers(self, problem: Problem, tracks: bool = False) -> list[Learned]:
        # Only the general search goes beyond the paper's problem, or carries on from a design.
        first = self.on_any_system() if needs(problem) else self.learner()
        return [first, self.on_any_system()] if tracks and first is self else [first]

    def find(self, key: PRNGKeyArray, problem: Problem, start: Design | None) -> SearchResult:
        searcher = self.searchers(problem, tracks=start is not None)[-1]
        return super().find(key, problem, start) if searcher is self else searcher.find(key, problem, start)

    def can_hold(self, problem: Problem, name: str) -> bool:
        return self.on_any_system().can_hold(problem, name)

    def find_with_fixed(self, key: PRNGKeyArray, problem: Problem, start: Design | None, fixed: Fixed) -> SearchResult:
        return self.on_any_system().find_with_fixed(key, problem, start, fixed)

    def for_first_of_series(self) -> Method:
        return dataclasses.replace(self, steps=max(self.steps, PsaGmlPlus.steps))

    def trainee(self, key: PRNGKeyArray, problems: Sequence[Problem]) -> Learned:
        """Beyond the paper's problem, training begins with weights for the general search."""
        if not any(map(needs, problems)):
            return self
        general = self.on_any_system()
        if self.weights is None:
            weights = general.as_weights(jax.device_get(general.init_params(key)))
        else:  # a user's rule moves over to the general search. The paper's LSTMs cannot, and are refused next
            weights = general.as_weights(self.params)
        return dataclasses.replace(self, weights=weights)

    def training_obstacle(self, problem: Problem) -> str | None:
        needed = list(needs(problem).values())
        return f"{needed[0]}, with weights for the paper's problem," if needed else None
