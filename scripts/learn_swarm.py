"""Learn the swarm's inertia and pulls by evolution strategies, and measure what they are worth.

Usage: python scripts/learn_swarm.py

It finds the best constant settings, then compares them and the shipped schedule with the paper's swarm on fresh
channels. scripts/rebuild_weights.py learns that schedule, with `learn` from here.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import psagml
from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.methods.link import Link
from psagml.methods.paper import coordinates as paper_coordinates
from psagml.methods.paper.plus import LEARNED_SWARM
from psagml.model.precision import prepare_problem
from psagml.optim import swarm
from psagml.optim.evolution import evolve

SEED = 40_000  # far from the seeds that users evaluate with
REGIMES = {"main": MAIN, "interference": INTERFERENCE_LIMITED}
PARTICLES, ITERATIONS, POOL, CHANNELS = 20, 40, 1024, 512
SPREAD = (0.08, 0.25, 0.25)


def swarm_wsr(key: jax.Array, link: Link, schedule: jax.Array) -> jax.Array:
    fitness = functools.partial(paper_coordinates.fitness, link)
    return swarm.maximize(key, fitness, paper_coordinates.box(link), PARTICLES, schedule)[1]


def links_of(key: jax.Array, scenario: psagml.Scenario, count: int) -> Link:
    return jax.jit(lambda keys: jax.lax.map(lambda one: Link.of(prepare_problem(psagml.sample(one, scenario))), keys))(
        jax.random.split(key, count)
    )


def learn(knots: int, generations: int) -> np.ndarray:
    """The three coefficients at each knot, starting from the paper's. One knot gives constants."""
    data_key, key = jax.random.split(jax.random.key(SEED))
    pools = [links_of(*pair, POOL) for pair in zip(jax.random.split(data_key), REGIMES.values(), strict=True)]

    def trial(key: jax.Array, settings: jax.Array) -> jax.Array:
        index_key, swarm_key = jax.random.split(key)
        index = jax.random.randint(index_key, (), 0, POOL)
        schedule = swarm.scheduled(jnp.maximum(settings, 0), ITERATIONS)
        links = [jax.tree.map(lambda leaf: leaf[index], pool) for pool in pools]
        return sum(swarm_wsr(swarm_key, link, schedule)[-1] for link in links)

    start, spread = (jnp.tile(jnp.array(row), (knots, 1)) for row in (swarm.Coefficients(), SPREAD))
    # One knot's perturbation acts on every iteration at once, so it must be smaller.
    spread = spread / 2 if knots == 1 else spread
    return np.maximum(evolve(key, trial, start, spread=spread, generations=generations, pairs=96), 0)


def compare(constants: np.ndarray) -> None:
    """Paired gains over the paper's 50 iterations, with the schedule squeezed into fewer and fewer."""
    learned = np.stack([LEARNED_SWARM[name] for name in swarm.Coefficients._fields], 1)
    for regime, scenario in REGIMES.items():
        data_key, key = jax.random.split(jax.random.key(SEED + 1))
        channels = (jax.random.split(key, CHANNELS), links_of(data_key, scenario, CHANNELS))
        paper = reached(channels, np.array([swarm.Coefficients()]), 50)
        constant, scheduled = (reached(channels, knots, ITERATIONS) for knots in (constants, learned))
        print(f"{regime}: the paper's 50 iterations reach {paper.mean():.3f}")
        print(f"  constants, {ITERATIONS} iterations: {gain(constant, paper)}")
        print(f"  schedule, {ITERATIONS} iterations: {gain(scheduled, paper)}")
        print(f"  schedule over constants: {gain(scheduled, constant)}")
        for iterations in range(ITERATIONS - 1, 0, -1):
            found = reached(channels, learned, iterations)
            print(f"  schedule, {iterations} iterations: {gain(found, paper)}", flush=True)
            if found.mean() < paper.mean():
                break


@jax.jit
def _histories(channels: tuple[jax.Array, Link], schedule: jax.Array) -> jax.Array:
    return jax.lax.map(lambda pair: swarm_wsr(*pair, schedule), channels, batch_size=8)


def reached(channels: tuple[jax.Array, Link], knots: np.ndarray, iterations: int) -> np.ndarray:
    # Padded to one length, so that every budget shares a program.
    schedule = np.pad(swarm.scheduled(knots, iterations), ((0, 50 - iterations), (0, 0)))
    return np.asarray(_histories(channels, schedule)[:, iterations], float)


def gain(values: np.ndarray, baseline: np.ndarray) -> str:
    differences = (values - baseline) / baseline.mean()
    return f"{differences.mean():+.2%} ± {1.96 * differences.std(ddof=1) / len(values) ** 0.5:.2%}"


if __name__ == "__main__":
    configure_jax()
    best = learn(knots=1, generations=50)
    print("best constants:", best[0].round(3), flush=True)
    compare(best)
