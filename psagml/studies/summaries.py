"""Results as text. No mean leaves out a missed target without saying so."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psagml.model.problem import Problem, Solution
from psagml.model.validation import unserved
from psagml.runner.batch import Run, limit_notice
from psagml.studies import style
from psagml.studies.comparison import Result, summary_rows
from psagml.studies.table import Row, Table

_OUTAGE_NOTE = (
    "Outage is the share of channels on which no design was found that meets the minimum rates, with its 95% interval. "
    "Means leave those channels out, and a gain takes the channels on which both sides met them."
)
_ENERGY_NOTE = "The energy efficiency divides the WSR; for the usual figure from the sum rate, give weights of 1."


class Printed(NamedTuple):
    headers: list[str]
    cells: list[list[str]]
    notes: list[str]


def interval(mean: float, ci95: float, digits: int = 3) -> str:
    if math.isnan(mean):
        return "none"
    form = f".{digits}g" if 0 < abs(mean) < 0.01 or abs(mean) >= 1e6 else f".{digits}f"
    return f"{mean:{form}}" + ("" if math.isnan(ci95) else f" ± {ci95:{form}}")


def _mean(row: Row, column: str, digits: int = 3) -> str:
    return interval(row[column], row[f"{column}_ci95"], digits)


def _outage(row: Row) -> str:
    return f"{row['outage']:.1%} ({row['outage_low']:.1%} to {row['outage_high']:.1%})"


def _gains(rows: Sequence[Row]) -> list[str]:
    return [name for name in rows[0] if name.startswith("gain_over_") and f"{name}_pairs" in rows[0]]


def _percent(row: Row, column: str) -> str:
    if math.isnan(row[column]):
        return "none"
    return f"{row[column]:+.2f}" + ("" if math.isnan(row[f"{column}_ci95"]) else f" ± {row[f'{column}_ci95']:.2f}")


def _energy_notes(results: Sequence[Result]) -> list[str]:
    if any(one.problem.objective == "energy" and np.any(one.problem.weights != 1) for one in results):
        return [_ENERGY_NOTE]
    return []


def of_solutions(solutions: Solution, problem: Problem, channel: str | None = None) -> list[str]:
    """The lines that tell of one batch. `channel` is a scenario's model, which gives the power its unit."""
    result = Result(Run(solutions, 0.0, 0.0, 0), problem, channel)
    (row,) = summary_rows({solutions.method: result})
    means = [f"mean WSR {_mean(row, 'wsr', 4)} bit/s/Hz"]
    if row["objective"] != "wsr":
        name, unit = style.value_name(row["objective"], result.channel)
        means.insert(0, f"mean {name} {_mean(row, 'value', 4)} {unit}".rstrip())
    if solutions.expected_wsr is not None:
        means.append(f"expected WSR under the channel error {_mean(row, 'expected_wsr', 4)} bit/s/Hz")
    if not problem.plain_wsr and row["objective"] != "power":
        name, unit = style.value_name("power", result.channel)
        means.append(f"mean {name} {_mean(row, 'transmit_power', 4)} {unit}")
    lines = means if row["feasible"] else ["no design was found that meets the minimum rates, so there is no mean"]
    if problem.min_rates is not None:
        missed = row["realizations"] - row["feasible"]
        rest = f"; the means are over the other {row['feasible']}" if missed and row["feasible"] else ""
        lines.append(f"outage on {missed} of {row['realizations']} realizations: {_outage(row)}{rest}")
    idle = unserved(solutions.rates)
    lines.append(f"unserved users: {idle.sum()} of {solutions.rates.size}, {idle.mean():.2f} for each realization")
    return [f"{solutions.method}: {lines[0]}", *(f"  {line}" for line in lines[1:] + _energy_notes([result]))]


