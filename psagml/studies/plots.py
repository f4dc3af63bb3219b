"""Plots that take and return matplotlib axes. Matplotlib is imported only when one is drawn."""

import functools
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Shaped

from psagml.aliases import AnyArray
from psagml.errors import InputError, require_choice, require_count
from psagml.model.settings import is_bound
from psagml.model.slices import EACH
from psagml.model.solution import Solution
from psagml.studies import style
from psagml.studies.comparison import history_rows
from psagml.studies.summaries import measure_of
from psagml.studies.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LOG_AXIS_RATIO = 20  # from this ratio of the largest power to the smallest, a linear axis hides the small ones
_MOST_TICKS = 10  # whole numbers that each get a tick of their own
_MOST_MARKS = 32  # on one line; more would hide it


def _legend_columns(labels: Sequence[str]) -> int:
    """Return how many columns of these labels fit above a figure. Four look better as two pairs."""
    longest = max(len(label) for label in labels)
    if longest < 17 and len(labels) != 4:
        return 3
    return 2 if longest < 27 else 1


def _axes(ax: "Axes | None") -> "Axes":
    """Return these axes, or new ones for None, with a light grid behind the data."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5, 3.8), layout="constrained")[1]
    ax.grid(True, color="0.9", linewidth=0.5)
    ax.set_axisbelow(True)
    return ax


def _legend(ax: "Axes", series: Mapping[str, Any]) -> None:
    """Put the legend above the axes, where it hides no data. Whatever else is labelled there comes first."""
    earlier = [pair for pair in zip(*ax.get_legend_handles_labels(), strict=True) if pair[0] not in series.values()]
    handles, labels = zip(*earlier, *zip(series.values(), series, strict=True), strict=True)
    placing: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": _legend_columns(labels)}
    # The texts go in afterwards, since matplotlib would drop one that begins with an underscore.
    legend = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize="small", columnspacing=1.2, **placing)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=style.printable(label) == label)


def _margins(table: Table, column: str) -> np.ndarray:
    """Return how far each row's 95% interval reaches below and above its value, (2, rows)."""
    if column == "outage":
        return np.abs(np.array([table.column("outage_low"), table.column("outage_high")]) - table.column("outage"))
    return np.tile(np.nan_to_num([row.get(f"{column}_ci95") or 0.0 for row in table.rows]), (2, 1))


def _label(table: Table, column: str) -> str:
    """Return the text of a column's axis, which says so if its means leave out channels in outage."""
    first = table.rows[0]
    labels = {style.label(column, row.get("channel")) for row in table.rows}
    if column == "value":
        names = {style.with_unit(*style.value_name(style.objective_in(row), row.get("channel"))) for row in table.rows}
        labels = {style.printable(name[0].upper() + name[1:]) for name in names}
    text = labels.pop() if len(labels) == 1 else f"Each curve's own {column.replace('_', ' ')}"
    if column.startswith("gain_over_") and first.get("gain_in") == "expected_wsr":
        text = f"WSR g{text[1:]}"
    if (f"{column}_ci95" in first or column == "unserved_users") and any(row.get("outage") for row in table.rows):
        missed = {name for row in table.rows for name in row if name.startswith("missed_") and row[name]}
        text += f",\nwhere the {'bounds' if missed - {'missed_min_rates'} else 'rates'} are met"
    return text


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isinf(value)


def _numbers(table: Table, column: str) -> list[float]:
    """Return a column with NaN, which is not drawn, in the rows of a curve that has no such metric."""
    return [math.nan if value is None else value for value in table.column(column)]


def _scale(table: Table, column: str) -> str:
    """Return "log" for powers and bounds that span decades, and else "linear"."""
    objectives = (style.objective_in(row) for row in table.rows)
    powers = all(one.unit == "{power}" for one in objectives) if column == "value" else column.endswith("_power")
    drawn = [value for value in table.column(column) if _is_number(value) and not math.isnan(value)]
    positive = [value for value in drawn if value > 0]
    if not positive or (column == table.settings["over"] and len(positive) < len(drawn)):
        return "linear"
    return "log" if (powers or is_bound(column)) and max(positive) > _LOG_AXIS_RATIO * min(positive) else "linear"


