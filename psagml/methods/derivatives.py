"""Derivatives of a solution: right where the envelope theorem gives them, and refused everywhere else.

At an optimum, the optimised quantity has the same slope whether or not the design follows. That holds for nothing
else, and not for second derivatives. The search itself is never differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError
from psagml.model.fields import arrays
from psagml.model.linalg import scale
from psagml.model.link import Link
from psagml.model.problem import DESIGN, Problem, Solution
from psagml.model.rates import score

Precoder = Callable[[Link, Array], Array | None]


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
    """The fields whose slope is that with the design held fixed. A constraint that can bind would add a multiplier."""
    if problem.csi_error:
        return ("expected_wsr",)
    if problem.min_rates is not None or problem.objective == "max-min":
        return ()
    return ("wsr", "value") if problem.plain_wsr else ("value",)


def with_derivatives(key: PRNGKeyArray, problem: Problem, found: Solution, precoder: Precoder, blind: bool) -> Solution:
    """Score a design that was found for `stop_gradient(problem)`, as a function of the problem.

    Args:
        precoder: W at unit power for a link and coefficients, where that is a formula, and else None.
        blind: Whether the surface is chosen without the problem, so that with a formula every derivative is right.
    """
    right = _optimised(problem)
    offer = (
        f"only the first derivative of {' and '.join(right)} is" if right else "where a constraint can bind, none is"
    )

    def refused(name: str, value: Array) -> Array:
        message = (
            f"solve cannot differentiate {name}, which follows the design: {offer} known. "
            "To hold the design fixed, pass jax.lax.stop_gradient of W, v_t and v_r to psagml.evaluate"
        )
        return _refused(message, value, problem)

    W, v_t, v_r = (_held(refused("its result twice", getattr(found, name))) for name in DESIGN)
    if blind:
        v_t, v_r = found.v_t, found.v_r
    if (formula := precoder(Link.of(problem), jnp.stack([v_t, v_r]))) is None:
        W, blind = scale(W, jnp.sqrt(problem.power / jax.lax.stop_gradient(problem.power))), False
    else:
        formula = scale(formula, jnp.sqrt(problem.power))
        W = formula if blind else W + (formula - jax.lax.stop_gradient(formula))
    scored = dataclasses.replace(score(key, problem, W, v_t, v_r), history=found.history, converged=found.converged)
    guarded: dict[str, Any] = {
        name: refused(name, value)
        for name, value in arrays(scored).items()
        if value.dtype != bool and name not in right and (not blind or name == "history")
    }
    return dataclasses.replace(scored, **guarded)
