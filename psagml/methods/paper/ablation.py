"""The variants that show what each change of `psa-gml-plus` gains."""

import dataclasses
from typing import Any

import optax
from jaxtyping import PRNGKeyArray

from psagml.aliases import AnyArray
from psagml.methods.base import Method
from psagml.methods.link import Link
from psagml.methods.paper.coordinates import FOLLOWING
from psagml.methods.paper.plus import LEARNED_SWARM, PsaGmlPlus
from psagml.methods.paper.psa_gml import PsaGml
from psagml.methods.paper.pso import Pso
from psagml.methods.paper.refinement import PsoAdam, refine
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.swarm import Coefficients
from psagml.optim.transforms import fade_out

PAPER_SWARM: dict[str, Any] = {"iterations": Pso.iterations} | Coefficients()._asdict()
_ADAM_EPSILON = 1e-15  # far below the gradient, even at very low SNR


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

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "decays", tuple(map(float, self.decays)))

    def rule(self) -> optax.GradientTransformation:
        return following_adam(self.step_size, *self.decays, self.steps)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        return refine(problem, link, self.start(key, link), FOLLOWING, self.rule(), self.steps)


def following_adam(step_size: AnyArray, beta1: AnyArray, beta2: AnyArray, steps: int) -> optax.GradientTransformation:
    """Adam whose steps fade out. Its settings may be traced, so that a grid of them compiles once."""
    return optax.chain(optax.adam(step_size, beta1, beta2, eps=_ADAM_EPSILON), fade_out(steps))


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
