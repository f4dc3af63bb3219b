"""A tidy table of results, and the files that a study leaves."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psagml.aliases import PyTree
from psagml.errors import InputError, as_python_scalar
from psagml.files.formats import records
from psagml.files.formats.atomic import PathLike, replacing, replacing_together
from psagml.model.objectives import Maximize, name_of_objective
from psagml.model.slices import Slices
from psagml.model.system import PLAIN
from psagml.model.system_lists import system_kinds
from psagml.studies import csv_files, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
_FILE_STAMPS = ("kind", "format_version", "package_version", "study")  # entries that describe the file, not the study


def _one_system_text(system: PyTree) -> str:
    """Return a system's name and, for an instance, the fields that are not at their defaults."""
    if isinstance(system, type):
        return system.name  # type: ignore[attr-defined]
    changed = []
    for field in dataclasses.fields(system):
        value = hashable(getattr(system, field.name))
        if value != hashable(field.default):
            changed.append(f"{field.name}={value}")
    return f"{system.name}({', '.join(changed)})" if changed else system.name


def _system_text(systems: PyTree) -> str:
    """Return text such as `active+rsma` for systems in any form."""
    if isinstance(systems, str):
        return systems
    return "+".join(sorted(map(_one_system_text, system_kinds(systems)))) or PLAIN


def recordable(settings: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Return the settings with a name in the place of each function, objective and system, and text for slices."""

    def recorded(name: str, value: PyTree) -> PyTree:
        if isinstance(value, Slices):
            return repr(value)
        if name == "system":
            with contextlib.suppress(InputError):  # it may be an argument of a user's channel model
                return _system_text(value)
        return name_of_objective(value) if callable(value) or isinstance(value, Maximize) else value

    return {name: recorded(name, value) for name, value in settings.items()}


def hashable(value: PyTree) -> PyTree:
    """Return arrays and lists as tuples of Python's own numbers."""
    if hasattr(value, "__array__"):
        value = as_python_scalar(value) if np.ndim(value) == 0 else np.asarray(value).tolist()
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


@dataclasses.dataclass
class Table:
    """One dict for each row, ready for `pandas.DataFrame(table.rows)`, and the settings that made them."""

    rows: list[Row]
    settings: dict[str, Any]

    def where(self, **wanted: object) -> "Table":
        """Return the rows that have these values, as in `table.where(method="wmmse")`."""
        rows = self.rows
        for name, value in wanted.items():
            self._require_column(name)
            rows = [row for row in rows if row.get(name) == value]
        return Table(rows, self.settings)

    def _require_column(self, name: str) -> None:
        if self.rows and not any(name in row for row in self.rows):
            raise KeyError(name)

    def column(self, name: str) -> list[Any]:
        """Return each row's value in this column. A row that lacks it, such as one of another system, gives None."""
        self._require_column(name)
        return [row.get(name) for row in self.rows]

    def distinct(self, name: str) -> list[Any]:
        """Return a column's values without repeats, in the order in which they first appear."""
        return list(dict.fromkeys(self.column(name)))

    def to_csv(self, path: PathLike) -> None:
        """Write the rows to a CSV file, atomically."""
        with replacing(path) as temporary:
            _write_csv(temporary, self)


def _write_csv(path: Path, table: Table) -> None:
    stamps = {"seed": table.settings["seed"], "format_version": records.FORMAT_VERSION}
    csv_files.write_csv(path, [row | stamps for row in table.rows])


def write_study(folder: Path, name: str, table: Table, draw: Callable[[Table, "Figure"], object]) -> None:
    """Write NAME.csv, NAME.json with the settings, and the figure as NAME.png and NAME.pdf: all or none."""
    from matplotlib.figure import Figure

    paths = [folder / f"{name}.{suffix}" for suffix in ("csv", "json", "png", "pdf")]
    with replacing_together(paths) as (rows, settings, png, pdf), style.for_print():
        _write_csv(rows, table)
        settings.write_text(records.encode("study", indent=1, study=name, **table.settings) + "\n", encoding="utf-8")
        figure, title = Figure(layout="constrained"), f"{name}, seed {table.settings['seed']}"
        draw(table, figure)
        figure.savefig(png, metadata={"Title": title})
        figure.savefig(pdf, metadata={"Title": title, "CreationDate": None})


def load_sweep(path: PathLike) -> Table:
    """Read the table that `sweep` or `psagml sweep` saved. A spreadsheet may have saved the CSV file again.

    Args:
        path: The sweep's folder, or the CSV file of any study, with its JSON file beside it.

    Returns:
        The table, ready for `plot_sweep`. Its numbers have seven digits.
    """
    named = Path(path) / "sweep.csv" if Path(path).is_dir() else Path(path)
    rows_path, record_path = named.with_suffix(".csv"), named.with_suffix(".json")
    cells_by_row = csv_files.read_csv(rows_path)
    record = records.decode(csv_files.read_text(record_path), record_path)
    if record.get("kind") != "study":
        raise InputError(f"{record_path} does not describe a sweep")
    settings = {name: value for name, value in record.items() if name not in _FILE_STAMPS}
    if "over" in settings and settings["over"] not in cells_by_row[0]:
        raise InputError(f"{rows_path} has no column {settings['over']}, which {record_path} says was swept")
    exact_values = {}  # the record has the swept values with every digit
    if "values" in settings:
        settings["values"] = [hashable(value) for value in settings["values"]]
        by_cell = {csv_files.to_cell(value): value for value in settings["values"]}
        if len(by_cell) == len(settings["values"]):
            exact_values = by_cell

    def value_of(column: str, cell: str) -> PyTree:
        if column == "method":
            return csv_files.cell_text(cell)
        if column == settings.get("over") and cell in exact_values:
            return exact_values[cell]
        return csv_files.cell_value(cell)

    rows = [
        {name: value_of(name, cell) for name, cell in cells.items() if name not in (*_FILE_STAMPS, "seed")}
        for cells in cells_by_row
    ]
    return Table(rows, settings)
