"""Channels from Sionna RT, an optional extra that is imported only here and only when needed."""

import contextlib
import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from psagml.channels import wavefronts
from psagml.channels.scenario import watts
from psagml.errors import InputError, require_choice, require_count, require_number
from psagml.model.problem import Problem

_SAME_PLACE = 1e-3  # metres
_SAME_PHASE = 5e-3  # turns


def _sionna() -> Any:
    try:
        import sionna.rt
    except ImportError as error:
        raise InputError(f"ray tracing needs Sionna RT, from the extra psagml[sionna]: {error}") from error
    return sionna.rt


def _response(paths: Any) -> np.ndarray:
    """(receivers' antennas, transmitter's antennas) at the carrier. Normalised delays would lose each link's phase."""
    whole = paths.cfr([0.0], normalize_delays=False, normalize=False, out_type="numpy")
    return whole[:, :, 0, :, 0, 0].reshape(-1, whole.shape[3])


def _centres(points: Any, devices: int) -> np.ndarray:
    """(devices, 3), whether the paths end at each device or at each of its antennas."""
    return np.array(points, float).T.reshape(devices, -1, 3).mean(1)


def _layout(array: Any) -> np.ndarray:
    return np.array(array.normalized_positions, float).T


def _require_same_device(what: str, ends: Mapping[str, tuple[Any, Any]]) -> None:
    (first, (points, array)), *others = ends.items()
    for name, (other_points, other_array) in others:
        if array.num_ant != other_array.num_ant or not np.array_equal(_layout(array), _layout(other_array)):
            raise InputError(f"{what} has one array in {first} and another in {name}")
        if not np.allclose(_centres(points, 1), _centres(other_points, 1), rtol=0, atol=_SAME_PLACE):
            raise InputError(f"{what} stands in one place in {first} and in another in {name}")


def _fronts(paths: Any, receives: bool, neighbour: int) -> np.ndarray:
    """For each path, its direction at the surface and the turns of phase from the first element to a neighbour."""
    gains = np.array(paths.a[0]) + 1j * np.array(paths.a[1])
    if receives:
        first, second, zenith, azimuth = gains[:, 0, :, 0], gains[:, neighbour, :, 0], paths.theta_r, paths.phi_r
    else:
        first, second, zenith, azimuth = gains[:, 0, :, 0], gains[:, 0, :, neighbour], paths.theta_t, paths.phi_t
    zenith, azimuth, turns = (
        np.array(zenith),
        np.array(azimuth),
        np.angle(second / np.where(first, first, 1)) / (2 * np.pi),
    )
    fronts = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith), turns]
    return np.stack(fronts, -1)[(np.abs(first) > 1e-18) & (np.abs(turns) < 0.49)]


def _keeps_its_orientation(incoming: Any, outgoing: Sequence[Any]) -> bool:
    """Paths do not record orientations. But one step between two elements must explain the phases of all of them."""
    links, layout = [incoming, *outgoing], _layout(incoming.rx_array)
    if not incoming.synthetic_array:
        return all(np.allclose(incoming.targets, one.sources, rtol=0, atol=_SAME_PLACE) for one in outgoing)
    distances = np.linalg.norm(layout - layout[0], axis=1)
    for neighbour in np.flatnonzero((distances > 0) & (distances < 0.501))[:8]:  # farther, and phases wrap
        fronts = np.concatenate([_fronts(wavefronts.plane_waves(one), one is incoming, neighbour) for one in links])
        step = np.linalg.lstsq(fronts[:, :3], fronts[:, 3], rcond=1e-3)[0]
        misfit = np.abs(fronts[:, :3] @ step - fronts[:, 3]).max(initial=0)
        if max(misfit, np.linalg.norm(step) - distances[neighbour]) > _SAME_PHASE:
            return False
    return True


def _direct_rows(direct: Any, sides: Sequence[Any]) -> np.ndarray:
    """In the order of the users of H_t and H_r, whatever the order in which they were traced."""
    users = np.concatenate([_centres(side.targets, side.num_rx) for side in sides])
    traced, order = _centres(direct.targets, direct.num_rx), []
    for user in users:
        matches = [n for n in np.flatnonzero(np.linalg.norm(traced - user, axis=1) < _SAME_PLACE) if n not in order]
        if not matches:
            raise InputError(f"H_d has no receiver at {np.round(user, 3).tolist()}, where H_t or H_r has a user")
        order.append(matches[0])
    rows = _response(direct)
    return rows.reshape(len(traced), -1, rows.shape[1])[order].reshape(-1, rows.shape[1])


