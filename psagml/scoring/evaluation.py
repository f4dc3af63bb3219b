"""What a design is worth: its metrics, its value and whether it meets the bounds."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PRNGKeyArray

from psagml.backend.cache.memory import call_compiled
from psagml.backend.meshes import sharded_by_compiler
from psagml.errors import InputError, is_concrete, require_count
from psagml.forms import QUICK_EMITTERS
from psagml.model import fields
from psagml.model.bounds import bounds_of
from psagml.model.design import Design
from psagml.model.objectives import Terms, objective_of
from psagml.model.problem import (
    CHANNELS,
    Problem,
    check_design_shapes,
    check_shapes,
    in_native_format,
    in_working_precision,
    prepare_problem,
    with_defaults,
    with_plain_slots,
)
from psagml.model.solution import Solution
from psagml.model.spaces import TOLERANCE, Simplex
from psagml.numerics.linalg import matmul, scale
from psagml.physics import slots
from psagml.physics.metrics import (
    ROBUST_RATES,
    Metrics,
    Spaces,
    amplitudes_of,
    design_of,
    infer_shapes,
    measure,
    spaces_of,
    with_shares,
)
from psagml.physics.rates import error_deviation, receivers_of, slot_powers, user_rates, users_of
from psagml.scoring.formulation import check_formulation, user_code_digest

Variables = Mapping[str, Any] | None
_SCORING_STREAM = 2**31 - 1  # apart from every key that a method splits off


def is_robust(problem: Problem) -> bool:
    """Whether its value and its bounds go by `robust_rates`. The plain WSR has `expected_wsr` instead."""
    return bool(problem.csi_error) and not problem.plain_wsr


def judged_metrics(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """As the objective and the bounds read them."""
    return {**metrics, "rates": metrics.get(ROBUST_RATES, metrics["rates"])}


def bounds_met(xp: Any, problem: Problem, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Whether each bound holds in all its entries, by flat name. In NumPy, for a batch that has been `spread`."""
    metrics = judged_metrics(metrics)
    lead = np.shape(metrics["transmit_power"])
    return {one.name: one.met(xp, metrics[one.metric]).reshape(*lead, -1).all(-1) for one in bounds_of(problem)}


def _judged(
    xp: Any, problem: Problem, design: Solution, metrics: Metrics, budgeted: list[Any], allowed: Any = True
) -> Solution:
    """`budgeted` has the power of each time slot."""
    value = objective_of(problem).formula(judged_metrics(metrics), Terms(xp, problem.weights, problem.circuit_power))
    rates, met = metrics["rates"], [used <= problem.power * (1 + TOLERANCE) for used in budgeted]
    met += [*bounds_met(xp, problem, metrics).values(), xp.isfinite(rates).all(-1), ~xp.isnan(value)]
    scores = {"value": xp.asarray(value, rates.dtype), "transmit_power": metrics["transmit_power"]}
    scores |= {"rates": rates, "wsr": (problem.weights * rates).sum(-1), "feasible": xp.stack(met).all(0) & allowed}
    return dataclasses.replace(design, metrics=metrics, **scores)


def _checked_variables(problem: Problem, given: Variables) -> dict[str, Any]:
    wanted = infer_shapes(problem).variables
    if not isinstance(given, Mapping | None):
        raise InputError(f"variables must be a dict, such as a solution's, not {type(given).__name__}")
    for name in (given or {}).keys() - wanted.keys():
        raise InputError(f"unknown variable {name!r}; this problem has {', '.join(wanted) or 'none'}")
    given = {name: space.default() for name, space in spaces_of(problem).items()} | dict(given or {})
    found = {}
    for name, like in wanted.items():
        if given.get(name) is None:
            raise InputError(f"the design needs the variable {name}; give variables=, as in a solution's")
        value = jnp.asarray(in_native_format(given[name]))
        if value.shape != like.shape:
            raise InputError(f"{name} has shape {value.shape}, but this problem needs {like.shape}")
        if jnp.iscomplexobj(value) and like.dtype.kind != "c":
            raise InputError(f"{name} must be real, not {value.dtype}")
        least = {"c": problem.G.dtype, "f": problem.weights.dtype}.get(like.dtype.kind, value.dtype)
        found[name] = value.astype(jnp.result_type(value, least))
    return found


