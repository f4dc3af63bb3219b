"""Spherical wavefronts for paths that Sionna RT traced between the centres of two arrays.

Sionna spreads such a path over an array as a plane wave, which holds only beyond about 2 D² / λ. Tracing each pair of
antennas is right, but its memory grows with their number. Here each pair gets the length of the path between them.
"""

import functools
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Integer

# Sionna RT is an optional extra, so its classes cannot be named in annotations.
Paths: TypeAlias = Any
AntennaArray: TypeAlias = Any

_LIGHT_SPEED = 299_792_458.0  # m/s
_LEAST_LENGTH = 1e-12  # in metres; keeps the direction of a leg of no length finite
_GAINS_AT_ONCE = 2**22  # bounds the memory of the correction
_FAR_FIELD_PHASE = np.pi / 8  # a plane wave's error at an array's edge, at the distance 2 D² / λ


def carrier(paths: Paths) -> float:
    """Return the carrier frequency in Hz, for which `Paths` has no public name."""
    return float(np.ravel(paths._frequency)[0])


def _gains(paths: Paths) -> Complex[np.ndarray, "receivers rx_antennas tx_antennas paths"]:
    """Return each path's complex gain from the first transmitter."""
    real, imag = paths.a
    return (np.array(real) + 1j * np.array(imag))[:, :, 0]


def plane_waves(paths: Paths) -> Paths:
    """Return the paths as Sionna traced them, before any correction by `spherical`."""
    return getattr(paths, "as_traced", paths)


def is_too_near(paths: Paths, array: AntennaArray) -> bool:
    """Return whether these paths are plane waves although this array is in their near field.

    A plane wave's phase error is π r² / d at the distance r from the array's centre, for a path of length d, both in
    wavelengths. That error at the array's edge is averaged over each receiver's paths, weighted by their power.
    """
    is_corrected = plane_waves(paths) is not paths
    if is_corrected or not paths.synthetic_array:
        return False
    powers = (np.abs(_gains(paths)) ** 2).sum((1, 2))
    lengths = np.maximum(np.array(paths.tau, float)[:, 0] * carrier(paths), 1.0)
    squared_radius = (np.array(array.normalized_positions, float) ** 2).sum(0).max()
    errors = np.pi * squared_radius / lengths
    return bool(np.any((powers * errors).sum(1) > _FAR_FIELD_PHASE * powers.sum(1)))


