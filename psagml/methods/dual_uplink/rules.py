"""Update rules for the search's points: a heavy ball with a learned table of steps, Adam, and gated LSTMs.

Each is fed the direction of `gradient.uphill_from`, negated as optax expects. That direction is already normalised, so
one step size suits every SNR. A rule's `steps` and `step_scale` are those of a `Stage`.

A run from a random start has an *opening*: its first few steps, which are long. After it, the steps shrink
geometrically. Log powers take the steps that power control asks for, within a limit.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from psagml.aliases import AnyArray, ArrayModule, PyTree
from psagml.methods.dual_uplink.schedule import Run, Stage
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.optim.gated_lstm import gated_lstm
from psagml.optim.transforms import for_blocks, limit_speed

KNOTS = 5  # the table's entries, which are spread evenly over the opening
LSTM_BLOCKS = ("surface", "precoder")  # as weights files name them. The second moves the log powers
TUNED_ADAM = (3.0, 0.7, 0.9, 2.0)  # the settings of `adam`, from scripts/tune_baselines.py
_ADAM_EPSILON = 1e-3  # directions have about unit length, so this damps only the elements that have converged


def _opening_steps(xp: ArrayModule, steps: AnyArray, step_scale: float) -> AnyArray:
    """The length of the opening, which is 0 unless the run is from a random start."""
    return xp.minimum(steps, TUNING.opening_steps) * (step_scale >= 1)


def _progress(xp: ArrayModule, taken: AnyArray, count: AnyArray) -> AnyArray:
    """The share of a run that has passed: 0 at the first of `count` steps, and 1 at the last."""
    return xp.clip(taken / xp.maximum(count - 1, 1), 0, 1)


def _power_limit(xp: ArrayModule, taken: AnyArray, opening: AnyArray) -> AnyArray:
    """The longest step of a log power."""
    first, last = TUNING.opening_power_steps
    return xp.where(taken < opening, first + (last - first) * _progress(xp, taken, opening), 1)


# The heavy ball and its table


def untrained_table() -> dict[str, np.ndarray]:
    """The step's logarithm and the momentum's logit at each knot: steps that fall from 1 to 0.2, at momentum 0.6."""
    rows = {"surface_step": np.log(np.geomspace(1.0, 0.2, KNOTS)), "momentum": np.full(KNOTS, 0.4)}
    return {name: row.astype(np.float32) for name, row in rows.items()}


def _interpolated(xp: ArrayModule, row: Float[AnyArray, " knots"], place: AnyArray) -> AnyArray:
    """The row at a fractional index from 0 to `KNOTS` − 1, with straight lines between its entries."""
    return sum(row[n] * xp.maximum(1 - abs(place - n), 0) for n in range(KNOTS))


def coefficients(
    xp: ArrayModule, table: Mapping[str, AnyArray], steps: AnyArray, step_scale: float, taken: AnyArray
) -> Float[AnyArray, "*taken 3"]:
    """The step size, the momentum and the limit on a log power's step, after `taken` of a run's `steps`.

    The three lie along the last axis. In the opening, the first two are interpolated from the table. After it the step
    size falls geometrically, and the momentum is a constant that is nearer to 1 for a smaller `step_scale`.
    """
    opening = _opening_steps(xp, steps, step_scale)
    place = _progress(xp, taken, opening) * (KNOTS - 1)
    opening_log_size = _interpolated(xp, table["surface_step"], place)
    opening_momentum = 1 / (1 + xp.exp(-_interpolated(xp, table["momentum"], place)))

    later_scale = step_scale if step_scale < 1 else TUNING.after_opening
    first, last = TUNING.refining_steps
    log_fall = _progress(xp, taken - opening, steps - opening) * math.log(last / first)
    steepest_log_fall = (taken - opening) * math.log(TUNING.least_decay)
    later_log_size = math.log(first * later_scale) + xp.maximum(log_fall, steepest_log_fall)
    later_momentum = 1 - TUNING.friction * math.sqrt(later_scale)

    size = xp.exp(xp.where(taken < opening, opening_log_size, later_log_size)) * max(step_scale, 1)
    momentum = xp.where(taken < opening, opening_momentum, later_momentum)
    return xp.stack([size, momentum, _power_limit(xp, taken, opening)], -1)


class _Momentum(NamedTuple):
    taken: Array
    velocity: dict[str, Array]  # of every block but the log powers


def heavy_ball(coefficients_at: Callable[[Array], Array]) -> optax.GradientTransformation:
    """velocity ← momentum · velocity + size · uphill, with the `coefficients` of each number of steps taken."""

    def init(point: PyTree) -> _Momentum:
        velocity = {name: jnp.zeros_like(block) for name, block in point.items() if name != "log_powers"}
        return _Momentum(jnp.zeros((), jnp.int32), velocity)

    def update(downhill: PyTree, state: PyTree, point: PyTree = None) -> tuple[PyTree, _Momentum]:
        size, momentum, limit = coefficients_at(state.taken).astype(downhill["log_powers"].dtype)
        velocity = {name: momentum * old - size * downhill[name] for name, old in state.velocity.items()}
        moves = velocity | {"log_powers": jnp.clip(-downhill["log_powers"], -limit, limit)}
        return moves, _Momentum(state.taken + 1, velocity)

    return optax.GradientTransformation(init, update)


def tabled(table: Mapping[str, np.ndarray], run: Run) -> optax.GradientTransformation:
    """The heavy ball for one run of the search, with all its coefficients computed beforehand."""
    return heavy_ball(run.tabulated(lambda stage, taken: coefficients(np, table, stage.steps, stage.step_scale, taken)))


# Adam and the LSTMs


def _with_rule_for_powers(
    rule: optax.GradientTransformation, for_powers: optax.GradientTransformation
) -> optax.GradientTransformation:
    """One rule for the log powers, and a copy of the other for each further block that a point has."""

    def joined(point: PyTree) -> optax.GradientTransformation:
        return for_blocks({name: for_powers if name == "log_powers" else rule for name in point})

    def init(point: PyTree) -> PyTree:
        return joined(point).init(point)

    def update(downhill: PyTree, state: PyTree, point: PyTree = None) -> tuple[PyTree, PyTree]:
        return joined(point).update(downhill, state, point)

    return optax.GradientTransformation(init, update)


def adam(settings: tuple[float, ...] | Array, run: Run) -> optax.GradientTransformation:
    """Adam for one run of the search. The powers move as under `tabled`.

    Args:
        settings: The first step size, β1, β2, and the exponent with which the step size falls to zero.
    """
    first_size, beta1, beta2, exponent = settings

    def step_size(count: AnyArray) -> Array:
        return run.step_scale * first_size * (1 - count / (run.steps + 1)) ** exponent

    def power_limits(stage: Stage, taken: np.ndarray) -> np.ndarray:
        return _power_limit(np, taken, _opening_steps(np, stage.steps, stage.step_scale))

    limit = run.tabulated(power_limits)

    def move_powers(downhill: PyTree, taken: PyTree, point: PyTree = None) -> tuple[Array, Array]:
        return jnp.clip(-downhill, -limit(taken), limit(taken)), taken + 1

    for_powers = optax.GradientTransformation(lambda _: jnp.zeros((), jnp.int32), move_powers)
    return _with_rule_for_powers(optax.adam(step_size, beta1, beta2, eps=_ADAM_EPSILON), for_powers)


def gated(params: PyTree, steps: Array | int, step_scale: Array | float = 1.0) -> optax.GradientTransformation:
    """The gated LSTMs, one for the surface and one for the powers. They take no combiners.

    The numbers here are those that the shipped weights were trained with, and suit no others.
    """

    def power_speed(count: AnyArray) -> Array:
        # The most that a log power may move in this step.
        # It is small at first, or users are switched off before the surface has had time to turn towards them.
        return 9 * (0.2 + count / jnp.maximum(steps, 1)) / jnp.maximum(steps, 1)

    of_surface, of_powers = (params[block] for block in LSTM_BLOCKS)
    for_surface = gated_lstm(of_surface, steps, step_size=4 * step_scale, momentum=1.0, width=4, floor=0.1, decay=2.0)
    for_powers = optax.chain(gated_lstm(of_powers, steps, step_size=6.0, momentum=0.6), limit_speed(power_speed))
    return _with_rule_for_powers(for_surface, for_powers)
