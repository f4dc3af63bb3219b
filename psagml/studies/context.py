"""What every study of `psagml reproduce` works with."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from psagml.aliases import PyTree
from psagml.channels.scenario import Scenario
from psagml.runner.batch import Runner
from psagml.runner.sources import Generated
from psagml.studies.comparison import Result, compare
from psagml.studies.curves import Methods
from psagml.studies.sweeps import Sweep, scenario_columns, study_settings
from psagml.studies.table import Row, Table


class StudyContext(NamedTuple):
    """The seed's key, the number of channels for each mean, whether the run is a quick trial, and the runner."""

    key: PRNGKeyArray
    realizations: int
    quick: bool
    runner: Runner

    def pick(self, full: PyTree, quick: PyTree) -> PyTree:
        """Return `quick` in a quick run. That takes fewer sizes and surfaces, since compiling is most of its time."""
        return quick if self.quick else full

    def source(self, scenario: Scenario) -> Generated:
        return Generated(self.key, scenario, self.realizations)

    def compare(self, scenario: Scenario, methods: Methods, history: bool = False) -> dict[str, Result]:
        """Run every method on the scenario's channels, and return the results by label."""
        return compare(self.key, self.source(scenario), methods, self.runner, history)

    def table(self, rows: list[Row], scenario: Scenario, methods: Methods) -> Table:
        """Return these rows with the scenario's columns added, and the record of how they were made."""
        settings = study_settings(self.source(scenario), methods)
        return Table([row | scenario_columns(scenario) | row for row in rows], settings)

    def sweep(
        self, over: str, values: Sequence[PyTree], methods: Methods, baselines: Sequence[str] = (), **settings: PyTree
    ) -> Table:
        """Sweep one setting of `Scenario(**settings)`, with paired gains over each of `baselines`."""
        sweep = Sweep(self.source(Scenario(**settings)), over, values)
        return sweep.run(sweep.plan(methods, *baselines), self.runner, baselines)


def stacked(column: str, parts: Mapping[str, Table]) -> Table:
    """Join tables into one, with a new column that holds each part's name."""
    rows = [{column: name} | row for name, part in parts.items() for row in part.rows]
    first = next(iter(parts.values())).settings
    shared = {name: first[name] for name in ("seed", "realizations", "over") if name in first}
    return Table(rows, shared | {column: {name: part.settings for name, part in parts.items()}})
