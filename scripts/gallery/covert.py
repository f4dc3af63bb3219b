"""Covert communication: the highest rate at which a warden can hardly tell that anything is sent.

The warden listens for L symbols at the signal-to-noise ratio x. Its two chances of error sum to at least 1 − ε if the
divergence L (ln(1 + x) − x / (1 + x)) is at most 2 ε². That grows with x, so it is a cap on the warden's power.

Source: Zhou, Yan, Wu, Shu and Ng (2022), "Intelligent reflecting surface (IRS)-aided covert wireless communications
with delay constraints", IEEE Transactions on Wireless Communications.
"""

import numpy as np
from common import curves, grid, main, rayleigh, solve_all, where_feasible
from matplotlib.figure import Figure
from scipy.optimize import brentq

import psagml

SYMBOLS = 100
EPSILONS = (0.02, 0.05, 0.1, 0.15, 0.2)


def largest_covert_snr(epsilon: float) -> float:
    return brentq(lambda x: SYMBOLS * (np.log1p(x) - x / (1 + x)) - 2 * epsilon**2, 0, 1)


def solve(elements: int = 8, draws: int = 8) -> tuple[psagml.Problem, psagml.Solution]:
    """The batch's first half has the surface. In its second half nothing reaches the surface."""
    strength, cap, draw = grid([0.1, 0.0], [largest_covert_snr(epsilon) for epsilon in EPSILONS], range(draws))
    problems = psagml.Problem(
        G=strength[:, None, None] * rayleigh(0, draws, elements, 1)[draw],
        H_r=rayleigh(1, draws, 1, elements)[draw],
        H_d=rayleigh(2, draws, 1, 1)[draw],
        L_r=rayleigh(3, draws, 1, elements)[draw],  # the warden is a listener
        L_d=rayleigh(4, draws, 1, 1)[draw],
        surface="reflect",
        power=1.0,
        at_most={"received_power": cap[:, None]},
    )
    return problems, solve_all(problems, psagml.General(steps=600))  # the default steps end up to 2% short


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    with_surface, without = where_feasible(found).reshape(2, len(EPSILONS), -1).mean(2)
    rates = {"with the surface": with_surface, "without it": without}
    return curves(EPSILONS, rates, "ε, by which the warden may beat a guess", "mean covert rate (bit/s/Hz)")


if __name__ == "__main__":
    main(__file__, solve, plot)
