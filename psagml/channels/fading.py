"""Channel generators: Saleh-Valenzuela, Rayleigh, and Rician on a physical layout.

Listeners and further antennas and surfaces draw from keys of their own, so that adding them changes no other channel.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.backend.meshes import sharded_by_compiler
from psagml.channels.scenario import MAIN, Scenario, watts
from psagml.errors import InputError
from psagml.model.problem import Problem
from psagml.numerics.linalg import matmul

_FURTHER_STREAM, _LISTENER_STREAM = 2**31 - 1, 2**31 - 2  # apart from the keys that `sample` splits off


class Channels(NamedTuple):
    G: Array  # (N, Nt)
    H: Array  # a row for each user's antenna
    direct_amplitude: Array | float = 1.0  # the mean on each row of the direct link
    reflects: Array | None = None


def _gaussian(key: PRNGKeyArray, *shape: int) -> Array:
    return jax.random.normal(key, shape, jnp.result_type(complex))


def _scattered_rows(key: PRNGKeyArray, further: PRNGKeyArray, scenario: Scenario, size: int) -> Array:
    """Rich scattering leaves a user's antennas uncorrelated."""
    if scenario.user_antennas == 1:  # any reshaping would change how XLA rounds the products that follow
        return _gaussian(key, scenario.users, size)
    keys = [key, *(jax.random.fold_in(further, antenna) for antenna in range(1, scenario.user_antennas))]
    return jnp.stack([_gaussian(one, scenario.users, size) for one in keys], 1).reshape(-1, size)


def _steering(sines: Array, size: int) -> Array:
    """Responses (paths, size) of a half-wavelength linear array, with entries of modulus 1."""
    phases = jnp.pi * sines[:, None] * jnp.arange(size)[None]
    return jax.lax.complex(jnp.cos(phases), jnp.sin(phases))


def _rayleigh(key: PRNGKeyArray, further: PRNGKeyArray, scenario: Scenario) -> Channels:
    bs_key, users_key = jax.random.split(key)
    G = _gaussian(bs_key, scenario.elements, scenario.antennas)
    return Channels(G, _scattered_rows(users_key, further, scenario, scenario.elements))


def _saleh_valenzuela(key: PRNGKeyArray, further: PRNGKeyArray, scenario: Scenario) -> Channels:
    paths = scenario.clusters * scenario.rays

    def rays(key: PRNGKeyArray, size: int) -> Array:
        centre_key, spread_key = jax.random.split(key)
        centres = jax.random.uniform(centre_key, (scenario.clusters, 1), minval=-90, maxval=90)
        degrees = centres + scenario.spread_deg * jax.random.normal(spread_key, (scenario.clusters, scenario.rays))
        return _steering(jnp.sin(jnp.deg2rad(degrees)).ravel(), size)

    def faded_rays(key: PRNGKeyArray) -> Array:
        gain_key, angle_key = jax.random.split(key)
        return _gaussian(gain_key, paths, 1) / paths**0.5 * rays(angle_key, scenario.elements)

    def rows(keys: tuple[PRNGKeyArray, PRNGKeyArray]) -> Array:
        at_surface, at_user = faded_rays(keys[0]), rays(keys[1], scenario.user_antennas)
        return matmul(at_user.T, at_surface.conj())

    departure_key, surface_key = jax.random.split(key)
    keys = jax.random.split(surface_key, 1 + scenario.users)
    if scenario.user_antennas > 1:
        first = faded_rays(keys[0])
        H = jax.lax.map(rows, (keys[1:], jax.random.split(further, scenario.users))).reshape(-1, scenario.elements)
    else:
        at_surface = jax.vmap(faded_rays)(keys)
        first, H = at_surface[0], at_surface[1:].sum(1).conj()
    return Channels(matmul(first.T, rays(departure_key, scenario.antennas).conj()), H)


def _amplitude(scenario: Scenario, vectors: Array, exponent: float) -> Array:
    # The path-loss law holds only beyond its reference distance.
    distance = jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), 1)
    return 10 ** (-scenario.reference_loss_db / 20) * distance ** (-exponent / 2)


