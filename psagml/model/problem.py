"""A problem: the channels, the power budget, and what a design is asked to achieve on them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Complex, Float

from psagml.aliases import AnyArray, Shape
from psagml.errors import InputError, as_python_scalar, require_count, require_number
from psagml.model.bounds import Limits, bounds_of, named_bounds, tidy_bounds, with_flat_bounds
from psagml.model.fields import (
    Batchable,
    Declaration,
    array,
    array_module,
    as_one_leaf,
    declared,
    own_arrays,
    pytree,
    static,
    traced,
)
from psagml.model.objectives import ObjectiveLike, as_objective, objective_of
from psagml.model.slices import Slices, check_slices
from psagml.model.surfaces import StackedSurfaces, Surface, as_surface
from psagml.model.system import System
from psagml.model.system_lists import SystemLike, as_system, listed

DEFAULT_POWER, DEFAULT_NOISE_POWER = 10.0, 1.0  # the paper's SNR of 10 dB
MAX_CSI_ERROR = 10.0  # beyond this an estimate says next to nothing, so the number is more likely in the wrong unit
SIZE_LIMITS = {"elements": 65_536, "antennas": 4_096, "users": 512}  # larger sizes usually mean swapped axes
CHANNELS = ("G", "H_t", "H_r", "H_d")
LISTENERS = ("L_t", "L_r", "L_d")
LINKS = (*CHANNELS, *LISTENERS)  # the arrays that may differ from slice to slice


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Problem(Batchable):
    """The channels of one downlink, and what a design should achieve on them.

    With the surface's coefficients v_t and v_r, the users' composite channel and rates are::

        A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d
        rate_k = log2(1 + |a_k w_k|² / (Σ_{j ≠ k} |a_k w_j|² + noise_power))

    where a_k is row k of A, as it stands and with no conjugate, and w_j is column j of the precoder. The transmission
    users come first.

    A problem is a pytree: its arrays, powers and rates are traced, and the rest is static. In a batch any array may
    have a leading axis of realizations, and `len`, indexing and slicing work on it. `problems[:]` gives every array
    that axis, for `jax.vmap`.

    Attributes:
        G: The channel from the base station to the surface, (N, Nt).
        H_t: From the surface to the transmission users, (Kt, N), if there are any.
        H_r: From the surface to the reflection users, (Kr, N), if there are any.
        H_d: The direct link, (K, Nt), if there is one. Given alone, it makes a problem with no surface.
        weights: The users' priorities, (K,). They are 1/K each if not given.
        power: The budget for the power of all beams, in the unit of `noise_power`.
        noise_power: The noise variance at each user's antenna.
        surface: A `Surface`, or the name of its mode.
        csi_error: The variance of the error on each entry of H_t, H_r and H_d, relative to its row's mean square.
        objective: wsr, max-min, fair, energy, power, harvest or sensing; a `Maximize` or `Minimize`; or a function
            `(rates, transmit_power) -> value` to maximise.
        min_rates: The least rate of each user in bit/s/Hz, (K,), or one number for all.
        circuit_power: What the objective `energy` adds to the transmit power, in the unit of `power`.
        user_antennas: Each user has this many consecutive rows of H_t or H_r, and of H_d.
        streams: Each user has this many consecutive columns of W. The default and the most is min(user_antennas, Nt).
        reflects: Whether element n reaches user k by reflection, (K, N). By default, it does for the users of H_r.
        surface_sizes: The number of elements of each of several surfaces, which are stacked along N.
        system: A `System`, its name, or a list of them in any order.
        at_most: Upper bounds on metrics, by name. Each is one number or has its metric's shape, and `inf` is no bound.
        at_least: Lower bounds, likewise. `min_rates` is the one on `rates`.
        L_t: From the surface to the listeners on the transmission side, (Et, N). A listener has one antenna, the
            users' noise and no channel error, and is sent no data.
        L_r: From the surface to the listeners on the reflection side, (Er, N).
        L_d: The direct link to all the listeners, (E, Nt).
        listener_reflects: As `reflects`, for the listeners, (E, N).
        slices: `Subcarriers`, `Fading` or `Slots`. A channel is then (slices, rows, columns), a matrix that all slices
            share, or a batch (realizations, slices, rows, columns). Each metric is the mean over the slices, and the
            metric `each_NAME` has every slice's.

    Example:
        >>> import numpy as np, psagml
        >>> problem = psagml.Problem(G=np.ones((8, 4)), H_t=np.ones((1, 8)), H_r=np.ones((2, 8)), power=1.0)
        >>> problem.elements, problem.antennas, problem.users
        (8, 4, 3)
    """

    G: Complex[AnyArray, "*batch N Nt"] = array("N", "Nt", kind=complex, default=None)
    H_t: Complex[AnyArray, "*batch Rt N"] = array("Rt", "N", kind=complex, default=None)
    H_r: Complex[AnyArray, "*batch Rr N"] = array("Rr", "N", kind=complex, default=None)
    H_d: Complex[AnyArray, "*batch R Nt"] = array("R", "Nt", kind=complex, default=None)
    weights: Float[AnyArray, "*batch K"] = array("K", default=None)
    power: Float[AnyArray, "*batch"] = array(default=DEFAULT_POWER)
    noise_power: Float[AnyArray, "*batch"] = array(default=DEFAULT_NOISE_POWER)
    surface: Surface = static(Surface())
    csi_error: float = static(0.0)
    objective: ObjectiveLike = static("wsr")
    min_rates: Float[AnyArray, "*batch K"] = array("K", default=None)
    circuit_power: Float[AnyArray, "*batch"] = array(default=None)
    user_antennas: int = static(1)
    streams: int | None = static(None)
    reflects: Bool[AnyArray, "*batch K N"] = array("K", "N", kind=bool, default=None)
    surface_sizes: tuple[int, ...] | None = static(None)
    system: SystemLike = traced(default=None)
    at_most: Limits | None = traced(default=None)
    at_least: Limits | None = traced(default=None)
    L_t: Complex[AnyArray, "*batch Et N"] = array("Et", "N", kind=complex, default=None)
    L_r: Complex[AnyArray, "*batch Er N"] = array("Er", "N", kind=complex, default=None)
    L_d: Complex[AnyArray, "*batch E Nt"] = array("E", "Nt", kind=complex, default=None)
    listener_reflects: Bool[AnyArray, "*batch E N"] = array("E", "N", kind=bool, default=None)
    slices: Slices | None = static(None)

    # Whether a bound is a batch depends on its metric's shape, which only running the systems' hooks can tell.
    # `physics/shapes.py` does that, and sets this, so that this folder needs no formula.
    shape_of_metric: ClassVar[Callable[["Problem", str], Shape]]

    def __post_init__(self) -> None:
        require_number("csi_error", self.csi_error, 0, MAX_CSI_ERROR)
        require_count("user_antennas", self.user_antennas)
        if self.streams is not None:
            require_count("streams", self.streams)
        as_objective(self.objective)
        check_slices(self.slices)
        # The class is frozen, so the tidied values go straight into its dict. Each step reads the ones before.
        vars(self).update(self._tidy_fields())
        vars(self).update(self._absent_links())
        if self.min_rates is not None:
            if "rates" in (self.at_least or ()):
                raise InputError("min_rates is the bound at_least on rates; give only one of them")
            vars(self).update(min_rates=self._min_rates_for_each_user())

    def _tidy_fields(self) -> dict[str, Any]:
        """Each field in the one form that the rest of the package expects."""
        tidy = {name: as_one_leaf(value) for name, value in own_arrays(self).items()}
        tidy["surface"] = as_surface(self.surface)
        tidy["csi_error"] = float(self.csi_error)
        tidy["user_antennas"] = as_python_scalar(self.user_antennas)
        tidy["streams"] = as_python_scalar(self.streams)
        if self.surface_sizes is not None:
            tidy["surface_sizes"] = tuple(np.ravel(self.surface_sizes).tolist())
            for size in tidy["surface_sizes"]:
                require_count("each of surface_sizes", size)
        tidy["at_most"] = tidy_bounds("at_most", self.at_most)
        tidy["at_least"] = tidy_bounds("at_least", self.at_least)
        if not isinstance(self.system, int):  # an integer is an axis, in a problem that serves as `in_axes` of `vmap`
            tidy["system"] = as_system(self.system)
        return tidy

    def _absent_links(self) -> dict[str, Any]:
        """Zeros in place of the links that were left out.

        A problem can also serve as `in_axes` of `vmap`. Its fields are then integers or None, and stay as they are.
        """
        absent_sides = [name for name in ("H_t", "H_r") if getattr(self, name) is None]
        if self.G is None and len(absent_sides) == 2 and np.ndim(self.H_d) > 1:
            if self.surface not in (Surface(), Surface("none")):
                raise InputError(f"the surface '{self.surface}' needs G, and H_t or H_r")
            rows, antennas = np.shape(self.H_d)[-2:]
            shapes = {"G": (1, antennas), "H_t": (0, 1), "H_r": (rows, 1)}  # one element that nothing reaches
            links = {name: np.zeros(shape, np.complex64) for name, shape in shapes.items()}
            return {**links, "surface": Surface("none")}
        given_side = self.H_r if self.H_t is None else self.H_t
        if len(absent_sides) == 1 and np.ndim(given_side) > 1:
            return {absent_sides[0]: np.zeros((0, np.shape(given_side)[-1]), np.complex64)}
        return {}

    def _min_rates_for_each_user(self) -> AnyArray:
        """`min_rates` with an entry for each user, where one number stands for all: of shape () or (B, 1)."""
        shape = np.shape(self.min_rates)
        is_one_number = shape == () or (len(shape) > 1 and shape[-1] == 1)
        knows_its_users = np.ndim(self.H_t) > 1 and np.ndim(self.H_r) > 1
        if not (is_one_number and knows_its_users):
            return self.min_rates
        return array_module(self.min_rates).full((*shape[:-1], self.users), self.min_rates)

    def own_declarations(self) -> dict[str, Declaration]:
        """With slices, one realization of each link has an axis of them."""
        own = declared(type(self))
        if self.slices is None:
            return own
        return own | {name: Declaration(("slices", *own[name].axes), complex) for name in LINKS}

    def nested_arrays(self) -> dict[str, AnyArray]:
        """The systems' traced fields under their own names, and the bounds as `max_NAME` and `min_NAME`."""
        of_systems = {name: value for system in self.systems for name, value in own_arrays(system).items()}
        return of_systems | {bound.name: bound.limit for bound in named_bounds(self)}

    def nested_declarations(self) -> dict[str, Declaration]:
        """The systems' own declarations, and for each bound the axes of its metric."""
        found = {name: field for system in self.systems for name, field in declared(type(system)).items()}
        for bound in named_bounds(self):
            shape = Problem.shape_of_metric(self, bound.metric)
            found[bound.name] = Declaration(tuple(map(str, shape)), float)
        return found

    def nested_changes(self, values: Mapping[str, AnyArray]) -> dict[str, Any]:
        """The new `at_most`, `at_least` and `system` that hold these arrays, named as in `nested_arrays`."""
        system_fields = {name for system in self.systems for name in declared(type(system))}
        of_systems = {name: value for name, value in values.items() if name in system_fields}
        others = {name: value for name, value in values.items() if name not in system_fields}
        changes: dict[str, Any] = with_flat_bounds(self, others)
        if of_systems:
            changes["system"] = as_system(self.system, of_systems)
        return changes

    @property
    def systems(self) -> tuple[System, ...]:
        """The problem's systems, in the order in which they act. The plain problem has none."""
        return listed(self.system)

    @property
    def in_slots(self) -> bool:
        """Whether each user has a time slot and a design of its own, as under `oma`."""
        return any(system.gives_slots for system in self.systems)

    @property
    def is_uplink(self) -> bool:
        """Whether the users send, and the base station receives."""
        return any(system.users_send for system in self.systems)

    @property
    def elements(self) -> int:
        """N, the number of elements of all surfaces together."""
        return np.shape(self.G)[-2]

    @property
    def antennas(self) -> int:
        """Nt, the number of the base station's antennas."""
        return np.shape(self.G)[-1]

    @property
    def rows_t(self) -> int:
        """Rt, the number of antennas of all transmission users. H_t has a row for each."""
        return np.shape(self.H_t)[-2]

    @property
    def rows(self) -> int:
        """R, the number of antennas of all users. The composite channel has a row for each."""
        return self.rows_t + np.shape(self.H_r)[-2]

    @property
    def users_t(self) -> int:
        """Kt, the number of users on the transmission side."""
        return self.rows_t // self.user_antennas

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.rows // self.user_antennas

    @property
    def user_streams(self) -> int:
        """The number of streams that each user is sent."""
        return self.streams or min(self.user_antennas, self.antennas)

    @property
    def columns(self) -> int:
        """S, the number of streams of all users. W has a column for each."""
        return self.users * self.user_streams

    @property
    def listeners_t(self) -> int:
        """Et, the number of listeners on the transmission side."""
        return 0 if self.L_t is None else np.shape(self.L_t)[-2]

    @property
    def listeners(self) -> int:
        """E, the number of listeners."""
        if self.L_t is None and self.L_r is None:
            return 0 if self.L_d is None else np.shape(self.L_d)[-2]
        return self.listeners_t + (0 if self.L_r is None else np.shape(self.L_r)[-2])

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis that a field can declare, by its name."""
        return {
            "N": self.elements,
            "Nt": self.antennas,
            "K": self.users,
            "S": self.columns,
            "R": self.rows,
            "Rt": self.rows_t,
            "Rr": self.rows - self.rows_t,
            "E": self.listeners,
            "Et": self.listeners_t,
            "Er": self.listeners - self.listeners_t,
        }

    @property
    def plain_wsr(self) -> bool:
        """Whether it asks for the weighted sum rate, with no system and no bound but the power budget."""
        return objective_of(self).weighted_sum and not self.bounded and not self.systems

    @property
    def bounded(self) -> bool:
        """Whether it has a bound beside the power budget."""
        return bool(bounds_of(self))

    @property
    def hardware(self) -> Surface:
        """`surface`, in a form that also knows where each of several stacked surfaces ends."""
        if self.surface_sizes is None:
            return self.surface
        return StackedSurfaces(self.surface.mode, self.surface.bits, self.surface.time_share, self.surface_sizes)


AXES = {name: field.axes for name, field in declared(Problem).items()}
