"""Derivatives of a solution: right where the envelope theorem gives them, and refused everywhere else.

At an optimum, the optimised quantity has the same slope in the problem whether or not the design follows. So the search
itself is never differentiated, and the design is scored again as a constant. That holds for no other quantity, and not
for second derivatives. Where a bound or a kink can hold the optimum in place, the slope is that of the Lagrangian, from
`general/prices.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.errors import InputError
from psagml.methods.base import Method
from psagml.methods.general.prices import priced, zero_for_each
from psagml.methods.given import Fixed
from psagml.methods.held_out import holds_draws_out
from psagml.methods.link import Link
from psagml.model.design import Design, with_parts
from psagml.model.fields import arrays, with_arrays
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult, Solution
from psagml.numerics.linalg import scale
from psagml.scoring.channel_error import score
from psagml.scoring.user_code import closes_over_a_trace


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_unknown_slope(message: str, value: Array, inputs: PyTree) -> Array:
    """The value, which depends on the inputs in a way that is not known. Using its slope raises this message."""
    return value


def _unknown_forward(message: str, value: Any, inputs: PyTree) -> tuple[Array, None]:
    # Through the guard again, so that an outer derivative meets it too.
    value, inputs = jax.custom_derivatives.custom_vjp_primal_tree_values((value, inputs))
    return _with_unknown_slope(message, value, inputs), None


def _unknown_backward(message: str, _: None, cotangent: object) -> tuple[None, None]:
    if not isinstance(cotangent, jax.custom_derivatives.SymbolicZero):  # a symbolic zero means that nothing uses it
        raise InputError(message)
    return None, None


_with_unknown_slope.defvjp(_unknown_forward, _unknown_backward, symbolic_zeros=True)


@jax.custom_jvp
def _with_zero_slope(value: Array) -> Array:
    """Constant to the first derivative. Unlike `stop_gradient`, it lets a second one meet the refusal behind it."""
    return value


_with_zero_slope.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(primals[0])))


def _optimised_fields(problem: Problem) -> tuple[str, ...]:
    """The fields of a solution that the search has optimised, and whose slopes are therefore known."""
    if problem.in_slots:  # each slot is optimised by itself, so together they are at no optimum
        return ()
    if holds_draws_out(problem):  # the surface is at the optimum of other draws than those that are scored
        return ()
    if problem.plain_wsr:
        return ("expected_wsr",) if problem.csi_error else ("wsr", "value")
    if objective_of(problem).weighted_sum and not problem.csi_error:
        return ("value", "wsr")
    return ("value",)


def _needs_lagrangian(problem: Problem, method: Method) -> bool:
    """Whether anything but the power budget can hold the optimum in place: a bound, a system, or a kink."""
    objective = objective_of(problem)
    may_be_any_function = not objective.built_in and "system" in method.supports
    has_kinks = objective.equalises or not objective.of_rates or may_be_any_function
    return has_kinks or problem.bounded or bool(problem.systems)


def _refusing_its_slope(problem: Problem, fixed: Fixed, what: str, value: Array) -> Array:
    """The value unchanged. Differentiating it raises an `InputError` that says `what` could not be differentiated."""
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    known = " and ".join(_optimised_fields(problem))
    offer = (
        f"only the first derivative of {known} is known"
        if known
        else "under oma, and with held-out fading draws, no slope is known"
    )
    message = (
        f"solve cannot differentiate {what}, since that follows the design: {offer}. "
        "To hold the design fixed, pass jax.lax.stop_gradient of W, v_t and v_r to psagml.evaluate"
    )
    return _with_unknown_slope(message, value, (problem, fixed))


def _as_constant(problem: Problem, fixed: Fixed, value: Array) -> Array:
    """The value as a constant to the first derivative. A second one is refused."""
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return _with_zero_slope(_refusing_its_slope(problem, fixed, "its result twice", value))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _only_if_differentiated(
    zero_with_slope: Callable[..., Array], problem: Problem, fixed: Fixed, design: Design, feasible: Array
) -> Array:
    """Zero, with the slope of `zero_with_slope`, which is costly and so is traced only if a slope is asked for."""
    return zero_for_each(feasible, problem.weights.dtype)


_only_if_differentiated.defvjp(jax.vjp, lambda _, pull_back, slope: (*pull_back(slope)[:2], None, None))


def _lagrangian_slope(
    problem: Problem, fixed: Fixed, design: Design, feasible: Bool[Array, ""], moves_surface: bool
) -> Float[Array, ""]:
    """Zero, with the slope of the optimised value."""

    def zero_with_slope(problem: Problem, fixed: Fixed, design: Design, feasible: Array) -> Array:
        return priced(problem, design, fixed, feasible, moves_surface, functools.partial(_as_constant, problem, fixed))

    if closes_over_a_trace(problem):  # a custom derivative could not reach that traced value
        return zero_with_slope(problem, fixed, design, feasible)
    return _only_if_differentiated(zero_with_slope, problem, fixed, design, feasible)


def with_derivatives(
    key: PRNGKeyArray, problem: Problem, found: SearchResult, method: Method, fixed: Fixed
) -> Solution:
    """Score a found design as a differentiable function of the problem and of the `fixed` parts.

    The design is one that a built-in method found for `stop_gradient(problem)`.
    """
    design = jax.tree.map(functools.partial(_as_constant, problem, fixed), found.design)
    if method.ignores_channels:  # its surface is a constant to every derivative
        design = dataclasses.replace(design, v_t=found.design.v_t, v_r=found.design.v_r)

    formula = None if problem.slices else method.precoder(Link.of(problem), jnp.stack([design.v_t, design.v_r]))
    is_all_formulas = formula is not None and method.ignores_channels  # then every field has a true derivative
    if formula is None:  # the beams keep their directions, and their share of the budget
        W = scale(design.W, jnp.sqrt(problem.power / jax.lax.stop_gradient(problem.power)))
    else:
        formula = scale(formula, jnp.sqrt(problem.power))
        W = formula if is_all_formulas else design.W + (formula - jax.lax.stop_gradient(formula))
    solution = score(key, problem, with_parts(dataclasses.replace(design, W=W), fixed))

    optimised = _optimised_fields(problem)
    if optimised and _needs_lagrangian(problem, method):
        slope = _lagrangian_slope(problem, fixed, design, solution.feasible, moves_surface=not method.ignores_channels)
        values = {name: jax.lax.stop_gradient(getattr(solution, name)) + slope for name in optimised}
        solution = with_arrays(solution, values)
    solution = dataclasses.replace(solution, history=found.history, converged=found.converged)

    guarded = {}
    for name, value in arrays(solution).items():
        is_fixed = name.removeprefix("variables.") in fixed
        has_known_slope = name in optimised or is_fixed or (is_all_formulas and name != "history")
        if not has_known_slope:
            guarded[name] = _refusing_its_slope(problem, fixed, name, value)
    return with_arrays(solution, guarded)
