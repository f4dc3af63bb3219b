"""Cosine and sine that vectorise."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_TERMS = 7  # of each Taylor series, which reach float32's rounding on [-π/2, π/2]
_SHORT_PI = 3.140625  # π to 8 bits, so that its product with a whole number of half turns is exact


def _series(square: Array, first_power: int) -> Array:
    """Σ_n (−1)ⁿ x²ⁿ / (first_power + 2n)! from x², which is cos x for a first power of 0 and sin(x) / x for 1."""
    total = jnp.zeros_like(square)
    for n in reversed(range(_TERMS)):
        total = total * square + (-1) ** n / math.factorial(first_power + 2 * n)
    return total


@jax.custom_jvp
def cos_sin(angle: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """`jnp.cos(angle)` and `jnp.sin(angle)`, from their series in float32 and from those functions otherwise.

    XLA calls a scalar library routine for `jnp.cos` on a CPU, which would take half of the swarm's time.
    """
    if angle.dtype != jnp.float32:
        return jnp.cos(angle), jnp.sin(angle)
    half_turns = jnp.floor(angle / math.pi + 0.5)
    rest = angle - half_turns * _SHORT_PI - half_turns * (math.pi - _SHORT_PI)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))  # -1 after an odd number of half turns
    return sign * _series(rest**2, 0), sign * rest * _series(rest**2, 1)


@cos_sin.defjvp
def _tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(primals[0])
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
