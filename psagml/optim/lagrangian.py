"""An augmented Lagrangian for upper limits on quantities of any scale and sign.

For the excesses g over the limits, multipliers μ and a penalty ρ, a search ascends

    f − Σ (max(0, μ + ρ g)² − μ²) / 2ρ

whose slope in g is minus the force max(0, μ + ρ g). The multipliers follow the forces, and end as the bounds' prices.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

LOGARITHMIC_FROM = 0.01  # below this share of its limit, a quantity counts linearly and not by its logarithm
LARGEST_MULTIPLIER = 1e3  # where the bounds cannot be met, the multipliers would otherwise grow for ever
_EXCESS_OF_NAN = 100.0  # more than any float32 can exceed a limit by
_TINY, _HUGE = 1e-37, 1e30  # within float32


def scale_of(limits: Float[Array, "..."], typical: Float[Array, "..."]) -> Float[Array, "..."]:
    """The size below which a quantity counts linearly. A limit of 0 has no size, so a `typical` value lends it one."""
    return jnp.where(limits != 0, LOGARITHMIC_FROM * jnp.abs(limits), jnp.abs(typical)) + _TINY


def _signed_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sign(x) ln(1 + |x|), which is like asinh at the cost of one logarithm."""
    sign = jnp.where(x < 0, -1, jnp.ones_like(x))
    return sign * jnp.log(1 + jnp.minimum(sign * x, _HUGE))


def excess(
    values: Float[Array, "*shape"], limits: Float[Array, "*shape"], scales: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """How far the values lie above their limits: ln(value / limit) where both are large and positive.

    A ratio itself would level off as a quantity falls to 0, and then nothing would bring it back. An infinite limit
    gives −1, and a NaN counts as far above.
    """
    is_unlimited = jnp.isinf(limits)
    values, limits, scales = (jnp.where(is_unlimited, 1, part) for part in (values, limits, scales))
    found = jnp.where(is_unlimited, -1, _signed_log(values / scales) - _signed_log(limits / scales))
    return jnp.where(jnp.isnan(found), _EXCESS_OF_NAN, found)


def forces(
    excesses: Float[Array, "*shape"], multipliers: Float[Array, "*shape"], penalty: Float[Array, "..."]
) -> Float[Array, "*shape"]:
    """max(0, μ + ρ g): how hard each bound pushes back."""
    return jnp.maximum(multipliers + penalty * excesses, 0)


def followed(
    multipliers: Float[Array, "*shape"], forces: Float[Array, "*shape"], share: Float[ArrayLike, ""]
) -> Float[Array, "*shape"]:
    """The multipliers, moved this share of the way to the forces."""
    return jnp.minimum(multipliers + share * (forces - multipliers), LARGEST_MULTIPLIER)


def cost(
    excesses: Float[Array, "bounds *rest"], multipliers: Float[Array, "bounds *rest"], penalty: Float[Array, "..."]
) -> Float[Array, "*rest"]:
    """What the augmented Lagrangian takes off the objective."""
    return ((forces(excesses, multipliers, penalty) ** 2 - multipliers**2) / (2 * penalty)).sum(0)


def worst_excess(excesses: Float[Array, "bounds lanes"], sharpness: Float[Array, ""]) -> Float[Array, " lanes"]:
    """The largest excess, with its slope shared among those within about 1 / sharpness of it.

    Lowering it widens the margin that all bounds have in common.
    """
    constant = jax.lax.stop_gradient(excesses)
    worst = constant.max(0, keepdims=True)
    nearness = 1 / (1 + 0.25 * sharpness * (worst - constant)) ** 4  # the kernel of `numerics.soft.least`
    return worst[0] + (nearness / nearness.sum(0, keepdims=True) * (excesses - constant)).sum(0)
