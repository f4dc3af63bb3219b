"""PSA-GML for any SNR and size, and the variants that show what each of its changes is worth."""

import dataclasses
from typing import Any

import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.methods import paper_parts as parts
from psagml.methods.base import Method, shipped_weights
from psagml.methods.paper import PsaGml, Pso, PsoAdam
from psagml.methods.paper_coordinates import FOLLOWING
from psagml.methods.paper_parts import Rule, Schedule
from psagml.model.link import Link
from psagml.model.problem import Problem, Solution
from psagml.optim.learned import direct_lstm
from psagml.optim.swarm import Coefficients
from psagml.optim.transforms import fade_out, to_unit_rms

LEARNED_SWARM: dict[str, Any] = {"iterations": 40} | {
    name: tuple(knots.tolist()) for name, knots in shipped_weights("swarm").params.items()
}
PAPER_SWARM: dict[str, Any] = {"iterations": Pso.iterations} | Coefficients()._asdict()


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsaGmlPlus(PsaGml):
    """The paper's two stages, with a meta-learned swarm, and with X in coordinates that follow the surface.

    Each LSTM reads its block's gradient over that block's root mean square, so one network serves every SNR and size.

    Attributes:
        particles: The swarm's size.
        iterations: Moves of the swarm.
        inertia, cognitive, social: The swarm's coefficients, as for `Pso`. The defaults were learned by evolution
            strategies, and `train` leaves them as they are.
        steps: Steps of the LSTMs. The best iterate is returned.
        output_scale: The factor from an LSTM's output to its first step. It falls to zero as (1 - t / steps)².
        weights: From `train` or `load_method`; the shipped ones if not given.
    """

    name = "psa-gml-plus"
    network = "psa-gml-plus"
    coordinates = FOLLOWING
    iterations: int = LEARNED_SWARM["iterations"]
    inertia: Schedule = LEARNED_SWARM["inertia"]
    cognitive: Schedule = LEARNED_SWARM["cognitive"]
    social: Schedule = LEARNED_SWARM["social"]
    steps: int = 200
    output_scale: float = 0.5

    def rule_with(self, params: dict[str, Any], steps: Array | int) -> Rule:
        def rule_of(block: dict[str, Any]) -> Rule:
            return optax.chain(to_unit_rms(), direct_lstm(block, self.output_scale), fade_out(steps))

        return parts.lstm_for_each_block(params, rule_of)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FollowingAdam(PsoAdam):
    """`PsaGmlPlus` with Adam in place of its LSTMs, as tuned by scripts/tune_baselines.py.

    Attributes:
        particles, iterations, inertia, cognitive, social: The swarm's, as for `Pso`.
        steps: Gradient steps. The best iterate is returned.
        step_size: Adam's first learning rate, which falls to zero as the LSTMs' steps do.
        decays: Adam's β1 and β2.
    """

    name = "following-adam"
    steps: int = PsaGmlPlus.steps
    step_size: float = 0.2
    decays: tuple[float, float] = (0.9, 0.9)

    def rule(self) -> Rule:
        return following_adam(self.step_size, *self.decays, self.steps)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        return parts.refine(problem, link, self.start(key, link), FOLLOWING, self.rule(), self.steps)


def following_adam(step_size: Any, beta1: Any, beta2: Any, steps: int) -> Rule:
    return optax.chain(optax.adam(step_size, beta1, beta2, eps=1e-15), fade_out(steps))


def ablation() -> dict[str, Method]:
    """Methods that differ, pair by pair, in the swarm alone, the coordinates alone or the rule alone."""
    return {
        "pso": Pso(),
        "learned swarm": Pso(**LEARNED_SWARM),
        "pso-adam": PsoAdam(),
        "new coordinates, Adam": FollowingAdam(),
        "psa-gml": PsaGml(),
        "new coordinates, LSTM": PsaGmlPlus(**PAPER_SWARM),
        "learned swarm, new coordinates, Adam": FollowingAdam(**LEARNED_SWARM),
        "psa-gml-plus": PsaGmlPlus(),
    }
