"""Under a channel error, where the uplink is no longer dual to the downlink and gives only the start.

A point here has three blocks::

    "surface"        (4, N)       the surface's coordinates
    "power_logits"   (2, K)       the powers of the uplink that shapes the beams, and those of the downlink
    "offset"         (2, Nt, K)   the real and the imaginary part of a free offset to the beams
"""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Complex, Float

from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.tuning import TUNING, RobustSteps
from psagml.methods.link import Link
from psagml.model.surfaces import as_pairs
from psagml.numerics.linalg import abs2, gram, matmul
from psagml.optim.ascent import Ascent, ascend
from psagml.optim.transforms import for_blocks
from psagml.physics.precoders import dual_directions, with_column_powers
from psagml.physics.propagate import error_deviation

_LEAST_POWER = 1e-12  # keeps the logit of a user with no weight finite
_ADAM_EPSILON = 1e-15  # far below the gradient, even at very low SNR


def precoder(link: Link, point: Point, v: Complex[Array, "2 N"]) -> Complex[Array, "Nt K"]:
    """W at unit power. Its columns are the uplink's beams plus the offset, so its nulls still follow the surface."""
    shares = [jax.nn.softmax(point["power_logits"][:, slot]) for slot in link.slots]
    uplink_powers, downlink_powers = jnp.concatenate(shares, 1)
    A = link.channel(v)
    beams = matmul(A.conj().T, dual_directions(jnp.where(link.together, gram(A), 0), uplink_powers))
    beams = with_column_powers(beams, jnp.ones_like(downlink_powers))
    return with_column_powers(beams + jax.lax.complex(*point["offset"]), downlink_powers)


def mean_power_wsr(link: Link, W: Complex[Array, "Nt K"], v: Complex[Array, "2 N"]) -> Float[Array, ""]:
    """The WSR with the power that user k receives of stream j replaced by its mean over the channel error.

    With errors of deviation σ_k on the entries of H, and τ_k on those of H_d, that mean is::

        |a_k w_j|² + σ_k² Σ_n |v_n|² |(G w_j)_n|² + τ_k² ‖w_j‖²
    """
    through_surface = matmul(link.for_users(abs2(v)), abs2(matmul(link.G, W)))
    received = abs2(matmul(link.channel(v), W)) + error_deviation(link.H, link.csi_error) ** 2 * through_surface
    if link.H_d is not None:
        received += error_deviation(link.H_d, link.csi_error) ** 2 * abs2(W).sum(0, keepdims=True)
    return link.wsr_of_powers(received)


def _update_rule(link: Link, steps: int, sizes: RobustSteps) -> optax.GradientTransformation:
    """A heavy ball for the surface, and Adam for the rest. Every method takes it, as none is trained on the offset."""
    span = max(steps, 1)

    def adam(size: float) -> optax.GradientTransformation:
        return optax.adam(optax.linear_schedule(size, 0, span), b2=TUNING.robust_beta2, eps=_ADAM_EPSILON)

    heavy_ball = optax.chain(
        optax.sgd(optax.exponential_decay(sizes.surface, span, TUNING.robust_decay), TUNING.robust_momentum),
        optax.stateless(lambda move, surface: link.surface.normalised(surface + move) - surface),
    )
    offset_size = sizes.offset / link.antennas**0.5  # for each entry of a beam
    return for_blocks({"power_logits": adam(sizes.powers), "offset": adam(offset_size), "surface": heavy_ball})


def _ascend(link: Link, start: Point, steps: int, sizes: RobustSteps) -> Ascent:
    """Climb `mean_power_wsr` from this point, on a surface that meets all its constraints at every step."""

    @jax.custom_vjp
    def coefficients(surface: Array) -> Array:
        """The feasible coefficients. In place of its derivative, it gives the search's own way uphill."""
        return link.surface.linearised(surface, True)[0]

    def backward(surface: Array, gradient: Array) -> tuple[Array]:
        _, to_surface_step = link.surface.linearised(surface, True)
        return (to_surface_step(gradient),)

    coefficients.defvjp(lambda surface: (coefficients(surface), surface), backward)

    def objective(point: Point) -> Array:
        v = as_pairs(coefficients(point["surface"]))
        return mean_power_wsr(link, precoder(link, point, v), v)

    return ascend(objective, start, _update_rule(link, steps, sizes), steps)


def free_precoder(
    link: Link, found: Point, steps: int, moves_surface: bool, fresh: Float[Array, "starts 4 N"] | None
) -> Ascent:
    """The ascent of `mean_power_wsr` with W free, from the point that the search found for exact channels.

    The error moves the best surface far, so that point first competes with the `fresh` surfaces, if there are any.
    """
    logits = jnp.log(jnp.exp(found["log_powers"]) + TUNING.least_share * link.weights + _LEAST_POWER)
    offset = jnp.zeros((2, link.antennas, link.users), link.weights.dtype)
    start = {"surface": found["surface"], "power_logits": jnp.stack([logits, logits]), "offset": offset}

    def trial(surface: Array) -> Ascent:
        return _ascend(link, start | {"surface": surface}, steps // 2, TUNING.trial_sizes)

    if fresh is not None:
        trials = jax.vmap(trial)(jnp.concatenate([found["surface"][None], fresh[: TUNING.fresh_surfaces]]))
        start = jax.tree.map(lambda leaf: leaf[trials.value.argmax()], trials.best)
    sizes = TUNING.robust_sizes if moves_surface else TUNING.robust_sizes._replace(surface=0.0)
    return _ascend(link, start, TUNING.robust_length * steps, sizes)
