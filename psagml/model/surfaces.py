"""Operating modes of the surface: free coordinates in, feasible coefficients out.

Coordinates are a real array (4, N). Coefficients are a complex array (2, N): `v_t` above `v_r`.
To add a mode, subclass `Mode` and give it to `register_mode`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.errors import InputError, as_python_scalar, require_choice, require_count, require_number
from psagml.numerics.linalg import abs2, scale
from psagml.numerics.trig import cos_sin

MAX_BITS = 12
FREE = "free"  # as a time share, it is optimised
_TINY = 1e-20


def as_pairs(coordinates: Array) -> Array:
    return jax.lax.complex(coordinates[:2], coordinates[2:])


def as_coordinates(pairs: Array) -> Array:
    return jnp.concatenate([pairs.real, pairs.imag])


def _squares(planes: Array, each_side: bool) -> Array:
    squares = planes[:2] ** 2 + planes[2:] ** 2
    return jnp.concatenate([squares, squares]) if each_side else squares[:1] + squares[1:]


def _levelled(gradient: Array, each_side: bool) -> Array:
    """Nearly unit length for each element. Faint ones keep less, since their direction swings from step to step."""
    squares = _squares(gradient, each_side)
    return gradient * jax.lax.rsqrt(squares + squares.mean(1, keepdims=True) + 1e-36)


def _unit_energy(z: Array) -> Array:
    return scale(z, jax.lax.rsqrt(abs2(z[:1]) + abs2(z[1:]) + _TINY))


def _phasor(z: Array, bits: int = 0) -> Array:
    """z / |z|, rounded to the phase grid if there is one."""
    if not bits:
        return scale(z, jax.lax.rsqrt(abs2(z) + _TINY))
    # A binary search of the grid, since XLA has no vectorised angle. Turned by half a step, rounding is flooring.
    z = jax.lax.stop_gradient(z)
    cos, sin = float(np.cos(np.pi / 2**bits)), float(np.sin(np.pi / 2**bits))
    x, y = z.real * cos - z.imag * sin, z.real * sin + z.imag * cos
    real, imaginary = jnp.where(y < 0, -1, jnp.ones_like(x)), jnp.zeros_like(x)
    for level in range(1, bits):
        cos, sin = round(float(np.cos(np.pi / 2**level)), 15), float(np.sin(np.pi / 2**level))
        further = real * cos - imaginary * sin, real * sin + imaginary * cos
        passed = y * further[0] >= x * further[1]
        real, imaginary = jnp.where(passed, further[0], real), jnp.where(passed, further[1], imaginary)
    return jax.lax.complex(real, imaginary)


class Mode:
    """Energy splitting, and the base of the other modes. Subclass it, and give an instance to `register_mode`.

    Its methods take free coordinates `z`, a complex array (2, N) whose columns have about unit length, and return
    coefficients of that shape: `v_t` above `v_r`. An element's coefficients depend on its own column alone.
    """

    discrete = False  # whether `feasible` differs from `relaxed` even with continuous phases
    time_switched = False
    least_bits = 1
    phasors = False  # whether only the phase of each entry of `z` counts

    def relaxed(self, z: Array) -> Array:
        """Coefficients that are smooth in `z`, with the discrete constraints dropped."""
        return _unit_energy(z)

    def feasible(self, z: Array, bits: int) -> Array:
        """The feasible coefficients nearest to `relaxed(z)`, smooth in whatever freedom is left."""
        phasor = _phasor(z, bits)
        return _unit_energy(scale(phasor, (z * phasor.conj()).real))

    def violations(self, v: np.ndarray) -> dict[str, np.ndarray]:
        """By how much each element breaks each constraint, for coefficients (..., 2, N)."""
        return {"energy conservation, |v_t|² + |v_r|² = 1": np.abs((np.abs(v) ** 2).sum(-2) - 1)}

    def coordinates(self, v: Array) -> Array:
        """A `z` whose coefficients are `v`, or near it. Carrying on from a design starts there."""
        return v

    def on_surfaces(self, sizes: tuple[int, ...]) -> "Mode":
        """The mode of several stacked surfaces. It differs only where an element's place matters."""
        return self


class ModeSwitching(Mode):
    discrete = True

    def feasible(self, z: Array, bits: int) -> Array:
        phasor = _phasor(z, bits)
        along = (z * phasor.conj()).real
        transmits = along[0] >= along[1]
        return jnp.where(jnp.stack([transmits, ~transmits]), phasor, 0)

    def violations(self, v: np.ndarray) -> dict[str, np.ndarray]:
        return super().violations(v) | {"mode switching, |v_t v_r| = 0": np.abs(v.prod(-2))}


