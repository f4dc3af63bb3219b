"""Channels from Sionna RT, an optional extra that is imported only here and only when needed."""

import contextlib
import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from psagml.channels import wavefronts
from psagml.channels.scenario import NOISE_DBM_RANGE, POWER_DBM_RANGE, watts
from psagml.channels.wavefronts import AntennaArray, Paths
from psagml.errors import InputError, require_choice, require_count, require_number
from psagml.model.problem import Problem
from psagml.model.slices import Slots, Subcarriers

# Sionna RT is an optional extra, so its classes cannot be named in annotations.
Scene: TypeAlias = Any
RadioDevice: TypeAlias = Any  # a `Transmitter` or a `Receiver`
DrJitArray: TypeAlias = Any  # the arrays with which Sionna computes

_SAME_PLACE = 1e-3  # in metres, well above the rounding of Sionna's float32 positions
_SAME_PHASE = 5e-3  # in turns, likewise
_LEAST_GAIN = 1e-18  # a weaker path has no reliable phase
# Between elements more than half a wavelength apart, a step of phase wraps round. These stay just clear of that.
_NEIGHBOUR_WAVELENGTHS = 0.501
_UNWRAPPED_TURNS = 0.49
_LEAST_SINGULAR_VALUE = 1e-3  # of the largest. Along a direction that the paths barely span, no offset is fitted
_NEIGHBOURS = 8  # as many as surround one element


class _End(NamedTuple):
    """One end of a link: devices that share an array and an orientation."""

    array: AntennaArray
    positions: Float[np.ndarray, "devices 3"]
    orientation: Float[np.ndarray, "3"]


def _sionna() -> ModuleType:
    try:
        import sionna.rt
    except ImportError as error:
        raise InputError(f"ray tracing needs Sionna RT, from the extra psagml[sionna]: {error}") from error
    return sionna.rt


def _response(paths: Paths, offsets: Sequence[float] | None = None) -> Complex[np.ndarray, "*subcarriers rx tx"]:
    """Return the channel at the carrier, or at these offsets from it in Hz. Each receiver's antennas are rows."""
    # Normalised delays would lose each link's phase.
    whole = paths.cfr([0.0] if offsets is None else offsets, normalize_delays=False, normalize=False, out_type="numpy")
    each = np.moveaxis(whole[:, :, 0, :, 0], -1, 0).reshape(whole.shape[-1], -1, whole.shape[3])
    return each[0] if offsets is None else each


def _subcarrier_offsets(subcarriers: int | None, spacing: float | None, carrier: float) -> list[float] | None:
    """Return each subcarrier's distance from the carrier in Hz, or None if there are no subcarriers."""
    if subcarriers is None:
        if spacing is not None:
            raise InputError("subcarrier_spacing has no effect without subcarriers")
        return None
    count = Subcarriers(subcarriers).count
    if spacing is None and count == 1:
        return [0.0]
    if spacing is None:
        raise InputError("subcarriers needs subcarrier_spacing, in Hz")
    require_number("subcarrier_spacing, in Hz,", spacing, 0, 2 * carrier / count)
    return [(number - count // 2) * float(spacing) for number in range(count)]


def _centres(points: DrJitArray, devices: int) -> np.ndarray:
    """Return each device's position, (devices, 3), whether the paths end there or at each of its antennas."""
    return np.array(points, float).T.reshape(devices, -1, 3).mean(1)


def _layout(array: AntennaArray) -> Float[np.ndarray, "antennas 3"]:
    """Return the antennas' offsets in wavelengths."""
    return np.array(array.normalized_positions, float).T


def _require_same_device(what: str, ends: Mapping[str, tuple[DrJitArray, AntennaArray]]) -> None:
    """Refuse links that disagree about a device. `ends` has its points and its array in each link."""
    (first, (points, array)), *others = ends.items()
    for name, (other_points, other_array) in others:
        if array.num_ant != other_array.num_ant or not np.array_equal(_layout(array), _layout(other_array)):
            raise InputError(f"{what} has one array in {first} and another in {name}")
        if not np.allclose(_centres(points, 1), _centres(other_points, 1), rtol=0, atol=_SAME_PLACE):
            raise InputError(f"{what} stands in one place in {first} and in another in {name}")


def _directions_and_phase_steps(paths: Paths, receives: bool, neighbour: int) -> Float[np.ndarray, "paths 4"]:
    """Return each path's direction at the surface, and its phase step from element 0 to `neighbour`, in turns.

    A row holds x, y and z of the unit direction, and then the step. `receives` says whether the surface is the link's
    receiver. Paths that are too weak, or whose step may have wrapped round, are left out.
    """
    gains = np.array(paths.a[0]) + 1j * np.array(paths.a[1])
    at_first = gains[:, 0, :, 0]
    if receives:
        at_neighbour = gains[:, neighbour, :, 0]
        zenith, azimuth = np.array(paths.theta_r), np.array(paths.phi_r)
    else:
        at_neighbour = gains[:, 0, :, neighbour]
        zenith, azimuth = np.array(paths.theta_t), np.array(paths.phi_t)
    turns = np.angle(at_neighbour / np.where(at_first, at_first, 1)) / (2 * np.pi)
    columns = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith), turns]
    is_reliable = (np.abs(at_first) > _LEAST_GAIN) & (np.abs(turns) < _UNWRAPPED_TURNS)
    return np.stack(columns, -1)[is_reliable]


