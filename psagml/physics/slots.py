"""A problem in which each user has a time slot and a design of its own, as one problem for each slot."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psagml.model.bounds import bounds_of
from psagml.model.design import Design
from psagml.model.fields import declared, own_arrays, with_arrays
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.physics.metrics import SLOT_COEFFICIENTS, infer_shapes
from psagml.physics.rates import users_of


def _alone(problem: Problem, user: Any, bounded: bool) -> Problem:
    """The problem of this user's slot, for one that has been through `prepare_problem`."""
    count, users, objective = problem.users, users_of(problem), objective_of(problem)

    def rows(array: Any) -> Any:
        return jnp.asarray(array).reshape(count, -1, array.shape[-1])[user]

    def own(array: Any, axes: tuple[str, ...]) -> Any:
        for axis in (number for number, name in enumerate(axes) if name == "K"):
            array = jnp.take(array, user[None], axis)
        return array

    systems: list[Any] = [one for one in problem.systems if not one.gives_slots]
    systems = [
        dataclasses.replace(one, **{n: own(x, declared(one.__class__)[n].axes) for n, x in own_arrays(one).items()})
        for one in systems
    ]
    by_rate = not objective.built_in or (objective.of_rates and objective.spends_all)
    alone = dataclasses.replace(
        problem,
        H_t=users.H[:0],
        H_r=rows(users.H),
        H_d=None if problem.H_d is None else rows(problem.H_d),
        reflects=jnp.broadcast_to(rows(users.reflects)[:1], (1, problem.elements)),
        weights=jnp.ones(1, problem.weights.dtype),
        objective="wsr" if by_rate else problem.objective,
        system=systems,
        min_rates=None if problem.min_rates is None else problem.min_rates[:1],
    )
    if not bounded:
        return alone
    whole, single, limits = infer_shapes(problem).metrics, infer_shapes(alone).metrics, {}
    for bound in bounds_of(problem):
        axes = tuple("K" * (ours != all_) for ours, all_ in zip(single[bound.metric], whole[bound.metric], strict=True))
        limit = own(jnp.broadcast_to(bound.limit, whole[bound.metric]), axes)
        limits[bound.name] = limit * (count if bound.metric == "rates" else 1)
    return with_arrays(alone, limits)


def for_each_slot(
    function: Callable[[Problem, Any, Any], Any], problem: Problem, design: Design | None, bounded: bool = True
) -> Any:
    """`function(the slot's problem, its part of the design, its number)`, with a leading axis of slots.

    A design without slots stands for each of them. Unless `bounded`, the bounds are not cut to the slot.
    """

    def run(user: Any) -> Any:
        if design is None:
            return function(_alone(problem, user, bounded), None, user)
        variables = {name: jnp.asarray(value)[user] for name, value in design.variables.items()}
        v_t, v_r = (variables.pop(name, v) for name, v in zip(SLOT_COEFFICIENTS, (design.v_t, design.v_r), strict=True))
        W = jnp.asarray(design.W).reshape(problem.antennas, problem.users, -1)[:, user]
        return function(_alone(problem, user, bounded), Design(W, v_t, v_r, variables), user)

    return jax.vmap(run)(np.arange(problem.users, dtype=np.int32))


def joined(slots: Design) -> Design:
    """One design from those of the slots."""
    variables = dict(slots.variables) | dict(zip(SLOT_COEFFICIENTS, (slots.v_t, slots.v_r), strict=True))
    W = slots.W.swapaxes(0, 1).reshape(slots.W.shape[1], -1)
    return Design(W, slots.v_t[0], slots.v_r[0], variables)


def averaged(problem: Problem, metrics: dict[str, Any]) -> dict[str, Any]:
    """Over the time. An entry that belongs to one user is its own slot's, and a rate counts for that share."""
    found, shapes = {}, infer_shapes(problem).metrics
    for name, each in metrics.items():
        shape = shapes.get(name, shapes["rates"])  # `robust_rates` is not listed
        if each.shape[1:] == shape:
            found[name] = each.mean(0)
        else:
            axis = next(n for n, size in enumerate(shape) if size != each.shape[n + 1])
            mine = jnp.concatenate(list(each), axis) / (problem.users if name.endswith("rates") else 1)
            found[name] = jnp.broadcast_to(mine, shape)
    return found
