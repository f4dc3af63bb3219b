"""From the time slots of orthogonal access to the whole. Each of the K users is served for 1/K of the time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from psagml.aliases import Metrics, Shape
from psagml.model.bounds import bounds_of
from psagml.model.design import Design
from psagml.model.fields import with_arrays
from psagml.model.problem import Problem
from psagml.physics.hooks import ROBUST_RATES
from psagml.physics.shapes import infer_shapes
from psagml.physics.slots import entries_of_user, slot_design, slot_problem

Result = TypeVar("Result")
GivenDesign = TypeVar("GivenDesign", Design, Design | None)


def _user_axes(whole: Shape, in_slot: Shape) -> list[int]:
    """The axes of a metric that run over the users: those that are shorter in a slot, which has only one."""
    return [axis for axis, length in enumerate(whole) if in_slot[axis] != length]


def _with_slot_bounds(problem: Problem, slot: Problem, user: Int[Array, ""]) -> Problem:
    """`slot` with the problem's bounds. Those on rates are K times as high, since a slot has 1/K of the time."""
    whole_shapes, slot_shapes, limits = infer_shapes(problem).metrics, infer_shapes(slot).metrics, {}
    for bound in bounds_of(problem):
        shape = whole_shapes[bound.metric]
        limit = entries_of_user(
            jnp.broadcast_to(bound.limit, shape), _user_axes(shape, slot_shapes[bound.metric]), user
        )
        limits[bound.name] = limit * problem.users if bound.metric == "rates" else limit
    return with_arrays(slot, limits)


def for_each_slot(
    function: Callable[[Problem, GivenDesign, Array], Result], problem: Problem, design: GivenDesign
) -> Result:
    """`function(the slot's problem, its part of the design, its number)` for all slots, along a leading axis."""

    def in_slot(user: Int[Array, ""]) -> Result:
        slot = _with_slot_bounds(problem, slot_problem(problem, user), user)
        if design is None:
            return function(slot, design, user)
        return function(slot, slot_design(problem, design, user), user)

    return jax.vmap(in_slot)(jnp.arange(problem.users, dtype=np.int32))


def over_all_slots(problem: Problem, each: Metrics) -> Metrics:
    """The whole problem's metrics, from those of the slots along a leading axis.

    An entry that belongs to one user is that of the user's own slot, and any other is the mean over the slots. The
    users' rates then count for their share of the time.
    """
    shapes, metrics = infer_shapes(problem).metrics, {}
    for name, values in each.items():
        is_rate = name in ("rates", ROBUST_RATES)
        shape = shapes["rates" if is_rate else name]
        user_axes = _user_axes(shape, values.shape[1:])
        if user_axes:
            own = jnp.concatenate(list(values), user_axes[0])
            metrics[name] = jnp.broadcast_to(own / problem.users if is_rate else own, shape)
        else:
            metrics[name] = values.mean(0)
    return metrics
