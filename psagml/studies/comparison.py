"""Several methods on the same channels, summarised as rows."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.errors import require_choice
from psagml.methods.base import Solver
from psagml.methods.registry import resolve, settings_of
from psagml.model import fields
from psagml.model.bounds import bounds_of
from psagml.model.fields import arrays
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.settings import fields_of
from psagml.model.slices import EACH
from psagml.model.solution import Solution
from psagml.runner.batch import Run, Runner, compile_ahead, run_batch
from psagml.runner.sources import Source
from psagml.scoring import validation
from psagml.scoring.feasibility import bounds_met, is_robust
from psagml.scoring.validation import unserved, warnings_about
from psagml.studies import style
from psagml.studies.curves import Curve, Methods, curves_of
from psagml.studies.planning import Line, Plan, plan
from psagml.studies.settings import SETTINGS, scenario_of
from psagml.studies.statistics import Estimate, Share, estimate, paired_gain, share_of
from psagml.studies.table import Row, recordable

MEANS = ("wsr", "expected_wsr", "sum_rate", "value", "transmit_power")
_COUNTS = ("feasible", "outage", "unserved_users", "hit_limit", "ms_per_channel", "realizations", "seed")
# No swept setting may take one of these names.
RESULTS = ("method", *MEANS, "unit", "solver", "padded", *_COUNTS)
_METRICS_WITHOUT_COLUMNS = ("rates", "transmit_power", "antenna_power")  # their means would repeat those of `MEANS`
_CHECKED_AT_ONCE = 64  # realizations


class Result(NamedTuple):
    """One method's run, with what is needed to summarise it."""

    run: Run
    problem: Problem  # the first realization, which gives the objective and the bounds
    channel: str | None = None  # a scenario's model, which gives the power its unit
    missed: Mapping[str, int] = {}  # for each bound, on how many realizations


def labelled(methods: Methods) -> dict[str, Solver]:
    """Return each method under its label."""
    return {label: resolve(curve.method) for label, curve in curves_of(methods).items()}


def described(methods: Methods, points: Sequence[Mapping[str, Line]] = ()) -> dict[str, Any]:
    """Return each curve's method and settings, for a study's record. The points say which weights ran."""

    def settings(label: str, method: Solver) -> dict[str, Any]:
        return settings_of(method, *(lines[label][0].first for lines in points))

    return {
        label: {"method": curve.method_name, **(settings(label, curve.method) if curve.method else {})}
        | ({"overrides": recordable(curve.overrides)} if curve.overrides else {})
        for label, curve in curves_of(methods).items()
    }


def channel_of(source: Source) -> str | None:
    """Return the name of a scenario's channel model, or None for any other source."""
    return getattr(scenario_of(source), "channel", None)


def prepare(key: PRNGKeyArray, lines: Sequence[Line], runner: Runner, history: bool = False, pad: bool = False) -> None:
    """Warn of what is odd about these lines' problems, and compile their programs side by side."""
    notices = []
    if runner.team.leads:
        for source, _ in lines:
            # A scenario's units are always its own, however weak its channels.
            notices += warnings_about(source.first, weak=not source.identified)
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, stacklevel=4)
    compile_ahead(key, lines, runner, history, pad)


def missed_bounds(problems: Problem | Source, solutions: Solution) -> dict[str, int]:
    """Count the realizations that miss each bound. A `Problem` is the whole batch, or one that stands for all."""
    first = problems if isinstance(problems, Problem) else problems.first
    counts, failed = {bound.name: 0 for bound in bounds_of(first)}, np.flatnonzero(~solutions.feasible)
    if not counts:
        return counts
    for start in range(0, len(failed), _CHECKED_AT_ONCE):
        some = failed[start : start + _CHECKED_AT_ONCE]
        if isinstance(problems, Problem) or scenario_of(problems):  # a scenario's bounds are the same for all
            bounded = validation.take(first, some % fields.realizations(first))
        else:
            bounded = problems.take(some)
        for name, met in bounds_met(np, bounded, {name: x[some] for name, x in solutions.metrics.items()}).items():
            counts[name] += int(np.sum(~met))
    return counts


def run_lines(key: PRNGKeyArray, lines: Mapping[str, Line], runner: Runner, history: bool = False) -> dict[str, Result]:
    """Run every line with the same key. Of several processes, only process 0 gets the results."""
    results = {}
    for label, (source, method) in lines.items():
        run = run_batch(key, source, method, runner, history)
        if run is not None:
            results[label] = Result(run, source.first, channel_of(source), missed_bounds(source, run.solutions))
    return results


def run_plan(key: PRNGKeyArray, planned: Plan, runner: Runner, history: bool = False) -> dict[str, Result]:
    """Run a plan that has one point, and return the results by label."""
    (lines,) = planned.points
    prepare(key, list(lines.values()), runner, history)
    return run_lines(key, lines, runner, history)


def compare(
    key: PRNGKeyArray, source: Source, methods: Methods, runner: Runner, history: bool = False
) -> dict[str, Result]:
    return run_plan(key, plan(source, methods), runner, history)


