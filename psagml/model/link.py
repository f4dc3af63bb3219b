"""A problem in the form that methods search on: unit power, unit noise, and weights that sum to 1."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.model.linalg import abs2, matmul, peak, scale
from psagml.model.problem import Problem, Solution, static
from psagml.model.rates import bits_per_use, error_deviation, evaluate, sinr
from psagml.model.surfaces import Surface


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """The same designs are best here as in the problem, at any physical scale."""

    G_parts: Array  # [Re G, Im G], (N, 2 Nt): real products are several times faster on a CPU
    H: Array  # H_t above H_r, (K, N)
    H_d: Array | None
    weights: Array  # with the time shares folded in
    total_weight: Array  # turns a WSR here into the problem's
    users_t: int = static(0)
    surface: Surface = static(Surface())
    csi_error: float = static(0.0)

    @classmethod
    def of(cls, problem: Problem) -> "Link":
        """For a problem that has been through `as_jax`."""
        amplitude, size = jnp.sqrt(problem.power) / jnp.sqrt(problem.noise_power), peak(problem.G)
        _, shares = problem.surface.sharing(problem.users_t, problem.users)
        weights = problem.weights * jnp.asarray(shares, problem.weights.dtype)
        return cls(
            G_parts=jnp.concatenate([problem.G.real, problem.G.imag], 1) / size,
            H=scale(jnp.concatenate([problem.H_t, problem.H_r]), size * amplitude),
            H_d=None if problem.H_d is None else scale(problem.H_d, amplitude),
            weights=weights / peak(weights.sum()),
            total_weight=weights.sum(),
            users_t=problem.users_t,
            surface=problem.surface,
            csi_error=problem.csi_error,
        )

    @property
    def users(self) -> int:
        return self.H.shape[0]

    @property
    def elements(self) -> int:
        return self.H.shape[1]

    @property
    def G(self) -> Array:
        return jax.lax.complex(*jnp.split(self.G_parts, 2, axis=1))

    @property
    def slots(self) -> list[slice]:
        return [group for group, _ in self.surface.slots(self.users_t, self.users)]

    @property
    def together(self) -> np.ndarray:
        return self.surface.sharing(self.users_t, self.users)[0]

    def for_users(self, sides: Array) -> Array:
        """Each user's row of an array that has one row for each side."""
        return jnp.where((np.arange(self.users) < self.users_t)[:, None], sides[:1], sides[1:])

    def channel(self, v: Array) -> Array:
        """The composite channel (K, Nt) for coefficients (2, N)."""
        rows = self.H * self.for_users(v)
        real, imaginary = jnp.split(matmul(jnp.concatenate([rows.real, rows.imag]), self.G_parts), 2)
        antennas = real.shape[1] // 2
        A = jax.lax.complex(real[:, :antennas] - imaginary[:, antennas:], real[:, antennas:] + imaginary[:, :antennas])
        return A if self.H_d is None else A + self.H_d

    def rate(self, received: Array) -> Array:
        """The WSR, from the power of stream j at user k."""
        return jnp.sum(self.weights * bits_per_use(sinr(received, self.together)))

    def wsr(self, A: Array, W: Array) -> Array:
        return self.rate(abs2(matmul(A, W)))

    def wsr_under_error(self, A: Array, W: Array, v: Array) -> Array:
        """The WSR with each stream's power at each user replaced by its mean over the channel error."""
        through_surface = matmul(self.for_users(abs2(v)), abs2(matmul(self.G, W)))
        received = abs2(matmul(A, W)) + error_deviation(self.H, self.csi_error) ** 2 * through_surface
        if self.H_d is not None:
            received += error_deviation(self.H_d, self.csi_error) ** 2 * abs2(W).sum(0, keepdims=True)
        return self.rate(received)

    def solution(
        self, problem: Problem, W: Array, v: Array, history: Array | None = None, converged: Array | None = None
    ) -> Solution:
        """A design found here, in the problem's units and scored by the plain formulas."""
        scored = evaluate(problem, scale(W, jnp.sqrt(problem.power)), v[0], v[1])
        history = scored.wsr[None] if history is None else history * self.total_weight
        return dataclasses.replace(scored, history=history, converged=converged)
