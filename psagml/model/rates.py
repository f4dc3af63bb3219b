"""The composite channel, the rates and what a design is worth, as plain formulas."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.errors import is_concrete, require_count
from psagml.model import fields
from psagml.model.linalg import abs2, matmul, peak, scale, split_product
from psagml.model.objectives import objective_of
from psagml.model.problem import (
    CHANNELS,
    Problem,
    Solution,
    as_jax,
    check_design_shapes,
    check_shapes,
    native,
    with_plain_slots,
    with_weights,
)

TOLERANCE = 1e-4  # relative, on every constraint
LN2 = float(np.log(2))
_SCORING_STREAM = 2**31 - 1  # apart from every key that a method splits off


def _library(value: Any) -> Any:
    return np if isinstance(value, np.ndarray) else jnp


def _rows_and_coefficients(xp: Any, problem: Problem, v_t: Any, v_r: Any) -> tuple[Any, Any]:
    """H_t above H_r, and beside each entry the coefficient of the side from which that user sees that element."""
    v_t, v_r = v_t[..., None, :], v_r[..., None, :]
    if problem.reflects is None:
        reflects = (np.arange(problem.rows) >= problem.rows_t)[:, None]
    else:
        reflects = xp.repeat(xp.asarray(problem.reflects, bool), problem.user_antennas, -2)
    return xp.concatenate([problem.H_t, problem.H_r], -2), xp.where(reflects, v_r, v_t)


def composite_channel(problem: Problem, v_t: Complex[Array, "N"], v_r: Complex[Array, "N"]) -> Complex[Array, "K Nt"]:
    """A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d, in the problem's own units, with a row for each user's antenna."""
    check_shapes(problem)
    problem, v_t, v_r = jax.tree.map(native, (problem, v_t, v_r))
    H, v = _rows_and_coefficients(jnp, problem, jnp.asarray(v_t), jnp.asarray(v_r))
    A = matmul(H * v, problem.G)
    return A if problem.H_d is None else A + problem.H_d


def sinr(received: Float[Array, "K K"], together: np.ndarray) -> Float[Array, "K"]:
    """SINR from the power of stream j at user k, in units of the noise. `together` marks who shares a slot."""
    xp, own = _library(received), np.eye(len(together), dtype=bool)
    # Masking keeps a deep null exact, where subtracting the signal from the total would not.
    return xp.where(own, received, 0).sum(-1) / (xp.where(together & ~own, received, 0).sum(-1) + 1)


def bits_per_use(ratio: Array) -> Array:
    return jnp.log1p(ratio) / LN2


def gain_slope(wsr: Array) -> Array:
    """Roughly the share of a small gain in every SINR that shows in a WSR whose weights sum to 1: 1 - 2^-WSR."""
    return -jnp.expm1(-LN2 * jax.lax.stop_gradient(wsr))


def _log_det(xp: Any, heard: Any) -> Any:
    """ln det(I + X Xᴴ) for X (..., antennas, streams), by Gram-Schmidt on the rows of [X, I].

    Forming X Xᴴ would lose the noise beside a strong interferer.
    """
    antennas, total = heard.shape[-2], 0
    spare = xp.zeros((*heard.shape[:-1], antennas), heard.dtype)  # the identity's part, less the identity itself
    rows = xp.concatenate([heard, spare], -1)
    for n in range(antennas):
        row, rows = rows[..., :1, :], rows[..., 1:, :]
        excess = abs2(row).sum(-1, keepdims=True)
        total = total + xp.log1p(excess[..., 0, 0])
        unit = (np.arange(row.shape[-1]) == heard.shape[-1] + n).reshape((1,) * (row.ndim - 1) + (-1,))
        rows = rows - (rows * row.conj()).sum(-1, keepdims=True) / (1 + excess) * (row + unit)
    return total


def user_rates(amplitudes: Any, together: np.ndarray) -> Any:
    """Bits for each use of a user's slot, from A W in units of the noise. NumPy input may have a batch axis.

    With several antennas it is the log det, with the other users' streams as noise.
    """
    xp, users = _library(amplitudes), len(together)
    *batch, rows, columns = amplitudes.shape
    if rows == users:
        return xp.log1p(sinr(abs2(amplitudes), together)) / LN2
    heard = amplitudes.reshape(*batch, users, rows // users, columns)
    masks = (
        np.repeat(mask, columns // users, 1)[:, None] for mask in (together, together & ~np.eye(users, dtype=bool))
    )
    everything, others = _log_det(xp, xp.stack([xp.where(mask, heard, 0) for mask in masks]))
    return xp.maximum(everything - others, 0) / LN2


def slot_powers(problem: Problem, W: Any) -> list[tuple[Any, float]]:
    """‖W‖² in each time slot, with that slot's share of the time."""
    slots = problem.surface.slots(problem.users_t * problem.user_streams, problem.columns)
    return [(abs2(W[..., slot]).sum((-2, -1)), share) for slot, share in slots]


