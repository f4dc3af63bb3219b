"""What a method is given, and what it returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.errors import InputError, require_number
from psagml.model.surfaces import Surface, as_surface

DEFAULT_POWER, DEFAULT_NOISE_POWER = 10.0, 1.0
MAX_CSI_ERROR = 10.0
AXES = {
    "G": ("N", "Nt"),
    "H_t": ("Kt", "N"),
    "H_r": ("Kr", "N"),
    "H_d": ("K", "Nt"),
    "weights": ("K",),
    "power": (),
    "noise_power": (),
}
CHANNELS = ("G", "H_t", "H_r", "H_d")


def static(default: Any) -> Any:
    """A dataclass field that is part of a pytree's structure, not one of its leaves."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Maximise Σ_k weights_k log2(1 + SINR_k) over the channel A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d.

    Rows are used as they stand, with no conjugate. Transmission users come first. A pytree: the arrays, the power
    and the noise are traced, while `surface` and `csi_error` are static.

    Attributes:
        G: Base station to surface, (N, Nt).
        H_t: Surface to the transmission users, (Kt, N). Kt may be 0.
        H_r: Surface to the reflection users, (Kr, N). Kr may be 0.
        H_d: The direct link, (K, Nt), if there is one.
        weights: The users' priorities, (K,); 1/K each if not given.
        power: The budget for ‖W‖², in the unit of `noise_power`.
        noise_power: The noise variance at each user.
        surface: A `Surface`, or the name of its mode.
        csi_error: Variance of the error on each entry of H_t, H_r and H_d, relative to its row's mean square.
    """

    G: Any
    H_t: Any
    H_r: Any
    H_d: Any = None
    weights: Any = None
    power: Any = DEFAULT_POWER
    noise_power: Any = DEFAULT_NOISE_POWER
    surface: Any = static(Surface())
    csi_error: float = static(0.0)

    def __post_init__(self) -> None:
        require_number("csi_error", self.csi_error, 0, MAX_CSI_ERROR)
        object.__setattr__(self, "surface", as_surface(self.surface))
        object.__setattr__(self, "csi_error", float(self.csi_error))

    @property
    def elements(self) -> int:
        return np.shape(self.G)[-2]

    @property
    def antennas(self) -> int:
        return np.shape(self.G)[-1]

    @property
    def users_t(self) -> int:
        return np.shape(self.H_t)[-2]

    @property
    def users(self) -> int:
        return self.users_t + np.shape(self.H_r)[-2]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A design and what it achieves. From `solve_many`, every array has a leading batch axis.

    Attributes:
        W: The precoder, (Nt, K).
        v_t: Transmission coefficients, (N,).
        v_r: Reflection coefficients, (N,).
        rates: Each user's rate under this design, (K,), in bit/s/Hz.
        wsr: The weighted sum of `rates`.
        history: If asked for, the WSR at the start and after each step of the method's last stage.
        converged: For methods with a tolerance, False if the iteration limit came first.
        expected_wsr: Under a channel error, the mean WSR over independent draws of the true channels.
        method: The name of the method that made it.
    """

    W: Any
    v_t: Any
    v_r: Any
    rates: Any
    wsr: Any
    history: Any = None
    converged: Any = None
    expected_wsr: Any = None
    method: str = static("")


def arrays(problem: Problem) -> dict[str, Any]:
    """The problem's traced fields that are present, by name."""
    return {name: getattr(problem, name) for name in AXES if getattr(problem, name) is not None}


def _shape_text(axes: tuple[Any, ...]) -> str:
    return f"({', '.join(map(str, axes))})" if axes else "a scalar"


def check_shapes(problem: Problem, batched: bool = False) -> None:
    """Refuse sizes that disagree. With `batched`, any array may have a leading axis, which is not checked."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a psagml.Problem, not {type(problem).__name__}")
    for name in ("G", "H_t", "H_r"):
        if getattr(problem, name) is None:
            raise InputError(f"{name} is missing; a side with no users is an array of shape (0, N)")
    shapes = {name: np.shape(value) for name, value in arrays(problem).items()}
    for name, shape in shapes.items():
        extra = len(shape) - len(AXES[name])
        if extra not in (0, int(batched)):
            hint = "; for a batch, use solve_many or jax.vmap" if extra == 1 else ""
            allowed = _shape_text(AXES[name]) + (f" or {_shape_text(('B', *AXES[name]))}" if batched else "")
            raise InputError(f"{name} has shape {shape}, but must be {allowed}{hint}")
    sizes = {"N": problem.elements, "Nt": problem.antennas, "K": problem.users, "Kt": problem.users_t}
    sizes["Kr"] = problem.users - problem.users_t
    if not (problem.elements and problem.antennas):
        raise InputError(f"G has shape {shapes['G']}, but needs at least one element and one antenna")
    if not problem.users:
        raise InputError("there are no users: H_t and H_r are both empty")
    for name, shape in shapes.items():
        expected = tuple(sizes[axis] for axis in AXES[name])
        if shape[len(shape) - len(expected) :] != expected:
            raise InputError(
                f"{name} has shape {shape}, but must end in {_shape_text(AXES[name])} = {expected}, "
                f"since G is (N, Nt) = {shapes['G'][-2:]} and there are {problem.users} users"
            )


def with_unit_noise(problem: Problem) -> Problem:
    """Fold a noise power too extreme for float32 into G and H_d. No design and no rate changes.

    It has to happen in NumPy, before JAX rounds the value, so a traced problem is left alone.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem.noise_power)):
        return problem
    noise = np.asarray(problem.noise_power, float)
    if np.all((noise > 1e-30) & (noise < 1e30)) or np.any(noise <= 0):
        return problem
    gain = noise[..., None, None] ** -0.5 if noise.ndim else float(noise) ** -0.5
    direct = None if problem.H_d is None else problem.H_d * gain
    return dataclasses.replace(problem, G=problem.G * gain, H_d=direct, noise_power=1.0)


def as_jax(problem: Problem) -> Problem:
    """One checked realization as JAX arrays of one precision, with the default weights filled in."""
    check_shapes(problem)
    given = {name: jnp.asarray(value) for name, value in arrays(with_unit_noise(problem)).items()}
    dtype = jnp.result_type(jnp.complex64, *(given[name] for name in CHANNELS if name in given))
    real = jnp.finfo(dtype).dtype
    given.setdefault("weights", jnp.full(problem.users, 1 / problem.users, real))
    cast: dict[str, Any] = {name: value.astype(dtype if name in CHANNELS else real) for name, value in given.items()}
    return dataclasses.replace(problem, **cast)


def check_design_shapes(problem: Problem, W: Array, v_t: Array, v_r: Array) -> None:
    expected = {"W": (problem.antennas, problem.users), "v_t": (problem.elements,), "v_r": (problem.elements,)}
    for (name, shape), value in zip(expected.items(), (W, v_t, v_r), strict=True):
        if np.shape(value) != shape:
            raise InputError(f"{name} has shape {np.shape(value)}, but this problem needs {shape}")
