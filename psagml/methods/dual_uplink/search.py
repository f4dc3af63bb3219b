"""The search's one loop: runs of a few steps each, on fewer starts stage by stage.

On a CPU every run of every stage goes through the same compiled step, one after another, so that stages cost nothing
to compile. On an accelerator the runs of a stage go side by side, in a loop whose length is known.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from psagml.forms import side_by_side
from psagml.methods.dual_uplink import gradient, powers
from psagml.methods.dual_uplink.gradient import Evaluation, Point
from psagml.methods.dual_uplink.powers import Merit
from psagml.methods.dual_uplink.schedule import Run, Stage
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.numerics import planes
from psagml.optim.ascent import finite_or_zero, select
from psagml.optim.transforms import unit_columns
from psagml.physics.rates import LN2

Rule = Callable[[Run], optax.GradientTransformation]


class Candidate(NamedTuple):
    point: Point
    rate_weights: Array | None  # as last assessed, if power control `remembers` them
    merit: Merit

    def take(self, index: Any) -> "Candidate":
        """From a pool, which has a leading axis."""
        return jax.tree.map(
            lambda leaf: leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), self
        )

    def put(self, chosen: Array, new: "Candidate") -> "Candidate":
        """With `new` in the places that are `chosen`. A selection is one kernel, where a scatter is a loop."""
        return jax.vmap(select, (0, None, 0))(chosen, new, self)


class Outcome(NamedTuple):
    pool: Candidate  # those that ran in the last stage are at their best points
    winner: Candidate
    history: Array  # the WSR during the winner's last run


def candidates(link: Link, points: Point) -> Candidate:
    """A pool of points that are not yet assessed."""
    zeros = jnp.zeros_like(points["log_powers"])
    return Candidate(points, zeros if powers.remembers(link) else None, Merit(zeros[:, 0] + 1, zeros[:, 0]))


def _moved(link: Link, point: Point, seen: Evaluation, moves: Point) -> Point:
    after = {"log_powers": powers.stepped(seen.at, seen.found, point["log_powers"], moves["log_powers"])}
    if "surface" in point:
        after["surface"] = link.surface.normalised(point["surface"] + moves["surface"])
    if "combiners" in point:
        after["combiners"] = unit_columns(point["combiners"] + moves["combiners"])
    return after


def _penalties(stage: Stage, taken: np.ndarray) -> np.ndarray:
    first, last = TUNING.penalties
    return first * (last / first) ** (taken / max(stage.steps, 1))


def _ascend(
    paths: Paths, first: Candidate, run: Run, rule: Rule, hard: bool, hardening: bool
) -> tuple[Candidate, Array]:
    """One run, and its history. It ends at its best point in the last stage, and else where the next will carry on."""
    link, update = paths.link, rule(run)
    weights = jnp.repeat(link.weights, link.streams) / LN2
    penalty = run.tabulated(_penalties) if hardening else lambda _: None
    # Under targets a merit is an estimate, and under a penalty it is not the aim, so there the last point counts.
    keeps_best = not (powers.has_targets(link) or hardening)

    def step(count: Array, carry: tuple[Candidate, Array, Any, Point]) -> tuple[Candidate, Array, Any, Point]:
        kept, history, rule_state, point = carry
        with jax.named_scope("gradient"):
            seen, uphill = gradient.uphill_from(paths, point, kept.rate_weights, hard, penalty(count))
        here = Candidate(point, None if kept.rate_weights is None else seen.found.rate_weights, seen.found.merit)
        kept = select(here.merit.beats(kept.merit), here, kept) if keeps_best else here
        history = history.at[count].set(planes.total(weights * seen.measured.uplink.rates), mode="drop")
        with jax.named_scope("update_rule"):
            moves, rule_state = update.update(jax.tree.map(jnp.negative, finite_or_zero(uphill)), rule_state, point)
            return kept, history, rule_state, _moved(link, point, seen, moves)

    is_last = run.stage == len(run.stages) - 1
    # One more pass scores the last iterate. A run that another will continue has no need of it.
    passes = (run.stages[run.stage].steps if isinstance(run.stage, int) else run.steps) + is_last
    unscored = first._replace(merit=Merit(jnp.full((), np.inf, run.dtype), jnp.zeros((), run.dtype)))
    history = jnp.zeros(run.stages[-1].steps + 1, run.dtype)
    kept, history, _, point = jax.lax.fori_loop(
        np.int32(0), passes, step, (unscored, history, update.init(first.point), first.point)
    )
    return kept._replace(point=select(is_last, kept.point, point)), history


Ascend = Callable[[Candidate, Any], tuple[Candidate, Array]]  # (a start, its stage's number)


def _in_series(ascend: Ascend, pool: Candidate, stages: Sequence[Stage]) -> tuple[Candidate, Array, Array]:
    """The pool, and the last stage's places in it with their histories."""

    def run(state: tuple[Candidate, Array], stage: Array) -> tuple[tuple[Candidate, Array], Any]:
        pool, passed = state
        index = pool.merit.best(passed == stage)
        found, history = ascend(pool.take(index), stage)
        chosen = np.arange(len(passed)) == index
        return (pool.put(chosen, found), passed + chosen), (index, history)

    timetable = np.repeat(np.arange(len(stages), dtype=np.int32), [stage.runs for stage in stages])
    passed = jnp.zeros(len(pool.merit.value), np.int32)  # how many stages each has been through
    (pool, _), (indices, histories) = jax.lax.scan(run, (pool, passed), jnp.asarray(timetable))
    return pool, indices[-stages[-1].runs :], histories[-stages[-1].runs :]


def _side_by_side(ascend: Ascend, pool: Candidate, stages: Sequence[Stage]) -> tuple[Candidate, Array, Array]:
    """As `_in_series`."""
    places = np.arange(len(pool.merit.value))
    among: Array | bool = True
    for number, stage in enumerate(stages):
        indices = pool.merit.leaders(stage.runs, among)
        found, histories = jax.vmap(lambda start, number=number: ascend(start, number))(pool.take(indices))
        among = (places[:, None] == indices[None]).any(1)
        pool = jax.tree.map(lambda leaves, new, at=indices: leaves.at[at].set(new), pool, found)
    return pool, indices, histories


def compete(
    paths: Paths, pool: Candidate, stages: Sequence[Stage], rule: Rule, hard: bool = False, hardening: bool = False
) -> Outcome:
    """Run the stages, each on the best that came through the one before.

    Args:
        hard: Whether the surface keeps its discrete choices.
        hardening: Whether a growing penalty draws it to them.
    """

    def ascend(start: Candidate, stage: Any) -> tuple[Candidate, Array]:
        return _ascend(paths, start, Run(stages, stage, paths.link.weights.dtype), rule, hard, hardening)

    pool, indices, histories = (_side_by_side if side_by_side() else _in_series)(ascend, pool, stages)
    best = 0 if stages[-1].runs == 1 else pool.take(indices).merit.best()
    return Outcome(pool, pool.take(indices[best]), histories[best])
