"""Where along a road should a surface stand?

The base station is at 0 m, the user at 100 m, and the surface `offset` metres to the side. Both hops are in free
space, and the direct path is blocked. Maximise the rate over the position and the phases.

Source: Wu, Zhang, Zheng, You and Zhang (2021), "Intelligent reflecting surface-aided wireless communications: a
tutorial", IEEE Transactions on Communications.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, grid, main, solve_all
from matplotlib.figure import Figure

import psagml

LENGTH, WAVELENGTH, ELEMENTS = 100.0, 0.1, 16
BASE_STATION, USER = np.array([[0.0, 0.0]]), np.array([[LENGTH, 0.0]])
OFFSETS = (10.0, 30.0, 60.0)
POSITIONS = np.array([0.0, 5, 10, 20, 35, 50, 65, 80, 90, 95, 100])


class Placement(psagml.System):
    offset: float = psagml.array()
    nearest: float = psagml.array(default=0.0)
    farthest: float = psagml.array(default=LENGTH)

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"position": psagml.Interval((), self.nearest, self.farthest)}

    def channel(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        along = design.variables["position"] + (np.arange(ELEMENTS) - (ELEMENTS - 1) / 2) * WAVELENGTH / 2
        elements = jnp.stack([along, jnp.full(ELEMENTS, self.offset)], axis=1)
        return {
            "G": psagml.line_of_sight(elements, BASE_STATION, WAVELENGTH, reference_gain=1.0),
            "H_r": psagml.line_of_sight(USER, elements, WAVELENGTH, reference_gain=1.0),
        }


def solve() -> tuple[psagml.Problem, psagml.Solution]:
    """For each offset, the surface held at each of `POSITIONS`, and then free to stand anywhere."""
    offset, nearest = grid(OFFSETS, [*POSITIONS, 0.0])
    _, farthest = grid(OFFSETS, [*POSITIONS, LENGTH])
    problems = psagml.Problem(
        G=np.ones((ELEMENTS, 1)),  # the hook replaces both links
        H_r=np.ones((1, ELEMENTS)),
        surface="reflect",
        power=1e6,
        system=Placement(offset, nearest, farthest),
    )
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    snr = decibels(2**found.wsr - 1).reshape(len(OFFSETS), -1)
    held = {f"{offset:g} m off the road": row[:-1] for offset, row in zip(OFFSETS, snr, strict=True)}
    figure = curves(POSITIONS, held, "position of the surface (m)", "SNR (dB)")
    chosen = found.variables["position"].reshape(snr.shape)[:, -1]
    figure.axes[0].plot(chosen, snr[:, -1], "k*", markersize=11, label="optimised position")
    figure.axes[0].legend(fontsize=8)
    return figure


if __name__ == "__main__":
    main(__file__, solve, plot)
