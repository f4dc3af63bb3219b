"""Users compute part of a task themselves, and send the rest to a server at the base station.

A task ends soonest if both parts end together. Its latency is then bits / (local + 1 / (1 / link + 1 / server)), where
each is a speed in bit/s. Minimise the mean latency over the shares of the server, the users' powers, the combiners and
the surface.

Source: Bai, Pan, Deng, Elkashlan, Nallanathan and Hanzo (2020), "Latency minimization for intelligent reflecting
surface aided mobile edge computing", IEEE Journal on Selected Areas in Communications.
"""

from collections.abc import Mapping

import jax
import numpy as np
from common import curves, grid, main, rayleigh, solve_all
from matplotlib.figure import Figure

import psagml

ELEMENTS, ANTENNAS, USERS = 16, 2, 2
TASK, BANDWIDTH, LOCAL_SPEED = 0.3, 1.0, 0.5  # in Mbit, MHz and Mbit/s
SERVER_SPEEDS = (2.0, 5.0, 10.0, 20.0, 35.0, 50.0)


class Offloading(psagml.System):
    server_speed: float = psagml.array()

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"server_shares": psagml.Simplex(problem.users)}

    def combine(
        self, problem: psagml.Problem, design: psagml.Design, each: Mapping[str, jax.Array]
    ) -> dict[str, jax.Array]:
        link = BANDWIDTH * each["rates"][0]
        server = self.server_speed * design.variables["server_shares"]
        return {"latency": TASK / (LOCAL_SPEED + link * server / (link + server))}


def solve(draws: int = 4) -> tuple[psagml.Problem, psagml.Solution]:
    """The batch's first half has the surface. In its second half nothing reaches the surface."""
    strength, server_speed, draw = grid([0.2, 0.0], SERVER_SPEEDS, range(draws))
    problems = psagml.Problem(
        G=strength[:, None, None] * rayleigh(0, draws, ELEMENTS, ANTENNAS)[draw],
        H_t=rayleigh(1, draws, 1, ELEMENTS)[draw],
        H_r=rayleigh(2, draws, 1, ELEMENTS)[draw],
        H_d=rayleigh(3, draws, USERS, ANTENNAS)[draw],
        power=1.0,
        system=[psagml.Uplink(), Offloading(server_speed)],
        objective=psagml.Minimize(lambda metrics: metrics["latency"].mean()),
    )
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    with_surface, without = 1000 * np.reshape(found.value, (2, len(SERVER_SPEEDS), -1)).mean(2)
    latencies = {"with the surface": with_surface, "without it": without}
    local = {"no offloading": 1000 * TASK / LOCAL_SPEED}
    return curves(SERVER_SPEEDS, latencies, "speed of the server (Mbit/s)", "mean latency (ms)", local)


if __name__ == "__main__":
    main(__file__, solve, plot)
