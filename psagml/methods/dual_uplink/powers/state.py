"""What every algorithm of power control is given, and what it returns. Arrays have an entry for each stream."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.methods.dual_uplink.uplink import Uplink, in_slot
from psagml.methods.link import Link
from psagml.numerics.planes import total

LOG_OFF = -50.0  # the least log power: a stream that is switched off
TINY = 1e-30  # against 0 / 0, and well above float32's underflow
LEAST_ELASTICITY = 1e-5  # as a share of the own slope: 100 of float32's roundings


class OperatingPoint(NamedTuple):
    link: Link
    served: Array  # whether any design can give the stream a rate
    uplink: Uplink
    powers: Array
    budget: Array  # of the stream's time slot
    slot_power: Array
    shares: Array  # of the slot's power
    slack: Array  # ln(budget / slot_power)
    cross_slopes: Array  # the uplink's, with each row's sum kept below the own slope, so that `targets` can invert them
    elasticity: Array  # ∂rate / ∂ln(slot_power)

    @classmethod
    def of(cls, link: Link, served: Array, uplink: Uplink, powers: Array, budget: Array) -> "OperatingPoint":
        slot_power = in_slot(link, powers)
        most = (1 - LEAST_ELASTICITY) * uplink.own_slopes / (total(uplink.cross_slopes, 1) + TINY)
        cross = uplink.cross_slopes * jnp.minimum(1, most)[:, None]
        derived = slot_power, powers / slot_power, jnp.log(budget / slot_power), cross
        return cls(link, served, uplink, powers, budget, *derived, uplink.own_slopes - total(cross, 1))


class Merit(NamedTuple):
    """Less shortfall comes first, and then more value."""

    shortfall: Array  # 1 less the share of the minimum rates that the whole budget reaches, or 0
    value: Array

    def beats(self, other: "Merit") -> Array:
        return (self.shortfall < other.shortfall) | ((self.shortfall == other.shortfall) & (self.value > other.value))

    def _comparable(self, among: Array | bool) -> "Merit":
        """NaN comes after every number, and what is not `among` them last of all."""
        shortfall = jnp.where(among, jnp.where(self.shortfall < 2, self.shortfall, 2), 3)
        return Merit(shortfall, jnp.where(self.value > -np.inf, self.value, jnp.finfo(self.value.dtype).min))

    def best(self, among: Array | bool = True) -> Array:
        """The index of the best of a batch, or the first of several."""
        shortfall, value = self._comparable(among)
        return jnp.argmax(jnp.where(shortfall == shortfall.min(), value, -np.inf))

    def leaders(self, count: int, among: Array | bool = True) -> Array:
        """The indices of the best `count` of a batch, in the order in which `best` would pick them."""
        shortfall, value = self._comparable(among)
        return jnp.lexsort((-value, shortfall))[:count]


class Binding(NamedTuple):
    """The streams whose power follows a rate target, with the linear system that ties them together."""

    bound: Array | None  # None if all are
    response: Array  # (streams, streams): from changes in their rates to changes in their log powers
    rate_costs: Array  # ∂ln(slot_power) / ∂rate, for a bound stream
    power_costs: Array  # ∂ln(slot_power) / ∂ln λ for a free stream, with what it makes the bound ones spend
    targets: Array  # in nats


class Assessment(NamedTuple):
    merit: Merit
    rate_weights: Array  # the Lagrangian's slope in each rate, up to a common factor
    power_steps: Array  # the step that each log power should take, if it is free
    slot_step: Array  # and that of the logarithm of its slot's power
    binding: Binding | None = None
