"""The studies of `psagml reproduce` by name, each with its figure.

To add one, write a function from a `StudyContext` to a `Table`, and list it in `STUDIES` with a function that draws it.
Sizes of figures are in inches, and the padding of titles is in points.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from psagml.errors import require_choice
from psagml.studies import extensions, learned_systems, paper, plots, slice_studies, system_studies
from psagml.studies.context import StudyContext
from psagml.studies.style import COLUMN_INCHES
from psagml.studies.sweeps import draw_panels
from psagml.studies.table import Table, write_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REALIZATIONS = 256  # channels for each mean
QUICK_REALIZATIONS = 8  # the same under --quick
_TITLE_PAD = 6  # Matplotlib's default
_TITLE_PAD_ABOVE_LEGEND = 20
_TITLES = {
    "main": "Main: 10 dB, $K$ = 4",
    "interference": "Interference-limited: 0 dB, $K$ = 8",
    "high-snr": "Main: 30 dB, $K$ = 4",
    "sv": "Saleh-Valenzuela",
    "rayleigh": "Rayleigh",
}


class Study(NamedTuple):
    """What a study measures, and how its table is drawn."""

    measure: Callable[[StudyContext], Table]
    draw: Callable[[Table, "Figure"], object]


def _draw_lines(table: Table, figure: "Figure", **options: Any) -> None:
    plots.plot_sweep(table, figure.add_subplot(), **options)


def _draw_steps(table: Table, figure: "Figure") -> None:
    """Draw the WSR against the number of steps, on a logarithmic axis that includes 0."""
    ax = plots.plot_steps(table, figure.add_subplot(xscale="symlog"))
    ax.set_xticks([0, *paper.BUDGETS], map(str, [0, *paper.BUDGETS]))
    ax.set(xlim=(0, 1.2 * paper.STEPS), xlabel="Steps")


def _draw_with_gains(table: Table, figure: "Figure", baseline: str, among: Sequence[str], **options: Any) -> None:
    """Draw the sweep, and below it the paired gain over `baseline` of the methods in `among`.

    The second panel tells apart the best lines, which lie on top of each other in the first.
    """
    shown = [name for name in table.distinct("method") if name in among]
    draw_panels(table, figure, [options, {"y": f"gain_over_{baseline}", "only": shown}])


def _draw_regimes(table: Table, figure: "Figure") -> None:
    """Draw the methods ranked by their WSR, in a panel for each of the paper's two settings."""
    figure.set_figheight(3.6)
    for ax, regime in zip(figure.subplots(2), table.distinct("regime"), strict=True):
        plots.plot_ranking(table.where(regime=regime), "wsr", ax).set_title(_TITLES[regime])


def _draw_ablation_plus(table: Table, figure: "Figure") -> None:
    """Draw each variant's gain over psa-gml, in a panel for each setting."""
    regimes = table.distinct("regime")
    figure.set_size_inches(2 * COLUMN_INCHES, 2.4)
    for ax, regime in zip(figure.subplots(1, len(regimes), sharey=True), regimes, strict=True):
        plots.plot_ranking(table.where(regime=regime), "gain_over_psa-gml", ax)
        ax.set_title(_TITLES[regime].replace(": ", "\n"))


def _draw_power(table: Table, figure: "Figure") -> None:
    draw_panels(table, figure, [{}, {"y": "outage"}])


def _draw_warm_start(table: Table, figure: "Figure") -> None:
    """Draw the gains over refine-only, in a panel for each channel model."""
    gains = Table([row for row in table.rows if row["method"] != "refine-only"], table.settings)
    figure.set_figheight(4.0)
    for number, (ax, channel) in enumerate(zip(figure.subplots(2), table.distinct("channel"), strict=True)):
        plots.plot_sweep(gains.where(channel=channel), ax, y="gain_over_refine-only")
        ax.set_title(_TITLES[channel], pad=_TITLE_PAD_ABOVE_LEGEND if number == 0 else _TITLE_PAD)
        if number > 0:
            ax.get_legend().remove()


def _draw_runtime(table: Table, figure: "Figure") -> None:
    plots.plot_ranking(table, "ms_per_channel", figure.add_subplot()).set_xscale("log")


def _draw_initialization(table: Table, figure: "Figure") -> None:
    plots.plot_ranking(table, "wsr_spread", figure.add_subplot())


def _draw_coefficients(table: Table, figure: "Figure") -> None:
    """Draw the elements' energy split above their phases, in a column for each method."""
    methods = table.distinct("method")
    figure.set_size_inches(2 * COLUMN_INCHES, 3.4)
    for column, method in zip(figure.subplots(2, len(methods), sharex=True, sharey="row").T, methods, strict=True):
        rows = table.where(method=method)
        v_t = np.sqrt(rows.column("energy_t")) * np.exp(1j * np.array(rows.column("phase_t")))
        v_r = np.sqrt(rows.column("energy_r")) * np.exp(1j * np.array(rows.column("phase_r")))
        for ax, show in zip(column, ("energy", "phase"), strict=True):
            plots.draw_coefficients(v_t, v_r, ax, show).label_outer()
        column[0].set_title(method, pad=18)


