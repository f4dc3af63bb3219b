"""How many starts and steps a search gets. It follows from the shapes alone, so a new SNR compiles nothing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.aliases import AnyArray
from psagml.backend.devices import ceil_div
from psagml.methods.dual_uplink import powers
from psagml.methods.dual_uplink.tuning import TUNING, StagePlan
from psagml.methods.link import Link
from psagml.model.problem import Problem


class Stage(NamedTuple):
    """One stage of the search, in which each of several starts takes some steps."""

    runs: int  # how many starts run in it: the best of the stage before, or at first all of them
    steps: int
    step_scale: float = 1.0  # a factor on the rule's steps. A run from a random start has 1 or more


def _entry(values: AnyArray, index: Array | int) -> Array:
    """`values[index]`, without the cost of allowing for a negative index."""
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


class Run(NamedTuple):
    """One start's passage through one stage."""

    stages: Sequence[Stage]
    stage: Array | int  # its number, which is traced where all stages share a loop
    dtype: np.dtype

    @property
    def steps(self) -> Array:
        return _entry(np.array([stage.steps for stage in self.stages], np.int32), self.stage)

    @property
    def step_scale(self) -> Array:
        return _entry(np.array([stage.step_scale for stage in self.stages], self.dtype), self.stage)

    def tabulated(self, formula: Callable[[Stage, np.ndarray], np.ndarray]) -> Callable[[Array], Array]:
        """`formula(stage, steps taken)` as a function of the steps taken. NumPy computes it, so it costs no kernel."""
        tables = [formula(stage, np.arange(stage.steps + 1)) for stage in self.stages]
        first_row = _entry(np.cumsum([0, *map(len, tables)], dtype=np.int32), self.stage)
        return lambda taken: _entry(jnp.asarray(np.concatenate(tables), self.dtype), first_row + taken)


def _has_ample_antennas(sizes: Link | Problem) -> bool:
    return sizes.antennas >= TUNING.ample_antennas * sizes.columns


def default_starts(sizes: Link | Problem) -> int:
    """The number of random starts. It grows with the streams, whose competition makes local optima."""
    if _has_ample_antennas(sizes):
        return TUNING.starts_if_ample
    return int(np.clip(TUNING.starts_per_rival * (sizes.columns - 1), *TUNING.starts_range))


def _plans(link: Link) -> tuple[tuple[StagePlan, ...], float]:
    """The stages in which starts compete, and the step scale of the finishing run."""
    if _has_ample_antennas(link) and link.goal is None:
        return TUNING.ample_stages, TUNING.ample_finish
    first_steps = int(np.clip(TUNING.first_steps_per_stream * link.columns, *TUNING.first_steps_range))
    first = StagePlan(one_in=1, steps=first_steps, step_scale=1.0)
    if powers.has_targets(link):
        return (first, *TUNING.target_stages), TUNING.target_finish
    return (first, *TUNING.free_stages), TUNING.free_finish


def stages(link: Link, starts: int | None, steps: int) -> list[Stage]:
    """The stages of a search. The last is one run of `steps`, and fewer than the default shorten the others too."""
    plans, finishing_scale = _plans(link)
    if starts == 1:
        return [Stage(1, steps, plans[0].step_scale)]
    starts = starts or default_starts(link)
    competing = [Stage(ceil_div(starts, plan.one_in), min(plan.steps, steps), plan.step_scale) for plan in plans]
    if powers.has_targets(link):
        length = TUNING.valley_length_if_ample if _has_ample_antennas(link) else TUNING.valley_length
        competing[-1] = competing[-1]._replace(steps=length * steps)
    return [*competing, Stage(1, steps, finishing_scale)]
