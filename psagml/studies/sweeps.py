"""Any setting of the channels against any methods."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtyping import PRNGKeyArray

from psagml.backend.identity import key_words
from psagml.backend.meshes import apart_from_the_mesh
from psagml.channels.scenario import MAIN, Scenario
from psagml.errors import InputError, require_choice
from psagml.files.formats.atomic import PathLike, make_folder
from psagml.files.slice_settings import flat_slices
from psagml.methods.registry import check_key, name_of
from psagml.model.bounds import PREFIXES
from psagml.model.problem import Problem
from psagml.model.settings import flat_settings_of
from psagml.model.system_lists import name_of_system
from psagml.runner.batch import Runner
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated, Source
from psagml.studies import comparison, planning
from psagml.studies.curves import DEFAULT, Methods
from psagml.studies.planning import Configure, Line, Plan, SharedSettings
from psagml.studies.plots import plot_sweep
from psagml.studies.settings import scenario_of
from psagml.studies.table import Row, Table, hashable, recordable, write_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_METHODS = ("random", "psa-gml", "wmmse", DEFAULT)
REALIZATIONS = 200
_PANEL_INCHES = 1.3  # the height that each further panel adds to a figure
_COMPILED_AHEAD = 32  # lines whose programs are compiled together; the runner keeps only so many


def _merged(first: Row, rest: Row) -> Row:
    """Return the columns of both. Those of `first` lead, and win where a name is in both."""
    return first | {name: value for name, value in rest.items() if name not in first}


def _system_columns(holder: Scenario | Problem) -> Row:
    """Return the columns of the system's name and fields, and of the bounds."""
    flat = flat_settings_of(holder)
    return {"system": name_of_system(holder.system)} | recordable({name: hashable(x) for name, x in flat.items()})


def scenario_columns(scenario: Scenario) -> Row:
    """Return the settings that every row repeats: the main ones, and any other that is not at its default."""
    power = ("power_dbm", "noise_dbm") if scenario.channel == "rician" else ("snr_db",)
    names = ("channel", "elements", "antennas", "users_t", "users_r", *power, "surface", "bits", "csi_error")
    changes = {name: value for name, value in scenario.changes().items() if name not in ("system", "slices", *PREFIXES)}
    own = recordable({name: getattr(scenario, name) for name in names} | changes | flat_slices(scenario.slices))
    return _merged(own, _system_columns(scenario))


def _source_columns(source: Source) -> Row:
    """Return the `scenario_columns` of a source. Those of a user's channel model are read from its first problem."""
    scenario = scenario_of(source)
    if scenario:
        return scenario_columns(scenario)
    first = source.first[0]
    sizes = {"elements": first.elements, "antennas": first.antennas, "users_t": first.users_t}
    hardware = {"surface": first.surface.mode, "bits": first.surface.bits, "csi_error": first.csi_error}
    own = sizes | {"users_r": first.users - first.users_t} | hardware | flat_slices(first.slices)
    rates = {} if first.min_rates is None else {"min_rates": hashable(first.min_rates)}
    return _merged(own, _system_columns(first) | rates)


def study_settings(source: Generated, methods: Methods, points: Sequence[Mapping[str, Line]] = ()) -> dict[str, Any]:
    """Return the record of a study: its seed, its number of channels, its scenario and its methods."""
    words, scenario = key_words(source.key), scenario_of(source)
    is_plain_seed = not any(words[:-1])  # `jax.random.key(seed)` has the seed as its last word, after zeros
    return {
        "seed": words[-1] if is_plain_seed else "key " + " ".join(map(str, words)),
        "realizations": source.count,
        "scenario": recordable(vars(scenario)) if scenario else {"function": name_of(source.scenario)},
        "methods": comparison.described(methods, points),
    }