class Coupled(Mode):
    """z[0] gives the common phase and z[1] the signed split, whose sign chooses between +90° and -90°."""

    least_bits = 2
    phasors = True

    def coordinates(self, v: Array) -> Array:
        common = _phasor(jnp.where(abs2(v[0]) > abs2(v[1]), v[0], -1j * v[1]))
        return jnp.stack([common, jax.lax.complex((v[0] * common.conj()).real, (v[1] * common.conj()).imag)])

    def relaxed(self, z: Array) -> Array:
        return self.feasible(z, 0)

    def feasible(self, z: Array, bits: int) -> Array:
        common, split = _phasor(z[0], bits), _phasor(z[1])
        return jnp.stack([scale(common, split.real), scale(1j * common, split.imag)])

    def violations(self, v: np.ndarray) -> dict[str, np.ndarray]:
        in_phase = (v[..., 0, :] * v[..., 1, :].conj()).real
        return super().violations(v) | {"coupled phases, Re(v_t conj(v_r)) = 0": np.abs(in_phase)}


@dataclasses.dataclass(frozen=True)
class FixedAmplitudes(Mode):
    """Only the phases are free. `energies` maps N to |v|², of shape (2, N)."""

    energies: Callable[[int], np.ndarray]
    time_switched: bool = False
    phasors = True

    def relaxed(self, z: Array) -> Array:
        return self.feasible(z, 0)

    def feasible(self, z: Array, bits: int) -> Array:
        return scale(_phasor(z, bits), jnp.asarray(np.sqrt(self.energies(z.shape[-1])), z.real.dtype))

    def violations(self, v: np.ndarray) -> dict[str, np.ndarray]:
        energies = np.broadcast_to(self.energies(v.shape[-1]), v.shape)
        return {"the fixed amplitudes |v_t| and |v_r| of this surface": np.abs(np.abs(v) - np.sqrt(energies)).max(-2)}

    def on_surfaces(self, sizes: tuple[int, ...]) -> Mode:
        return dataclasses.replace(self, energies=lambda _: np.concatenate([self.energies(n) for n in sizes], 1))


def _first_transmit(elements: int, transmitting: int) -> np.ndarray:
    transmits = np.arange(elements) < transmitting
    return np.stack([transmits, ~transmits]).astype(float)


