"""A base station sends to a user on one side of a STAR-RIS while it receives from a user on the other.

A share `leak` of its own power remains in its receiver, and the downlink user hears the uplink user over a path of
fixed gain. Minimise the sum of both powers, such that each direction has its rate. In half duplex each direction has
half the time and the whole surface.

Source: Wang, Guan, Yu and Zhao (2022), "Transmit power optimization of simultaneous transmission and reflection RIS
assisted full-duplex communications", IEEE Access.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, main, rayleigh, solve_all, where_feasible
from matplotlib.figure import Figure

import psagml

ELEMENTS, RATE, POWER, BETWEEN_USERS = 16, 4.0, 100.0, 0.01
LEAKS_DB = np.array([-20.0, -15.0, -10.0, -6.0, -3.0, 0.0, 2.0])
G, DOWNLINK, UPLINK = rayleigh(0, ELEMENTS, 1) / 4, rayleigh(1, 1, ELEMENTS), rayleigh(2, 1, ELEMENTS)


class FullDuplex(psagml.System):
    leak: float = psagml.array()

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"uplink_power": psagml.Interval((), 0.0, problem.power)}

    def metrics(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        up, down = design.variables["uplink_power"], (abs(design.W) ** 2).sum()
        gain = (abs(psagml.composite_channel(problem, design.v_t, design.v_r, listeners=True)) ** 2).sum()
        return {
            "noise": problem.noise_power + BETWEEN_USERS * up,
            "uplink_rate": jnp.log2(1 + up * gain / (problem.noise_power + self.leak * down)),
            "total_power": up + down,
        }


def solve() -> tuple[psagml.Problem, psagml.Solution]:
    problems = psagml.Problem(
        G,
        H_t=DOWNLINK,
        L_r=UPLINK,  # the link is reciprocal, so a listener's channel is also that of a sender in its place
        power=POWER,
        system=FullDuplex(10 ** (LEAKS_DB / 10)),
        objective=psagml.Minimize(lambda metrics: metrics["total_power"]),
        min_rates=RATE,
        at_least={"uplink_rate": RATE},
    )
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    best_gains = (abs(np.concatenate([DOWNLINK, UPLINK])) @ abs(G)) ** 2
    half_duplex = {"half duplex": decibels(np.mean((2 ** (2 * RATE) - 1) / best_gains))}
    powers = {"full duplex": decibels(where_feasible(found))}
    return curves(LEAKS_DB, powers, "self-interference that remains (dB)", "least total power (dB)", half_duplex)


if __name__ == "__main__":
    main(__file__, solve, plot)
