"""Any scenario setting against any methods."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, require_choice, require_count
from psagml.files.atomic import PathLike, make_folder
from psagml.methods.base import Solver
from psagml.methods.registry import check_key
from psagml.model.fading import sample
from psagml.model.scenario import MAIN, POSITIONS, Scenario
from psagml.runner.batch import Runner, check_method
from psagml.runner.identity import key_words
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated
from psagml.studies.comparison import Methods, compare, described, labelled, summary_rows
from psagml.studies.plots import plot_sweep
from psagml.studies.table import Row, Table, write_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_METHODS = ("random", "psa-gml", "wmmse", "structured")
REALIZATIONS = 200
SETTINGS = (
    *(field.name for field in dataclasses.fields(Scenario)),
    "users",
    *(f"{position}.{axis}" for position in POSITIONS for axis in "xyz"),
)


def setting_name(over: str) -> str:
    name = str(over).replace("-", "_")
    require_choice("setting", name, SETTINGS)
    return name


def vary(scenario: Scenario, over: str, value: Any) -> Scenario:
    """`users` is split evenly between the sides, and a name such as `surface_position.x` moves one coordinate."""
    if over == "users":
        require_count("users", value)
        return dataclasses.replace(scenario, users_t=value // 2, users_r=value - value // 2)
    if "." in over:
        over, axis = over.split(".")
        value = tuple(value if name == axis else old for name, old in zip("xyz", getattr(scenario, over), strict=True))
    return dataclasses.replace(scenario, **{over: value})


def scenario_columns(scenario: Scenario) -> Row:
    """The settings that every row repeats: the main ones, and any other that is not at its default."""
    power = ("power_dbm", "noise_dbm") if scenario.channel == "rician" else ("snr_db",)
    names = ("channel", "elements", "antennas", "users_t", "users_r", *power, "surface", "bits", "csi_error")
    return {name: getattr(scenario, name) for name in names} | scenario.changes()


def study_settings(key: PRNGKeyArray, scenario: Scenario, methods: Mapping[str, Solver], count: int) -> dict[str, Any]:
    words = key_words(key)
    seed = words[-1] if not any(words[:-1]) else "key " + " ".join(map(str, words))
    return {
        "seed": seed,
        "realizations": count,
        "scenario": dataclasses.asdict(scenario),
        "methods": described(methods),
    }


@dataclasses.dataclass
class Sweep:
    """A sweep whose every point has been checked, so that nothing is refused once work has begun."""

    over: str
    values: Sequence[Any]
    methods: Mapping[str, Solver]
    scenario: Scenario = MAIN
    baselines: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.over = setting_name(self.over)
        plain = [np.asarray(value).tolist() if hasattr(value, "__array__") else value for value in self.values]
        self.values = [tuple(value) if isinstance(value, list) else value for value in plain]
        if not self.values or len(set(self.values)) < len(self.values):
            raise InputError(f"the values of {self.over} must be one or more, with none twice, not {self.values}")
        for baseline in self.baselines:
            require_choice("baseline", baseline, self.methods)
        self.scenarios = [vary(self.scenario, self.over, value) for value in self.values]
        for scenario in self.scenarios:
            for method in self.methods.values():
                check_method(method, jax.eval_shape(sample, jax.random.key(0), scenario))

    def run(self, key: PRNGKeyArray, realizations: int, runner: Runner) -> Table:
        rows = []
        for value, scenario in zip(self.values, self.scenarios, strict=True):
            runs = compare(key, Generated(key, scenario, realizations), self.methods, runner)
            point = {self.over: value}
            rows += [point | row | scenario_columns(scenario) | point for row in summary_rows(runs, self.baselines)]
        settings = study_settings(key, self.scenario, self.methods, realizations)
        return Table(rows, settings | {"over": self.over, "values": self.values})


def draw_sweep(table: Table, figure: "Figure") -> None:
    plot_sweep(table, figure.add_subplot())


def sweep(
    key: PRNGKeyArray,
    over: str,
    values: Sequence[Any],
    methods: Methods = DEFAULT_METHODS,
    *,
    scenario: Scenario = MAIN,
    realizations: int = REALIZATIONS,
    baseline: str | None = None,
    out: PathLike | None = None,
) -> Table:
    """Run every method at every value of one setting, on the same channels.

    Args:
        key: A JAX random key.
        over: A field of `Scenario`; `users`; or one coordinate of a position, such as `surface_position.x`.
        values: Its values.
        methods: Names, methods with settings, or functions `(key, problem) -> Solution`. A dict gives them labels.
        scenario: The other settings.
        realizations: Channels at each value.
        baseline: The label of a method over which to give every method's paired gain.
        out: A folder for sweep.csv, sweep.json, sweep.png and sweep.pdf. An interrupted sweep carries on from it.

    Returns:
        A table with one row for each value and method: `rows`, `where(...)`, `column(name)` and `to_csv(path)`.
    """
    check_key(key)
    plan = Sweep(over, values, labelled(methods), scenario, [baseline] if baseline else [])
    require_count("realizations", realizations)
    with Progress(None if out is None else make_folder(out) / "sweep.progress") as progress:
        table = plan.run(key, realizations, Runner(progress))
        if out is not None:
            write_study(Path(out), "sweep", table, draw_sweep)
    return table
