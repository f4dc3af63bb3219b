"""A data set's folder: shards that hold channels beside their designs, and dataset.json with its settings."""

import json
from pathlib import Path

from psagml.aliases import PyTree
from psagml.errors import InputError
from psagml.files import compat
from psagml.files.channels import channel_content
from psagml.files.formats import records
from psagml.files.formats.atomic import replacing
from psagml.files.formats.records import Record
from psagml.files.formats.writing import write_arrays
from psagml.files.results import problem_record, result_content
from psagml.model.problem import Problem
from psagml.model.solution import Solution

SPLITS = ("train", "test")
SETTINGS_FILE = "dataset.json"
_FORMAT_VERSION = 3  # a shard is a channel file and a result file in one, of at least that format


def shard_path(folder: Path, split: str, number: int) -> Path:
    return folder / f"{split}-{number:05d}.npz"


def write_shard(path: Path, problems: Problem, solutions: Solution, **record: PyTree) -> None:
    """Write a batch with its solutions, atomically. Both `load_channels` and `load_result` open the file."""
    batched, shared, _ = channel_content(problems)
    labels, of_result = result_content(solutions)
    clashes = labels.keys() & {*batched, *shared}
    if clashes:
        raise InputError(f"a shard cannot hold {min(clashes)!r} of both the problem and the design; rename one of them")
    record = compat.newest_format(
        problem_record(problems), of_result, record, {"labels": list(labels), "format_version": _FORMAT_VERSION}
    )
    write_arrays(path, "dataset", batched | labels, shared, record)


def _differences(stored: Record, wanted: Record) -> list[str]:
    """Return a phrase for each setting that differs. One that a record lacks is at its default."""
    phrases = []
    for name in dict.fromkeys([*stored, *wanted]):
        if stored.get(name) != wanted.get(name):
            there, here = (json.dumps(one[name]) if name in one else "the default" for one in (stored, wanted))
            phrases.append(f"{name} is {there} there and {here} here")
    return phrases


def claim_folder(folder: Path, settings: Record, **record: PyTree) -> Record:
    """Make sure that the folder holds this data set and no other, and return the record in its dataset.json.

    Args:
        folder: It exists. If it has no dataset.json, one is written.
        settings: All that decides the shards' contents, by name.
        record: Further entries for a new dataset.json, which may differ when a run carries on.
    """
    path = folder / SETTINGS_FILE
    text = records.encode("dataset", indent=2, format_version=_FORMAT_VERSION, settings=settings, **record)
    wanted = records.decode(text, path)
    if not path.exists():
        shards = [shard.name for split in SPLITS for shard in sorted(folder.glob(f"{split}-[0-9]*.npz"))]
        if shards:
            raise InputError(f"{folder} holds {shards[0]} but no {SETTINGS_FILE} to say what it is; use another folder")
        with replacing(path) as temporary:
            temporary.write_text(text + "\n", "utf-8")
        return wanted
    try:
        stored = records.decode(path.read_text("utf-8", errors="replace"), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if stored.get("kind") != "dataset" or not isinstance(stored.get("settings"), dict):
        raise InputError(f"{path} does not describe a data set of psagml; use another folder")
    differences = _differences(stored["settings"], wanted["settings"])
    if differences:
        raise InputError(
            f"{folder} holds a data set with other settings: {'; '.join(differences)}. "
            "Give the same settings to carry on, or use another folder"
        )
    return stored
