"""Channel generators: Saleh-Valenzuela, Rayleigh, and Rician on a physical layout."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError
from psagml.model.linalg import matmul
from psagml.model.problem import Problem
from psagml.model.scenario import MAIN, Scenario, watts

# G (N, Nt), the users' rows (K, N), and the mean amplitude of each user's direct link (K, 1).
Channels = tuple[Array, Array, Array | float]


def _gaussian(key: PRNGKeyArray, *shape: int) -> Array:
    return jax.random.normal(key, shape, jnp.result_type(complex))


def _steering(sines: Array, size: int) -> Array:
    """Responses (paths, size) of a half-wavelength linear array, with entries of modulus 1."""
    phases = jnp.pi * sines[:, None] * jnp.arange(size)[None]
    return jax.lax.complex(jnp.cos(phases), jnp.sin(phases))


def _rayleigh(key: PRNGKeyArray, scenario: Scenario) -> Channels:
    bs_key, users_key = jax.random.split(key)
    G = _gaussian(bs_key, scenario.elements, scenario.antennas)
    return G, _gaussian(users_key, scenario.users, scenario.elements), 1.0


def _saleh_valenzuela(key: PRNGKeyArray, scenario: Scenario) -> Channels:
    paths = scenario.clusters * scenario.rays

    def rays(key: PRNGKeyArray, size: int) -> Array:
        centre_key, spread_key = jax.random.split(key)
        centres = jax.random.uniform(centre_key, (scenario.clusters, 1), minval=-90, maxval=90)
        degrees = centres + scenario.spread_deg * jax.random.normal(spread_key, (scenario.clusters, scenario.rays))
        return _steering(jnp.sin(jnp.deg2rad(degrees)).ravel(), size)

    def faded_rays(key: PRNGKeyArray) -> Array:
        gain_key, angle_key = jax.random.split(key)
        return _gaussian(gain_key, paths, 1) / paths**0.5 * rays(angle_key, scenario.elements)

    departure_key, surface_key = jax.random.split(key)
    at_surface = jax.vmap(faded_rays)(jax.random.split(surface_key, 1 + scenario.users))
    G = matmul(at_surface[0].T, rays(departure_key, scenario.antennas).conj())
    return G, at_surface[1:].sum(1).conj(), 1.0


def _rician(key: PRNGKeyArray, scenario: Scenario) -> Channels:
    place_key, scatter_key = jax.random.split(key)
    bs, surface = jnp.array([scenario.bs_position], float), jnp.array([scenario.surface_position], float)
    centres = [scenario.users_t_position] * scenario.users_t + [scenario.users_r_position] * scenario.users_r
    area, turn = jax.random.uniform(place_key, (2, scenario.users))
    offset = scenario.user_radius * jnp.sqrt(area) * jnp.exp(2j * jnp.pi * turn)
    users = jnp.array(centres, float) + jnp.stack([offset.real, offset.imag, jnp.zeros_like(area)], 1)

    def amplitude(vectors: Array, exponent: float) -> Array:
        # The path-loss law holds only beyond its reference distance.
        distance = jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), 1)
        return 10 ** (-scenario.reference_loss_db / 20) * distance ** (-exponent / 2)

    def response(vectors: Array, size: int, rows: int) -> Array:
        direction = vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
        along_z, along_y = _steering(direction[:, 2], rows), _steering(direction[:, 1], size // rows)
        return (along_z[:, :, None] * along_y[:, None]).reshape(len(vectors), size)

    factor = 10 ** (scenario.rician_factor_db / 10)
    sight, scatter = jnp.sqrt(factor / (factor + 1)), jnp.sqrt(1 / (factor + 1))
    G, H, _ = _rayleigh(scatter_key, scenario)
    arrival = response(bs - surface, scenario.elements, scenario.surface_rows)
    G = sight * arrival.T * response(surface - bs, scenario.antennas, 1) + scatter * G
    H = sight * response(users - surface, scenario.elements, scenario.surface_rows) + scatter * H
    return (
        amplitude(surface - bs, scenario.exponent_bs) * G,
        amplitude(users - surface, scenario.exponent_users) * H,
        amplitude(users - bs, scenario.exponent_direct),
    )


_GENERATORS: dict[str, Callable[[PRNGKeyArray, Scenario], Channels]] = {
    "sv": _saleh_valenzuela,
    "rayleigh": _rayleigh,
    "rician": _rician,
}


def sample(key: PRNGKeyArray, scenario: Scenario = MAIN) -> Problem:
    """Draw one problem. Pure: `vmap` it over keys for a batch."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a psagml.Scenario, not {type(scenario).__name__}")
    surface_key, direct_key = jax.random.split(key)
    G, H, direct_amplitude = _GENERATORS[scenario.channel](surface_key, scenario)
    H_d = None
    if scenario.direct_link:
        gain = direct_amplitude * 10 ** (scenario.direct_gain_db / 20)
        H_d = gain * _gaussian(direct_key, scenario.users, scenario.antennas)
    if scenario.channel == "rician":
        power, noise_power = watts(scenario.power_dbm), watts(scenario.noise_dbm)
    else:
        power, noise_power = 10 ** (scenario.snr_db / 10), 1.0
    real = G.real.dtype
    return Problem(
        G=G,
        H_t=H[: scenario.users_t],
        H_r=H[scenario.users_t :],
        H_d=H_d,
        weights=jnp.asarray(scenario.weights or (1 / scenario.users,) * scenario.users, real),
        power=jnp.asarray(power, real),
        noise_power=jnp.asarray(noise_power, real),
        surface=scenario.hardware,
        csi_error=scenario.csi_error,
    )
