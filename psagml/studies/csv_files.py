"""A table's rows as CSV, and back again, also after a spreadsheet has saved the file in its own way."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

from psagml.aliases import PyTree
from psagml.errors import InputError

# A spreadsheet would run such text as a formula, so it gets an apostrophe in front. Reading takes that off again.
_FORMULA = re.compile(r"'*\s*[-+=@\t\r]")
_CONSTANTS = {"": None, "True": True, "TRUE": True, "False": False, "FALSE": False}
_DELIMITERS = ",;\t"
_DECIMAL_COMMA = re.compile(r"\s*-?\d+,\d+([eE][-+]?\d+)?\s*")


def to_cell(value: PyTree) -> str:
    """Return a value as text. Numbers keep seven digits, and a tuple's entries are separated by spaces."""
    if value is None:
        return ""
    if isinstance(value, tuple):
        return " ".join(to_cell(entry) if isinstance(entry, str | tuple) else str(entry) for entry in value)
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def cell_text(cell: str) -> str:
    """Return the text that `to_cell` was given."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def cell_value(cell: str) -> PyTree:
    """Return the constant, the number or the numbers in a cell, or else its text."""
    if cell.strip() in _CONSTANTS:
        return _CONSTANTS[cell.strip()]
    try:
        numbers = tuple(int(word) if word.lstrip("-").isdecimal() else float(word) for word in cell.split())
    except ValueError:
        return cell_text(cell.strip(" "))
    return numbers if len(numbers) > 1 else numbers[0]


def write_csv(path: Path, rows: Sequence[dict[str, PyTree]]) -> None:
    """Write the rows with the columns of the longest first. A cell that a row lacks is empty."""
    columns = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(to_cell, columns))
        writer.writerows([to_cell(row.get(name)) for name in columns] for row in rows)


def read_text(path: Path) -> str:
    """Return a file's text, in UTF-8 unless a byte order mark says UTF-16."""
    try:
        content = path.read_bytes()
        return content.decode(
            "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(f"{path} is damaged or in another encoding; save it as UTF-8 ({error})") from error


def _from_heading_on(path: Path) -> tuple[list[tuple[int, list[str]]], str]:
    """Return the heading and the rows below it that are not empty, each with its line's number, and the delimiter."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        try:
            lines = [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
        except csv.Error as error:
            raise InputError(f"{path} is damaged: {error}") from error
        for start, (_, cells) in enumerate(lines[:-1]):
            if "method" in map(str.strip, cells):
                return lines[start:], delimiter
    raise InputError(f"{path} is damaged: it needs a column named method, and rows as long as its heading")


def read_csv(path: Path) -> list[dict[str, str]]:
    """Return each row's cells by column. A mean or an interval that is no number is refused."""
    ((_, heading), *lines), delimiter = _from_heading_on(path)
    columns = [cell_text(name.strip()) for name in heading]
    for name in columns:
        if name and columns.count(name) > 1:
            raise InputError(f"{path} is damaged: it has two columns named {name}")
    numeric = [name for name in columns if name.endswith("_ci95") or f"{name}_ci95" in columns]
    is_spaced = len(heading) > 1 and all(name.startswith(" ") for name in heading[1:] if name)  # as in "a, b, c"
    rows = []
    for number, cells in lines:
        if is_spaced:
            cells = [cell.removeprefix(" ") for cell in cells]
        if len(cells) != len(columns):
            raise InputError(f"{path} is damaged at line {number}: it needs rows as long as its heading")
        row = {name: cell for name, cell in zip(columns, cells, strict=True) if name}
        for name, cell in row.items():
            # Where commas part the cells, one within a number may as well mark thousands.
            if delimiter != "," and name != "method" and _DECIMAL_COMMA.fullmatch(cell):
                row[name] = cell.replace(",", ".")
        for name in numeric:
            if not isinstance(cell_value(row[name]), int | float | None):
                raise InputError(
                    f"{path} has {row[name]!r} for {name} at line {number}; write it as a plain number, such as 1234.5"
                )
        rows.append(row)
    return rows
