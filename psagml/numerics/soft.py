"""A minimum whose value is exact and whose slope is that of a soft minimum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

_TINY = 1e-30  # keeps a minimum of 0 from dividing by 0


def least(
    values: Float[Array, "..."],
    where: Bool[ArrayLike, "..."] = True,
    axis: int = -1,
    sharpness: Float[ArrayLike, ""] | None = None,
) -> Float[Array, "..."]:
    """The minimum along an axis, among the entries that `where` marks.

    With a `sharpness` s the value is still exact, but entry i gets a share of the slope in proportion to

        (1 + s (values_i − minimum) / (4 |minimum|))⁻⁴

    So the entries within about 1/s of the minimum, relatively, all count, and a gradient search can follow the ridge
    on which several are equal. This kernel is cheaper than an exponential, and never leaves an entry with no slope.
    """
    masked = jnp.where(where, values, jnp.inf)
    if sharpness is None:
        return masked.min(axis)
    constant = jax.lax.stop_gradient(masked)
    minimum = constant.min(axis, keepdims=True)
    nearness = 1 / (1 + 0.25 * sharpness * (constant - minimum) / (jnp.abs(minimum) + _TINY)) ** 4
    shares = nearness / nearness.sum(axis, keepdims=True)
    slope_alone = values - jax.lax.stop_gradient(values)  # its value is 0
    return minimum.squeeze(axis) + jnp.where(where, shares * slope_alone, 0).sum(axis)
