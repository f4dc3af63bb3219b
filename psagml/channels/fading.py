"""Random channels: Saleh-Valenzuela, Rayleigh, and Rician on a physical layout.

A seed must draw the same channels in every version, bit for bit. So keep how the keys are split, and the order of the
arithmetic. Whatever goes beyond one surface and users of one antenna draws from an `extra_key`, and the listeners from
a key of their own, so that adding them changes no other channel.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from psagml.aliases import AnyArray
from psagml.backend.meshes import sharded_by_compiler
from psagml.channels.scattering import Scattering
from psagml.channels.scenario import MAIN, Position, Scenario, watts
from psagml.errors import InputError
from psagml.model.problem import LINKS, Problem
from psagml.numerics.linalg import matmul

# Folded into a key, these numbers are too large to give one of the keys that `jax.random.split` does.
_EXTRA_STREAM = 2**31 - 1
_LISTENER_STREAM = 2**31 - 2
_REFERENCE_DISTANCE = 1  # in metres; the path-loss law holds only beyond it
_LEAST_DISTANCE = 1e-9  # keeps the direction between two equal points finite


class SurfaceChannels(NamedTuple):
    """What a channel model draws: the two hops through the surface."""

    G: Complex[Array, "N Nt"]
    H: Complex[Array, "R N"]  # the rows of H_t, and then those of H_r
    direct_amplitude: Float[Array, "R 1"] | float = 1.0  # the root mean square that each row of H_d is to have
    reflects: Bool[Array, "K N"] | None = None  # given if the users' sides follow from where they stand


class Links(NamedTuple):
    """The hops through the surface, and the direct link if there is one."""

    G: Complex[Array, "N Nt"]
    H: Complex[Array, "R N"]
    H_d: Complex[Array, "R Nt"] | None
    reflects: Bool[Array, "K N"] | None


class ListenerRows(NamedTuple):
    """The channels of the listeners on one side, with a row for each listener."""

    from_surface: Complex[Array, "E N"]
    direct: Complex[Array, "E Nt"] | None = None
    reflects: Bool[Array, "E N"] | None = None


def _gaussian_rows(
    key: PRNGKeyArray, extra_key: PRNGKeyArray, scenario: Scenario, scattering: Scattering, size: int
) -> Complex[Array, "R size"]:
    """Draw a CN(0, 1) row for each antenna of each user. Rich scattering leaves them uncorrelated."""
    if scenario.user_antennas == 1:  # any reshaping would change how XLA rounds the products that follow
        return scattering.gaussian(key, scenario.users, size)
    keys = [key] + [jax.random.fold_in(extra_key, antenna) for antenna in range(1, scenario.user_antennas)]
    by_antenna = [scattering.gaussian(antenna_key, scenario.users, size) for antenna_key in keys]
    return jnp.stack(by_antenna, axis=1).reshape(-1, size)


def _linear_response(sines: Float[Array, " paths"], size: int) -> Complex[Array, "paths size"]:
    """Return exp(j π n sin θ), the response of element n of a half-wavelength linear array, for each angle θ."""
    phases = jnp.pi * sines[:, None] * jnp.arange(size)[None]
    return jax.lax.complex(jnp.cos(phases), jnp.sin(phases))


def _rayleigh(
    key: PRNGKeyArray, extra_key: PRNGKeyArray, scenario: Scenario, scattering: Scattering
) -> SurfaceChannels:
    """Draw both hops with independent CN(0, 1) entries."""
    bs_key, users_key = jax.random.split(key)
    G = scattering.gaussian(bs_key, scenario.elements, scenario.antennas)
    return SurfaceChannels(G, _gaussian_rows(users_key, extra_key, scenario, scattering, scenario.elements))


def _ray_responses(key: PRNGKeyArray, scenario: Scenario, size: int) -> Complex[Array, "paths size"]:
    """Draw an array's response to each ray. Clusters are uniform in angle, and rays Gaussian around them."""
    centre_key, spread_key = jax.random.split(key)
    centres = jax.random.uniform(centre_key, (scenario.clusters, 1), minval=-90, maxval=90)
    degrees = centres + scenario.spread_deg * jax.random.normal(spread_key, (scenario.clusters, scenario.rays))
    return _linear_response(jnp.sin(jnp.deg2rad(degrees)).ravel(), size)


