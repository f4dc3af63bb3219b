"""What a method is given, and what it returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, is_concrete, plain, require_choice, require_count, require_number
from psagml.model.fields import Batchable, array, arrays, declared, pytree, static, static_fields
from psagml.model.objectives import OBJECTIVES, check_objective
from psagml.model.surfaces import StackedSurfaces, Surface, as_surface

__all__ = ["Problem", "Solution", "arrays", "declared", "static", "static_fields"]

DEFAULT_POWER, DEFAULT_NOISE_POWER = 10.0, 1.0
MAX_CSI_ERROR = 10.0


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Problem(Batchable):
    """Optimise the users' rates log2(1 + SINR_k) over the channel A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d.

    Rows are used as they stand, with no conjugate. Transmission users come first. A pytree: the arrays, powers and
    rates are traced, and the rest is static. In a batch any array may have a leading axis of realizations, and `len`,
    indexing and slicing work on it; `problems[:]` gives every array that axis, for `vmap`.

    Attributes:
        G: Base station to surface, (N, Nt).
        H_t: Surface to the transmission users, (Kt, N). Kt may be 0.
        H_r: Surface to the reflection users, (Kr, N). Kr may be 0.
        H_d: The direct link, (K, Nt), if there is one.
        weights: The users' priorities, (K,); 1/K each if not given.
        power: The budget for ‖W‖², in the unit of `noise_power`.
        noise_power: The noise variance at each user's antenna.
        surface: A `Surface`, or the name of its mode.
        csi_error: Variance of the error on each entry of H_t, H_r and H_d, relative to its row's mean square.
        objective: wsr, max-min, fair, energy or power; or a function `(rates, transmit_power) -> value` to maximise,
            which must not fall as a rate grows.
        min_rates: The least rate of each user in bit/s/Hz, (K,), or one number for all.
        circuit_power: What `energy` adds to the transmit power, in the unit of `power`.
        user_antennas: Each user has this many consecutive rows of H_t or H_r, and of H_d.
        streams: Each user has this many consecutive columns of W: at most min(user_antennas, Nt), the default.
        reflects: Whether element n reaches user k by reflection, (K, N). By default, the users of H_r.
        surface_sizes: The elements of each of several surfaces, which are stacked along N.
    """

    G: Any = array("N", "Nt", kind=complex)
    H_t: Any = array("Rt", "N", kind=complex)
    H_r: Any = array("Rr", "N", kind=complex)
    H_d: Any = array("R", "Nt", kind=complex, default=None)
    weights: Any = array("K", default=None)
    power: Any = array(default=DEFAULT_POWER)
    noise_power: Any = array(default=DEFAULT_NOISE_POWER)
    surface: Any = static(Surface())
    csi_error: float = static(0.0)
    objective: Any = static("wsr")
    min_rates: Any = array("K", default=None)
    circuit_power: Any = array(default=None)
    user_antennas: int = static(1)
    streams: int | None = static(None)
    reflects: Any = array("K", "N", kind=bool, default=None)
    surface_sizes: tuple[int, ...] | None = static(None)

    def __post_init__(self) -> None:
        require_number("csi_error", self.csi_error, 0, MAX_CSI_ERROR)
        require_count("user_antennas", self.user_antennas)
        if self.streams is not None:
            require_count("streams", self.streams)
        if not callable(self.objective):
            require_choice("objective", self.objective, OBJECTIVES)
        tidy = vars(self)
        tidy.update(surface=as_surface(self.surface), csi_error=float(self.csi_error))
        tidy.update(user_antennas=plain(self.user_antennas), streams=plain(self.streams))
        if self.surface_sizes is not None:
            tidy["surface_sizes"] = tuple(np.ravel(self.surface_sizes).tolist())
            for size in tidy["surface_sizes"]:
                require_count("each of surface_sizes", size)
        for name, value in arrays(self).items():
            if isinstance(value, list | tuple):  # JAX would take each entry for a leaf
                tidy[name] = (np if is_concrete(value) else jnp).asarray(value)
        if self.min_rates is not None and not np.ndim(self.min_rates) and min(map(np.ndim, (self.H_t, self.H_r))) > 1:
            tidy["min_rates"] = (np if is_concrete(self.min_rates) else jnp).full(self.users, self.min_rates)

    @property
    def elements(self) -> int:
        return np.shape(self.G)[-2]

    @property
    def antennas(self) -> int:
        return np.shape(self.G)[-1]

    @property
    def rows_t(self) -> int:
        return np.shape(self.H_t)[-2]

    @property
    def rows(self) -> int:
        return self.rows_t + np.shape(self.H_r)[-2]

    @property
    def users_t(self) -> int:
        return self.rows_t // self.user_antennas

    @property
    def users(self) -> int:
        return self.rows // self.user_antennas

    @property
    def user_streams(self) -> int:
        return self.streams or min(self.user_antennas, self.antennas)

    @property
    def columns(self) -> int:
        return self.users * self.user_streams

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each declared axis. R counts the users' antennas, and S their streams."""
        rows = {"R": self.rows, "Rt": self.rows_t, "Rr": self.rows - self.rows_t}
        return {"N": self.elements, "Nt": self.antennas, "K": self.users, "S": self.columns, **rows}

    @property
    def plain_wsr(self) -> bool:
        return isinstance(self.objective, str) and self.objective == "wsr" and self.min_rates is None

    @property
    def hardware(self) -> Surface:
        """The surface, knowing where each of several ends."""
        if self.surface_sizes is None:
            return self.surface
        return StackedSurfaces(self.surface.mode, self.surface.bits, self.surface.time_share, self.surface_sizes)


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Batchable):
    """A design and what it achieves. From `solve_many` it is a batch, with `len`, indexing and slicing.

    Attributes:
        W: The precoder, (Nt, K), or with `streams` columns for each user.
        v_t: Transmission coefficients, (N,).
        v_r: Reflection coefficients, (N,).
        rates: Each user's rate under this design, (K,), in bit/s/Hz.
        wsr: The weighted sum of `rates`.
        history: If asked for, the WSR at the start and after each step of the method's last stage.
        converged: For methods with a tolerance, False if the iteration limit came first.
        expected_wsr: Under a channel error, the mean WSR over independent draws of the true channels.
        method: The name of the method that made it.
        value: The problem's objective.
        transmit_power: ‖W‖², or its average over the time slots.
        feasible: Whether the minimum rates are met within the power budget, both to 1e-4 relatively.
    """

    W: Any = array("Nt", "S", kind=complex)
    v_t: Any = array("N", kind=complex)
    v_r: Any = array("N", kind=complex)
    rates: Any = array("K")
    wsr: Any = array()
    history: Any = array("steps", default=None)
    converged: Any = array(kind=bool, default=None)
    expected_wsr: Any = array(default=None)
    method: str = static("")
    value: Any = array(default=None)
    transmit_power: Any = array(default=None)
    feasible: Any = array(kind=bool, default=None)


