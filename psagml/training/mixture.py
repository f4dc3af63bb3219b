"""The varied problems on which one set of weights learns to serve every setting."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from psagml.channels.fading import sample
from psagml.channels.scenario import Scenario
from psagml.model.problem import Problem
from psagml.optim.ascent import select

# Each size is compiled once; everything else varies within it.
SIZES = (
    Scenario(elements=32, antennas=24, users_t=2, users_r=2),
    Scenario(elements=24, antennas=4, users_t=2, users_r=4),
    Scenario(elements=40, antennas=14, users_t=5, users_r=5),
    Scenario(elements=64, antennas=6, users_t=1, users_r=3),
)


@dataclasses.dataclass(frozen=True)
class Mixture:
    """`mixed_problems` as data for `train`, which can then find its progress again on any processor."""

    key: PRNGKeyArray
    realizations: int


def sample_mixed(key: PRNGKeyArray, size: Scenario) -> Problem:
    """A problem of this size with a random fading model, SNR, weights, user distances and direct link."""
    channel_key, coin_key, level_key, weight_key, distance_key = jax.random.split(key, 5)
    rayleigh, weighted, near_far, direct = jax.random.bernoulli(coin_key, jnp.array([0.25, 0.4, 0.25, 0.3]))
    snr_db, direct_db = jax.random.uniform(level_key, (2,), minval=jnp.array([-30, -10]), maxval=jnp.array([35, 35]))
    models = (dataclasses.replace(size, channel=channel, direct_link=True) for channel in ("rayleigh", "sv"))
    problem = select(rayleigh, *(sample(channel_key, model) for model in models))
    gains = 10 ** (near_far * jax.random.uniform(distance_key, (size.users, 1), minval=-30, maxval=0) / 20)
    return dataclasses.replace(
        problem,
        H_t=problem.H_t * gains[: size.users_t],
        H_r=problem.H_r * gains[size.users_t :],
        H_d=problem.H_d * gains * direct * 10 ** (direct_db / 20),
        weights=jnp.exp(0.7 * weighted * jax.random.normal(weight_key, (size.users,))),
        power=10 ** (snr_db / 10),
    )


def mixed_problems(key: PRNGKeyArray, realizations: int) -> list[Problem]:
    """A batch for each size."""
    keys = jax.random.split(key, (len(SIZES), realizations))
    return [
        jax.jit(jax.vmap(lambda key, size=size: sample_mixed(key, size)))(row)
        for row, size in zip(keys, SIZES, strict=True)
    ]