def score_design(
    problem: Problem, W: Array, v_t: Array, v_r: Array, variables: Variables, robust: bool = False
) -> Solution:
    """In JAX, for a problem that has been through `prepare_problem`. `robust` judges even the plain WSR by `robust_rates`."""
    if problem.in_slots:
        whole = Design(W, v_t, v_r, _checked_variables(problem, variables))
        robust = bool(problem.csi_error)
        each = slots.for_each_slot(
            lambda slot, one, _: score_design(slot, one.W, one.v_t, one.v_r, one.variables, robust), problem, whole
        )
        return _judged(
            jnp, problem, Solution.unscored(whole), slots.averaged(problem, each.metrics), [], each.feasible.all()
        )
    spaces = spaces_of(problem)
    design = design_of(spaces, W, v_t, v_r, _checked_variables(problem, variables))
    amplitudes = amplitudes_of(problem, design)
    metrics = bounding = measure(problem, spaces, design, amplitudes)
    if robust or is_robust(problem):
        bounding = measure(problem, spaces, design, amplitudes, under_error=True)
        metrics = bounding | {"rates": metrics["rates"], ROBUST_RATES: bounding["rates"]}
    in_slots = problem.surface.time_share is not None
    budgeted = [used for used, _ in slot_powers(problem, W)] if in_slots else [metrics["transmit_power"]]
    allowed = [spaces[name].holds(value, bounding) for name, value in design.variables.items()]
    found = Solution(W, v_t, v_r, None, None, variables=design.variables)
    return _judged(jnp, problem, found, metrics, budgeted, jnp.array(allowed, bool).all())


def _in_numpy(problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray) -> Solution:
    """The plain system, which so needs no compiling."""
    precoder, users = W.astype(complex), users_of(problems, np)
    together, shares = problems.surface.sharing(problems.users_t, problems.users)
    v = users.coefficients(v_t, v_r)
    with np.errstate(all="ignore"):  # a design that is not finite is reported by the caller
        # G is widened a few realizations at a time, so that the copy stays in the cache.
        blocks = (slice(start, start + 32) for start in range(0, max(len(W), 1), 32))
        A = np.concatenate([(users.H[some] * v[some]) @ np.asarray(problems.G[some], complex) for some in blocks])
        A += 0 if problems.H_d is None else problems.H_d
        rates = user_rates(A @ precoder / np.sqrt(problems.noise_power)[:, None, None], together) * shares
        each = (precoder.real**2 + precoder.imag**2) @ np.repeat(shares, problems.user_streams)
        metrics = {"antenna_power": each, "rates": rates, "transmit_power": each.sum(-1)}
        budgeted = [used for used, _ in slot_powers(problems, precoder)]
        return _judged(np, problems, Solution(W, v_t, v_r, None, None), metrics, budgeted)


def _in_float64(problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray, variables: Variables) -> Solution:
    def widened(value: Any) -> np.ndarray:
        return np.asarray(value, {"f": float, "c": complex}.get(np.asarray(value).dtype.kind))

    # A few sizes of batch serve for all, so that little is compiled.
    rows, own_code = np.resize(np.arange(len(W)), 1 << (len(W) - 1).bit_length()), user_code_digest(problems)
    with jax.enable_x64(True):
        problems = in_working_precision(dataclasses.replace(problems, G=np.asarray(problems.G, complex)), np)
        given = jax.tree.map(lambda leaf: widened(leaf)[rows], (problems, W, v_t, v_r, dict(variables or {})))
        options = {"xla_backend_optimization_level": 0, **QUICK_EMITTERS}
        found = call_compiled(("scores", own_code), jax.vmap(score_design), *given, options=options)
        found = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(W)], found)
    kept = {name: (variables or {}).get(name, value) for name, value in found.variables.items()}
    return dataclasses.replace(found, W=W, v_t=v_t, v_r=v_r, variables=kept)


def evaluate_batch(
    problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray, variables: Variables = None
) -> Solution:
    """`evaluate` for checked NumPy batches, in float64 throughout."""
    kinds = fields.declarations(problems)
    wide = {
        name: np.asarray(x, None if name == "G" else kinds[name].kind) for name, x in fields.arrays(problems).items()
    }
    problems = fields.with_batch_axis(fields.with_arrays(problems, wide), len(W))
    extended = problems.systems or problems.listeners or problems.surface.frees_time_share or variables
    if extended or is_robust(problems) or not objective_of(problems).built_in:
        return _in_float64(problems, W, v_t, v_r, variables)
    return _in_numpy(problems, W, v_t, v_r)


def _prepared(problem: Problem, W: Any, v_t: Any, v_r: Any) -> tuple[Any, Any, Any, Any]:
    """The problem and the design, checked and in JAX. With no surface, the coefficients may be None."""
    check_shapes(problem)
    check_formulation(problem)
    if problem.surface.mode == "none":
        v_t, v_r = (np.zeros(problem.elements, np.complex64) if v is None else v for v in (v_t, v_r))
    check_design_shapes(problem, W, v_t, v_r)
    W, v_t, v_r = (jnp.asarray(in_native_format(part)) for part in (W, v_t, v_r))
    return prepare_problem(problem), W, v_t, v_r


