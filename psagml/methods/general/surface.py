"""The surface as one more kind of variable, so that the search treats it as it does a system's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from psagml.aliases import AnyArray, Shape
from psagml.model.spaces import Space
from psagml.model.surfaces import Surface, as_coordinates, as_pairs
from psagml.numerics import lanes
from psagml.numerics.linalg import abs2, scale
from psagml.optim.multistart import across_lanes

_TINY = 1e-22  # keeps an element that is switched off from dividing by 0


@dataclasses.dataclass(frozen=True)
class SurfaceSpace(Space):
    """The coefficients of a passive surface, (2, N). Its coordinates are (4, N), as in `model/surfaces.py`.

    Attributes:
        hardware: The mode and the phase bits.
        elements: N.
        variation: The standard deviation of the noise on a varied copy's coordinates.
        turns_freely: Whether all phases of one side can turn alike with no change in any rate. That holds without a
            direct link.
    """

    hardware: Surface
    elements: int
    variation: float
    turns_freely: bool

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return (4, self.elements)

    def value(self, coordinates: Float[Array, "4 N"]) -> Complex[Array, "2 N"]:
        return self.hardware.coefficients(coordinates)

    def coordinates(self, value: Complex[Array, "2 N"]) -> Float[Array, "4 N"]:
        """The coordinates of these coefficients, once any gain of the elements is divided out."""
        return self.hardware.coordinates(scale(value, jax.lax.rsqrt(abs2(value).sum(0, keepdims=True) + _TINY)))

    def moved(self, coordinates: Float[Array, "4 N"], noise: Float[Array, "4 N"]) -> Float[Array, "4 N"]:
        """The coordinates plus noise. If a discrete surface `turns_freely`, each side also turns by a random angle."""
        z = as_pairs(coordinates + self.variation * noise)
        if self.hardware.discrete and self.turns_freely:  # a common turn changes how the phases round
            z *= jnp.exp(1j * np.pi * noise[:2, :1])
        return as_coordinates(z)

    # For many starts at once.

    def values(self, coordinates: Float[Array, "4 N lanes"], rounds: Bool[AnyArray, ""]) -> Float[Array, "4 N lanes"]:
        """The coefficients as real rows. Unless it `rounds`, their discrete constraints are dropped."""
        if self.hardware.splits_freely:  # the same as `relaxed`, and faster
            relaxed = lanes.scaled(coordinates, lanes.inverse_lengths(coordinates, 0))
        else:
            relaxed = as_coordinates(across_lanes(self.hardware.relaxed)(coordinates))
        if not self.hardware.discrete:
            return relaxed
        return jnp.where(rounds, as_coordinates(across_lanes(self.value)(coordinates)), relaxed)

    def rounded(self, coordinates: Float[Array, "4 N lanes"]) -> Float[Array, "4 N lanes"]:
        """The coordinates of the nearest coefficients that meet the discrete constraints."""
        hardware = self.hardware
        return across_lanes(lambda one: hardware.normalised(hardware.coordinates(self.value(one))))(coordinates)

    @property
    def alternatives(self) -> int:
        """How many other discrete choices an element can try."""
        return jax.eval_shape(self.hardware.neighbours, jax.ShapeDtypeStruct((4, 1), jnp.float32)).shape[0] - 1

    def changed(
        self, coordinates: Float[Array, "4 N lanes"], elements: Int[Array, " lanes"], alternatives: Int[Array, " lanes"]
    ) -> Float[Array, "4 N lanes"]:
        """The coordinates with one element of each lane at another of its discrete choices."""
        is_changed = (jnp.arange(self.elements)[:, None] == elements[None])[None]
        own = jnp.where(is_changed, coordinates, 0).sum(1)  # (4, lanes), so the lanes stand where elements would
        others = self.hardware.neighbours(own)[1:]
        chosen = jnp.where((jnp.arange(len(others))[:, None] == alternatives[None])[:, None], others, 0).sum(0)
        return jnp.where(is_changed, chosen[:, None], coordinates)
