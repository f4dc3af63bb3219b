"""Every system once more, in float64 NumPy with loops, sharing no formula with the package."""

import dataclasses

import numpy as np
import oracle

import psagml

RATE_OBJECTIVES = ("wsr", "max-min", "fair")


def with_listeners(problem, seed=0, transmission=1, reflection=1):
    rng, lead = np.random.default_rng(seed + 500), np.shape(problem.G)[:-2]
    rows = {"L_t": transmission, "L_r": reflection}
    drawn = {name: oracle.gaussian(rng, *lead, count, problem.elements) for name, count in rows.items()}
    if problem.H_d is not None:
        drawn["L_d"] = oracle.gaussian(rng, *lead, transmission + reflection, problem.antennas)
    return dataclasses.replace(problem, **drawn)


def _one(problem, kind):
    return next((system for system in problem.systems if isinstance(system, kind)), None)


def _receivers(problem, v_t, v_r, letter):
    """Each row through the surface, and from the antennas."""
    top, bottom, direct = (getattr(problem, f"{letter}_{name}") for name in "trd")
    reflects = problem.reflects if letter == "H" else problem.listener_reflects
    rows = np.vstack([top, bottom]).astype(complex)
    for number in range(len(rows)):
        user = number // (problem.user_antennas if letter == "H" else 1)
        rows[number] *= np.where(number >= len(top) if reflects is None else reflects[user], v_r, v_t)
    return rows, rows @ np.asarray(problem.G, complex) + (0 if direct is None else direct)


def _bits(row, wanted, others, noise):
    return np.log2(1 + abs(row @ wanted) ** 2 / (sum(abs(row @ other) ** 2 for other in others) + noise))


def _noma_rates(groups, order, A, W, extra, noise):
    order, users = list(order), range(len(A))
    rates = []
    for k in users:
        later = [j for j in order[order.index(k) :] if groups[j] == groups[k]]
        undecoded = [W[:, j] for j in users if j != k and (j in later or groups[j] != groups[k])]
        rates.append(min(_bits(A[j], W[:, k], undecoded + extra, noise[j]) for j in later))
    return np.array(rates)


def _matrix_rates(problem, through, A, W, extra, amplifier):
    each, streams, rates = problem.user_antennas, W.shape[1] // problem.users, []
    for k in range(problem.users):
        own, columns = slice(k * each, (k + 1) * each), np.arange(W.shape[1]) // streams == k
        signal, rest = A[own] @ W[:, columns], A[own] @ np.column_stack([W[:, ~columns], *extra])
        noise = problem.noise_power * np.eye(each) + amplifier * through[own] @ through[own].conj().T
        ratio = np.linalg.solve(noise + rest @ rest.conj().T, signal @ signal.conj().T)
        rates.append(np.log2(np.linalg.det(np.eye(each) + ratio).real))
    return np.array(rates)


def metrics(problem, W, v_t, v_r, variables, groups=None):
    """For one realization. Under rate splitting, `decodable` says whether the shares fit the common rate."""
    W, v_t, v_r = (np.asarray(part, complex) for part in (W, v_t, v_r))
    extra = [*np.asarray(variables["W_extra"], complex).T] if "W_extra" in variables else []
    common = [np.asarray(variables["W_common"], complex)] if "W_common" in variables else []
    beams, users = np.column_stack([W, *extra, *common]), range(problem.users)
    active, noma, secrecy = (_one(problem, kind) for kind in (psagml.Active, psagml.Noma, psagml.Secrecy))
    amplifier = float(active.surface_noise_power) if active else 0.0
    through, A = _receivers(problem, v_t, v_r, "H")
    noise = float(problem.noise_power) + amplifier * (abs(through) ** 2).sum(1)
    found = {"antenna_power": (abs(beams) ** 2).sum(1), "transmit_power": (abs(beams) ** 2).sum()}
    if problem.user_antennas > 1:
        rates = _matrix_rates(problem, through, A, W, extra, amplifier)
    elif noma:
        given = np.zeros(problem.users) if noma.groups is None else noma.groups
        rates = _noma_rates(given if groups is None else groups, variables["order"], A, W, extra, noise)
    else:
        rates = np.array([_bits(A[k], W[:, k], [*np.delete(W, k, 1).T, *extra], noise[k]) for k in users])
    if common:
        shares = np.asarray(variables["common_rates"], float)
        found["common_rate"] = min(_bits(A[k], common[0], [*W.T, *extra], noise[k]) for k in users)
        found["decodable"] = shares.min() >= 0 and shares.sum() <= (found["common_rate"] + 1e-7) * (1 + 1e-4)
        rates = rates + shares
    if active:
        found["gain"] = abs(v_t) ** 2 + abs(v_r) ** 2
        found["element_power"] = found["gain"] * ((abs(problem.G @ beams) ** 2).sum(1) + amplifier)
        found["surface_power"] = found["element_power"].sum()
    if problem.L_t is not None:
        through, L = _receivers(problem, v_t, v_r, "L")
        found["received_power"] = (abs(L @ beams) ** 2).sum(1)
        noise = float(problem.noise_power) + amplifier * (abs(through) ** 2).sum(1)
    if secrecy:
        spies = range(len(L)) if secrecy.eavesdroppers is None else secrecy.eavesdroppers
        leaks = [max(_bits(L[e], W[:, k], np.delete(beams, k, 1).T, noise[e]) for e in spies) for k in users]
        rates = np.maximum(rates - leaks, 0)
    return found | {"rates": rates}


def feasible(problem, found):
    at_least = (problem.at_least or {}) | ({} if problem.min_rates is None else {"rates": problem.min_rates})
    at_most = {"transmit_power": problem.power} | (problem.at_most or {})
    above = all(np.all(found[name] >= np.multiply(limit, 1 - 1e-4)) for name, limit in at_least.items())
    below = all(np.all(found[name] <= np.multiply(limit, 1 + 1e-4)) for name, limit in at_most.items())
    return above and below and found.get("decodable", True)


def value(problem, found):
    """The objective's, from the metrics."""
    weights = np.full(problem.users, 1 / problem.users) if problem.weights is None else problem.weights
    rates, spent = found["rates"], found["transmit_power"]
    if isinstance(problem.objective, psagml.Maximize):
        return problem.objective.function(found)
    if callable(problem.objective):
        return problem.objective(rates, spent)
    return {
        "wsr": lambda: weights @ rates,
        "max-min": lambda: rates[weights > 0].min(),
        "fair": lambda: np.prod(rates ** (weights / weights.sum())),
        "energy": lambda: weights @ rates / (spent + found.get("surface_power", 0) + problem.circuit_power),
        "power": lambda: spent,
        "harvest": lambda: found["received_power"].sum(),
        "sensing": lambda: found["received_power"].min(),
    }[problem.objective]()


def assert_honest(problems, solutions):
    """Every design of a batch reaches the metrics that it claims, and is called feasible only if it is."""
    for problem, solution in zip(problems[:], solutions, strict=True):
        found = metrics(problem, *solution.parts, groups=solution.metrics.get("pairs"))
        for name in found.keys() - {"decodable"}:
            slack = 1e-5 * (1 if "rate" in name else np.max(found[name]))
            np.testing.assert_allclose(solution.metrics[name], found[name], 1e-4, slack, False, name)
        assert solution.feasible == feasible(problem, found)
        np.testing.assert_allclose(
            solution.value, value(problem, found), 1e-4, 1e-5 * (problem.objective in RATE_OBJECTIVES)
        )
