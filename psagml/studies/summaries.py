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
    return [name for name in rows[0] if name.startswith("gain_over_") and f"{name}_pairs" in rows[0]]


def _percent(row: Row, column: str) -> str:
    if math.isnan(row[column]):
        return "none"
    return f"{row[column]:+.2f}" + ("" if math.isnan(row[f"{column}_ci95"]) else f" ± {row[f'{column}_ci95']:.2f}")


def _energy_notes(results: Sequence[Result]) -> list[str]:
    if any(objective_of(one.problem).needs_circuit_power and np.any(one.problem.weights != 1) for one in results):
        return [_ENERGY_NOTE]
    return []


def of_solutions(solutions: Solution, problem: Problem, channel: str | None = None) -> list[str]:
    """Return the lines that summarise one batch. `channel` is a scenario's model, which gives the power its unit.

    `problem` is the whole batch, or one realization whose bounds are those of all.
    """
    result = Result(Run(solutions, 0.0, 0.0, 0), problem, channel, missed_bounds(problem, solutions))
    (row,) = summary_rows({solutions.method: result})
    means = [f"mean WSR {_mean(row, 'wsr', 4)} bit/s/Hz"]
    value = _value_name(result)
    if value:
        means.insert(0, f"mean {value[0]} {_mean(row, 'value', 4)} {value[1]}".rstrip())
    if solutions.expected_wsr is not None:
        means.append(f"expected WSR under the channel error {_mean(row, 'expected_wsr', 4)} bit/s/Hz")
    if not problem.plain_wsr and not objective_of(problem).minimises_power:
        name, unit = _power_name(channel)
        means.append(f"mean {name} {_mean(row, 'transmit_power', 4)} {unit}")
    for name in _scalar_metrics(result):
        means.append(f"mean {name} {_mean(row, name, 4)} {style.unit_of(name, channel)}".rstrip())
    unmet = "the minimum rates" if [*result.missed] == ["min_rates"] else "every bound"
    lines = means if row["feasible"] else [f"no design was found that meets {unmet}, so there is no mean"]
    if problem.bounded or row["outage"]:
        missed = row["realizations"] - row["feasible"]
        rest = f"; the means are over the other {row['feasible']}" if missed and row["feasible"] else ""
        lines.append(f"outage on {missed} of {row['realizations']} realizations: {_outage(row)}{rest}")
    if _missed(row):
        lines.append(f"missed bounds: {_missed(row)}")
    counts = unserved(solutions.rates)
    lines.append(f"unserved users: {counts.sum()} of {solutions.rates.size}, {counts.mean():.2f} for each realization")
    return [f"{solutions.method}: {lines[0]}", *(f"  {line}" for line in lines[1:] + _energy_notes([result]))]


def of_comparison(results: Mapping[str, Result], baselines: Sequence[str] = ()) -> Printed:
    """Return a printed table with a row for each method or curve."""
    rows, listed = summary_rows(results, baselines), list(results.values())
    values = [_value_name(one) for one in listed]
    names = [
        value or style.value_name(objective_of(one.problem), None) for value, one in zip(values, listed, strict=True)
    ]
    shown = {"method": [row["method"] for row in rows]}
    if len(set(names)) > 1:
        shown["objective"] = [style.with_unit(*name) for name in names]
        shown["value"] = [_mean(row, "value") for row in rows]
    elif values[0]:
        shown[style.with_unit(*names[0])] = [_mean(row, "value") for row in rows]
    shown["WSR (bit/s/Hz)"] = [_mean(row, "wsr") for row in rows]
    if any(one.problem.csi_error for one in listed):
        shown["expected WSR"] = [_mean(row, "expected_wsr") for row in rows]
    if not all(one.problem.plain_wsr for one in listed):
        shown[style.with_unit(*_power_name(listed[0].channel))] = [_mean(row, "transmit_power") for row in rows]
    for name in dict.fromkeys(name for one in listed for name in _scalar_metrics(one)):
        heading = style.with_unit(name, style.unit_of(name, listed[0].channel))
        shown[heading] = [_mean(row, name) if name in row else "" for row in rows]
    notes = ["Means with 95% intervals. Unserved users get at most 1% of the best user's rate."]
    if any(one.problem.bounded for one in listed) or any(row["outage"] for row in rows):
        shown["outage"] = [_outage(row) for row in rows]
        notes += [_OUTAGE_NOTE, *_missed_notes(rows)]
    for column in _gains(rows):
        measure = "" if rows[0]["gain_in"] == "value" else "WSR "
        shown[f"{measure}gain over {column.removeprefix('gain_over_')} (%)"] = [_percent(row, column) for row in rows]
    shown["unserved"] = [f"{row['unserved_users']:.2f}" if row["feasible"] else "none" for row in rows]
    shown["ms/channel"] = [f"{row['ms_per_channel']:.2f}" for row in rows]
    shown["compile (s)"] = [f"{one.run.compile_seconds:.1f}" for one in listed]
    notes += _energy_notes(listed)
    notes += filter(None, [limit_notice(one.run.solutions) for one in listed])
    return Printed(list(shown), [list(cells) for cells in zip(*shown.values(), strict=True)], notes)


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
