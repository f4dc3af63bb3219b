"""Stage 6: from the metrics of the slices to those of the whole.

    metric = Σ_s share_s metric_s

Subcarriers and the scored fading draws have equal shares, and time slots have `slot_shares`.
"""

from collections.abc import Callable

import jax.numpy as jnp

from psagml.aliases import Metrics
from psagml.errors import InputError
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.slices import EACH, SLOT_SHARES, Slots
from psagml.physics.pipeline import combined_by_systems
from psagml.physics.slices import for_each_slice


def over_slices(problem: Problem, design: Design, each: Metrics) -> Metrics:
    """The means, each slice's own values as `each_NAME`, and what the systems' `combine` hooks add.

    Args:
        design: The whole design.
        each: The slices' metrics, along a leading axis.
    """
    assert problem.slices is not None
    for name in each:
        if name.startswith(EACH):
            raise InputError(f"with slices, names that begin with {EACH} are taken, so the metric {name} needs another")
    scored = {name: values[problem.slices.first_scored :] for name, values in each.items()}
    if isinstance(problem.slices, Slots):
        shares = design.variables[SLOT_SHARES]
        means = {
            name: (jnp.expand_dims(shares, range(1, values.ndim)) * values).sum(0) for name, values in scored.items()
        }
    else:
        means = {name: values.mean(0) for name, values in scored.items()}
    of_each = {EACH + name: values for name, values in each.items()}
    return means | of_each | combined_by_systems(problem, design, lambda: scored)


def measure_whole(measure_one: Callable[[Problem, Design], Metrics], problem: Problem, design: Design) -> Metrics:
    """The metrics of a problem with or without slices, from a function that gives those of one slice."""
    if problem.slices is None:
        return measure_one(problem, design)
    return over_slices(problem, design, for_each_slice(measure_one, problem, design))
