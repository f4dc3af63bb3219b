"""How one flat real vector stands for a design.

The vector is cut into blocks: one for the surface, five for the beams (`beams.py`), and one for each of the systems'
variables, whose name begins with a dot. Each block has a stride, so that one step size suits them all.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Int

from psagml.aliases import AnyArray, Shape
from psagml.methods.general.beams import BeamLayout, BeamScales, Blocks, beam_powers, beams_at
from psagml.methods.general.channel_map import ChannelMap, at_unit_power_and_noise
from psagml.methods.general.surface import SurfaceSpace
from psagml.methods.general.tuning import Strides, Tuning
from psagml.methods.given import Fixed, with_parts
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.spaces import Gain, Space
from psagml.model.surfaces import as_coordinates, as_pairs
from psagml.numerics import lanes
from psagml.optim.multistart import DiscreteChoices, across_lanes
from psagml.optim.multistart.landscape import Points
from psagml.physics.hooks import spaces_of
from psagml.physics.transmit import further_beams

KINDS = Strides._fields  # the kinds of block
_LOG_POWER_RANGE = 40.0  # some 170 dB either way
_LOG_WEIGHT_RANGE = 25.0  # enough for a null at any SNR that float32 can hold
_TINY = 1e-37  # keeps the slope of a root finite


class Block(NamedTuple):
    """A part of the flat vector."""

    shape: Shape
    stride: float  # what one unit of the flat vector is worth in this block's own coordinates
    limits: tuple[float, float] = (-np.inf, np.inf)  # of its own coordinates

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Parts(NamedTuple):
    """A design as real arrays at a budget of 1, for one start or with the lanes last."""

    beams: Float[Array, "2 Nt beams *lanes"]
    v: Float[Array, "4 N *lanes"]
    variables: dict[str, Array]  # those that are searched, except the gains, which are already in v


class Coordinates:
    """The coordinates of a prepared problem's designs.

    Attributes:
        problem: The problem.
        tuning: The search's constants.
        held: Passive coefficients at which the surface stays, or None if it is searched. Any gains are still searched.
        fixed: The parts of the design that the user holds, by name. Those of the surface include any gains.
        straight_through: Whether rounded coefficients have the slopes of the relaxed ones.
        spaces: The kinds of the problem's variables.
        surface: The kind of the surface's block, or None if there is no such block.
    """

    def __init__(
        self,
        problem: Problem,
        tuning: Tuning,
        held: Complex[Array, "2 N"] | None = None,
        fixed: Fixed | None = None,
        straight_through: bool = False,
    ) -> None:
        self.problem, self.tuning, self.straight_through = problem, tuning, straight_through
        self.fixed = dict(fixed or {})
        self.held = jnp.stack([self.fixed["v_t"], self.fixed["v_r"]]) if "v_t" in self.fixed else held
        self.spaces = spaces_of(problem)
        self.layout = BeamLayout.of(problem, self.spaces)
        G, receivers = at_unit_power_and_noise(problem)
        typical_gains = jnp.ones(problem.elements, self.dtype)
        for space in self.spaces.values():
            if isinstance(space, Gain):
                typical_gains *= space.typical
        self.scales = BeamScales.of(problem, self.layout, G, receivers, typical_gains)
        self._channel_map = ChannelMap.of(G, receivers)
        self.surface = None
        if self.held is None and problem.surface.mode != "none":
            variation, turns_freely = tuning.variation.surface, receivers.direct is None
            self.surface = SurfaceSpace(problem.hardware, problem.elements, variation, turns_freely)

    @property
    def dtype(self) -> DTypeLike:
        return self.problem.weights.dtype

    @property
    def gains(self) -> dict[str, Gain]:
        """The variables that are the elements' gains, unless those are fixed with the surface."""
        return {name: space for name, space in self.searched.items() if isinstance(space, Gain)}

    @property
    def searched(self) -> dict[str, Space]:
        """The variables that have a block of their own, which further beams and fixed variables do not."""
        free = {name: space for name, space in self.spaces.items() if space.size and name not in self.fixed}
        if "v_t" not in self.fixed:
            return free
        return {name: space for name, space in free.items() if not isinstance(space, Gain)}

    # The blocks of the flat vector.

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        """The blocks by name, in their order in the flat vector. `beams.py` says what the beams' five mean."""
        (receivers, beams), strides, antennas = self.layout.owned.shape, self.tuning.strides, self.problem.antennas
        blocks = {} if self.surface is None else {"surface": Block(self.surface.shape, strides.surface)}
        blocks["weights"] = Block((receivers,), strides.weights, (-_LOG_WEIGHT_RANGE, _LOG_WEIGHT_RANGE))
        blocks["levels"] = Block((beams,), strides.levels, (-_LOG_POWER_RANGE, _LOG_POWER_RANGE))
        blocks["back_off"] = Block((self.layout.slots,), strides.back_off, (-_LOG_POWER_RANGE, 0))
        blocks["mixing"] = Block((2, receivers, beams), strides.mixing)
        blocks["free"] = Block((2, antennas, beams), strides.free / antennas**0.5)
        for name, space in self.searched.items():
            blocks[f".{name}"] = Block((space.size,), strides.variables, space.limits())
        return blocks

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(block.size for block in self.blocks.values())

    @property
    def kinds(self) -> Int[np.ndarray, " coordinates"]:
        """For each coordinate, the place of its block in `KINDS`. A learned rule reads it."""
        numbers = [KINDS.index("variables" if name.startswith(".") else name) for name in self.blocks]
        return np.repeat(numbers, [block.size for block in self.blocks.values()])

    def split(self, points: Float[Array, "coordinates *lanes"], scaled: bool = True) -> Blocks:
        """The blocks of one point, or of many with the lanes last. Unless `scaled`, the strides are not applied."""
        parts = lanes.split(points, tuple(block.size for block in self.blocks.values()))
        return {
            name: part.reshape(*block.shape, *points.shape[1:]) * (block.stride if scaled else 1)
            for (name, block), part in zip(self.blocks.items(), parts, strict=True)
        }

    def joined(self, blocks: Blocks) -> Float[Array, " coordinates"]:
        """One point from its blocks: the inverse of `split`."""
        parts = [blocks[name].ravel().astype(self.dtype) / block.stride for name, block in self.blocks.items()]
        return jnp.concatenate(parts)

    def _limit(self, end: int) -> Float[Array, "coordinates 1"]:
        """Each coordinate's lower limit if `end` is 0, and its upper limit if `end` is 1."""
        blocks = self.blocks.values()
        return jnp.concatenate([jnp.full((one.size, 1), one.limits[end] / one.stride, self.dtype) for one in blocks])

    def confine(self, points: Points) -> Points:
        """The points within their blocks' limits, and with each element's coordinates at unit length."""
        return self._with_surface(jnp.clip(points, self._limit(0), self._limit(1)), self.problem.hardware.normalised)

    def _with_surface(self, points: Points, change: Callable[[Array], Array]) -> Points:
        """The points with this change made to the surface's block, which comes first."""
        if self.surface is None:
            return points
        block = self.blocks["surface"]
        surface = change(points[: block.size].reshape(*block.shape, -1) * block.stride) / block.stride
        return jax.lax.dynamic_update_slice_in_dim(points, surface.reshape(-1, points.shape[1]), 0, 0)

    @property
    def discrete(self) -> DiscreteChoices | None:
        """The elements' sides and phase levels, if the surface has such choices and is searched."""
        surface = self.surface
        if surface is None or not surface.hardware.discrete:
            return None

        def changed(points: Points, elements: Array, alternatives: Array) -> Points:
            return self._with_surface(points, lambda block: surface.changed(block, elements, alternatives))

        rounded = functools.partial(self._with_surface, change=surface.rounded)
        return DiscreteChoices(rounded, surface.elements, surface.alternatives, changed)

    # From coordinates to designs.

    def channel(self, v: Float[Array, "4 N lanes"]) -> Float[Array, "2 receivers Nt lanes"]:
        """The composite rows of the users and the listeners, at unit power and noise."""
        return self._channel_map.channel(v, self.problem.antennas)

    def _passive_coefficients(self, blocks: Blocks, rounds: Bool[AnyArray, ""]) -> Float[Array, "4 N lanes"]:
        if self.surface is not None:
            v = self.surface.values(blocks["surface"], rounds)
            if not (self.straight_through and self.surface.hardware.discrete):
                return v
            relaxed = self.surface.values(blocks["surface"], False)
            return jax.lax.stop_gradient(v) + (relaxed - jax.lax.stop_gradient(relaxed))
        v = jnp.zeros((4, self.problem.elements), self.dtype) if self.held is None else as_coordinates(self.held)
        return jnp.broadcast_to(v[..., None], (*v.shape, blocks["levels"].shape[-1]))

    def parts(
        self, points: Points, rounds: Bool[AnyArray, ""]
    ) -> tuple[Parts, Float[Array, "2 receivers beams lanes"]]:
        """The points' designs, and the amplitude of each beam at each receiver in units of the noise.

        Args:
            rounds: Whether the discrete choices are made, or relaxed.
        """
        blocks = self.split(points)
        v = self._passive_coefficients(blocks, rounds)
        variables = {name: across_lanes(space.value)(blocks[f".{name}"]) for name, space in self.searched.items()}
        for name in self.gains:
            gain = variables.pop(name)
            v = lanes.scaled(v, jnp.where(gain > 0, jnp.sqrt(jnp.maximum(gain, _TINY)), 0)[None])
        C = self.channel(v)
        beams = self._beams(C, blocks)
        return Parts(beams, v, variables), lanes.product(C, beams)

    def _beams(self, C: Float[Array, "2 receivers Nt lanes"], blocks: Blocks) -> Float[Array, "2 Nt beams lanes"]:
        """The beams at a budget of 1. Those that are not fixed share the power that the fixed ones leave."""
        widths = {"W": self.problem.columns} | {name: one.columns for name, one in further_beams(self.spaces).items()}
        is_fixed = np.repeat([name in self.fixed for name in widths], list(widths.values()))
        if not is_fixed.any():
            return beams_at(self.layout, self.scales, C, blocks, beam_powers(self.layout, self.scales, blocks))
        shapes = {name: (self.problem.antennas, width) for name, width in widths.items()}
        columns = [
            jnp.reshape(self.fixed.get(name, jnp.zeros(shape, self.dtype)), shape) for name, shape in shapes.items()
        ]
        held = jnp.concatenate(columns, axis=1) * jax.lax.rsqrt(self.problem.power)
        held = jnp.stack([held.real, held.imag])[..., None]
        if is_fixed.all():
            return jnp.broadcast_to(held, (*held.shape[:-1], C.shape[-1]))
        levels = jnp.where(is_fixed[:, None], -2 * _LOG_POWER_RANGE, blocks["levels"])
        left = jnp.maximum(1 - (held**2).sum(), _TINY)
        powers = left * beam_powers(self.layout, self.scales, blocks | {"levels": levels})
        powers = jnp.where(is_fixed[:, None], (held**2).sum((0, 1)) + _TINY, powers)
        return jnp.where(is_fixed[None, None, :, None], held, beams_at(self.layout, self.scales, C, blocks, powers))

    def design(self, parts: Parts) -> Design:
        """One start's design, in the problem's units and with its `beams` filled in."""
        problem, further = self.problem, further_beams(self.spaces)
        beams = jax.lax.complex(*(parts.beams * jnp.sqrt(problem.power)))
        W, *others = jax.lax.split(beams, [problem.columns, *(space.columns for space in further.values())], axis=1)
        variables = dict(parts.variables)
        for (name, space), columns in zip(further.items(), others, strict=True):
            variables[name] = columns.reshape(space.shape_for(problem))
        v_t, v_r = as_pairs(parts.v)
        return with_parts(Design(W, v_t, v_r, variables, beams), self.fixed)  # exactly as they were given
