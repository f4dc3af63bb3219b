"""A drone flies from a start to an end, and serves a user through a surface on a wall.

Each time slot has its own position and its own phases, and the direct path is blocked. Maximise the mean rate, such
that no step from one slot to the next is longer than the drone can fly.

Source: Li, Duo, Yuan, Liang and Di Renzo (2020), "Reconfigurable intelligent surface assisted UAV communication: joint
trajectory design and passive beamforming", IEEE Wireless Communications Letters.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, main, rayleigh, solve_all
from matplotlib.figure import Figure

import psagml

SLOTS, ELEMENTS, WAVELENGTH, ALTITUDE = 9, 4, 0.1, 40.0
START, END = np.array([[-100.0, 0.0]]), np.array([[100.0, 0.0]])
SURFACE = np.array([[20.0, 80.0, 10.0 + n * WAVELENGTH / 2] for n in range(ELEMENTS)])
LONGEST_STEPS = np.array([21.0, 24.0, 40.0])  # in metres; the straight line takes steps of 20


class Drone(psagml.System):
    per_slice = {"position": True}

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"position": psagml.Interval((2,), -150.0, 150.0)}

    def channel(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        drone = jnp.append(design.variables["position"], ALTITUDE)
        return {"G": psagml.line_of_sight(SURFACE, drone[None], WAVELENGTH, reference_gain=1.0)}

    def combine(
        self, problem: psagml.Problem, design: psagml.Design, each: Mapping[str, jax.Array]
    ) -> dict[str, jax.Array]:
        path = jnp.concatenate([START, design.variables["position"], END])
        return {"squared_steps": (jnp.diff(path, axis=0) ** 2).sum(1)}


def solve() -> tuple[psagml.Problem, psagml.Solution]:
    problems = psagml.Problem(
        G=np.ones((ELEMENTS, 1)),  # the hook replaces it
        H_r=rayleigh(0, 1, ELEMENTS),
        surface="reflect",
        power=1e4,
        slices=psagml.Slots(SLOTS),
        system=Drone(),
        at_most={"squared_steps": LONGEST_STEPS[:, None] ** 2},
    )
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    figure = curves([], {}, "x (m)", "y (m)")
    axes = figure.axes[0]
    for index in np.flatnonzero(found.feasible):
        path = np.concatenate([START, found.variables["position"][index], END])
        label = f"steps of {LONGEST_STEPS[index]:g} m: {found.wsr[index]:.2f} bit/s/Hz"
        axes.plot(*path.T, marker="o", markersize=4, label=label)
    axes.plot(*np.concatenate([START, END]).T, "--", color="0.3", label="straight line")
    axes.plot(*SURFACE[0, :2], "k*", markersize=11, label="surface", zorder=1)
    axes.set_ylim(-5, 130)
    axes.legend(fontsize=8, loc="upper left")
    return figure


if __name__ == "__main__":
    main(__file__, solve, plot)
