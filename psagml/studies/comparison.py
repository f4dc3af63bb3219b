"""Several methods on the same channels, summarised as rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError
from psagml.methods.base import Solver
from psagml.methods.registry import name_of, resolve, settings_of
from psagml.model.problem import Solution
from psagml.model.validation import unserved
from psagml.runner.batch import Run, Runner, check_method, run_batch
from psagml.runner.sources import Source
from psagml.studies.statistics import Estimate, estimate, paired_gain
from psagml.studies.table import Row

Methods = Sequence[str | Solver] | Mapping[str, str | Solver]


def labelled(methods: Methods) -> dict[str, Solver]:
    if isinstance(methods, Mapping):
        named = {str(label): resolve(method) for label, method in methods.items()}
    else:
        solvers = [
            resolve(method) for method in ([methods] if isinstance(methods, str) or callable(methods) else methods)
        ]
        named = {name_of(solver): solver for solver in solvers}
        if len(named) < len(solvers):
            listed = ", ".join(map(name_of, solvers))
            raise InputError(f"a method appears twice in {listed}; from Python, label each in a dict")
    if not named:
        raise InputError("no method was given")
    return named


def described(methods: Mapping[str, Solver]) -> dict[str, Any]:
    return {label: {"method": name_of(method), **settings_of(method)} for label, method in methods.items()}


def compare(
    key: PRNGKeyArray, source: Source, methods: Mapping[str, Solver], runner: Runner, history: bool = False
) -> dict[str, Run]:
    """Every method's run with the same key. In a team, all but process 0 get nothing."""
    for method in methods.values():
        check_method(method, source.first)
    runs = {label: run_batch(key, source, method, runner, history) for label, method in methods.items()}
    return {label: run for label, run in runs.items() if run is not None}


def columns(name: str, value: Estimate) -> Row:
    return {name: value.mean, f"{name}_ci95": value.ci95}


def _objective(solutions: Solution) -> np.ndarray:
    return solutions.wsr if solutions.expected_wsr is None else solutions.expected_wsr


def summary_rows(runs: Mapping[str, Run], baselines: Sequence[str] = ()) -> list[Row]:
    """Gains are in percent, of the expected WSR under a channel error and else of the WSR."""
    rows = []
    for label, (solutions, seconds, *_) in runs.items():
        row = {"method": label} | columns("wsr", estimate(solutions.wsr))
        row |= columns("expected_wsr", estimate(_objective(solutions)))
        row |= columns("sum_rate", estimate(solutions.rates.sum(1)))
        for baseline in baselines:
            row |= columns(
                f"gain_over_{baseline}", paired_gain(_objective(solutions), _objective(runs[baseline].solutions))
            )
        row["unserved_users"] = float(unserved(solutions.rates).mean())
        row["hit_limit"] = 0 if solutions.converged is None else int(np.sum(~solutions.converged))
        rows.append(row | {"ms_per_channel": 1e3 * seconds / len(solutions.wsr), "realizations": len(solutions.wsr)})
    return rows


def history_rows(solutions: Mapping[str, Solution], steps: int) -> list[Row]:
    """The best WSR so far and the current iterate's, at each step. A method that has stopped keeps its last."""
    rows = []
    for label, solution in solutions.items():
        history = np.atleast_2d(solution.history)
        history = history[:, np.minimum(np.arange(steps + 1), history.shape[1] - 1)]
        for step, (best, current) in enumerate(zip(np.fmax.accumulate(history, 1).T, history.T, strict=True)):
            row = {"method": label, "step": step} | columns("wsr", estimate(best))
            rows.append(row | columns("iterate_wsr", estimate(current)) | {"realizations": len(history)})
    return rows
