"""Particle swarm maximisation over a box, equations (20) to (23) of the PSA-GML paper.

`psagml.swarm` is its public face, which checks its input.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from psagml.aliases import AnyArray

Fitness: TypeAlias = Callable[[Array], Array]  # from one position (D,) to the number to maximise

_FIRST_VELOCITY_RANGE = 0.2  # as a share of the box's width, so a tenth of it either way
_GOLDEN_RATIO_STEP = 0x9E3779B9  # 2³² over the golden ratio, whose multiples spread evenly over all words
_MURMUR_FACTORS = (0x85EBCA6B, 0xC2B2AE35)


class Coefficients(NamedTuple):
    """The three weights in a particle's new velocity. The defaults are those of the PSA-GML paper.

    Attributes:
        inertia: The share of its velocity that a particle keeps.
        cognitive: The pull towards the particle's own best position.
        social: The pull towards the swarm's best position.
    """

    inertia: AnyArray = 0.7
    cognitive: AnyArray = 1.5
    social: AnyArray = 1.5


class State(NamedTuple):
    """A swarm of P particles in D dimensions, between two iterations.

    Attributes:
        position: Where each particle is.
        velocity: Its last move, before the box cut it short.
        best_position: The best position that it has been at.
        best_fitness: The fitness there.
        lower: The box's lower bounds.
        upper: The box's upper bounds.
    """

    position: Float[Array, "P D"]
    velocity: Float[Array, "P D"]
    best_position: Float[Array, "P D"]
    best_fitness: Float[Array, " P"]
    lower: Float[Array, " D"]
    upper: Float[Array, " D"]

    @property
    def leader(self) -> Float[Array, " D"]:
        """The best position so far."""
        return self.best_position[jnp.argmax(self.best_fitness)]

    @property
    def value(self) -> Float[Array, ""]:
        """The leader's fitness."""
        return self.best_fitness.max()


def draw_seeds(key: PRNGKeyArray, particles: int) -> UInt32[Array, "P 1"]:
    """The randomness of one `move`."""
    return jax.random.bits(key, (particles, 1), jnp.uint32)


def _uniform_pair(
    seeds: UInt32[Array, "P 1"], like: Float[Array, "P D"]
) -> tuple[Float[Array, "P D"], Float[Array, "P D"]]:
    """Two arrays that are uniform in (0, 1), from the halves of one 32-bit word for each entry.

    JAX's generator would be a large part of an iteration, so it only seeds each particle. A counter runs on from
    that seed, through MurmurHash3's finaliser.
    """
    counter = jnp.arange(like.shape[1], dtype=jnp.uint32) * jnp.uint32(_GOLDEN_RATIO_STEP)
    bits = seeds + counter[None]
    bits = (bits ^ (bits >> 16)) * jnp.uint32(_MURMUR_FACTORS[0])
    bits = (bits ^ (bits >> 13)) * jnp.uint32(_MURMUR_FACTORS[1])
    bits ^= bits >> 16
    high, low = bits >> 16, bits & 0xFFFF
    return (high.astype(like.dtype) + 0.5) / 2**16, (low.astype(like.dtype) + 0.5) / 2**16


def scatter(
    key: PRNGKeyArray, lower: Float[Array, " D"], upper: Float[Array, " D"], particles: int, start: Array | None = None
) -> State:
    """A swarm with uniform positions in the box and small random velocities. Nothing is scored yet.

    The first particles stand at `start`, (D,) or (starts, D), or as near to it as the box allows.
    """
    place, speed = jax.random.uniform(key, (2, particles, len(upper)), upper.dtype)
    width = (upper - lower)[None]
    position = lower[None] + place * width
    if start is not None:
        given = jnp.atleast_2d(start).astype(upper.dtype)
        position = position.at[: len(given)].set(jnp.clip(given, lower[None], upper[None]))
    velocity = (speed - 0.5) * _FIRST_VELOCITY_RANGE * width
    return State(position, velocity, position, jnp.full(particles, -jnp.inf, upper.dtype), lower, upper)


def move(seeds: UInt32[Array, "P 1"], state: State, coefficients: Coefficients) -> State:
    """The swarm after every particle has moved once, by the paper's equations (20) and (21)."""
    r1, r2 = _uniform_pair(seeds, state.position)
    velocity = (
        coefficients.inertia * state.velocity
        + coefficients.cognitive * r1 * (state.best_position - state.position)
        + coefficients.social * r2 * (state.leader[None] - state.position)
    )
    position = jnp.clip(state.position + velocity, state.lower[None], state.upper[None])
    return state._replace(position=position, velocity=velocity)


def with_fitness(state: State, values: Float[Array, " P"]) -> State:
    """The swarm with each particle's best updated by its position's fitness, as in equation (22). NaN never wins."""
    is_better = values > state.best_fitness
    return state._replace(
        best_position=jnp.where(is_better[:, None], state.position, state.best_position),
        best_fitness=jnp.where(is_better, values, state.best_fitness),
    )


def score(state: State, fitness: Fitness) -> State:
    """The swarm after every particle's position has been scored."""
    return with_fitness(state, jax.named_call(jax.vmap(fitness), name="fitness")(state.position))


def scheduled(knots: AnyArray, iterations: int) -> AnyArray:
    """A value for each iteration, on straight lines between knots that are spread evenly from the first to the last."""
    count = len(knots)
    places = np.linspace(0, count - 1, iterations)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(count)[None]), 0) @ knots


def loop_inputs(
    key: PRNGKeyArray, particles: int, schedule: AnyArray, dtype: np.dtype
) -> tuple[UInt32[Array, "passes P 1"], Float[Array, "passes 3"]]:
    """The seeds and the coefficients of each pass of a loop that scores and then moves."""
    # One more pass scores the last positions. Its move is dropped, which is cheaper than compiling the fitness twice.
    rows = jnp.pad(jnp.asarray(schedule, dtype), ((0, 1), (0, 0)))
    # The seeds are drawn in one go, since on a CPU each call of the generator is a loop of its own.
    return jax.vmap(draw_seeds, (0, None))(jax.random.split(key, len(rows)), particles), rows


@jax.named_scope("swarm")
def maximize(
    key: PRNGKeyArray,
    fitness: Fitness,
    upper: Float[Array, " D"],
    particles: int,
    schedule: Float[AnyArray, "iterations 3"],
    start: Array | None = None,
) -> tuple[Float[Array, " D"], Float[Array, " iterations+1"]]:
    """The best position found in [0, upper], and the best fitness at the start and after each iteration.

    `schedule` has a row of `Coefficients` for each iteration. `start` is as for `scatter`.
    """

    def iterate(state: State, inputs: tuple[Array, Array]) -> tuple[State, Array]:
        seeds, coefficients = inputs
        state = score(state, fitness)
        return move(seeds, state, Coefficients(*coefficients)), state.value

    scatter_key, moves_key = jax.random.split(key)
    first = scatter(scatter_key, jnp.zeros_like(upper), upper, particles, start)
    state, history = jax.lax.scan(iterate, first, loop_inputs(moves_key, particles, schedule, upper.dtype))
    return state.leader, history
