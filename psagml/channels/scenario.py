"""The settings from which channels are drawn."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, as_python_scalar, is_concrete, require_choice, require_count, require_number
from psagml.model.bounds import tidy_bounds
from psagml.model.fields import array, declared, nested, pytree, static
from psagml.model.objectives import check_objective
from psagml.model.problem import MAX_CSI_ERROR, SIZE_LIMITS
from psagml.model.surfaces import Surface
from psagml.model.system import as_system

CHANNEL_MODELS = ("sv", "rayleigh", "rician")
Position = tuple[float, float, float]

LISTENER_POSITIONS = ("listeners_t_position", "listeners_r_position")
POSITIONS = ("bs_position", "surface_position", "users_t_position", "users_r_position", *LISTENER_POSITIONS)
# The settings that say what is asked of the channels, and play no part in drawing them.
_ASKED = ("csi_error", "objective", "circuit_power", "streams", "system", "at_most", "at_least")
PROBLEM_SETTINGS = ("surface", "bits", "time_share", "min_rates", *_ASKED)
_RANGES = {
    "snr_db": (-150, 150),
    "power_dbm": (-200, 200),
    "noise_dbm": (-250, 200),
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
_LISTS = ("weights", "min_rates", *POSITIONS, "surface_positions", "listener_angles")
_READ_ONLY_BY = {
    ("sv",): ("clusters", "rays", "spread_deg"),
    ("sv", "rayleigh"): ("snr_db",),
    ("rician",): (
        *POSITIONS,
        *("power_dbm", "noise_dbm", "user_radius", "reference_loss_db", "rician_factor_db", "surface_rows"),
        *("exponent_bs", "exponent_users", "exponent_direct", "surface_positions", "listener_angles"),
    ),
}


def watts(dbm: Any) -> Any:
    return 10 ** ((dbm - 30) / 10)


def _held(value: Any) -> Any:
    """Lists and arrays as tuples, which hash, and any concrete number as an ordinary one."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return tuple(map(_held, value))
    # NumPy's usual scalars stay as they are, since unfinished runs are filed under their text.
    return (
        value if isinstance(value, np.integer | np.floating) and value.itemsize in (4, 8) else as_python_scalar(value)
    )


def _leaves(value: Any) -> list[Any]:
    return jax.tree.leaves(value, lambda leaf: leaf is None)


def _has_values(value: Any) -> bool:
    """Neither a trace nor the None of an axis for `vmap` has one."""
    return is_concrete(value) and all(leaf is not None for leaf in _leaves(value))


