"""The last stage under a channel error, where the structured precoder is no longer optimal."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from psagml.methods import structured_coordinates as coordinates
from psagml.methods.structured_coordinates import Point
from psagml.model.link import Link
from psagml.model.precoders import with_column_powers
from psagml.optim.ascent import Ascent, ascend
from psagml.optim.transforms import for_blocks


def design(link: Link, point: Point) -> tuple[Array, Array]:
    """W and v. W is the structured precoder plus a free offset, so its nulls still follow the surface."""
    v = link.surface.coefficients(point["surface"])
    downlink = coordinates.powers(link, point["precoder"])[1]
    structured = coordinates.precoder(link, link.channel(v), point["precoder"])
    directions = with_column_powers(structured, jnp.ones_like(downlink))
    return with_column_powers(directions + jax.lax.complex(*point["offset"]), downlink), v


def free_precoder(link: Link, point: Point, steps: int) -> Ascent:
    """Ascend with W free. The rule is Adam for every method, since no LSTM is trained on the offset."""

    def objective(point: Point) -> Array:
        W, v = design(link, point)
        return link.wsr_under_error(link.channel(v), W, v)

    def adam(size: float) -> optax.GradientTransformation:
        return optax.adam(optax.linear_schedule(size, 0, max(steps, 1)), b2=0.99, eps=1e-15)

    antennas = link.G.shape[1]
    rule = for_blocks({"surface": adam(0.1), "precoder": adam(0.1), "offset": adam(0.2 / antennas**0.5)})
    return ascend(objective, point | {"offset": jnp.zeros((2, antennas, link.users), link.weights.dtype)}, rule, steps)