def of_comparison(results: Mapping[str, Result], baselines: Sequence[str] = ()) -> Printed:
    """A row for each method or curve."""
    rows, listed = summary_rows(results, baselines), list(results.values())
    names = [style.value_name(row["objective"], one.channel) for row, one in zip(rows, listed, strict=True)]
    shown = {"method": [row["method"] for row in rows]}
    if len(set(names)) > 1 and any(row["objective"] != "wsr" for row in rows):
        shown["objective"] = [style.with_unit(*name) for name in names]
        shown["value"] = [_mean(row, "value") for row in rows]
    elif rows[0]["objective"] != "wsr":
        shown[style.with_unit(*names[0])] = [_mean(row, "value") for row in rows]
    shown["WSR (bit/s/Hz)"] = [_mean(row, "wsr") for row in rows]
    if any(one.problem.csi_error for one in listed):
        shown["expected WSR"] = [_mean(row, "expected_wsr") for row in rows]
    if not all(one.problem.plain_wsr for one in listed):
        shown[style.with_unit(*style.value_name("power", listed[0].channel))] = [
            _mean(row, "transmit_power") for row in rows
        ]
    notes = ["Means with 95% intervals. Unserved users get at most 1% of the best user's rate."]
    if any(one.problem.min_rates is not None for one in listed):
        shown["outage"] = [_outage(row) for row in rows]
        notes.append(_OUTAGE_NOTE)
    for column in _gains(rows):
        measure = "" if rows[0]["gain_in"] == "value" else "WSR "
        shown[f"{measure}gain over {column.removeprefix('gain_over_')} (%)"] = [_percent(row, column) for row in rows]
    shown["unserved"] = [f"{row['unserved_users']:.2f}" if row["feasible"] else "none" for row in rows]
    shown["ms/channel"] = [f"{row['ms_per_channel']:.2f}" for row in rows]
    shown["compile (s)"] = [f"{one.run.compile_seconds:.1f}" for one in listed]
    notes += _energy_notes(listed) + [notice for one in listed if (notice := limit_notice(one.run.solutions))]
    return Printed(list(shown), [list(cells) for cells in zip(*shown.values(), strict=True)], notes)


def measure_of(table: Table) -> tuple[str, str, str]:
    """The column by which to compare a table's rows, its name and its unit: the WSR, unless all share an objective."""
    kinds = {(row.get("objective", "wsr"), row.get("unit")) for row in table.rows}
    if len(kinds) == 1 and (objective := table.rows[0].get("objective", "wsr")) != "wsr":
        return "value", *style.value_name(objective, table.rows[0].get("channel"))
    if any(row.get("csi_error") for row in table.rows):
        return "expected_wsr", "expected WSR", "bit/s/Hz"
    return "wsr", "WSR", "bit/s/Hz"


def of_sweep(table: Table) -> Printed:
    """A row for each value, and a column for each method or curve."""
    over, (column, name, unit) = table.settings["over"], measure_of(table)

    def cell(row: Row) -> str:
        return _mean(row, column) + (f", outage {_outage(row)}" if row["outage"] else "")

    def heading(value: object) -> str:
        if isinstance(value, tuple):
            return ",".join(map(heading, value))
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    cells = [[heading(value), *map(cell, table.where(**{over: value}).rows)] for value in table.distinct(over)]
    notes = [
        f"Mean {name}{f' in {unit}' * bool(unit)} over {table.settings['realizations']} channels, with 95% intervals."
    ]
    if any(table.column("outage")):
        notes.append(_OUTAGE_NOTE)
    if column == "value" and table.rows[0]["objective"] == "energy" and set(table.rows[0].get("weights") or ()) != {1}:
        notes.append(_ENERGY_NOTE)
    if limited := dict.fromkeys(row["method"] for row in table.rows if row["hit_limit"]):
        notes.append(f"Some runs of {', '.join(limited)} hit the iteration limit; the column hit_limit counts them.")
    return Printed([over, *table.distinct("method")], cells, notes)
