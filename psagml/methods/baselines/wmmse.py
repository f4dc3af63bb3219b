"""The usual baseline of the literature: WMMSE for the precoder, alternating with gradient steps on the surface."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.methods.base import Method
from psagml.methods.baselines import wmmse_precoder
from psagml.methods.link import Link
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.numerics.linalg import matmul, scale
from psagml.optim.ascent import finite_or_zero, iterate_until, select
from psagml.optim.transforms import unit_columns
from psagml.physics.precoders import at_full_power
from psagml.physics.rates import gain_slope, user_rates

_NEGLIGIBLE_GAIN = 1e-3  # relative to the WSR. With more than this left to gain, a run has not converged
_TINY = 1e-30  # against 0 / 0
# The surface's steps, as the root mean square of the move of coordinates that have unit length.
_FIRST_STEP = 0.01
_STEP_GROWTH = 1.2  # after a gain, up to a step of 1. A loss halves the step
_LEAST_STEP = 1e-7  # about float32's rounding
_MOMENTUM = 0.9


class _SurfaceAscent(NamedTuple):
    """The state of the gradient steps on the surface. `wsr` and `gradient` are those at `surface`."""

    surface: Float[Array, "4 N"]
    wsr: Float[Array, ""]
    gradient: Float[Array, "4 N"]
    last_move: Float[Array, "4 N"]
    step_size: Float[Array, ""]


class _Alternation(NamedTuple):
    """The state between two iterations, with the design of the iteration before."""

    W: Complex[Array, "Nt S"]
    ascent: _SurfaceAscent
    last_W: Complex[Array, "Nt S"]
    last_surface: Float[Array, "4 N"]
    extrapolation: Float[Array, ""]  # 0, 1/2, 2/3, ... as in Nesterov's method, and back to 0 after a loss


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wmmse(Method):
    """WMMSE for the precoder, alternating with gradient steps on the surface that are taken only if they gain.

    Users may have several antennas. `converged` is True if it stopped within `steps`, and at a point with no slope
    left: at a very high SNR, rounding can halt it far from one.

    Attributes:
        steps: The most iterations.
        tolerance: It stops once 100 iterations together have gained no more than this, relatively.
        surface_steps: Gradient steps on the surface in each iteration.
    """

    name = "wmmse"
    supports = frozenset({"user_antennas"})
    steps: int = 2000
    tolerance: float = 1e-5
    surface_steps: int = 3

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        first = _random_start(key, link)
        alternate = functools.partial(_alternate, link, self.surface_steps)
        run, stopped = iterate_until(alternate, first, (first.W, first.ascent.surface), self.tolerance, self.steps)
        W, surface = run.best
        is_at_optimum = _gain_left(link, W, surface) <= max(_NEGLIGIBLE_GAIN, self.tolerance) * run.value
        return link.solution(problem, W, link.surface.relaxed(surface), run.history, stopped & is_at_optimum)


def _random_start(key: PRNGKeyArray, link: Link) -> _Alternation:
    """A random surface, with regularised zero forcing on its channel."""
    dtype = link.weights.dtype
    surface = unit_columns(jax.random.normal(key, (4, link.elements), dtype))
    A = link.channel(link.surface.relaxed(surface))
    W = wmmse_precoder.first_precoder(jax.random.fold_in(key, 1), link, A)
    zeros = jnp.zeros_like(surface)
    ascent = _SurfaceAscent(surface, link.wsr(A, W), zeros, zeros, jnp.array(_FIRST_STEP, dtype))
    return _Alternation(W, ascent, W, surface, jnp.zeros((), dtype))


def _alternate(link: Link, surface_steps: int, now: _Alternation) -> tuple[_Alternation, Array, tuple[Array, Array]]:
    """One iteration: an update of W, and then some steps on the surface.

    It returns the next state, and then the WSR and the design (W, surface) from before the iteration.
    """
    # At high SNR, W can move only a little while the surface stands still, and the reverse. So both are first
    # extrapolated along the last iteration's move, and the result is kept unless it lowers the WSR.
    surface = unit_columns(now.ascent.surface + now.extrapolation * (now.ascent.surface - now.last_surface))
    A = link.channel(link.surface.relaxed(surface))
    W = wmmse_precoder.update(link, A, at_full_power(now.W + now.extrapolation * (now.W - now.last_W)))
    has_gained = link.wsr(A, W) >= now.ascent.wsr
    W, ascent = select(has_gained, (W, now.ascent._replace(surface=surface)), (now.W, now.ascent))

    ascent = _step_surface(link, W, ascent, surface_steps)
    extrapolation = jnp.where(has_gained, 1 / (2 - now.extrapolation), 0)
    after = _Alternation(W, ascent, now.W, now.ascent.surface, extrapolation)
    return after, now.ascent.wsr, (now.W, now.ascent.surface)


def _step_surface(link: Link, W: Complex[Array, "Nt S"], first: _SurfaceAscent, steps: int) -> _SurfaceAscent:
    """Take heavy-ball steps on the surface with W fixed. A step that would lose is refused."""
    at_elements = matmul(link.G, W)
    direct = 0 if link.H_d is None else matmul(link.H_d, W)

    @jax.value_and_grad
    def wsr_and_gradient(surface: Array) -> Array:
        # This is `link.channel(v) @ W`, with G W formed once, so that a step's cost does not grow with Nt.
        amplitudes = matmul(link.H * link.for_users(link.surface.relaxed(surface)), at_elements) + direct
        return jnp.sum(link.weights * user_rates(amplitudes, link.together))

    def step(index: Array, now: _SurfaceAscent) -> _SurfaceAscent:
        direction = now.gradient * jax.lax.rsqrt(jnp.mean(now.gradient**2) + _TINY)
        surface = unit_columns(now.surface + now.step_size * direction + _MOMENTUM * now.last_move)
        # The first pass only measures where it stands, which is cheaper than compiling the WSR twice.
        wsr, gradient = wsr_and_gradient(jnp.where(index == 0, now.surface, surface))
        measured = now._replace(wsr=wsr, gradient=gradient)
        longer, shorter = jnp.minimum(_STEP_GROWTH * now.step_size, 1), jnp.maximum(now.step_size / 2, _LEAST_STEP)
        taken = _SurfaceAscent(surface, wsr, gradient, surface - now.surface, longer)
        refused = now._replace(last_move=jnp.zeros_like(now.last_move), step_size=shorter)
        return select(index == 0, measured, select(wsr > now.wsr, taken, refused))

    return jax.lax.fori_loop(0, steps + 1, step, first)


def _gain_left(link: Link, W: Complex[Array, "Nt S"], surface: Float[Array, "4 N"]) -> Float[Array, ""]:
    """Roughly the WSR left to gain, from its slope in the surface and in the streams' amplitudes.

    The precoder follows both by one update, so the slope is that along the ridge and not of its steep sides.
    """

    def wsr_after_update(surface: Array, amplitudes: Array) -> Array:
        A = link.channel(link.surface.relaxed(surface))
        return link.wsr(A, wmmse_precoder.update(link, A, at_full_power(scale(W, amplitudes[None]))))

    wsr, slopes = jax.value_and_grad(wsr_after_update, (0, 1))(surface, jnp.ones(link.columns, surface.dtype))
    # The parabola g x − c x² peaks at g² / 4c. In each of a block's n coordinates, c is about `gain_slope` / n.
    unit = jnp.maximum(gain_slope(wsr), _TINY)
    return unit * sum(slope.shape[-1] * jnp.sum((slope / unit) ** 2) for slope in finite_or_zero(slopes)) / 4
