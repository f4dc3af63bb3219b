"""The floor that any design should beat."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from psagml.methods.base import Method
from psagml.methods.link import Link
from psagml.methods.paper.coordinates import particle_coefficients, random_particle
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.physics.precoders import zero_forcing


def random_coefficients(key: PRNGKeyArray, link: Link) -> Complex[Array, "2 N"]:
    """`v_t` above `v_r`, drawn at random among those that the surface allows."""
    if link.surface.mode == "es" and not link.surface.bits:  # the paper's distribution, uniform in its three angles
        return particle_coefficients(random_particle(key, link))
    return link.surface.coefficients(jax.random.normal(key, (4, link.elements), link.weights.dtype))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Random(Method):
    """Random feasible coefficients, with zero forcing in each time slot."""

    name = "random"
    supports = frozenset({"surface", "csi_error"})
    ignores_channels = True

    def precoder(self, link: Link, v: Complex[Array, "2 N"]) -> Complex[Array, "Nt K"]:
        A = link.channel(v)
        return jnp.concatenate([zero_forcing(A[slot]) for slot in link.slots], 1)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        v = random_coefficients(key, link)
        return link.solution(problem, self.precoder(link, v), v)
