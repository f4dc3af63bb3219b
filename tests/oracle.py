"""The model once more, in float64 NumPy with loops, sharing no formula with the package."""

import dataclasses

import jax
import numpy as np

from psagml import Problem

KEY = jax.random.key(0)
COUNT = 16


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def problem(seed=0, elements=6, antennas=3, users_t=1, users_r=2, direct=False, batch=None, **settings):
    rng, lead = np.random.default_rng(seed), (batch,) if batch else ()
    return Problem(
        G=gaussian(rng, *lead, elements, antennas),
        H_t=gaussian(rng, *lead, users_t, elements),
        H_r=gaussian(rng, *lead, users_r, elements),
        H_d=gaussian(rng, *lead, users_t + users_r, antennas) if direct else None,
        **settings,
    )


def awkward(seed, **sizes):
    """Each degenerate case twice, at random scales, SNRs, user distances and weights."""
    problems, rng = problem(seed, batch=COUNT, direct=True, **sizes), np.random.default_rng(seed)
    distance = 10 ** rng.uniform(-1.5, 0, (COUNT, problems.users, 1))
    G, H, H_d = problems.G, np.concatenate([problems.H_t, problems.H_r], 1) * distance, problems.H_d * distance
    weights = rng.uniform(0.1, 3, (COUNT, problems.users))
    H_d[COUNT // 2 :] = 0
    H[0::8, -1] = H_d[0::8, -1] = 0
    H[1::8, -2:], H_d[1::8, -2:] = H[1::8, -1:], H_d[1::8, -1:]
    G[2::8] = G[2::8, :, :1] * G[2::8, :1]
    G[3::8] = 0
    weights[4::8, 1:2] = 0
    H[5::8] = H_d[5::8] = 0
    scale, power = 10 ** rng.uniform(-12, 6, (COUNT, 1, 1)), 10 ** rng.uniform(-3, 3, COUNT)
    noise = scale.ravel() ** 2 * power / 10 ** rng.uniform(-2.5, 3.5, COUNT)
    return Problem(G * scale, *np.split(H, [problems.users_t], 1), H_d * scale, weights, power, noise)


def design(problem, seed=0):
    rng = np.random.default_rng(seed + 1000)
    W, v = gaussian(rng, problem.antennas, problem.users), gaussian(rng, 2, problem.elements)
    return W * np.sqrt(problem.power) / np.linalg.norm(W), *(v / np.linalg.norm(v, axis=0))


def pick(problems, index):
    ranks = {"G": 2, "H_t": 2, "H_r": 2, "H_d": 2, "weights": 1, "power": 0, "noise_power": 0}
    batched = [name for name, rank in ranks.items() if np.ndim(getattr(problems, name)) > rank]
    return dataclasses.replace(problems, **{name: getattr(problems, name)[index] for name in batched})


def channel(problem, v_t, v_r):
    G, H_t, H_r, v_t, v_r = (np.asarray(x, complex) for x in (problem.G, problem.H_t, problem.H_r, v_t, v_r))
    A = np.vstack([H_t @ np.diag(v_t) @ G, H_r @ np.diag(v_r) @ G])
    return A if problem.H_d is None else A + np.asarray(problem.H_d, complex)


def rates(problem, W, v_t, v_r):
    received = np.abs(channel(problem, v_t, v_r) @ np.asarray(W, complex)) ** 2
    transmits, share = np.arange(problem.users) < problem.users_t, problem.surface.time_share
    found = []
    for k in range(problem.users):
        others = [j for j in range(problem.users) if j != k and (share is None or transmits[j] == transmits[k])]
        time = 1 if share is None else share if transmits[k] else 1 - share
        found.append(time * np.log2(1 + received[k, k] / (received[k, others].sum() + float(problem.noise_power))))
    return np.array(found)


def wsr(problem, W, v_t, v_r):
    found = rates(problem, W, v_t, v_r)
    return found.mean() if problem.weights is None else found @ np.asarray(problem.weights, float)


def assert_feasible(problem, W, v_t, v_r):
    surface, v = problem.surface, np.array([v_t, v_r], complex)
    powers, energy = (np.abs(np.asarray(W, complex)) ** 2).sum(0) / problem.power, np.abs(v) ** 2
    for slot in np.split(powers, [problem.users_t]) if surface.mode == "ts" else [powers]:
        assert slot.sum() <= 1 + 1e-4
    first_half = np.arange(problem.elements) < problem.elements // 2
    errors = {
        "es": [energy.sum(0) - 1],
        "coupled": [energy.sum(0) - 1, (v[0] * v[1].conj()).real],
        "ms": [energy.sum(0) - 1, v[0] * v[1]],
        "ts": [energy - 1],
        "uniform": [energy - 0.5],
        "halves": [energy[0] - first_half, energy[1] - ~first_half],
        "reflect": [energy[0], energy[1] - 1],
        "none": [energy],
    }[surface.mode]
    if surface.bits:
        errors.append(np.abs(v) * np.sin(np.angle(v) * 2**surface.bits / 2) / 2**surface.bits)
    for error in errors:
        assert np.abs(error).max() <= 1e-4


def assert_honest(problems, solutions):
    """Every design of a batch is feasible and reaches the rates that it claims."""
    for index, found in enumerate(zip(solutions.W, solutions.v_t, solutions.v_r, strict=True)):
        one = pick(problems, index)
        assert_feasible(one, *found)
        np.testing.assert_allclose(solutions.rates[index], rates(one, *found), 1e-3, 1e-3, equal_nan=False)
        np.testing.assert_allclose(solutions.wsr[index], wsr(one, *found), 1e-3, 1e-3, equal_nan=False)