def from_sionna(
    G: Any, H_t: Any = None, H_r: Any = None, H_d: Any = None, *, power_dbm: float, noise_dbm: float, **fields: Any
) -> Problem:
    """The problem, in watts, of links traced by Sionna RT. `trace_surface` traces all four.

    It takes paths and not arrays, so that no delay is normalised and nothing is conjugated. It refuses links in which
    the surface has moved, or in which the paths show that it was turned round, and links at different carriers.

    Args:
        G: The `Paths` from the base station to the surface, as one transmitter and one receiver.
        H_t: Those from the surface to the transmission users, if there are any.
        H_r: Those from the surface to the reflection users, if there are any.
        H_d: Those from the base station to all the users, if there is a direct link.
        power_dbm: The transmit power.
        noise_dbm: The noise power at each of a user's antennas.
        **fields: Other fields of `Problem`, such as `weights`, `surface` or `objective`.
    """
    require_number("power_dbm", power_dbm, -200, 200)
    require_number("noise_dbm", noise_dbm, -250, 200)
    links = {name: paths for name, paths in {"H_t": H_t, "H_r": H_r, "H_d": H_d}.items() if paths is not None}
    for name, paths in {"G": G, **links}.items():
        if not isinstance(paths, _sionna().Paths):
            raise InputError(f"{name} must be the Paths from Sionna RT's PathSolver, not {type(paths).__name__}")
        if paths.num_tx != 1 or (name == "G" and paths.num_rx != 1):
            wanted = "one transmitter" + " and one receiver" * (name == "G")
            raise InputError(f"{name} has {paths.num_tx} transmitters and {paths.num_rx} receivers, but needs {wanted}")
    sides = {name: paths for name, paths in links.items() if name != "H_d"}
    if not sides:
        raise InputError("there are no users: give H_t, H_r or both")
    carriers = {name: wavefronts.carrier(paths) for name, paths in {"G": G, **links}.items()}
    if len(set(carriers.values())) > 1:
        listed = ", ".join(f"{name} at {carrier / 1e9:.7g} GHz" for name, carrier in carriers.items())
        raise InputError(f"the links were traced at different carriers: {listed}")
    if len({paths.synthetic_array for paths in (G, *sides.values())}) > 1:
        raise InputError("trace G, H_t and H_r with the same synthetic_array")
    if len(antennas := {paths.rx_array.num_ant for paths in links.values()}) > 1:
        raise InputError(f"every user needs the same number of antennas in {', '.join(links)}, not {sorted(antennas)}")
    leaving = {name: (paths.sources, paths.tx_array) for name, paths in sides.items()}
    _require_same_device("the surface", {"G": (G.targets, G.rx_array)} | leaving)
    if H_d is not None:
        _require_same_device("the base station", {"G": (G.sources, G.tx_array), "H_d": (H_d.sources, H_d.tx_array)})
    if not _keeps_its_orientation(G, list(sides.values())):
        raise InputError(
            "the surface was turned between its links, which mirrors its elements; keep one orientation and give its "
            "back a pattern of its own, as psagml.trace_surface does"
        )
    faces = {"G": (G, G.rx_array)} | {name: (paths, paths.tx_array) for name, paths in sides.items()}
    if near := [name for name, face in faces.items() if wavefronts.is_too_near(*face)]:
        warnings.warn(
            f"the paths of {' and '.join(near)} are plane waves in the surface's near field, so the rates are wrong; "
            "trace them with psagml.trace_surface, or with synthetic_array=False",
            stacklevel=2,
        )
    incoming = _response(G)
    nobody = np.zeros((0, len(incoming)), incoming.dtype)
    return Problem(
        G=incoming,
        H_t=nobody if H_t is None else _response(H_t),
        H_r=nobody if H_r is None else _response(H_r),
        H_d=None if H_d is None else _direct_rows(H_d, list(sides.values())),
        power=watts(float(power_dbm)),
        noise_power=watts(float(noise_dbm)),
        user_antennas=antennas.pop(),
        **fields,
    )


def _face(rows: int, columns: int, outward: float) -> Any:
    """Half-wavelength cells that face local +x or -x, each with the gain π cos θ of its area."""
    import drjit
    import mitsuba

    def pattern(zenith: Any, azimuth: Any) -> Any:
        cosine = outward * drjit.sin(zenith) * drjit.cos(azimuth)
        return mitsuba.Complex2f(drjit.sqrt(np.pi * drjit.maximum(cosine, 0)), 0)  # type: ignore[operator]

    z, y = (np.indices((rows, columns)).reshape(2, -1) - np.array([[rows - 1], [columns - 1]]) / 2) / 2
    places = mitsuba.Point3f(np.stack([np.zeros_like(y), y, z]))
    rt = _sionna()
    return rt.AntennaArray(rt.PolarizedAntennaPattern(v_pattern=pattern, polarization="V"), places)


@contextlib.contextmanager
def _borrowed(scene: Any) -> Iterator[None]:
    """The scene without its radio devices, which it gets back afterwards with its arrays."""
    devices, arrays = [*scene.transmitters.values(), *scene.receivers.values()], (scene.tx_array, scene.rx_array)
    try:
        yield
    finally:
        _place(scene, devices)
        for name, array in zip(("tx_array", "rx_array"), arrays, strict=True):
            if array is not None:
                setattr(scene, name, array)