def _is_position(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == len(_leaves(value)) == 3


@pytree
@dataclasses.dataclass(frozen=True)
class Scenario:
    """A distribution of problems. The defaults are the paper's main setting.

    A pytree whose powers, gains and positions are traced, so that changing them compiles nothing new.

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
        system: noma, rsma, oma, active, secrecy or extra-beams, or several; in Python, also a System of your own.
        at_most: Upper bounds on metrics, by name.
        at_least: Lower bounds on metrics, by name.
        listeners_t: Listeners on the transmission side: receivers that are sent no data, drawn as users are.
        listeners_r: Listeners on the reflection side.
        listeners_t_position: Centre of the transmission listeners' disc; that of the users if not given (rician).
        listeners_r_position: Centre of the reflection listeners' disc, likewise (rician).
        listener_angles: For each listener, degrees from the surface's normal towards +y. It then has only a level
            line of sight from the surface, as long as that to its disc's centre (rician).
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
    objective: Any = static("wsr")
    min_rates: float | tuple[float, ...] | None = array("K", default=None)
    circuit_power: float | None = array(default=None)
    user_antennas: int = static(1)
    streams: int | None = static(None)
    surface_positions: tuple[Position, ...] | None = array("surfaces", "xyz", default=None)
    system: Any = nested(default=None)
    at_most: dict[str, Any] | None = nested(default=None)
    at_least: dict[str, Any] | None = nested(default=None)
    listeners_t: int = static(0)
    listeners_r: int = static(0)
    listeners_t_position: Position | None = array("xyz", default=None)
    listeners_r_position: Position | None = array("xyz", default=None)
    listener_angles: tuple[float, ...] | None = array("E", default=None)

    def __post_init__(self) -> None:
        vars(self).update(self._normalised())
        self._check_structure()
        # If even the ignored settings have no values, this is a copy of a scenario that JAX has traced or mapped.
        copied = not any(map(_has_values, self._ignored_values()))
        self._check_ranges(copied)
        self._check_geometry()
        self.refuse_unread([name for name in _DEFAULTS if self._is_set(name, copied)])

    @property
    def users(self) -> int:
        return self.users_t + self.users_r

    @property
    def listeners(self) -> int:
        return self.listeners_t + self.listeners_r

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self)) ^ hash(tuple(jax.tree.leaves(self)))

    @property
    def hardware(self) -> Surface:
        return Surface(self.surface, self.bits, self.time_share)

    @property
    def problem_settings(self) -> dict[str, Any]:
        """The `Problem` fields that draw nothing."""
        targets: Any = self.min_rates
        if targets is not None:
            xp: Any = np if is_concrete(targets) else jnp
            targets = xp.broadcast_to(xp.asarray(targets, float), (self.users,))
        asked = {name: getattr(self, name) for name in _ASKED}
        return asked | {"surface": self.hardware, "min_rates": targets}

    def bare(self) -> "Scenario":
        """A scenario that draws the same channels, with all that is `posed` at its default."""
        return dataclasses.replace(self, **{name: _DEFAULTS[name] for name in PROBLEM_SETTINGS})

    def changes(self) -> dict[str, Any]:
        """The settings that differ from the defaults."""
        return {name: value for name, default in _DEFAULTS.items() if (value := getattr(self, name)) != default}

    def refuse_unread(self, chosen: Collection[str]) -> None:
        """Refuse any of these settings that the channel model would ignore."""
        for name, reason in self._unread().items():
            if name in chosen:
                raise InputError(f"{name} {reason}")

    def _unread(self) -> dict[str, str]:
        """The settings that would be ignored, each with the reason."""
        instead = {"snr_db": "; set power_dbm and noise_dbm", "power_dbm": "; set snr_db"}
        reasons = {
            name: f"applies to channel {' or '.join(models)}, not {self.channel}{instead.get(name, '')}"
            for models, names in _READ_ONLY_BY.items()
            for name in names
            if self.channel not in models
        }
        if not self.direct_link:
            for name in ("direct_gain_db", "exponent_direct"):
                reasons.setdefault(name, "has no effect without direct_link")
        if self.surface_positions is not None:
            reasons.setdefault("surface_position", "has no effect beside surface_positions")
        for name, count in zip(LISTENER_POSITIONS, ("listeners_t", "listeners_r"), strict=True):
            if not getattr(self, count):
                reasons.setdefault(name, f"has no effect without {count}")
        if self.surface_positions is not None:
            reasons.setdefault("listener_angles", "needs one surface, not surface_positions")
        return reasons

    def _ignored_values(self) -> list[Any]:
        return [getattr(self, name) for name in self._unread() if name in _TRACED and _DEFAULTS[name] is not None]

    def _is_set(self, name: str, copied: bool) -> bool:
        value, default = getattr(self, name), _DEFAULTS[name]
        if name not in _TRACED or default is None:
            return value is not None and (default is None or value != default)
        if not _has_values(value):
            return not copied
        return not np.allclose(value, default, rtol=1e-7, atol=0)  # a default may have been through float32

    def _normalised(self) -> dict[str, Any]:
        # Any other array is a batch of values, for vmap.
        found = {
            name: _held(value)
            for name, value in vars(self).items()
            if name in _LISTS or np.isscalar(as_python_scalar(value))
        }
        if isinstance(self.surface, Surface):
            if self.bits or self.time_share is not None:
                raise InputError("give bits and time_share in the Surface or beside its name, not both")
            found |= {"surface": self.surface.mode, "bits": self.surface.bits, "time_share": self.surface.time_share}
        if isinstance(found["weights"], tuple):
            for weight in found["weights"]:
                require_number("each of the weights", weight, 0)
            found["weights"] = tuple(map(float, found["weights"]))
        if isinstance(found["min_rates"], tuple) and len(found["min_rates"]) == 1:
            (found["min_rates"],) = found["min_rates"]
        if isinstance(places := found["surface_positions"], tuple) and not any(isinstance(x, tuple) for x in places):
            found["surface_positions"] = tuple(places[first : first + 3] for first in range(0, len(places), 3))
        if found["listener_angles"] is not None and not isinstance(found["listener_angles"], tuple):
            found["listener_angles"] = (found["listener_angles"],)
        for field in ("at_most", "at_least"):
            bounds = tidy_bounds(field, getattr(self, field))
            found[field] = bounds and {name: _held(limit) for name, limit in bounds.items()}
        return found | {"system": as_system(self.system)}

    def _check_structure(self) -> None:
        require_choice("channel", self.channel, CHANNEL_MODELS)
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
            require_count(name, getattr(self, name), 1, 1024)
        if self.elements % self.surface_rows:
            raise InputError(f"surface_rows = {self.surface_rows} does not divide elements = {self.elements}")
        if self.direct_link not in (True, False):
            raise InputError(f"direct_link must be True or False, not {self.direct_link!r}")
        _ = self.hardware
        if self.weights is not None:
            if not isinstance(self.weights, tuple) or len(self.weights) != self.users:
                raise InputError(f"weights needs one entry for each of the {self.users} users, not {self.weights}")
            if not any(self.weights):
                raise InputError("weights are all zero")
        if isinstance(self.min_rates, tuple) and not len(self.min_rates) == len(_leaves(self.min_rates)) == self.users:
            raise InputError(f"min_rates needs one number, or one for each of {self.users} users, not {self.min_rates}")
        check_objective(self)

    def _check_ranges(self, copied: bool) -> None:
        for name, bounds in _RANGES.items():
            value = getattr(self, name)
            for leaf in _leaves(value) if name in _LISTS else [value]:
                if is_concrete(leaf) and not (leaf is None and (copied or value is _DEFAULTS[name])):
                    for entry in np.ravel(leaf) if name in _TRACED and getattr(leaf, "ndim", 0) > 0 else [leaf]:
                        require_number(name, entry, *bounds)

    def _check_geometry(self) -> None:
        for name in POSITIONS:
            if not _is_position(getattr(self, name)) and getattr(self, name) is not _DEFAULTS[name]:
                raise InputError(f"{name} must be x, y and z in metres, not {getattr(self, name)!r}")

        def same(one: Any, other: Any) -> bool:
            return _has_values([one, other]) and one == other

        places = self.surface_positions
        if places is None:
            if same(self.bs_position, self.surface_position):
                raise InputError("bs_position and surface_position are the same point")
            return
        if not (isinstance(places, tuple) and places and all(map(_is_position, places))):
            raise InputError(f"surface_positions must be x, y and z in metres for each surface, not {places!r}")
        require_count("the elements of all surfaces", len(places) * self.elements, 1, SIZE_LIMITS["elements"])
        for place in places:
            if same(place[0], self.bs_position[0]):
                raise InputError(
                    f"the base station is in the plane x = {place[0]:g} of one of surface_positions, "
                    "so neither side of that surface faces it"
                )


_DEFAULTS: dict[str, Any] = {field.name: field.default for field in dataclasses.fields(Scenario)}
_TRACED = declared(Scenario)

MAIN = Scenario()
INTERFERENCE_LIMITED = Scenario(users_t=4, users_r=4, snr_db=0.0)
