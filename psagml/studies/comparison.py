"""Several methods on the same channels, summarised as rows."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, require_choice
from psagml.methods.base import Solver
from psagml.methods.registry import METHODS, name_of, settings_of
from psagml.model.objectives import name_of_objective, objective_of
from psagml.model.problem import Problem, Solution
from psagml.model.scenario import Scenario
from psagml.model.validation import notices, unserved
from psagml.runner.batch import Run, Runner, check_method, compile_ahead, run_batch
from psagml.runner.sources import Generated, Source
from psagml.studies import style
from psagml.studies.curves import Curve, Methods, curves_of, with_settings
from psagml.studies.statistics import Estimate, Share, estimate, paired_gain, share_of
from psagml.studies.table import Row, recordable

MEANS = ("wsr", "expected_wsr", "sum_rate", "value", "transmit_power")
# No swept setting may take one of these names.
RESULTS = ("method", *MEANS, "unit", "feasible", "outage", "unserved_users", "hit_limit", "realizations", "seed")


class Line(NamedTuple):
    """A method, and the channels that it is to solve."""

    source: Source
    method: Solver


class Result(NamedTuple):
    run: Run
    problem: Problem  # the first realization, which says what was asked
    channel: str | None = None  # a scenario's model, which gives the power its unit


def labelled(methods: Methods) -> dict[str, Solver]:
    return {label: curve.method for label, curve in curves_of(methods).items()}


def described(methods: Methods) -> dict[str, Any]:
    return {
        label: {"method": name_of(curve.method), **settings_of(curve.method)}
        | ({"overrides": recordable(curve.overrides)} if curve.overrides else {})
        for label, curve in curves_of(methods).items()
    }


def able_methods(names: Iterable[str], problems: Sequence[Problem]) -> list[str]:
    """Those of a default list that honour all these problems. `random-surface` stands in for `random`."""

    def able(name: str) -> bool:
        return name in METHODS and all(METHODS[name]().honours(problem) for problem in problems)

    wanted = dict.fromkeys("random-surface" if name == "random" and not able(name) else name for name in names)
    return [name for name in wanted if able(name)] or [*wanted][-1:]  # whose refusal then names the cause


def lines_of(source: Source, curves: Mapping[str, Curve], point: dict[str, Any]) -> dict[str, Line]:
    """Each curve with its channels at this point of a sweep. A method that cannot honour its problem is refused."""
    shared, lines = None, {}
    for label, curve in curves.items():
        if both := point.keys() & curve.overrides.keys():
            raise InputError(f"the curve {label} sets {', '.join(both)}, which is being swept")
        if curve.overrides:
            own = with_settings(source, point | curve.settings)
        else:
            own = shared = shared or with_settings(source, point)
        check_method(curve.method, own.first)
        lines[label] = Line(own, curve.method)
    return lines


def scenario_of(source: Source) -> Scenario | None:
    return source.scenario if isinstance(source, Generated) and isinstance(source.scenario, Scenario) else None


def channel_of(source: Source) -> str | None:
    return getattr(scenario_of(source), "channel", None)


def prepare(key: PRNGKeyArray, lines: Sequence[Line], runner: Runner, history: bool = False) -> None:
    """Say what is doubtful about these lines' problems, and compile their programs side by side."""
    # A scenario's units are always its own, however weak its channels.
    doubts = (notices(source.first, weak=not source.identified) for source, _ in lines if runner.team.leads)
    for notice in dict.fromkeys(notice for listed in doubts for notice in listed):
        warnings.warn(notice, stacklevel=4)
    compile_ahead(key, lines, runner, history)


def run_lines(key: PRNGKeyArray, lines: Mapping[str, Line], runner: Runner, history: bool = False) -> dict[str, Result]:
    """Every line's run with the same key. In a team, all but process 0 get nothing."""
    return {
        label: Result(run, source.first, channel_of(source))
        for label, (source, method) in lines.items()
        if (run := run_batch(key, source, method, runner, history)) is not None
    }


def compare(
    key: PRNGKeyArray, source: Source, methods: Methods, runner: Runner, history: bool = False
) -> dict[str, Result]:
    lines = lines_of(source, curves_of(methods), {})
    prepare(key, list(lines.values()), runner, history)
    return run_lines(key, lines, runner, history)


def baselines_of(curves: Mapping[str, Curve], baseline: str | None) -> list[str]:
    """The one that was named or, among curves with settings of their own, the first."""
    if baseline:
        require_choice("baseline", baseline, curves)
        return [baseline]
    return [*curves][:1] if len(curves) > 1 and any(curve.overrides for curve in curves.values()) else []


def columns(name: str, value: Estimate) -> Row:
    return {name: value.mean, f"{name}_ci95": value.ci95}


def _samples(solutions: Solution) -> dict[str, np.ndarray]:
    expected = solutions.wsr if solutions.expected_wsr is None else solutions.expected_wsr
    value = solutions.value if solutions.expected_wsr is None else expected
    return dict(
        zip(MEANS, (solutions.wsr, expected, solutions.rates.sum(1), value, solutions.transmit_power), strict=True)
    )


def _gain(result: Result, baseline: Result, measure: str) -> tuple[Estimate, int]:
    """Over the channels on which both met their rates, and how many those are. Less power is a gain."""
    ours, theirs = result.run.solutions, baseline.run.solutions
    both = ours.feasible & theirs.feasible
    gain = paired_gain(_samples(ours)[measure][both], _samples(theirs)[measure][both])
    saving = measure == "value" and not objective_of(baseline.problem).maximised
    return gain._replace(mean=0.0 - gain.mean) if saving else gain, int(both.sum())


def summary_rows(results: Mapping[str, Result], baselines: Sequence[str] = ()) -> list[Row]:
    """Means are over the realizations that met their minimum rates, which `feasible` counts.

    Gains are in percent of the objective's value, or of the expected WSR if the objectives or their units differ.
    """
    kinds = {(one.problem.objective, style.power_unit(one.channel)) for one in results.values()}
    measure, rows = "value" if len(kinds) == 1 else "expected_wsr", []
    for label, result in results.items():
        solutions, objective = result.run.solutions, name_of_objective(result.problem.objective)
        met = solutions.feasible
        row: Row = {"method": label}
        for name, samples in _samples(solutions).items():
            row |= columns(name, estimate(samples[met]))
        row |= {"objective": objective, "unit": style.value_name(objective, result.channel)[1]}
        outage = Share(0.0, 0.0, 0.0) if result.problem.min_rates is None else share_of(~met)
        row |= {"feasible": int(met.sum())} | dict(zip(("outage", "outage_low", "outage_high"), outage, strict=True))
        for baseline in baselines:
            gain, pairs = _gain(result, results[baseline], measure)
            row |= columns(f"gain_over_{baseline}", gain) | {f"gain_over_{baseline}_pairs": pairs, "gain_in": measure}
        row["unserved_users"] = estimate(unserved(solutions.rates)[met]).mean
        row["hit_limit"] = 0 if solutions.converged is None else int(np.sum(~solutions.converged))
        rows.append(row | {"ms_per_channel": 1e3 * result.run.seconds / len(met), "realizations": len(met)})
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
