"""What a method is given."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, as_python_scalar, is_concrete, require_count, require_number
from psagml.model.bounds import bounds_of, named_bounds, tidy_bounds, with_flat_bounds
from psagml.model.fields import (
    Batchable,
    Declaration,
    array,
    arrays,
    declarations,
    declared,
    nested,
    own_arrays,
    pytree,
    static,
    static_fields,
    with_arrays,
)
from psagml.model.objectives import as_objective, check_objective, objective_of
from psagml.model.solution import DESIGN, Solution
from psagml.model.surfaces import StackedSurfaces, Surface, as_surface
from psagml.model.system import System, as_system, listed

__all__ = ["DESIGN", "Problem", "Solution", "arrays", "declared", "static", "static_fields"]

DEFAULT_POWER, DEFAULT_NOISE_POWER = 10.0, 1.0
MAX_CSI_ERROR = 10.0
SIZE_LIMITS = {"elements": 65_536, "antennas": 4_096, "users": 512}


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Problem(Batchable):
    """Optimise the users' rates log2(1 + SINR_k) over the channel A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d.

    Rows are used as they stand, with no conjugate. Transmission users come first. A pytree: the arrays, powers and
    rates are traced, and the rest is static. In a batch any array may have a leading axis of realizations, and `len`,
    indexing and slicing work on it; `problems[:]` gives every array that axis, for `vmap`.

    Attributes:
        G: Base station to surface, (N, Nt).
        H_t: Surface to the transmission users, (Kt, N), if there are any.
        H_r: Surface to the reflection users, (Kr, N), if there are any.
        H_d: The direct link, (K, Nt), if there is one. Alone, it is a problem with no surface.
        weights: The users' priorities, (K,); 1/K each if not given.
        power: The budget for the power of all beams, in the unit of `noise_power`.
        noise_power: The noise variance at each user's antenna.
        surface: A `Surface`, or the name of its mode.
        csi_error: Variance of the error on each entry of H_t, H_r and H_d, relative to its row's mean square.
        objective: wsr, max-min, fair, energy, power, harvest or sensing; a `Maximize` or `Minimize`; or a function
            `(rates, transmit_power) -> value` to maximise.
        min_rates: The least rate of each user in bit/s/Hz, (K,), or one number for all.
        circuit_power: What `energy` adds to the transmit power, in the unit of `power`.
        user_antennas: Each user has this many consecutive rows of H_t or H_r, and of H_d.
        streams: Each user has this many consecutive columns of W: at most min(user_antennas, Nt), the default.
        reflects: Whether element n reaches user k by reflection, (K, N). By default, the users of H_r.
        surface_sizes: The elements of each of several surfaces, which are stacked along N.
        system: A `System`, its name, or a list of them in any order.
        at_most: Upper bounds on metrics, by name: one number, or of the metric's shape. `inf` is no bound.
        at_least: Lower bounds, likewise. `min_rates` is the one on `rates`.
        L_t: Surface to the listeners on the transmission side, (Et, N). A listener has one antenna, the users' noise
            and no channel error, and is sent no data.
        L_r: Surface to those on the reflection side, (Er, N).
        L_d: The direct link to all the listeners, (E, Nt).
        listener_reflects: As `reflects`, for the listeners, (E, N).
    """

    G: Any = array("N", "Nt", kind=complex, default=None)
    H_t: Any = array("Rt", "N", kind=complex, default=None)
    H_r: Any = array("Rr", "N", kind=complex, default=None)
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
    system: Any = nested(default=None)
    at_most: Any = nested(default=None)
    at_least: Any = nested(default=None)
    L_t: Any = array("Et", "N", kind=complex, default=None)
    L_r: Any = array("Er", "N", kind=complex, default=None)
    L_d: Any = array("E", "Nt", kind=complex, default=None)
    listener_reflects: Any = array("E", "N", kind=bool, default=None)

    def __post_init__(self) -> None:
        require_number("csi_error", self.csi_error, 0, MAX_CSI_ERROR)
        require_count("user_antennas", self.user_antennas)
        if self.streams is not None:
            require_count("streams", self.streams)
        as_objective(self.objective)
        tidy = vars(self)
        tidy.update(surface=as_surface(self.surface), csi_error=float(self.csi_error))
        tidy.update(user_antennas=as_python_scalar(self.user_antennas), streams=as_python_scalar(self.streams))
        if self.surface_sizes is not None:
            tidy["surface_sizes"] = tuple(np.ravel(self.surface_sizes).tolist())
            for size in tidy["surface_sizes"]:
                require_count("each of surface_sizes", size)
        for name, value in own_arrays(self).items():
            if isinstance(value, list | tuple):  # JAX would take each entry for a leaf
                tidy[name] = (np if is_concrete(value) else jnp).asarray(value)
        tidy.update(self._absent_links())
        tidy.update(at_most=tidy_bounds("at_most", self.at_most), at_least=tidy_bounds("at_least", self.at_least))
        if not isinstance(self.system, int):  # an axis for `vmap`
            tidy["system"] = as_system(self.system)
        if self.min_rates is not None and "rates" in (self.at_least or ()):
            raise InputError("min_rates is the bound at_least on rates; give only one of them")
        if self.min_rates is not None and min(map(np.ndim, (self.H_t, self.H_r))) > 1:
            lead, xp = np.shape(self.min_rates)[:-1], np if is_concrete(self.min_rates) else jnp
            if np.shape(self.min_rates) in ((), (*lead, 1) if lead else ()):
                tidy["min_rates"] = xp.full((*lead, self.users), self.min_rates)

    def _absent_links(self) -> dict[str, Any]:
        """Zeros for what was left out. Fields that are no matrices are axes for `vmap`, and stay."""
        sides = [name for name in ("H_t", "H_r") if getattr(self, name) is None]
        if self.G is None and len(sides) == 2 and np.ndim(self.H_d) > 1:
            if self.surface not in (Surface(), Surface("none")):
                raise InputError(f"the surface '{self.surface}' needs G, and H_t or H_r")
            rows, antennas = np.shape(self.H_d)[-2:]
            shapes = {"G": (1, antennas), "H_t": (0, 1), "H_r": (rows, 1)}
            return {name: np.zeros(shape, np.complex64) for name, shape in shapes.items()} | {
                "surface": Surface("none")
            }
        if len(sides) == 1 and np.ndim(given := self.H_r if self.H_t is None else self.H_t) > 1:
            return {sides[0]: np.zeros((0, np.shape(given)[-1]), np.complex64)}
        return {}

    def nested_arrays(self) -> dict[str, Any]:
        """The systems' traced fields under their own names, and the bounds as `max_NAME` and `min_NAME`."""
        held = {name: value for system in self.systems for name, value in own_arrays(system).items()}
        return held | {bound.name: bound.limit for bound in named_bounds(self)}

    def nested_declarations(self) -> dict[str, Declaration]:
        from psagml.physics.metrics import shape_of_metric

        held = {name: field for system in self.systems for name, field in declared(system.__class__).items()}
        shapes = {bound.name: shape_of_metric(self, bound.metric) for bound in named_bounds(self)}
        return held | {name: Declaration(tuple(map(str, shape)), float) for name, shape in shapes.items()}

    def nested_changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        held = {name: values[name] for one in self.systems for name in declared(one.__class__) if name in values}
        bounds = with_flat_bounds(self, {name: value for name, value in values.items() if name not in held})
        return bounds | ({"system": as_system(self.system, held)} if held else {})

    @property
    def systems(self) -> tuple[System, ...]:
        return listed(self.system)

    @property
    def in_slots(self) -> bool:
        """Whether each user has a time slot and a design of its own."""
        return any(system.gives_slots for system in self.systems)

    @property
    def listeners_t(self) -> int:
        return 0 if self.L_t is None else np.shape(self.L_t)[-2]

    @property
    def listeners(self) -> int:
        if self.L_t is None and self.L_r is None:
            return 0 if self.L_d is None else np.shape(self.L_d)[-2]
        return self.listeners_t + (0 if self.L_r is None else np.shape(self.L_r)[-2])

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
        rows |= {"E": self.listeners, "Et": self.listeners_t, "Er": self.listeners - self.listeners_t}
        return {"N": self.elements, "Nt": self.antennas, "K": self.users, "S": self.columns, **rows}

    @property
    def plain_wsr(self) -> bool:
        return objective_of(self).weighted_sum and not self.bounded and not self.systems

    @property
    def bounded(self) -> bool:
        """Whether it has a bound beside the power budget."""
        return bool(bounds_of(self))

    @property
    def hardware(self) -> Surface:
        """The surface, knowing where each of several ends."""
        if self.surface_sizes is None:
            return self.surface
        return StackedSurfaces(self.surface.mode, self.surface.bits, self.surface.time_share, self.surface_sizes)


