"""Cosine and sine that vectorise."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _series(square: Array, first_power: int) -> Array:
    total = jnp.zeros_like(square)
    for term in reversed(range(7)):
        total = total * square + (-1) ** term / math.factorial(first_power + 2 * term)
    return total


@jax.custom_jvp
def cos_sin(angle: Array) -> tuple[Array, Array]:
    """Both to float32 rounding, from their series on [-π/2, π/2]; the exact functions in float64.

    XLA calls a scalar library routine for `jnp.cos` on a CPU, which would take half of the swarm's time.
    """
    if angle.dtype != jnp.float32:
        return jnp.cos(angle), jnp.sin(angle)
    half_turns = jnp.floor(angle / math.pi + 0.5)
    rest = angle - half_turns * 3.140625 - half_turns * (math.pi - 3.140625)  # the first product is exact
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return sign * _series(rest**2, 0), sign * rest * _series(rest**2, 1)


@cos_sin.defjvp
def _tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(primals[0])
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
