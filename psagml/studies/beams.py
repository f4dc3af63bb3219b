"""Where a design sends its power."""

from typing import TYPE_CHECKING, Any

import numpy as np

from psagml.errors import InputError, require_count, require_number
from psagml.model.problem import Problem, Solution, check_design_shapes, check_shapes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RANGE_DB = 30
_DASHES = ("-", "--", "-.", ":")


def _array(elements: int, rows: int, positions: Any) -> tuple[np.ndarray, str]:
    """Each element's y and z in wavelengths, and the words for them."""
    if positions is None:
        require_count("rows", rows)
        if elements % rows:
            raise InputError(f"rows = {rows} does not divide the {elements} elements")
        z, y = np.indices((rows, elements // rows)).reshape(2, -1) / 2
        shape = f"a line of {elements}" if rows == 1 else f"{rows} × {elements // rows}"
        return np.stack([y, z], 1), f"{shape} elements, half a wavelength apart"
    places = np.asarray(positions, float)
    if rows != 1 or places.shape not in ((elements,), (elements, 2)) or not np.isfinite(places).all():
        raise InputError(f"positions must be finite, of shape ({elements},) or ({elements}, 2), and given without rows")
    return np.stack([places, 0 * places], 1) if places.ndim == 1 else places, f"{elements} elements at given positions"


def _elements_of(problem: Problem, surface: int | None) -> slice:
    sizes = problem.surface_sizes or (problem.elements,)
    if surface is None and len(sizes) > 1:
        raise InputError(f"the problem has {len(sizes)} surfaces; choose one with surface=, counting from 0")
    require_count("surface", surface or 0, 0, len(sizes) - 1)
    first = sum(sizes[: surface or 0])
    return slice(first, first + sizes[surface or 0])


def plot_beams(
    problem: Problem,
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    rows: int = 1,
    positions: Any = None,
    elevation_deg: float = 0.0,
    surface: int | None = None,
) -> "Axes":
    """The power that the surface sends at each angle on both sides, for each user's streams, in dB below the peak.

    For user k it is ‖a diag(v) G W_k‖², where a_n = exp(2πj (y_n cos ε sin θ + z_n sin ε)) is the row of a distant
    user at the angle θ from the normal towards +y, and at the elevation ε. Elements are isotropic.

    Args:
        problem: One realization.
        solution: Its design.
        ax: Polar axes, made if not given, with the transmission side on the right. Ordinary axes get degrees along
            x: θ on the transmission side, and 180° - θ on the reflection side.
        rows: The elements lie half a wavelength apart along y, in this many rows stacked along z, as under `rician`.
        positions: Another array: each element's y, (N,), or its y and z, (N, 2), in wavelengths.
        elevation_deg: ε.
        surface: Which of several surfaces, counting from 0.
    """
    if np.ndim(solution.v_t) != 1 or np.ndim(problem.G) != 2:
        raise InputError("plot_beams draws one design; take it with problems[0] and solutions[0]")
    check_shapes(problem)
    check_design_shapes(problem, solution.W, solution.v_t, solution.v_r)
    require_number("elevation_deg", elevation_deg, -90, 90)
    own = _elements_of(problem, surface)
    places, assumed = _array(own.stop - own.start, rows, positions)
    incident = (np.asarray(problem.G, complex) @ np.asarray(solution.W, complex))[own]
    # Fine enough for the narrowest beam of this aperture.
    angles = np.linspace(-np.pi / 2, np.pi / 2, 1 + 720 * (1 + int(min(np.ptp(places[:, 0]) // 32, 7))))
    up, sides = np.deg2rad(elevation_deg), []
    for v in (solution.v_t, solution.v_r):
        leaving = (np.asarray(v)[own] * np.exp(2j * np.pi * places[:, 1] * np.sin(up)))[:, None] * incident
        sent = [np.exp(2j * np.pi * places[:, 0] * np.cos(up) * np.sin(angle)) @ leaving for angle in angles]
        sides.append((np.abs(sent) ** 2).reshape(len(angles), problem.users, -1).sum(-1))
    power, turn = np.concatenate([sides[0], sides[1][::-1]]), np.concatenate([angles, np.pi + angles])
    if not power.any():
        raise InputError("this surface sends nothing, so it has no beams to draw")
    level = 10 * np.log10(np.maximum(power / power.max(), 10 ** (-RANGE_DB / 10)))

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5, 5), layout="constrained", subplot_kw={"projection": "polar"})[1]
    polar = ax.name == "polar"
    along = np.asarray if polar else np.rad2deg
    for user, line in enumerate(level.T):
        ax.plot(along(turn), line, _DASHES[user % len(_DASHES)], linewidth=1, label=f"user {user + 1}")
    ticks = np.arange(-90, 270, 30)
    names = [f"{min(tick, 180 - tick)}°".replace("-", "−") for tick in ticks]
    ax.set_xticks(np.deg2rad(ticks % 360) if polar else ticks, names)
    ax.set_yticks([-20, -10, 0], ["−20", "−10", "0 dB"], fontsize="small")
    ax.set_ylim(-RANGE_DB, 1)
    for edge in (-np.pi / 2, np.pi / 2):
        ax.axvline(float(along(edge)), color="0.2", linewidth=1.5)
    order = "reflection (left) and transmission (right)" if polar else "transmission (left) and reflection (right)"
    tilt = f", at {elevation_deg:g}° of elevation" if elevation_deg else ""
    ax.set_xlabel(f"Angle from the normal: {order}\nAssumes {assumed}{tilt}", fontsize="small")
    ax.grid(True, color="0.9", linewidth=0.5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.07 if polar else 1), ncols=4, frameon=False, fontsize="small")
    return ax
