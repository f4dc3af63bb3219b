"""Where runs begin: at random, or at an earlier design."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.dual_uplink import powers, uplink
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.model.objectives import objective_of
from psagml.model.surfaces import as_coordinates
from psagml.numerics.linalg import abs2, matmul
from psagml.optim.transforms import unit_columns


def _log_powers(paths: Paths, logs: Array, slot_power: Array | float) -> Array:
    """In the proportions of `logs`, with this sum in each slot."""
    logs = jnp.where(paths.served, logs, powers.LOG_OFF)
    return jnp.maximum(logs - jnp.log(uplink.in_slot(paths.link, jnp.exp(logs)) / slot_power), powers.LOG_OFF)


def _draws(key: PRNGKeyArray, link: Link, count: int) -> list[Array]:
    """Normal draws for each of `count` starts: for its surface, its powers and its combiners."""
    shapes = [(4, link.elements), (link.columns,), (2 * link.user_antennas, link.columns)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    # In one go, since each call of the generator is a loop to compile.
    draws = jax.random.normal(key, (count, ends[-1]), link.weights.dtype)
    # XLA copies cheap arithmetic into each reader, here a whole inverse error function. A division stops that.
    parts = jnp.split(draws / (1 + 0 * draws), ends[:-1], 1)
    return [part.reshape(count, *shape) for part, shape in zip(parts, shapes, strict=True)]


def at_random(key: PRNGKeyArray, paths: Paths, count: int, slot_power: Array | float = 1.0) -> Point:
    """Random surfaces. The first start's powers follow the weights, and later ones scatter them more and more.

    The local optima differ mainly in which users are switched off.
    """
    link = paths.link
    weighted = objective_of(link).follows_weights and not powers.has_targets(link)
    priorities = jnp.log(jnp.repeat(link.weights, link.streams) + 1e-20) if weighted else 0

    def one(spread: Array, surface: Array, scatter: Array, combiners: Array) -> Point:
        point = {"log_powers": _log_powers(paths, priorities + spread * scatter, slot_power)}
        point |= {"surface": link.surface.normalised(surface)} if paths.fixed is None else {}
        return point | ({"combiners": unit_columns(combiners)} if link.user_antennas > 1 else {})

    spreads = TUNING.widest_spread * (np.arange(count) / (max(count, TUNING.widest_from) - 1)) ** 1.5
    return jax.vmap(one)(jnp.asarray(spreads, link.weights.dtype), *_draws(key, link, count))


def at_design(key: PRNGKeyArray, paths: Paths, W: Array, v: Array) -> Point:
    """Two starts near a design at unit power: itself, and one in which every user has some power and some signal."""
    link, share = paths.link, abs2(W).sum(0)
    spent = jnp.clip(uplink.in_slot(link, share), 1e-12, 1)
    coordinates = link.surface.coordinates(v)
    # Each stream's combiner is matched to what its user hears of it.
    heard = matmul(link.channel(v), W).reshape(link.users, link.user_antennas, link.users, link.streams)
    matched = as_coordinates(jnp.einsum("kaks->aks", heard).conj().reshape(link.user_antennas, -1))
    starved = jnp.tile(abs2(v).mean(1) < TUNING.starved_side, 2)[:, None]

    def one(revival: Array, surface: Array, _: Array, combiners: Array) -> Point:
        logs = jnp.log(jnp.maximum(share / spent, 1e-12 + revival / link.columns))
        noise = 1e-4 + TUNING.starved_noise * revival * starved
        point = {
            "surface": link.surface.normalised(coordinates + noise * surface),
            "log_powers": _log_powers(paths, logs, 1.0 if objective_of(link).spends_all else spent),
        }
        return point | ({"combiners": unit_columns(matched + 1e-6 * combiners)} if link.user_antennas > 1 else {})

    return jax.vmap(one)(jnp.array([0, 1], share.dtype), *_draws(key, link, 2))
