"""The coordinates of a problem with slices.

Each slice has ordinary `Coordinates`, and all run under one `vmap`. A block that every slice has for itself gets a
leading axis of slices, and any other is shared. The surfaces of time slots are stacked along the elements, as several
surfaces are.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from psagml.aliases import AnyArray, PyTree
from psagml.methods.general.beams import BeamScales, Blocks
from psagml.methods.general.channel_map import ChannelMap
from psagml.methods.general.coordinates import Block, Coordinates, Parts, Reached
from psagml.methods.general.tuning import Tuning
from psagml.methods.given import Fixed
from psagml.model.design import Design, parts_of
from psagml.model.problem import Problem
from psagml.model.slices import Slices
from psagml.model.surfaces import StackedSurfaces
from psagml.optim.multistart.landscape import Points
from psagml.physics.combine import over_slices
from psagml.physics.slices import SLICE_AXIS, as_design, joined_slices, per_slice_parts, slice_problem

Result = TypeVar("Result")


class SlicedCoordinates(Coordinates):
    """As `Coordinates`, for a problem with slices. Every array of its `Parts` has a leading axis of slices."""

    slices: Slices

    def __init__(
        self,
        problem: Problem,
        tuning: Tuning,
        held: Complex[Array, "2 *slots N"] | None = None,
        fixed: Fixed | None = None,
        straight_through: bool = False,
    ) -> None:
        assert problem.slices is not None
        self.problem, self.slices, self.tuning = problem, problem.slices, tuning
        self.held, self.fixed, self.straight_through = held, dict(fixed or {}), straight_through
        self.own_parts = per_slice_parts(problem)
        self.first = self._of_slice(0)
        self.spaces, self.layout, self.surface = self.first.spaces, self.first.layout, self.first.surface
        if self.surface is not None and self.slices.has_own_surfaces:
            hardware, sizes = problem.surface, (problem.surface_sizes or (problem.elements,)) * self.slices.count
            stacked = StackedSurfaces(hardware.mode, hardware.bits, hardware.time_share, sizes)
            self.surface = dataclasses.replace(self.surface, hardware=stacked, elements=sum(sizes))
        self._constants = jax.vmap(self._constants_of, axis_name=SLICE_AXIS)(self._places)

    @property
    def _places(self) -> Int[Array, " slices"]:
        return jnp.arange(self.slices.count, dtype=np.int32)

    def _of_slice(self, place: Int[Array, ""] | int) -> Coordinates:
        fixed = {
            name: jnp.asarray(part)[place] if name in self.own_parts else part for name, part in self.fixed.items()
        }
        held = self.held[:, place] if self.held is not None and self.held.ndim == 3 else self.held
        one, number = slice_problem(self.problem, place), jnp.asarray(self.slices.first_number + place, np.int32)
        return Coordinates(one, self.tuning, held, fixed, self.straight_through, self.slices, number)

    def _constants_of(self, place: Int[Array, ""]) -> tuple[BeamScales, ChannelMap]:
        """What a slice's coordinates compute from its channels, so that no step of the search has to."""
        one = self._of_slice(place)
        return one.scales._replace(fineness=one.for_precoder(one.scales.fineness)), one.channel_map

    def axis_of(self, block: str) -> int | None:
        """A block's axis of slices, or None if they share it. The slots' surfaces count as (4, slots, N)."""
        if block == "surface":
            return 1 if self.slices.has_own_surfaces else None
        if block == "back_off" and self.slices.pools_power:  # the block `sharing` divides that power among them
            return None
        return 0 if (block[1:] if block.startswith(".") else "W") in self.own_parts else None

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        blocks = dict(self.first.blocks)
        for name, block in blocks.items():
            if self.axis_of(name) == 0:
                blocks[name] = block._replace(shape=(self.slices.count, *block.shape))
        if self.surface is not None:
            blocks["surface"] = blocks["surface"]._replace(shape=self.surface.shape)
        return blocks

    def in_each(self, function: Callable[..., Result], axes: tuple[PyTree, ...], *arguments: PyTree) -> Result:
        """`function(a slice's coordinates, its part of each argument)` for all slices, along a leading axis."""

        def in_slice(place: Int[Array, ""], constants: tuple[BeamScales, ChannelMap], *own: PyTree) -> Result:
            one = self._of_slice(place)
            one.scales, one.channel_map = constants
            return function(one, *own)

        return jax.vmap(in_slice, (0, 0, *axes), axis_name=SLICE_AXIS)(self._places, self._constants, *arguments)

    def _with_in_axes(self, argument: Blocks | Design) -> tuple[PyTree, PyTree]:
        """Blocks or a design in the form that `vmap` can share out among the slices, and their `in_axes`."""
        if isinstance(argument, Design):
            parts = parts_of(argument)
            return as_design(parts), as_design({name: 0 if name in self.own_parts else None for name in parts})
        blocks = dict(argument)
        if "surface" in blocks and self.slices.has_own_surfaces:
            blocks["surface"] = blocks["surface"].reshape(4, self.slices.count, -1, *blocks["surface"].shape[2:])
        return blocks, {name: self.axis_of(name) for name in blocks}

    def _each_of(self, function: Callable[..., Result], *arguments: Blocks | Design) -> Result:
        prepared, axes = zip(*map(self._with_in_axes, arguments), strict=True)
        return self.in_each(function, axes, *prepared)

    def joined_blocks(self, each: Mapping[str, Array]) -> Blocks:
        """The blocks of one point, from those of the slices along a leading axis. Shared ones are the first's."""
        blocks = {name: block[0] if self.axis_of(name) is None else block for name, block in each.items()}
        if "surface" in blocks and self.slices.has_own_surfaces:
            blocks["surface"] = blocks["surface"].swapaxes(0, 1).reshape(4, -1)
        return blocks

    def blocks_by(self, function: Callable[..., Blocks], *arguments: Blocks | Design) -> Blocks:
        return self.joined_blocks(self._each_of(function, *arguments))

    def design_by(self, function: Callable[..., Design], *arguments: Blocks | Design) -> Design:
        return joined_slices(self.problem, self._each_of(function, *arguments))

    def parts(self, points: Points, rounds: Bool[AnyArray, ""]) -> tuple[Parts, Float[Array, "..."]]:
        return self._each_of(lambda one, blocks: one.parts_at(blocks, rounds), self.split(points))

    def design(self, parts: Parts) -> Design:
        return joined_slices(self.problem, self.in_each(Coordinates.design, (0,), parts))

    def reached(self, parts: Parts, amplitudes: Array, powers: Array, sharpness: Float[Array, ""]) -> Reached:
        each = self.in_each(Coordinates.reached, (0, 0, 0, None), parts, amplitudes, powers, sharpness)
        design = dataclasses.replace(joined_slices(self.problem, each.design), sharpness=sharpness)
        return Reached(each.parts, design, over_slices(self.problem, design, each.metrics))


def coordinates_of(
    problem: Problem,
    tuning: Tuning,
    held: Complex[Array, "2 *slots N"] | None = None,
    fixed: Fixed | None = None,
    straight_through: bool = False,
) -> Coordinates:
    """The coordinates of a prepared problem, with or without slices. `Coordinates` describes the arguments."""
    kind = Coordinates if problem.slices is None else SlicedCoordinates
    return kind(problem, tuning, held, fixed, straight_through)
