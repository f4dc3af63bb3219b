"""How a flat vector of coordinates stands for a design, so that the nulls follow the surface.

Let C hold the rows of the users and the listeners at unit power and noise, and Λ a weight for each, which is an uplink
power or a multiplier. With B = Λ^½ C, the columns of D = Bᴴ (I + B Bᴴ)⁻¹ are the best beams for most problems. Then

    beams = D̂ X + (I − D B) F

where D̂ has unit columns. X says what each receiver hears of each beam, and F is what none of them hears, which matters
to bounds on the antennas or the elements. Each beam is then scaled to its share of the power.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.methods.general.tuning import Strides, Tuning
from psagml.model.bounds import named_bounds
from psagml.model.design import Design
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.spaces import Beams, Gain, Simplex
from psagml.model.surfaces import as_coordinates, as_pairs
from psagml.numerics import lanes
from psagml.numerics.linalg import abs2, matmul, peak, scale
from psagml.optim.multistart import across_lanes
from psagml.physics.channel import receivers_of
from psagml.physics.hooks import spaces_of
from psagml.physics.transmit import with_beams

Blocks = dict[str, Array]
KINDS = Strides._fields
_TINY = 1e-22
_LEAST_LOG = -40.0
_CASCADED_ENTRIES = 2**15  # up to which they fit a CPU's cache


class Block(NamedTuple):
    shape: tuple[int, ...]
    stride: float  # what a unit of the flat vector is worth in it
    limits: tuple[float, float] = (-np.inf, np.inf)


class Parts(NamedTuple):
    """A design as real arrays, at unit power, for one lane or with the lanes last."""

    beams: Array  # (2, Nt, beams)
    v: Array  # (4, N)
    variables: dict[str, Array]  # all but the beams


def _channel_map(G: Array, H: Array, reflects: Any) -> Callable[[Array], Array]:
    """From coefficients (4, N, lanes) to the rows H diag(v) G."""
    on_sides = jnp.stack([jnp.where(reflects, 0, H), jnp.where(reflects, H, 0)], 1)
    factors = jnp.concatenate([on_sides, 1j * on_sides], 1)  # (rows, 4, N): of each real coordinate
    if factors.size * G.shape[1] <= _CASCADED_ENTRIES:  # one product, with every path written out
        paths = factors[:, None] * G.T[None, :, None]
        operator = jnp.stack([paths.real, paths.imag]).reshape(-1, 4 * len(G))
        transposed = jax.lax.optimization_barrier(operator.T)
        return lambda v: lanes.applied(operator, transposed, v.reshape(4 * len(G), -1)).reshape(2, *paths.shape[:2], -1)
    operator = jnp.block([[G.T.real, -G.T.imag], [G.T.imag, G.T.real]])
    transposed = jax.lax.optimization_barrier(operator.T)
    planes = jnp.stack([factors.real, factors.imag]).transpose(2, 0, 3, 1)[..., None]

    def channel(v: Array) -> Array:
        terms = jnp.broadcast_to(planes, (*planes.shape[:-1], v.shape[-1]))
        rows = lanes.total(lanes.scaled(terms, v[:, None, :, None]), 0).reshape(2 * len(G), -1)
        return lanes.applied(operator, transposed, rows).reshape(2, G.shape[1], len(H), -1).swapaxes(1, 2)

    return channel


class Coordinates:
    """For a problem that has been through `prepare_problem`. The surface stays at any `held` coefficients, (2, N)."""

    def __init__(self, problem: Problem, tuning: Tuning, held: Array | None = None) -> None:
        self.problem, self.tuning, self.held, receivers = problem, tuning, held, receivers_of(problem)
        amplitude, size = jnp.sqrt(problem.power) / jnp.sqrt(problem.noise_power), peak(problem.G)
        G, H = scale(problem.G, 1 / size), scale(receivers.H, size * amplitude)
        direct = None if receivers.direct is None else scale(receivers.direct, amplitude)
        self.spaces = spaces = spaces_of(problem)
        typical = math.prod(
            [space.typical for space in spaces.values() if isinstance(space, Gain)],
            start=jnp.ones(H.shape[1:], size.dtype),
        )
        # The SNR that each row would have with the surface set for it alone.
        snr = (jnp.abs(H) * jnp.sqrt(typical * abs2(G).sum(1))[None]).sum(1) ** 2 * (problem.surface.mode != "none")
        snr += 0 if direct is None else abs2(direct).sum(1)
        self._fineness = jax.lax.stop_gradient(jax.lax.rsqrt(1 + snr / (4 * problem.columns)))[None, :, None]
        self._to_channel = _channel_map(G, H, receivers.reflects)
        self._direct = None if direct is None else jnp.stack([direct.real, direct.imag])

    @property
    def dtype(self) -> Any:
        return self.problem.weights.dtype

    @functools.cached_property
    def further(self) -> dict[str, Beams]:
        return {name: space for name, space in self.spaces.items() if isinstance(space, Beams)}

    @functools.cached_property
    def owned(self) -> Any:
        """(receivers, beams): whether that row belongs to the user whose stream that beam is."""
        problem, more = self.problem, sum(space.columns for space in self.further.values())
        own = np.kron(np.eye(problem.users), np.ones((problem.user_antennas, problem.user_streams)))
        return np.pad(own, ((0, problem.listeners), (0, more))) > 0

    @functools.cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The time slot of each receiver and of each beam."""
        problem = self.problem
        second = (np.arange(problem.users) >= problem.users_t) & (
            len(problem.surface.slots(problem.users_t, problem.users)) > 1
        )
        rows, beams = np.repeat(second, problem.user_antennas), np.repeat(second, problem.user_streams)
        return np.resize(rows, len(self.owned)).astype(int), np.resize(beams, self.owned.shape[1]).astype(int)

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        (receivers, beams), strides, antennas = self.owned.shape, self.tuning.strides, self.problem.antennas
        moves = self.held is None and self.problem.surface.mode != "none"
        return ({"surface": Block((4, self.problem.elements), strides.surface)} if moves else {}) | {
            "weights": Block((receivers,), strides.weights, (-25, 25)),  # ln Λ, relative to the powers
            "levels": Block((beams,), strides.levels, (_LEAST_LOG, -_LEAST_LOG)),  # ln of each beam's share
            "back_off": Block((self.slots[1].max() + 1,), strides.back_off, (_LEAST_LOG, 0)),  # ln of the share spent
            "mixing": Block((2, receivers, beams), strides.mixing),
            "free": Block((2, antennas, beams), strides.free / antennas**0.5),
            **{
                f".{name}": Block((one.size,), strides.variables, one.limits())
                for name, one in self.spaces.items()
                if one.size
            },
        }

    def _each_coordinate(self, values: list[Any]) -> Array:
        sizes = [math.prod(block.shape) for block in self.blocks.values()]
        return jnp.concatenate([jnp.full(size, value, self.dtype) for size, value in zip(sizes, values, strict=True)])

    @property
    def kinds(self) -> np.ndarray:
        """For each coordinate, the place of its block in `KINDS`."""
        numbers = [KINDS.index("variables" if name.startswith(".") else name) for name in self.blocks]
        return np.repeat(numbers, [math.prod(block.shape) for block in self.blocks.values()])

    @property
    def size(self) -> int:
        return sum(math.prod(block.shape) for block in self.blocks.values())

    def split(self, points: Array, scaled: bool = True) -> Blocks:
        """Of one point, or of many with the lanes last."""
        parts = lanes.split(points, tuple(math.prod(block.shape) for block in self.blocks.values()))
        return {
            name: part.reshape(*block.shape, *points.shape[1:]) * (block.stride if scaled else 1)
            for (name, block), part in zip(self.blocks.items(), parts, strict=True)
        }

    def joined(self, blocks: Blocks) -> Array:
        """For one point."""
        return jnp.concatenate(
            [blocks[name].ravel().astype(self.dtype) / one.stride for name, one in self.blocks.items()]
        )

    def confine(self, points: Array) -> Array:
        lower, upper = (
            self._each_coordinate([block.limits[end] / block.stride for block in self.blocks.values()])
            for end in (0, 1)
        )
        return self._with_surface(jnp.clip(points, lower[:, None], upper[:, None]), self.problem.hardware.normalised)

    def _with_surface(self, points: Array, change: Callable[[Array], Array]) -> Array:
        if "surface" not in self.blocks:
            return points
        block = self.blocks["surface"]
        surface = change(points[: math.prod(block.shape)].reshape(*block.shape, -1) * block.stride) / block.stride
        return jax.lax.dynamic_update_slice_in_dim(points, surface.reshape(-1, points.shape[1]), 0, 0)

    @property
    def discrete(self) -> bool:
        return "surface" in self.blocks and self.problem.surface.discrete

    def rounded(self, points: Array) -> Array:
        surface = self.problem.hardware
        nearest = across_lanes(lambda at: surface.normalised(surface.coordinates(surface.coefficients(at))))
        return self._with_surface(points, nearest)

    def _coefficients(self, blocks: Blocks, rounds: Array) -> Array:
        surface, count = self.problem.hardware, blocks["levels"].shape[-1]
        if "surface" not in blocks:
            v = jnp.zeros((4, self.problem.elements), self.dtype) if self.held is None else as_coordinates(self.held)
            return jnp.broadcast_to(v[..., None], (*v.shape, count))
        z = blocks["surface"]
        if surface.splits_freely:  # written out, it is faster
            v = lanes.scaled(z, lanes.inverse_lengths(z, 0))
        else:
            v = as_coordinates(across_lanes(surface.relaxed)(z))
        return jnp.where(rounds, as_coordinates(across_lanes(surface.coefficients)(z)), v) if self.discrete else v

    def channel(self, v: Array) -> Array:
        """C for coefficients (4, N, lanes)."""
        C = self._to_channel(v)
        return C if self._direct is None else C + self._direct[..., None]

    def _powers(self, blocks: Blocks) -> Array:
        """Each beam's share of the budget."""
        levels, spent, slots = jnp.exp(blocks["levels"]), jnp.exp(blocks["back_off"]), self.slots[1]
        if not slots.any():
            return lanes.scaled(levels, spent / lanes.total(levels, 0))
        sides = [jnp.where((slots == slot)[:, None], levels, 0) for slot in (0, 1)]
        return jnp.add(*(lanes.scaled(own, spent[n : n + 1] / lanes.total(own, 0)) for n, own in enumerate(sides)))

    def _weighted(self, C: Array, blocks: Blocks, powers: Array) -> tuple[Array, Array, Array]:
        """B, D, and the inverse lengths of D's columns. A user's weight follows its power, a listener's the mean."""
        served = self.owned | ~self.owned.any(1, keepdims=True)
        mean = np.broadcast_to((served / served.sum(1, keepdims=True))[..., None], (*served.shape, powers.shape[1]))
        followed = lanes.total(lanes.scaled(jnp.asarray(mean, self.dtype), powers[None]), 1)[:, 0]
        B = lanes.scaled(C, jnp.sqrt(followed * jnp.exp(blocks["weights"]) + 1e-16)[None, :, None])
        D = lanes.regularised_inverse(B, self.slots[0][:, None] == self.slots[0][None])
        return B, D, lanes.inverse_lengths(D, 0, 1).swapaxes(1, 2)

    def _in_slot(self, heard: Array) -> Array:
        same = self.slots[0][:, None] == self.slots[1][None]
        return heard if same.all() else jnp.where(same[None, :, :, None], heard, 0)

    def parts(self, points: Array, rounds: Array) -> tuple[Parts, Array]:
        """The designs, and the amplitude of each beam at each receiver in units of the noise."""
        blocks = self.split(points)
        v = self._coefficients(blocks, rounds)
        variables = {name: across_lanes(one.value)(blocks[f".{name}"]) for name, one in self.spaces.items() if one.size}
        for name in (name for name, space in self.spaces.items() if isinstance(space, Gain)):
            v = lanes.scaled(v, jnp.sqrt(variables.pop(name))[None])
        C, powers, F = self.channel(v), self._powers(blocks), blocks["free"]
        B, D, inverse_lengths = self._weighted(C, blocks, powers)
        # Near 0 an entry moves by about the noise, so that one step size suits a deep null and a strong signal.
        X = blocks["mixing"] * (self._fineness[..., None] + jnp.abs(blocks["mixing"]))
        beams = lanes.product(D, self._in_slot(lanes.scaled(X, inverse_lengths) - lanes.product(B, F))) + F
        beams = lanes.scaled(beams, jnp.sqrt(powers)[None, None] * lanes.inverse_lengths(beams, 0, 1))
        return Parts(beams, v, variables), lanes.product(C, beams)

    def design(self, parts: Parts) -> Design:
        """For one lane, in the problem's units."""
        problem, v = self.problem, as_pairs(parts.v)
        beams = jax.lax.complex(*(parts.beams * jnp.sqrt(problem.power)))
        W, *others = jax.lax.split(beams, [problem.columns, *(space.columns for space in self.further.values())], 1)
        shaped = {
            name: x.reshape(space.shape_for(problem))
            for (name, space), x in zip(self.further.items(), others, strict=True)
        }
        return Design(W, v[0], v[1], parts.variables | shaped, beams)

    def _mixing_for(self, X: Array) -> Array:
        fineness = self._fineness
        return 2 * X / (fineness + jnp.sqrt(fineness**2 + 4 * jnp.abs(X)))

    def at_random(self, noise: Array, number: Array, count: int) -> Array:
        """The start of this number. Later ones scatter the powers more, since optima differ most in who is served."""
        problem, tuning, drawn = self.problem, self.tuning, self.split(noise, scaled=False)
        lateness = (number / max(count - 1, 15)).astype(self.dtype)
        users, streams = self.owned.any(1), self.owned.any(0)
        objective = objective_of(problem)
        priorities = jnp.log(problem.weights / problem.weights.max() + 1e-6) * objective.follows_weights
        priorities = jnp.pad(jnp.repeat(priorities, problem.user_streams), (0, (~streams).sum()))
        # Each stream begins at one of its user's antennas, and a further beam where it is of use.
        rows, columns = np.indices(self.owned.shape)
        first = self.owned & (rows % problem.user_antennas == columns % problem.user_streams)
        cancelled = np.concatenate(
            [streams[: problem.columns] & False, *([s.cancelled] * s.columns for s in self.further.values())]
        )
        wanted = ~streams[None] & (users[:, None] == cancelled[None]) | (self.owned & (problem.user_antennas > 1))
        X = drawn["mixing"] * jnp.where(wanted, 0.5, tuning.scatter.mixing * lateness)[None]
        saves = not objective.spends_all or any(bound.upper for bound in named_bounds(problem))
        blocks = {
            "weights": drawn["weights"]
            * jnp.where(users, tuning.scatter.weights, tuning.scatter.listeners).astype(self.dtype),
            "levels": priorities + drawn["levels"] * jnp.where(streams, tuning.scatter.levels * lateness, 1),
            "back_off": -jnp.abs(drawn["back_off"]) * tuning.scatter.back_off * saves * lateness,
            "mixing": self._mixing_for(X + np.stack([first, 0 * first]).astype(self.dtype)),
            "free": drawn["free"] * np.where(streams, 0.01, 0.1).astype(self.dtype)[None, None] / problem.antennas**0.5,
        }
        variables = {f".{name}": one.start(drawn[f".{name}"], number) for name, one in self.spaces.items() if one.size}
        return self.joined(drawn | blocks | variables)

    def vary(self, point: Array, noise: Array) -> Array:
        """Another start near one point. A beam that was switched off may come back."""
        blocks, drawn, sizes = self.split(point), self.split(noise, scaled=False), self.tuning.variation
        levels = jnp.maximum(blocks["levels"] - blocks["levels"].max(), -sizes.revival)
        blocks["levels"] = levels + sizes.levels * drawn["levels"]
        if "surface" in blocks:
            z = as_pairs(blocks["surface"] + sizes.surface * drawn["surface"])
            if self.discrete and self._direct is None:  # a common turn changes no rate, but does change the rounding
                z *= jnp.exp(1j * np.pi * drawn["surface"][:2, :1])
            blocks["surface"] = as_coordinates(z)
        for name, space in self.spaces.items():
            if space.size:
                blocks[f".{name}"] = space.moved(blocks[f".{name}"], drawn[f".{name}"])
        return self.joined(blocks)

    def admitted(self, given: Design, fallback: Array) -> Design:
        """The nearest design that the surface and the budget allow. The variables that it lacks add nothing, if they
        can, and are else those of the `fallback` point.
        """
        problem, surface, spare = self.problem, self.problem.hardware, self.split(fallback)
        W, v = jnp.asarray(given.W, problem.G.dtype), jnp.stack([given.v_t, given.v_r]).astype(problem.G.dtype)
        length = jnp.sqrt(abs2(v).sum(0, keepdims=True))
        unit = jnp.where(length > 0, scale(v, 1 / jnp.where(length > 0, length, 1)), 0.5**0.5)
        v = surface.coefficients(surface.coordinates(unit) + 1e-9) if self.held is None else self.held
        if any(isinstance(space, Gain) for space in self.spaces.values()):
            v = scale(v, length * jax.lax.rsqrt(abs2(v).sum(0, keepdims=True) + _TINY))
        variables = {}
        for name, space in self.spaces.items():
            dtype = {complex: W.dtype, float: self.dtype, int: np.int32}[space.dtype]
            if name in given.variables and space.default() is None:
                variables[name] = jnp.asarray(given.variables[name], dtype)
            elif isinstance(space, Beams | Simplex):
                variables[name] = jnp.zeros(space.shape_for(problem), dtype)
            elif space.reported:
                variables[name] = space.value(spare[f".{name}"])
        beams = with_beams(self.spaces, Design(W, v[0], v[1], variables)).beams
        same_slot = (self.slots[1][:, None] == self.slots[1][None]).astype(self.dtype)
        spent = matmul(same_slot, abs2(scale(beams, jax.lax.rsqrt(problem.power))).sum(0))
        beams = scale(beams, jax.lax.rsqrt(jnp.maximum(spent, 1) * problem.power)[None])
        return self.design(Parts(jnp.stack([beams.real, beams.imag]), as_coordinates(v), variables))

    def at_design(self, design: Design, fallback: Array) -> Array:
        """The point of an `admitted` design. A beam with no power keeps the direction that it has at `fallback`."""
        spare, v = self.split(fallback), jnp.stack([design.v_t, design.v_r])
        beams = scale(design.beams, jax.lax.rsqrt(self.problem.power))
        powers, slots = abs2(beams).sum(0), self.slots[1]
        spent = jnp.stack([powers[slots == slot].sum() for slot in range(slots.max() + 1)])
        blocks = {
            "surface": self.problem.hardware.coordinates(
                scale(v, jax.lax.rsqrt(abs2(v).sum(0, keepdims=True) + _TINY))
            ),
            "weights": jnp.where(self.owned.any(1), 0, -2).astype(self.dtype),
            "levels": jnp.log(powers / (spent[slots] + 1e-30) + 1e-8),
            "back_off": jnp.log(jnp.clip(spent, 1e-17, 1)),
        }
        blocks["surface"] += 1e-6 * spare.get("surface", 0)
        for name, space in self.spaces.items():
            if space.size:
                value = abs2(v).sum(0) if isinstance(space, Gain) else design.variables[name]
                blocks[f".{name}"] = space.coordinates(value)
        one = jax.tree.map(lambda leaf: leaf[..., None], blocks)
        B, _, inverse_lengths = self._weighted(self.channel(as_coordinates(v)[..., None]), one, self._powers(one))
        # With F for the beams themselves and X for what is heard of them, the two terms in D cancel.
        F = jnp.stack([beams.real, beams.imag]) * jax.lax.rsqrt(powers + 1e-30)[None, None]
        X = (lanes.product(B, F[..., None]) / inverse_lengths)[..., 0]
        idle = (powers < 1e-12 * powers.max())[None, None]
        blocks |= {
            "mixing": jnp.where(idle, spare["mixing"], self._mixing_for(X)),
            "free": jnp.where(idle, spare["free"], F),
        }
        return self.joined(blocks)
