"""The PSA-GML paper's baseline, alternating optimisation."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, PRNGKeyArray

from psagml.methods.base import Method
from psagml.methods.link import Link
from psagml.methods.paper import coordinates
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.optim.ascent import Ascent, finite_or_zero, iterate_until
from psagml.physics.precoders import regularized_zero_forcing
from psagml.physics.rates import gain_slope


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

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        run, converged = self.run(key, link)
        surface, W = run.best
        return link.solution(problem, W, coordinates.coefficients(surface), run.history, converged)

    def precoder(self, link: Link, v: Complex[Array, "2 N"]) -> Complex[Array, "Nt K"]:
        return regularized_zero_forcing(link.channel(v))

    def run(self, key: PRNGKeyArray, link: Link) -> tuple[Ascent, Bool[Array, ""]]:
        """The run from a random start, whose `best` is the surface's coordinates and W, and whether it converged."""

        def channel(surface: Array) -> Array:
            return link.channel(coordinates.coefficients(surface))

        def alternate(surface: Array) -> tuple[Array, Array, tuple[Array, Array]]:
            """The surface after one step, and the WSR and the design from before it."""
            A, pull_back = jax.vjp(channel, surface)
            W = regularized_zero_forcing(A)
            wsr, slope_in_A = jax.value_and_grad(link.wsr)(A, W)
            (gradient,) = pull_back(slope_in_A)
            # The gradient shrinks with 1/N and at low SNR. Undoing both lets one step size serve every setting.
            gradient = finite_or_zero(gradient * link.elements / gain_slope(wsr))
            return surface + self.step_size * gradient, wsr, (surface, W)

        start = coordinates.unbounded(coordinates.random_particle(key, link))
        like_outcome = (start, jnp.zeros((link.antennas, link.users), link.H.dtype))
        return iterate_until(alternate, start, like_outcome, self.tolerance, self.steps)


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

    def run(self, key: PRNGKeyArray, link: Link) -> tuple[Ascent, Bool[Array, ""]]:
        """The best of the runs from `starts` random starts, and whether all of them converged."""
        runs, converged = jax.vmap(lambda key: Ao.run(self, key, link))(jax.random.split(key, self.starts))
        best = jnp.argmax(runs.value)
        return jax.tree.map(lambda leaf: leaf[best], runs), converged.all()