@sharded_by_compiler
def evaluate(
    problem: Problem,
    W: Complex[Array, "Nt K"],
    v_t: Complex[Array, "N"] | None = None,
    v_r: Complex[Array, "N"] | None = None,
    variables: Variables = None,
) -> Solution:
    """The design as given, with its rates in bit/s/Hz, its WSR, its metrics and the objective's value.

    Nothing is rescaled, and the surface's constraints are not checked. Outside a trace the arithmetic is float64.
    `variables` has those of the problem's systems, as in a solution.
    """
    prepared = _prepared(problem, W, v_t, v_r)
    ready, design = prepared[0], prepared[1:]
    if not is_concrete((ready, design, variables)) or user_code_digest(ready) is None:
        return score_design(ready, *design, variables)
    checked = _checked_variables(ready, variables)
    given = [ours if theirs is None else theirs for ours, theirs in zip(design, (W, v_t, v_r), strict=True)]
    beams, through, back = (np.asarray(part, complex)[None] for part in given)
    chosen = {name: np.asarray((variables or {}).get(name, value))[None] for name, value in checked.items()}
    found, real = (
        evaluate_batch(with_plain_slots(with_defaults(problem)), beams, through, back, chosen)[0],
        ready.weights.dtype,
    )
    found = jax.tree.map(lambda x: jnp.asarray(x, real if x.dtype == float else None), found)
    return dataclasses.replace(found, W=design[0], v_t=design[1], v_r=design[2], variables=checked)


def wsr(
    problem: Problem,
    W: Complex[Array, "Nt K"],
    v_t: Complex[Array, "N"] | None = None,
    v_r: Complex[Array, "N"] | None = None,
    variables: Variables = None,
) -> Array:
    """Σ_k weights_k log2(1 + SINR_k) of the design as given, in bit/s/Hz. Differentiable; W is never rescaled.

    Under time switching, rates are scaled by the time shares. Under a channel error, this is the rate on the
    estimate; see `expected_wsr`.
    """
    return evaluate(problem, W, v_t, v_r, variables).wsr


def _as_fractions(spaces: Spaces, design: Design) -> Design:
    named = [name for name, space in spaces.items() if isinstance(space, Simplex) and isinstance(space.total, str)]
    fractions = {name: design.variables[name] / (design.variables[name].sum() + 1e-30) for name in named}
    return dataclasses.replace(design, variables={**design.variables, **fractions})


@sharded_by_compiler
def expected_wsr(
    key: PRNGKeyArray, problem: Problem, W: Array, v_t: Array, v_r: Array, draws: int = 256, variables: Variables = None
) -> Array:
    """The design's mean WSR over `draws` true channels around the estimate, under the problem's `csi_error`.

    Each stream is sent at the rate that the true channel allows, so a common one is shared out in the same proportions.
    """
    require_count("draws", draws)
    problem, W, v_t, v_r = _prepared(problem, W, v_t, v_r)
    if not problem.csi_error:
        return wsr(problem, W, v_t, v_r, variables)
    if problem.in_slots:

        def in_slot(slot: Problem, one: Design, user: Array) -> Array:
            return expected_wsr(jax.random.fold_in(key, user), slot, one.W, one.v_t, one.v_r, draws, one.variables)

        whole = Design(W, v_t, v_r, _checked_variables(problem, variables))
        return (problem.weights * slots.for_each_slot(in_slot, problem, whole)).mean()
    estimates = {name: rows for name in CHANNELS[1:] if (rows := getattr(problem, name)) is not None}
    spaces = spaces_of(problem)
    design = _as_fractions(spaces, design_of(spaces, W, v_t, v_r, _checked_variables(problem, variables)))

    def on_one_truth(key: PRNGKeyArray) -> Array:
        drawn = {
            name: rows + error_deviation(rows, problem.csi_error) * jax.random.normal(row_key, rows.shape, rows.dtype)
            for (name, rows), row_key in zip(estimates.items(), jax.random.split(key, 3), strict=False)
        }
        truth = dataclasses.replace(problem, **drawn)
        heard = matmul(receivers_of(truth).channel(truth.G, v_t, v_r), design.beams)
        measured = functools.partial(measure, truth, spaces, amplitudes=scale(heard, jax.lax.rsqrt(truth.noise_power)))
        return jnp.sum(problem.weights * measured(with_shares(spaces, design, measured))["rates"])

    return jax.lax.map(on_one_truth, jax.random.split(key, draws), batch_size=32).mean()


def under_error(key: PRNGKeyArray, problem: Problem, W: Any, v_t: Any, v_r: Any, variables: Variables = None) -> Any:
    """The expected WSR that goes with a solve of this key, if there is a channel error."""
    if not problem.csi_error:
        return None
    return expected_wsr(jax.random.fold_in(key, _SCORING_STREAM), problem, W, v_t, v_r, variables=variables)


def score(key: PRNGKeyArray, problem: Problem, design: Design) -> Solution:
    """All that a design achieves."""
    return dataclasses.replace(evaluate(problem, *design.parts), expected_wsr=under_error(key, problem, *design.parts))
