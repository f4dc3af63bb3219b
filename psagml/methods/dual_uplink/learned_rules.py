"""The update rules that `structured` can learn, each with how it is trained. Its weights say which one they are for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PRNGKeyArray

from psagml.methods.dual_uplink import rules, starts, training
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.schedule import Run
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.optim import learned
from psagml.optim.meta import Task

Params = dict[str, Any]
TRAINING_RIVALS = 6


class LearnedRule(NamedTuple):
    rule: Callable[[Params, Run], optax.GradientTransformation]
    init_params: Callable[[PRNGKeyArray], Params]
    task: Callable[[], Task]
    training_start: Callable[[PRNGKeyArray, Link], Point]
    learning_rate: float  # of meta-training
    plain_only: bool  # whether it takes nothing but the plain WSR of single antennas


def _table_task() -> Task:
    def rule(table: Params, steps: Any) -> optax.GradientTransformation:
        return rules.heavy_ball(lambda taken: rules.coefficients(jnp, table, steps, 1.0, taken))

    # The table is small enough to train through whole runs, and only their ends count.
    settings = {"horizons": (8, 12), "unroll": 12, "validation_steps": 10, "emphasis": 20.0}
    return training.among_rivals(training.task(rule, second_order=True, **settings))


TABLE = LearnedRule(
    rule=rules.tabled,
    init_params=lambda _: rules.untrained_table(),
    task=_table_task,
    training_start=lambda key, link: starts.at_random(key, Paths.of(link), TRAINING_RIVALS),
    learning_rate=2e-2,
    plain_only=False,
)


def _lstm_task() -> Task:
    horizons = (10, 10, 20, 20, 40, 60, 100)
    return training.task(rules.gated, horizons=horizons, unroll=5, validation_steps=20, emphasis=1.0)


GATED_LSTM = LearnedRule(
    rule=lambda params, run: rules.gated(params, run.steps, run.step_scale),
    init_params=lambda key: dict(zip(rules.LSTM_BLOCKS, map(learned.init_gated, jax.random.split(key)), strict=True)),
    task=_lstm_task,
    training_start=lambda key, link: jax.tree.map(lambda leaf: leaf[0], starts.at_random(key, Paths.of(link), 1)),
    learning_rate=5e-3,
    plain_only=True,
)


def rule_of(params: Params) -> LearnedRule:
    return GATED_LSTM if rules.LSTM_BLOCKS[0] in params else TABLE
