"""Users harvest energy from the base station, and then spend it on sending, one after another.

Slot 0 carries the energy, and user k sends in slot k + 1. Each slot has a surface of its own. With the shares τ of the
time, user k's rate is τ_{k+1} log2(1 + E_k gain_k / τ_{k+1}), where E_k is what it harvested. Maximise their sum.

Source: Ju and Zhang (2014), "Throughput maximization in wireless powered communication networks", IEEE Transactions on
Wireless Communications. The surface is added here.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, main, rayleigh, solve_all
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import psagml

ELEMENTS, USERS, EFFICIENCY = 8, 2, 0.5
G, H_T, H_R = rayleigh(0, ELEMENTS, 1) / ELEMENTS, rayleigh(1, 1, ELEMENTS), rayleigh(2, 1, ELEMENTS)


class HarvestThenSend(psagml.System):
    def metrics(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        A = psagml.composite_channel(problem, design.v_t, design.v_r)
        return {"link_gain": (abs(A) ** 2).sum(1), "harvested": EFFICIENCY * (abs(A @ design.W) ** 2).sum(1)}

    def combine(
        self, problem: psagml.Problem, design: psagml.Design, each: Mapping[str, jax.Array]
    ) -> dict[str, jax.Array]:
        shares = design.variables["slot_shares"]
        user_power = shares[0] * each["harvested"][0] / shares[1:]
        gain = jnp.diagonal(each["link_gain"][1:])
        return {"rates": shares[1:] * jnp.log2(1 + user_power * gain / problem.noise_power)}


def solve(powers: ArrayLike = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)) -> tuple[psagml.Problem, psagml.Solution]:
    slots = psagml.Slots(1 + USERS, shares="free")
    problems = psagml.Problem(
        G, H_T, H_R, weights=np.ones(USERS), power=np.array(powers), slices=slots, system=HarvestThenSend()
    )
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    equal_shares = {"slot_shares": np.full(1 + USERS, 1 / (1 + USERS))}
    with_equal_shares = psagml.evaluate(problems, found.W, found.v_t, found.v_r, equal_shares)
    unshifted = np.full(found.v_t.shape, np.sqrt(0.5), complex)
    with_plain_surface = psagml.evaluate(problems, found.W, unshifted, unshifted, found.variables)
    sums = {
        "optimised": found.wsr,
        "the same, with equal shares of time": with_equal_shares.wsr,
        "the same, with no phase shifts": with_plain_surface.wsr,
    }
    return curves(decibels(problems.power), sums, "power of the base station (dB)", "sum rate (bit/s/Hz)")


if __name__ == "__main__":
    main(__file__, solve, plot)
