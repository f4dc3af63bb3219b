"""Under a channel error, where the uplink is no longer dual to the downlink and gives only the start.

A point here has the "surface", "power_logits" (2, K) for the uplink that shapes the beams and for the downlink, and
an "offset" (2, Nt, K) to the beams.
"""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.link import Link
from psagml.model.surfaces import as_pairs
from psagml.numerics.linalg import abs2, gram, matmul
from psagml.optim.ascent import Ascent, ascend
from psagml.optim.transforms import for_blocks
from psagml.physics.precoders import dual_directions, with_column_powers
from psagml.physics.propagate import error_deviation


def precoder(link: Link, point: Point, v: Array) -> Array:
    """W's columns are the uplink's beams plus a free offset, so that its nulls still follow the surface."""
    uplink, downlink = jnp.concatenate([jax.nn.softmax(point["power_logits"][:, slot]) for slot in link.slots], 1)
    A = link.channel(v)
    beams = matmul(A.conj().T, dual_directions(jnp.where(link.together, gram(A), 0), uplink))
    beams = with_column_powers(beams, jnp.ones_like(downlink))
    return with_column_powers(beams + jax.lax.complex(*point["offset"]), downlink)


def mean_power_wsr(link: Link, W: Array, v: Array) -> Array:
    """The WSR with each stream's power at each user replaced by its mean over the channel error.

    That is |a_k w_j|² + σ_k² Σ_n |v_n|² |(G w_j)_n|², and likewise for a direct link.
    """
    through_surface = matmul(link.for_users(abs2(v)), abs2(matmul(link.G, W)))
    received = abs2(matmul(link.channel(v), W)) + error_deviation(link.H, link.csi_error) ** 2 * through_surface
    if link.H_d is not None:
        received += error_deviation(link.H_d, link.csi_error) ** 2 * abs2(W).sum(0, keepdims=True)
    return link.rate(received)


def _climb(link: Link, start: Point, steps: int, sizes: tuple[float, ...]) -> Ascent:
    """The rule is the same for every method, since none is trained on the offset."""
    span, (surface_size, power_size, offset_size) = max(steps, 1), sizes

    @jax.custom_vjp
    def coefficients(surface: Array) -> Array:
        """Its derivative is the levelled way uphill that the search follows."""
        return link.surface.linearised(surface, True)[0]

    coefficients.defvjp(
        lambda surface: (coefficients(surface), surface),
        lambda surface, gradient: (link.surface.linearised(surface, True)[1](gradient),),
    )

    def value(point: Point) -> Array:
        v = as_pairs(coefficients(point["surface"]))
        return mean_power_wsr(link, precoder(link, point, v), v)

    def adam(size: float) -> optax.GradientTransformation:
        return optax.adam(optax.linear_schedule(size, 0, span), b2=0.99, eps=1e-15)

    heavy_ball = optax.chain(
        optax.sgd(optax.exponential_decay(surface_size, span, 0.2), 0.6),
        optax.stateless(lambda move, at: link.surface.normalised(at + move) - at),
    )
    adams = {"power_logits": adam(power_size), "offset": adam(offset_size / link.antennas**0.5)}
    rule = for_blocks(adams | {"surface": heavy_ball})
    return ascend(value, start, rule, steps)


def free_precoder(link: Link, found: Point, steps: int, moves_surface: bool, fresh: Array | None) -> Ascent:
    """Ascend with W free, from the point that the search found for exact channels.

    The error moves the best surface far, so that point first competes with the `fresh` surfaces, if there are any.
    """
    logits = jnp.log(jnp.exp(found["log_powers"]) + TUNING.least_share * link.weights + 1e-12)
    offset = jnp.zeros((2, link.antennas, link.users), link.weights.dtype)
    start = {"surface": found["surface"], "power_logits": jnp.stack([logits, logits]), "offset": offset}
    if fresh is not None:
        trials = jax.vmap(lambda surface: _climb(link, start | {"surface": surface}, steps // 2, TUNING.trial_sizes))(
            jnp.concatenate([found["surface"][None], fresh[: TUNING.fresh_surfaces]])
        )
        start = jax.tree.map(lambda leaf: leaf[trials.value.argmax()], trials.best)
    surface_size, *sizes = TUNING.robust_sizes
    return _climb(link, start, TUNING.robust_length * steps, (surface_size * moves_surface, *sizes))