def _scored(xp: Any, problem: Problem, amplitudes: Any, W: Any, v_t: Any, v_r: Any) -> Solution:
    together, shares = problem.surface.sharing(problem.users_t, problem.users)
    rates = user_rates(amplitudes, together) * xp.asarray(shares, problem.weights.dtype)
    slots = slot_powers(problem, W)
    power = sum(used * share for used, share in slots)
    feasible = xp.stack([used <= problem.power * (1 + TOLERANCE) for used, _ in slots]).all(0)
    if problem.min_rates is not None:
        feasible &= (rates >= problem.min_rates * (1 - TOLERANCE)).all(-1)
    value = objective_of(problem).formula(xp, rates, power, problem.weights, problem.circuit_power)
    total = (problem.weights * rates).sum(-1)
    return Solution(W, v_t, v_r, rates, total, value=value, transmit_power=power, feasible=feasible)


def evaluate_batch(problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray) -> Solution:
    """`evaluate` for checked NumPy batches, in float64 throughout."""
    kinds = fields.declared(Problem)
    wide: dict[str, Any] = {
        name: np.asarray(value, None if name == "G" else kinds[name].kind)
        for name, value in fields.arrays(problems).items()
    }
    problems, precoder = fields.spread(dataclasses.replace(problems, **wide), len(W)), W.astype(complex)
    H, v = _rows_and_coefficients(np, problems, v_t, v_r)
    with np.errstate(all="ignore"):  # a design that is not finite is reported by the caller
        # G is widened a few realizations at a time, so that the copy stays in the cache.
        blocks = (slice(start, start + 32) for start in range(0, max(len(W), 1), 32))
        A = np.concatenate([(H[some] * v[some]) @ np.asarray(problems.G[some], complex) for some in blocks])
        A += 0 if problems.H_d is None else problems.H_d
        amplitudes = A @ precoder / np.sqrt(problems.noise_power)[:, None, None]
        return dataclasses.replace(_scored(np, problems, amplitudes, precoder, v_t, v_r), W=W)


def _amplitudes(problem: Problem, W: Array, v_t: Array, v_r: Array) -> Array:
    """A W. Above some 110 dB, float32's rounding would be louder than the noise, so the products are compensated."""
    if {problem.G.dtype, W.dtype, v_t.dtype, v_r.dtype} != {np.dtype(np.complex64)}:
        return matmul(composite_channel(problem, v_t, v_r), W)
    rows, rows_rest = split_product(*_rows_and_coefficients(jnp, problem, v_t, v_r), elementwise=True)
    A, A_rest = split_product(rows, problem.G)
    A_rest = matmul(A_rest + matmul(rows_rest, problem.G), W)
    if problem.H_d is not None:
        A, W = jnp.concatenate([A, problem.H_d], 1), jnp.concatenate([W, W])
    head, rest = split_product(A, W)
    return head + (rest + A_rest)