def _rays_at_surface(key: PRNGKeyArray, scenario: Scenario, scattering: Scattering) -> Complex[Array, "paths N"]:
    """Draw the surface's response to each ray, times the ray's gain, which is CN(0, 1 / paths)."""
    paths = scenario.clusters * scenario.rays
    gain_key, angle_key = jax.random.split(key)
    return scattering.gaussian(gain_key, paths, 1) / paths**0.5 * _ray_responses(angle_key, scenario, scenario.elements)


def _saleh_valenzuela(
    key: PRNGKeyArray, extra_key: PRNGKeyArray, scenario: Scenario, scattering: Scattering
) -> SurfaceChannels:
    """Draw each hop as a sum over clustered rays, with entries of mean square 1.

    With the gains α and the arrays' responses a::

        G = Σ_rays α a_surface a_bsᴴ,    H_k = Σ_rays conj(α) a_user a_surfaceᴴ
    """

    def rows_of_user(keys: tuple[PRNGKeyArray, PRNGKeyArray]) -> Array:
        at_surface = _rays_at_surface(keys[0], scenario, scattering.mirrored())
        at_user = _ray_responses(keys[1], scenario, scenario.user_antennas)
        return matmul(at_user.T, at_surface.conj())

    departure_key, surface_key = jax.random.split(key)
    hop_keys = jax.random.split(surface_key, 1 + scenario.users)  # the base station's hop, and then each user's
    if scenario.user_antennas > 1:
        arriving = _rays_at_surface(hop_keys[0], scenario, scattering)
        user_keys = jax.random.split(extra_key, scenario.users)
        H = jax.lax.map(rows_of_user, (hop_keys[1:], user_keys)).reshape(-1, scenario.elements)
    else:
        at_surface = jax.vmap(lambda key: _rays_at_surface(key, scenario, scattering.mirrored()))(hop_keys)
        arriving = _rays_at_surface(hop_keys[0], scenario, scattering) if scattering.varies else at_surface[0]
        H = at_surface[1:].sum(1).conj()
    G = matmul(arriving.T, _ray_responses(departure_key, scenario, scenario.antennas).conj())
    return SurfaceChannels(G, H)


def _path_amplitude(scenario: Scenario, vectors: Float[Array, "links 3"], exponent: float) -> Float[Array, "links 1"]:
    """Return the root of each link's path gain, 10^(-reference_loss_db / 10) · distance^-exponent."""
    distance = jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), _REFERENCE_DISTANCE)
    return 10 ** (-scenario.reference_loss_db / 20) * distance ** (-exponent / 2)