def _check_columns(table: Table, x: str, y: str, by: str) -> None:
    known = dict.fromkeys(name for row in table.rows for name in row)
    for column in (x, y, by):
        require_choice("column", column, known)
    for column in {x, y} - {table.settings["over"]}:
        if not all(isinstance(value, numbers.Real) for value in _numbers(table, column)):
            raise InputError(f"the column {column} does not hold one number in each row, so it cannot be an axis")


def _set_x_axis(ax: "Axes", table: Table, x: str, is_numeric: bool) -> None:
    """Give it the swept values' names if they are no numbers, and else its scale and its ticks."""
    over = table.settings["over"]
    values = table.distinct(over)
    if x == over and not is_numeric:
        names = ["ideal" if x == "bits" and not value else style.printable(str(value)) for value in values]
        ax.set_xticks(range(len(values)), names)
    elif _scale(table, x) == "log":
        ax.set_xscale("log")
    elif x == over and all(isinstance(value, int) for value in values) and len(values) <= _MOST_TICKS:
        ax.set_xticks(values)


def plot_sweep(
    table: Table,
    ax: "Axes | None" = None,
    *,
    y: str | None = None,
    by: str = "method",
    only: Collection[str] | None = None,
    x: str | None = None,
) -> "Axes":
    """Draw a line for each method against the swept setting, with 95% intervals.

    Args:
        table: From `sweep` or `load_sweep`.
        ax: Where to draw; new axes if not given.
        y: The column to draw, such as `outage`, `gain_over_M` or a metric. By default the objective's value; or the
            WSR, if the rows have different objectives. Under a channel error, the WSR is the expected one.
        by: The column that tells the lines apart.
        only: The lines to draw; all if not given.
        x: A column in place of the swept setting, which then orders the points of a trade-off.

    Returns:
        The axes.
    """
    if "over" not in table.settings or not table.rows:
        raise InputError("plot_sweep needs the table of a sweep, with at least one row")
    over = table.settings["over"]
    x, y = x or over, y or measure_of(table)[0]
    _check_columns(table, x, y, by)
    looks, series = style.looks(map(str, table.distinct(by))), {}
    for name in only or ():
        require_choice("line", name, looks)
    ax, values = _axes(ax), table.distinct(over)
    # On the axis of bits, 0 stands for no limit, so it is a category like a name.
    numeric = all(map(_is_number, values)) and over != "bits"
    places = {value: value if numeric else number for number, value in enumerate(values)}
    for name in only or looks:
        rows = [row for row in table.rows if str(row.get(by)) == name]
        line = Table(sorted(rows, key=lambda row: places[row[over]]), {})
        look = looks[name] if numeric or over == "bits" else looks[name] | {"linestyle": "none"}
        along = [places[value] for value in line.column(x)] if x == over else _numbers(line, x)
        x_margins = None if x == over else _margins(line, x)
        (series[name],) = ax.plot(along, _numbers(line, y), **look)
        bars: dict[str, Any] = {"fmt": "none", "ecolor": look["color"], "elinewidth": 0.7}
        ax.errorbar(along, _numbers(line, y), _margins(line, y), x_margins, **bars)
    _set_x_axis(ax, table, x, numeric)
    if _scale(table, y) == "log":
        ax.set_yscale("log")
    ax.set(xlabel=_label(table, x), ylabel=_label(table, y))
    _legend(ax, series)
    return ax