def evaluate(
    problem: Problem, W: Complex[Array, "Nt K"], v_t: Complex[Array, "N"], v_r: Complex[Array, "N"]
) -> Solution:
    """The design as given, with its rates in bit/s/Hz, its WSR and the objective's value.

    Nothing is rescaled, and the surface's constraints are not checked. Outside a trace the arithmetic is float64.
    """
    given, problem = (problem, W, v_t, v_r), as_jax(problem)
    check_design_shapes(problem, W, v_t, v_r)
    W, v_t, v_r = (jnp.asarray(native(part)) for part in (W, v_t, v_r))
    if is_concrete((problem, W, v_t, v_r)) and not callable(problem.objective):  # which may close over a tracer
        batch = (np.asarray(part, complex)[None] for part in given[1:])
        found, real = evaluate_batch(with_plain_slots(with_weights(given[0])), *batch)[0], problem.weights.dtype
        found = jax.tree.map(lambda x: jnp.asarray(x, real if x.dtype == float else None), found)
        return dataclasses.replace(found, W=W, v_t=v_t, v_r=v_r)
    # Amplitudes in watts underflow float32 once squared, so divide by the noise first.
    parts = (part.astype(jnp.result_type(part, problem.G)) for part in (W, v_t, v_r))
    amplitudes = scale(_amplitudes(problem, *parts), jax.lax.rsqrt(problem.noise_power))
    return _scored(jnp, problem, amplitudes, W, v_t, v_r)


def wsr(problem: Problem, W: Complex[Array, "Nt K"], v_t: Complex[Array, "N"], v_r: Complex[Array, "N"]) -> Array:
    """Σ_k weights_k log2(1 + SINR_k) of the design as given, in bit/s/Hz. Differentiable; W is never rescaled.

    Under time switching, rates are scaled by the time shares. Under a channel error, this is the rate on the
    estimate; see `expected_wsr`.
    """
    return evaluate(problem, W, v_t, v_r).wsr


def error_deviation(rows: Array, csi_error: float) -> Array:
    """The standard deviation of the error on each entry of each row, (rows, 1)."""
    size = peak(rows)
    variance = csi_error * abs2(scale(rows, 1 / size)).mean(1, keepdims=True)
    return size * jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def expected_wsr(key: PRNGKeyArray, problem: Problem, W: Array, v_t: Array, v_r: Array, draws: int = 256) -> Array:
    """The design's mean WSR over `draws` true channels around the estimate, under the problem's `csi_error`."""
    require_count("draws", draws)
    problem = as_jax(problem)
    check_design_shapes(problem, W, v_t, v_r)
    W, v_t, v_r = (jnp.asarray(native(part)) for part in (W, v_t, v_r))
    if not problem.csi_error:
        return wsr(problem, W, v_t, v_r)
    estimates = {name: rows for name in CHANNELS[1:] if (rows := getattr(problem, name)) is not None}
    together, shares = problem.surface.sharing(problem.users_t, problem.users)

    def on_one_truth(key: PRNGKeyArray) -> Array:
        truth = {
            name: rows + error_deviation(rows, problem.csi_error) * jax.random.normal(row_key, rows.shape, rows.dtype)
            for (name, rows), row_key in zip(estimates.items(), jax.random.split(key, 3), strict=False)
        }
        A = composite_channel(dataclasses.replace(problem, **truth), v_t, v_r)
        rates = user_rates(scale(matmul(A, W), jax.lax.rsqrt(problem.noise_power)), together)
        return jnp.sum(problem.weights * shares.astype(rates.dtype) * rates)

    return jax.lax.map(on_one_truth, jax.random.split(key, draws), batch_size=32).mean()


def under_error(key: PRNGKeyArray, problem: Problem, *design: Any) -> Array | None:
    """The expected WSR that goes with a solve of this key, if there is a channel error."""
    return expected_wsr(jax.random.fold_in(key, _SCORING_STREAM), problem, *design) if problem.csi_error else None


def score(key: PRNGKeyArray, problem: Problem, *design: Any) -> Solution:
    """All that W, v_t and v_r achieve."""
    return dataclasses.replace(evaluate(problem, *design), expected_wsr=under_error(key, problem, *design))
