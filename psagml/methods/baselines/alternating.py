"""Baselines that alternate between the precoder and the surface."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.base import Method
from psagml.methods.baselines import wmmse_precoder
from psagml.methods.link import Link
from psagml.methods.paper import coordinates
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.numerics.linalg import matmul, scale
from psagml.optim.ascent import Ascent, finite_or_zero, iterate_until, select
from psagml.optim.transforms import unit_columns
from psagml.physics.precoders import at_full_power, regularized_zero_forcing
from psagml.physics.rates import gain_slope, user_rates

LEAST_GAIN = 1e-3  # relative; with more than this in sight, wmmse has not converged


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ao(Method):
    """The paper's baseline: a gradient step on the coefficients with W held fixed, then regularised zero forcing.

    Attributes:
        steps: The most iterations. If they run out, the solution's `converged` is False.
        step_size: The factor on the gradient, once that is scaled for the size and the SNR.
        tolerance: It stops once the WSR has moved by no more than this, relatively, over 100 iterations.
    """

    name = "ao"
    steps: int = 300
    step_size: float = 0.15
    tolerance: float = 1e-6

    def run(self, key: PRNGKeyArray, link: Link) -> tuple[Ascent, Array]:
        def channel(surface: Array) -> Array:
            return link.channel(coordinates.coefficients(surface))

        def visit(surface: Array) -> tuple[Array, Array, tuple[Array, Array]]:
            A, pull_back = jax.vjp(channel, surface)
            W = regularized_zero_forcing(A)
            value, slope = jax.value_and_grad(link.wsr)(A, W)
            # The gradient shrinks with 1/N and at low SNR. Undoing both lets one step size serve every setting.
            gradient = finite_or_zero(pull_back(slope)[0] * link.elements / gain_slope(value))
            return surface + self.step_size * gradient, value, (surface, W)

        start = coordinates.unbounded(coordinates.random_particle(key, link))
        blank = (start, jnp.zeros((link.antennas, link.users), link.H.dtype))
        return iterate_until(visit, start, blank, self.tolerance, self.steps)

    def precoder(self, link: Link, v: Array) -> Array:
        return regularized_zero_forcing(link.channel(v))

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        ((surface, W), _, history), converged = self.run(key, link)
        return link.solution(problem, W, coordinates.coefficients(surface), history, converged)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AoRestarts(Ao):
    """The best of several runs of `ao` from random starts.

    Attributes:
        starts: How many runs. `converged` needs all of them to have stopped, since any other could still overtake.
        steps, step_size, tolerance: Of each run, as for `Ao`.
    """

    name = "ao-restarts"
    starts: int = 20

    def population(self, problem: Problem | Link) -> int:
        return self.starts

    def run(self, key: PRNGKeyArray, link: Link) -> tuple[Ascent, Array]:
        runs, converged = jax.vmap(lambda key: Ao.run(self, key, link))(jax.random.split(key, self.starts))
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(runs.value)], runs), converged.all()


class _Climb(NamedTuple):
    surface: Array
    value: Array
    gradient: Array
    move: Array
    step_size: Array


class _Alternation(NamedTuple):
    W: Array
    at: _Climb
    last_W: Array
    last_surface: Array
    reach: Array  # 0, 1/2, 2/3, ... as in Nesterov's method, and back to 0 after a loss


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

    def _climb(self, link: Link, W: Array, at: _Climb) -> _Climb:
        """Heavy-ball steps with W fixed. A step that would lose is refused, which halves the next."""
        # With W fixed, each user hears each stream through N products, and Nt drops out.
        streams = matmul(link.G, W)
        direct = 0 if link.H_d is None else matmul(link.H_d, W)

        @jax.value_and_grad
        def measure(surface: Array) -> Array:
            amplitudes = matmul(link.H * link.for_users(link.surface.relaxed(surface)), streams) + direct
            return jnp.sum(link.weights * user_rates(amplitudes, link.together))

        def step(index: Array, at: _Climb) -> _Climb:
            direction = at.gradient * jax.lax.rsqrt(jnp.mean(at.gradient**2) + 1e-30)
            surface = unit_columns(at.surface + at.step_size * direction + 0.9 * at.move)
            # The first pass only measures where it stands, which is cheaper than compiling `measure` twice.
            value, gradient = measure(jnp.where(index == 0, at.surface, surface))
            taken = _Climb(surface, value, gradient, surface - at.surface, jnp.minimum(1.2 * at.step_size, 1))
            refused = at._replace(move=jnp.zeros_like(at.move), step_size=jnp.maximum(at.step_size / 2, 1e-7))
            measured = at._replace(value=value, gradient=gradient)
            return select(index == 0, measured, select(value > at.value, taken, refused))

        return jax.lax.fori_loop(0, self.surface_steps + 1, step, at)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        def alternate(state: _Alternation) -> tuple[_Alternation, Array, tuple[Array, Array]]:
            # At high SNR each block can move only a little while the other stands still, so carry on along the
            # last iteration's joint move first, if that ends higher.
            surface = unit_columns(state.at.surface + state.reach * (state.at.surface - state.last_surface))
            A = link.channel(link.surface.relaxed(surface))
            W = wmmse_precoder.update(link, A, at_full_power(state.W + state.reach * (state.W - state.last_W)))
            gains = link.wsr(A, W) >= state.at.value
            W, at = select(gains, (W, state.at._replace(surface=surface)), (state.W, state.at))
            at = self._climb(link, W, at)
            reach = jnp.where(gains, 1 / (2 - state.reach), 0)
            return _Alternation(W, at, state.W, state.at.surface, reach), state.at.value, (state.W, state.at.surface)

        dtype = link.weights.dtype
        surface = unit_columns(jax.random.normal(key, (4, link.elements), dtype))
        A = link.channel(link.surface.relaxed(surface))
        W, zeros = wmmse_precoder.first_precoder(jax.random.fold_in(key, 1), link, A), jnp.zeros_like(surface)
        first = _Climb(surface, link.wsr(A, W), zeros, zeros, jnp.array(0.01, dtype))
        state = _Alternation(W, first, W, surface, jnp.zeros((), dtype))
        ((W, surface), value, history), stopped = iterate_until(
            alternate, state, (W, surface), self.tolerance, self.steps
        )
        converged = stopped & (_gain_in_sight(link, W, surface) <= max(LEAST_GAIN, self.tolerance) * value)
        return link.solution(problem, W, link.surface.relaxed(surface), history, converged)


def _gain_in_sight(link: Link, W: Array, surface: Array) -> Array:
    """Roughly the WSR left to gain, from its slope in the surface and in the streams' powers.

    The precoder follows both by one update, so the slope is that along the ridge and not of its steep sides.
    """

    def followed(surface: Array, amplitudes: Array) -> Array:
        A = link.channel(link.surface.relaxed(surface))
        return link.wsr(A, wmmse_precoder.update(link, A, at_full_power(scale(W, amplitudes[None]))))

    value, slopes = jax.value_and_grad(followed, (0, 1))(surface, jnp.ones(link.columns, surface.dtype))
    # The curvature in each of n coordinates is about `gain_slope` / n.
    unit = jnp.maximum(gain_slope(value), 1e-30)
    return unit * sum(slope.shape[-1] * jnp.sum((slope / unit) ** 2) for slope in finite_or_zero(slopes)) / 4
