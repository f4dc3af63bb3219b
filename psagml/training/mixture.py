"""The varied problems on which one set of weights learns to serve every setting."""

import dataclasses
import functools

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
# The chances of Rayleigh fading, of unequal weights, of users at unequal distances, and of a direct link.
_CHANCES = (0.25, 0.4, 0.25, 0.3)
# The least and the largest values in dB: of the SNR, and then of the direct link's gain.
_LEAST_DB = (-30, -10)
_LARGEST_DB = (35, 35)
_FARTHEST_USER_DB = -30
_LOG_WEIGHT_DEVIATION = 0.7  # so that a typical weight is twice or half the middle one


@dataclasses.dataclass(frozen=True)
class Mixture:
    """`mixed_problems` as data for `train`, which can then find its progress again on any processor."""

    key: PRNGKeyArray
    realizations: int


def sample_mixed(key: PRNGKeyArray, size: Scenario) -> Problem:
    """A problem of this size with a random fading model, SNR, weights, user distances and direct link."""
    channel_key, coin_key, level_key, weight_key, distance_key = jax.random.split(key, 5)
    is_rayleigh, is_weighted, is_near_far, has_direct_link = jax.random.bernoulli(coin_key, jnp.array(_CHANCES))
    snr_db, direct_db = jax.random.uniform(level_key, (2,), minval=jnp.array(_LEAST_DB), maxval=jnp.array(_LARGEST_DB))
    rayleigh = sample(channel_key, dataclasses.replace(size, channel="rayleigh", direct_link=True))
    clustered = sample(channel_key, dataclasses.replace(size, channel="sv", direct_link=True))
    problem = select(is_rayleigh, rayleigh, clustered)
    users_db = jax.random.uniform(distance_key, (size.users, 1), minval=_FARTHEST_USER_DB, maxval=0)
    amplitudes = 10 ** (is_near_far * users_db / 20)
    return dataclasses.replace(
        problem,
        H_t=problem.H_t * amplitudes[: size.users_t],
        H_r=problem.H_r * amplitudes[size.users_t :],
        H_d=problem.H_d * amplitudes * has_direct_link * 10 ** (direct_db / 20),
        weights=jnp.exp(_LOG_WEIGHT_DEVIATION * is_weighted * jax.random.normal(weight_key, (size.users,))),
        power=10 ** (snr_db / 10),
    )


def mixed_problems(key: PRNGKeyArray, realizations: int) -> list[Problem]:
    """A batch of this many problems for each size."""
    batches = []
    for keys, size in zip(jax.random.split(key, (len(SIZES), realizations)), SIZES, strict=True):
        batches.append(jax.jit(jax.vmap(functools.partial(sample_mixed, size=size)))(keys))
    return batches