AXES = {name: field.axes for name, field in declared(Problem).items()}
CHANNELS = tuple(name for name, field in declared(Problem).items() if field.kind is complex)
DESIGN = tuple(name for name, field in declared(Solution).items() if field.kind is complex)


def _shape_text(axes: tuple[Any, ...], user_antennas: int) -> str:
    names = [axis.replace("R", "K" if user_antennas == 1 else "user_antennas × K") for axis in axes]
    return f"({', '.join(names)})" if axes else "a scalar"


def _check_counts(problem: Problem) -> None:
    if not (problem.elements and problem.antennas):
        raise InputError(f"G has shape {np.shape(problem.G)}, but needs at least one element and one antenna")
    if not problem.rows:
        raise InputError("there are no users: H_t and H_r are both empty")
    for name in ("H_t", "H_r"):
        if (rows := np.shape(getattr(problem, name))[-2]) % problem.user_antennas:
            raise InputError(f"the {rows} rows of {name} do not divide by user_antennas = {problem.user_antennas}")
    if problem.user_streams > (most := min(problem.user_antennas, problem.antennas)):
        raise InputError(f"streams is {problem.streams}, but can be at most min(user_antennas, Nt) = {most}")
    if problem.surface_sizes is not None and sum(problem.surface_sizes) != problem.elements:
        raise InputError(f"surface_sizes {problem.surface_sizes} must sum to the {problem.elements} elements")


