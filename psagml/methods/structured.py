"""The paper's idea on the structured coordinates: short runs choose the basin, and the best one is finished."""

import dataclasses
import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import require_count, require_positive
from psagml.methods import discrete, robust
from psagml.methods import structured_coordinates as coordinates
from psagml.methods.base import Learned, Method
from psagml.methods.structured_coordinates import Point
from psagml.model.link import Link
from psagml.model.problem import Problem, Solution
from psagml.optim import learned
from psagml.optim.ascent import Ascent, ascend
from psagml.optim.meta import Task
from psagml.optim.transforms import for_blocks, limit_speed, stay_on_spheres

Rule: TypeAlias = optax.GradientTransformation
WIDEST_SPREAD = 1.5  # of the last start's logits
LOGIT_TRAVEL = 9.0
# The surface's steps in a run that continues another, as a share of a first run's.
FINISHING, HARDENING, POLISHING = 0.25, 0.5, 0.02
DISCRETE_ATTEMPTS = 4


def _joined(surface: Rule, precoder: Rule, steps: Array | int) -> Rule:
    def logit_speed(count: Any) -> Any:
        # Slow at first, or users are switched off before the surface has had time to turn towards them.
        return LOGIT_TRAVEL * (0.2 + count / jnp.maximum(steps, 1)) / jnp.maximum(steps, 1)

    return for_blocks(
        {
            "surface": optax.chain(surface, stay_on_spheres()),
            "precoder": optax.chain(precoder, limit_speed(logit_speed)),
        }
    )


def _best(runs: Ascent) -> Ascent:
    return jax.tree.map(lambda leaf: leaf[jnp.argmax(runs.value)], runs)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search(Method):
    """`starts` short runs from random surfaces, then `steps` more on the best. One start takes just `steps`."""

    abilities = frozenset({"surfaces", "csi_error"})
    starts: int | None = None  # more users have more local optima, so the default grows with them
    steps: int = 60

    def rule(self, steps: int, boldness: float) -> Rule:
        raise NotImplementedError

    def population(self, problem: Problem | Link) -> int:
        return self.starts or int(np.clip(6 * (problem.users - 2), 8, 48))

    def search(self, key: PRNGKeyArray, link: Link) -> Ascent:
        def run(point: Point, steps: int, boldness: float) -> Ascent:
            return ascend(functools.partial(coordinates.objective, link), point, self.rule(steps, boldness), steps)

        starts = self.population(link)
        if starts == 1:
            return run(coordinates.start(key, link), self.steps, 1.0)
        short = min(self.steps, int(np.clip(5 * link.users, 20, 40)))
        spreads = jnp.linspace(0, WIDEST_SPREAD, starts, dtype=link.weights.dtype)
        points = jax.vmap(coordinates.start, (0, None, 0))(jax.random.split(key, starts), link, spreads)
        scouts = jax.vmap(lambda point: run(point, short, 1.0))(points)
        return run(_best(scouts).best, self.steps, FINISHING)

    def make_discrete(self, key: PRNGKeyArray, link: Link, point: Point) -> Ascent:
        """The best of a few attempts to harden a continuous design, each from a slightly shaken copy of it."""
        hardening, polishing = 2 * self.steps, self.steps // 2

        def attempt(key: PRNGKeyArray) -> Ascent:
            shaken = point["surface"] + 0.2 * jax.random.normal(key, point["surface"].shape, link.weights.dtype)
            hardened = discrete.harden(link, point | {"surface": shaken}, self.rule(hardening, HARDENING), hardening)
            swept = jax.lax.fori_loop(0, 2, lambda _, at: discrete.sweep_elements(link, at), hardened)
            return ascend(
                functools.partial(discrete.objective, link), swept, self.rule(polishing, POLISHING), polishing
            )

        return _best(jax.vmap(attempt)(jax.random.split(key, min(self.population(link), DISCRETE_ATTEMPTS))))

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        search_key, discrete_key = jax.random.split(key)
        run = self.search(search_key, link)
        if link.surface.discrete:
            run = self.make_discrete(discrete_key, link, run.best)
        if link.csi_error:
            run = robust.free_precoder(link, run.best, 3 * self.steps)
            W, v = robust.design(link, run.best)
        else:
            v = link.surface.coefficients(run.best["surface"])
            W = coordinates.precoder(link, link.channel(v), run.best["precoder"])
        return link.solution(problem, W, v, run.history)


