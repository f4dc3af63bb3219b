"""Changing one discrete choice at a time, where a gradient sees nothing but steps.

Keeping only the changes that gain would stop at any design from which two changes are needed, such as a swap of two
elements' sides. So a copy of a good start is first forced to change a few sites at random, whatever that costs, and
the other sites then answer.

A sweep judges a change with the continuous coordinates as they are. At a kink of the objective, a good change may lose
until those are fitted again. So other copies only change a few sites at random, and are judged after the fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from psagml.optim.multistart.gradient_step import Population, assess
from psagml.optim.multistart.landscape import DiscreteChoices, Landscape, Points
from psagml.optim.multistart.schedule import StepSettings

# The most sites that one sweep visits. Each reading takes time in proportion to their number, and among very many one
# site matters little. Different starts then visit different ones.
MOST_SITES = 32
MOST_FORCED = 3


class _Sweep(NamedTuple):
    before_site: Points  # as they were when the current site's turn came
    best: Points
    merit: Float[Array, " lanes"]  # of the best
    unit: Float[Array, " lanes"]  # of the first reading, in which all merits are measured


def swept(
    landscape: Landscape,
    population: Population,
    now: StepSettings,
    sweeps: Bool[Array, ""] | bool,
    noise: Float[Array, "rows lanes"],
    forced: Int[Array, " lanes"],
) -> Points:
    """The points after each site in turn has taken the best of its alternatives, if that beats its own choice.

    Args:
        sweeps: Whether to do it at all.
        noise: Random numbers, at least one for each site, which order each lane's visits.
        forced: How many of a lane's first sites take their best alternative even at a loss.
    """
    discrete = landscape.discrete
    assert discrete is not None
    visits = jnp.argsort(noise[: discrete.sites], axis=0)

    def attempt(number: Array, sweep: _Sweep) -> _Sweep:
        # The first attempt only reads the points as they are, which is cheaper than compiling a reading twice.
        only_reads = number == 0
        visit, alternative = divmod(jnp.maximum(number - 1, 0), discrete.alternatives)
        before_site = jnp.where(alternative == 0, sweep.best, sweep.before_site)
        sites = visits[visit]
        trial = jnp.where(
            only_reads, sweep.best, discrete.changed(before_site, sites, jnp.full_like(sites, alternative))
        )
        found = assess(landscape, trial, population, now)
        unit = jnp.where(only_reads, found.unit, sweep.unit)
        to_beat = jnp.where((alternative == 0) & (visit < forced), -jnp.inf, sweep.merit)
        best = jnp.where((found.merit(unit) > to_beat)[None], trial, sweep.best)
        return _Sweep(before_site, best, jnp.fmax(found.merit(unit), to_beat), unit)

    attempts = sweeps * (min(discrete.sites, MOST_SITES) * discrete.alternatives + 1)
    first = _Sweep(population.points, population.points, jnp.full_like(population.value, -jnp.inf), population.unit)
    return jax.lax.fori_loop(0, attempts, attempt, first).best


def changed_at_random(
    discrete: DiscreteChoices, points: Points, noise: Float[Array, "rows lanes"], counts: Int[Array, " lanes"]
) -> Points:
    """The points with `counts` random sites of each lane at random alternatives, from uniform noise in [0, 1)."""
    visits = jnp.argsort(noise[: discrete.sites], axis=0)

    def change(number: Array, points: Points) -> Points:
        alternatives = (noise[-1 - number] * discrete.alternatives).astype(visits.dtype)
        return jnp.where((number < counts)[None], discrete.changed(points, visits[number], alternatives), points)

    return jax.lax.fori_loop(0, min(MOST_FORCED, discrete.sites), change, points)