def baselines_of(curves: Mapping[str, Curve], baseline: str | None) -> list[str]:
    """Return the baseline that was named or else, among curves with settings of their own, the first."""
    if baseline:
        require_choice("baseline", baseline, curves)
        return [baseline]
    return [*curves][:1] if len(curves) > 1 and any(curve.overrides for curve in curves.values()) else []


def columns(name: str, value: Estimate) -> Row:
    """Return the two columns of an estimate: NAME and NAME_ci95."""
    return {name: value.mean, f"{name}_ci95": value.ci95}


def _samples(result: Result) -> dict[str, np.ndarray]:
    """Return each realization's value of each of `MEANS`."""
    solutions = result.run.solutions
    has_error = solutions.expected_wsr is not None
    return {
        "wsr": solutions.wsr,
        "expected_wsr": solutions.expected_wsr if has_error else solutions.wsr,
        "sum_rate": solutions.rates.sum(1),
        "value": solutions.expected_wsr if has_error and result.problem.plain_wsr else solutions.value,
        "transmit_power": solutions.transmit_power,
    }


def metric_samples(result: Result, setting_names: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Return each realization's metrics by column: a scalar under its name, and an array's mean as `mean_NAME`.

    A name that a setting or another column already has becomes `metric_NAME`.
    """
    reserved = {*RESULTS, *SETTINGS, *setting_names, *arrays(result.problem), *fields_of(result.problem.system)}
    found = {}
    for metric, values in result.run.solutions.metrics.items():
        if result.problem.slices is not None and metric.startswith(EACH):
            continue  # the metric itself is their mean, by the slots' shares and without the designed draws
        if metric not in _METRICS_WITHOUT_COLUMNS and values.size:
            name = metric if values.ndim == 1 else f"mean_{metric}"
            found[f"metric_{name}" if name in reserved else name] = values.reshape(len(values), -1).mean(1)
    return found


def _gain(result: Result, baseline: Result, measure: str) -> tuple[Estimate, int]:
    """Return the paired gain over the channels on which both met their bounds, and how many those are.

    Less of what is minimised counts as a gain.
    """
    ours, theirs = result.run.solutions, baseline.run.solutions
    both = ours.feasible & theirs.feasible
    gain = paired_gain(_samples(result)[measure][both], _samples(baseline)[measure][both])
    saving = measure == "value" and not objective_of(baseline.problem).maximised
    return gain._replace(mean=0.0 - gain.mean) if saving else gain, int(both.sum())


def summary_rows(
    results: Mapping[str, Result], baselines: Sequence[str] = (), setting_names: Sequence[str] = ()
) -> list[Row]:
    """Return a row of means for each result, over the realizations that met their bounds, which `feasible` counts.

    Gains are in percent of the objective's value, or of the expected WSR if the objectives or their units differ.
    `setting_names` are columns that the caller will add, whose names no metric may take.
    """
    kinds = {(one.problem.objective, style.power_unit(one.channel)) for one in results.values()}
    # Under a channel error, only the plain WSR's value is the expected one.
    unlike = any(is_robust(one.problem) and objective_of(one.problem).weighted_sum for one in results.values())
    measure = "value" if len(kinds) == 1 and not unlike else "expected_wsr"
    rows = []
    for label, result in results.items():
        solutions, objective = result.run.solutions, objective_of(result.problem)
        met = solutions.feasible
        row: Row = {"method": label}
        for name, samples in (_samples(result) | metric_samples(result, setting_names)).items():
            row |= columns(name, estimate(samples[met]))
        row |= {"objective": objective.name, "unit": style.value_name(objective, result.channel)[1]}
        outage = share_of(~met) if result.problem.bounded or not met.all() else Share(0.0, 0.0, 0.0)
        row.update(feasible=int(met.sum()), outage=outage.share, outage_low=outage.low, outage_high=outage.high)
        row |= {f"missed_{name}": count for name, count in result.missed.items()}
        for baseline in baselines:
            gain, pairs = _gain(result, results[baseline], measure)
            row |= columns(f"gain_over_{baseline}", gain) | {f"gain_over_{baseline}_pairs": pairs, "gain_in": measure}
        row["unserved_users"] = estimate(unserved(solutions.rates)[met]).mean
        row["hit_limit"] = 0 if solutions.converged is None else int(np.sum(~solutions.converged))
        rows.append(row | {"ms_per_channel": 1e3 * result.run.seconds / len(met), "realizations": len(met)})
    return rows


def history_rows(solutions: Mapping[str, Solution], steps: int) -> list[Row]:
    """Return the best WSR so far and the current one at each step. A method that has stopped keeps its last."""
    rows = []
    for label, solution in solutions.items():
        history = np.atleast_2d(solution.history)
        history = history[:, np.minimum(np.arange(steps + 1), history.shape[1] - 1)]
        for step, (best, current) in enumerate(zip(np.fmax.accumulate(history, 1).T, history.T, strict=True)):
            row = {"method": label, "step": step} | columns("wsr", estimate(best))
            rows.append(row | columns("iterate_wsr", estimate(current)) | {"realizations": len(history)})
    return rows
