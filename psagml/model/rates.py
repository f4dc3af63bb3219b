"""The composite channel, SINR and weighted sum rate, as plain formulas."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.model.linalg import abs2, matmul, peak, scale
from psagml.model.problem import Problem, Solution, as_jax, check_design_shapes, check_shapes


def composite_channel(problem: Problem, v_t: Complex[Array, "N"], v_r: Complex[Array, "N"]) -> Complex[Array, "K Nt"]:
    """A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d, in the problem's own units."""
    check_shapes(problem)
    rows = jnp.concatenate([problem.H_t * jnp.asarray(v_t)[None], problem.H_r * jnp.asarray(v_r)[None]])
    A = matmul(rows, problem.G)
    return A if problem.H_d is None else A + problem.H_d


def sinr(received: Float[Array, "K K"], together: np.ndarray) -> Float[Array, "K"]:
    """SINR from the power of stream j at user k, in units of the noise. `together` marks who shares a slot."""
    own = np.eye(len(together), dtype=bool)
    # Masking keeps a deep null exact, where subtracting the signal from the total would not.
    return jnp.where(own, received, 0).sum(1) / (jnp.where(together & ~own, received, 0).sum(1) + 1)


def bits_per_use(ratio: Array) -> Array:
    return jnp.log1p(ratio) / float(np.log(2))


def gain_slope(wsr: Array) -> Array:
    """Roughly the share of a small gain in every SINR that shows in a WSR whose weights sum to 1: 1 - 2^-WSR."""
    return -jnp.expm1(-float(np.log(2)) * jax.lax.stop_gradient(wsr))


def evaluate(
    problem: Problem, W: Complex[Array, "Nt K"], v_t: Complex[Array, "N"], v_r: Complex[Array, "N"]
) -> Solution:
    """The design as given, with its rates and WSR in bit/s/Hz. Nothing is rescaled and no constraint is checked."""
    problem = as_jax(problem)
    check_design_shapes(problem, W, v_t, v_r)
    W, v_t, v_r = jnp.asarray(W), jnp.asarray(v_t), jnp.asarray(v_r)
    # Amplitudes in watts underflow float32 once squared, so divide by the noise first.
    amplitudes = scale(matmul(composite_channel(problem, v_t, v_r), W), jax.lax.rsqrt(problem.noise_power))
    together, shares = problem.surface.sharing(problem.users_t, problem.users)
    rates = bits_per_use(sinr(abs2(amplitudes), together)) * jnp.asarray(shares, problem.weights.dtype)
    return Solution(W, v_t, v_r, rates, jnp.sum(problem.weights * rates))


def wsr(problem: Problem, W: Complex[Array, "Nt K"], v_t: Complex[Array, "N"], v_r: Complex[Array, "N"]) -> Array:
    """Σ_k weights_k log2(1 + SINR_k) of the design as given, in bit/s/Hz. Differentiable; W is never rescaled.

    Under time switching, rates are scaled by the time shares. Under a channel error, this is the rate on the
    estimate; see `expected_wsr`.
    """
    return evaluate(problem, W, v_t, v_r).wsr


def error_deviation(rows: Array, csi_error: float) -> Array:
    """The standard deviation of the error on each entry of each row, (rows, 1)."""
    size = peak(rows)
    mean_square = jax.lax.stop_gradient(abs2(scale(rows, 1 / size)).mean(1, keepdims=True))
    return size * jnp.sqrt(csi_error * mean_square)


def expected_wsr(key: PRNGKeyArray, problem: Problem, W: Array, v_t: Array, v_r: Array, draws: int = 256) -> Array:
    """The design's mean WSR over `draws` true channels around the estimate, under the problem's `csi_error`."""
    problem = as_jax(problem)
    estimates = {name: rows for name in ("H_t", "H_r", "H_d") if (rows := getattr(problem, name)) is not None}

    def on_one_truth(key: PRNGKeyArray) -> Array:
        truth = {
            name: rows + error_deviation(rows, problem.csi_error) * jax.random.normal(row_key, rows.shape, rows.dtype)
            for (name, rows), row_key in zip(estimates.items(), jax.random.split(key, 3), strict=False)
        }
        return wsr(dataclasses.replace(problem, **truth), W, v_t, v_r)

    return jax.lax.map(on_one_truth, jax.random.split(key, draws), batch_size=32).mean()
