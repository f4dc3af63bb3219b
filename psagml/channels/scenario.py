"""`Scenario`: the settings from which channels are drawn, with their checks."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from psagml.aliases import AnyArray, ArrayModule, PyTree
from psagml.errors import InputError, as_python_scalar, is_concrete, require_choice, require_count, require_number
from psagml.model.bounds import tidy_bounds
from psagml.model.fields import array, declared, pytree, static, traced
from psagml.model.objectives import Maximize, check_objective
from psagml.model.problem import MAX_CSI_ERROR, SIZE_LIMITS
from psagml.model.slices import Slices, Subcarriers, check_slices
from psagml.model.surfaces import Surface
from psagml.model.system import System
from psagml.model.system_lists import as_system

CHANNEL_MODELS = ("sv", "rayleigh", "rician")
Position = tuple[float, float, float]

LISTENER_POSITIONS = ("listeners_t_position", "listeners_r_position")
POSITIONS = ("bs_position", "surface_position", "users_t_position", "users_r_position", *LISTENER_POSITIONS)
# These settings play no part in drawing channels. The first group goes into the `Problem` unchanged.
_PASSED_TO_PROBLEM = ("csi_error", "objective", "circuit_power", "streams", "system", "at_most", "at_least")
PROBLEM_SETTINGS = ("surface", "bits", "time_share", "min_rates", *_PASSED_TO_PROBLEM)
POWER_DBM_RANGE = (-200, 200)
NOISE_DBM_RANGE = (-250, 200)
# Far wider than any radio needs, but within what float32 can hold after the conversion from decibels.
_RANGES = {
    "snr_db": (-150, 150),
    "power_dbm": POWER_DBM_RANGE,
    "noise_dbm": NOISE_DBM_RANGE,
    "csi_error": (0, MAX_CSI_ERROR),
    "spread_deg": (0, 180),
    "direct_gain_db": (-150, 150),
    "user_radius": (0, 1e6),
    "reference_loss_db": (0, 200),
    "exponent_bs": (0, 10),
    "exponent_users": (0, 10),
    "exponent_direct": (0, 10),
    "rician_factor_db": (-100, 100),
    "min_rates": (0, np.inf),
    "listener_angles": (-90, 90),
    "circuit_power": (1e-30, 1e30),
    **dict.fromkeys((*POSITIONS, "surface_positions"), (-np.inf, np.inf)),
}
_SEQUENCES = ("weights", "min_rates", *POSITIONS, "surface_positions", "listener_angles")
_MAX_COUNT = 1024  # of clusters, rays or rows; more is surely a mistake
_FLOAT32_RTOL = 1e-7  # by which a default changes on its way through float32
# The settings that only some channel models read.
_SETTINGS_OF_MODELS = {
    ("sv",): ("clusters", "rays", "spread_deg"),
    ("sv", "rayleigh"): ("snr_db",),
    ("rician",): (
        *POSITIONS,
        *("power_dbm", "noise_dbm", "user_radius", "reference_loss_db", "rician_factor_db", "surface_rows"),
        *("exponent_bs", "exponent_users", "exponent_direct", "surface_positions", "listener_angles"),
    ),
}


def watts(dbm: float | AnyArray) -> float | AnyArray:
    """Convert a power from dBm to watts."""
    return 10 ** ((dbm - 30) / 10)


def _as_hashable(value: PyTree) -> PyTree:
    """Return lists and arrays as tuples, and any concrete number as an ordinary one."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return tuple(_as_hashable(entry) for entry in value)
    if isinstance(value, np.integer | np.floating) and value.itemsize in (4, 8):
        return value  # NumPy's usual scalars stay as they are, since unfinished runs are filed under their text
    return as_python_scalar(value)


def _leaves(value: PyTree) -> list[AnyArray]:
    """Return the leaves of a pytree, counting None as one."""
    return jax.tree.leaves(value, lambda leaf: leaf is None)


def _has_values(value: PyTree) -> bool:
    """Return whether it holds actual numbers, and neither tracers nor the None that names an axis for `vmap`."""
    return is_concrete(value) and all(leaf is not None for leaf in _leaves(value))


def _is_flat_tuple(value: object, length: int) -> bool:
    return isinstance(value, tuple) and len(value) == len(_leaves(value)) == length


