"""OFDMA: each subcarrier serves one user, under one surface for the whole band.

Maximise the least rate over the assignment, each subcarrier's power and the surface. The baseline lets the users take
turns along the band, and optimises the rest.

Source: Yang, Zhang and Zhang (2020), "IRS-enhanced OFDMA: joint resource allocation and passive beamforming
optimization", IEEE Wireless Communications Letters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, grid, main, rayleigh, solve_all
from matplotlib.figure import Figure

import psagml

SUBCARRIERS, ELEMENTS, USERS = 6, 8, 2
POWERS = (1.0, 3.0, 10.0, 30.0, 100.0)


class Ofdma(psagml.System):
    per_slice = {"assigned": True}

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"assigned": psagml.Choice((), problem.users)}

    def metrics(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        """The base station has one antenna, and all of a subcarrier's power goes to the user that has it."""
        gain = abs(psagml.composite_channel(problem, design.v_t, design.v_r)[:, 0]) ** 2
        power = (abs(design.W) ** 2).sum()
        return {"rates": design.variables["assigned"] * jnp.log2(1 + power * gain / problem.noise_power)}


def solve(draws: int = 3) -> tuple[psagml.Problem, psagml.Solution, psagml.Solution]:
    power, draw = grid(POWERS, range(draws))
    problems = psagml.Problem(
        G=rayleigh(0, draws, SUBCARRIERS, ELEMENTS, 1)[draw] / ELEMENTS,
        H_t=rayleigh(1, draws, SUBCARRIERS, 1, ELEMENTS)[draw],
        H_r=rayleigh(2, draws, SUBCARRIERS, 1, ELEMENTS)[draw],
        H_d=rayleigh(3, draws, SUBCARRIERS, USERS, 1)[draw],
        power=power,
        objective="max-min",
        slices=psagml.Subcarriers(SUBCARRIERS),
        system=Ofdma(),
    )
    in_turn = np.eye(USERS)[np.arange(SUBCARRIERS) % USERS]
    return problems, solve_all(problems), solve_all(problems, fixed={"assigned": in_turn})


def plot(problems: psagml.Problem, found: psagml.Solution, in_turn: psagml.Solution) -> Figure:
    solutions = {"optimised assignment": found, "users in turn": in_turn}
    rates = {name: solved.value.reshape(len(POWERS), -1).mean(1) for name, solved in solutions.items()}
    return curves(decibels(POWERS), rates, "mean power of a subcarrier (dB)", "least rate (bit/s/Hz)")


if __name__ == "__main__":
    main(__file__, solve, plot)
