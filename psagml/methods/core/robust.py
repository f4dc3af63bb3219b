"""Under a channel error, where the uplink is no longer dual to the downlink and gives only the start."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from psagml.methods.core.search import Point
from psagml.model.linalg import abs2, gram, matmul, scale
from psagml.model.link import Link
from psagml.model.precoders import dual_directions, with_column_powers
from psagml.model.rates import error_deviation
from psagml.optim.ascent import Ascent, ascend
from psagml.optim.transforms import for_blocks

LEAST_SHARE = 1e-3  # of the power at first, so that a user who was switched off can come back
LEAK = 0.5


def nominal(link: Link) -> Link:
    """The link with no error, in which each user hears as noise what the error would leak from a typical beam."""
    if not link.csi_error:
        return link
    leaked = LEAK * error_deviation(link.H, link.csi_error) ** 2 * (link.G_parts**2).sum() / link.antennas
    if link.H_d is not None:
        leaked += error_deviation(link.H_d, link.csi_error) ** 2
    quieter = jax.lax.rsqrt(1 + leaked)
    direct = None if link.H_d is None else scale(link.H_d, quieter)
    return dataclasses.replace(link, H=scale(link.H, quieter), H_d=direct, csi_error=0.0)


def design(link: Link, point: Point) -> tuple[Array, Array]:
    """W and v. W's columns are the uplink's beams plus a free offset, so its nulls still follow the surface."""
    v = link.surface.coefficients(point["surface"])
    uplink, downlink = jnp.concatenate([jax.nn.softmax(point["precoder"][:, slot]) for slot in link.slots], 1)
    A = nominal(link).channel(v)
    beams = matmul(A.conj().T, dual_directions(jnp.where(link.together, gram(A), 0), uplink))
    beams = with_column_powers(beams, jnp.ones_like(downlink))
    return with_column_powers(beams + jax.lax.complex(*point["offset"]), downlink), v


def mean_power_wsr(link: Link, W: Array, v: Array) -> Array:
    """The WSR with each stream's power at each user replaced by its mean over the channel error."""
    through_surface = matmul(link.for_users(abs2(v)), abs2(matmul(link.G, W)))
    received = abs2(matmul(link.channel(v), W)) + error_deviation(link.H, link.csi_error) ** 2 * through_surface
    if link.H_d is not None:
        received += error_deviation(link.H_d, link.csi_error) ** 2 * abs2(W).sum(0, keepdims=True)
    return link.rate(received)


def free_precoder(link: Link, point: Point, steps: int, moves_surface: bool) -> Ascent:
    """Ascend with W free. The rule is Adam for every method, since none is trained on the offset."""

    def adam(size: float) -> optax.GradientTransformation:
        return optax.adam(optax.linear_schedule(size, 0, max(steps, 1)), b2=0.99, eps=1e-15)

    logits = jnp.log(jnp.exp(point["precoder"]) + LEAST_SHARE * link.weights + 1e-12)
    offset = jnp.zeros((2, link.antennas, link.users), link.weights.dtype)
    start = {"surface": point["surface"], "precoder": jnp.stack([logits, logits]), "offset": offset}
    rule = for_blocks(
        {"surface": adam(0.1 * moves_surface), "precoder": adam(0.1), "offset": adam(0.2 / link.antennas**0.5)}
    )
    return ascend(lambda at: mean_power_wsr(link, *design(link, at)), start, rule, steps)
