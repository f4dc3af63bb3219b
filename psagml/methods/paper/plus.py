"""PSA-GML for any SNR and size."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.files.weights import Weights
from psagml.methods.base import NEEDS, Learned, Method, needs, shipped_weights
from psagml.methods.general import training
from psagml.methods.paper.any_system import NETWORK, SwarmThenLstm, corrected_rule
from psagml.methods.paper.coordinates import FOLLOWING
from psagml.methods.paper.psa_gml import PsaGml, lstm_for_each_block
from psagml.methods.paper.pso import Schedule, swarm_schedule
from psagml.methods.paper.refinement import Rule
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim import corrected_adam
from psagml.optim.learned import direct_lstm
from psagml.optim.meta import Task
from psagml.optim.transforms import fade_out, to_unit_rms

SYSTEMS_WEIGHTS = "psa-gml-plus-systems"
LEARNED_SWARM: dict[str, Any] = {"iterations": 40} | {
    name: tuple(knots.tolist()) for name, knots in shipped_weights("swarm").params.items()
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
            the general search, the steps grow and shrink with it.
        weights: From `train` or `load_method`; the shipped ones if not given.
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

    def rule_with(self, params: dict[str, Any], steps: Array | int) -> Rule:
        def rule_of(block: dict[str, Any]) -> Rule:
            return optax.chain(to_unit_rms(), direct_lstm(block, self.output_scale), fade_out(steps))

        return lstm_for_each_block(params, rule_of)

    @property
    def _for_any_system(self) -> bool:
        return self.weights is not None and NETWORK in self.weights.params

    def find(self, key: PRNGKeyArray, problem: Problem, start: Design | None) -> SearchResult:
        if not (needs(problem) or self._for_any_system or start is not None):
            return super().find(key, problem, start)
        return self.on_any_system().find(key, problem, start)

    def on_any_system(self) -> SwarmThenLstm:
        return SwarmThenLstm(
            steps=self.steps,
            weights=self.weights or shipped_weights(SYSTEMS_WEIGHTS),
            particles=self.particles,
            schedule=tuple(map(tuple, swarm_schedule(self).tolist())),
            factor=self.output_scale / PsaGmlPlus.output_scale,
        )

    def opening(self) -> Method:
        return dataclasses.replace(self, steps=max(self.steps, PsaGmlPlus.steps))

    def trainee(self, key: PRNGKeyArray, problems: Sequence[Problem]) -> Learned:
        if self.weights is not None or not any(map(needs, problems)):
            return self
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
        return dataclasses.replace(self, weights=Weights(self.network, {NETWORK: corrected_adam.init_corrections(rng)}))

    def training_obstacle(self, problem: Problem) -> str | None:
        if self._for_any_system:
            return needs(problem)["system"] if problem.in_slots else None
        return next((f"{words}, with weights for the paper's problem," for words in needs(problem).values()), None)

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        if self._for_any_system:
            return {NETWORK: corrected_adam.init_corrections(np.random.default_rng(0))}
        return super().init_params(key)

    def task(self) -> Task:
        if not self._for_any_system:
            return super().task()
        factor = self.output_scale / PsaGmlPlus.output_scale
        return training.task(lambda params, at: corrected_rule(params, at, factor), corrected_adam.blank_state)

    def training_episode(self, key: PRNGKeyArray, problem: Problem) -> tuple[Any, Any]:
        if self._for_any_system:
            return problem, training.training_start(key, problem)
        return super().training_episode(key, problem)