def plot_steps(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Draw the WSR against the step for each method, with a band for its 95% interval."""
    ax = _axes(ax)
    looks, series = style.looks(table.distinct("method")), {}
    for number, (name, look) in enumerate(looks.items()):
        line = table.where(method=name)
        steps, mean, margin = line.column("step"), np.array(line.column("wsr")), _margins(line, "wsr")[0]
        # Marks are evenly spread along the line, and staggered between lines. A few points are all marked.
        marks = (0.2 * number / len(looks), 0.2) if len(steps) > 12 else None
        (series[name],) = ax.plot(steps, mean, markevery=marks, **look)
        ax.fill_between(steps, mean - margin, mean + margin, color=look["color"], alpha=0.15, linewidth=0)
    ax.set(xlabel="Step", ylabel="Best WSR so far (bit/s/Hz)")
    _legend(ax, series)
    return ax


def plot_pattern(table: Table, column: str, ax: "Axes | None" = None) -> "Axes":
    """Draw a column of powers in watts against the angle, in dBm, with a band for its 95% interval."""
    ax, series = _axes(ax), {}
    for name, look in style.looks(table.distinct("method")).items():
        line = table.where(method=name)
        angles, mean, margin = line.column("angle_deg"), np.array(line.column(column)), _margins(line, column)[0]
        floor = mean / 100 + 1e-300  # an interval may reach below zero, and is then drawn down to -20 dB
        low, level, high = 30 + 10 * np.log10(np.maximum([mean - margin, mean, mean + margin], floor))
        (series[name],) = ax.plot(angles, level, color=look["color"], linestyle=look["linestyle"], label=name)
        ax.fill_between(angles, low, high, color=look["color"], alpha=0.2, linewidth=0)
    ax.set(xlabel="Angle from the normal (degrees)", ylabel=style.label(f"{column}_dbm"), xticks=range(-90, 91, 30))
    _legend(ax, series)
    return ax


def plot_history(solutions: Solution | Sequence[Solution] | Mapping[str, Solution], ax: "Axes | None" = None) -> "Axes":
    """Draw the best WSR so far against the step. A batch shows its mean, with a 95% interval.

    Args:
        solutions: One or several that were solved with `history=True`. A dict gives them labels.
        ax: Where to draw; new axes if not given.

    Returns:
        The axes.
    """
    if not isinstance(solutions, Mapping):
        listed = [solutions] if isinstance(solutions, Solution) else solutions
        names = [solution.method for solution in listed]
        solutions = {f"{name} {n + 1}" if names.count(name) > 1 else name: listed[n] for n, name in enumerate(names)}
    for name, solution in solutions.items():
        if solution.history is None:
            raise InputError(f"the solution of {name} has no history; solve with history=True")
    steps = max(solution.history.shape[-1] for solution in solutions.values()) - 1
    return plot_steps(Table(history_rows(solutions, steps), {}), ax)


def plot_ranking(table: Table, column: str, ax: "Axes | None" = None) -> "Axes":
    """Draw one mark for each method at its value in this column, with its 95% interval."""
    ax, looks = _axes(ax), style.looks(table.column("method"))
    for place, (row, margin) in enumerate(zip(table.rows, _margins(table, column)[0], strict=True)):
        ax.errorbar(row[column], place, xerr=margin, capsize=2, elinewidth=0.7, **looks[row["method"]])
    ax.set_yticks(range(len(looks)), list(map(style.printable, looks)))
    ax.set(xlabel=style.label(column), ylim=(len(looks) - 0.5, -0.5))
    return ax


def plot_slices(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """Draw each user's rate on each subcarrier, fading draw or time slot.

    The rates are the metric `each_rates`. So a time slot's is not yet weighted by its share, and the designed fading
    draws come before the held-out ones.

    Args:
        solution: One design for a problem with slices.
        ax: Where to draw; new axes if not given.

    Returns:
        The axes.
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(solution, Solution) or f"{EACH}rates" not in (solution.metrics or {}):
        raise InputError("plot_slices needs the solution of a problem with subcarriers, fading draws or time slots")
    rates = np.asarray(solution.metrics[f"{EACH}rates"])
    if rates.ndim != 2:
        raise InputError("plot_slices draws one design; take it with solutions[0]")
    ax, series = _axes(ax), {}
    looks = style.looks(f"user {user + 1}" for user in range(rates.shape[1]))
    for (label, look), of_user in zip(looks.items(), rates.T, strict=True):
        (series[label],) = ax.plot(of_user, markevery=1 + len(rates) // _MOST_MARKS, **look)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Slice, counting from 0", ylabel=style.label("rate"))
    _legend(ax, series)
    return ax


def plot_coefficients(
    solution: Solution, ax: "Axes | None" = None, *, show: str = "energy", slot: int | None = None
) -> "Axes":
    """Draw how each element of a design splits its energy between the two sides, or its two phases.

    Args:
        solution: One design.
        ax: Where to draw; new axes if not given.
        show: "energy" or "phase".
        slot: Under `Slots`, the time slot whose surface is drawn, counting from 0.

    Returns:
        The axes.
    """
    require_choice("quantity to show", show, ("energy", "phase"))
    if np.ndim(solution.v_t) == 2 and solution.wsr is not None and np.ndim(solution.wsr) == 0:
        if slot is None:
            raise InputError(f"each of the {len(solution.v_t)} time slots has a surface; choose one with slot=")
        require_count("slot", slot, 0, len(solution.v_t) - 1)
        return draw_coefficients(solution.v_t[slot], solution.v_r[slot], ax, show)
    if np.ndim(solution.v_t) != 1:
        raise InputError("plot_coefficients draws one design; take it with solutions[0]")
    if slot is not None:
        raise InputError("slot has no effect on a design without time slots")
    return draw_coefficients(solution.v_t, solution.v_r, ax, show)


def draw_coefficients(v_t: Shaped[AnyArray, " N"], v_r: Shaped[AnyArray, " N"], ax: "Axes | None", show: str) -> "Axes":
    """Draw what `plot_coefficients` does, given the coefficients in place of a solution."""
    ax, v = _axes(ax), np.stack([v_t, v_r])
    elements, energy = np.arange(1, v.shape[1] + 1), np.abs(v) ** 2
    sides: list[dict[str, Any]] = [
        {"label": "transmission", "color": "#004c7a"},
        {"label": "reflection", "color": "#f0b84a"},
    ]
    if show == "energy":
        for side, bottom, look in zip(energy, (0, energy[0]), sides, strict=True):
            ax.bar(elements, side, bottom=bottom, **look)
        ax.set_ylabel("Share of energy $|v|^2$")
    else:
        phases = np.where(energy > 0, np.angle(v) % (2 * np.pi), np.nan)
        for side, marker, look in zip(phases, "o^", sides, strict=True):
            ax.plot(elements, side, marker, markeredgecolor="black", markeredgewidth=0.3, **look)
        ax.set_yticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
        ax.set_ylabel("Phase (rad)")
    ax.set_xlabel("Element")
    _legend(ax, {})
    return ax


def label_points(ax: "Axes", labels: Sequence[str], x: Sequence[float], y: Sequence[float]) -> None:
    """Write each label near its point, clear of the points and of the others. Call it once the axes are finished."""
    from matplotlib.transforms import Bbox

    figure: Any = ax.figure
    figure.draw_without_rendering()  # settles the layout, and so every size
    frame, radius = ax.get_window_extent(), 4 * figure.dpi / 72
    taken = [Bbox([point - radius, point + radius]) for point in ax.transData.transform(np.column_stack([x, y]))]
    turns = np.deg2rad([0, 180, 90, 270, 45, 135, 315, 225])
    offsets = [(reach * np.cos(turn), reach * np.sin(turn)) for reach in (6, 12, 20, 30, 42) for turn in turns]

    def place(text: Any, offset: tuple[float, float]) -> float:
        """Move it there, and return the area that it then covers of other things or beyond the frame."""
        across, up = np.sign(np.round(offset)).astype(int)
        text.set(position=offset, ha=("center", "left", "right")[across], va=("center", "bottom", "top")[up])
        box = text.get_window_extent().padded(1)
        inside, *covered = (Bbox.intersection(box, other) for other in (frame, *taken))
        areas = [0.0 if part is None else part.width * part.height for part in (box, inside, *covered)]
        return round(areas[0] - areas[1] + sum(areas[2:]))

    for label, point in zip(labels, zip(x, y, strict=True), strict=True):
        text = ax.annotate(style.printable(label), point, (0, 0), textcoords="offset points", fontsize="small")
        text.set_in_layout(False)
        best = min(offsets, key=functools.partial(place, text))
        place(text, best)
        taken.append(text.get_window_extent())
        if np.hypot(*best) > 7:
            leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 3}
            ax.annotate("", point, best, textcoords="offset points", arrowprops=leader).set_in_layout(False)
