"""The search's one loop, `compete`: runs of a few steps each, on fewer starts stage by stage.

On a CPU every run of every stage goes through the same compiled step, one after another, so that stages cost nothing
to compile. On an accelerator the runs of a stage go side by side, in a loop whose length is known.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from psagml.aliases import PyTree
from psagml.forms import side_by_side
from psagml.methods.dual_uplink import gradient, powers
from psagml.methods.dual_uplink.gradient import Evaluation, Point
from psagml.methods.dual_uplink.powers import Merit, PowerState
from psagml.methods.dual_uplink.schedule import Run, Stage
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.numerics import planes
from psagml.optim.ascent import finite_or_zero, select
from psagml.optim.transforms import unit_columns
from psagml.physics.rates import LN2

RuleForRun: TypeAlias = Callable[[Run], optax.GradientTransformation]  # builds the update rule of one run


class Candidate(NamedTuple):
    """A point with its merit. With a leading axis on every array, it is a pool of them."""

    point: Point
    rate_weights: Array | None  # as last assessed, if power control `needs_last_weights`
    merit: Merit

    @property
    def size(self) -> int:
        """The number of candidates in a pool."""
        return len(self.merit.value)

    @property
    def power_state(self) -> PowerState:
        return PowerState(self.point["log_powers"], self.rate_weights)

    def with_surface(self, coordinates: Array) -> "Candidate":
        return self._replace(point=self.point | {"surface": coordinates})

    def take(self, index: Array | int) -> "Candidate":
        """The pool's candidate at this index, or a pool of those at several."""
        return jax.tree.map(
            lambda leaf: leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), self
        )

    def put(self, chosen: Bool[Array, " size"], new: "Candidate") -> "Candidate":
        """The pool with `new` in the places that are `chosen`. A selection is one kernel, where a scatter is a loop."""
        return jax.vmap(select, (0, None, 0))(chosen, new, self)


class Outcome(NamedTuple):
    """What a competition ends with."""

    pool: Candidate  # those that ran in the last stage are at their best points
    winner: Candidate
    history: Float[Array, " steps"]  # the WSR during the winner's last run


def candidates(link: Link, points: Point) -> Candidate:
    """A pool of points that are not yet assessed."""
    zeros = jnp.zeros_like(points["log_powers"])
    worst = Merit(shortfall=zeros[:, 0] + 1, value=zeros[:, 0])
    return Candidate(points, zeros if powers.needs_last_weights(link) else None, worst)


# One run


class _Ascending(NamedTuple):
    kept: Candidate  # the best so far, or the latest that was scored
    history: Array
    rule_state: PyTree
    point: Point


def _moved(link: Link, point: Point, evaluation: Evaluation, moves: Point) -> Point:
    """The point after the rule's moves. Powers are rescaled in each slot, and the other blocks get unit length."""
    log_powers = powers.stepped(evaluation.operating, evaluation.assessment, point["log_powers"], moves["log_powers"])
    moved = {"log_powers": log_powers}
    if "surface" in point:
        moved["surface"] = link.surface.normalised(point["surface"] + moves["surface"])
    if "combiners" in point:
        moved["combiners"] = unit_columns(point["combiners"] + moves["combiners"])
    return moved


def _penalties(stage: Stage, taken: np.ndarray) -> np.ndarray:
    """The pull to the discrete choices after each of these numbers of steps. It grows geometrically over the stage."""
    first, last = TUNING.penalties
    return first * (last / first) ** (taken / max(stage.steps, 1))


