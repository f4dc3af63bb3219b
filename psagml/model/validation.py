"""Checks on concrete values, in NumPy: of a batch of problems, and of a design against its constraints."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.model.problem import AXES, CHANNELS, Problem, arrays, check_shapes
from psagml.model.scenario import SIZE_LIMITS

TOLERANCE = 1e-4
LARGEST_SNR_DB = 200.0


def is_batched(name: str, value: Any) -> bool:
    return np.ndim(value) > len(AXES[name])


def realizations(problems: Problem) -> int:
    counts = {name: len(value) for name, value in arrays(problems).items() if is_batched(name, value)}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arrays disagree on the number of realizations: {listed}")
    return next(iter(counts.values()), 1)


def take(problems: Problem, indices: np.ndarray) -> Problem:
    """Those realizations, with a batch axis on every array."""
    picked: dict[str, Any] = {
        name: value[indices] if is_batched(name, value) else np.broadcast_to(value, (len(indices), *np.shape(value)))
        for name, value in arrays(problems).items()
    }
    return dataclasses.replace(problems, **picked)


def check_finite(name: str, value: np.ndarray, batched: bool) -> None:
    finite = np.isfinite(value)
    if not finite.all():
        first = tuple(np.argwhere(~finite)[0])
        where = f" in realization {first[0]} (counting from 0)" if batched else ""
        raise InputError(f"{name} holds {'NaN' if np.isnan(value[first]) else 'infinity'}{where}")


def check_sizes(elements: int, antennas: int, users: int) -> None:
    for name, size in {"elements": elements, "antennas": antennas, "users": users}.items():
        if size > SIZE_LIMITS[name]:
            raise InputError(
                f"{size} {name} is past the limit of {SIZE_LIMITS[name]}; are the axes in the right order?"
            )


def checked(problems: Problem) -> Problem:
    """A batch as NumPy arrays with the default weights filled in, once its shapes and values make sense."""
    check_shapes(problems, batched=True)
    check_sizes(problems.elements, problems.antennas, problems.users)
    given: dict[str, Any] = {name: np.asarray(value) for name, value in arrays(problems).items()}
    given.setdefault("weights", np.full(problems.users, 1 / problems.users))
    for name, value in given.items():
        if value.dtype.kind not in ("biufc" if name in CHANNELS else "biuf"):
            raise InputError(f"{name} must hold {'' if name in CHANNELS else 'real '}numbers, not {value.dtype}")
        check_finite(name, value, is_batched(name, value))
    problems = dataclasses.replace(problems, **given)
    if not realizations(problems):
        raise InputError("there are no realizations")
    if np.any(problems.weights < 0):
        raise InputError(f"weights must not be negative, but one is {problems.weights.min():g}")
    if not np.all(problems.weights.any(-1)):
        raise InputError("weights are all zero")
    for name in ("power", "noise_power"):
        if np.any(given[name] <= 0):
            raise InputError(f"{name} must be above 0, not {given[name].min():g}")
    if np.any((problems.power < 1e-30) | (problems.power > 1e30)):
        raise InputError("power must lie between 1e-30 and 1e30; choose another unit for it and for noise_power")
    if (snr := typical_snr_db(problems)) > LARGEST_SNR_DB:
        raise InputError(
            f"the received SNR is about {snr:.0f} dB, past the limit of {LARGEST_SNR_DB:.0f}; check the units"
        )
    return problems


def typical_snr_db(problems: Problem) -> float:
    """The strongest user's mean SNR with a random surface and a matched beam, over the first realizations."""
    head = take(problems, np.arange(min(realizations(problems), 16)))

    def energy(rows: np.ndarray) -> np.ndarray:
        return (np.abs(rows.astype(complex)) ** 2).sum(-1)

    gains = (energy(np.concatenate([head.H_t, head.H_r], 1)[..., None]) * energy(head.G)[:, None]).sum(-1)
    if head.H_d is not None:
        gains += energy(head.H_d)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(np.mean(gains.max(1) * head.power / head.noise_power)))


class Violation(NamedTuple):
    constraint: str
    amount: float  # the worst over realizations and elements
    realization: int  # where it is worst
    realizations: int  # how many break it


def violations(problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray) -> list[Violation]:
    """The constraints that a batch of designs breaks by more than `TOLERANCE`."""
    powers = (np.abs(W.astype(complex)) ** 2).sum(1)
    slots = problems.surface.slots(problems.users_t, problems.users)
    used = np.max([powers[:, slot].sum(1) for slot, _ in slots], 0)
    amounts = {"the power budget, ‖W‖² / power ≤ 1": used / problems.power - 1}
    for name, amount in problems.surface.violations(np.stack([v_t, v_r], 1).astype(complex)).items():
        amounts[name] = amount.max(1)
    return [
        Violation(name, float(amount.max()), int(amount.argmax()), int(broken.sum()))
        for name, amount in amounts.items()
        if (broken := ~(amount <= TOLERANCE)).any()
    ]


def unserved(rates: np.ndarray) -> np.ndarray:
    """How many users of each realization get at most 1% of its best user's rate."""
    return (rates <= 0.01 * rates.max(-1, keepdims=True)).sum(-1)
