"""The problem and the design of one user's time slot, under orthogonal access."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from psagml.aliases import AnyArray
from psagml.model.design import Design
from psagml.model.fields import declared, own_arrays
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.system import System
from psagml.physics.channel import users_of

SLOT_COEFFICIENTS = ("slot_v_t", "slot_v_r")  # the variables that hold each slot's v_t and v_r


def entries_of_user(array: AnyArray, user_axes: list[int], user: Int[Array, ""]) -> AnyArray:
    """The array with this user's entry alone along these axes, which keep a length of 1."""
    for axis in user_axes:
        array = jnp.take(array, user[None], axis)
    return array


def _system_in_slot(system: System, user: Int[Array, ""]) -> System:
    changes: dict[str, Any] = {}
    for name, value in own_arrays(system).items():
        user_axes = [number for number, axis in enumerate(declared(type(system))[name].axes) if axis == "K"]
        changes[name] = entries_of_user(value, user_axes, user)
    return dataclasses.replace(system, **changes)  # type: ignore[type-var]


def slot_problem(problem: Problem, user: Int[Array, ""]) -> Problem:
    """The problem of this user alone, from a prepared one. Its bounds are still those of the whole.

    The user is listed in H_r whatever its side, since its number is traced, and `reflects` says where it really is.
    An objective that only grows with the rates becomes the user's rate.
    """
    users, objective = users_of(problem), objective_of(problem)

    def own_rows(array: AnyArray) -> Array:
        return jnp.asarray(array).reshape(problem.users, -1, array.shape[-1])[user]

    goes_by_rate = not objective.built_in or (objective.of_rates and objective.spends_all)
    return dataclasses.replace(
        problem,
        H_t=users.H[:0],
        H_r=own_rows(users.H),
        H_d=None if problem.H_d is None else own_rows(problem.H_d),
        reflects=jnp.broadcast_to(own_rows(users.reflects)[:1], (1, problem.elements)),
        weights=jnp.ones(1, problem.weights.dtype),
        objective="wsr" if goes_by_rate else problem.objective,
        system=[_system_in_slot(system, user) for system in problem.systems if not system.gives_slots],
        min_rates=None if problem.min_rates is None else problem.min_rates[:1],
    )


def slot_design(problem: Problem, design: Design, user: Int[Array, ""]) -> Design:
    """This user's part of a design. If the design has no coefficients for each slot, its own stand for all."""
    variables = {name: jnp.asarray(value)[user] for name, value in design.variables.items()}
    v_t = variables.pop(SLOT_COEFFICIENTS[0], design.v_t)
    v_r = variables.pop(SLOT_COEFFICIENTS[1], design.v_r)
    W = jnp.asarray(design.W).reshape(problem.antennas, problem.users, -1)[:, user]
    return Design(W, v_t, v_r, variables)


def joined_design(slots: Design) -> Design:
    """One design from those of the slots, which lie along a leading axis. Its own v_t and v_r are the first slot's."""
    coefficients = dict(zip(SLOT_COEFFICIENTS, (slots.v_t, slots.v_r), strict=True))
    W = slots.W.swapaxes(0, 1).reshape(slots.W.shape[1], -1)
    return Design(W, slots.v_t[0], slots.v_r[0], {**slots.variables, **coefficients})
