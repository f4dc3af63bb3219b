"""Changing one discrete choice at a time, where a gradient sees nothing but steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from psagml.optim.multistart.gradient_step import Population, assess
from psagml.optim.multistart.landscape import DiscreteChoices, Landscape, Points
from psagml.optim.multistart.schedule import StepSettings

# The most sites that one sweep visits. Each reading takes time in proportion to their number, and among very many one
# site matters little. Successive sweeps then visit different ones.
MOST_SITES = 32
MOST_CHANGES = 3  # at random, in one copy of a start


def swept(
    landscape: Landscape, population: Population, now: StepSettings, sweeps: Int[Array, ""] | int, offset: Array
) -> Points:
    """The points after each site in turn has taken the best of its alternatives, if that is better than its own choice.

    Args:
        sweeps: How many times to go through the sites.
        offset: The number of the first site to visit.
    """
    discrete = landscape.discrete
    assert discrete is not None
    each_lane = jnp.ones(len(population.value), jnp.int32)

    def attempt(number: Array, carry: tuple[Points, Points, Array, Array]) -> tuple[Points, Points, Array, Array]:
        """The first attempt only reads the points as they are, which is cheaper than compiling a reading twice."""
        before_site, best, best_merit, unit = carry
        visit, alternative = divmod(jnp.maximum(number - 1, 0), discrete.alternatives)
        before_site = jnp.where(alternative == 0, best, before_site)
        changed = discrete.changed(
            before_site, each_lane * ((offset + visit) % discrete.sites), each_lane * alternative
        )
        trial = jnp.where(number == 0, best, changed)
        found = assess(landscape, trial, population, now)
        unit = jnp.where(number == 0, found.unit, unit)
        is_better = found.merit(unit) > best_merit
        return before_site, jnp.where(is_better[None], trial, best), jnp.fmax(found.merit(unit), best_merit), unit

    attempts = sweeps * (min(discrete.sites, MOST_SITES) * discrete.alternatives + 1)
    first = population.points, population.points, jnp.full_like(population.value, -jnp.inf), population.unit
    return jax.lax.fori_loop(0, attempts, attempt, first)[1]


def changed_at_random(
    discrete: DiscreteChoices, points: Points, changes: Int[Array, " lanes"], noise: Float[Array, "rows lanes"]
) -> Points:
    """The points with this many choices changed at random in each lane. The noise is standard normal."""

    def pick(row: Array, count: int) -> Int[Array, " lanes"]:
        """One of `count`, evenly. The later digits of a normal number are as good as uniform."""
        return (jnp.abs(noise[row % len(noise)]) * 9973).astype(jnp.int32) % count

    def change(number: Array, points: Points) -> Points:
        applies: Bool[Array, " lanes"] = number < changes
        changed = discrete.changed(
            points, pick(2 * number, discrete.sites), pick(2 * number + 1, discrete.alternatives)
        )
        return jnp.where(applies[None], changed, points)

    return jax.lax.fori_loop(0, MOST_CHANGES, change, points)
