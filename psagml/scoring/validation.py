"""Checks on concrete values, in NumPy: of a batch of problems, and of a design against its constraints."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.model import fields
from psagml.model.bounds import bounds_of
from psagml.model.fields import Declaration, arrays, realizations
from psagml.model.problem import (
    AXES,
    DEFAULT_NOISE_POWER,
    DEFAULT_POWER,
    SIZE_LIMITS,
    Problem,
    check_shapes,
    in_native_format,
    prepare_problem,
    with_defaults,
    with_plain_slots,
)
from psagml.model.spaces import TOLERANCE
from psagml.physics.metrics import SLOT_COEFFICIENTS, infer_shapes, spaces_of
from psagml.physics.rates import slot_powers
from psagml.scoring.formulation import check_formulation, slope_notice

LARGEST_SNR_DB, WEAK_SNR_DB = 200.0, -10.0
_POWERS = ("power", "noise_power", "circuit_power")


def is_batched(name: str, value: Any) -> bool:
    """For one of a problem's own fields. `fields.batched` also knows its bounds and its systems' fields."""
    return np.ndim(value) > len(AXES[name])


def take(problems: Problem, indices: np.ndarray) -> Problem:
    """Those realizations, with a batch axis on every array."""
    in_a_row = len(indices) > 1 and np.all(np.diff(indices) == 1)  # which makes views, not copies
    picked = slice(indices[0], indices[-1] + 1) if in_a_row else indices
    return fields.with_batch_axis(problems[picked] if fields.batched(problems) else problems, len(indices))


def check_finite(name: str, value: np.ndarray, batched: bool, allowed: float | None = None) -> None:
    finite = np.isfinite(value) if allowed is None else np.isfinite(value) | (value == allowed)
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


def _checked_array(name: str, value: Any, field: Declaration, off: float | None) -> np.ndarray:
    """`off` is the infinity that switches a bound off."""
    value, kind = np.asarray(value), field.kind
    if value.dtype.name == "bfloat16":
        value = value.astype(np.float32)
    if value.dtype.kind not in ("biufc" if kind is complex else "biuf"):
        raise InputError(f"{name} must hold {'' if kind is complex else 'real '}numbers, not {value.dtype}")
    with np.errstate(over="ignore"):  # a long double past a double's range is then reported as infinite
        value = in_native_format(value)
    check_finite(name, value, value.ndim > len(field.axes), off)
    if kind is int and np.any(value != np.round(value)):
        raise InputError(f"{name} must hold whole numbers")
    if kind is bool and value.dtype != bool and np.any((value != 0) & (value != 1)):
        raise InputError(f"{name} must hold only true and false, or 1 and 0")
    if kind is float and name in AXES and name not in _POWERS and np.any(value < 0):
        raise InputError(f"{name} must not be negative, but one is {value.min():g}")
    if name in _POWERS and np.any(value <= 0):
        raise InputError(f"{name} must be above 0, not {value.min():g}")
    return value.astype(kind, copy=False) if kind in (bool, int) else value


def _check_intervals(problems: Problem) -> None:
    """No metric's bounds may cross, and no variable's, in the realizations where a system's field is at an extreme."""
    if not (problems.systems or problems.at_most):
        return
    limits = {
        (one.metric, one.upper): one for one in bounds_of(fields.with_batch_axis(problems, realizations(problems)))
    }
    for (metric, upper), bound in limits.items():
        if upper and (lower := limits.get((metric, False))) and np.any(lower.limit > bound.limit):
            raise InputError(f"{lower.name} is above {bound.name}, which leaves an empty interval")
    varied = [x.reshape(len(x), -1).real for name, x in fields.batched(problems).items() if name not in AXES]
    for index in {0, *(int(pick(x) // x.shape[1]) for x in varied for pick in (np.argmin, np.argmax))}:
        if not all(system.is_built_in() for system in problems.systems):
            spaces_of(prepare_problem(take(problems, np.array([index]))[0]))


def validate(problems: Problem) -> Problem:
    """A batch as NumPy arrays with the default weights filled in, once its shapes and values make sense."""
    check_shapes(problems, batched=True)
    check_sizes(problems.elements, problems.antennas, problems.rows)
    check_formulation(problems, batched=True)
    problems = with_defaults(problems)
    kinds = fields.declarations(problems)
    off = {bound.name: np.inf if bound.upper else -np.inf for bound in bounds_of(problems) if bound.name not in AXES}
    given = {name: _checked_array(name, x, kinds[name], off.get(name)) for name, x in arrays(problems).items()}
    problems = fields.with_arrays(problems, given)
    if not realizations(problems):
        raise InputError("there are no realizations")
    if not np.all(problems.weights.any(-1)):
        raise InputError("weights are all zero")
    if np.any((problems.power.astype(float) < 1e-30) | (problems.power.astype(float) > 1e30)):
        raise InputError("power must lie between 1e-30 and 1e30; choose another unit for it and for noise_power")
    if (snr := 10 * np.log10(_snr(problems).max() + 1e-300)) > LARGEST_SNR_DB:
        raise InputError(
            f"the received SNR is about {snr:.0f} dB, past the limit of {LARGEST_SNR_DB:.0f}; check the units"
        )
    _check_intervals(problems)
    with_plain_slots(problems)
    return problems


def _snr(problems: Problem) -> np.ndarray:
    """In each realization, the strongest user's mean SNR with a random surface and a matched beam."""

    def energy(rows: np.ndarray) -> Any:  # summed as it is widened, so that nothing is copied whole
        parts = (rows.real, rows.imag) if np.iscomplexobj(rows) else (rows,)
        return sum(np.einsum("...n,...n->...", part, part, dtype=float) for part in parts)

    through = energy(problems.G)
    direct = 0.0 if problems.H_d is None else energy(problems.H_d)
    with np.errstate(over="ignore"):
        sides = [
            np.einsum("...kn,...n->...k", np.abs(H).astype(float) ** 2, through) for H in (problems.H_t, problems.H_r)
        ]
        batch = np.broadcast_shapes(*(side.shape[:-1] for side in sides))
        gains = np.concatenate([np.broadcast_to(side, (*batch, side.shape[-1])) for side in sides], -1) + direct
        return gains.max(-1) * problems.power / problems.noise_power


def typical_snr_db(problems: Problem) -> float:
    """The mean of the strongest user's SNR over the first realizations."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(_snr(take(problems, np.arange(min(realizations(problems), 16)))).mean()))


def weak_notice(problems: Problem) -> str | None:
    """What to tell the user if checked channels seem to be in physical units while the noise is still the default."""
    if np.any(problems.noise_power != DEFAULT_NOISE_POWER):
        return None
    defaults = "power and noise_power" if np.all(problems.power == DEFAULT_POWER) else "noise_power"
    # A power that was chosen may mean a low SNR, so then the channels themselves must be weak.
    snr, at_default_power = (
        typical_snr_db(dataclasses.replace(problems, power=p)) for p in (problems.power, np.array(DEFAULT_POWER))
    )
    if not -np.inf < max(snr, at_default_power) < WEAK_SNR_DB:
        return None
    return f"the channels are so weak that the default {defaults} must be wrong: the received SNR would be {snr:.0f} dB"


def warnings_about(problems: Problem, weak: bool = True) -> list[str]:
    """What is doubtful about a checked problem or batch. `weak` includes `weak_notice`."""
    found = [notice] if weak and (notice := weak_notice(problems)) else []
    if problems.surface.mode == "none" and problems.H_d is None:
        found.append("there is no surface and no direct link, so every rate is 0; add H_d, or --direct-link")
    return found + ([notice] if (notice := slope_notice(problems)) else [])


class Violation(NamedTuple):
    constraint: str
    amount: float  # the worst over realizations and elements
    realization: int  # where it is worst
    realizations: int  # how many break it


def violations(
    problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray, variables: Mapping[str, Any] | None = None
) -> list[Violation]:
    """The budget's and the surface's constraints that a batch of designs breaks by more than `TOLERANCE`."""
    count, variables, slots = len(W), variables or {}, problems.users if problems.in_slots else 1
    if problems.in_slots:
        used = (np.abs(W.astype(complex)) ** 2).sum(1).reshape(count, slots, -1).sum(2)
        v_t, v_r = (variables[name] for name in SLOT_COEFFICIENTS)
    else:
        used = np.max([power for power, _ in slot_powers(problems, W.astype(complex))], 0)[:, None]
    for name in infer_shapes(problems).beams:
        used = used + (np.abs(np.asarray(variables[name], complex).reshape(count, slots, -1)) ** 2).sum(2)
    amounts = {"the power budget, ‖W‖² / power ≤ 1": used.max(1) / problems.power - 1}
    v = np.stack([v_t, v_r], -2).astype(complex)
    for name, amount in problems.hardware.violations(v, amplified=infer_shapes(problems).amplifies).items():
        amounts[name] = amount.reshape(count, -1).max(1)
    return [
        Violation(name, float(amount.max()), int(amount.argmax()), int(broken.sum()))
        for name, amount in amounts.items()
        if (broken := ~(amount <= TOLERANCE)).any()
    ]


def unserved(rates: np.ndarray) -> np.ndarray:
    """How many users of each realization get at most 1% of its best user's rate."""
    return (rates <= 0.01 * rates.max(-1, keepdims=True)).sum(-1)