def _antenna_offsets(
    array: AntennaArray, orientation: np.ndarray, wavelength: float
) -> Float[np.ndarray, "antennas 3"]:
    """Return each antenna's offset from the array's centre, in metres. Two polarisations repeat each offset."""
    import mitsuba

    places = np.array(array.rotate(wavelength, mitsuba.Point3f(orientation.tolist())), float).T
    return np.tile(places, (array.num_ant // len(places), 1))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _LEAST_LENGTH)


def _spherical_excess(
    between_centres: Float[np.ndarray, "paths 3"],
    near: Float[np.ndarray, "near 3"],
    far: Float[np.ndarray, "paths far 3"],
) -> tuple[Float[np.ndarray, "paths far near"], Float[np.ndarray, "paths far near"]]:
    """Compare the true distance between each pair of antennas with the one that a plane wave assumes.

    Args:
        between_centres: From the centre of the near array to that of the far one, in metres.
        near: The offsets of the near array's antennas.
        far: Those of the far array's.

    Returns:
        The true distance less the plane wave's, and the true distance over that between the centres.
    """
    centre_distance = np.maximum(np.linalg.norm(between_centres, axis=1), _LEAST_LENGTH)[:, None, None]
    direction = _unit(between_centres)
    ends = between_centres[:, None] + far
    squared = (ends**2).sum(2)[..., None] - 2 * ends @ near.T + (near**2).sum(1)
    true_distance = np.sqrt(np.maximum(squared, _LEAST_LENGTH**2))
    plane_distance = ends @ direction[..., None] - (direction @ near.T)[:, None]
    return true_distance - plane_distance, true_distance / centre_distance


def _path_corrections(
    corners: Float[np.ndarray, "paths corners 3"],
    interactions: Integer[np.ndarray, "paths depth"],
    tx_offsets: Float[np.ndarray, "tx 3"],
    rx_offsets: Float[np.ndarray, "rx 3"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply `_spherical_excess` to paths that are reflected, scattered or diffracted on their way.

    Args:
        corners: From the transmitter to the receiver, which is repeated where a path has ended. There are depth + 2.
        interactions: Sionna's `InteractionType` at each corner between those two.
        tx_offsets: The offsets of the transmitter's antennas.
        rx_offsets: Those of the receiver's.

    Returns:
        The excess length in metres, and the relative length as seen from the transmitter and from the receiver. Each
        is (paths, rx, tx).
    """
    from sionna.rt import InteractionType

    legs = np.diff(corners, axis=1)
    count, lengths, directions = len(legs), np.linalg.norm(legs, axis=2), _unit(legs)

    # Over mirrors and through walls, the transmitter sees an image of the receiver's array straight ahead.
    image = np.tile(rx_offsets, (count, 1, 1))
    for depth in reversed(range(interactions.shape[1])):
        is_mirror = interactions[:, depth, None] == InteractionType.SPECULAR
        normal = _unit(directions[:, depth + 1] - directions[:, depth]) * is_mirror
        image -= 2 * (image @ normal[..., None]) * normal[:, None]
    excess, relative = _spherical_excess(directions[:, 0] * lengths.sum(1)[:, None], tx_offsets, image)

    # A rough spot or an edge radiates anew, so each end sees the nearest such point.
    scatters = np.isin(interactions, (InteractionType.DIFFUSE, InteractionType.DIFFRACTION))
    scatterers_passed = np.pad(scatters, ((0, 0), (1, 0))).cumsum(1)
    to_first = (lengths * (scatterers_passed == 0)).sum(1)
    from_last = (lengths * (scatterers_passed == scatterers_passed[:, -1:])).sum(1)
    last_direction = directions[np.arange(count), (interactions != InteractionType.NONE).sum(1)]
    point = np.zeros((count, 1, 3))
    tx_excess, tx_relative = _spherical_excess(directions[:, 0] * to_first[:, None], tx_offsets, point)
    rx_excess, rx_relative = _spherical_excess(-last_direction * from_last[:, None], rx_offsets, point)

    is_scattered = np.reshape(scatters.any(1), (-1, 1, 1))
    return (
        np.where(is_scattered, tx_excess + rx_excess.mT, excess),
        np.where(is_scattered, tx_relative, relative),
        np.where(is_scattered, rx_relative.mT, relative),
    )


@functools.cache
def _spherical_paths() -> type:
    """Return a subclass of Sionna's `Paths`, which cannot be defined until Sionna is imported."""
    import sionna.rt

    class SphericalPaths(sionna.rt.Paths):  # type: ignore[misc]
        """Paths whose gains `a` are replaced. Sionna computes the channel's response from those."""

        def __init__(self, paths: Paths, gains: Any) -> None:
            self.__dict__ = vars(paths) | {"as_traced": paths, "gains": gains}

        @property
        def a(self) -> Any:
            return self.gains

    return SphericalPaths


def _spreading(tx_relative: np.ndarray, rx_relative: np.ndarray, surface_end: str | None) -> np.ndarray:
    """Return by what factor the field is weaker than between the centres, given the relative lengths."""
    # The field falls with the distance. At the surface so does cos θ, since the height above it is the same, and a
    # cell's amplitude is √(π cos θ).
    if surface_end == "tx":
        return tx_relative**1.5
    if surface_end == "rx":
        return rx_relative**1.5
    return np.sqrt(tx_relative * rx_relative)


def spherical(paths: Paths, tx_orientation: np.ndarray, rx_orientation: np.ndarray, surface_end: str | None) -> Paths:
    """Return the paths of one transmitter, with each pair of antennas' own distance in their gains.

    Args:
        paths: As Sionna traced them.
        tx_orientation: The transmitter's three angles, in radians.
        rx_orientation: Those of the receivers.
        surface_end: "tx" or "rx" if that end is the surface, whose cells have the gain π cos θ.
    """
    import mitsuba
    from sionna.rt import InteractionType

    if not paths.synthetic_array or paths.tau.shape[-1] == 0:
        return paths
    wavelength = _LIGHT_SPEED / carrier(paths)
    gains = _gains(paths)
    tx_offsets = _antenna_offsets(paths.tx_array, tx_orientation, wavelength)
    rx_offsets = _antenna_offsets(paths.rx_array, rx_orientation, wavelength)
    all_interactions = np.array(paths.interactions)[:, :, 0]
    all_vertices = np.array(paths.vertices, float)[:, :, 0]
    source = np.array(paths.sources, float).T[0]
    valid = np.array(paths.valid, bool)[:, 0]
    for receiver, target in enumerate(np.array(paths.targets, float).T):
        for block in np.array_split(np.flatnonzero(valid[receiver]), 1 + gains[receiver].size // _GAINS_AT_ONCE):
            interactions = all_interactions[:, receiver, block].T
            has_ended = interactions[..., None] == InteractionType.NONE
            vertices = np.where(has_ended, target, all_vertices[:, receiver, block].swapaxes(0, 1))
            repeats = (len(block), 1, 1)
            corners = np.concatenate([np.tile(source, repeats), vertices, np.tile(target, repeats)], axis=1)
            excess, tx_relative, rx_relative = _path_corrections(corners, interactions, tx_offsets, rx_offsets)
            correction = np.exp(-2j * np.pi * excess / wavelength) / _spreading(tx_relative, rx_relative, surface_end)
            gains[receiver][..., block] *= np.moveaxis(correction, 0, -1)
    parts = [np.ascontiguousarray(part[:, :, None], np.float32) for part in (gains.real, gains.imag)]
    return _spherical_paths()(paths, tuple(mitsuba.TensorXf(part) for part in parts))
