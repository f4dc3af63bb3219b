"""Spherical wavefronts for paths that Sionna RT traced between the centres of two arrays.

Sionna spreads such a path over an array as a plane wave, which holds only beyond about 2 D² / λ. Tracing each pair of
antennas is right, but its memory grows with their number. Here each pair gets the length of the path between them.
"""

import functools
from typing import Any

import numpy as np

_LIGHT_SPEED = 299_792_458.0
_FAR_FIELD_PHASE = np.pi / 8  # a plane wave's error at an array's edge, at the distance 2 D² / λ


def carrier(paths: Any) -> float:
    """In Hz. `Paths` has no public name for it."""
    return float(np.ravel(paths._frequency)[0])


def _gains(paths: Any) -> np.ndarray:
    """(receivers, their antennas, the transmitter's antennas, paths)."""
    return (np.array(paths.a[0]) + 1j * np.array(paths.a[1]))[:, :, 0]


def plane_waves(paths: Any) -> Any:
    """The paths as Sionna traced them."""
    return getattr(paths, "as_traced", paths)


def is_too_near(paths: Any, array: Any) -> bool:
    """Whether plane waves stand in for wavefronts that are curved across this array, by the paths' mean power."""
    if not paths.synthetic_array or plane_waves(paths) is not paths:
        return False
    powers = (np.abs(_gains(paths)) ** 2).sum((1, 2))
    wavelengths = np.maximum(np.array(paths.tau, float)[:, 0] * carrier(paths), 1.0)
    errors = np.pi * (np.array(array.normalized_positions, float) ** 2).sum(0).max() / wavelengths
    return bool(np.any((powers * errors).sum(1) > _FAR_FIELD_PHASE * powers.sum(1)))


def _offsets(array: Any, orientation: np.ndarray, wavelength: float) -> np.ndarray:
    """(antennas, 3) in metres. An array with two polarisations lists each place twice."""
    import mitsuba

    places = np.array(array.rotate(wavelength, mitsuba.Point3f(orientation.tolist())), float).T
    return np.tile(places, (array.num_ant // len(places), 1))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def _bend(reach: np.ndarray, near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For waves from `reach` (P, 3): how much longer each way is than a plane wave's, and its relative length.

    The ways run from the offsets `near` (n, 3) to the offsets `far` (P, f, 3) around `reach`. Both are (P, f, n).
    """
    distance = np.maximum(np.linalg.norm(reach, axis=1), 1e-12)[:, None, None]
    ends, direction = reach[:, None] + far, _unit(reach)
    length = np.sqrt(np.maximum((ends**2).sum(2)[..., None] - 2 * ends @ near.T + (near**2).sum(1), 1e-24))
    plane = ends @ direction[..., None] - (direction @ near.T)[:, None]
    return length - plane, length / distance


def _curvature(
    corners: np.ndarray, kinds: np.ndarray, sending: np.ndarray, receiving: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_bend` gives them, the extra lengths and the relative lengths seen from the sender and from the receiver.

    Args:
        corners: (P, depth + 2, 3), from the transmitter to the receiver, which is repeated where a path has ended.
        kinds: (P, depth), Sionna's interaction at each corner between those.
        sending: The offsets of the transmitter's antennas.
        receiving: Those of the receiver's.
    """
    from sionna.rt import InteractionType

    legs = np.diff(corners, axis=1)
    lengths, directions, count = np.linalg.norm(legs, axis=2), _unit(legs), len(legs)
    # Over mirrors and through walls, the transmitter sees an image of the receiver's array straight ahead.
    image = np.tile(receiving, (count, 1, 1))
    for depth in reversed(range(kinds.shape[1])):
        mirrors = kinds[:, depth, None] == InteractionType.SPECULAR
        normal = _unit(directions[:, depth + 1] - directions[:, depth]) * mirrors
        image -= 2 * (image @ normal[..., None]) * normal[:, None]
    extra, stretch = _bend(directions[:, 0] * lengths.sum(1)[:, None], sending, image)
    # A rough spot or an edge radiates anew, so each end sees the nearest such point.
    scatters = np.isin(kinds, (InteractionType.DIFFUSE, InteractionType.DIFFRACTION))
    passed = np.pad(scatters, ((0, 0), (1, 0))).cumsum(1)
    last_leg, point = directions[np.arange(count), (kinds != InteractionType.NONE).sum(1)], np.zeros((count, 1, 3))
    out = _bend(directions[:, 0] * (lengths * (passed == 0)).sum(1)[:, None], sending, point)
    back = _bend(-last_leg * (lengths * (passed == passed[:, -1:])).sum(1)[:, None], receiving, point)
    anew = np.reshape(scatters.any(1), (-1, 1, 1))
    return (
        np.where(anew, out[0] + back[0].mT, extra),
        np.where(anew, out[1], stretch),
        np.where(anew, back[1].mT, stretch),
    )


@functools.cache
def _spherical_paths() -> type:
    from sionna.rt import Paths

    class SphericalPaths(Paths):  # type: ignore[misc]
        """Paths with other gains `a`, from which their responses follow."""

        def __init__(self, paths: Any, gains: Any) -> None:
            self.__dict__ = vars(paths) | {"as_traced": paths, "gains": gains}

        @property
        def a(self) -> Any:
            return self.gains

    return SphericalPaths


def spherical(paths: Any, tx_orientation: np.ndarray, rx_orientation: np.ndarray, surface: str | None) -> Any:
    """The paths of one transmitter, with each antenna's own distance in their gains.

    `surface` is "tx" or "rx", the end whose cells have the gain π cos θ, where θ changes across the array too.
    """
    import mitsuba
    from sionna.rt import InteractionType

    if not (paths.synthetic_array and paths.tau.shape[-1]):
        return paths
    wavelength, gains = _LIGHT_SPEED / carrier(paths), _gains(paths)
    sending = _offsets(paths.tx_array, tx_orientation, wavelength)
    receiving = _offsets(paths.rx_array, rx_orientation, wavelength)
    kinds, vertices = np.array(paths.interactions)[:, :, 0], np.array(paths.vertices, float)[:, :, 0]
    source, valid = np.array(paths.sources, float).T[0], np.array(paths.valid, bool)[:, 0]
    for user, target in enumerate(np.array(paths.targets, float).T):
        for chosen in np.array_split(np.flatnonzero(valid[user]), 1 + gains[user].size // 2**22):  # bounds the memory
            met = kinds[:, user, chosen].T
            between = np.where(met[..., None] == InteractionType.NONE, target, vertices[:, user, chosen].swapaxes(0, 1))
            first, last = (np.tile(end, (len(chosen), 1, 1)) for end in (source, target))
            extra, at_tx, at_rx = _curvature(np.concatenate([first, between, last], 1), met, sending, receiving)
            # The field falls with the distance, and cos θ with it, since the height above the surface is the same.
            fall = {"tx": at_tx**1.5, "rx": at_rx**1.5}.get(surface or "", np.sqrt(at_tx * at_rx))
            gains[user][..., chosen] *= np.moveaxis(np.exp(-2j * np.pi * extra / wavelength) / fall, 0, -1)
    parts = (np.ascontiguousarray(part[:, :, None], np.float32) for part in (gains.real, gains.imag))
    return _spherical_paths()(paths, tuple(map(mitsuba.TensorXf, parts)))
