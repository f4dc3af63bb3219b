"""How many starts and steps a search gets. It follows from the shapes alone, so a new SNR compiles nothing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.methods.dual_uplink import powers
from psagml.methods.dual_uplink.tuning import TUNING, StagePlan
from psagml.methods.link import Link
from psagml.model.problem import Problem


class Stage(NamedTuple):
    runs: int  # the best of the stage before, or all the starts
    steps: int
    step_scale: float = 1.0  # on the rule's steps. A run from a random start has 1 or more


def _entry(values: Any, index: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


class Run(NamedTuple):
    """One start's passage through one stage. The stage's number is traced where all stages share a loop."""

    stages: Sequence[Stage]
    stage: Any
    dtype: Any

    @property
    def steps(self) -> Array:
        return _entry(np.array([stage.steps for stage in self.stages], np.int32), self.stage)

    @property
    def step_scale(self) -> Array:
        return _entry(np.array([stage.step_scale for stage in self.stages], self.dtype), self.stage)

    def tabulated(self, formula: Callable[[Stage, np.ndarray], np.ndarray]) -> Callable[[Array], Array]:
        """`formula(stage, steps taken)` as a function of the steps taken. NumPy computes it, so it costs no kernel."""
        tables = [formula(stage, np.arange(stage.steps + 1)) for stage in self.stages]
        first = _entry(np.cumsum([0, *map(len, tables)], dtype=np.int32), self.stage)
        return lambda taken: _entry(jnp.asarray(np.concatenate(tables), self.dtype), first + taken)


def _has_ample_antennas(sizes: Link | Problem) -> bool:
    return sizes.antennas >= TUNING.ample_antennas * sizes.columns


def default_starts(sizes: Link | Problem) -> int:
    if _has_ample_antennas(sizes):
        return TUNING.starts_if_ample
    return int(np.clip(TUNING.starts_per_rival * (sizes.columns - 1), *TUNING.starts_range))


def stages(link: Link, starts: int | None, steps: int) -> list[Stage]:
    """The last stage is one run of `steps`. Fewer than the default shorten the others too."""
    ample, count = _has_ample_antennas(link), starts or default_starts(link)
    first = StagePlan(1, int(np.clip(TUNING.first_steps_per_stream * link.columns, *TUNING.first_steps_range)), 1.0)
    if ample and link.goal is None:
        plans, finish = TUNING.ample_stages, TUNING.ample_finish
    elif powers.has_targets(link):
        plans, finish = (first, *TUNING.target_stages), TUNING.target_finish
    else:
        plans, finish = (first, *TUNING.free_stages), TUNING.free_finish
    if starts == 1:
        return [Stage(1, steps, plans[0].step_scale)]
    found = [Stage(-(-count // plan.one_in), min(plan.steps, steps), plan.step_scale) for plan in plans]
    if powers.has_targets(link):
        found[-1] = found[-1]._replace(steps=steps * (TUNING.valley_length_if_ample if ample else TUNING.valley_length))
    return [*found, Stage(1, steps, finish)]