def check_shapes(problem: Problem, batched: bool = False) -> None:
    """Refuse sizes that disagree. With `batched`, any array may have a leading axis, which is not checked."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a psagml.Problem, not {type(problem).__name__}")
    for name in ("G", "H_t", "H_r"):
        if getattr(problem, name) is None:
            raise InputError(f"{name} is missing; a side with no users is an array of shape (0, N)")
    shapes = {name: np.shape(value) for name, value in arrays(problem).items()}
    wanted = {name: _shape_text(AXES[name], problem.user_antennas) for name in shapes}
    for name, shape in shapes.items():
        extra = len(shape) - len(AXES[name])
        if extra not in (0, int(batched)):
            hint = "; for a batch, use solve_many or jax.vmap" if extra == 1 else ""
            batch = f" or {_shape_text(('B', *AXES[name]), problem.user_antennas)}" if batched else ""
            raise InputError(f"{name} has shape {shape}, but must be {wanted[name]}{batch}{hint}")
    _check_counts(problem)
    sizes = problem.sizes
    for name, shape in shapes.items():
        expected = tuple(sizes[axis] for axis in AXES[name])
        if shape[len(shape) - len(expected) :] != expected:
            raise InputError(
                f"{name} has shape {shape}, but must end in {wanted[name]} = {expected}, "
                f"since G is (N, Nt) = {shapes['G'][-2:]} and there are {problem.users} users"
            )
    check_objective(problem.objective, problem.users, "min_rates" in shapes, "circuit_power" in shapes)


def check_design_shapes(problem: Problem, *design: Any) -> None:
    for name, value in zip(DESIGN, design, strict=True):
        shape = tuple(problem.sizes[axis] for axis in declared(Solution)[name].axes)
        if np.shape(value) != shape:
            raise InputError(f"{name} has shape {np.shape(value)}, but this problem needs {shape}")


def native(value: Any) -> Any:
    """A NumPy value in this machine's byte order and at most double precision, as JAX needs it."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    widest = {"f": np.dtype(float), "c": np.dtype(complex)}.get(value.dtype.kind, value.dtype)
    return np.asarray(value, (widest if value.dtype.itemsize > widest.itemsize else value.dtype).newbyteorder("="))


def with_unit_noise(problem: Problem) -> Problem:
    """Fold a noise power too extreme for float32 into G and H_d. No design and no rate changes.

    It has to happen in NumPy, before JAX rounds the value, so a traced problem is left alone.
    """
    if not is_concrete(problem.noise_power):
        return problem
    noise = np.asarray(problem.noise_power, float)
    if np.all((noise > 1e-30) & (noise < 1e30)) or np.any(noise <= 0):
        return problem
    gain = noise[..., None, None] ** -0.5 if noise.ndim else float(noise) ** -0.5
    direct = None if problem.H_d is None else problem.H_d * gain
    return dataclasses.replace(problem, G=problem.G * gain, H_d=direct, noise_power=np.ones_like(noise))


def with_plain_slots(problem: Problem) -> Problem:
    """Time slots go by the side that a user is listed on, so `reflects` must say the same, and is dropped."""
    if problem.reflects is None or problem.surface.time_share is None:
        return problem
    refusal = f"the surface {problem.surface.mode} serves each user in one side's time slot"
    if not is_concrete(problem.reflects):
        raise InputError(f"{refusal}, so it cannot take a traced reflects; leave reflects out")
    reflects = np.asarray(problem.reflects, bool)
    if np.any(reflects.any(-1) != reflects.all(-1)):
        raise InputError(f"{refusal}, but reflects has a user on both kinds of side")
    if np.any(reflects.all(-1) != (np.arange(problem.users) >= problem.users_t)):
        raise InputError(f"{refusal}; list the users for whom reflects is true in H_r, and the others in H_t")
    return dataclasses.replace(problem, reflects=None)


def in_working_precision(problem: Problem, xp: Any) -> Problem:
    """As arrays of NumPy or jax.numpy, in the one precision that JAX will use."""
    problem = with_plain_slots(with_unit_noise(jax.tree.map(native, problem)))
    given = arrays(problem)
    dtype = jnp.result_type(jnp.complex64, *(given[name] for name in CHANNELS if name in given))
    types = {complex: dtype, float: jnp.finfo(dtype).dtype, bool: bool}
    kinds = declared(Problem)
    return dataclasses.replace(problem, **{name: xp.asarray(given[name], types[kinds[name].kind]) for name in given})


def with_weights(problem: Problem) -> Problem:
    if problem.weights is not None:
        return problem
    return dataclasses.replace(problem, weights=np.full(problem.users, 1 / problem.users))


def as_jax(problem: Problem) -> Problem:
    """One checked realization as JAX arrays of one precision, with the default weights filled in."""
    check_shapes(problem)
    return in_working_precision(with_weights(problem), jnp)
