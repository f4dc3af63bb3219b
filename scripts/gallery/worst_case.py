"""The least power that guarantees a rate for every channel error of bounded size.

The cascaded channel diag(h) G is known up to an error of Frobenius norm ξ, which is `error` times its own. At worst
that takes ξ ‖v‖ ‖w‖ from the received amplitude |a w|. Minimise the power, such that one user still has its rate.

Source: Zhou, Pan, Ren, Wang and Nallanathan (2020), "A framework of robust transmission design for IRS-aided MISO
communications with imperfect cascaded channels", IEEE Transactions on Signal Processing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, decibels, grid, main, rayleigh, solve_all, where_feasible
from matplotlib.figure import Figure

import psagml

ELEMENTS, ANTENNAS = 16, 4
ERRORS, RATES = (0.0, 0.2, 0.4, 0.6), (1.0, 2.0, 3.0, 4.0, 5.0)
G = np.exp(1j * np.add.outer(0.7 * np.arange(ELEMENTS), 1.9 * np.arange(ANTENNAS)))  # a line of sight
H_R = rayleigh(0, 1, ELEMENTS)


class WorstCase(psagml.System):
    error: float = psagml.array()

    def metrics(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        radius = self.error * jnp.linalg.norm(problem.H_r.T * problem.G)
        estimated = abs(psagml.composite_channel(problem, design.v_t, design.v_r) @ design.W)[0]
        worst = estimated - radius * jnp.linalg.norm(design.v_r) * jnp.linalg.norm(design.W)
        return {"worst_amplitude": worst / jnp.sqrt(problem.noise_power)}


def solve() -> tuple[psagml.Problem, psagml.Solution]:
    error, rate = grid(ERRORS, RATES)
    problems = psagml.Problem(
        G,
        H_r=H_R,
        surface="reflect",
        objective="power",
        system=WorstCase(error),
        at_least={"worst_amplitude": np.sqrt(2**rate - 1)[:, None]},
    )
    return problems, solve_all(
        problems, psagml.General(steps=600)
    )  # the default steps end up to 6% above the least power


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    exact, *robust = decibels(where_feasible(found)).reshape(len(ERRORS), -1)
    powers = {f"error up to {error:.0%}": row for error, row in zip(ERRORS[1:], robust, strict=True)}
    return curves(RATES, powers, "guaranteed rate (bit/s/Hz)", "least power (dB)", {"exact channel": exact})


if __name__ == "__main__":
    main(__file__, solve, plot)
