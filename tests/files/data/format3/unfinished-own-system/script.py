"""A user's run with a system of their own. The release of format 3 was interrupted in it, and left `progress`.

Usage: python script.py PROGRESS_FOLDER RESULT.npz
"""

import sys

import jax
import jax.numpy as jnp

import psagml


class Distortion(psagml.System):
    """Each user hears a noise in proportion to the transmit power."""

    level: float = psagml.array(default=0.01)

    def metrics(self, problem, design):
        sent = (jnp.abs(design.W) ** 2).sum()
        return {"noise": jnp.full(problem.users, problem.noise_power + self.level * sent)}


jax.config.update("jax_disable_most_optimizations", True)
key = jax.random.key(0)
scenario = psagml.Scenario(elements=2, antennas=2, users_t=1, users_r=1, system=Distortion(0.02))
method = psagml.General(starts=1, steps=5)
solutions = psagml.solve_many(key, scenario, method, realizations=3, progress_dir=sys.argv[1])
psagml.save_result(sys.argv[2], solutions)
