"""From a continuous design to one on a surface with discrete choices. `harden` has the order of the steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from psagml.methods.dual_uplink import gradient, powers, search, uplink
from psagml.methods.dual_uplink.powers import PowerState
from psagml.methods.dual_uplink.schedule import Stage
from psagml.methods.dual_uplink.search import Candidate, Outcome, RuleForRun
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.model.surfaces import as_coordinates, as_pairs
from psagml.numerics import planes

_TRACE_OF_OLD = 1e-3  # of an element's old coordinates, which leaves its unused side a phase


def _best_channel(
    paths: Paths, channels: Float[Array, "options R packed"], combiners: Array | None, first: PowerState
) -> tuple[Int[Array, ""], PowerState]:
    """The index of the best of several packed channels, and the powers for it."""
    link = paths.link

    def merit_of(A: Array) -> tuple[powers.Merit, PowerState]:
        gains = uplink.gains_of(link, uplink.stream_rows(link, combiners, A))

        def settle(_: Array, state: PowerState) -> PowerState:
            evaluation = gradient.evaluate(paths, gains, state)
            moves = jnp.clip(evaluation.assessment.power_steps, -1, 1) / 2
            return powers.next_state(evaluation.operating, evaluation.assessment, state, moves)

        state = first
        if powers.has_targets(link):  # the merit is only an estimate until the powers meet them
            state = jax.lax.fori_loop(0, TUNING.sweep_settling_steps, settle, state)
        return gradient.evaluate(paths, gains, state).assessment.merit, state

    merits, states = jax.vmap(merit_of)(channels)
    best = merits.best()
    return best, jax.tree.map(lambda leaf: leaf[best], states)


def sweep_elements(paths: Paths, candidate: Candidate) -> Candidate:
    """The candidate after each element in turn has taken the best of its own and its neighbouring choices."""
    link, G = paths.link, paths.link.G
    choices = link.surface.neighbours(candidate.point["surface"])  # (choices, 4, N), beginning with the present ones
    coefficients = jax.vmap(link.surface.coefficients)(choices)
    of_rows = jax.vmap(link.for_users)(coefficients)  # (choices, R, N)

    def choose(carry: tuple[Array, PowerState], n: Array) -> tuple[tuple[Array, PowerState], Array]:
        A, state = carry
        # One element's part of A has rank one, so the channel need not be formed again.
        change = (of_rows[:, :, n] - of_rows[:1, :, n]) * link.H[None, :, n]
        channels = A[None] + planes.pack(change[:, :, None] * G[n][None, None])
        best, state = _best_channel(paths, channels, candidate.point.get("combiners"), state)
        return (channels[best], state), choices[best, :, n]

    first = (paths.channel(as_coordinates(coefficients[0])), candidate.power_state)
    (_, state), chosen = jax.lax.scan(choose, first, jnp.arange(link.elements))
    point = candidate.point | {"surface": chosen.T, "log_powers": state.log_powers}
    return candidate._replace(point=point, rate_weights=state.rate_weights)


def _rotated(
    link: Link, coordinates: Float[Array, "4 N"], turns: Float[np.ndarray, "*copies 2"]
) -> Float[Array, "*copies 4 N"]:
    """Copies in which all phases of each side have turned by `turns`, in steps of the phase grid."""
    z = as_pairs(coordinates)
    phasors = np.exp(2j * np.pi * turns / 2**link.surface.bits).reshape(-1, 2, 1)
    return jax.vmap(as_coordinates)(z[None] * phasors.astype(z.dtype)).reshape(*turns.shape[:-1], 4, -1)


def best_rotation(paths: Paths, candidate: Candidate) -> Candidate:
    """The candidate with each side turned by the common phase at which it loses least by rounding.

    For one user and one antenna, the optimum is the continuous design rounded at some such rotation.
    """
    link = paths.link
    fractions = np.fft.fftfreq(TUNING.rotations)  # they fill [-1/2, 1/2) evenly, and begin with 0
    turns = fractions[None, :, None] * np.eye(2)[:, None]  # (the side that turns, rotation, 2)

    def rounded_channel(surface: Array) -> Array:
        return paths.channel(as_coordinates(link.surface.coefficients(surface)))

    def turn(surface: Array, side: Array) -> tuple[Array, None]:
        options = _rotated(link, surface, turns)[side]
        channels = jax.vmap(rounded_channel)(options)
        best, _ = _best_channel(paths, channels, candidate.point.get("combiners"), candidate.power_state)
        return options[best], None

    surface, _ = jax.lax.scan(turn, candidate.point["surface"], jnp.arange(2))
    return candidate.with_surface(surface)


def _perturbed_copies(key: PRNGKeyArray, link: Link, candidate: Candidate) -> Candidate:
    """A pool of copies with more and more noise, at rotations that are spread over one step of the phase grid."""
    count = int(np.clip(TUNING.attempt_elements // link.elements, *TUNING.attempts_range))
    pool = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), candidate)
    surfaces = pool.point["surface"]
    if link.surface.bits:
        # The second side turns twice as fast, so that the difference between the two varies as well.
        turns = (np.outer(np.arange(count), [1, 2]) / count + 0.5) % 1 - 0.5
        surfaces = _rotated(link, candidate.point["surface"], turns)
    least, most = TUNING.attempt_noise
    deviations = np.linspace(least, max(most, TUNING.noise_per_attempt * count), count, dtype=surfaces.dtype)
    surfaces += deviations[:, None, None] * jax.random.normal(key, surfaces.shape, surfaces.dtype)
    return pool.with_surface(jax.vmap(link.surface.normalised)(surfaces))


def _swept_and_centred(paths: Paths, candidate: Candidate) -> Candidate:
    """The candidate after its sweeps, with each element in the middle of its discrete choice.

    Small steps then stay within that choice.
    """
    surface = paths.link.surface
    candidate = jax.lax.fori_loop(0, TUNING.sweeps, lambda _, one: sweep_elements(paths, one), candidate)
    coordinates = candidate.point["surface"]
    centres = surface.coordinates(surface.coefficients(coordinates))
    return candidate.with_surface(surface.normalised(centres + _TRACE_OF_OLD * coordinates))


def _with_members(pool: Candidate, members: list[Candidate]) -> Candidate:
    return jax.tree.map(lambda leaves, *more: jnp.concatenate([leaves, *(leaf[None] for leaf in more)]), pool, *members)


def harden(
    key: PRNGKeyArray, paths: Paths, found: Candidate, rule: RuleForRun, steps: int, given: list[Candidate]
) -> Outcome:
    """The best discrete design of several attempts, each from a perturbed copy of a continuous design.

    1. A growing penalty draws each element to a feasible choice, while the others adapt.
    2. The design at its best rotation joins the attempts, and so do those `given`.
    3. Every element tries its neighbouring choices.
    4. What is still continuous is polished: in all attempts, and then in the best.
    """
    link = paths.link
    if link.surface.bits:
        found = best_rotation(paths, found)
        given = [*given, found]
    pool = _perturbed_copies(key, link, found)
    hardening = Stage(pool.size, TUNING.hardening_length * steps, TUNING.hardening)
    pool = search.compete(paths, pool, [hardening], rule, hardening=True).pool
    pool = jax.vmap(functools.partial(_swept_and_centred, paths))(_with_members(pool, given))
    polishing = [Stage(pool.size, steps // 2 + 1, TUNING.polishing), Stage(1, steps, TUNING.polishing)]
    return search.compete(paths, pool, polishing, rule, rounds=True)
