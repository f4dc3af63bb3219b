"""Reading what earlier releases wrote, and writing files that they can still read where that is safe.

A file's record has a `format_version`: 1, 2, 3 or 4. Everything here works on plain arrays and dicts.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from psagml.aliases import AnyArray
from psagml.files.formats.records import Record

# The variables that channel files of formats 1 and 2 can hold. A release that reads only such a format would ignore any
# other variable, and so solve another problem.
_CHANNELS_1 = {"G", "H_t", "H_r", "H_d", "weights", "power", "noise_power"}
_CHANNELS_2 = _CHANNELS_1 | {"min_rates", "circuit_power", "user_antennas", "reflects", "surface_sizes"}


def channels_format(names: Collection[str]) -> int:
    """Return the oldest format whose readers understand a channel file with these variables."""
    if "G" not in names or not set(names) <= _CHANNELS_2:
        return 3
    return 1 if set(names) <= _CHANNELS_1 else 2


def newest_format(*records: Record) -> Record:
    """Return the entries of all these records, with the newest `format_version` that any of them needs."""
    merged = {name: value for record in records for name, value in record.items()}
    return merged | {"format_version": max(record.get("format_version", 1) for record in records)}


def completed_result(stored: dict[str, AnyArray], record: Record) -> dict[str, AnyArray]:
    """Return a result with the fields that format 1 lacked. Such a result is feasible, and made for the WSR."""
    if "objective" in record or "surface" not in record:
        return stored
    lacking = {"value": stored["wsr"], "feasible": np.ones(len(stored["wsr"]), bool)}
    # With unequal time slots the mean power needs the users' sides, which a result does not hold.
    time_share = record.get("time_share")
    if time_share in (None, 0.5):
        share = 1.0 if time_share is None else 0.5
        lacking["transmit_power"] = share * (np.abs(stored["W"]) ** 2).sum((1, 2))
    return lacking | stored


# Unfinished runs

# The digests of the weights that were shipped with formats 2 and 1, under which runs with the defaults were filed.
_SHIPPED_DIGESTS = {
    "structured": ("c0a4078c431c1309", "a75a0141bd9f113a"),
    "psa-gml": ("e0fa23ffe76787dc",),
    "psa-gml-plus": ("151575bb1398055e",),
}
# Where format 1 trained another network under a method's name: the shipped weights that still have that network.
FORMAT_1_NETWORKS = {"structured": "structured-lstm"}
# A training state of format 1 ends with two reports of this many arrays. The first of each is a step number.
_REPORT_FIELDS = 5


def former_settings(network: str, settings: Record) -> list[Record]:
    """Return what older formats recorded for a method that now has these settings and the shipped weights."""
    digests = _SHIPPED_DIGESTS.get(network, ())
    return [{**settings, "weights": digest} for digest in digests if digest != settings["weights"]]


def format_1_training(work: Record, contents: object, first_digest: str) -> Record:
    """Return a training's description as format 1 had it, with digests of the channels and first weights."""
    return {**work, "data": contents, "settings": work["settings"] | {"weights": first_digest}}


def renaming_remedy(folder_name: str) -> str:
    """Return a sentence on how to resume a training of format 1, whose folder's name depends on the processor."""
    return (
        "If it is of format 1 and began with these very settings on another kind of processor, "
        f"stop, leave only its folder there, renamed to {folder_name}, and run this again"
    )


def training_state(saved: Mapping[str, AnyArray], names: Sequence[str]) -> dict[str, AnyArray]:
    """Return a stored training state of any format under today's `names`, which are in their stored order."""
    is_format_1 = "0" in saved
    if not is_format_1:  # format 2 called the dual uplink's log powers "precoder"
        renamed = {name.replace(".log_powers", ".precoder"): name for name in names}
        return {renamed.get(name, name): array for name, array in saved.items()}
    # Format 1 numbered the arrays: parameters, optimizer, episodes, best parameters, and two reports.
    arrays = [saved[str(n)] for n in range(len(saved))]
    step, best_step = arrays[-2 * _REPORT_FIELDS], arrays[-_REPORT_FIELDS]
    arrays = [*arrays[: -2 * _REPORT_FIELDS], step, best_step]
    if len(arrays) != len(names):  # only the episodes, in the middle, can differ, so they are left out
        head = sum(name.startswith(("state.params", "state.optimizer")) for name in names)
        tail = sum(not name.startswith("state.") for name in names)
        arrays, names = arrays[:head] + arrays[-tail:], [*names[:head], *names[-tail:]]
    return dict(zip(names, arrays, strict=False))
