"""An antenna that can move within a square, to where its paths add up.

Path l has the coefficient b_l and the direction u_l, so at the position r, in wavelengths, the channel is
Σ_l b_l exp(j 2π u_l · r). Maximise its gain over r. There is no surface here.

Source: Zhu, Ma and Zhang (2024), "Modeling and performance analysis for movable antenna enabled wireless
communications", IEEE Transactions on Wireless Communications.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, grid, main, rayleigh, solve_all
from matplotlib.figure import Figure

import psagml

PATHS = 5
SIDES = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0)  # of the square, in wavelengths


class Movable(psagml.System):
    side: float = psagml.array()
    paths: np.ndarray = psagml.array("L", kind=complex)
    directions: np.ndarray = psagml.array("L", "xy")

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"position": psagml.Interval((2,), -self.side / 2, self.side / 2)}

    def channel(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        phases = 2 * np.pi * self.directions @ design.variables["position"]
        return {"H_d": (self.paths @ jnp.exp(1j * phases)).reshape(1, 1)}


def solve(draws: int = 32) -> tuple[psagml.Problem, psagml.Solution]:
    side, draw = grid(SIDES, range(draws))
    paths = rayleigh(0, draws, PATHS) / np.sqrt(PATHS)
    in_space = np.random.default_rng(1).normal(size=(draws, PATHS, 3))
    directions = (in_space / np.linalg.norm(in_space, axis=2, keepdims=True))[:, :, :2]
    problems = psagml.Problem(H_d=np.ones((1, 1)), power=1.0, system=Movable(side, paths[draw], directions[draw]))
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    paths = problems.systems[0].paths
    gain = (2**found.wsr - 1).reshape(len(SIDES), -1).mean(1)
    references = {
        "all paths in phase": np.mean(abs(paths).sum(1) ** 2),
        "fixed at the centre": np.mean(abs(paths.sum(1)) ** 2),
    }
    return curves(SIDES, {"movable": gain}, "side of the square (wavelengths)", "mean channel gain", references)


if __name__ == "__main__":
    main(__file__, solve, plot)
