"""Two base stations jointly serve the users at the edge of their cells, where a surface stands.

Their antennas are stacked into one array, and each station has a power budget of its own. Maximise the least rate.

Source: Hua, Wu, Ng, Zhao and Yang (2021), "Intelligent reflecting surface-aided joint processing coordinated multipoint
transmission", IEEE Transactions on Communications.
"""

import jax
import numpy as np
from common import curves, decibels, grid, main, rayleigh, solve_all, where_feasible
from matplotlib.figure import Figure

import psagml

CELLS, ANTENNAS_IN_A_CELL = 2, 2
BUDGETS = (0.1, 0.3, 1.0, 3.0, 10.0)


class Cells(psagml.System):
    def metrics(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        return {"cell_power": (abs(design.beams) ** 2).reshape(CELLS, -1).sum(1)}


def solve(users: int = 3, elements: int = 16, draws: int = 4) -> tuple[psagml.Problem, psagml.Solution]:
    """The batch's first half has the surface. In its second half nothing reaches the surface."""
    strength, budget, draw = grid([0.2, 0.0], BUDGETS, range(draws))
    antennas = CELLS * ANTENNAS_IN_A_CELL
    problems = psagml.Problem(
        G=strength[:, None, None] * rayleigh(0, draws, elements, antennas)[draw],
        H_r=rayleigh(1, draws, users, elements)[draw],
        H_d=rayleigh(2, draws, users, antennas)[draw],
        surface="reflect",
        power=CELLS * budget,
        objective="max-min",
        system=Cells(),
        at_most={"cell_power": budget[:, None]},
    )
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    with_surface, without = np.reshape(where_feasible(found), (2, len(BUDGETS), -1)).mean(2)
    rates = {"with the surface": with_surface, "without it": without}
    return curves(decibels(BUDGETS), rates, "budget of each base station (dB)", "mean least rate (bit/s/Hz)")


if __name__ == "__main__":
    main(__file__, solve, plot)