def _is_position(value: object) -> bool:
    return _is_flat_tuple(value, 3)


def _known_to_be_equal(one: PyTree, other: PyTree) -> bool:
    return _has_values([one, other]) and one == other


@pytree
@dataclasses.dataclass(frozen=True)
class Scenario:
    """A distribution of problems. The defaults are the paper's main setting.

    `sample` draws one problem from it, and `sample_many` a batch. It is a pytree whose powers, gains and positions are
    traced, so that changing them compiles nothing new. A name in brackets is the channel model that reads a setting.

    Attributes:
        elements: N, the surface's elements; with surface_positions, those of each surface.
        antennas: Nt, the base station's antennas.
        users_t: Users on the transmission side.
        users_r: Users on the reflection side.
        snr_db: Transmit power over the noise power of 1 (sv and rayleigh).
        channel: sv (Saleh-Valenzuela), rayleigh, or rician (a physical layout, in watts).
        weights: One priority for each user, transmission users first; 1/K each if not given.
        direct_link: Add a Rayleigh path from the base station to every user.
        direct_gain_db: The direct link's mean gain; for rician, on top of its path loss.
        surface: es (energy splitting), ms (mode switching), ts (time switching), coupled, uniform, halves,
            reflect or none.
        bits: Phases lie on the multiples of 2π / 2^bits; 0 leaves them continuous.
        time_share: The transmission side's share of the time under ts: 0.5 if not given, or free to optimise it.
        csi_error: Variance of the error on the users' channels, relative to each row's mean square.
        clusters: Scattering clusters (sv).
        rays: Rays in each cluster (sv).
        spread_deg: Standard deviation of a ray's angle around its cluster's, in degrees (sv).
        power_dbm: Transmit power (rician).
        noise_dbm: Noise power (rician).
        bs_position: The base station's x, y and z in metres (rician). Its array lies along y.
        surface_position: The surface's x, y and z (rician). It lies in the y-z plane.
        users_t_position: Centre of the transmission users' disc (rician).
        users_r_position: Centre of the reflection users' disc (rician).
        user_radius: Radius of the horizontal discs on which users are uniform, in metres (rician).
        reference_loss_db: Path loss at 1 m (rician).
        exponent_bs: Path-loss exponent from the base station to the surface (rician).
        exponent_users: Path-loss exponent from the surface to the users (rician).
        exponent_direct: Path-loss exponent of the direct link (rician).
        rician_factor_db: Line-of-sight over scattered power, on both hops of the surface (rician).
        surface_rows: 1 for a linear surface along y; more for a planar one, with rows stacked along z (rician).
        objective: wsr, max-min, fair, energy, power, harvest or sensing; in Python, also one of your own.
        min_rates: The least rate in bit/s/Hz: one number for all users, or one for each.
        circuit_power: For the objective energy: in watts for rician, and else in units of the noise power.
        user_antennas: Each user's antennas, a half-wavelength linear array.
        streams: Each user's streams; min(user_antennas, antennas) if not given.
        surface_positions: x, y and z of each of several surfaces; a user's sides follow from where it stands (rician).
        system: noma, rsma, oma, active, secrecy, extra-beams, uplink or multicast, or several; in Python, also a
            System of your own.
        at_most: Upper bounds on metrics, by name.
        at_least: Lower bounds on metrics, by name.
        listeners_t: Listeners on the transmission side: receivers that are sent no data, drawn as users are.
        listeners_r: Listeners on the reflection side.
        listeners_t_position: Centre of the transmission listeners' disc; that of the users if not given (rician).
        listeners_r_position: Centre of the reflection listeners' disc, likewise (rician).
        listener_angles: For each listener, degrees from the surface's normal towards +y. It then has only a level
            line of sight from the surface, as long as that to its disc's centre (rician).
        slices: `Subcarriers`, `Fading` or `Slots`. The first two draw new scattering for each slice, around the same
            positions, angles and line of sight. Time slots all have the same channels.
        taps: Delay taps of each link's scattered part, over subcarriers. Their power falls as exp(-tap / 2).

    Example:
        >>> import psagml
        >>> scenario = psagml.Scenario(elements=64, users_t=1, users_r=3, channel="rician", power_dbm=20.0)
        >>> scenario.users
        4
    """

    elements: int = static(32)
    antennas: int = static(32)
    users_t: int = static(2)
    users_r: int = static(2)
    snr_db: float = array(default=10.0)
    channel: str = static("sv")
    weights: tuple[float, ...] | None = static(None)
    direct_link: bool = static(False)
    direct_gain_db: float = array(default=0.0)
    surface: str = static("es")
    bits: int = static(0)
    time_share: float | str | None = static(None)
    csi_error: float = static(0.0)
    clusters: int = static(3)
    rays: int = static(8)
    spread_deg: float = array(default=10.0)
    power_dbm: float = array(default=30.0)
    noise_dbm: float = array(default=-90.0)
    bs_position: Position = array("xyz", default=(0.0, 0.0, 10.0))
    surface_position: Position = array("xyz", default=(50.0, 10.0, 5.0))
    users_t_position: Position = array("xyz", default=(55.0, 10.0, 1.5))
    users_r_position: Position = array("xyz", default=(45.0, 10.0, 1.5))
    user_radius: float = array(default=3.0)
    reference_loss_db: float = array(default=30.0)
    exponent_bs: float = array(default=2.2)
    exponent_users: float = array(default=2.5)
    exponent_direct: float = array(default=4.0)
    rician_factor_db: float = array(default=3.0)
    surface_rows: int = static(1)
    objective: str | Maximize | Callable[..., AnyArray] = static("wsr")
    min_rates: float | tuple[float, ...] | None = array("K", default=None)
    circuit_power: float | None = array(default=None)
    user_antennas: int = static(1)
    streams: int | None = static(None)
    surface_positions: tuple[Position, ...] | None = array("surfaces", "xyz", default=None)
    system: str | System | Sequence[str | System] | None = traced(default=None)
    at_most: dict[str, float | AnyArray] | None = traced(default=None)
    at_least: dict[str, float | AnyArray] | None = traced(default=None)
    listeners_t: int = static(0)
    listeners_r: int = static(0)
    listeners_t_position: Position | None = array("xyz", default=None)
    listeners_r_position: Position | None = array("xyz", default=None)
    listener_angles: tuple[float, ...] | None = array("E", default=None)
    slices: Slices | None = static(None)
    taps: int = static(1)

    def __post_init__(self) -> None:
        vars(self).update(self._normalised())
        self._check_sizes()
        self._check_choices()
        # `jit` and `vmap` rebuild a scenario with a tracer or None for every traced setting, even for those that the
        # channel model ignores. Such a copy must not be refused for setting them.
        is_jax_copy = not any(_has_values(value) for value in self._ignored_values())
        self._check_ranges(is_jax_copy)
        self._check_geometry()
        self.refuse_unread([name for name in _DEFAULTS if self._is_set(name, is_jax_copy)])

    @property
    def users(self) -> int:
        """K, the number of users on both sides."""
        return self.users_t + self.users_r

    @property
    def listeners(self) -> int:
        """E, the number of listeners on both sides."""
        return self.listeners_t + self.listeners_r

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self)) ^ hash(tuple(jax.tree.leaves(self)))

    @property
    def hardware(self) -> Surface:
        """The `Surface` that `surface`, `bits` and `time_share` describe together."""
        return Surface(self.surface, self.bits, self.time_share)

    @property
    def problem_settings(self) -> dict[str, PyTree]:
        """The fields of a `Problem` that are not drawn, by name."""
        min_rates = self.min_rates
        if min_rates is not None:
            xp: ArrayModule = np if is_concrete(min_rates) else jnp
            min_rates = xp.broadcast_to(xp.asarray(min_rates, float), (self.users,))
        unchanged = {name: getattr(self, name) for name in _PASSED_TO_PROBLEM}
        return unchanged | {"surface": self.hardware, "min_rates": min_rates}

    def bare(self) -> "Scenario":
        """Return a scenario that draws the same channels, with all of `PROBLEM_SETTINGS` at their defaults."""
        return dataclasses.replace(self, **{name: _DEFAULTS[name] for name in PROBLEM_SETTINGS})

    def with_one_user(self, centre: Position) -> "Scenario":
        """Return a copy with one user of one antenna, on a disc around `centre`. A listener is drawn from it."""
        # `dataclasses.replace` would check the copy, whose weights and minimum rates are still those of all the users.
        alone = copy.copy(self)
        vars(alone).update(users_t=1, users_r=0, user_antennas=1, users_t_position=centre)
        return alone

    def changes(self) -> dict[str, PyTree]:
        """Return the settings that differ from the defaults, by name."""
        return {name: getattr(self, name) for name, default in _DEFAULTS.items() if getattr(self, name) != default}

    def refuse_unread(self, chosen: Collection[str]) -> None:
        """Refuse any of these settings that the channel model would ignore."""
        for name, reason in self._ignored_settings().items():
            if name in chosen:
                raise InputError(f"{name} {reason}")

    def _ignored_settings(self) -> dict[str, str]:
        """Return the settings that would have no effect, each with the reason."""
        remedies = {"snr_db": "; set power_dbm and noise_dbm", "power_dbm": "; set snr_db"}
        reasons: dict[str, str] = {}
        for models, names in _SETTINGS_OF_MODELS.items():
            if self.channel not in models:
                reason = f"applies to channel {' or '.join(models)}, not {self.channel}"
                reasons |= {name: reason + remedies.get(name, "") for name in names}
        if not self.direct_link:
            for name in ("direct_gain_db", "exponent_direct"):
                reasons.setdefault(name, "has no effect without direct_link")
        if not isinstance(self.slices, Subcarriers):
            reasons["taps"] = "has no effect without subcarriers"
        if self.surface_positions is not None:
            reasons.setdefault("surface_position", "has no effect beside surface_positions")
            reasons.setdefault("listener_angles", "needs one surface, not surface_positions")
        for count in ("listeners_t", "listeners_r"):
            if not getattr(self, count):
                reasons.setdefault(f"{count}_position", f"has no effect without {count}")
        return reasons

    def _ignored_values(self) -> list[PyTree]:
        """Return the values of the ignored settings that JAX would replace by tracers."""
        names = [name for name in self._ignored_settings() if name in _TRACED and _DEFAULTS[name] is not None]
        return [getattr(self, name) for name in names]

    def _is_set(self, name: str, is_jax_copy: bool) -> bool:
        """Return whether the caller moved this setting from its default.

        A tracer's value is unknown. It counts as set, unless JAX has rebuilt the whole scenario (`is_jax_copy`).
        """
        value, default = getattr(self, name), _DEFAULTS[name]
        if default is None:
            return value is not None
        if name not in _TRACED:
            return value is not None and value != default
        if not _has_values(value):
            return not is_jax_copy
        return not np.allclose(value, default, rtol=_FLOAT32_RTOL, atol=0)

    def _normalised(self) -> dict[str, PyTree]:
        """Return the settings in one hashable form, whichever of the accepted forms they were given in."""
        settings = {}
        for name, value in vars(self).items():
            # Any other array is a batch of values for `vmap`, and stays as it is.
            if name in _SEQUENCES or np.isscalar(as_python_scalar(value)):
                settings[name] = _as_hashable(value)
        if isinstance(self.surface, Surface):
            if self.bits or self.time_share is not None:
                raise InputError("give bits and time_share in the Surface or beside its name, not both")
            settings.update(surface=self.surface.mode, bits=self.surface.bits, time_share=self.surface.time_share)
        if isinstance(settings["weights"], tuple):
            for weight in settings["weights"]:
                require_number("each of the weights", weight, 0)
            settings["weights"] = tuple(float(weight) for weight in settings["weights"])
        if isinstance(settings["min_rates"], tuple) and len(settings["min_rates"]) == 1:
            settings["min_rates"] = settings["min_rates"][0]
        positions = settings["surface_positions"]
        if isinstance(positions, tuple) and not any(isinstance(entry, tuple) for entry in positions):
            # The command line gives all the coordinates in one row.
            settings["surface_positions"] = tuple(positions[start : start + 3] for start in range(0, len(positions), 3))
        if settings["listener_angles"] is not None and not isinstance(settings["listener_angles"], tuple):
            settings["listener_angles"] = (settings["listener_angles"],)
        for side in ("at_most", "at_least"):
            bounds = tidy_bounds(side, getattr(self, side))
            settings[side] = None if bounds is None else {name: _as_hashable(limit) for name, limit in bounds.items()}
        settings["system"] = as_system(self.system)
        return settings

    def _check_sizes(self) -> None:
        for name in ("elements", "antennas"):
            require_count(name, getattr(self, name), 1, SIZE_LIMITS[name])
        for name in ("users_t", "users_r", "listeners_t", "listeners_r"):
            require_count(name, getattr(self, name), 0)
        require_count("listeners_t + listeners_r", self.listeners, 0, SIZE_LIMITS["users"])
        if self.listener_angles is not None and len(self.listener_angles) != self.listeners:
            raise InputError(
                f"listener_angles needs one angle for each of the {self.listeners} listeners "
                f"(listeners_t, then listeners_r), not {self.listener_angles}"
            )
        require_count("users_t + users_r", self.users, 1, SIZE_LIMITS["users"])
        require_count("user_antennas", self.user_antennas, 1, SIZE_LIMITS["users"] // self.users)
        if self.streams is not None:
            most = min(self.user_antennas, self.antennas)
            require_count("streams, which cannot exceed user_antennas or antennas,", self.streams, 1, most)
        for name in ("clusters", "rays", "surface_rows"):
            require_count(name, getattr(self, name), 1, _MAX_COUNT)
        check_slices(self.slices)
        require_count("taps", self.taps)
        if isinstance(self.slices, Subcarriers) and self.taps > self.slices.count:
            raise InputError(f"taps is {self.taps}, but cannot exceed the {self.slices.count} subcarriers")
        if self.elements % self.surface_rows:
            raise InputError(f"surface_rows = {self.surface_rows} does not divide elements = {self.elements}")

    def _check_choices(self) -> None:
        require_choice("channel", self.channel, CHANNEL_MODELS)
        if self.direct_link not in (True, False):
            raise InputError(f"direct_link must be True or False, not {self.direct_link!r}")
        _ = self.hardware  # a `Surface` checks its mode, bits and time share when it is built
        if self.weights is not None:
            if not isinstance(self.weights, tuple) or len(self.weights) != self.users:
                raise InputError(f"weights needs one entry for each of the {self.users} users, not {self.weights}")
            if not any(self.weights):
                raise InputError("weights are all zero")
        if isinstance(self.min_rates, tuple) and not _is_flat_tuple(self.min_rates, self.users):
            raise InputError(f"min_rates needs one number, or one for each of {self.users} users, not {self.min_rates}")
        check_objective(self)

    def _check_ranges(self, is_jax_copy: bool) -> None:
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            may_be_none = is_jax_copy or value is _DEFAULTS[name]
            leaves = _leaves(value) if name in _SEQUENCES else [value]
            for leaf in leaves:
                if not is_concrete(leaf) or (leaf is None and may_be_none):
                    continue
                is_batch = name in _TRACED and getattr(leaf, "ndim", 0) > 0
                numbers = np.ravel(leaf) if is_batch else [leaf]
                for number in numbers:
                    require_number(name, number, least, most)

    def _check_geometry(self) -> None:
        for name in POSITIONS:
            value = getattr(self, name)
            if value is not _DEFAULTS[name] and not _is_position(value):
                raise InputError(f"{name} must be x, y and z in metres, not {value!r}")
        positions = self.surface_positions
        if positions is None:
            if _known_to_be_equal(self.bs_position, self.surface_position):
                raise InputError("bs_position and surface_position are the same point")
            return
        if not (isinstance(positions, tuple) and positions and all(map(_is_position, positions))):
            raise InputError(f"surface_positions must be x, y and z in metres for each surface, not {positions!r}")
        require_count("the elements of all surfaces", len(positions) * self.elements, 1, SIZE_LIMITS["elements"])
        for x, _, _ in positions:
            if _known_to_be_equal(x, self.bs_position[0]):
                raise InputError(
                    f"the base station is in the plane x = {x:g} of one of surface_positions, "
                    "so neither side of that surface faces it"
                )


_DEFAULTS: dict[str, PyTree] = {field.name: field.default for field in dataclasses.fields(Scenario)}
_TRACED = declared(Scenario)

# The two settings of the paper's experiments.
MAIN = Scenario()
INTERFERENCE_LIMITED = Scenario(users_t=4, users_r=4, snr_db=0.0)
