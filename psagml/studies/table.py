"""A tidy table of results, and the files that a study leaves."""

import contextlib
import csv
import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psagml.errors import InputError, as_python_scalar
from psagml.files.formats import records
from psagml.files.formats.atomic import PathLike, replacing, replacing_together
from psagml.model.objectives import Maximize, name_of_objective
from psagml.model.system import PLAIN
from psagml.model.system_lists import system_kinds
from psagml.studies import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
# A spreadsheet would run such text as a formula, so it gets an apostrophe in front. Loading takes that off again.
_FORMULA = re.compile(r"'*\s*[-+=@\t\r]")
_CONSTANTS = {"": None, "True": True, "False": False}


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(_cell(entry) if isinstance(entry, str | tuple) else str(entry) for entry in value)
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return f"{value:.7g}" if isinstance(value, float) else "" if value is None else str(value)


def _text(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _value(cell: str) -> Any:
    if cell in _CONSTANTS:
        return _CONSTANTS[cell]
    try:
        numbers = tuple(int(word) if word.lstrip("-").isdecimal() else float(word) for word in cell.split(" "))
    except ValueError:
        return _text(cell)
    return numbers if len(numbers) > 1 else numbers[0]


def _system_text(system: Any) -> str:
    """Such as active+rsma. An instance also shows the fields that are not at their defaults."""

    def text(one: Any) -> str:
        fields = () if isinstance(one, type) else dataclasses.fields(one)
        own = {field.name: (hashable(getattr(one, field.name)), hashable(field.default)) for field in fields}
        chosen = ", ".join(f"{name}={value}" for name, (value, default) in own.items() if value != default)
        return one.name + f"({chosen})" * bool(chosen)

    return system if isinstance(system, str) else "+".join(sorted(map(text, system_kinds(system)))) or PLAIN


def recordable(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With a name in the place of each function, objective and system."""

    def recorded(name: str, value: Any) -> Any:
        if name == "system":
            with contextlib.suppress(InputError):  # it may be an argument of a user's channel model
                return _system_text(value)
        return name_of_objective(value) if callable(value) or isinstance(value, Maximize) else value

    return {name: recorded(name, value) for name, value in settings.items()}


def hashable(value: Any) -> Any:
    """Arrays and lists as tuples of Python's own numbers."""
    if hasattr(value, "__array__"):
        value = as_python_scalar(value) if np.ndim(value) == 0 else np.asarray(value).tolist()
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


@dataclasses.dataclass
class Table:
    """One dict for each row, ready for `pandas.DataFrame(table.rows)`, and the settings that made them."""

    rows: list[Row]
    settings: dict[str, Any]

    def where(self, **wanted: Any) -> "Table":
        """The rows with these values."""
        matches = [[value == wanted[name] for value in self.column(name)] for name in wanted]
        return Table([row for row, *same in zip(self.rows, *matches, strict=True) if all(same)], self.settings)

    def column(self, name: str) -> list[Any]:
        """None for a row that lacks what others have, such as another system's metric."""
        if self.rows and not any(name in row for row in self.rows):
            raise KeyError(name)
        return [row.get(name) for row in self.rows]

    def distinct(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.column(name)))

    def to_csv(self, path: PathLike) -> None:
        with replacing(path) as temporary:
            _write_csv(temporary, self)


def _write_csv(path: Path, table: Table) -> None:
    rows = [row | {"seed": table.settings["seed"], "format_version": records.FORMAT_VERSION} for row in table.rows]
    columns = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def write_study(folder: Path, name: str, table: Table, draw: Callable[[Table, "Figure"], object]) -> None:
    """NAME.csv, NAME.json with the settings, and the figure as NAME.png and NAME.pdf. All are replaced or none is."""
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
    """The table that `sweep` or `psagml sweep` saved, ready for `plot_sweep`. Its numbers have seven digits.

    Args:
        path: The sweep's folder, or the CSV file of any study, with its JSON file beside it.
    """
    named = Path(path) / "sweep.csv" if Path(path).is_dir() else Path(path)
    rows_path, record_path = named.with_suffix(".csv"), named.with_suffix(".json")
    try:
        with rows_path.open(newline="", encoding="utf-8-sig") as stream:
            cells = list(csv.DictReader(stream))
        record = records.decode(record_path.read_text("utf-8"), record_path)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    except (UnicodeError, csv.Error) as error:
        raise InputError(f"{rows_path} or {record_path} is damaged: {error}") from error
    if record.get("kind") != "study":
        raise InputError(f"{record_path} does not describe a sweep")
    if not cells or any("method" not in row or None in row or None in row.values() for row in cells):
        raise InputError(f"{rows_path} is damaged: it needs a column named method, and rows as long as its heading")
    stamps = ("kind", "format_version", "package_version", "study")
    settings = {name: value for name, value in record.items() if name not in stamps}
    readers: dict[Any, Callable[[str], Any]] = {"method": _text}
    if "values" in settings:  # the record has them with every digit
        settings["values"] = [hashable(value) for value in settings["values"]]
        swept = {_cell(value): value for value in settings["values"]}
        if len(swept) == len(settings["values"]):
            readers[settings["over"]] = lambda cell: swept.get(cell, _value(cell))
    rows = [
        {_text(name): readers.get(name, _value)(cell) for name, cell in row.items() if name not in (*stamps, "seed")}
        for row in cells
    ]
    return Table(rows, settings)
