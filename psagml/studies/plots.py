"""Plots that take and return matplotlib axes. Matplotlib is imported only when one is drawn."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psagml.errors import InputError, require_choice
from psagml.model.problem import Solution
from psagml.studies import style
from psagml.studies.comparison import history_rows
from psagml.studies.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5, 3.8), layout="constrained")[1]
    ax.grid(True, color="0.9", linewidth=0.5)
    ax.set_axisbelow(True)
    return ax


def _legend(ax: "Axes") -> None:
    # Above the axes, where it can hide no data.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small", columnspacing=1.2)


def _intervals(table: Table, column: str) -> np.ndarray:
    return np.nan_to_num([row.get(f"{column}_ci95", 0.0) for row in table.rows])


def plot_sweep(table: Table, ax: "Axes | None" = None, *, y: str | None = None, by: str = "method") -> "Axes":
    """A line for each method against the swept setting, with 95% intervals.

    Args:
        table: From `sweep`.
        ax: Where to draw; new axes if not given.
        y: The column to draw: by default the expected WSR under a channel error, and else the WSR.
        by: The column that tells the lines apart.
    """
    x = table.settings["over"]
    y = y or ("expected_wsr" if any(row.get("csi_error") for row in table.rows) else "wsr")
    require_choice("column", y, list(table.rows[0]))
    ax, values = _axes(ax), table.distinct(x)
    # On the axis of bits, 0 stands for no limit, so it is a category like a name.
    numeric = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values) and x != "bits"
    places = {value: value if numeric else number for number, value in enumerate(values)}
    for name, look in style.looks(table.distinct(by)).items():
        line = Table(sorted(table.where(**{by: name}).rows, key=lambda row: places[row[x]]), {})
        if not numeric and x != "bits":
            look["linestyle"] = "none"
        along = [places[value] for value in line.column(x)]
        ax.plot(along, line.column(y), **look)
        ax.errorbar(along, line.column(y), _intervals(line, y), fmt="none", ecolor=look["color"], elinewidth=0.7)
    if not numeric:
        ax.set_xticks(range(len(values)), ["ideal" if x == "bits" and not value else str(value) for value in values])
    elif all(isinstance(value, int) for value in values) and len(values) <= 10:
        ax.set_xticks(values)
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    _legend(ax)
    return ax


def plot_steps(table: Table, ax: "Axes | None" = None) -> "Axes":
    ax = _axes(ax)
    looks = style.looks(table.distinct("method"))
    for number, (name, look) in enumerate(looks.items()):
        line = table.where(method=name)
        steps, mean, margin = line.column("step"), np.array(line.column("wsr")), _intervals(line, "wsr")
        spacing = max(len(steps) // 6, 1)
        ax.plot(steps, mean, markevery=(number * spacing // len(looks), spacing), **look)
        ax.fill_between(steps, mean - margin, mean + margin, color=look["color"], alpha=0.15, linewidth=0)
    ax.set(xlabel="Step", ylabel="Best WSR so far (bit/s/Hz)")
    _legend(ax)
    return ax


def plot_history(solutions: Solution | Sequence[Solution] | Mapping[str, Solution], ax: "Axes | None" = None) -> "Axes":
    """The best WSR so far against the step, for solutions made with `history=True`. A batch shows its mean."""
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
    """One mark for each method, with its 95% interval."""
    ax, looks = _axes(ax), style.looks(table.column("method"))
    for place, (row, margin) in enumerate(zip(table.rows, _intervals(table, column), strict=True)):
        ax.errorbar(row[column], place, xerr=margin, capsize=2, elinewidth=0.7, **looks[row["method"]])
    ax.set_yticks(range(len(looks)), list(looks))
    ax.set(xlabel=style.label(column), ylim=(len(looks) - 0.5, -0.5))
    return ax


def plot_coefficients(solution: Solution, ax: "Axes | None" = None, *, show: str = "energy") -> "Axes":
    """How each element of one design splits its energy or, with `show="phase"`, its two phases."""
    require_choice("quantity to show", show, ("energy", "phase"))
    if np.ndim(solution.v_t) != 1:
        raise InputError("plot_coefficients draws one design; take it with jax.tree.map(lambda x: x[0], solutions)")
    ax, v = _axes(ax), np.stack([solution.v_t, solution.v_r])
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
        for side, marker, look in zip(
            np.where(energy > 0, np.angle(v) % (2 * np.pi), np.nan), "o^", sides, strict=True
        ):
            ax.plot(elements, side, marker, markeredgecolor="black", markeredgewidth=0.3, **look)
        ax.set_yticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
        ax.set_ylabel("Phase (rad)")
    ax.set_xlabel("Element")
    _legend(ax)
    return ax
