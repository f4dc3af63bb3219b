"""The least power that serves a user on each side of a STAR-RIS, under its three protocols.

The protocols are energy splitting, mode switching and time switching. In unicast each user has its own message, and in
multicast both want the same. Minimise the power, such that each user has a given rate. The baseline is two
conventional surfaces of half the size, of which one transmits and one reflects.

Source: Mu, Liu, Guo, Lin and Schober (2022), "Simultaneously transmitting and reflecting (STAR) RIS aided wireless
communications", IEEE Transactions on Wireless Communications.
"""

import dataclasses

import numpy as np
from common import curves, decibels, grid, main, rayleigh, solve_all, where_feasible
from matplotlib.figure import Figure

import psagml

ELEMENTS = 10
PROTOCOLS = {
    "ES": psagml.Surface("es"),
    "MS": psagml.Surface("ms"),
    "TS": psagml.Surface("ts", time_share="free"),
    "halves": psagml.Surface("halves"),
}
GROUPS = {"unicast": (0, 1), "multicast": (0, 0)}  # unicast is multicast in which each user is a group


def solve(
    antennas: int = 2, rates: tuple[float, ...] = (0.5, 1.0, 2.0, 3.0, 4.0), draws: int = 3
) -> tuple[psagml.Problem, dict[str, psagml.Solution]]:
    service, rate, draw = grid(range(len(GROUPS)), rates, range(draws))
    problems = psagml.Problem(
        G=rayleigh(0, draws, ELEMENTS, antennas)[draw],
        H_t=rayleigh(1, draws, 1, ELEMENTS)[draw],
        H_r=rayleigh(2, draws, 1, ELEMENTS)[draw],
        power=100.0,
        objective="power",
        min_rates=rate[:, None],
        system=psagml.Multicast(np.array(list(GROUPS.values()))[service]),
    )
    found = {name: solve_all(dataclasses.replace(problems, surface=surface)) for name, surface in PROTOCOLS.items()}
    return problems, found


def plot(problems: psagml.Problem, found: dict[str, psagml.Solution]) -> Figure:
    rates = np.unique(problems.min_rates)
    figure = curves([], {}, "rate of each user (bit/s/Hz)", "mean least power (dB)")
    axes = figure.axes[0]
    for number, (protocol, solutions) in enumerate(found.items()):
        means = where_feasible(solutions).reshape(len(GROUPS), len(rates), -1).mean(2)
        for service, row, style in zip(GROUPS, means, ("o-", "x--"), strict=True):
            axes.plot(rates, decibels(row), style, color=f"C{number}", markersize=4, label=f"{protocol}, {service}")
    axes.legend(fontsize=7, ncols=2)
    return figure


if __name__ == "__main__":
    main(__file__, solve, plot)
