"""Learn the swarm's inertia and pulls by evolution strategies, and measure what they are worth.

Usage: python scripts/learn_swarm.py

It finds the best constant settings, then compares them and the shipped schedule with the paper's swarm on fresh
channels. scripts/rebuild_weights.py learns that schedule, with `learn` from here.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import options

import psagml
from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.methods.link import Link
from psagml.methods.paper import coordinates as paper_coordinates
from psagml.methods.paper.plus import LEARNED_SWARM
from psagml.model.precision import prepare_problem
from psagml.optim import swarm
from psagml.optim.evolution import evolve
from psagml.studies.statistics import paired_gain

SEED = 40_000  # far from the seeds that users evaluate with
PARTICLES, ITERATIONS, PAPER_ITERATIONS = 20, 40, 50
SPREAD = (0.08, 0.25, 0.25)  # of the perturbations of the inertia and the two pulls
Channels = tuple[jax.Array, Link]  # a key for each swarm, and its problem


class Sizes(NamedTuple):
    """The defaults are those of the shipped schedule and the published table."""

    regimes: Mapping[str, psagml.Scenario] = {"main": MAIN, "interference": INTERFERENCE_LIMITED}
    pool: int = 1024  # channels of each regime to learn on
    pairs: int = 96  # of opposite perturbations in a generation
    test_channels: int = 512


QUICK = Sizes({"small": options.QUICK_SCENARIO}, pool=8, pairs=2, test_channels=8)


def swarm_wsr(key: jax.Array, link: Link, schedule: jax.Array) -> jax.Array:
    """The swarm's best WSR at the start and after each iteration."""
    fitness = functools.partial(paper_coordinates.fitness, link)
    return swarm.maximize(key, fitness, paper_coordinates.box(link), PARTICLES, schedule)[1]


def links_of(key: jax.Array, scenario: psagml.Scenario, count: int) -> Link:
    def draw(key: jax.Array) -> Link:
        return Link.of(prepare_problem(psagml.sample(key, scenario)))

    return jax.jit(functools.partial(jax.lax.map, draw))(jax.random.split(key, count))


def learn(knots: int, generations: int, sizes: Sizes) -> np.ndarray:
    """The three coefficients at each knot, starting from the paper's. One knot gives constants."""
    data_key, key = jax.random.split(jax.random.key(SEED))
    regimes = zip(jax.random.split(data_key, len(sizes.regimes)), sizes.regimes.values(), strict=True)
    pools = [links_of(pool_key, scenario, sizes.pool) for pool_key, scenario in regimes]

    def trial(key: jax.Array, settings: jax.Array) -> jax.Array:
        index_key, swarm_key = jax.random.split(key)
        index = jax.random.randint(index_key, (), 0, sizes.pool)
        schedule = swarm.scheduled(jnp.maximum(settings, 0), ITERATIONS)
        links = [jax.tree.map(lambda leaf: leaf[index], pool) for pool in pools]
        return sum(swarm_wsr(swarm_key, link, schedule)[-1] for link in links)

    start, spread = (jnp.tile(jnp.array(row), (knots, 1)) for row in (swarm.Coefficients(), SPREAD))
    # One knot's perturbation acts on every iteration at once, so it must be smaller.
    spread = spread / 2 if knots == 1 else spread
    return np.maximum(evolve(key, trial, start, spread=spread, generations=generations, pairs=sizes.pairs), 0)


def compare(constants: np.ndarray, sizes: Sizes) -> None:
    """Paired gains over the paper's 50 iterations, with the schedule squeezed into fewer and fewer."""
    learned = np.stack([LEARNED_SWARM[name] for name in swarm.Coefficients._fields], 1)
    for regime, scenario in sizes.regimes.items():
        data_key, key = jax.random.split(jax.random.key(SEED + 1))
        channels = (jax.random.split(key, sizes.test_channels), links_of(data_key, scenario, sizes.test_channels))
        paper = reached(channels, np.array([swarm.Coefficients()]), PAPER_ITERATIONS)
        constant, scheduled = (reached(channels, knots, ITERATIONS) for knots in (constants, learned))
        print(f"{regime}: the paper's {PAPER_ITERATIONS} iterations reach {paper.mean():.3f}")
        print(f"  constants, {ITERATIONS} iterations: {gain(constant, paper)}")
        print(f"  schedule, {ITERATIONS} iterations: {gain(scheduled, paper)}")
        print(f"  schedule over constants: {gain(scheduled, constant)}")
        for iterations in range(ITERATIONS - 1, 0, -1):
            found = reached(channels, learned, iterations)
            print(f"  schedule, {iterations} iterations: {gain(found, paper)}", flush=True)
            if found.mean() < paper.mean():
                break


@jax.jit
def _histories(channels: Channels, schedule: jax.Array) -> jax.Array:
    return jax.lax.map(lambda pair: swarm_wsr(*pair, schedule), channels, batch_size=8)


def reached(channels: Channels, knots: np.ndarray, iterations: int) -> np.ndarray:
    """Each channel's best WSR under a schedule of this many iterations."""
    # Padded to one length, so that every budget shares a program.
    schedule = np.pad(swarm.scheduled(knots, iterations), ((0, PAPER_ITERATIONS - iterations), (0, 0)))
    return np.asarray(_histories(channels, schedule)[:, iterations], float)


def gain(values: np.ndarray, baseline: np.ndarray) -> str:
    return "{:+.2f} ± {:.2f}%".format(*paired_gain(values, baseline))


def main(argv: Sequence[str] | None = None) -> None:
    is_quick = options.parser(__doc__).parse_args(argv).quick
    sizes = QUICK if is_quick else Sizes()
    best = learn(knots=1, generations=1 if is_quick else 50, sizes=sizes)
    print("best constants:", best[0].round(3), flush=True)
    compare(best, sizes)


if __name__ == "__main__":
    configure_jax()
    main()
