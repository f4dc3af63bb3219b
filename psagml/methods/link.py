"""A problem in the form that methods search on: unit power, unit noise, and weights that sum to 1."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.model.design import Design
from psagml.model.fields import static
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.model.surfaces import Surface
from psagml.numerics.linalg import matmul, peak, scale
from psagml.physics.rates import bits_per_use, sinr, user_rates


class Goal(NamedTuple):
    """What objectives other than the plain WSR read, in the problem's own units."""

    weights: Array
    power: Array
    min_rates: Array | None
    circuit_power: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """The same designs are best here as in the problem, at any physical scale."""

    G_parts: Array  # [Re G, Im G], (N, 2 Nt): real products are several times faster on a CPU
    H: Array  # H_t above H_r, with a row for each user's antenna
    H_d: Array | None
    weights: Array  # with the time shares folded in
    total_weight: Array  # turns a WSR here into the problem's
    reflects: Array | None = None  # for each row and element
    goal: Goal | None = None  # None for the plain WSR
    users_t: int = static(0)
    surface: Surface = static(Surface())
    csi_error: float = static(0.0)
    objective: Any = static("wsr")
    user_antennas: int = static(1)
    streams: int = static(1)  # of each user

    @classmethod
    def of(cls, problem: Problem) -> "Link":
        """For a problem that has been through `prepare_problem`."""
        amplitude, size = jnp.sqrt(problem.power) / jnp.sqrt(problem.noise_power), peak(problem.G)
        _, shares = problem.surface.sharing(problem.users_t, problem.users)
        weights = problem.weights * jnp.asarray(shares, problem.weights.dtype)
        goal = Goal(problem.weights, problem.power, problem.min_rates, problem.circuit_power)
        return cls(
            G_parts=jnp.concatenate([problem.G.real, problem.G.imag], 1) / size,
            H=scale(jnp.concatenate([problem.H_t, problem.H_r]), size * amplitude),
            H_d=None if problem.H_d is None else scale(problem.H_d, amplitude),
            weights=weights / peak(weights.sum()),
            total_weight=weights.sum(),
            reflects=None if problem.reflects is None else jnp.repeat(problem.reflects, problem.user_antennas, 0),
            goal=None if problem.plain_wsr else goal,
            users_t=problem.users_t,
            surface=problem.hardware,
            csi_error=problem.csi_error,
            objective=problem.objective,
            user_antennas=problem.user_antennas,
            streams=problem.user_streams,
        )

    @property
    def users(self) -> int:
        return self.rows // self.user_antennas

    @property
    def rows(self) -> int:
        return self.H.shape[0]

    @property
    def columns(self) -> int:
        return self.users * self.streams

    @property
    def antennas(self) -> int:
        return self.G_parts.shape[1] // 2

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

    @property
    def reflecting(self) -> Array | np.ndarray:
        """Whether each element reaches each row by reflection. With one surface, one column stands for all."""
        listed = (np.arange(self.rows) >= self.users_t * self.user_antennas)[:, None]
        return listed if self.reflects is None else self.reflects

    def for_users(self, sides: Array) -> Array:
        """What each row sees of an array (2, N) that has one row for each side."""
        return jnp.where(self.reflecting, sides[1:], sides[:1])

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
        return jnp.sum(self.weights * user_rates(matmul(A, W), self.together))

    def solution(
        self, problem: Problem, W: Array, v: Array, history: Array | None = None, converged: Array | None = None
    ) -> SearchResult:
        """A design found here, in the problem's units."""
        _, shares = self.surface.sharing(self.users_t, self.users)
        rates = user_rates(matmul(self.channel(v), W), self.together) * shares.astype(self.weights.dtype)
        wsr = jnp.sum(problem.weights * rates)
        history = wsr[None] if history is None else history * self.total_weight
        return SearchResult(Design(scale(W, jnp.sqrt(problem.power)), v[0], v[1]), history, converged)
