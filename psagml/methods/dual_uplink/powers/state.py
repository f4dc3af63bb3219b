"""What every algorithm of power control is given, and what it returns.

Arrays have an entry for each stream, so what belongs to a time slot is repeated for each of its streams. Powers are
shares of the budget, and rates are in nats.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from psagml.methods.dual_uplink.uplink import TINY, Uplink, slot_sum
from psagml.methods.link import Link
from psagml.numerics.planes import total

LOG_OFF = -50.0  # the least log power: a stream that is switched off
LEAST_ELASTICITY = 1e-5  # the least `elasticity` over the own slope, which is about 100 times float32's precision
# A shortfall is at most 1, so these rank after every real one.
_SHORTFALL_OF_NAN = 2
_SHORTFALL_OF_EXCLUDED = 3


class PowerState(NamedTuple):
    """What power control carries from one step to the next."""

    log_powers: Float[Array, " S"]
    rate_weights: Float[Array, " S"] | None  # those of the last assessment, if the algorithm needs them


class OperatingPoint(NamedTuple):
    """The uplink at some powers, with what every algorithm derives from it."""

    link: Link
    served: Bool[Array, " S"]  # whether any design can give the stream a rate
    uplink: Uplink
    powers: Float[Array, " S"]
    budget: Float[Array, " S"]  # the most that the stream's time slot may spend
    slot_power: Float[Array, " S"]  # what the slot spends
    shares: Float[Array, " S"]  # powers / slot_power
    slack: Float[Array, " S"]  # ln(budget / slot_power)
    cross_slopes: Float[Array, "S S"]  # the uplink's, with each row's sum kept below the own slope
    elasticity: Float[Array, " S"]  # ∂rate / ∂ln(slot_power)

    @classmethod
    def of(cls, link: Link, served: Array, uplink: Uplink, powers: Array, budget: Array) -> "OperatingPoint":
        slot_power = slot_sum(link, powers)
        # At high SNR, rounding could make the cross slopes outweigh the own one, and `targets` could not invert them.
        largest_factor = (1 - LEAST_ELASTICITY) * uplink.own_slopes / (total(uplink.cross_slopes, 1) + TINY)
        cross_slopes = uplink.cross_slopes * jnp.minimum(1, largest_factor)[:, None]
        return cls(
            link,
            served,
            uplink,
            powers,
            budget,
            slot_power,
            shares=powers / slot_power,
            slack=jnp.log(budget / slot_power),
            cross_slopes=cross_slopes,
            elasticity=uplink.own_slopes - total(cross_slopes, 1),
        )


class Merit(NamedTuple):
    """How good a point is, or each of a pool. Less shortfall comes first, and then more value."""

    shortfall: Float[Array, "*pool"]  # 1 minus the share of the minimum rates that the whole budget reaches, or 0
    value: Float[Array, "*pool"]

    def beats(self, other: "Merit") -> Bool[Array, "*pool"]:
        return (self.shortfall < other.shortfall) | ((self.shortfall == other.shortfall) & (self.value > other.value))

    def best(self, among: Array | bool = True) -> Int[Array, ""]:
        """The index of the best of a pool, or of the first if several are equal."""
        shortfall, value = self._comparable(among)
        return jnp.argmax(jnp.where(shortfall == shortfall.min(), value, -np.inf))

    def leaders(self, count: int, among: Array | bool = True) -> Int[Array, " count"]:
        """The indices of the best `count` of a pool, in the order in which `best` would pick them."""
        shortfall, value = self._comparable(among)
        return jnp.lexsort((-value, shortfall))[:count]

    def _comparable(self, among: Array | bool) -> "Merit":
        """The merits, changed so that a NaN ranks behind every number, and any that is not in `among` ranks last."""
        shortfall = jnp.where(self.shortfall < _SHORTFALL_OF_NAN, self.shortfall, _SHORTFALL_OF_NAN)
        value = jnp.where(self.value > -np.inf, self.value, jnp.finfo(self.value.dtype).min)
        return Merit(jnp.where(among, shortfall, _SHORTFALL_OF_EXCLUDED), value)


class Binding(NamedTuple):
    """The streams whose power follows a rate target, with the linear system that ties them together."""

    bound: Bool[Array, " S"] | None  # None if all are
    response: Float[Array, "S S"]  # from changes in their rates to changes in their log powers
    rate_costs: Float[Array, " S"]  # ∂ln(slot_power) / ∂rate, for a bound stream
    power_costs: Float[Array, " S"]  # ∂ln(slot_power) / ∂ln λ for a free one, with what it makes the bound ones spend
    targets: Float[Array, " S"]


class Assessment(NamedTuple):
    """What an algorithm makes of an operating point."""

    merit: Merit
    rate_weights: Float[Array, " S"]  # the Lagrangian's slope in each rate, up to a common factor
    power_steps: Float[Array, " S"]  # the step that each log power should take, if it is free
    slot_step: Float[Array, " S"]  # the step that the logarithm of its slot's power should take
    binding: Binding | None = None  # None without rate targets
