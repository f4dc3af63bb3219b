"""The one entry point that runs a method on a problem."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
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
from psagml.scoring.evaluation import evaluate
from psagml.scoring.formulation import check_formulation


def scores_itself(method: Solver) -> bool:
    """Whether calling it is known to give its design's own rates."""
    return isinstance(method, Method) and type(method).__call__ is Method.__call__


def call(key: PRNGKeyArray, problem: Problem, method: Any, start: Design | None = None) -> Solution:
    found = method(key, problem) if start is None else method(key, problem, start)
    if isinstance(found, SearchResult):
        found = Solution.unscored(found.design, history=found.history, converged=found.converged)
    if not isinstance(found, Solution):
        raise InputError(
            f"the method {name_of(method)} returned {type(found).__name__}; "
            "it must return a Solution, such as psagml.evaluate(problem, W, v_t, v_r)"
        )
    check_design_shapes(problem, found.W, found.v_t, found.v_r)
    return found


@sharded_by_compiler
def run_method(
    key: PRNGKeyArray, problem: Problem, method: Solver, history: bool, start: Design | None = None
) -> Solution:
    scored = found = call(key, problem, method, start)
    if not scores_itself(method):  # the design's own rates, whatever the method claims
        scored = score(key, problem, found.design())
    kept = found.history if history else None
    return dataclasses.replace(scored, history=kept, converged=found.converged, method=name_of(method))


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _inside_a_trace(own_code: str, *arguments: Any) -> Solution:
    """The digest of the user's code is there so that a change in it is traced anew."""
    return run_method(*arguments)


def _run(key: PRNGKeyArray, problem: Problem, method: Any, history: bool, start: Design | None) -> Solution:
    if (code := own_code(method, problem)) is None:
        return run_method(key, problem, method, history, start)
    # Inside a jit, even a constant is traced.
    if not is_concrete((key, problem, start, jax.device_put(0))):
        return _inside_a_trace(code, key, problem, method, history, start)

    def run(key: PRNGKeyArray, problem: Problem, start: Design | None) -> Solution:
        return run_method(key, problem, method, history, start)

    options = quick_compile_options(older_emitters=True) if method.quick_compile else None
    return call_compiled((method, history, code), run, key, problem, start, options=options)


def _design_of(start: Solution | Design, problem: Problem) -> Design:
    if not isinstance(start, Solution | Design):
        raise InputError(f"start must be a Solution, not {type(start).__name__}")
    design = {name: in_native_format(getattr(start, name)) for name in DESIGN}
    check_design_shapes(problem, *design.values())
    wanted = infer_shapes(problem).variables  # a design from another system lends those that fit
    variables = {name: in_native_format(value) for name, value in (start.variables or {}).items() if name in wanted}
    for name in (name for name, value in variables.items() if jax.numpy.shape(value) != wanted[name].shape):
        raise InputError(f"{name} of start has shape {variables[name].shape}, but must have {wanted[name].shape}")
    for name, value in (design | variables).items():
        if is_concrete(value):
            validation.check_finite(f"{name} of start", jax.device_get(value), batched=False)
    return Design(**design, variables=variables)


def solve(
    key: PRNGKeyArray,
    problem: Problem,
    method: str | Solver | None = None,
    history: bool = False,
    start: Solution | Design | None = None,
) -> Solution:
    """Design the precoder and the surface for one problem.

    Pure, so it works inside `jit`, `vmap` and `scan`, where it can check shapes but not values. `jax.grad` gives the
    slope of what was optimised (`value`, `wsr` if that is the objective, or `expected_wsr` under a channel error) and
    refuses that of any other field.

    Args:
        key: A JAX random key.
        problem: One realization; `solve_many` takes a batch.
        method: A name, a method with its settings such as `Structured(starts=1)`, or a function
            `(key, problem) -> Solution`. By default `structured` where that can honour the problem, else `general`.
        history: Keep the WSR after each step, in `Solution.history`.
        start: An earlier solution to carry on from, for the method's `steps`, in place of a new search.
    """
    check_key(key)
    check_shapes(problem)
    check_formulation(problem)
    solver = resolve(method, problem)
    if is_concrete(problem):
        for notice in validation.warnings_about(validation.validate(problem)):
            warnings.warn(notice, stacklevel=2)
    check_method(solver, problem, start is not None)
    start = None if start is None else _design_of(start, problem)
    found = _run(key, prepare_problem(problem), solver, history, start)
    if not is_concrete((problem, found)):
        return found
    # Once more from the channels as they were given, which may have had more digits than the search.
    return with_arrays(found, arrays(evaluate(problem, found.W, found.v_t, found.v_r, found.variables)))
