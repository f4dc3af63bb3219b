"""The floor that any design should beat."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from psagml.methods import paper_coordinates
from psagml.methods.base import Method
from psagml.model.link import Link
from psagml.model.precoders import zero_forcing
from psagml.model.problem import Problem, Solution
from psagml.model.surfaces import Surface


@dataclasses.dataclass(frozen=True, kw_only=True)
class Random(Method):
    """Random feasible coefficients, with zero forcing in each time slot."""

    name = "random"
    any_hardware = True

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        if link.surface == Surface():  # the paper's distribution, uniform in its three angles
            particle = paper_coordinates.random_particle(key, link)
            return link.solution(problem, *paper_coordinates.particle_design(link, particle))
        v = link.surface.coefficients(jax.random.normal(key, (4, link.elements), link.weights.dtype))
        A = link.channel(v)
        return link.solution(problem, jnp.concatenate([zero_forcing(A[slot]) for slot in link.slots], 1), v)
