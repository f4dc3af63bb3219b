"""The settings from which channels are drawn."""

import dataclasses
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax

from psagml.errors import InputError, require_choice, require_count, require_number
from psagml.model.problem import MAX_CSI_ERROR, static
from psagml.model.surfaces import Surface

CHANNEL_MODELS = ("sv", "rayleigh", "rician")
SIZE_LIMITS = {"elements": 65_536, "antennas": 4_096, "users": 512}
Position = tuple[float, float, float]

POSITIONS = ("bs_position", "surface_position", "users_t_position", "users_r_position")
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
}
_READ_ONLY_BY = {
    ("sv",): ("clusters", "rays", "spread_deg"),
    ("sv", "rayleigh"): ("snr_db",),
    ("rician",): (
        *POSITIONS,
        *("power_dbm", "noise_dbm", "user_radius", "reference_loss_db", "rician_factor_db", "surface_rows"),
        *("exponent_bs", "exponent_users", "exponent_direct"),
    ),
}


def watts(dbm: Any) -> Any:
    return 10 ** ((dbm - 30) / 10)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scenario:
    """A distribution of problems. The defaults are the paper's main setting.

    A pytree whose powers, gains and positions are traced, so that changing them compiles nothing new.

    Attributes:
        elements: N, the surface's elements.
        antennas: Nt, the base station's antennas.
        users_t: Users on the transmission side.
        users_r: Users on the reflection side.
        snr_db: Transmit power over the noise power of 1 (sv and rayleigh).
        channel: sv (Saleh-Valenzuela), rayleigh, or rician (a physical layout, in watts).
        weights: One priority for each user, transmission users first; 1/K each if not given.
        direct_link: Add a Rayleigh path from the base station to every user.
        direct_gain_db: The direct link's mean gain; for rician, on top of its path loss.
        surface: es, coupled, ms, ts, uniform, halves or reflect.
        bits: Phases lie on the multiples of 2π / 2^bits; 0 leaves them continuous.
        time_share: The transmission side's share of the time under ts; 0.5 if not given.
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
    """

    elements: int = static(32)
    antennas: int = static(32)
    users_t: int = static(2)
    users_r: int = static(2)
    snr_db: float = 10.0
    channel: str = static("sv")
    weights: tuple[float, ...] | None = static(None)
    direct_link: bool = static(False)
    direct_gain_db: float = 0.0
    surface: str = static("es")
    bits: int = static(0)
    time_share: float | None = static(None)
    csi_error: float = static(0.0)
    clusters: int = static(3)
    rays: int = static(8)
    spread_deg: float = 10.0
    power_dbm: float = 30.0
    noise_dbm: float = -90.0
    bs_position: Position = (0.0, 0.0, 10.0)
    surface_position: Position = (50.0, 10.0, 5.0)
    users_t_position: Position = (55.0, 10.0, 1.5)
    users_r_position: Position = (45.0, 10.0, 1.5)
    user_radius: float = 3.0
    reference_loss_db: float = 30.0
    exponent_bs: float = 2.2
    exponent_users: float = 2.5
    exponent_direct: float = 4.0
    rician_factor_db: float = 3.0
    surface_rows: int = static(1)

    def __post_init__(self) -> None:
        if isinstance(self.surface, Surface):
            if self.bits or self.time_share is not None:
                raise InputError("give bits and time_share in the Surface or beside its name, not both")
            given = self.surface
            for name, value in (("surface", given.mode), ("bits", given.bits), ("time_share", given.time_share)):
                object.__setattr__(self, name, value)
        for name in ("weights", *POSITIONS):
            if hasattr(getattr(self, name), "__len__"):  # lists and arrays would not hash
                entries = tuple(getattr(self, name))
                object.__setattr__(self, name, tuple(map(float, entries)) if name == "weights" else entries)
        self._check_structure()
        # JAX also rebuilds a scenario around tracers and placeholders, which have no value to check.
        leaves = jax.tree.leaves([getattr(self, name) for name in (*_RANGES, *POSITIONS)], lambda x: x is None)
        if all(isinstance(leaf, numbers.Real | str) for leaf in leaves):
            self._check_values()

    @property
    def users(self) -> int:
        return self.users_t + self.users_r

    @property
    def hardware(self) -> Surface:
        return Surface(self.surface, self.bits, self.time_share)

    def _check_structure(self) -> None:
        require_choice("channel", self.channel, CHANNEL_MODELS)
        for name in ("elements", "antennas"):
            require_count(name, getattr(self, name), 1, SIZE_LIMITS[name])
        for name in ("users_t", "users_r"):
            require_count(name, getattr(self, name), 0)
        require_count("users_t + users_r", self.users, 1, SIZE_LIMITS["users"])
        for name in ("clusters", "rays", "surface_rows"):
            require_count(name, getattr(self, name), 1, 1024)
        if self.elements % self.surface_rows:
            raise InputError(f"surface_rows = {self.surface_rows} does not divide elements = {self.elements}")
        _ = self.hardware
        if self.weights is not None:
            if not isinstance(self.weights, tuple) or len(self.weights) != self.users:
                raise InputError(f"weights needs one entry for each of the {self.users} users, not {self.weights}")
            for weight in self.weights:
                require_number("each of the weights", weight, 0)
            if not any(self.weights):
                raise InputError("weights are all zero")

    def _check_values(self) -> None:
        for name, bounds in _RANGES.items():
            require_number(name, getattr(self, name), *bounds)
        for name in POSITIONS:
            position = getattr(self, name)
            if not isinstance(position, tuple) or len(position) != 3:
                raise InputError(f"{name} must be x, y and z in metres, not {position!r}")
            for coordinate in position:
                require_number(name, coordinate)
        if math.dist(self.bs_position, self.surface_position) == 0:
            raise InputError("bs_position and surface_position are the same point")
        self.refuse_unread(self.changes())

    def refuse_unread(self, chosen: Collection[str]) -> None:
        """Refuse any of these settings that the channel model would ignore."""
        for models, names in _READ_ONLY_BY.items():
            for name in names:
                if name in chosen and self.channel not in models:
                    other = {"snr_db": "; set power_dbm and noise_dbm", "power_dbm": "; set snr_db"}.get(name, "")
                    raise InputError(f"{name} applies to channel {' or '.join(models)}, not {self.channel}{other}")
        for name in ("direct_gain_db", "exponent_direct"):
            if name in chosen and not self.direct_link:
                raise InputError(f"{name} has no effect without direct_link")

    def changes(self) -> dict[str, Any]:
        """The settings that differ from the defaults."""
        fields = dataclasses.fields(self)
        return {field.name: value for field in fields if (value := getattr(self, field.name)) != field.default}


MAIN = Scenario()
INTERFERENCE_LIMITED = Scenario(users_t=4, users_r=4, snr_db=0.0)
