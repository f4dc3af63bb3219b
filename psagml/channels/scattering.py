"""The random gains of a link's scattered part, in one slice. All slices share the positions and the angles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from psagml.model.slices import Fading, Slices, Subcarriers

_SLICE_STREAM = 2**31 - 3  # folded into a key, apart from the streams of `fading.py`
_DELAY_SPREAD = 2.0  # in taps: the power falls by a factor of e over this many


def delay_profile(taps: int) -> Float[np.ndarray, " taps"]:
    """Each tap's share of the scattered power. It falls as exp(−tap / 2), and sums to 1."""
    powers = np.exp(-np.arange(taps) / _DELAY_SPREAD)
    return powers / powers.sum()


class Scattering(NamedTuple):
    """Draws CN(0, 1) gains for one slice.

    Fading draws are independent. On subcarrier s of S, with independent CN(0, 1) taps z_l, a gain is::

        Σ_l √profile_l z_l exp(−j 2π l s / S)

    The first tap is the draw of the scenario without slices, so one tap gives its channels on every subcarrier.

    Attributes:
        slices: The scenario's slices. Without any, and under time slots, the gains do not vary.
        taps: The number of delay taps.
        number: The slice's number, from 0.
    """

    slices: Slices | None = None
    taps: int = 1
    number: Int[Array, ""] | int = 0

    @property
    def varies(self) -> bool:
        return isinstance(self.slices, Fading | Subcarriers)

    def mirrored(self) -> "Scattering":
        """A copy at subcarrier −s, for gains that the caller conjugates. Their delays then stay positive."""
        return self._replace(number=-self.number) if isinstance(self.slices, Subcarriers) else self

    def gaussian(self, key: PRNGKeyArray, *shape: int) -> Complex[Array, "..."]:
        """Independent CN(0, 1) entries of this shape."""

        def draw(key: PRNGKeyArray) -> Array:
            return jax.random.normal(key, shape, jnp.result_type(complex))

        def further_draw(number: Int[Array, ""] | int) -> Array:
            return draw(jax.random.fold_in(jax.random.fold_in(key, _SLICE_STREAM), number))

        if isinstance(self.slices, Fading):
            return further_draw(self.number)
        if not isinstance(self.slices, Subcarriers):
            return draw(key)
        delays = jnp.arange(self.taps)
        taps = jnp.concatenate([draw(key)[None], jax.vmap(further_draw)(delays[1:])])
        turns = (delays * self.number % self.slices.count) / self.slices.count
        factors = jnp.sqrt(jnp.asarray(delay_profile(self.taps))) * jnp.exp(-2j * np.pi * turns)
        return jnp.tensordot(factors, taps, 1, precision="highest")
