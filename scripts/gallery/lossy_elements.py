"""Elements whose amplitude depends on their phase.

At the phase θ an element reflects with the amplitude (1 − β_min) ((sin(θ − φ) + 1) / 2)^α + β_min. Maximise one user's
rate. The baseline is designed for ideal elements, and then used on the real ones.

Source: Abeywickrama, Zhang, Wu and Yuen (2020), "Intelligent reflecting surface: practical phase shift model and
beamforming optimization", IEEE Transactions on Communications.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, grid, main, rayleigh, solve_all
from matplotlib.figure import Figure

import psagml

BETA_MIN, ALPHA, PHI = 0.2, 1.6, 0.43 * np.pi
SIZES = (8, 16, 32, 48, 64)


class Lossy(psagml.System):
    least_amplitude: float = psagml.array(default=BETA_MIN)

    def channel(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        sine = (design.v_r * np.exp(-1j * PHI)).imag
        rise = jnp.maximum((sine + 1) / 2, 0) ** ALPHA
        amplitude = (1 - self.least_amplitude) * rise + self.least_amplitude
        return {"G": amplitude[:, None] * problem.G}


def solve(draws: int = 8) -> tuple[psagml.Problem, psagml.Solution]:
    """The batch's first half has real elements, and its second half ideal ones."""
    least_amplitude, size, draw = grid([BETA_MIN, 1.0], SIZES, range(draws))
    is_present = np.arange(max(SIZES)) < size[:, None]  # one shape for all sizes compiles once
    G = rayleigh(0, draws, max(SIZES), 1)[draw] * is_present[:, :, None]
    H_r = rayleigh(1, draws, 1, max(SIZES))[draw]
    problems = psagml.Problem(G, H_r=H_r, surface="reflect", power=1.0, system=Lossy(least_amplitude))
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    on_real_elements = psagml.evaluate(dataclasses.replace(problems, system=Lossy()), *found.parts)
    aware, ideal = (2**found.wsr - 1).reshape(2, len(SIZES), -1).mean(2)
    _, unaware = (2**on_real_elements.wsr - 1).reshape(2, len(SIZES), -1).mean(2)
    gains = {"designed for real elements": decibels(aware), "designed for ideal elements": decibels(unaware)}
    return curves(SIZES, gains, "elements", "mean channel gain (dB)", {"if they were ideal": decibels(ideal)})


if __name__ == "__main__":
    main(__file__, solve, plot)
