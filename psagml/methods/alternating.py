"""Baselines that alternate between the precoder and the surface."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.methods import paper_coordinates
from psagml.methods.base import Method
from psagml.model.linalg import abs2, matmul
from psagml.model.link import Link
from psagml.model.precoders import at_full_power, regularized_zero_forcing, wmmse_update
from psagml.model.problem import Problem, Solution
from psagml.model.rates import gain_slope
from psagml.optim.ascent import Ascent, finite_or_zero, iterate_until, select
from psagml.optim.transforms import unit_columns


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ao(Method):
    """The paper's baseline: a gradient step on the coefficients with W held fixed, then regularised zero forcing.

    It stops once five iterations running change the WSR by at most `tolerance` each, relatively, or after
    `steps` iterations.
    """

    name = "ao"
    steps: int = 300
    step_size: float = 0.15
    tolerance: float = 1e-6

    def run(self, key: PRNGKeyArray, link: Link) -> tuple[Ascent, Array]:
        def channel(surface: Array) -> Array:
            return link.channel(paper_coordinates.coefficients(surface))

        def visit(surface: Array) -> tuple[tuple[Array, Array, Array], Array]:
            A, pull_back = jax.vjp(channel, surface)
            W = regularized_zero_forcing(A)
            value, slope = jax.value_and_grad(link.wsr)(A, W)
            # The gradient shrinks with 1/N and at low SNR. Undoing both lets one step size serve every setting.
            return (surface, W, finite_or_zero(pull_back(slope)[0] * link.elements / gain_slope(value))), value

        first = visit(paper_coordinates.unbounded(paper_coordinates.random_particle(key, link)))
        return iterate_until(lambda at: visit(at[0] + self.step_size * at[2]), *first, self.tolerance, self.steps)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        ((surface, W, _), _, history), converged = self.run(key, link)
        return link.solution(problem, W, paper_coordinates.coefficients(surface), history, converged)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AoRestarts(Ao):
    """The best of several runs of `ao` from random starts."""

    name = "ao-restarts"
    starts: int = 20

    def population(self, problem: Problem | Link) -> int:
        return self.starts

    def run(self, key: PRNGKeyArray, link: Link) -> tuple[Ascent, Array]:
        runs = jax.vmap(lambda key: Ao.run(self, key, link))(jax.random.split(key, self.starts))
        return jax.tree.map(lambda leaf: leaf[jnp.nanargmax(runs[0].value)], runs)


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

    It stops once five iterations running gain at most `tolerance` each, relatively. If `steps` iterations come first,
    the solution's `converged` is False.
    """

    name = "wmmse"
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
            return link.rate(abs2(matmul(link.H * link.for_users(link.surface.relaxed(surface)), streams) + direct))

        def step(_: Array, at: _Climb) -> _Climb:
            direction = at.gradient * jax.lax.rsqrt(jnp.mean(at.gradient**2) + 1e-30)
            surface = unit_columns(at.surface + at.step_size * direction + 0.9 * at.move)
            value, gradient = measure(surface)
            taken = _Climb(surface, value, gradient, surface - at.surface, jnp.minimum(1.2 * at.step_size, 1))
            refused = at._replace(move=jnp.zeros_like(at.move), step_size=jnp.maximum(at.step_size / 2, 1e-7))
            return select(value > at.value, taken, refused)

        value, gradient = measure(at.surface)
        return jax.lax.fori_loop(0, self.surface_steps, step, at._replace(value=value, gradient=gradient))

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        def alternate(state: _Alternation) -> tuple[_Alternation, Array]:
            # At high SNR each block can move only a little while the other stands still, so carry on along the
            # last iteration's joint move first, if that ends higher.
            surface = unit_columns(state.at.surface + state.reach * (state.at.surface - state.last_surface))
            A = link.channel(link.surface.relaxed(surface))
            W = wmmse_update(A, at_full_power(state.W + state.reach * (state.W - state.last_W)), link.weights)
            gains = link.wsr(A, W) >= state.at.value
            W, at = select(gains, (W, state.at._replace(surface=surface)), (state.W, state.at))
            at = self._climb(link, W, at)
            reach = jnp.where(gains, 1 / (2 - state.reach), 0)
            return _Alternation(W, at, state.W, state.at.surface, reach), at.value

        dtype = link.weights.dtype
        surface = unit_columns(jax.random.normal(key, (4, link.elements), dtype))
        A = link.channel(link.surface.relaxed(surface))
        W, zeros = regularized_zero_forcing(A), jnp.zeros_like(surface)
        first = _Climb(surface, link.wsr(A, W), zeros, zeros, jnp.array(0.01, dtype))
        state = _Alternation(W, first, W, surface, jnp.zeros((), dtype))
        run, converged = iterate_until(alternate, state, first.value, self.tolerance, self.steps)
        W, last, *_ = run.best
        return link.solution(problem, W, link.surface.relaxed(last.surface), run.history, converged)
