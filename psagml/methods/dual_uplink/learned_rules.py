"""The two update rules that `structured` can learn, each with how it is trained. Weights say which one they are for."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.methods.dual_uplink import rules, starts, training
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.schedule import Run
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.optim.gated_lstm import init_gated_lstm
from psagml.optim.meta import Task
from psagml.optim.rule import LearnedRule

_STARTS_IN_TRAINING = 6  # enough that the table learns to spread its starts, as suits a search that keeps the best


class SearchRule(NamedTuple):
    """A learned rule, with how the search runs it and how it is trained."""

    learned_rule: LearnedRule  # for one run from a random start
    for_run: Callable[[PyTree, Run], optax.GradientTransformation]  # the same, for a run of any stage
    task: Callable[[], Task]
    training_start: Callable[[PRNGKeyArray, Link], Point]
    learning_rate: float  # of meta-training
    plain_only: bool  # whether it takes nothing but the plain WSR of single antennas


def _heavy_ball(table: PyTree, steps: Array | int) -> optax.GradientTransformation:
    return rules.heavy_ball(lambda taken: rules.coefficients(jnp, table, steps, 1.0, taken))


def _table_task() -> Task:
    # The table is small enough to train through whole runs, and the high emphasis makes only their ends count.
    one_start = training.task(
        TABLE.learned_rule, horizons=(8, 12), unroll=12, validation_steps=10, emphasis=20.0, second_order=True
    )
    return training.best_of_several(one_start)


TABLE = SearchRule(
    learned_rule=LearnedRule(init=lambda key: rules.untrained_table(), build=_heavy_ball),
    for_run=rules.tabled,
    task=_table_task,
    training_start=lambda key, link: starts.at_random(key, Paths.of(link), _STARTS_IN_TRAINING),
    learning_rate=2e-2,
    plain_only=False,
)


def _init_lstms(key: PRNGKeyArray) -> PyTree:
    return dict(zip(rules.LSTM_BLOCKS, map(init_gated_lstm, jax.random.split(key)), strict=True))


def _lstm_task() -> Task:
    horizons = (10, 10, 20, 20, 40, 60, 100)  # short runs are drawn more often, since they end sooner
    return training.task(GATED_LSTM.learned_rule, horizons=horizons, unroll=5, validation_steps=20, emphasis=1.0)


def _one_start(key: PRNGKeyArray, link: Link) -> Point:
    return jax.tree.map(lambda leaf: leaf[0], starts.at_random(key, Paths.of(link), 1))


GATED_LSTM = SearchRule(
    learned_rule=LearnedRule(init=_init_lstms, build=rules.gated),
    for_run=lambda params, run: rules.gated(params, run.steps, run.step_scale),
    task=_lstm_task,
    training_start=_one_start,
    learning_rate=5e-3,
    plain_only=True,
)


def rule_of(params: PyTree) -> SearchRule:
    """The rule that these parameters are for."""
    return GATED_LSTM if rules.LSTM_BLOCKS[0] in params else TABLE