def _ascend(
    paths: Paths, first: Candidate, run: Run, rule_for: RuleForRun, rounds: bool, hardening: bool
) -> tuple[Candidate, Array]:
    """One run from the candidate `first`: the candidate at which it ends, and its WSR at each step.

    In the last stage it ends at the best point that it has seen. In any other it ends at its latest point, from which
    the next stage carries on.
    """
    link, rule = paths.link, rule_for(run)
    wsr_weights = jnp.repeat(link.weights, link.streams) / LN2  # for rates in nats
    penalty_at = run.tabulated(_penalties) if hardening else lambda _: None
    # Under rate targets the merit is only an estimate, and under a penalty it is not what the run optimises. Both keep
    # the last point, and not the best.
    keeps_best = not (powers.has_targets(link) or hardening)

    def step(taken: Array, state: _Ascending) -> _Ascending:
        """Score the point, keep it if it counts, and move it by the rule."""
        kept, history, rule_state, point = state
        with jax.named_scope("gradient"):
            evaluation, uphill = gradient.uphill_from(paths, point, kept.rate_weights, rounds, penalty_at(taken))
        rate_weights = None if kept.rate_weights is None else evaluation.assessment.rate_weights
        here = Candidate(point, rate_weights, evaluation.assessment.merit)
        kept = select(here.merit.beats(kept.merit), here, kept) if keeps_best else here
        history = history.at[taken].set(planes.total(wsr_weights * evaluation.mmse.uplink.rates), mode="drop")
        with jax.named_scope("update_rule"):
            moves, rule_state = rule.update(jax.tree.map(jnp.negative, finite_or_zero(uphill)), rule_state, point)
            return _Ascending(kept, history, rule_state, _moved(link, point, evaluation, moves))

    is_last_stage = run.stage == len(run.stages) - 1
    steps = run.stages[run.stage].steps if isinstance(run.stage, int) else run.steps
    # One more pass scores the last iterate. A run that another will continue has no need of it.
    passes = steps + is_last_stage  # a sum and no `if`, since the stage may be traced
    unscored = first._replace(merit=Merit(jnp.full((), np.inf, run.dtype), jnp.zeros((), run.dtype)))
    history = jnp.zeros(run.stages[-1].steps + 1, run.dtype)
    start = _Ascending(unscored, history, rule.init(first.point), first.point)
    end = jax.lax.fori_loop(np.int32(0), passes, step, start)
    return end.kept._replace(point=select(is_last_stage, end.kept.point, end.point)), end.history


# All runs

_Ascend: TypeAlias = Callable[[Candidate, Array | int], tuple[Candidate, Array]]  # of a start and its stage's number


class _Finals(NamedTuple):
    pool: Candidate
    indices: Int[Array, " finalists"]  # of those in the pool that ran in the last stage
    histories: Float[Array, "finalists steps"]


def _in_series(ascend: _Ascend, pool: Candidate, stages: Sequence[Stage]) -> _Finals:
    """Run the stages one run after another, each from the best candidate that is waiting for that stage."""

    def run_next(state: tuple[Candidate, Array], stage: Array) -> tuple[tuple[Candidate, Array], PyTree]:
        pool, stages_passed = state
        index = pool.merit.best(among=stages_passed == stage)
        found, history = ascend(pool.take(index), stage)
        chosen = np.arange(pool.size) == index
        return (pool.put(chosen, found), stages_passed + chosen), (index, history)

    stage_of_each_run = np.repeat(np.arange(len(stages), dtype=np.int32), [stage.runs for stage in stages])
    first = (pool, jnp.zeros(pool.size, np.int32))
    (pool, _), (indices, histories) = jax.lax.scan(run_next, first, jnp.asarray(stage_of_each_run))
    finalists = stages[-1].runs
    return _Finals(pool, indices[-finalists:], histories[-finalists:])


def _side_by_side(ascend: _Ascend, pool: Candidate, stages: Sequence[Stage]) -> _Finals:
    """Run the stages with all the runs of a stage under one `vmap`."""

    def put_at(indices: Array, leaves: Array, new: Array) -> Array:
        return leaves.at[indices].set(new)

    still_in: Array | bool = True
    for number, stage in enumerate(stages):
        indices = pool.merit.leaders(stage.runs, among=still_in)
        found, histories = jax.vmap(lambda start, number=number: ascend(start, number))(pool.take(indices))
        still_in = (np.arange(pool.size)[:, None] == indices[None]).any(1)
        pool = jax.tree.map(functools.partial(put_at, indices), pool, found)
    return _Finals(pool, indices, histories)


def compete(
    paths: Paths,
    pool: Candidate,
    stages: Sequence[Stage],
    rule: RuleForRun,
    rounds: bool = False,
    hardening: bool = False,
) -> Outcome:
    """Run the stages, each on the best that came through the one before, and return the pool and its winner.

    Args:
        rounds: Whether the surface is rounded to its discrete choices at every step.
        hardening: Whether a growing penalty draws it to them.
    """

    def ascend(start: Candidate, stage: Array | int) -> tuple[Candidate, Array]:
        return _ascend(paths, start, Run(stages, stage, paths.link.weights.dtype), rule, rounds, hardening)

    run_stages = _side_by_side if side_by_side() else _in_series
    pool, indices, histories = run_stages(ascend, pool, stages)
    best = 0 if stages[-1].runs == 1 else pool.take(indices).merit.best()
    return Outcome(pool, pool.take(indices[best]), histories[best])