def _keeps_its_orientation(incoming: Paths, outgoing: Sequence[Paths]) -> bool:
    """Return whether the surface faces the same way in all these links.

    Paths do not record orientations. But a path's phase step between two elements is its direction times their
    offset, so one offset must explain the steps of the paths of every link.
    """
    if not incoming.synthetic_array:
        return all(np.allclose(incoming.targets, link.sources, rtol=0, atol=_SAME_PLACE) for link in outgoing)
    layout = _layout(incoming.rx_array)
    distances = np.linalg.norm(layout - layout[0], axis=1)
    for neighbour in np.flatnonzero((distances > 0) & (distances < _NEIGHBOUR_WAVELENGTHS))[:_NEIGHBOURS]:
        rows = np.concatenate(
            [
                _directions_and_phase_steps(wavefronts.plane_waves(link), link is incoming, neighbour)
                for link in (incoming, *outgoing)
            ]
        )
        directions, steps = rows[:, :3], rows[:, 3]
        offset = np.linalg.lstsq(directions, steps, rcond=_LEAST_SINGULAR_VALUE)[0]
        misfit = np.abs(directions @ offset - steps).max(initial=0)
        if max(misfit, np.linalg.norm(offset) - distances[neighbour]) > _SAME_PHASE:
            return False
    return True


def _direct_rows(
    direct: Paths, sides: Sequence[Paths], offsets: Sequence[float] | None
) -> Complex[np.ndarray, "*subcarriers R Nt"]:
    """Return H_d in the order of the users of H_t and H_r, whatever the order in which they were traced."""
    users = np.concatenate([_centres(side.targets, side.num_rx) for side in sides])
    traced, order = _centres(direct.targets, direct.num_rx), []
    for user in users:
        matches = [n for n in np.flatnonzero(np.linalg.norm(traced - user, axis=1) < _SAME_PLACE) if n not in order]
        if not matches:
            raise InputError(f"H_d has no receiver at {np.round(user, 3).tolist()}, where H_t or H_r has a user")
        order.append(matches[0])
    rows = _response(direct, offsets)
    rows_of_receiver = np.arange(rows.shape[-2]).reshape(len(traced), -1)
    return rows.take(rows_of_receiver[order].ravel(), axis=-2)


def _check_each_link(links: Mapping[str, Paths]) -> None:
    """Refuse a link that is not Sionna's `Paths` from one transmitter, and a G with more than one receiver."""
    for name, paths in links.items():
        if not isinstance(paths, _sionna().Paths):
            raise InputError(f"{name} must be the Paths from Sionna RT's PathSolver, not {type(paths).__name__}")
        if paths.num_tx != 1 or (name == "G" and paths.num_rx != 1):
            wanted = "one transmitter and one receiver" if name == "G" else "one transmitter"
            raise InputError(f"{name} has {paths.num_tx} transmitters and {paths.num_rx} receivers, but needs {wanted}")


