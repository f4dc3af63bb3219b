"""The studies by name, each with its figure."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from psagml.errors import require_choice
from psagml.studies import extensions, learned_systems, paper, plots, system_studies
from psagml.studies.context import StudyContext
from psagml.studies.style import COLUMN_INCHES
from psagml.studies.sweeps import draw_panels
from psagml.studies.table import Table, write_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REALIZATIONS, QUICK_REALIZATIONS = 256, 8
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


def _lines(table: Table, figure: "Figure", **options: Any) -> None:
    plots.plot_sweep(table, figure.add_subplot(), **options)


def _steps(table: Table, figure: "Figure") -> None:
    ax = plots.plot_steps(table, figure.add_subplot(xscale="symlog"))
    ax.set_xticks([0, *paper.BUDGETS], map(str, [0, *paper.BUDGETS]))
    ax.set(xlim=(0, 1.2 * paper.STEPS), xlabel="Steps")


def _with_gains(table: Table, figure: "Figure", baseline: str, among: Sequence[str], **options: Any) -> None:
    """Draw the sweep above a panel of paired gains, since the best lines lie on top of each other."""
    shown = [name for name in table.distinct("method") if name in among]
    draw_panels(table, figure, [options, {"y": f"gain_over_{baseline}", "only": shown}])


def _regimes(table: Table, figure: "Figure") -> None:
    figure.set_figheight(3.6)
    for ax, regime in zip(figure.subplots(2), table.distinct("regime"), strict=True):
        plots.plot_ranking(table.where(regime=regime), "wsr", ax).set_title(_TITLES[regime])


def _ablation_plus(table: Table, figure: "Figure") -> None:
    regimes = table.distinct("regime")
    figure.set_size_inches(2 * COLUMN_INCHES, 2.4)
    for ax, regime in zip(figure.subplots(1, len(regimes), sharey=True), regimes, strict=True):
        plots.plot_ranking(table.where(regime=regime), "gain_over_psa-gml", ax)
        ax.set_title(_TITLES[regime].replace(": ", "\n"))


def _power(table: Table, figure: "Figure") -> None:
    draw_panels(table, figure, [{}, {"y": "outage"}])


def _warm_start(table: Table, figure: "Figure") -> None:
    gains = Table([row for row in table.rows if row["method"] != "refine-only"], table.settings)
    figure.set_figheight(4.0)
    for number, (ax, channel) in enumerate(zip(figure.subplots(2), table.distinct("channel"), strict=True)):
        plots.plot_sweep(gains.where(channel=channel), ax, y="gain_over_refine-only")
        ax.set_title(_TITLES[channel], pad=6 if number else 20)
        if number:
            ax.get_legend().remove()


def _runtime(table: Table, figure: "Figure") -> None:
    plots.plot_ranking(table, "ms_per_channel", figure.add_subplot()).set_xscale("log")


def _initialization(table: Table, figure: "Figure") -> None:
    plots.plot_ranking(table, "wsr_spread", figure.add_subplot())


def _coefficients(table: Table, figure: "Figure") -> None:
    methods = table.distinct("method")
    figure.set_size_inches(2 * COLUMN_INCHES, 3.4)
    for column, method in zip(figure.subplots(2, len(methods), sharex=True, sharey="row").T, methods, strict=True):
        rows = table.where(method=method)
        v_t = np.sqrt(rows.column("energy_t")) * np.exp(1j * np.array(rows.column("phase_t")))
        v_r = np.sqrt(rows.column("energy_r")) * np.exp(1j * np.array(rows.column("phase_r")))
        for ax, show in zip(column, ("energy", "phase"), strict=True):
            plots.draw_coefficients(v_t, v_r, ax, show).label_outer()
        column[0].set_title(method, pad=18)


def _multiple_access(table: Table, figure: "Figure") -> None:
    draw_panels(table, figure, [{}, {"y": "gain_over_orthogonal"}])
    for ax in figure.axes:
        ax.axvline(table.rows[0]["antennas"], color="0.6", linewidth=0.6, zorder=0)
    figure.axes[-1].set_xlabel(f"Users $K$, served by {table.rows[0]['antennas']} antennas")


def _secrecy(table: Table, figure: "Figure") -> None:
    _with_gains(table, figure, "data alone", table.distinct("method"))
    figure.axes[0].set_ylabel("Secrecy rate (bit/s/Hz)")


def _harvesting(table: Table, figure: "Figure") -> None:
    figure.set_figheight(4.4)
    region, gains = figure.subplots(2, height_ratios=[3, 2])
    plots.plot_sweep(table, region, x="value", y="min_rates")
    plots.plot_sweep(table, gains, y="gain_over_conventional")
    gains.get_legend().remove()


def _sensing(table: Table, figure: "Figure") -> None:
    figure.set_figheight(4.0)
    targets = np.split(table.rows[0]["listener_angles"], [table.rows[0]["listeners_t"]])
    axes = figure.subplots(2, sharex=True, sharey=True)
    for ax, side, angles in zip(axes, table.distinct("side"), targets, strict=True):
        ax.vlines(angles, 0, 1, "0.4", ":", linewidth=0.8, transform=ax.get_xaxis_transform(), label="targets")
        plots.plot_pattern(table.where(side=side), "arriving_power", ax).label_outer()
        ax.set_title(f"{side.capitalize()} side", pad=20 if ax is axes[0] else 6)
    axes[1].get_legend().remove()


_BEST = ("ao", "ao-restarts", "psa-gml", "psa-gml-plus", "wmmse", "structured")
_SURFACES = ("active", "passive", "no surface")
_over_ao = functools.partial(_with_gains, baseline="ao", among=_BEST)
_over_es = functools.partial(_with_gains, baseline="es", among=("es", "coupled", "ms", "uniform", "halves"))
STUDIES = {
    "convergence": Study(paper.convergence, _steps),
    "snr": Study(paper.snr, _over_ao),
    "ablation": Study(paper.ablation, _regimes),
    "trajectories": Study(paper.trajectories, _steps),
    "transfer": Study(paper.transfer, _regimes),
    "elements": Study(paper.elements, _over_ao),
    "users": Study(paper.users, functools.partial(_over_ao, y="sum_rate")),
    "warm-start": Study(paper.warm_start, _warm_start),
    "runtime": Study(paper.runtime, _runtime),
    "coefficients": Study(paper.coefficients, _coefficients),
    "initialization": Study(paper.initialization, _initialization),
    "surfaces": Study(paper.surfaces, _over_es),
    "bits": Study(paper.bits, _lines),
    "csi-error": Study(paper.csi_error, _lines),
    "ablation-plus": Study(extensions.ablation_plus, _ablation_plus),
    "power": Study(extensions.power, _power),
    "fairness": Study(extensions.fairness, functools.partial(_lines, y="rate")),
    "antennas": Study(extensions.antennas, _lines),
    "several-surfaces": Study(extensions.several_surfaces, _lines),
    "active": Study(system_studies.active, functools.partial(_with_gains, baseline="passive", among=_SURFACES)),
    "multiple-access": Study(system_studies.multiple_access, _multiple_access),
    "secrecy": Study(system_studies.secrecy, _secrecy),
    "harvesting": Study(system_studies.harvesting, _harvesting),
    "sensing": Study(system_studies.sensing, _sensing),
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
