"""`solve`: the entry point that runs a method on one problem."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.backend.cache.memory import call_compiled
from psagml.backend.meshes import sharded_by_compiler
from psagml.errors import InputError, is_concrete
from psagml.forms import quick_compile_options
from psagml.methods.base import Method, Solver
from psagml.methods.registry import check_key, check_method, name_of, own_code, resolve
from psagml.model.design import Design
from psagml.model.fields import arrays, with_arrays
from psagml.model.precision import in_native_format, prepare_problem
from psagml.model.problem import Problem
from psagml.model.shapes import check_design_shapes, check_shapes
from psagml.model.solution import DESIGN, SearchResult, Solution
from psagml.physics.shapes import infer_shapes
from psagml.scoring import validation
from psagml.scoring.channel_error import score
from psagml.scoring.evaluation import evaluate_design
from psagml.scoring.formulation import check_formulation, time_share_warnings
from psagml.scoring.slopes import nan_slope_warnings


def scores_itself(method: Solver) -> bool:
    """Whether calling it is known to give its design's true rates, as a user's function may not."""
    return isinstance(method, Method) and type(method).__call__ is Method.__call__


def call(key: PRNGKeyArray, problem: Problem, method: Any, start: Design | None = None) -> Solution:
    """What a method or a user's function returns for one problem, once its type and shapes are right."""
    found = method(key, problem) if start is None else method(key, problem, start)
    if isinstance(found, Design):
        found = Solution.unscored(found)
    elif isinstance(found, SearchResult):
        found = Solution.unscored(found.design, history=found.history, converged=found.converged)
    if not isinstance(found, Solution):
        raise InputError(
            f"the method {name_of(method)} returned {type(found).__name__}; "
            "it must return a Solution, such as psagml.evaluate(problem, W, v_t, v_r), or a Design"
        )
    check_design_shapes(problem, found.W, found.v_t, found.v_r)
    return found


@sharded_by_compiler
def run_method(
    key: PRNGKeyArray, problem: Problem, method: Solver, history: bool, start: Design | None = None
) -> Solution:
    """The method's design for a prepared problem, with its true scores whatever the method claims."""
    found = call(key, problem, method, start)
    scored = found if scores_itself(method) else score(key, problem, found.design())
    kept_history = found.history if history else None
    return dataclasses.replace(scored, history=kept_history, converged=found.converged, method=name_of(method))


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _inside_a_trace(digest: str, *arguments: Any) -> Solution:
    """`run_method`, traced once for each digest of the user's code."""
    return run_method(*arguments)


def _run_cached(key: PRNGKeyArray, problem: Problem, method: Any, history: bool, start: Design | None) -> Solution:
    """`run_method`, through whichever cache is safe for it."""
    digest = own_code(method, problem)
    if digest is None:  # nothing identifies what it computes
        return run_method(key, problem, method, history, start)
    is_inside_jit = not is_concrete(jax.device_put(0))  # there, even a constant is traced
    if is_inside_jit or not is_concrete((key, problem, start)):
        return _inside_a_trace(digest, key, problem, method, history, start)

    def run(key: PRNGKeyArray, problem: Problem, start: Design | None) -> Solution:
        return run_method(key, problem, method, history, start)

    options = quick_compile_options(older_emitters=True) if method.quick_compile else None
    return call_compiled((method, history, digest), run, key, problem, start, options=options)


def checked_start(problem: Problem, start: object) -> Design:
    """The design in what a user gave as `start=`. One from another system lends those of its variables that fit."""
    if not isinstance(start, Solution | Design):
        raise InputError(f"start must be a Solution or a Design, not {type(start).__name__}")
    parts = {name: in_native_format(getattr(start, name)) for name in DESIGN}
    check_design_shapes(problem, *parts.values())
    wanted = infer_shapes(problem).variables
    variables = {name: in_native_format(value) for name, value in (start.variables or {}).items() if name in wanted}
    for name, value in variables.items():
        if np.shape(value) != wanted[name].shape:
            raise InputError(f"{name} of start has shape {np.shape(value)}, but must have {wanted[name].shape}")
    for name, value in (parts | variables).items():
        if is_concrete(value):
            validation.check_finite(f"{name} of start", np.asarray(value), batched=False)
    return Design(**parts, variables=variables)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def solve(
    key: PRNGKeyArray,
    problem: Problem,
    method: str | Solver | None = None,
    history: bool = False,
    start: Solution | Design | None = None,
) -> Solution:
    """Design the precoder and the surface for one problem.

    It is pure, so it works inside `jit`, `vmap` and `scan`, where it can check shapes but not values. `jax.grad` gives
    the slope of what was optimised, and refuses that of any other field. That is `value`; also `wsr` if that is the
    objective; and for the plain WSR under a channel error, `expected_wsr` alone.

    Args:
        key: A JAX random key.
        problem: One realization. `solve_many` takes a batch.
        method: A name, a method with its settings such as `Structured(starts=1)`, or a function
            `(key, problem) -> Solution`. By default it is `structured` where that can solve the problem, and `general`
            elsewhere.
        history: Keep the WSR after each step, in `Solution.history`.
        start: An earlier solution or design to carry on from for the method's `steps`, in place of a new search. The
            result is never worse than the start.

    Returns:
        The design with all its scores. If no design that meets the bounds is found, `feasible` is False.

    Example:
        >>> import jax, numpy as np, psagml
        >>> problem = psagml.Problem(G=np.ones((4, 1)), H_t=np.array([[1, 1j, -1, -1j]]), power=15 / 16)
        >>> found = psagml.solve(jax.random.key(0), problem)
        >>> found.method, round(float(found.wsr), 2)  # four paths in phase give an SNR of 15
        ('structured', 4.0)
    """
    check_key(key)
    check_shapes(problem)
    check_formulation(problem)
    solver = resolve(method, problem)
    _warn(
        validation.warnings_about(validation.validate(problem))
        if is_concrete(problem)
        else time_share_warnings(problem)
    )
    check_method(solver, problem, start is not None)
    first = None if start is None else checked_start(problem, start)
    found = _run_cached(key, prepare_problem(problem), solver, history, first)
    if not is_concrete((problem, found)):
        return found
    _warn(nan_slope_warnings(problem, found.design()))
    # Once more from the channels as they were given, which may have more digits than the search used.
    return with_arrays(found, arrays(evaluate_design(problem, found.design())))