def _lstm_rule(params: dict[str, Any], steps: Array | int, boldness: float = 1.0) -> Rule:
    surface = learned.gated_lstm(params["surface"], steps, 4.0 * boldness, momentum=1.0, width=4, floor=0.1, decay=2.0)
    return _joined(surface, learned.gated_lstm(params["precoder"], steps, 6.0, momentum=0.6), steps)


def lstm_optimizer(steps: int, step_size: float = 0.1) -> Rule:
    """The shipped LSTM of `structured`, as an optax optimizer for any real parameters.

    It minimises, like all of optax, and its `update` needs the parameters. It was trained on WSR problems alone.

    Args:
        steps: How many updates will be made. The step size falls to zero over them.
        step_size: Roughly how far each parameter moves in the first update.
    """
    require_count("steps", steps)
    require_positive("step_size", step_size)
    return learned.gated_lstm(Structured().params["surface"], steps, step_size, momentum=0.8, floor=0.1, decay=2.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Structured(Search, Learned):
    """The default method: the structured search, with a small meta-learned LSTM as its update rule.

    Attributes:
        starts: Short runs that compete to be finished. By default 6 (K - 2), within 8 to 48.
        steps: Gradient steps of the finishing run. With one start, these are all the steps.
        weights: From `train` or `load_method`; the shipped ones if not given.
    """

    name = "structured"
    network = "structured"
    learning_rate = 5e-3

    def rule(self, steps: int, boldness: float) -> Rule:
        return _lstm_rule(self.params, steps, boldness)

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        return dict(zip(("surface", "precoder"), map(learned.init_gated, jax.random.split(key)), strict=True))

    def task(self) -> Task:
        horizons = (10, 10, 20, 20, 40, 60, 100)
        return Task(coordinates.objective, _lstm_rule, horizons, unroll=5, validation_steps=20, emphasis=1.0)

    def training_start(self, key: PRNGKeyArray, link: Link) -> Point:
        return coordinates.start(key, link)


# Budget: surface step, logit step, β1, β2, and the power of the decay to zero. From scripts/tune_baselines.py.
TUNED_ADAM = {
    10: (0.8, 3.0, 0.3, 0.3, 1.0),
    20: (0.4, 6.0, 0.3, 0.1, 1.0),
    50: (0.4, 6.0, 0.5, 0.3, 1.0),
    100: (0.2, 3.0, 0.5, 0.5, 1.0),
    300: (0.2, 0.8, 0.5, 0.5, 1.0),
}


def adam_rule(settings: Any, steps: Any, boldness: float = 1.0) -> Rule:
    surface_size, logit_size, beta1, beta2, power = settings

    def adam(size: float) -> Rule:
        return optax.adam(lambda count: size * (1 - count / (steps + 1)) ** power, beta1, beta2, eps=1e-15)

    return _joined(adam(surface_size * boldness), adam(logit_size), steps)


@dataclasses.dataclass(frozen=True, kw_only=True)
class StructuredAdam(Search):
    """The structured search with Adam, at the settings tuned for the nearest step budget."""

    name = "structured-adam"

    def rule(self, steps: int, boldness: float) -> Rule:
        nearest = min(TUNED_ADAM, key=lambda budget: abs(np.log(budget / max(steps, 1))))
        return adam_rule(TUNED_ADAM[nearest], steps, boldness)
