"""Results as text. No mean leaves out a missed target without saying so."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.runner.batch import Run, limit_notice
from psagml.scoring.feasibility import is_robust
from psagml.scoring.validation import unserved
from psagml.studies import style
from psagml.studies.comparison import Result, metric_samples, missed_bounds, summary_rows
from psagml.studies.table import Row, Table

_OUTAGE_NOTE = (
    "Outage is the share of channels on which no design was found that meets every bound, with its 95% interval. "
    "Means leave those channels out, and a gain takes the channels on which both sides met them."
)
_ENERGY_NOTE = "The energy efficiency divides the WSR; for the usual figure from the sum rate, give weights of 1."


class Printed(NamedTuple):
    """A table as text, with the notes that go below it."""

    headers: list[str]
    cells: list[list[str]]
    notes: list[str]


def interval(mean: float, ci95: float, digits: int = 3) -> str:
    """Return text such as `4.120 ± 0.031`, with an exponent for very small or large means."""
    if math.isnan(mean):
        return "none"
    form = f".{digits}g" if 0 < abs(mean) < 0.01 or abs(mean) >= 1e6 else f".{digits}f"
    return f"{mean:{form}}" + ("" if math.isnan(ci95) else f" ± {ci95:{form}}")


def _mean(row: Row, column: str, digits: int = 3) -> str:
    return interval(row[column], row[f"{column}_ci95"], digits)


def _outage(row: Row) -> str:
    return f"{row['outage']:.1%} ({row['outage_low']:.1%} to {row['outage_high']:.1%})"


def _missed(row: Row) -> str:
    """Return each bound that was missed, and on how many realizations, as text."""
    counts = {name.removeprefix("missed_"): count for name, count in row.items() if name.startswith("missed_")}
    return ", ".join(f"{name} on {count}" for name, count in counts.items() if count)


def _missed_notes(rows: Sequence[Row], over: str | None = None) -> list[str]:
    places = [f" at {over} = {_heading(row[over])}" if over else "" for row in rows]
    return [
        f"{row['method']}{place} missed {_missed(row)} of {row['realizations']} channels."
        for row, place in zip(rows, places, strict=True)
        if _missed(row)
    ]


def _heading(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_heading, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _power_name(channel: str | None) -> tuple[str, str]:
    return "transmit power", style.unit_of("transmit_power", channel)


def _value_name(result: Result) -> tuple[str, str] | None:
    """Return the name and the unit of the objective's value, or None if that is the WSR."""
    objective, robust = objective_of(result.problem), is_robust(result.problem)
    name, unit = style.value_name(objective, result.channel)
    if robust:
        return f"robust {name}", unit
    return None if objective.weighted_sum else (name, unit)


def _scalar_metrics(result: Result) -> list[str]:
    """Return the columns of the metrics that are one number for each realization."""
    metrics = result.run.solutions.metrics
    return [name for name in metric_samples(result) if np.ndim(metrics.get(name.removeprefix("metric_"), 0)) == 1]


def _gains(rows: Sequence[Row]) -> list[str]:
    """Return the names of the columns that hold paired gains."""
    return [name for name in rows[0] if name.startswith("gain_over_") and f"{name}_pairs" in rows[0]]


def _percent(row: Row, column: str) -> str:
    if math.isnan(row[column]):
        return "none"
    return f"{row[column]:+.2f}" + ("" if math.isnan(row[f"{column}_ci95"]) else f" ± {row[f'{column}_ci95']:.2f}")


def _time(value: float, digits: int) -> str:
    """Return a time as text. It is empty for NaN, the time of designs from a file."""
    return "" if math.isnan(value) else f"{value:.{digits}f}"


def _energy_notes(results: Sequence[Result]) -> list[str]:
    if any(objective_of(one.problem).needs_circuit_power and np.any(one.problem.weights != 1) for one in results):
        return [_ENERGY_NOTE]
    return []


def _mean_phrases(result: Result, row: Row) -> list[str]:
    """Return a phrase for each mean that is worth printing, with the objective's first."""
    problem, channel = result.problem, result.channel
    phrases = []
    value = _value_name(result)
    if value:
        name, unit = value
        phrases.append(f"mean {name} {_mean(row, 'value', 4)} {unit}".rstrip())
    phrases.append(f"mean WSR {_mean(row, 'wsr', 4)} bit/s/Hz")
    if result.run.solutions.expected_wsr is not None:
        phrases.append(f"expected WSR under the channel error {_mean(row, 'expected_wsr', 4)} bit/s/Hz")
    if not problem.plain_wsr and not objective_of(problem).minimises_power:
        name, unit = _power_name(channel)
        phrases.append(f"mean {name} {_mean(row, 'transmit_power', 4)} {unit}")
    for name in _scalar_metrics(result):
        phrases.append(f"mean {name} {_mean(row, name, 4)} {style.unit_of(name, channel)}".rstrip())
    return phrases


def _outage_phrase(row: Row) -> str:
    missed = row["realizations"] - row["feasible"]
    phrase = f"outage on {missed} of {row['realizations']} realizations: {_outage(row)}"
    if missed and row["feasible"]:
        phrase += f"; the means are over the other {row['feasible']}"
    return phrase


