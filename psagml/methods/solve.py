"""The one entry point that runs a method on a problem."""

import dataclasses
import warnings
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, is_concrete
from psagml.methods.base import Method, Solver
from psagml.methods.registry import DEFAULT_METHOD, check_key, check_method, is_identified, name_of, resolve
from psagml.model import validation
from psagml.model.fields import arrays
from psagml.model.problem import DESIGN, Problem, Solution, as_jax, check_design_shapes, check_shapes, native
from psagml.model.rates import evaluate, score


def scores_itself(method: Solver) -> bool:
    """Whether calling it is known to give its design's own rates."""
    return isinstance(method, Method) and type(method).__call__ is Method.__call__


def call(key: PRNGKeyArray, problem: Problem, method: Any, start: Solution | None = None) -> Solution:
    found = method(key, problem) if start is None else method(key, problem, start)
    if not isinstance(found, Solution):
        raise InputError(
            f"the method {name_of(method)} returned {type(found).__name__}; "
            "it must return a Solution, such as psagml.evaluate(problem, W, v_t, v_r)"
        )
    check_design_shapes(problem, found.W, found.v_t, found.v_r)
    return found


def run_method(
    key: PRNGKeyArray, problem: Problem, method: Solver, history: bool, start: Solution | None = None
) -> Solution:
    scored = found = call(key, problem, method, start)
    if not scores_itself(method):  # the design's own rates, whatever the method claims
        scored = score(key, problem, found.W, found.v_t, found.v_r)
    kept = found.history if history else None
    return dataclasses.replace(scored, history=kept, converged=found.converged, method=name_of(method))


_run_compiled = jax.jit(run_method, static_argnums=(2, 3))


def _design_of(start: Solution, problem: Problem) -> Solution:
    if not isinstance(start, Solution):
        raise InputError(f"start must be a Solution, not {type(start).__name__}")
    design = {name: native(getattr(start, name)) for name in DESIGN}
    check_design_shapes(problem, *design.values())
    for name, value in design.items():
        if is_concrete(value):
            validation.check_finite(f"{name} of start", jax.device_get(value), batched=False)
    return Solution(**design, rates=None, wsr=None)


def solve(
    key: PRNGKeyArray,
    problem: Problem,
    method: str | Solver = DEFAULT_METHOD,
    history: bool = False,
    start: Solution | None = None,
) -> Solution:
    """Design the precoder and the surface for one problem.

    Pure, so it works inside `jit`, `vmap` and `scan`, where it can check shapes but not values. `jax.grad` gives the
    slope of what was optimised (`value`, `wsr` if that is the objective, or `expected_wsr` under a channel error) and
    refuses that of any other field.

    Args:
        key: A JAX random key.
        problem: One realization; `solve_many` takes a batch.
        method: A name, a method with its settings such as `Structured(starts=1)`, or a function
            `(key, problem) -> Solution`.
        history: Keep the WSR after each step, in `Solution.history`.
        start: An earlier solution to carry on from, for the method's `steps`, in place of a new search.
    """
    check_key(key)
    solver = resolve(method)
    check_shapes(problem)
    if is_concrete(problem):
        for notice in validation.notices(validation.checked(problem)):
            warnings.warn(notice, stacklevel=2)
    check_method(solver, problem, start is not None)
    start = None if start is None else _design_of(start, problem)
    run = _run_compiled if is_identified(solver, problem) else run_method
    found = run(key, as_jax(problem), solver, history, start)
    if not is_concrete((problem, found)):
        return found
    # Once more from the channels as they were given, which may have had more digits than the search.
    return dataclasses.replace(found, **arrays(evaluate(problem, found.W, found.v_t, found.v_r)))
