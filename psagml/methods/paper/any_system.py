"""PSA-GML's two stages as a start and a rule of the general search."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.files.weights import Weights
from psagml.methods.general import General
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.starts import random_points
from psagml.methods.general.swarm_start import swarmed
from psagml.methods.general.tuning import TUNING
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.optim.corrected_adam import corrected_adam
from psagml.optim.learned import direct_lstm
from psagml.optim.multistart import LANES, Landscape, LaneRule
from psagml.optim.transforms import to_unit_rms

NETWORK = "corrections"  # the entry of the weights that holds it


def corrected_rule(params: dict[str, Any], coordinates: Coordinates, factor: float = 1.0) -> LaneRule:
    return corrected_adam(params[NETWORK], coordinates.kinds, factor * TUNING.learning_rate, TUNING.decays)


def _papers_rule(params: dict[str, Any], coordinates: Coordinates, factor: float) -> optax.GradientTransformation:
    """LSTMs that were trained on the paper's problem: one for the surface, and the precoder's for each other block."""
    rules = {
        name: optax.chain(
            to_unit_rms(),
            direct_lstm(params["surface" if name == "surface" else "precoder"], 1.0),
            to_unit_rms(),
            optax.scale(factor * TUNING.learning_rate / 2),
        )
        for name in coordinates.blocks
    }
    split = functools.partial(coordinates.split, scaled=False)

    def update(gradient: Array, state: Any, point: Any = None) -> tuple[Array, Any]:
        found = {name: rules[name].update(block, state[name]) for name, block in split(gradient).items()}
        return jnp.concatenate([move.ravel() for move, _ in found.values()]), {n: x[1] for n, x in found.items()}

    return optax.GradientTransformation(lambda at: {n: rules[n].init(x) for n, x in split(at).items()}, update)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwarmThenLstm(General):
    """What `psa-gml-plus` runs beyond the paper's problem. It starts from no other method's design."""

    weights: Weights
    particles: int
    schedule: tuple[tuple[float, ...], ...]  # the swarm's coefficients at each iteration
    factor: float  # on the rule's steps

    def rule_for(self, coordinates: Coordinates) -> Any:
        rule_of = corrected_rule if NETWORK in self.weights.params else _papers_rule
        return rule_of(self.weights.params, coordinates, self.factor)

    def begin(self, key: PRNGKeyArray, coordinates: Coordinates, landscape: Landscape, points: Array) -> Array:
        """The swarm's best take the place of some random starts, whose variety the rest keep."""
        draw_key, swarm_key = jax.random.split(key)
        particles = random_points(coordinates, jax.random.normal(draw_key, (len(points), self.particles), points.dtype))
        best = swarmed(swarm_key, landscape, particles, np.reshape(self.schedule, (-1, 3)))[:, : LANES // 2]
        return points.at[:, -best.shape[1] :].set(best)

    def simpler(self, key: PRNGKeyArray, problem: Problem) -> Design | None:
        return None