def _planar_response(vectors: Float[Array, "links 3"], size: int, rows: int = 1) -> Complex[Array, "links size"]:
    """Return the response of a half-wavelength array in the y-z plane along each vector. Its rows lie along y."""
    direction = vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), _LEAST_DISTANCE)
    along_z = _linear_response(direction[:, 2], rows)
    along_y = _linear_response(direction[:, 1], size // rows)
    return (along_z[:, :, None] * along_y[:, None]).reshape(len(vectors), size)


def _user_positions(key: PRNGKeyArray, scenario: Scenario) -> Float[Array, "R 3"]:
    """Draw each user uniformly on its side's horizontal disc, and repeat its position for each of its antennas."""
    centres = [scenario.users_t_position] * scenario.users_t + [scenario.users_r_position] * scenario.users_r
    area, turn = jax.random.uniform(key, (2, scenario.users))
    offset = scenario.user_radius * jnp.sqrt(area) * jnp.exp(2j * jnp.pi * turn)
    positions = jnp.array(centres, float) + jnp.stack([offset.real, offset.imag, jnp.zeros_like(area)], 1)
    if scenario.user_antennas > 1:
        return jnp.repeat(positions, scenario.user_antennas, 0)
    return positions


def _rician(key: PRNGKeyArray, extra_key: PRNGKeyArray, scenario: Scenario, scattering: Scattering) -> SurfaceChannels:
    """Draw the users' positions, and then the two hops through each surface.

    With the Rician factor κ, each hop is::

        √(path gain) · (√(κ / (κ + 1)) · line of sight + √(1 / (κ + 1)) · CN(0, 1))
    """
    position_key, scatter_key = jax.random.split(key)
    bs = jnp.array([scenario.bs_position], float)
    users = _user_positions(position_key, scenario)
    factor = 10 ** (scenario.rician_factor_db / 10)
    sight_weight = jnp.sqrt(factor / (factor + 1))
    scatter_weight = jnp.sqrt(1 / (factor + 1))

    def hops_through(number: int, position: Position) -> tuple[Array, Array, Array]:
        """Return G, H and `reflects` for the surface of this number."""
        surface = jnp.array([position], float)
        own_key, antennas_key, phase_key = jax.random.split(jax.random.fold_in(extra_key, number), 3)
        scattered = _rayleigh(scatter_key if number == 0 else own_key, antennas_key, scenario, scattering)

        arrival = _planar_response(bs - surface, scenario.elements, scenario.surface_rows)
        G = sight_weight * arrival.T * _planar_response(surface - bs, scenario.antennas) + scatter_weight * scattered.G

        line_of_sight = _planar_response(users - surface, scenario.elements, scenario.surface_rows)
        user_to_surface = (surface - users)[:: scenario.user_antennas]
        if scenario.user_antennas > 1:
            line_of_sight *= _planar_response(user_to_surface, scenario.user_antennas).reshape(-1, 1)
        if number > 0:  # two surfaces' paths differ by very many wavelengths, so their phases are unrelated
            turns = jax.random.uniform(phase_key, (scenario.users, 1))
            line_of_sight *= jnp.exp(2j * jnp.pi * jnp.repeat(turns, scenario.user_antennas, 0))
        H = sight_weight * line_of_sight + scatter_weight * scattered.H

        G = _path_amplitude(scenario, surface - bs, scenario.exponent_bs) * G
        H = _path_amplitude(scenario, users - surface, scenario.exponent_users) * H
        on_bs_side = user_to_surface[:, :1] * (surface - bs)[:, :1] > 0
        return G, H, jnp.broadcast_to(on_bs_side, (scenario.users, scenario.elements))

    positions = scenario.surface_positions or [scenario.surface_position]
    by_surface = [hops_through(number, position) for number, position in enumerate(positions)]
    G, H, reflects = zip(*by_surface, strict=True)
    return SurfaceChannels(
        G=jnp.concatenate(G),
        H=jnp.concatenate(H, -1),
        direct_amplitude=_path_amplitude(scenario, users - bs, scenario.exponent_direct),
        reflects=None if scenario.surface_positions is None else jnp.concatenate(reflects, -1),
    )


_MODELS: dict[str, Callable[[PRNGKeyArray, PRNGKeyArray, Scenario, Scattering], SurfaceChannels]] = {
    "sv": _saleh_valenzuela,
    "rayleigh": _rayleigh,
    "rician": _rician,
}


def _links(key: PRNGKeyArray, scenario: Scenario, scattering: Scattering) -> Links:
    """Draw the hops through the surface from the scenario's model, and a Rayleigh direct link if it has one."""
    surface_key, direct_key = jax.random.split(key)
    extra_key, extra_direct_key = jax.random.split(jax.random.fold_in(key, _EXTRA_STREAM))
    hops = _MODELS[scenario.channel](surface_key, extra_key, scenario, scattering)
    H_d = None
    if scenario.direct_link:
        amplitude = hops.direct_amplitude * 10 ** (scenario.direct_gain_db / 20)
        H_d = amplitude * _gaussian_rows(direct_key, extra_direct_key, scenario, scattering, scenario.antennas)
    return Links(hops.G, hops.H, H_d, hops.reflects)


def _listeners_at_angles(scenario: Scenario, degrees: tuple[float, ...], centre: Position) -> ListenerRows:
    """Return level lines of sight at these angles, each with the path loss from the surface to `centre`."""
    angles = jnp.deg2rad(jnp.array(degrees, float))
    directions = jnp.stack([jnp.cos(angles), jnp.sin(angles), jnp.zeros_like(angles)], 1)
    to_centre = jnp.array([centre], float) - jnp.array([scenario.surface_position], float)
    rows = _planar_response(directions, scenario.elements, scenario.surface_rows)
    return ListenerRows(_path_amplitude(scenario, to_centre, scenario.exponent_users) * rows)


def _listeners_on(key: PRNGKeyArray, scenario: Scenario, scattering: Scattering, side: str) -> ListenerRows:
    """Draw the listeners of the side "t" or "r", each as if it were the scenario's only user."""
    count = getattr(scenario, f"listeners_{side}")
    centre = getattr(scenario, f"listeners_{side}_position")
    if centre is None:
        centre = getattr(scenario, f"users_{side}_position")
    if scenario.listener_angles is not None:
        degrees = scenario.listener_angles[:count] if side == "t" else scenario.listener_angles[-count:]
        return _listeners_at_angles(scenario, degrees, centre)
    one_user = scenario.with_one_user(centre)

    def draw_one(listener_key: PRNGKeyArray) -> ListenerRows:
        links = _links(listener_key, one_user, scattering)
        return jax.tree.map(lambda rows: rows[0], ListenerRows(links.H, links.H_d, links.reflects))

    # One side has the even numbers and the other the odd ones, so that neither depends on the other's count.
    numbers = 2 * jnp.arange(count) + (side == "r")
    return jax.vmap(draw_one)(jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))


