"""A particle swarm over all of a problem's coordinates, as a start for the general search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from psagml.aliases import AnyArray
from psagml.optim import lagrangian, multistart, swarm
from psagml.optim.multistart import Landscape

_PENALTY = 1.0  # on the excesses over the bounds. Like the search's first, it is mild


def swarm_bests(
    key: PRNGKeyArray, landscape: Landscape, particles: Float[Array, "D P"], schedule: Float[AnyArray, "iterations 3"]
) -> Float[Array, "D P"]:
    """Each particle's best point, the best first. Its fitness is the objective, less a penalty on missed bounds.

    Args:
        particles: The first positions. The swarm's box is the least that holds them.
        schedule: A row of `swarm.Coefficients` for each iteration.
    """
    count = particles.shape[1]
    one = jnp.ones((), particles.dtype)

    def iterate(
        carry: tuple[swarm.State, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[swarm.State, Array], None]:
        (state, unit), (seeds, coefficients) = carry, inputs
        reading = landscape.read(landscape.confine(state.position.T), one, False)
        # The objective keeps the unit of the first iteration, so that fitnesses stay comparable.
        unit = jnp.where(unit > 0, unit, jnp.nan_to_num(reading.unit, posinf=0).mean())
        scales = lagrangian.scale_of(landscape.limits[:, None], jnp.abs(reading.bounded).mean(1, keepdims=True))
        excesses = multistart.excesses(landscape, reading, jnp.broadcast_to(scales, reading.bounded.shape))
        no_multipliers = 0 * excesses
        fitness = reading.value / unit - lagrangian.cost(excesses, no_multipliers, _PENALTY * one)
        state = swarm.move(seeds, swarm.with_fitness(state, fitness), swarm.Coefficients(*coefficients))
        return (state, unit), None

    scatter_key, moves_key = jax.random.split(key)
    first = swarm.scatter(scatter_key, particles.min(1), particles.max(1), count, particles.T)
    (state, _), _ = jax.lax.scan(iterate, (first, 0 * one), swarm.loop_inputs(moves_key, count, schedule, one.dtype))
    return state.best_position[jnp.argsort(-state.best_fitness)].T
