"""Non-orthogonal multiple access."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.errors import InputError, is_concrete, require_choice
from psagml.model.design import Design
from psagml.model.fields import array
from psagml.model.problem import Problem
from psagml.model.reception import Reception
from psagml.model.spaces import Order, Space
from psagml.model.system import System
from psagml.physics.rates import bits_per_use

PAIRINGS = ("strong-weak",)


class Noma(System):
    """Superposition with successive cancellation: SC-SIC for each group in Mao, Clerckx and Li (2018),
    "Rate-splitting multiple access for downlink communication systems".

    Each user has a beam of its own. It decodes its group's messages in `order` up to its own, and hears the rest as
    noise. A message's rate is the least at any user who must decode it. With j ≥ k for "in k's group and not before k",

        rate_k = min_{j ≥ k} log2(1 + |a_j w_k|² / (Σ_{i: not k ≥ i} |a_j w_i|² + noise_j))

    Cancellation is perfect. The variable `order`, (K,), lists the users from 0, the first decoded first.

    Attributes:
        groups: An integer for each user. By default there is one group.
        order: The order, if it is not to be searched.
        pairing: "strong-weak" pairs the strongest user with the weakest, and so on inwards, by the amplitude that a
            surface set for each alone could bring. The metric `pairs` then gives the groups. `groups` takes it too.
    """

    name = "noma"
    stage = 0
    groups: Any = array("K", kind=int, default=None)
    order: Any = array("K", kind=int, default=None)
    pairing: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.groups, str):
            vars(self).update(groups=None, pairing=self.groups)
        super().__post_init__()
        if self.pairing is not None:
            require_choice("pairing", self.pairing, PAIRINGS)
            if self.groups is not None:
                raise InputError("noma takes groups or a pairing, not both")

    def check(self, problem: Problem) -> None:
        if self.order is None or not is_concrete(self.order):
            return
        if not np.ndim(self.order) or np.any(np.sort(self.order, -1) != np.arange(problem.users)):
            raise InputError(f"order must list each of the {problem.users} users once, counting from 0")

    def _strengths(self, problem: Problem) -> Array:
        amplitude = jnp.sqrt(problem.power) / jnp.sqrt(problem.noise_power)
        arriving = jnp.linalg.norm(problem.G * amplitude, axis=1) * (problem.surface.mode != "none")
        through = (jnp.abs(jnp.concatenate([problem.H_t, problem.H_r])) * arriving[None]).sum(1)
        direct = 0 if problem.H_d is None else jnp.linalg.norm(problem.H_d * amplitude, axis=1)
        return jax.lax.stop_gradient(jnp.hypot(through, direct))

    def _groups(self, problem: Problem) -> Array:
        if self.pairing is None:
            return jnp.zeros(problem.users, int) if self.groups is None else self.groups
        rank = jnp.argsort(jnp.argsort(self._strengths(problem)))
        return jnp.minimum(rank, problem.users - 1 - rank)

    def variables(self, problem: Problem) -> dict[str, Space]:
        return {"order": Order(self._strengths(problem), self._groups(problem), self.order)}

    def decode(self, problem: Problem, design: Design, heard: Reception, rates: Array) -> dict[str, Array]:
        groups, users = self._groups(problem), np.arange(problem.users, dtype=np.int32)
        place = jnp.where(design.variables["order"][None] == users[:, None], users[None], 0).sum(1)
        decodes = (groups[:, None] == groups[None]) & (place[:, None] >= place[None])  # user j decodes message k
        disturbance = jnp.where(decodes[None], 0, heard.signals[:, None]).sum(2) + heard.floor[:, None]
        found = {"rates": bits_per_use(design.least(heard.signals / disturbance, decodes, axis=0))}
        return found | ({} if self.pairing is None else {"pairs": groups})