def _check_links_agree(links: Mapping[str, Paths], sides: Mapping[str, Paths]) -> None:
    """Refuse links that were not traced in one layout. `sides` has those from the surface to the users."""
    G = links["G"]
    carriers = {name: wavefronts.carrier(paths) for name, paths in links.items()}
    if len(set(carriers.values())) > 1:
        listed = ", ".join(f"{name} at {carrier / 1e9:.7g} GHz" for name, carrier in carriers.items())
        raise InputError(f"the links were traced at different carriers: {listed}")
    if any(paths.synthetic_array != G.synthetic_array for paths in sides.values()):
        raise InputError("trace G, H_t and H_r with the same synthetic_array")
    antennas = {name: paths.rx_array.num_ant for name, paths in links.items() if name != "G"}
    counts = sorted(set(antennas.values()))
    if len(counts) > 1:
        raise InputError(f"every user needs the same number of antennas in {', '.join(antennas)}, not {counts}")
    leaving = {name: (paths.sources, paths.tx_array) for name, paths in sides.items()}
    _require_same_device("the surface", {"G": (G.targets, G.rx_array)} | leaving)
    if "H_d" in links:
        _require_same_device(
            "the base station", {name: (links[name].sources, links[name].tx_array) for name in ("G", "H_d")}
        )
    if not _keeps_its_orientation(G, list(sides.values())):
        raise InputError(
            "the surface was turned between its links, which mirrors its elements; keep one orientation and give its "
            "back a pattern of its own, as psagml.trace_surface does"
        )


def _warn_of_near_field(G: Paths, sides: Mapping[str, Paths]) -> None:
    """Warn of the links whose paths are plane waves although they lie in the surface's near field."""
    at_surface = {"G": (G, G.rx_array)} | {name: (paths, paths.tx_array) for name, paths in sides.items()}
    near = [name for name, (paths, array) in at_surface.items() if wavefronts.is_too_near(paths, array)]
    if near:
        warnings.warn(
            f"the paths of {' and '.join(near)} are plane waves in the surface's near field, so the rates are wrong; "
            "trace them with psagml.trace_surface, or with synthetic_array=False",
            stacklevel=3,
        )


def from_sionna(
    G: Paths,
    H_t: Paths = None,
    H_r: Paths = None,
    H_d: Paths = None,
    *,
    power_dbm: float,
    noise_dbm: float,
    subcarriers: int | None = None,
    subcarrier_spacing: float | None = None,
    **fields: Any,
) -> Problem:
    """Make a problem from links that Sionna RT has traced. `trace_surface` traces all four.

    It takes paths and not arrays, so that no delay is normalised and nothing is conjugated. It refuses links in which
    the surface has moved, or in which the paths show that it was turned round, and links at different carriers.

    Args:
        G: The `Paths` from the base station to the surface, as one transmitter and one receiver.
        H_t: Those from the surface to the transmission users, if there are any.
        H_r: Those from the surface to the reflection users, if there are any.
        H_d: Those from the base station to all the users, if there is a direct link.
        power_dbm: The transmit power.
        noise_dbm: The noise power at each of a user's antennas. With subcarriers, give both powers for the whole band.
        subcarriers: The number S of `Subcarriers`. Subcarrier s lies (s - S // 2) spacings from the carrier. Only the
            paths' delays vary over the band; the arrays' responses and the materials are those at the carrier.
        subcarrier_spacing: The distance between two subcarriers, in Hz.
        **fields: Other fields of `Problem`, such as `weights`, `surface` or `objective`.

    Returns:
        The problem at the carrier frequency or on the subcarriers, with its powers in watts.
    """
    require_number("power_dbm", power_dbm, *POWER_DBM_RANGE)
    require_number("noise_dbm", noise_dbm, *NOISE_DBM_RANGE)
    sides = {name: paths for name, paths in {"H_t": H_t, "H_r": H_r}.items() if paths is not None}
    links = {"G": G, **sides}
    if H_d is not None:
        links["H_d"] = H_d
    _check_each_link(links)
    if not sides:
        raise InputError("there are no users: give H_t, H_r or both")
    _check_links_agree(links, sides)
    _warn_of_near_field(G, sides)
    offsets = _subcarrier_offsets(subcarriers, subcarrier_spacing, wavefronts.carrier(G))
    if offsets is not None:
        if "slices" in fields:
            raise InputError("subcarriers sets the slices, so slices cannot be given beside it")
        fields["slices"] = Subcarriers(len(offsets))
    elif not isinstance(fields.get("slices"), Slots | None):
        raise InputError("traced paths have no fading draws, and for a band give subcarriers and subcarrier_spacing")
    incoming = _response(G, offsets)
    no_users = np.zeros((0, incoming.shape[-2]), incoming.dtype)
    return Problem(
        G=incoming,
        H_t=no_users if H_t is None else _response(H_t, offsets),
        H_r=no_users if H_r is None else _response(H_r, offsets),
        H_d=None if H_d is None else _direct_rows(H_d, list(sides.values()), offsets),
        power=watts(float(power_dbm)),
        noise_power=watts(float(noise_dbm)),
        user_antennas=next(iter(sides.values())).rx_array.num_ant,
        **fields,
    )