def _listeners(key: PRNGKeyArray, scenario: Scenario, scattering: Scattering) -> dict[str, AnyArray]:
    """Draw the listeners' channels, and return them under the names of `Problem`'s fields."""
    sides = {
        side: _listeners_on(key, scenario, scattering, side) for side in "tr" if getattr(scenario, f"listeners_{side}")
    }
    channels = {f"L_{side}": rows.from_surface for side, rows in sides.items()}
    direct = [rows.direct for rows in sides.values() if rows.direct is not None]
    if direct:
        channels["L_d"] = jnp.concatenate(direct)
    reflects = [rows.reflects for rows in sides.values() if rows.reflects is not None]
    if reflects:
        channels["listener_reflects"] = jnp.concatenate(reflects)
    return channels


def _all_links(key: PRNGKeyArray, scenario: Scenario, number: Int[Array, ""] | int = 0) -> dict[str, AnyArray]:
    """Draw the channels of the users and the listeners in one slice, under the names of `Problem`'s fields."""
    scattering = Scattering(scenario.slices, scenario.taps, number)
    G, H, H_d, reflects = _links(key, scenario, scattering)
    rows_t = scenario.users_t * scenario.user_antennas
    of_users = {"G": G, "H_t": H[:rows_t], "H_r": H[rows_t:], "H_d": H_d, "reflects": reflects}
    return of_users | _listeners(jax.random.fold_in(key, _LISTENER_STREAM), scenario, scattering)


def _links_of_all_slices(key: PRNGKeyArray, scenario: Scenario) -> dict[str, AnyArray]:
    """As `_all_links`, with a leading axis of slices on each link if they differ."""
    if scenario.slices is None or not Scattering(scenario.slices).varies:
        return _all_links(key, scenario)
    each = jax.vmap(functools.partial(_all_links, key, scenario))(jnp.arange(scenario.slices.count))
    return {name: array if name in LINKS or array is None else array[0] for name, array in each.items()}


@sharded_by_compiler
def sample(key: PRNGKeyArray, scenario: Scenario = MAIN) -> Problem:
    """Draw one problem from a scenario. The function is pure, so `jax.vmap` over keys gives a batch.

    Args:
        key: A JAX random key.
        scenario: The sizes, the channel model and all other settings. By default, the paper's main setting.

    Returns:
        The problem. Its powers are in watts for the channel `rician`, and else in units of the noise power.

    Example:
        >>> import jax, psagml
        >>> problem = psagml.sample(jax.random.key(0), psagml.Scenario(elements=8, antennas=4))
        >>> problem.G.shape, problem.H_t.shape
        ((8, 4), (2, 8))
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a psagml.Scenario, not {type(scenario).__name__}")
    links = _links_of_all_slices(key, scenario)
    settings = scenario.problem_settings
    settings["weights"] = scenario.weights or (1 / scenario.users,) * scenario.users
    if scenario.channel == "rician":
        settings.update(power=watts(scenario.power_dbm), noise_power=watts(scenario.noise_dbm))
    else:
        settings.update(power=10 ** (scenario.snr_db / 10), noise_power=1.0)
    for name in ("weights", "power", "noise_power", "min_rates", "circuit_power"):
        if settings[name] is not None:
            settings[name] = jnp.asarray(settings[name], links["G"].real.dtype)
    surfaces = len(scenario.surface_positions or ())
    return Problem(
        **links,
        user_antennas=scenario.user_antennas,
        slices=scenario.slices,
        surface_sizes=(scenario.elements,) * surfaces if surfaces > 1 else None,
        **settings,
    )