@dataclasses.dataclass
class Sweep:
    """One setting of a source's channels, and the values that it takes."""

    source: Generated
    over: str
    values: Sequence[Any]
    shared_settings: SharedSettings = dataclasses.field(default_factory=SharedSettings)

    def __post_init__(self) -> None:
        if scenario_of(self.source):
            self.over = str(self.over).replace("-", "_")
        if self.over in PREFIXES:
            raise InputError(
                f"sweep one bound of {self.over} by its flat name, such as {PREFIXES[self.over]}antenna_power"
            )
        if self.over in comparison.RESULTS:
            raise InputError(f"{self.over} is a column of the results, so a swept setting needs another name")
        self.values = [hashable(value) for value in self.values]
        self.shown = [recordable({self.over: value})[self.over] for value in self.values]
        if not self.values or len(set(self.shown)) < len(self.values):
            raise InputError(f"the values of {self.over} must be one or more, with none twice, not {self.shown}")

    def plan(self, methods: Methods | None, *baselines: str | None, configure: Configure | None = None) -> Plan:
        """Return every line at every value, so that nothing is refused once work has begun."""
        points = [{self.over: value} for value in self.values]
        plan = planning.plan(self.source, methods, points, DEFAULT_METHODS, self.shared_settings, configure)
        for baseline in filter(None, baselines):
            require_choice("baseline", baseline, plan.curves)
        return plan

    def _rows_at(
        self, value: Any, plan: Plan, lines: dict[str, Line], runner: Runner, baselines: Sequence[str]
    ) -> list[Row]:
        """Run the lines of one value, and return a row for each."""
        results = comparison.run_lines(self.source.key, lines, runner)
        setting_names = [self.over, *(name for curve in plan.curves.values() for name in curve.overrides)]
        rows = []
        for summary in comparison.summary_rows(results, baselines, setting_names):
            label = summary["method"]
            overrides = {name: hashable(x) for name, x in plan.curves[label].overrides.items() if name not in PREFIXES}
            solver = {"solver": name_of(lines[label].method), "padded": results[label].run.padded}
            settings = solver | recordable(overrides) | _source_columns(lines[label].source)
            rows.append(_merged({self.over: value}, _merged(summary, settings)))
        return rows

    def run(self, plan: Plan, runner: Runner, baselines: Sequence[str] = ()) -> Table:
        """Run the plan, and return its table, in which every row has every column."""
        points_ahead = max(_COMPILED_AHEAD // len(plan.curves), 1)
        rows = []
        for number, (value, lines) in enumerate(zip(self.shown, plan.points, strict=True)):
            if number % points_ahead == 0:
                coming = [line for point in plan.points[number : number + points_ahead] for line in point.values()]
                comparison.prepare(self.source.key, coming, runner, pad=True)
            rows += self._rows_at(value, plan, lines, runner, baselines)
        columns = dict.fromkeys(name for row in rows for name in row)
        record = study_settings(self.source, plan.curves, plan.points)
        record.update(over=self.over, values=self.shown)
        record["scenario"] |= recordable(self.shared_settings.typed)
        return Table([{name: row.get(name) for name in columns} for row in rows], record)

    def write(self, plan: Plan, runner: Runner, baseline: str | None, folder: Path | None) -> Table:
        """Run it, and leave its files in the folder if there is one."""
        table = self.run(plan, runner, comparison.baselines_of(plan.curves, baseline))
        if baseline:
            table.settings["baseline"] = baseline
        if folder is not None and runner.team.leads:
            write_study(folder, "sweep", table, draw_sweep)
        return table


def draw_panels(table: Table, figure: "Figure", panels: Sequence[Mapping[str, Any]]) -> None:
    """Draw panels one above the other, with one legend. Each is given as the options of a `plot_sweep`."""
    figure.set_figheight(figure.get_figheight() + _PANEL_INCHES * (len(panels) - 1))
    heights = [3] + [2] * (len(panels) - 1)  # the first panel is the main one
    axes = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for number, (ax, options) in enumerate(zip(axes, panels, strict=True)):
        plot_sweep(table, ax, **options).label_outer()
        if number > 0:
            ax.get_legend().remove()


def draw_sweep(table: Table, figure: "Figure") -> None:
    """Draw the objective's value, and below it the outage and the paired gains if there are any."""
    outage = [{"y": "outage"}] if any(table.column("outage")) else []
    gains = [{"y": f"gain_over_{table.settings['baseline']}"}] if "baseline" in table.settings else []
    draw_panels(table, figure, [{}, *outage, *gains])


@apart_from_the_mesh
def sweep(
    key: PRNGKeyArray,
    over: str,
    values: Sequence[Any],
    methods: Methods | None = None,
    *,
    scenario: Scenario | Callable[..., Problem] = MAIN,
    realizations: int = REALIZATIONS,
    baseline: str | None = None,
    out: PathLike | None = None,
) -> Table:
    """Run every method at every value of one setting, on the same channels.

    Args:
        key: A JAX random key.
        over: A field of `Scenario`; `users`; one coordinate of a position, such as `surface_position.x`; a bound, such
            as `max_gain`; a system's field; or `subcarriers`, `fading_draws`, `held_out` or `slots`. With your own
            channel model, also one of its arguments.
        values: Its values.
        methods: Names, methods with settings, curves, or functions from a key and a problem to a `Solution` or a
            `Design`. A dict gives them labels. By default, those of random, psa-gml and wmmse that can honour the
            problem, and the default method.
        scenario: The other settings, or your own channel model: a function `(key, **settings) -> Problem`.
        realizations: Channels at each value.
        baseline: The label over which to give every paired gain. Among curves, the first by default.
        out: A folder for sweep.csv, sweep.json, sweep.png and sweep.pdf, which `load_sweep` reads. An interrupted
            sweep carries on from it.

    Returns:
        A table with one row for each value and method: `rows`, `where(...)`, `column(name)` and `to_csv(path)`.

    Example:
        >>> import jax, psagml
        >>> small = psagml.Scenario(elements=4, antennas=2, users_t=1, users_r=1)
        >>> table = psagml.sweep(jax.random.key(0), "snr_db", [0, 10], ["random"], scenario=small, realizations=4)
        >>> table.column("snr_db")
        [0, 10]
    """
    check_key(key)
    study = Sweep(Generated(key, scenario, realizations), over, values)
    plan = study.plan(methods, baseline)
    folder = None if out is None else make_folder(out)
    with Progress(None if folder is None else folder / "sweep.progress") as progress:
        return study.write(plan, Runner(progress), baseline, folder)
