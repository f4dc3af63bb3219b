"""A variable that picks one of several options, such as the port that a radio chain uses."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from psagml.aliases import Metrics, Shape
from psagml.errors import InputError, require_count
from psagml.model.spaces import Space

_STEEPNESS = 2.0  # of the softmax, so that a bold step changes an option's share by about a fifth
_LIMIT = 2.0  # of a coordinate. An option at the lower limit then has 0.03% of the share of one at the upper limit


@dataclasses.dataclass(frozen=True, init=False)
class Choice(Space):
    """For each entry, one of several options. The value is one-hot, of shape `(*shape, options)`.

    Early in a search the value is soft: not negative, and with a sum of 1 over the options. So use it as weights, as
    in `choice @ candidates`. It is then rounded, and improved by single changes and by swaps between two entries.

    Args:
        shape: The shape of the entries, such as () for one choice or (K,) for one for each user.
        options: The number of options of each entry.
    """

    entries: Shape
    options: int

    def __init__(self, shape: Shape, options: int) -> None:
        vars(self).update(entries=shape, options=options)

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return (*self.entries, self.options)

    def check(self, name: str) -> None:
        if not isinstance(self.entries, tuple):
            raise InputError(f"the shape of the variable {name} must be a tuple, not {self.entries!r}")
        require_count(f"the number of options of the variable {name}", self.options)
        super().check(name)

    def relaxed(self, coordinates: Float[Array, " size"]) -> Float[Array, "..."]:
        """The soft value, softmax(2 coordinates) over the options."""
        return jax.nn.softmax(_STEEPNESS * coordinates.reshape(self.shape))

    def value(self, coordinates: Float[Array, " size"]) -> Float[Array, "..."]:
        return jax.nn.one_hot(coordinates.reshape(self.shape).argmax(-1), self.options, dtype=coordinates.dtype)

    def coordinates(self, value: Float[Array, "..."]) -> Float[Array, " size"]:
        return _LIMIT * (2 * value.ravel() - 1)

    def moved(self, coordinates: Float[Array, " size"], noise: Float[Array, " size"]) -> Float[Array, " size"]:
        """Halfway back to an even mix, with noise, so that a copy can settle on other options."""
        return (coordinates + noise) / 2

    def limits(self) -> tuple[float, float]:
        return -_LIMIT, _LIMIT

    def holds(self, value: Float[Array, "..."], metrics: Metrics) -> Bool[Array, ""]:
        return ((value == 0) | (value == 1)).all() & (value.sum(-1) == 1).all()

    # For the local search. If each slice has its own copy of the variable, the coordinates hold all the copies.

    @property
    def alternatives(self) -> int:
        """How many changes an entry can try: a move to each other option and, with several entries, a swap to it."""
        return (self.options - 1) * (2 if math.prod(self.entries) > 1 else 1)

    def rounded(self, coordinates: Float[Array, " copies_size"]) -> Float[Array, " copies_size"]:
        """The coordinates of the nearest one-hot value."""
        return self._coordinates_of_picks(coordinates.reshape(-1, self.options).argmax(1), coordinates)

    def changed(
        self, coordinates: Float[Array, " copies_size"], entry: Int[Array, ""], alternative: Int[Array, ""]
    ) -> Float[Array, " copies_size"]:
        """The coordinates with one entry at another option.

        An `alternative` below options − 1 only moves the entry. A higher one is a swap: the first entry that holds the
        new option, if any does, takes the moved entry's old one.
        """
        picks = coordinates.reshape(-1, self.options).argmax(1)
        is_swap, step = jnp.divmod(alternative % self.alternatives, self.options - 1)
        numbers, per_copy = jnp.arange(len(picks)), math.prod(self.entries)
        old = picks[entry]
        new = (old + 1 + step) % self.options
        has_new = (picks == new) & (numbers // per_copy == entry // per_copy)
        gives_way = (is_swap > 0) & has_new & (numbers == has_new.argmax())
        return self._coordinates_of_picks(
            jnp.where(numbers == entry, new, jnp.where(gives_way, old, picks)), coordinates
        )

    def _coordinates_of_picks(self, picks: Int[Array, " entries"], like: Array) -> Float[Array, " copies_size"]:
        return self.coordinates(jax.nn.one_hot(picks, self.options, dtype=like.dtype))
