"""A link from positions, as a differentiable function. A system's `channel` hook uses it to move things."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex

from psagml.errors import InputError, is_concrete, require_positive

_LEAST_DISTANCE = 1e-3  # in wavelengths. It keeps the gain between two equal points, and its slope, finite


def line_of_sight(
    receivers: ArrayLike,
    transmitters: ArrayLike,
    wavelength: ArrayLike,
    exponent: ArrayLike = 2.0,
    reference_gain: ArrayLike | None = None,
) -> Complex[Array, "rows columns"]:
    """The line-of-sight channel between two sets of points, with spherical waves. It is differentiable in everything.

    At the distance d in metres, an entry is::

        √reference_gain · d^(−exponent / 2) · exp(−j 2π d / wavelength)

    The distance between the two sets' centres is split off first, so that the phases across an array keep their
    digits in float32. The phase that all entries share is only as exact as that distance.

    Args:
        receivers: The position of each row, (rows, 3), in metres. Two coordinates do for a plane.
        transmitters: The position of each column, (columns, 3).
        wavelength: In metres.
        exponent: The path-loss exponent.
        reference_gain: The power gain at 1 m, as a ratio. By default it is that of free space, (wavelength / 4π)².

    Returns:
        The channel, (rows, columns). For G the rows are the elements and the columns the antennas. For H_t and H_r the
        rows are the users and the columns the elements.

    Example:
        >>> import psagml
        >>> link = psagml.line_of_sight([[10.0, 0, 0]], [[0.0, 0, 0]], wavelength=0.1, reference_gain=1.0)
        >>> round(float(abs(link[0, 0])), 3)
        0.1
    """
    rows, columns = (jnp.atleast_2d(jnp.asarray(points)) * 1.0 for points in (receivers, transmitters))
    if rows.ndim > 2 or columns.ndim > 2 or rows.shape[1] != columns.shape[1]:
        raise InputError(f"receivers and transmitters must both be (points, 3), not {rows.shape} and {columns.shape}")
    if np.size(wavelength) != 1:
        raise InputError(f"wavelength must be one number, not of shape {np.shape(wavelength)}; use jax.vmap for a band")
    if is_concrete(wavelength):
        require_positive("wavelength", np.asarray(wavelength).item())
    if reference_gain is not None and is_concrete(reference_gain) and np.any(np.less(reference_gain, 0)):
        raise InputError(f"reference_gain is a power ratio and not in dB, so it cannot be {np.min(reference_gain):g}")
    least_square = jnp.square(jnp.multiply(_LEAST_DISTANCE, wavelength))
    between = (rows.mean(0) - columns.mean(0))[None, None]
    offsets = (rows - rows.mean(0)[None])[:, None] - (columns - columns.mean(0)[None])[None]
    of_centres = jnp.sqrt((between**2).sum() + least_square)
    distances = jnp.sqrt(((between + offsets) ** 2).sum(2) + least_square)
    beyond_centres = (offsets * (2 * between + offsets)).sum(2) / (distances + of_centres)  # d − D, with no cancelling
    phases = -2 * np.pi * ((of_centres / wavelength) % 1 + beyond_centres / wavelength)
    gain = jnp.square(jnp.divide(wavelength, 4 * np.pi)) if reference_gain is None else reference_gain
    amplitudes = jnp.sqrt(gain) * distances ** jnp.divide(exponent, -2)
    return jax.lax.complex(amplitudes * jnp.cos(phases), amplitudes * jnp.sin(phases))
