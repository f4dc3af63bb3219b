"""Particle swarm maximisation over a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

Fitness = Callable[[Array], Array]


class Coefficients(NamedTuple):
    inertia: float = 0.7
    cognitive: float = 1.5
    social: float = 1.5


class State(NamedTuple):
    position: Array  # (particles, dimensions)
    velocity: Array
    best_position: Array
    best_fitness: Array  # (particles,)

    @property
    def leader(self) -> Array:
        return self.best_position[jnp.argmax(self.best_fitness)]


@jax.named_scope("fitness")
def _score(fitness: Fitness, positions: Array) -> Array:
    values = jax.vmap(fitness)(positions)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)  # a NaN would win the argmax


def draw_seeds(key: PRNGKeyArray, particles: int) -> Array:
    """The randomness of one `step`."""
    return jax.random.bits(key, (particles, 1), jnp.uint32)


def _uniform_pair(seeds: Array, like: Array) -> tuple[Array, Array]:
    """Two uniform arrays of shape (particles, dimensions), from the halves of one 32-bit word for each entry.

    JAX's generator would be a large part of an iteration, so it only seeds each particle. A counter runs on from
    that seed, through MurmurHash3's finaliser.
    """
    counter = jnp.arange(like.shape[1], dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)
    bits = seeds + counter[None]
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    bits ^= bits >> 16
    return ((bits >> 16).astype(like.dtype) + 0.5) / 2**16, ((bits & 0xFFFF).astype(like.dtype) + 0.5) / 2**16


def init(key: PRNGKeyArray, fitness: Fitness, upper: Array, particles: int) -> State:
    """Positions uniform in [0, upper], and velocities within a tenth of the box either way."""
    place, speed = jax.random.uniform(key, (2, particles, len(upper)), upper.dtype)
    position = place * upper[None]
    return State(position, (speed - 0.5) * 0.2 * upper[None], position, _score(fitness, position))


def step(seeds: Array, state: State, fitness: Fitness, upper: Array, coefficients: Coefficients) -> State:
    own_pull, leader_pull = _uniform_pair(seeds, state.position)
    velocity = (
        coefficients.inertia * state.velocity
        + coefficients.cognitive * own_pull * (state.best_position - state.position)
        + coefficients.social * leader_pull * (state.leader[None] - state.position)
    )
    position = jnp.clip(state.position + velocity, 0, upper[None])
    values = _score(fitness, position)
    best_position = jnp.where((values > state.best_fitness)[:, None], position, state.best_position)
    return State(position, velocity, best_position, jnp.maximum(values, state.best_fitness))


@jax.named_scope("swarm")
def maximize(
    key: PRNGKeyArray, fitness: Fitness, upper: Array, particles: int, iterations: int, coefficients: Coefficients
) -> tuple[Array, Array]:
    """The best position found, and the best fitness at the start and after each iteration."""

    def iterate(state: State, seeds: Array) -> tuple[State, Array]:
        return step(seeds, state, fitness, upper, coefficients), state.best_fitness.max()

    init_key, steps_key = jax.random.split(key)
    start = init(init_key, fitness, upper, particles)
    # Drawn in one go, since on a CPU each call of the generator is a loop of its own.
    seeds = jax.vmap(draw_seeds, (0, None))(jax.random.split(steps_key, iterations), particles)
    state, history = jax.lax.scan(iterate, start, seeds)
    return state.leader, jnp.append(history, state.best_fitness.max())
