"""`evaluate` and `wsr`, which check a design and score it in the most precise arithmetic available."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psagml.aliases import AnyArray, Variables
from psagml.backend.meshes import sharded_by_compiler
from psagml.errors import InputError, is_concrete
from psagml.model import fields
from psagml.model.design import DESIGN, Design
from psagml.model.precision import in_native_format, prepare_problem, with_defaults, without_reflects_in_slots
from psagml.model.problem import Problem
from psagml.model.shapes import check_design_shapes, check_shapes, design_shapes
from psagml.model.solution import Solution
from psagml.physics.shapes import infer_shapes
from psagml.scoring.feasibility import surface_violations
from psagml.scoring.formulation import check_formulation, system_warnings
from psagml.scoring.scores import checked_variables, evaluate_batch, score_design
from psagml.scoring.user_code import closes_over_a_trace


def with_coefficients(problem: Problem, design: Design) -> Design:
    """The design with zeros for coefficients that were left out, which only a problem with no surface allows."""
    if problem.surface.mode != "none":
        return design
    zeros = np.zeros(problem.elements, np.complex64)
    v_t, v_r = (zeros if v is None else v for v in (design.v_t, design.v_r))
    return dataclasses.replace(design, v_t=v_t, v_r=v_r)


def prepare_design(problem: Problem, design: Design) -> tuple[Problem, Design]:
    """One realization and its design, checked and as JAX arrays."""
    check_shapes(problem)
    check_formulation(problem)
    design = with_coefficients(problem, design)
    check_design_shapes(problem, design.W, design.v_t, design.v_r)
    prepared = prepare_problem(problem)
    W, v_t, v_r = (jnp.asarray(in_native_format(part)) for part in (design.W, design.v_t, design.v_r))
    return prepared, Design(W, v_t, v_r, checked_variables(prepared, design.variables))


@sharded_by_compiler
def evaluate_design(problem: Problem, design: Design) -> Solution:
    """As `evaluate` for one realization, without its warnings."""
    prepared, in_jax = prepare_design(problem, design)
    if not is_concrete((prepared, in_jax)) or closes_over_a_trace(prepared):
        return score_design(prepared, *in_jax.parts)

    # From the arrays as they were given, which may have more digits than JAX has kept.
    given = with_coefficients(problem, design)
    W, v_t, v_r = (np.asarray(part, complex)[None] for part in (given.W, given.v_t, given.v_r))
    variables = {
        name: np.asarray(value)[None] for name, value in {**in_jax.variables, **(given.variables or {})}.items()
    }
    found = evaluate_batch(without_reflects_in_slots(with_defaults(problem)), W, v_t, v_r, variables)[0]
    real = prepared.weights.dtype
    found = jax.tree.map(lambda leaf: jnp.asarray(leaf, real if leaf.dtype == float else None), found)
    return dataclasses.replace(found, W=in_jax.W, v_t=in_jax.v_t, v_r=in_jax.v_r, variables=dict(in_jax.variables))


def _realizations(problem: Problem, design: Design) -> int | None:
    """The length of the batch, or None if neither the problem nor W, v_t and v_r have an axis of realizations."""
    check_formulation(problem, batched=True)
    counts = {name: len(value) for name, value in fields.batched(problem).items()}
    for name, shape in design_shapes(problem).items():
        if np.ndim(getattr(design, name)) == len(shape) + 1:
            counts[name] = len(getattr(design, name))
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arrays disagree on the number of realizations: {listed}")
    return next(iter(counts.values()), None)


def _evaluate_many(problems: Problem, design: Design, count: int) -> Solution:
    """The scores of a batch of `count`. An array with no axis of realizations is shared by all."""
    ranks = {name: len(shape) for name, shape in design_shapes(problems).items()}
    ranks |= {name: like.ndim for name, like in infer_shapes(problems).variables.items()}

    def with_batch_axis(name: str, value: AnyArray) -> AnyArray:
        xp, shape = fields.array_module(value), np.shape(value)
        if len(shape) == ranks.get(name):
            return xp.broadcast_to(value, (count, *shape))
        if shape[:1] != (count,):
            raise InputError(f"{name} has shape {shape}, but the batch has {count} realizations")
        return xp.asarray(value)

    W, v_t, v_r = (with_batch_axis(name, getattr(design, name)) for name in DESIGN)
    variables = {name: with_batch_axis(name, value) for name, value in (design.variables or {}).items()}
    problems, designs = fields.with_batch_axis(with_defaults(problems), count), Design(W, v_t, v_r, variables)
    if not is_concrete((problems, designs)) or closes_over_a_trace(problems):
        return jax.vmap(evaluate_design)(*jax.tree.map(in_native_format, (problems, designs)))
    prepare_design(problems[0], jax.tree.map(lambda leaf: leaf[0], designs))  # which checks the shapes
    return evaluate_batch(without_reflects_in_slots(problems), *designs.parts)


def _broken_mode_warnings(problem: Problem, found: Solution) -> list[str]:
    if problem.surface.mode == "none" or not is_concrete(found):
        return []
    batch = found.design() if np.ndim(found.wsr) else jax.tree.map(lambda leaf: leaf[None], found.design())
    with jax.ensure_compile_time_eval():  # the caller may be inside `jit` with constants
        broken = surface_violations(problem, batch.v_t, batch.v_r, batch.variables)
    return [
        f"the coefficients break {violation.constraint}, by {violation.amount:.3g}, so no surface '{problem.surface}' "
        "can give these rates; psagml.DesignSpace turns any numbers into coefficients that obey it"
        for violation in broken
    ]


def evaluate(
    problem: Problem,
    W: AnyArray,
    v_t: AnyArray | None = None,
    v_r: AnyArray | None = None,
    variables: Variables | None = None,
) -> Solution:
    """Score a design as it is given. Nothing is rescaled.

    It works inside `jit`, `vmap` and `grad`. Outside them the arithmetic is float64, and coefficients that break the
    surface's mode draw a warning. `feasible` speaks only of the power budget and the bounds.

    Args:
        problem: One realization, or a batch. In a batch, any array of the problem or the design may have a leading
            axis of realizations.
        W: The precoder, (Nt, K).
        v_t: The transmission coefficients, (N,). A problem with no surface needs none.
        v_r: The reflection coefficients, (N,).
        variables: The values of the variables of the problem's systems, as in a solution.

    Returns:
        The design with its `rates` in bit/s/Hz, `wsr`, `metrics`, the objective's `value`, and `feasible`.

    Example:
        >>> import numpy as np, psagml
        >>> problem = psagml.Problem(G=np.ones((2, 1)), H_t=np.ones((1, 2)), power=1.0)
        >>> found = psagml.evaluate(problem, W=np.full((1, 1), 0.5), v_t=np.ones(2), v_r=np.zeros(2))
        >>> float(found.wsr), bool(found.feasible)
        (1.0, True)
    """
    check_shapes(problem, batched=True)
    design = with_coefficients(problem, Design(W, v_t, v_r, variables))  # type: ignore[arg-type]
    count = _realizations(problem, design)
    found = evaluate_design(problem, design) if count is None else _evaluate_many(problem, design, count)
    for message in [*system_warnings(problem), *_broken_mode_warnings(problem, found)]:
        warnings.warn(message, stacklevel=2)
    return found


def wsr(
    problem: Problem,
    W: AnyArray,
    v_t: AnyArray | None = None,
    v_r: AnyArray | None = None,
    variables: Variables | None = None,
) -> Float[Array, "*batch"]:
    """The weighted sum rate Σ_k weights_k rate_k of a design as it is given. It is differentiable.

    Under time switching the rates count for their share of the time. Under a channel error they are those of the
    estimate, and `expected_wsr` gives the mean over the error.

    Args:
        problem: One realization.
        W: The precoder, (Nt, K), which is never rescaled.
        v_t: The transmission coefficients, (N,).
        v_r: The reflection coefficients, (N,).
        variables: The values of the variables of the problem's systems.

    Returns:
        The WSR in bit/s/Hz.
    """
    return evaluate(problem, W, v_t, v_r, variables).wsr