def _surface_face(rows: int, columns: int, outward: float) -> AntennaArray:
    """Return half-wavelength cells, each with the gain π cos θ of its area. They face x times `outward`, ±1."""
    import drjit
    import mitsuba

    def pattern(zenith: DrJitArray, azimuth: DrJitArray) -> DrJitArray:
        cosine = outward * drjit.sin(zenith) * drjit.cos(azimuth)
        return mitsuba.Complex2f(drjit.sqrt(np.pi * drjit.maximum(cosine, 0)), 0)  # type: ignore[operator]

    z, y = (np.indices((rows, columns)).reshape(2, -1) - np.array([[rows - 1], [columns - 1]]) / 2) / 2
    places = mitsuba.Point3f(np.stack([np.zeros_like(y), y, z]))
    rt = _sionna()
    return rt.AntennaArray(rt.PolarizedAntennaPattern(v_pattern=pattern, polarization="V"), places)


@contextlib.contextmanager
def _restoring_devices(scene: Scene) -> Iterator[None]:
    """Let the block replace the scene's radio devices and arrays, and put them back afterwards."""
    devices, arrays = [*scene.transmitters.values(), *scene.receivers.values()], (scene.tx_array, scene.rx_array)
    try:
        yield
    finally:
        _set_devices(scene, devices)
        for name, array in zip(("tx_array", "rx_array"), arrays, strict=True):
            if array is not None:
                setattr(scene, name, array)


def _set_devices(scene: Scene, devices: Sequence[RadioDevice]) -> None:
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    for device in devices:
        scene.add(device)


def _points(name: str, value: Any) -> np.ndarray:
    """Return the argument of this name as an array of shape (points, 3), or refuse it."""
    try:
        points = np.array(value, float, ndmin=2) if len(value) else np.zeros((0, 3))
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.shape[1:] != (3,) or not np.isfinite(points).all():
        raise InputError(f"{name} takes three finite numbers for each point, not {value!r}")
    return points


def _solver(options: Mapping[str, object]) -> Callable[[Scene], Paths]:
    """Return a function from a scene to its paths. Each option goes to `PathSolver`'s constructor or to its call."""
    kind = _sionna().PathSolver
    of_constructor = inspect.signature(kind).parameters.keys() - {"self", "scene"}
    of_call = inspect.signature(kind.__call__).parameters.keys() - {"self", "scene"}
    for name in options:
        require_choice("option of Sionna's PathSolver", name, sorted(of_constructor | of_call))
    solver = kind(**{name: options[name] for name in options.keys() & of_constructor})
    return functools.partial(solver, **{name: options[name] for name in options.keys() - of_constructor})


def _surface_normal(orientation: np.ndarray) -> Float[np.ndarray, "3"]:
    yaw, pitch, _ = orientation
    return np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), -np.sin(pitch)])


def _require_on_side(name: str, positions: np.ndarray, centre: np.ndarray, outward: np.ndarray) -> None:
    """Refuse users that do not stand on the side of the surface to which `outward` points."""
    misplaced = positions[(positions - centre) @ outward <= 0]
    if len(misplaced):
        side = "behind the surface" if name == "users_t" else "on the base station's side of the surface"
        raise InputError(f"{misplaced[0].tolist()} is in {name}, but does not stand {side}")


