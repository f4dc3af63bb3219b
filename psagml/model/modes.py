"""The surface's operating modes. Each maps free complex coordinates z, (2, N), to coefficients that it allows.

In both, row 0 belongs to transmission and row 1 to reflection. To add a mode, subclass `Mode` and give an instance to
`register_mode`.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from psagml.errors import InputError
from psagml.numerics.linalg import abs2, scale

_TINY = 1e-20  # keeps the direction of a coordinate of 0 finite


def _unit_energy(z: Complex[Array, "2 N"]) -> Complex[Array, "2 N"]:
    """Each column scaled to length 1."""
    return scale(z, jax.lax.rsqrt(abs2(z[:1]) + abs2(z[1:]) + _TINY))


def _phasor(z: Complex[Array, "*shape"], bits: int = 0) -> Complex[Array, "*shape"]:
    """z / |z|. With `bits`, it is the nearest phasor whose phase is a multiple of 2π / 2^bits, and has no slope."""
    if not bits:
        return scale(z, jax.lax.rsqrt(abs2(z) + _TINY))
    # XLA has no vectorised angle, so this is a binary search of the grid. Once z is turned by half a step of the grid,
    # the nearest phasor is the last one that z has passed.
    z = jax.lax.stop_gradient(z)
    cos, sin = float(np.cos(np.pi / 2**bits)), float(np.sin(np.pi / 2**bits))
    x, y = z.real * cos - z.imag * sin, z.real * sin + z.imag * cos
    real, imaginary = jnp.where(y < 0, -1, jnp.ones_like(x)), jnp.zeros_like(x)
    for level in range(1, bits):
        cos = round(float(np.cos(np.pi / 2**level)), 15)  # so that a right angle's is exactly 0
        sin = float(np.sin(np.pi / 2**level))
        next_real, next_imaginary = real * cos - imaginary * sin, real * sin + imaginary * cos
        has_passed = y * next_real >= x * next_imaginary
        real, imaginary = jnp.where(has_passed, next_real, real), jnp.where(has_passed, next_imaginary, imaginary)
    return jax.lax.complex(real, imaginary)


class Mode:
    """Energy splitting, and the base of the other modes. Subclass it, and give an instance to `register_mode`.

    Its methods take free coordinates `z`, a complex array (2, N) whose columns have about unit length, and return
    coefficients of that shape, with `v_t` above `v_r`. An element's coefficients depend on its own column alone.

    Attributes:
        discrete: Whether `feasible` differs from `relaxed` even with continuous phases.
        time_switched: Whether the two sides are served in separate time slots.
        least_bits: The fewest phase bits with which the mode's constraints can be met.
        phasors: Whether only the phase of each entry of `z` counts, so that a search may keep each at unit length.
    """

    discrete = False
    time_switched = False
    least_bits = 1
    phasors = False

    def relaxed(self, z: Complex[Array, "2 N"]) -> Complex[Array, "2 N"]:
        """Coefficients that are smooth in `z`, with any discrete constraint dropped."""
        return _unit_energy(z)

    def feasible(self, z: Complex[Array, "2 N"], bits: int) -> Complex[Array, "2 N"]:
        """The allowed coefficients nearest to `relaxed(z)`, with phases of this many bits, or continuous ones for 0.

        They are smooth in whatever freedom the discrete choices leave.
        """
        phasor = _phasor(z, bits)
        along_phasor = (z * phasor.conj()).real
        return _unit_energy(scale(phasor, along_phasor))

    def violations(self, v: Complex[np.ndarray, "*batch 2 N"]) -> dict[str, Float[np.ndarray, "*batch N"]]:
        """For each of the mode's constraints, in words, the amount by which each element breaks it."""
        return {"energy conservation, |v_t|² + |v_r|² = 1": np.abs((np.abs(v) ** 2).sum(-2) - 1)}

    def coordinates(self, v: Complex[Array, "2 N"]) -> Complex[Array, "2 N"]:
        """A `z` whose coefficients are `v`, or near it. A search that is given a start begins there."""
        return v

    def on_surfaces(self, sizes: tuple[int, ...]) -> "Mode":
        """The mode of stacked surfaces with these numbers of elements.

        It differs only if an element's place matters.
        """
        return self


class ModeSwitching(Mode):
    """Each element either transmits or reflects all of its energy. It takes the side on which z is larger."""

    discrete = True

    def feasible(self, z: Complex[Array, "2 N"], bits: int) -> Complex[Array, "2 N"]:
        phasor = _phasor(z, bits)
        along_phasor = (z * phasor.conj()).real
        transmits = along_phasor[0] >= along_phasor[1]
        return jnp.where(jnp.stack([transmits, ~transmits]), phasor, 0)

    def violations(self, v: Complex[np.ndarray, "*batch 2 N"]) -> dict[str, Float[np.ndarray, "*batch N"]]:
        return super().violations(v) | {"mode switching, |v_t v_r| = 0": np.abs(v.prod(-2))}