AXES = {name: field.axes for name, field in declared(Problem).items()}
CHANNELS = ("G", "H_t", "H_r", "H_d")
LISTENERS = ("L_t", "L_r", "L_d")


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
    """Refuse arrays whose sizes disagree. With `batched`, any array may have a leading axis, which is not checked."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a psagml.Problem, not {type(problem).__name__}")
    for name in ("G", "H_t", "H_r"):
        if getattr(problem, name) is None:
            raise InputError(f"{name} is missing; give the matrices G with H_t, H_r or both, or H_d alone")
    shapes = {name: np.shape(value) for name, value in own_arrays(problem).items()}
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
                + f" and {problem.listeners} listeners"
                * bool(problem.listeners)
            )
    check_objective(problem)


def check_design_shapes(problem: Problem, *design: Any) -> None:
    for name, value in zip(DESIGN, design, strict=True):
        shape = tuple(problem.sizes[axis] for axis in declared(Solution)[name].axes)
        if np.shape(value) != shape:
            raise InputError(f"{name} has shape {np.shape(value)}, but this problem needs {shape}")


def in_native_format(value: Any) -> Any:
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
    if problem.systems or problem.listeners:  # their metrics are in the problem's own units
        if jnp.result_type(jnp.complex64, problem.G) == np.complex128:
            return problem
        raise InputError(
            "with a system or listeners, noise_power must lie between 1e-30 and 1e30; choose another unit of power"
        )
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
    problem = with_plain_slots(with_unit_noise(jax.tree.map(in_native_format, problem)))
    given, fields, sizes = arrays(problem), declarations(problem), problem.sizes
    dtype = jnp.result_type(jnp.complex64, *(given[name] for name in CHANNELS if name in given))
    types = {complex: dtype, float: jnp.finfo(dtype).dtype, int: np.int32, bool: bool}

    def converted(name: str) -> Any:
        value, axes = xp.asarray(given[name], types[fields[name].kind]), fields[name].axes
        if name in AXES or not set(axes) <= sizes.keys():
            return value
        # A system's hooks see every entry, where one number was given for all.
        return xp.broadcast_to(value, (*value.shape[: value.ndim > len(axes)], *map(sizes.get, axes)))

    return with_arrays(problem, {name: converted(name) for name in given})


def with_defaults(problem: Problem) -> Problem:
    """With weights, and with a lower bound on the rates in `min_rates`."""
    if (floor := (problem.at_least or {}).get("rates")) is not None:
        problem = with_arrays(problem, {"min_rates": (np if is_concrete(floor) else jnp).maximum(floor, 0)})
    if problem.weights is not None:
        return problem
    return dataclasses.replace(problem, weights=np.full(problem.users, 1 / problem.users))


def prepare_problem(problem: Problem) -> Problem:
    """One checked realization as JAX arrays of one precision, with the defaults filled in."""
    check_shapes(problem)
    return in_working_precision(with_defaults(problem), jnp)
