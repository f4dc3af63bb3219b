"""Sensing beside communication: the least Cramér–Rao bound at which a user still has its SINR.

The base station estimates an extended target's response matrix from the echo of all its beams. With R for their
covariance, the bound is proportional to tr(R⁻¹). Further beams give R full rank, and the user hears them as noise.

Source: Liu, Liu, Li, Masouros and Eldar (2022), "Cramér-Rao bound optimization for joint radar-communication
beamforming", IEEE Transactions on Signal Processing. The surface, through which the user is served, is added here.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, grid, main, rayleigh, solve_all, where_feasible
from matplotlib.figure import Figure

import psagml

ANTENNAS, POWER = 4, 1.0
LOADING = 1e-5  # of the power, so that a singular R has a large bound and not a generalised inverse
SIZES, SINRS_DB = (13, 14, 16), (16.0, 18.0, 20.0, 21.0, 22.0, 23.0, 24.0)
G = np.exp(1j * np.add.outer(0.7 * np.arange(max(SIZES)), 1.9 * np.arange(ANTENNAS)))  # a line of sight
H_R = rayleigh(0, 1, max(SIZES))


class Radar(psagml.System):
    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"radar_beams": psagml.Beams(problem.antennas - problem.users)}

    def metrics(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        R = design.beams @ design.beams.conj().T + LOADING * problem.power * jnp.eye(problem.antennas)
        heard = abs(psagml.composite_channel(problem, design.v_t, design.v_r) @ design.beams)[0] ** 2
        return {
            "crb": jnp.trace(psagml.hermitian_inverse(R)).real,
            "sinr": heard[0] / (heard[1:].sum() + problem.noise_power),
        }


def solve() -> tuple[psagml.Problem, psagml.Solution]:
    size, sinr_db = grid(SIZES, SINRS_DB)
    is_present = np.arange(max(SIZES)) < size[:, None]  # one shape for all sizes compiles once
    problems = psagml.Problem(
        G=G * is_present[:, :, None],
        H_r=H_R,
        surface="reflect",
        power=POWER,
        system=Radar(),
        objective=psagml.Minimize(lambda metrics: metrics["crb"]),
        at_least={"sinr": 10 ** (sinr_db / 10)},
    )
    return problems, solve_all(problems, psagml.General(steps=600))  # the optimum is steep near the highest SINR


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    rows = decibels(where_feasible(found)).reshape(len(SIZES), -1)
    bounds = {f"{size} elements": row for size, row in zip(SIZES, rows, strict=True)}
    radar_alone = {"radar alone": decibels(ANTENNAS**2 / POWER)}
    return curves(SINRS_DB, bounds, "SINR of the user (dB)", "Cramér–Rao bound, tr(R⁻¹) (dB)", radar_alone)


if __name__ == "__main__":
    main(__file__, solve, plot)
