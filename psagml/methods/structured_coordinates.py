"""Coordinates in which the precoder has its optimal structure, so that no sharp ridge is left to climb."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.model.linalg import abs2, gram, matmul
from psagml.model.link import Link
from psagml.model.precoders import dual_directions, with_column_powers
from psagml.optim.transforms import unit_columns

Point = dict[str, Array]  # "surface": (4, N); "precoder": logits of the uplink and the downlink powers, (2, K)


def start(key: PRNGKeyArray, link: Link, spread: Array | float = 0.0) -> Point:
    """A random surface, with the log-weights as logits. `spread` scatters them, to try other sets of users."""
    surface_key, logits_key = jax.random.split(key)
    dtype = link.weights.dtype
    surface = unit_columns(jax.random.normal(surface_key, (4, link.elements), dtype))
    reachable = jnp.any(link.channel(link.surface.relaxed(surface)) != 0, 1)
    logits = jnp.log(link.weights * reachable + 1e-12) + spread * jax.random.normal(logits_key, (link.users,), dtype)
    return {"surface": surface, "precoder": jnp.stack([logits, logits])}


def powers(link: Link, logits: Array) -> Array:
    """Uplink and downlink powers (2, K), each summing to 1 in every time slot."""
    return jnp.concatenate([jax.nn.softmax(logits[:, slot]) for slot in link.slots], 1)


def _gains(link: Link, A: Array) -> Array:
    return gram(A) if len(link.slots) == 1 else jnp.where(link.together, gram(A), 0)


def precoder(link: Link, A: Array, logits: Array) -> Array:
    uplink, downlink = powers(link, logits)
    return with_column_powers(matmul(A.conj().T, dual_directions(_gains(link, A), uplink)), downlink)


def received(link: Link, A: Array, logits: Array) -> Array:
    """|A W|² for `precoder`, from K × K products alone."""
    uplink, downlink = powers(link, logits)
    gains = _gains(link, A)
    X = dual_directions(gains, uplink)
    amplitudes = matmul(gains, X)
    # Overstating each norm by its rounding error keeps the ascent from mistaking that error for rate.
    rounding = float(jnp.finfo(A.dtype).eps) * (abs2(X) * jnp.diagonal(gains).real[:, None]).sum(0)
    norms = jnp.maximum((X.conj() * amplitudes).real.sum(0), 0) + jax.lax.stop_gradient(rounding) + 1e-18
    return abs2(amplitudes) * (downlink / norms)[None]


def rate_on(link: Link, A: Array, v: Array, logits: Array) -> Array:
    """The WSR on the channel A that v gives. A channel error counts by its mean power."""
    if not link.csi_error:
        return link.rate(received(link, A, logits))
    return link.wsr_under_error(A, precoder(link, A, logits), v)


def rate(link: Link, v: Array, logits: Array) -> Array:
    return rate_on(link, link.channel(v), v, logits)


def objective(link: Link, point: Point) -> Array:
    """The WSR, with the surface's discrete constraints dropped."""
    return rate(link, link.surface.relaxed(point["surface"]), point["precoder"])