def of_solutions(solutions: Solution, problem: Problem, channel: str | None = None) -> list[str]:
    """Return the lines that summarise one batch.

    Args:
        solutions: The batch.
        problem: The whole batch, or one realization whose bounds are those of all.
        channel: A scenario's channel model, which gives the power its unit.
    """
    result = Result(Run(solutions, 0.0, 0.0, 0), problem, channel, missed_bounds(problem, solutions))
    (row,) = summary_rows({solutions.method: result})
    if row["feasible"]:
        lines = _mean_phrases(result, row)
    else:
        unmet = "the minimum rates" if list(result.missed) == ["min_rates"] else "every bound"
        lines = [f"no design was found that meets {unmet}, so there is no mean"]
    if problem.bounded or row["outage"]:
        lines.append(_outage_phrase(row))
    if _missed(row):
        lines.append(f"missed bounds: {_missed(row)}")
    counts = unserved(solutions.rates)
    lines.append(f"unserved users: {counts.sum()} of {solutions.rates.size}, {counts.mean():.2f} for each realization")
    first, *others = lines + _energy_notes([result])
    return [f"{solutions.method}: {first}", *(f"  {line}" for line in others)]


def _columns_of_means(results: Sequence[Result], rows: Sequence[Row]) -> dict[str, list[str]]:
    """Return the cells under each heading for the objective, the WSR, the power and the scalar metrics."""

    def means(column: str) -> list[str]:
        return [_mean(row, column) if column in row else "" for row in rows]

    channel, columns = results[0].channel, {}
    names = [_value_name(one) or style.value_name(objective_of(one.problem), None) for one in results]
    if len(set(names)) > 1:
        columns["objective"] = [style.with_unit(*name) for name in names]
        columns["value"] = means("value")
    elif _value_name(results[0]):
        columns[style.with_unit(*names[0])] = means("value")
    columns["WSR (bit/s/Hz)"] = means("wsr")
    if any(one.problem.csi_error for one in results):
        columns["expected WSR"] = means("expected_wsr")
    if not all(one.problem.plain_wsr for one in results):
        columns[style.with_unit(*_power_name(channel))] = means("transmit_power")
    for result in results:
        for metric in _scalar_metrics(result):
            columns[style.with_unit(metric, style.unit_of(metric, channel))] = means(metric)
    return columns


def of_comparison(results: Mapping[str, Result], baselines: Sequence[str] = ()) -> Printed:
    """Return a printed table with a row for each method or curve."""
    rows, listed = summary_rows(results, baselines), list(results.values())
    columns = {"method": [row["method"] for row in rows]} | _columns_of_means(listed, rows)
    notes = ["Means with 95% intervals. Unserved users get at most 1% of the best user's rate."]
    if any(one.problem.bounded for one in listed) or any(row["outage"] for row in rows):
        columns["outage"] = [_outage(row) for row in rows]
        notes += [_OUTAGE_NOTE, *_missed_notes(rows)]
    for gain in _gains(rows):
        measure = "" if rows[0]["gain_in"] == "value" else "WSR "
        columns[f"{measure}gain over {gain.removeprefix('gain_over_')} (%)"] = [_percent(row, gain) for row in rows]
    columns["unserved"] = [f"{row['unserved_users']:.2f}" if row["feasible"] else "none" for row in rows]
    columns["ms/channel"] = [_time(row["ms_per_channel"], 2) for row in rows]
    columns["compile (s)"] = [_time(one.run.compile_seconds, 1) for one in listed]
    notes += _energy_notes(listed)
    notes += filter(None, [limit_notice(one.run.solutions) for one in listed])
    return Printed(list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)], notes)


def measure_of(table: Table) -> tuple[str, str, str]:
    """Return the column by which rows compare, with its name and unit: their shared objective, or the WSR."""
    kinds = {(row.get("objective"), row.get("unit")) for row in table.rows}
    if len(kinds) == 1:
        objective = style.objective_in(table.rows[0])
        if not objective.weighted_sum:
            return "value", *style.value_name(objective, table.rows[0].get("channel"))
    if any(row.get("csi_error") for row in table.rows):
        return "expected_wsr", "expected WSR", "bit/s/Hz"
    return "wsr", "WSR", "bit/s/Hz"


def of_sweep(table: Table) -> Printed:
    """Return a printed table with a row for each value, and a column for each method or curve."""
    over, (column, name, unit) = table.settings["over"], measure_of(table)

    def cell(row: Row) -> str:
        return _mean(row, column) + (f", outage {_outage(row)}" if row["outage"] else "")

    cells = [[_heading(value), *map(cell, table.where(**{over: value}).rows)] for value in table.distinct(over)]
    quantity = f"{name} in {unit}" if unit else name
    notes = [f"Mean {quantity} over {table.settings['realizations']} channels, with 95% intervals."]
    if any(table.column("outage")):
        notes += [_OUTAGE_NOTE, *_missed_notes(table.rows, over)]
    efficiency = column == "value" and style.objective_in(table.rows[0]).needs_circuit_power
    if efficiency and set(table.rows[0].get("weights") or ()) != {1}:
        notes.append(_ENERGY_NOTE)
    limited = dict.fromkeys(row["method"] for row in table.rows if row["hit_limit"])
    if limited:
        notes.append(f"Some runs of {', '.join(limited)} hit the iteration limit; the column hit_limit counts them.")
    return Printed([over, *table.distinct("method")], cells, notes)