MODES: dict[str, Mode] = {
    "es": Mode(),
    "coupled": Coupled(),
    "ms": ModeSwitching(),
    "ts": FixedAmplitudes(lambda n: np.ones((2, n)), time_switched=True),
    "uniform": FixedAmplitudes(lambda n: np.full((2, n), 0.5)),
    "halves": FixedAmplitudes(lambda n: _first_transmit(n, n // 2)),
    "reflect": FixedAmplitudes(lambda n: _first_transmit(n, 0)),
    "none": FixedAmplitudes(lambda n: np.zeros((2, n))),
}
BUILT_IN_MODES = tuple(MODES)


def register_mode(name: str, mode: Mode) -> None:
    """Make a `Mode` of your own available as the surface `name`, in this process."""
    if not isinstance(name, str) or not isinstance(mode, Mode):
        raise InputError("register_mode takes a name and an instance of a subclass of psagml.Mode")
    if name in BUILT_IN_MODES:
        raise InputError(f"the surface {name} is built in; choose another name")
    if name in MODES:  # programs were traced with the mode that it replaces
        jax.clear_caches()
    MODES[name] = mode


@dataclasses.dataclass(frozen=True)
class Surface:
    """What the hardware can do.

    Attributes:
        mode: es (energy splitting), coupled, ms (mode switching), ts (time switching), uniform, halves, reflect, or
            none for the system without a surface.
        bits: Phases lie on the multiples of 2π / 2^bits. 0 leaves them continuous.
        time_share: The transmission side's share of the time, for `ts` alone: 0.5 if not given, or "free" to have it
            optimised and returned as a variable.
    """

    mode: str = "es"
    bits: int = 0
    time_share: float | str | None = None

    def __post_init__(self) -> None:
        for name in ("bits", "time_share"):
            object.__setattr__(self, name, as_python_scalar(getattr(self, name)))
        require_choice("surface", self.mode, MODES)
        require_count("bits", self.bits, 0, MAX_BITS)
        if 0 < self.bits < self._rules.least_bits:
            raise InputError(
                f"the {self.mode} surface needs bits of at least {self._rules.least_bits}, not {self.bits}"
            )
        if self.time_share is not None:
            if not self._rules.time_switched:
                raise InputError(f"time_share applies to the ts surface alone, not to {self.mode}")
            if not self.frees_time_share:
                require_number(f'time_share, unless it is "{FREE}",', self.time_share, 0, 1)
        elif self._rules.time_switched:
            object.__setattr__(self, "time_share", 0.5)

    def __str__(self) -> str:
        bits = f", {self.bits}-bit phases" if self.bits else ""
        share = f"{self.time_share:{'' if self.frees_time_share else 'g'}}" if self.time_share is not None else ""
        return self.mode + bits + (share and f", time share {share}")

    @property
    def frees_time_share(self) -> bool:
        return isinstance(self.time_share, str) and self.time_share == FREE

    @property
    def _rules(self) -> Mode:
        return MODES[self.mode]

    @property
    def discrete(self) -> bool:
        return self._rules.discrete or self.bits > 0

    @property
    def splits_freely(self) -> bool:
        """Whether its relaxed coefficients are just its coordinates at unit length."""
        return type(self._rules).relaxed is Mode.relaxed

    def relaxed(self, coordinates: Array) -> Array:
        return self._rules.relaxed(as_pairs(coordinates))

    def coefficients(self, coordinates: Array) -> Array:
        """Feasible coefficients (2, N) for coordinates (4, N)."""
        if not self.discrete:
            return self.relaxed(coordinates)
        return self._rules.feasible(as_pairs(coordinates), self.bits)

    def coordinates(self, v: Array) -> Array:
        return as_coordinates(self._rules.coordinates(v))

    def normalised(self, coordinates: Array) -> Array:
        """The same coefficients, from coordinates of unit length."""
        return coordinates * jax.lax.rsqrt(_squares(coordinates, self._rules.phasors) + 1e-36)

    def linearised(self, coordinates: Array, feasible: bool) -> tuple[Array, Callable[[Array], Array]]:
        """The coefficients of normalised coordinates, as planes (4, N), and a map from a gradient in them to a step.

        The elements' gradients are levelled first, so that a step is about the angle that each has left to turn.
        """
        rules = self._rules
        if self.splits_freely and not (feasible and self.discrete):  # written out, it is faster

            def tangent(gradient: Array) -> Array:
                gradient = _levelled(gradient, False)
                return gradient - functools.reduce(jnp.add, gradient * coordinates)[None] * coordinates

            return coordinates, tangent
        coefficients = self.coefficients if feasible else self.relaxed
        v, pull_back = jax.vjp(lambda at: as_coordinates(coefficients(at)), coordinates)
        return v, lambda gradient: pull_back(_levelled(gradient, isinstance(rules, FixedAmplitudes)))[0]

    def neighbours(self, coordinates: Array) -> Array:
        """For each element, its own discrete choice first and then those near it, as (choices, 4, N)."""
        turns = np.exp(2j * np.pi * np.array([0, 1, -1][: self.bits + 1]) / 2**self.bits)
        z = as_pairs(coordinates)[None]
        choices = z * jnp.asarray(np.stack(np.meshgrid(turns, turns), -1).reshape(-1, 2, 1), z.dtype)
        if self._rules.discrete:  # the other side's phase is stale, so try it all round
            swapped = z[:, ::-1] * jnp.asarray(np.exp(0.25j * np.pi * np.arange(8)).reshape(-1, 1, 1), z.dtype)
            choices = jnp.concatenate([choices, swapped])
        return jax.vmap(as_coordinates)(choices)

    def slots(self, users_t: int, users: int) -> list[tuple[slice, float]]:
        """The groups of users that are served together, each with its share of the time. A free one counts as half."""
        if self.time_share is None:
            return [(slice(0, users), 1.0)]
        first = 0.5 if isinstance(self.time_share, str) else self.time_share
        sides = [(slice(0, users_t), first), (slice(users_t, users), 1 - first)]
        return [(group, share) for group, share in sides if group.stop > group.start]

    def sharing(self, users_t: int, users: int) -> tuple[np.ndarray, np.ndarray]:
        """Which users hear each other's streams (K, K), and each user's share of the time (K,)."""
        together, shares = np.zeros((users, users), bool), np.zeros(users)
        for group, share in self.slots(users_t, users):
            together[group, group], shares[group] = True, share
        return together, shares

    def violations(self, v: np.ndarray, amplified: bool = False) -> dict[str, np.ndarray]:
        """If the elements are `amplified`, each may have any gain on top."""
        if amplified:
            passive = np.asarray(self.relaxed(jnp.ones((4, v.shape[-1]))), complex)
            size = np.linalg.norm(v, axis=-2, keepdims=True)
            # An element that is switched off breaks nothing.
            found = self.violations(v / np.where(size == 0, 1, size) * np.linalg.norm(passive, axis=0))
            return {name: np.where(size[..., 0, :] == 0, 0, amount) for name, amount in found.items()}
        found = self._rules.violations(v)
        if self.bits:
            step = 2 * np.pi / 2**self.bits
            nearest = np.abs(v) * np.exp(1j * step * np.round(np.angle(v) / step))
            found[f"the {self.bits}-bit phase grid"] = np.abs(v - nearest).max(-2)
        return found


@dataclasses.dataclass(frozen=True)
class StackedSurfaces(Surface):
    """Several surfaces of the same hardware, whose elements follow one another."""

    sizes: tuple[int, ...] = ()

    @property
    def _rules(self) -> Mode:
        return MODES[self.mode].on_surfaces(self.sizes)


def as_surface(surface: Surface | str) -> Surface:
    return surface if isinstance(surface, Surface) else Surface(surface)


def energy_splitting(split: Array, theta_t: Array, theta_r: Array) -> Array:
    """The paper's coefficients (2, N): v_t = cos(split) exp(j theta_t) and v_r = sin(split) exp(j theta_r)."""
    cos, sin = cos_sin(jnp.stack([split, theta_t, theta_r]))
    return scale(jax.lax.complex(cos[1:], sin[1:]), jnp.stack([cos[0], sin[0]]))
