"""Elements that are connected in groups, so that the surface's matrix is no longer diagonal.

A lossless reciprocal network with the real symmetric reactances X scatters by Θ = I − 2 (jX + I)⁻¹. X is block
diagonal, with a block for each group. Each port also has a phase shifter, which a wave passes on its way in and out, so
the whole is diag(v) Θ diag(v): symmetric and unitary. Maximise one user's gain.

Source: Shen, Clerckx and Murch (2022), "Modeling and architecture design of reconfigurable intelligent surfaces using
scattering parameter network analysis", IEEE Transactions on Wireless Communications.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import curves, grid, main, rayleigh, solve_all
from matplotlib.figure import Figure

import psagml

ELEMENTS = 16
GROUP_SIZES = (1, 2, 4, 8, 16)


class Connected(psagml.System):
    group_size: float = psagml.array()

    def variables(self, problem: psagml.Problem) -> dict[str, psagml.Space]:
        return {"reactances": psagml.Interval((ELEMENTS, ELEMENTS), -np.inf, np.inf)}

    def channel(self, problem: psagml.Problem, design: psagml.Design) -> dict[str, jax.Array]:
        group = jnp.arange(ELEMENTS) // self.group_size
        free = design.variables["reactances"] / self.group_size  # so that a step turns a large group no further
        X = jnp.where(group[:, None] == group[None], free + free.T, 0) / 2
        identity = jnp.eye(ELEMENTS, dtype=problem.G.dtype)
        arriving = design.v_r[:, None] * problem.G  # psagml itself applies v on the way out
        inverse = psagml.hermitian_inverse(X @ X + identity)  # (jX + I)⁻¹ is this times I − jX
        return {"G": arriving - 2 * inverse @ (arriving - 1j * X @ arriving)}


def solve(draws: int = 8) -> tuple[psagml.Problem, psagml.Solution]:
    group_size, draw = grid(np.array(GROUP_SIZES, float), range(draws))
    G, H_r = rayleigh(0, draws, ELEMENTS, 1)[draw], rayleigh(1, draws, 1, ELEMENTS)[draw]
    problems = psagml.Problem(G, H_r=H_r, surface="reflect", power=1.0, system=Connected(group_size))
    return problems, solve_all(problems)


def plot(problems: psagml.Problem, found: psagml.Solution) -> Figure:
    gain = (2**found.wsr - 1).reshape(len(GROUP_SIZES), -1).mean(1)
    limit = np.mean((abs(problems.G) ** 2).sum((1, 2)) * (abs(problems.H_r) ** 2).sum((1, 2)))
    references = {"‖h‖² ‖g‖², the limit of any passive surface": limit, "unconnected": gain[0]}
    figure = curves(GROUP_SIZES, {"connected in groups": gain}, "elements in a group", "mean channel gain", references)
    figure.axes[0].set_xticks(GROUP_SIZES)
    return figure


if __name__ == "__main__":
    main(__file__, solve, plot)
