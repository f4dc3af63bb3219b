"""A sweep's files still load after a spreadsheet or an editor has saved them, or are refused with the cause."""

import re
import shutil

import pytest
from samples import DATA

import psagml

SWEEP = DATA / "format3" / "sweep"


def edited(tmp_path, edit, encoding="utf-8", names=("sweep.csv",)):
    shutil.copytree(SWEEP, tmp_path / "d")
    for name in names:
        (tmp_path / "d" / name).write_bytes(edit((SWEEP / name).read_text()).encode(encoding))
    return psagml.load_sweep(tmp_path / "d")


EDITS = {
    "semicolons and decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "a title": lambda text: "Results, second try\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,,\n"),
    "empty columns": lambda text: text.replace("\n", ",,\r\n"),
    "capital booleans": lambda text: text.replace("False", "FALSE").replace("True", "TRUE"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_table_that_a_spreadsheet_saved_is_the_same(tmp_path, edit):
    table = edited(tmp_path, EDITS[edit])
    assert table == psagml.load_sweep(SWEEP)
    assert (table.rows[0]["method"], table.rows[0]["wsr"]) == ("system=plain", 2.604877)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_both_files_may_be_in_the_encodings_of_windows(tmp_path, encoding):
    assert edited(tmp_path, str, encoding, ("sweep.csv", "sweep.json")) == psagml.load_sweep(SWEEP)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.604877", "#DIV/0!", "'#DIV/0!' for wsr at line 2"),
        ("2.604877", '"2,604"', "'2,604' for wsr at line 2"),
        ("max_antenna_power,method", "Limit,method", "no column max_antenna_power"),
        ("sum_rate,", "wsr,", "two columns named wsr"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, old, new, message):
    with pytest.raises(psagml.InputError, match=message):
        edited(tmp_path, lambda text: text.replace(old, new, 1))
