"""A tidy table of results, and the files that a study leaves."""

import csv
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from psagml.files import records
from psagml.files.atomic import PathLike, replacing
from psagml.studies import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]


def _cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return f"{value:.7g}" if isinstance(value, float) else value


@dataclasses.dataclass
class Table:
    """One dict for each row, ready for `pandas.DataFrame(table.rows)`, and the settings that made them."""

    rows: list[Row]
    settings: dict[str, Any]

    def where(self, **wanted: Any) -> "Table":
        """The rows with these values."""
        return Table([row for row in self.rows if all(row[name] == wanted[name] for name in wanted)], self.settings)

    def column(self, name: str) -> list[Any]:
        return [row[name] for row in self.rows]

    def distinct(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.column(name)))

    def to_csv(self, path: PathLike) -> None:
        rows = [row | {"seed": self.settings["seed"], "format_version": records.FORMAT_VERSION} for row in self.rows]
        columns = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
        with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as stream:
            writer = csv.DictWriter(stream, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def write_study(folder: Path, name: str, table: Table, draw: Callable[[Table, "Figure"], object]) -> None:
    """NAME.csv, NAME.json with the settings, and the figure as NAME.png and NAME.pdf."""
    from matplotlib.figure import Figure

    table.to_csv(folder / f"{name}.csv")
    with replacing(folder / f"{name}.json") as temporary:
        temporary.write_text(records.encode("study", indent=1, study=name, **table.settings) + "\n", encoding="utf-8")
    with style.for_print():
        figure = Figure(layout="constrained")
        draw(table, figure)
        for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            with replacing(folder / f"{name}.{suffix}") as temporary:
                figure.savefig(temporary, metadata={"Title": f"{name}, seed {table.settings['seed']}", **metadata})
