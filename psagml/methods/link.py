"""A problem in the form that methods search on: unit power, unit noise, and weights that sum to 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Shaped

from psagml.aliases import AnyArray
from psagml.model.design import Design
from psagml.model.fields import static
from psagml.model.objectives import Maximize
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.model.surfaces import Surface
from psagml.numerics.linalg import matmul, peak, scale
from psagml.physics.rates import bits_per_use, sinr, user_rates


class Goal(NamedTuple):
    """What objectives other than the plain WSR read, in the problem's own units."""

    weights: Float[Array, " K"]
    power: Float[Array, ""]
    min_rates: Float[Array, " K"] | None
    circuit_power: Float[Array, ""] | None
    proportions: Float[Array, " K"] | None = None  # in which max-min raises the rates, if not equally


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """A problem's channels, rescaled so that the power budget and the noise power are both 1.

    The same designs are best here as in the problem, at any physical scale. `Link.of` makes one from a problem, and
    `solution` takes a design back to the problem's units.

    Attributes:
        G_parts: [Re G, Im G], with a largest entry of 1. Real products are several times faster on a CPU.
        H: H_t above H_r, with a row for each user's antenna. It carries the scale of the whole cascade.
        H_d: The direct channels, if there are any.
        weights: The users' weights times their shares of the time, scaled to sum to 1.
        total_weight: The factor that turns a WSR here into the problem's.
        reflects: Whether each element reaches each row by reflection, if the problem says so for each element.
        goal: None for the plain WSR.
        streams: The number of streams of each user.
        users_t, surface, csi_error, objective, user_antennas: The problem's own.
    """

    G_parts: Float[Array, "N 2*Nt"]
    H: Complex[Array, "R N"]
    H_d: Complex[Array, "R Nt"] | None
    weights: Float[Array, " K"]
    total_weight: Float[Array, ""]
    reflects: Shaped[Array, "R N"] | None = None
    goal: Goal | None = None
    users_t: int = static(0)
    surface: Surface = static(Surface())
    csi_error: float = static(0.0)
    objective: str | Maximize | Callable[..., Array] = static("wsr")
    user_antennas: int = static(1)
    streams: int = static(1)

    @classmethod
    def of(cls, problem: Problem) -> "Link":
        """The link of a problem that has been through `prepare_problem`."""
        root_snr = jnp.sqrt(problem.power) / jnp.sqrt(problem.noise_power)
        size_of_G = peak(problem.G)
        _, time_shares = problem.surface.sharing(problem.users_t, problem.users)
        weights = problem.weights * jnp.asarray(time_shares, problem.weights.dtype)
        goal = Goal(problem.weights, problem.power, problem.min_rates, problem.circuit_power)
        return cls(
            G_parts=jnp.concatenate([problem.G.real, problem.G.imag], 1) / size_of_G,
            H=scale(jnp.concatenate([problem.H_t, problem.H_r]), size_of_G * root_snr),
            H_d=None if problem.H_d is None else scale(problem.H_d, root_snr),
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
        """R, the number of all users' antennas, and so of the composite channel's rows."""
        return self.H.shape[0]

    @property
    def columns(self) -> int:
        """S, the number of all users' streams, and so of the precoder's columns."""
        return self.users * self.streams

    @property
    def antennas(self) -> int:
        return self.G_parts.shape[1] // 2

    @property
    def elements(self) -> int:
        return self.H.shape[1]

    @property
    def G(self) -> Complex[Array, "N Nt"]:
        return jax.lax.complex(*jnp.split(self.G_parts, 2, axis=1))

    @property
    def slots(self) -> list[slice]:
        """The users of each time slot. Only time switching has more than one."""
        return [users for users, _ in self.surface.slots(self.users_t, self.users)]

    @property
    def together(self) -> Bool[np.ndarray, "K K"]:
        """Whether two users share a time slot, and so interfere."""
        return self.surface.sharing(self.users_t, self.users)[0]

    @property
    def reflecting(self) -> Shaped[AnyArray, "R _"]:
        """Whether each element reaches each row by reflection. With one surface, one column stands for all."""
        if self.reflects is not None:
            return self.reflects
        return (np.arange(self.rows) >= self.users_t * self.user_antennas)[:, None]

    def for_users(self, sides: Shaped[Array, "2 N"]) -> Shaped[Array, "R N"]:
        """For each row and element, the entry of the side (transmission or reflection) on which that row lies."""
        return jnp.where(self.reflecting, sides[1:], sides[:1])

    def channel(self, v: Complex[Array, "2 N"]) -> Complex[Array, "R Nt"]:
        """The composite channel A = H diag(v) G + H_d, for `v_t` above `v_r`.

        It is a tuned copy, in real products. It must equal `psagml.composite_channel` times √(power / noise_power).
        """
        rows = self.H * self.for_users(v)
        # Each of these two holds its product with Re G beside its product with Im G.
        of_real, of_imag = jnp.split(matmul(jnp.concatenate([rows.real, rows.imag]), self.G_parts), 2)
        Nt = self.antennas
        A = jax.lax.complex(of_real[:, :Nt] - of_imag[:, Nt:], of_real[:, Nt:] + of_imag[:, :Nt])
        return A if self.H_d is None else A + self.H_d

    def wsr(self, A: Complex[Array, "R Nt"], W: Complex[Array, "Nt S"]) -> Float[Array, ""]:
        """The WSR in bit/s/Hz, under this link's weights."""
        return jnp.sum(self.weights * user_rates(matmul(A, W), self.together))

    def wsr_of_powers(self, received: Float[Array, "K K"]) -> Float[Array, ""]:
        """The weighted sum rate, from the power that user k receives of stream j."""
        return jnp.sum(self.weights * bits_per_use(sinr(received, self.together)))

    def solution(
        self,
        problem: Problem,
        W: Complex[Array, "Nt S"],
        v: Complex[Array, "2 N"],
        history: Float[Array, " steps"] | None = None,
        converged: Bool[Array, ""] | None = None,
    ) -> SearchResult:
        """A design found here, and the WSR after each step, in the problem's units.

        Without a history, the design's own WSR is the only entry.
        """
        if history is None:
            _, time_shares = self.surface.sharing(self.users_t, self.users)
            rates = user_rates(matmul(self.channel(v), W), self.together) * time_shares.astype(self.weights.dtype)
            history = jnp.sum(problem.weights * rates)[None]
        else:
            history = history * self.total_weight
        return SearchResult(Design(scale(W, jnp.sqrt(problem.power)), v[0], v[1]), history, converged)
