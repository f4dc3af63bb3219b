"""Derivatives of a solution: right where the envelope theorem gives them, and refused everywhere else.

At an optimum, the optimised quantity has the same slope whether or not the design follows. That holds for nothing
else, and not for second derivatives. Where a bound or a kink can hold the optimum, the slope is the Lagrangian's, from
`general/prices.py`. The search itself is never differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError
from psagml.methods.general.prices import priced, zero_for_each
from psagml.methods.link import Link
from psagml.model.design import Design
from psagml.model.fields import arrays, with_arrays
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult, Solution
from psagml.numerics.linalg import scale
from psagml.scoring.channel_error import score
from psagml.scoring.user_code import user_code_digest


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _refused(message: str, value: Array, problem: Problem) -> Array:
    """The value, which depends on the problem in a way that is not known. Only using its derivative is an error."""
    return value


def _forward(message: str, value: Any, problem: Any) -> tuple[Array, None]:
    # Through the guard again, so that an outer derivative meets it too.
    return _refused(message, *jax.custom_derivatives.custom_vjp_primal_tree_values((value, problem))), None


def _backward(message: str, _: None, cotangent: Any) -> tuple[None, None]:
    if not isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        raise InputError(message)
    return None, None


_refused.defvjp(_forward, _backward, symbolic_zeros=True)


@jax.custom_jvp
def _held(value: Array) -> Array:
    """Constant to the first derivative. Unlike `stop_gradient`, it lets a second one meet the refusal behind it."""
    return value


_held.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(primals[0])))


def _optimised(problem: Problem) -> tuple[str, ...]:
    """The fields whose slope is known."""
    if problem.in_slots:  # each is optimised by itself, so together they are at no optimum
        return ()
    if not problem.plain_wsr:
        return ("value", "wsr") if objective_of(problem).weighted_sum and not problem.csi_error else ("value",)
    return ("expected_wsr",) if problem.csi_error else ("wsr", "value")


def _is_smooth(problem: Problem, method: Any) -> bool:
    """Whether nothing but the budget holds the optimum, so that its slope is that of the design as it stands."""
    objective = objective_of(problem)
    kinked = objective.equalises or not objective.of_rates or (not objective.built_in and "system" in method.supports)
    return not (kinked or problem.bounded or problem.systems)


def _guarded(problem: Problem, name: str, value: Array) -> Array:
    """The value, whose derivative is refused."""
    right = " and ".join(_optimised(problem))
    offer = f"only the first derivative of {right} is known" if right else "under oma, no slope is known"
    message = (
        f"solve cannot differentiate {name}, which follows the design: {offer}. "
        "To hold the design fixed, pass jax.lax.stop_gradient of W, v_t and v_r to psagml.evaluate"
    )
    return _refused(message, value, problem) if jnp.issubdtype(value.dtype, jnp.inexact) else value


def _constant(problem: Problem, value: Array) -> Array:
    """To the first derivative. A second one is refused."""
    return _held(_guarded(problem, "its result twice", value)) if jnp.issubdtype(value.dtype, jnp.inexact) else value


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _on_demand(zero: Callable[..., Array], problem: Problem, design: Design, feasible: Array) -> Array:
    """A function whose value is 0, and which is traced only if its slope is asked for."""
    return zero_for_each(feasible, problem.weights.dtype)


_on_demand.defvjp(jax.vjp, lambda _, pull_back, slope: (pull_back(slope)[0], None, None))


def _lagrangian_slope(problem: Problem, design: Design, feasible: Array, moves_surface: bool) -> Array:
    def zero(problem: Problem, design: Design, feasible: Array) -> Array:
        return priced(problem, design, feasible, moves_surface, functools.partial(_constant, problem))

    # A custom derivative could not reach a traced value that the user's code closes over.
    run = zero if user_code_digest(problem) is None else functools.partial(_on_demand, zero)
    return run(problem, design, feasible)


def with_derivatives(key: PRNGKeyArray, problem: Problem, found: SearchResult, method: Any) -> Solution:
    """Score a design that a built-in method found for `stop_gradient(problem)`, as a function of the problem."""
    right, formulas = _optimised(problem), method.ignores_channels
    design = jax.tree.map(functools.partial(_constant, problem), found.design)
    if formulas:
        design = dataclasses.replace(design, v_t=found.design.v_t, v_r=found.design.v_r)
    if (formula := method.precoder(Link.of(problem), jnp.stack([design.v_t, design.v_r]))) is None:
        W, formulas = scale(design.W, jnp.sqrt(problem.power / jax.lax.stop_gradient(problem.power))), False
    else:
        formula = scale(formula, jnp.sqrt(problem.power))
        W = formula if formulas else design.W + (formula - jax.lax.stop_gradient(formula))
    scored = score(key, problem, dataclasses.replace(design, W=W))
    if right and not _is_smooth(problem, method):
        slope = _lagrangian_slope(problem, design, scored.feasible, not method.ignores_channels)
        scored = with_arrays(scored, {name: jax.lax.stop_gradient(getattr(scored, name)) + slope for name in right})
    scored = dataclasses.replace(scored, history=found.history, converged=found.converged)
    known = (name for name in arrays(scored) if name in right or (formulas and name != "history"))
    unknown = arrays(scored).keys() - known
    return with_arrays(
        scored, {name: _guarded(problem, name, value) for name, value in arrays(scored).items() if name in unknown}
    )
