"""Problems whose bounds are known to be within reach, since they lie 5% inside what one of psagml's designs achieves.

Every outage on them is false. To count the outages of many draws, give the first and the last kind of problem:

    python tests/outage_draws.py 0 27
"""

import dataclasses
import sys
import warnings

import jax
import numpy as np
import oracle

import psagml

SYSTEMS = (None, "noma", None, "rsma", "secrecy", None, "active", "extra-beams", "oma")
SURFACES = ("es", "ms", "es", psagml.Surface(bits=2), "coupled", "es", "ts")
INSIDE = 0.05


def _drawn(rng, kind, count):
    """The kind fixes the sizes, the system and the surface. Each realization has its own SNR and users' gains."""
    system, surface = SYSTEMS[kind % len(SYSTEMS)], SURFACES[kind % len(SURFACES)]
    system = None if surface == "ts" else system
    elements, antennas, users = rng.choice([8, 12, 16]), rng.integers(1, 5), rng.integers(2, 5)
    power, noise = (1.0, 1e-12) if kind % 2 else (10.0, 1.0)
    snr_db = (
        rng.uniform(-10, 60, (count, 1, 1))
        - rng.uniform(0, 30, (count, users + 2, 1)) * (np.arange(users + 2) > 0)[:, None]
    )
    amplitude = np.sqrt(10 ** (snr_db / 10) * noise / power)
    rows = (amplitude * oracle.gaussian(rng, count, users + 2, elements)).astype(np.complex64)
    G = (oracle.gaussian(rng, count, elements, antennas) / np.sqrt(elements)).astype(np.complex64)
    fields = {"G": G, "H_t": rows[:, : users // 2], "H_r": rows[:, users // 2 : users], "circuit_power": power / 10}
    if rng.random() < 0.3:
        fields["H_d"] = (0.3 * amplitude[:, :users] * oracle.gaussian(rng, count, users, antennas)).astype(np.complex64)
    if surface != "ts" and system != "oma" and (system in ("secrecy", "extra-beams") or rng.random() < 0.25):
        fields |= {"L_t": rows[:, -2:-1], "L_r": rows[:, -1:]}
    if system == "active":
        system, fields["at_most"] = psagml.Active(power * 1e-4), {"gain": 10.0}
    return psagml.Problem(**fields, power=power, noise_power=noise, system=system, surface=surface)


def outages(kind, count):
    """A description of this kind of problem, and for each of `count` realizations whether it was an outage."""
    rng = np.random.default_rng(kind)
    problems = _drawn(rng, kind, count)
    first = str(rng.choice(["max-min", "max-min", "fair", "wsr"]))
    others = ["wsr", "wsr", "power", "energy", "fair", "max-min"] + ["harvest"] * bool(problems.listeners)
    second = str(rng.choice([name for name in others if name != first]))
    known = psagml.solve_many(jax.random.key(0), dataclasses.replace(problems, objective=first))
    at_most, at_least = dict(problems.at_most or {}), {}
    if not problems.in_slots and rng.random() < 0.3:  # under oma a bound holds in each slot, and not on the mean
        at_most["antenna_power"] = (1 + INSIDE) * known.metrics["antenna_power"]
    if problems.listeners and rng.random() < 0.6:
        at_least["received_power"] = (1 - INSIDE) * known.metrics["received_power"]
    bounds = {"min_rates": (1 - INSIDE) * known.rates, "at_most": at_most, "at_least": at_least}
    found = psagml.solve_many(jax.random.key(1), dataclasses.replace(problems, objective=second, **bounds))
    sizes = f"N={problems.elements} Nt={problems.antennas} K={problems.users}"
    systems = "+".join(system.name for system in problems.systems) or "plain"
    description = (
        f"{sizes} {systems} {problems.surface}, {first} then {second} by {found.method}, {[*at_most, *at_least]}"
    )
    return description, known.feasible & ~found.feasible


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    total = draws = 0
    for kind in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        description, missed = outages(kind, 40)
        total, draws = total + missed.sum(), draws + len(missed)
        print(f"{kind}: {missed.sum()} of {len(missed)} {np.flatnonzero(missed).tolist()}: {description}", flush=True)
    print(f"{total} outages in {draws} draws")