def _place(scene: Any, devices: Sequence[Any]) -> None:
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    for device in devices:
        scene.add(device)


def _points(name: str, value: Any) -> np.ndarray:
    try:
        points = np.array(value, float, ndmin=2) if len(value) else np.zeros((0, 3))
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.shape[1:] != (3,) or not np.isfinite(points).all():
        raise InputError(f"{name} takes three finite numbers for each point, not {value!r}")
    return points


def _solver(options: Mapping[str, Any]) -> Callable[[Any], Any]:
    """Sionna takes some options when its solver is made, and the others when it is called."""
    kind = _sionna().PathSolver
    making, calling = (inspect.signature(one).parameters.keys() - {"self", "scene"} for one in (kind, kind.__call__))
    for name in options:
        require_choice("option of Sionna's PathSolver", name, sorted(making | calling))
    solver = kind(**{name: options[name] for name in options.keys() & making})
    return functools.partial(solver, **{name: options[name] for name in options.keys() - making})


def trace_surface(
    scene: Any,
    *,
    bs_position: Sequence[float],
    bs_array: Any,
    surface_position: Sequence[float],
    surface_shape: tuple[int, int],
    users_t: Sequence[Sequence[float]] = (),
    users_r: Sequence[Sequence[float]] = (),
    surface_orientation: Sequence[float] = (0.0, 0.0, 0.0),
    bs_orientation: Sequence[float] = (0.0, 0.0, 0.0),
    user_array: Any = None,
    direct_link: bool = True,
    **solver_options: Any,
) -> dict[str, Any]:
    """Trace a surface's links in a Sionna RT scene, for `from_sionna(**links, power_dbm=..., noise_dbm=...)`.

    The surface keeps one orientation. The face towards the base station receives and reflects, and the other
    transmits. Its cells are half a wavelength wide, vertically polarised, and have the gain π cos θ. Each path gets
    its spherical wavefront across the arrays, so users may stand in the near field.

    Args:
        scene: With its frequency set. Its own transmitters and receivers play no part, and are kept.
        bs_position: x, y and z in metres.
        bs_array: A Sionna `AntennaArray`.
        surface_position: Of its centre.
        surface_shape: Rows and columns. Elements are numbered row by row, as under `Scenario(surface_rows=rows)`.
        users_t: The positions of the users behind the surface.
        users_r: Those of the users on the base station's side of it.
        surface_orientation: Sionna's three angles, in radians. At zero the surface lies in the y-z plane.
        bs_orientation: Likewise.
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
    given = {"bs_position": bs_position, "bs_orientation": bs_orientation}
    given |= {"surface_position": surface_position, "surface_orientation": surface_orientation}
    bs, bs_angles, centre, angles = (_points(name, [value])[0] for name, value in given.items())
    yaw, pitch, _ = angles
    normal = np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), -np.sin(pitch)])
    if abs(ahead := float((bs - centre) @ normal)) < _SAME_PLACE:
        raise InputError("the base station is in the plane of the surface, so neither face sees it")
    front, users = (
        float(np.sign(ahead)),
        {"users_t": _points("users_t", users_t), "users_r": _points("users_r", users_r)},
    )
    for (name, places), outward in zip(users.items(), (-front, front), strict=True):
        for place in places[outward * (places - centre) @ normal <= 0]:
            side = "behind the surface" if name == "users_t" else "on the base station's side of the surface"
            raise InputError(f"{place.tolist()} is in {name}, but does not stand {side}")
    if user_array is None:
        user_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    solver, names = _solver(solver_options), (f"psagml-{number}" for number in itertools.count())

    def link(source: tuple[Any, ...], array: Any, places: np.ndarray, turned: np.ndarray, surface: str | None) -> Any:
        if not len(places):
            return None
        scene.tx_array, scene.rx_array = source[0], array
        receivers = [rt.Receiver(next(names), place.tolist(), turned.tolist()) for place in places]
        _place(scene, [rt.Transmitter(next(names), source[1].tolist(), source[2].tolist()), *receivers])
        return wavefronts.spherical(solver(scene), source[2], turned, surface)

    station, upright, everyone = (bs_array, bs, bs_angles), np.zeros(3), np.concatenate([*users.values()])
    lit, shaded = (_face(*surface_shape, outward) for outward in (front, -front))
    with _borrowed(scene):
        return {
            "G": link(station, lit, centre[None], angles, "rx"),
            "H_t": link((shaded, centre, angles), user_array, users["users_t"], upright, "tx"),
            "H_r": link((lit, centre, angles), user_array, users["users_r"], upright, "tx"),
            "H_d": link(station, user_array, everyone, upright, None) if direct_link else None,
        }
