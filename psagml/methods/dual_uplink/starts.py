"""Where runs begin: at random, or at an earlier design. Each function returns points with a leading axis of starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.methods.dual_uplink import powers, uplink
from psagml.methods.dual_uplink.gradient import Point
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.model.objectives import objective_of
from psagml.model.surfaces import as_coordinates
from psagml.numerics.fusion import computed_once
from psagml.numerics.linalg import abs2, matmul
from psagml.optim.transforms import unit_columns

# These keep logarithms finite.
_LEAST_WEIGHT = 1e-20
_LEAST_POWER = 1e-12
# This much noise gives a direction to a coefficient or a combiner of 0, and hardly moves any other.
_SURFACE_JITTER = 1e-4
_COMBINER_JITTER = 1e-6


def _log_powers(paths: Paths, logs: Float[Array, " S"], slot_power: Array | float) -> Float[Array, " S"]:
    """Log powers in the proportions of exp(logs), which sum to `slot_power` in each slot."""
    logs = jnp.where(paths.served, logs, powers.LOG_OFF)
    return jnp.maximum(logs - jnp.log(uplink.slot_sum(paths.link, jnp.exp(logs)) / slot_power), powers.LOG_OFF)


def _normal_draws(key: PRNGKeyArray, link: Link, count: int) -> Point:
    """Standard normal numbers in the shape of `count` points."""
    shapes = {
        "surface": (4, link.elements),
        "log_powers": (link.columns,),
        "combiners": (2 * link.user_antennas, link.columns),
    }
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    # They are drawn in one go, since each call of the generator is a loop to compile.
    draws = computed_once(jax.random.normal(key, (count, ends[-1]), link.weights.dtype))
    parts = jnp.split(draws, ends[:-1], 1)
    return {name: part.reshape(count, *shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def at_random(key: PRNGKeyArray, paths: Paths, count: int, slot_power: Array | float = 1.0) -> Point:
    """Random surfaces. The first start's powers follow the weights, and later ones scatter them more and more.

    The local optima differ mainly in which users are switched off.
    """
    link = paths.link
    log_weights: Array | int = 0
    if objective_of(link).follows_weights and not powers.has_targets(link):
        log_weights = jnp.log(jnp.repeat(link.weights, link.streams) + _LEAST_WEIGHT)

    def one_start(spread: Array, noise: Point) -> Point:
        point = {"log_powers": _log_powers(paths, log_weights + spread * noise["log_powers"], slot_power)}
        if paths.fixed is None:
            point["surface"] = link.surface.normalised(noise["surface"])
        if link.user_antennas > 1:
            point["combiners"] = unit_columns(noise["combiners"])
        return point

    positions = np.arange(count) / (max(count, TUNING.widest_from) - 1)
    spreads = TUNING.widest_spread * positions**TUNING.spread_exponent
    return jax.vmap(one_start)(jnp.asarray(spreads, link.weights.dtype), _normal_draws(key, link, count))


def _matched_combiners(link: Link, W: Complex[Array, "Nt S"], v: Complex[Array, "2 N"]) -> Float[Array, "parts S"]:
    """Each stream's combiner, which is matched to what its user's antennas receive of that stream."""
    received = matmul(link.channel(v), W).reshape(link.users, link.user_antennas, link.users, link.streams)
    return as_coordinates(jnp.einsum("kaks->aks", received).conj().reshape(link.user_antennas, -1))


def at_design(key: PRNGKeyArray, paths: Paths, W: Complex[Array, "Nt S"], v: Complex[Array, "2 N"]) -> Point:
    """Two starts near a design at unit power: itself, and one in which every user has some power and some signal."""
    link = paths.link
    beam_powers = abs2(W).sum(0)
    spent = jnp.clip(uplink.slot_sum(link, beam_powers), _LEAST_POWER, 1)
    coordinates = link.surface.coordinates(v)
    is_starved = jnp.tile(abs2(v).mean(1) < TUNING.starved_side, 2)[:, None]  # for each row of the coordinates
    combiners = _matched_combiners(link, W, v)

    def one_start(revives: Array, noise: Point) -> Point:
        logs = jnp.log(jnp.maximum(beam_powers / spent, _LEAST_POWER + revives / link.columns))
        deviation = _SURFACE_JITTER + TUNING.starved_noise * revives * is_starved
        point = {
            "surface": link.surface.normalised(coordinates + deviation * noise["surface"]),
            "log_powers": _log_powers(paths, logs, 1.0 if objective_of(link).spends_all else spent),
        }
        if link.user_antennas > 1:
            point["combiners"] = unit_columns(combiners + _COMBINER_JITTER * noise["combiners"])
        return point

    return jax.vmap(one_start)(jnp.array([0, 1], beam_powers.dtype), _normal_draws(key, link, 2))
