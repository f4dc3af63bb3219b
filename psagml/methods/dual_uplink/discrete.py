"""From a continuous design to one on a surface with discrete choices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.dual_uplink import gradient, powers, search, uplink
from psagml.methods.dual_uplink.schedule import Stage
from psagml.methods.dual_uplink.search import Candidate, Outcome, Rule
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.model.surfaces import as_coordinates, as_pairs
from psagml.numerics import planes

Powers = tuple[Array, Array | None]  # log powers and rate weights


def _best_channel(paths: Paths, channels: Array, combiners: Array | None, first: Powers) -> tuple[Array, Powers]:
    """The index of the best of several packed channels, and the powers for it."""
    link = paths.link

    def judge(A: Array) -> tuple[powers.Merit, Powers]:
        gains, state = uplink.gains_of(link, uplink.combine(link, combiners, A)), first

        def settle(count: Array, state: Powers) -> Powers:
            _, at, found = gradient.evaluate(paths, gains, *state)
            log_powers = powers.stepped(at, found, state[0], jnp.clip(found.power_steps, -1, 1) / 2)
            return log_powers, None if state[1] is None else found.rate_weights

        if powers.has_targets(link):  # the merit is only an estimate until the powers meet them
            state = jax.lax.fori_loop(0, TUNING.sweep_settling_steps, settle, state)
        return gradient.evaluate(paths, gains, *state).found.merit, state

    merits, states = jax.vmap(judge)(channels)
    best = merits.best()
    return best, jax.tree.map(lambda leaf: leaf[best], states)


def _at(found: Candidate, surface: Array, state: Powers) -> Candidate:
    return found._replace(point=found.point | {"surface": surface, "log_powers": state[0]}, rate_weights=state[1])


def sweep_elements(paths: Paths, found: Candidate) -> Candidate:
    """Visit the elements in turn, giving each its best neighbouring choice."""
    link, point, G = paths.link, found.point, paths.link.G
    choices = link.surface.neighbours(point["surface"])
    options = jax.vmap(link.surface.coefficients)(choices)
    seen_by_rows = jax.vmap(link.for_users)(options)

    def choose(carry: tuple[Array, Powers], n: Array) -> tuple[tuple[Array, Powers], Array]:
        A, state = carry
        change = (seen_by_rows[:, :, n] - seen_by_rows[:1, :, n]) * link.H[None, :, n]
        changed = A[None] + planes.pack(change[:, :, None] * G[n][None, None])  # one element's share has rank one
        best, state = _best_channel(paths, changed, point.get("combiners"), state)
        return (changed[best], state), choices[best, :, n]

    first = (paths.channel(as_coordinates(options[0])), (point["log_powers"], found.rate_weights))
    (_, state), chosen = jax.lax.scan(choose, first, jnp.arange(link.elements))
    return _at(found, chosen.T, state)


def _rotated(link: Link, coordinates: Array, turns: np.ndarray) -> Array:
    """Copies in which all phases of each side have turned by `turns` (..., 2), in steps of the phase grid."""
    z = as_pairs(coordinates)
    phasors = np.exp(2j * np.pi * turns / 2**link.surface.bits).reshape(-1, 2, 1)
    return jax.vmap(as_coordinates)(z[None] * phasors.astype(z.dtype)).reshape(*turns.shape[:-1], 4, -1)


def best_rotation(paths: Paths, found: Candidate) -> Candidate:
    """Turn each side by the common phase at which it loses least by rounding.

    For one user and one antenna, the optimum is the continuous design rounded at some such rotation.
    """
    link, count = paths.link, TUNING.rotations
    turns = np.fft.fftfreq(count)[None, :, None] * np.eye(2)[:, None]  # (side, rotation, 2), beginning with none

    def turn(surface: Array, side: Array) -> tuple[Array, None]:
        options = _rotated(link, surface, turns)[side]
        channels = jax.vmap(lambda one: paths.channel(as_coordinates(link.surface.coefficients(one))))(options)
        state = (found.point["log_powers"], found.rate_weights)
        return options[_best_channel(paths, channels, found.point.get("combiners"), state)[0]], None

    surface, _ = jax.lax.scan(turn, found.point["surface"], jnp.arange(2))
    return found._replace(point=found.point | {"surface": surface})


def _snapped(link: Link, coordinates: Array) -> Array:
    """In the middle of their discrete choice, so that small steps stay within it."""
    return link.surface.normalised(
        link.surface.coordinates(link.surface.coefficients(coordinates)) + 1e-3 * coordinates
    )


def _attempts(key: PRNGKeyArray, link: Link, found: Candidate) -> Candidate:
    """Copies of a design with more and more noise, at rotations spread over one step of the phase grid."""
    count = int(np.clip(TUNING.attempt_elements // link.elements, *TUNING.attempts_range))
    pool = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), found)
    surfaces = pool.point["surface"]
    if link.surface.bits:
        surfaces = _rotated(link, found.point["surface"], (np.outer(np.arange(count), [1, 2]) / count + 0.5) % 1 - 0.5)
    least, most = TUNING.attempt_noise
    sizes = np.linspace(least, max(most, TUNING.noise_per_attempt * count), count, dtype=surfaces.dtype)
    surfaces += sizes[:, None, None] * jax.random.normal(key, surfaces.shape, surfaces.dtype)
    return pool._replace(point=pool.point | {"surface": jax.vmap(link.surface.normalised)(surfaces)})


def harden(
    key: PRNGKeyArray, paths: Paths, found: Candidate, rule: Rule, steps: int, given: list[Candidate]
) -> Outcome:
    """The best of several attempts, each from a perturbed copy of a continuous design.

    A growing penalty draws each element to a feasible choice while the others adapt, every element then tries its
    neighbouring choices, and what is still continuous is polished. The design at its best rotation joins them after
    the penalty, and so do those `given`.
    """
    link = paths.link
    if link.surface.bits:
        found = best_rotation(paths, found)
        given = [*given, found]
    pool = _attempts(key, link, found)
    stage = Stage(len(pool.merit.value), TUNING.hardening_length * steps, TUNING.hardening)
    pool = search.compete(paths, pool, [stage], rule, hardening=True).pool
    pool = jax.tree.map(lambda leaves, *more: jnp.concatenate([leaves, *(leaf[None] for leaf in more)]), pool, *given)

    def swept(one: Candidate) -> Candidate:
        one = jax.lax.fori_loop(0, TUNING.sweeps, lambda _, at: sweep_elements(paths, at), one)
        return one._replace(point=one.point | {"surface": _snapped(link, one.point["surface"])})

    stages = [Stage(len(pool.merit.value), steps // 2 + 1, TUNING.polishing), Stage(1, steps, TUNING.polishing)]
    return search.compete(paths, jax.vmap(swept)(pool), stages, rule, hard=True)