def _response(vectors: Array, size: int, rows: int = 1) -> Array:
    """Of an array in the y-z plane, towards each of these directions."""
    direction = vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
    along_z, along_y = _steering(direction[:, 2], rows), _steering(direction[:, 1], size // rows)
    return (along_z[:, :, None] * along_y[:, None]).reshape(len(vectors), size)


def _rician(key: PRNGKeyArray, further: PRNGKeyArray, scenario: Scenario) -> Channels:
    place_key, scatter_key = jax.random.split(key)
    bs = jnp.array([scenario.bs_position], float)
    centres = [scenario.users_t_position] * scenario.users_t + [scenario.users_r_position] * scenario.users_r
    area, turn = jax.random.uniform(place_key, (2, scenario.users))
    offset = scenario.user_radius * jnp.sqrt(area) * jnp.exp(2j * jnp.pi * turn)
    users = jnp.array(centres, float) + jnp.stack([offset.real, offset.imag, jnp.zeros_like(area)], 1)
    if scenario.user_antennas > 1:
        users = jnp.repeat(users, scenario.user_antennas, 0)
    factor = 10 ** (scenario.rician_factor_db / 10)
    sight, scatter = jnp.sqrt(factor / (factor + 1)), jnp.sqrt(1 / (factor + 1))

    def hops(number: int, place: Any) -> tuple[Array, Array, Array]:
        surface = jnp.array([place], float)
        own_key, antennas_key, phase_key = jax.random.split(jax.random.fold_in(further, number), 3)
        G, H, *_ = _rayleigh(own_key if number else scatter_key, antennas_key, scenario)
        arrival = _response(bs - surface, scenario.elements, scenario.surface_rows)
        G = sight * arrival.T * _response(surface - bs, scenario.antennas) + scatter * G
        line = _response(users - surface, scenario.elements, scenario.surface_rows)
        towards = (surface - users)[:: scenario.user_antennas]
        if scenario.user_antennas > 1:
            line *= _response(towards, scenario.user_antennas).reshape(-1, 1)
        if number:  # two surfaces' paths differ by very many wavelengths
            turns = jax.random.uniform(phase_key, (scenario.users, 1))
            line *= jnp.exp(2j * jnp.pi * jnp.repeat(turns, scenario.user_antennas, 0))
        H = sight * line + scatter * H
        return (
            _amplitude(scenario, surface - bs, scenario.exponent_bs) * G,
            _amplitude(scenario, users - surface, scenario.exponent_users) * H,
            jnp.broadcast_to(towards[:, :1] * (surface - bs)[:, :1] > 0, (scenario.users, scenario.elements)),
        )

    places = scenario.surface_positions or [scenario.surface_position]
    G, H, reflects = zip(*(hops(number, place) for number, place in enumerate(places)), strict=True)
    return Channels(
        jnp.concatenate(G),
        jnp.concatenate(H, -1),
        _amplitude(scenario, users - bs, scenario.exponent_direct),
        None if scenario.surface_positions is None else jnp.concatenate(reflects, -1),
    )


_GENERATORS: dict[str, Callable[[PRNGKeyArray, PRNGKeyArray, Scenario], Channels]] = {
    "sv": _saleh_valenzuela,
    "rayleigh": _rayleigh,
    "rician": _rician,
}


def _links(key: PRNGKeyArray, scenario: Scenario) -> tuple[Array, Array, Array | None, Array | None]:
    """G, H, H_d and `reflects`."""
    surface_key, direct_key = jax.random.split(key)
    further, further_direct = jax.random.split(jax.random.fold_in(key, _FURTHER_STREAM))
    G, H, direct_amplitude, reflects = _GENERATORS[scenario.channel](surface_key, further, scenario)
    H_d = None
    if scenario.direct_link:
        gain = direct_amplitude * 10 ** (scenario.direct_gain_db / 20)
        H_d = gain * _scattered_rows(direct_key, further_direct, scenario, scenario.antennas)
    return G, H, H_d, reflects


def _listeners_on(key: PRNGKeyArray, scenario: Scenario, side: str) -> tuple[Any, ...]:
    """Their rows from the surface, their direct rows and their `reflects`. Each is drawn as a user would be alone."""
    count, place = getattr(scenario, f"listeners_{side}"), getattr(scenario, f"listeners_{side}_position")
    place = getattr(scenario, f"users_{side}_position") if place is None else place
    if scenario.listener_angles is not None:
        degrees = scenario.listener_angles[:count] if side == "t" else scenario.listener_angles[-count:]
        angles = jnp.deg2rad(jnp.array(degrees, float))
        towards = jnp.stack([jnp.cos(angles), jnp.sin(angles), jnp.zeros_like(angles)], 1)
        way = jnp.array([place], float) - jnp.array([scenario.surface_position], float)
        rows = _response(towards, scenario.elements, scenario.surface_rows)
        return _amplitude(scenario, way, scenario.exponent_users) * rows, None, None
    alone = copy.copy(scenario)  # not checked again, since it may be traced
    vars(alone).update(users_t=1, users_r=0, user_antennas=1, users_t_position=place)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, 2 * jnp.arange(count) + (side == "r"))
    return jax.vmap(lambda key: jax.tree.map(lambda rows: rows[0], _links(key, alone)[1:]))(keys)


def _listeners(key: PRNGKeyArray, scenario: Scenario) -> dict[str, Any]:
    sides = {side: _listeners_on(key, scenario, side) for side in "tr" if getattr(scenario, f"listeners_{side}")}
    if not sides:
        return {}
    direct, reflects = jax.tree.map(lambda *rows: jnp.concatenate(rows), *(drawn[1:] for drawn in sides.values()))
    return {f"L_{side}": drawn[0] for side, drawn in sides.items()} | {"L_d": direct, "listener_reflects": reflects}


@sharded_by_compiler
def sample(key: PRNGKeyArray, scenario: Scenario = MAIN) -> Problem:
    """Draw one problem. Pure: `vmap` it over keys for a batch."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a psagml.Scenario, not {type(scenario).__name__}")
    G, H, H_d, reflects = _links(key, scenario)
    if scenario.channel == "rician":
        power, noise_power = watts(scenario.power_dbm), watts(scenario.noise_dbm)
    else:
        power, noise_power = 10 ** (scenario.snr_db / 10), 1.0
    weights = scenario.weights or (1 / scenario.users,) * scenario.users
    fields: dict[str, Any] = scenario.problem_settings | {
        "weights": weights,
        "power": power,
        "noise_power": noise_power,
    }
    for name in ("weights", "power", "noise_power", "min_rates", "circuit_power"):
        fields[name] = None if fields[name] is None else jnp.asarray(fields[name], G.real.dtype)
    rows_t, surfaces = scenario.users_t * scenario.user_antennas, len(scenario.surface_positions or ())
    return Problem(
        G=G,
        H_t=H[:rows_t],
        H_r=H[rows_t:],
        H_d=H_d,
        user_antennas=scenario.user_antennas,
        reflects=reflects,
        surface_sizes=(scenario.elements,) * surfaces if surfaces > 1 else None,
        **fields,
        **_listeners(jax.random.fold_in(key, _LISTENER_STREAM), scenario),
    )