def _draw_multiple_access(table: Table, figure: "Figure") -> None:
    """Draw the sweep and the gains over orthogonal access, with a line where users equal antennas."""
    draw_panels(table, figure, [{}, {"y": "gain_over_orthogonal"}])
    for ax in figure.axes:
        ax.axvline(table.rows[0]["antennas"], color="0.6", linewidth=0.6, zorder=0)
    figure.axes[-1].set_xlabel(f"Users $K$, served by {table.rows[0]['antennas']} antennas")


def _draw_secrecy(table: Table, figure: "Figure") -> None:
    _draw_with_gains(table, figure, "data alone", table.distinct("method"))
    figure.axes[0].set_ylabel("Secrecy rate (bit/s/Hz)")


def _draw_harvesting(table: Table, figure: "Figure") -> None:
    """Draw the region of harvested power and minimum rate, and below it the gains over the conventional surface."""
    figure.set_figheight(4.4)
    region, gains = figure.subplots(2, height_ratios=[3, 2])
    plots.plot_sweep(table, region, x="value", y="min_rates")
    plots.plot_sweep(table, gains, y="gain_over_conventional")
    gains.get_legend().remove()


def _draw_sensing(table: Table, figure: "Figure") -> None:
    """Draw the beam pattern on each side of the surface, with the targets' angles marked."""
    figure.set_figheight(4.0)
    targets = np.split(table.rows[0]["listener_angles"], [table.rows[0]["listeners_t"]])
    axes = figure.subplots(2, sharex=True, sharey=True)
    for ax, side, angles in zip(axes, table.distinct("side"), targets, strict=True):
        ax.vlines(angles, 0, 1, "0.4", ":", linewidth=0.8, transform=ax.get_xaxis_transform(), label="targets")
        plots.plot_pattern(table.where(side=side), "arriving_power", ax).label_outer()
        ax.set_title(f"{side.capitalize()} side", pad=_TITLE_PAD_ABOVE_LEGEND if ax is axes[0] else _TITLE_PAD)
    axes[1].get_legend().remove()


_BEST_METHODS = ("ao", "ao-restarts", "psa-gml", "psa-gml-plus", "wmmse", "structured")
_ACTIVE_STUDY_CURVES = ("active", "passive", "no surface")
_draw_gains_over_ao = functools.partial(_draw_with_gains, baseline="ao", among=_BEST_METHODS)
_draw_gains_over_es = functools.partial(
    _draw_with_gains, baseline="es", among=("es", "coupled", "ms", "uniform", "halves")
)
STUDIES = {
    "convergence": Study(paper.convergence, _draw_steps),
    "snr": Study(paper.snr, _draw_gains_over_ao),
    "ablation": Study(paper.ablation, _draw_regimes),
    "trajectories": Study(paper.trajectories, _draw_steps),
    "transfer": Study(paper.transfer, _draw_regimes),
    "elements": Study(paper.elements, _draw_gains_over_ao),
    "users": Study(paper.users, functools.partial(_draw_gains_over_ao, y="sum_rate")),
    "warm-start": Study(paper.warm_start, _draw_warm_start),
    "runtime": Study(paper.runtime, _draw_runtime),
    "coefficients": Study(paper.coefficients, _draw_coefficients),
    "initialization": Study(paper.initialization, _draw_initialization),
    "surfaces": Study(paper.surfaces, _draw_gains_over_es),
    "bits": Study(paper.bits, _draw_lines),
    "csi-error": Study(paper.csi_error, _draw_lines),
    "ablation-plus": Study(extensions.ablation_plus, _draw_ablation_plus),
    "power": Study(extensions.power, _draw_power),
    "fairness": Study(extensions.fairness, functools.partial(_draw_lines, y="rate")),
    "antennas": Study(extensions.antennas, _draw_lines),
    "several-surfaces": Study(extensions.several_surfaces, _draw_lines),
    "active": Study(
        system_studies.active, functools.partial(_draw_with_gains, baseline="passive", among=_ACTIVE_STUDY_CURVES)
    ),
    "multiple-access": Study(system_studies.multiple_access, _draw_multiple_access),
    "secrecy": Study(system_studies.secrecy, _draw_secrecy),
    "harvesting": Study(system_studies.harvesting, _draw_harvesting),
    "sensing": Study(system_studies.sensing, _draw_sensing),
    "statistical": Study(slice_studies.statistical, _draw_lines),
    "wideband": Study(slice_studies.wideband, _draw_lines),
    "learned-systems": Study(learned_systems.learned_systems, learned_systems.draw),
}
ON_REQUEST = ("learned-systems",)  # it trains for half an hour


def chosen_studies(names: Sequence[str]) -> list[str]:
    """Return the named studies or, with no names, all but those that run only on request."""
    for name in names:
        require_choice("study", name, STUDIES)
    return list(dict.fromkeys(names or (name for name in STUDIES if name not in ON_REQUEST)))


def reproduce(names: Sequence[str], context: StudyContext, folder: Path) -> Iterator[str]:
    """Run the studies in turn, yielding each name once its files are written."""
    for name in names:
        table = STUDIES[name].measure(context)
        table.settings["quick"] = context.quick
        write_study(folder, name, table, STUDIES[name].draw)
        yield name