def trace_surface(
    scene: Scene,
    *,
    bs_position: Sequence[float],
    bs_array: AntennaArray,
    surface_position: Sequence[float],
    surface_shape: tuple[int, int],
    users_t: Sequence[Sequence[float]] = (),
    users_r: Sequence[Sequence[float]] = (),
    surface_orientation: Sequence[float] = (0.0, 0.0, 0.0),
    bs_orientation: Sequence[float] = (0.0, 0.0, 0.0),
    user_array: AntennaArray = None,
    direct_link: bool = True,
    **solver_options: object,
) -> dict[str, Paths]:
    """Trace a surface's links in a Sionna RT scene, for `from_sionna(**links, power_dbm=..., noise_dbm=...)`.

    The surface keeps one orientation. The face towards the base station receives and reflects, and the other
    transmits. Its cells are half a wavelength wide, vertically polarised, and have the gain π cos θ. Each path gets
    its spherical wavefront across the arrays, so users may stand in the near field. The paths keep their delays, so
    `from_sionna` can also make subcarriers of them.

    Args:
        scene: The scene, with its frequency set. Its own transmitters and receivers play no part, and are kept.
        bs_position: The base station's x, y and z in metres.
        bs_array: A Sionna `AntennaArray`.
        surface_position: x, y and z of the surface's centre, in metres.
        surface_shape: Rows and columns. Elements are numbered row by row, as under `Scenario(surface_rows=rows)`.
        users_t: The positions of the users behind the surface.
        users_r: Those of the users on the base station's side of it.
        surface_orientation: Sionna's three angles, in radians. At zero the surface lies in the y-z plane.
        bs_orientation: The same three angles for the base station's array.
        user_array: Every user's `AntennaArray`; one isotropic, vertically polarised antenna if not given.
        direct_link: Also trace from the base station to the users. The surface casts no shadow on that link.
        **solver_options: For Sionna's `PathSolver`, such as `max_depth` or `deterministic`.

    Returns:
        Sionna's `Paths` under the names G, H_t, H_r and H_d, with None for a link that is absent.
    """
    rt = _sionna()
    if np.shape(surface_shape) != (2,):
        raise InputError(f"surface_shape must be the numbers of rows and columns, not {surface_shape!r}")
    for count in surface_shape:
        require_count("each number of surface_shape", count)
    (bs,) = _points("bs_position", [bs_position])
    (bs_angles,) = _points("bs_orientation", [bs_orientation])
    (centre,) = _points("surface_position", [surface_position])
    (surface_angles,) = _points("surface_orientation", [surface_orientation])
    normal = _surface_normal(surface_angles)
    bs_height = float((bs - centre) @ normal)
    if abs(bs_height) < _SAME_PLACE:
        raise InputError("the base station is in the plane of the surface, so neither face sees it")
    front = float(np.sign(bs_height))  # whether the base station is along the normal or against it
    behind, in_front = _points("users_t", users_t), _points("users_r", users_r)
    _require_on_side("users_t", behind, centre, -front * normal)
    _require_on_side("users_r", in_front, centre, front * normal)
    if user_array is None:
        user_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    solver = _solver(solver_options)
    names = (f"psagml-{number}" for number in itertools.count())

    def devices(kind: type, end: _End) -> list[object]:
        return [kind(next(names), position.tolist(), end.orientation.tolist()) for position in end.positions]

    def trace(tx: _End, rx: _End, surface_end: str | None) -> Paths:
        if not len(rx.positions):
            return None
        scene.tx_array, scene.rx_array = tx.array, rx.array
        receivers = devices(rt.Receiver, rx)
        _set_devices(scene, devices(rt.Transmitter, tx) + receivers)
        return wavefronts.spherical(solver(scene), tx.orientation, rx.orientation, surface_end)

    def users_at(positions: np.ndarray) -> _End:
        return _End(user_array, positions, np.zeros(3))

    station = _End(bs_array, bs[None], bs_angles)
    front_face = _End(_surface_face(*surface_shape, front), centre[None], surface_angles)
    back_face = _End(_surface_face(*surface_shape, -front), centre[None], surface_angles)
    with _restoring_devices(scene):
        return {
            "G": trace(station, front_face, "rx"),
            "H_t": trace(back_face, users_at(behind), "tx"),
            "H_r": trace(front_face, users_at(in_front), "tx"),
            "H_d": trace(station, users_at(np.concatenate([behind, in_front])), None) if direct_link else None,
        }