class Coupled(Mode):
    """A passive, lossless element, whose two phases differ by ±90°.

    With θ for the phase of z[0] and φ for that of z[1], v_t = cos φ exp(jθ) and v_r = j sin φ exp(jθ). So φ sets both
    the split of the energy and the sign of the difference.
    """

    least_bits = 2
    phasors = True

    def coordinates(self, v: Complex[Array, "2 N"]) -> Complex[Array, "2 N"]:
        common = _phasor(jnp.where(abs2(v[0]) > abs2(v[1]), v[0], -1j * v[1]))  # from the stronger side
        split = jax.lax.complex((v[0] * common.conj()).real, (v[1] * common.conj()).imag)
        return jnp.stack([common, split])

    def relaxed(self, z: Complex[Array, "2 N"]) -> Complex[Array, "2 N"]:
        return self.feasible(z, 0)

    def feasible(self, z: Complex[Array, "2 N"], bits: int) -> Complex[Array, "2 N"]:
        common, split = _phasor(z[0], bits), _phasor(z[1])
        return jnp.stack([scale(common, split.real), scale(1j * common, split.imag)])

    def violations(self, v: Complex[np.ndarray, "*batch 2 N"]) -> dict[str, Float[np.ndarray, "*batch N"]]:
        in_phase = (v[..., 0, :] * v[..., 1, :].conj()).real
        return super().violations(v) | {"coupled phases, Re(v_t conj(v_r)) = 0": np.abs(in_phase)}


@dataclasses.dataclass(frozen=True)
class FixedAmplitudes(Mode):
    """Only the phases are free. `energies` maps the number of elements to the squared amplitudes, (2, N)."""

    energies: Callable[[int], Float[np.ndarray, "2 N"]]
    time_switched: bool = False
    phasors = True

    def relaxed(self, z: Complex[Array, "2 N"]) -> Complex[Array, "2 N"]:
        return self.feasible(z, 0)

    def feasible(self, z: Complex[Array, "2 N"], bits: int) -> Complex[Array, "2 N"]:
        amplitudes = np.sqrt(self.energies(z.shape[-1]))
        return scale(_phasor(z, bits), jnp.asarray(amplitudes, z.real.dtype))

    def violations(self, v: Complex[np.ndarray, "*batch 2 N"]) -> dict[str, Float[np.ndarray, "*batch N"]]:
        amplitudes = np.sqrt(np.broadcast_to(self.energies(v.shape[-1]), v.shape))
        return {"the fixed amplitudes |v_t| and |v_r| of this surface": np.abs(np.abs(v) - amplitudes).max(-2)}

    def on_surfaces(self, sizes: tuple[int, ...]) -> Mode:
        def stacked_energies(elements: int) -> Float[np.ndarray, "2 N"]:
            return np.concatenate([self.energies(size) for size in sizes], axis=1)

        return dataclasses.replace(self, energies=stacked_energies)


def _divided(elements: int, transmitting: int) -> Float[np.ndarray, "2 N"]:
    """The energies of a surface whose first elements only transmit, while the others only reflect."""
    transmits = np.arange(elements) < transmitting
    return np.stack([transmits, ~transmits]).astype(float)


MODES: dict[str, Mode] = {
    "es": Mode(),
    "coupled": Coupled(),
    "ms": ModeSwitching(),
    "ts": FixedAmplitudes(lambda elements: np.ones((2, elements)), time_switched=True),
    "uniform": FixedAmplitudes(lambda elements: np.full((2, elements), 0.5)),
    "halves": FixedAmplitudes(lambda elements: _divided(elements, elements // 2)),
    "reflect": FixedAmplitudes(lambda elements: _divided(elements, 0)),
    "none": FixedAmplitudes(lambda elements: np.zeros((2, elements))),
}
BUILT_IN_MODES = tuple(MODES)


def register_mode(name: str, mode: Mode) -> None:
    """Make a `Mode` of your own available as `surface=name`, in this process.

    Args:
        name: Any name that is not built in. Registering it again replaces the mode.
        mode: An instance of a subclass of `Mode`.
    """
    if not isinstance(name, str) or not isinstance(mode, Mode):
        raise InputError("register_mode takes a name and an instance of a subclass of psagml.Mode")
    if name in BUILT_IN_MODES:
        raise InputError(f"the surface {name} is built in; choose another name")
    if name in MODES:  # programs were traced with the mode that it replaces
        jax.clear_caches()
    MODES[name] = mode
