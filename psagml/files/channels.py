"""Users' channel files: read as they were meant, or refused with the cause."""

import dataclasses
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psagml.errors import InputError, require_choice, require_number
from psagml.files import layout, names
from psagml.files.atomic import PathLike
from psagml.files.containers import Container, opened
from psagml.files.writing import write_arrays
from psagml.model import validation
from psagml.model.problem import AXES, CHANNELS, Problem, arrays
from psagml.model.scenario import watts

WEAK_SNR_DB = -10.0
_SIDES = ("H_t", "H_r")
_DBM_FLAGS = {"power": "power_dbm", "noise_power": "noise_dbm"}
_LOOKALIKES = {
    "H_d": r"h.*d.*|.*direct.*",
    "weights": r"weight.*|omega",
    "power": r"p|pt|ptx|pmax|pdbm|(tx|max|total|transmit)?pow.*|snr.*",
    "noise_power": r"noise.*|sigma.*|n0",
}


@dataclasses.dataclass(frozen=True)
class Conventions:
    """How to read a file. `load_channels` documents the fields."""

    rename: Mapping[str, str] = dataclasses.field(default_factory=dict)
    transpose: Sequence[str] = ()
    conjugate: Sequence[str] = ()
    batch_axis: str | None = None
    power_dbm: float | None = None
    noise_dbm: float | None = None
    weights: Sequence[float] | None = None


class Reading(NamedTuple):
    problems: Problem  # one G for all realizations stays without a batch axis
    notes: list[str]  # how the file was read
    origins: dict[str, str]  # where the power, noise and weights came from: file, flag or default
    doubts: list[str]


def _flagged(given: Sequence[str], present: Mapping[str, str], flag: str) -> frozenset[str]:
    spelled = [part for entry in ([given] if isinstance(given, str) else given) for part in entry.split(",") if part]
    by_variable = {variable: name for name, variable in present.items()}
    chosen = frozenset(names.canonical(by_variable.get(part, part), CHANNELS, flag) for part in spelled)
    for name in chosen - set(present):
        raise InputError(f"{flag} {name}: the file has no {name}")
    return chosen


def _refuse_lost_side(container: Container, side: str, unused: list[str], sizes: layout.Layout) -> None:
    for name in unused:
        shape, kind, _ = container.variables[name]
        if kind == "numeric":
            rest = list(shape)
            if sizes.realizations > 1 and sizes.realizations in rest:
                rest.remove(sizes.realizations)
            elif sizes.realizations > 1:
                continue
            could_be = math.prod(shape) > 1 and len(rest) <= 3 and sizes.elements in rest
        else:
            could_be = kind != "char" and name.rpartition(".")[2].lower().startswith("h")
        if could_be:
            raise InputError(
                f"{container.path} has no {side}, but its unused array {name} {shape} could be it. "
                f"Use --rename {side}={name} if it is, or --rename {side}={names.ABSENT} if that side has no users"
            )


def _load_real(container: Container, name: str, variable: str) -> np.ndarray:
    shape = container.variables[variable].shape
    container.require_numeric(variable)
    if math.prod(shape) != (max(shape, default=1) if name == "weights" else 1):
        wanted = "a row or a column" if name == "weights" else "one number"
        raise InputError(f"{variable} in {container.path} has shape {shape}, but must be {wanted}")
    value = container.load(variable)
    if np.iscomplexobj(value) and np.any(value.imag):
        raise InputError(f"{variable} in {container.path} is complex, but must be real")
    return value.real.astype(float).reshape(-1 if name == "weights" else ())


def _overrides(conventions: Conventions) -> dict[str, Any]:
    found: dict[str, Any] = {} if conventions.weights is None else {"weights": np.ravel(conventions.weights)}
    for name, flag in _DBM_FLAGS.items():
        if (dbm := getattr(conventions, flag)) is not None:
            require_number(flag, dbm, -1000, 1000)
            found[name] = watts(dbm)
    return found


def _how_to_use(name: str, variable: str) -> str:
    if name in _DBM_FLAGS and re.search("db|snr", variable.lower()):  # renamed, decibels would be read as watts
        return f"give the {name} with --{_DBM_FLAGS[name].replace('_', '-')}"
    return f"add --rename {name}={variable}"


def _unit_doubts(problems: Problem, origins: dict[str, str], absent: list[str], unused: list[str]) -> list[str]:
    doubts = [
        f"the file has no {name}, and {variable} was not used; if that is it, {_how_to_use(name, variable)}"
        for name in absent
        for variable in unused
        if re.fullmatch(_LOOKALIKES[name], names.plain(variable.rpartition(".")[2]))
    ]
    defaults = [name for name in ("power", "noise_power") if origins[name] == "default"]
    if defaults and (snr := validation.typical_snr_db(problems)) < WEAK_SNR_DB:
        doubts.append(
            f"the channels are so weak that the default {' and '.join(defaults)} must be wrong: the received SNR "
            f"would be {snr:.0f} dB. Give --power-dbm and --noise-dbm"
        )
    return doubts


def read_channels(path: PathLike, conventions: Conventions, command: str = "psagml solve FILE") -> Reading:
    """`command` is what an error's suggested flags are added to."""
    if conventions.batch_axis is not None:
        require_choice("batch axis", conventions.batch_axis, ("first", "last"))
    rename = {names.canonical(name, list(AXES), "--rename"): given for name, given in conventions.rename.items()}
    values = _overrides(conventions)
    origins = {name: "flag" if name in values else "default" for name in AXES if name not in CHANNELS}
    with opened(path) as container:
        record = container.record()
        found = names.match(container, list(AXES), rename)
        unused = [
            name for name in container.variables if name not in found.values() and not (record and name == "record")
        ]
        for name, variable in found.items():
            if name not in values:
                container.require_numeric(variable)
        filled = {name: variable for name, variable in found.items() if math.prod(container.variables[variable].shape)}
        shapes = {name: container.variables[filled[name]].shape for name in CHANNELS if name in filled}
        if not found.keys() & _SIDES:
            raise names.missing(container, "H_t and no H_r")
        if "G" not in shapes or not shapes.keys() & _SIDES:
            raise InputError(f"{path} has {'no users: H_t and H_r are empty' if 'G' in shapes else 'an empty G'}")

        batch_axis = conventions.batch_axis or ("last" if container.matlab else "first")
        transposed = _flagged(conventions.transpose, found, "--transpose")
        conjugated = _flagged(conventions.conjugate, found, "--conjugate")
        convention = layout.Convention(batch_axis, transposed & frozenset(shapes))
        lost = [side for side in _SIDES if side not in found and side not in rename]
        if lost:  # before H_d is compared with too few users
            partial, _ = layout.decide(
                {n: s for n, s in shapes.items() if n != "H_d"}, convention, container.matlab, command
            )
            _refuse_lost_side(container, lost[0], unused, partial)
        sizes, doubt = layout.decide(shapes, convention, container.matlab, command)
        validation.check_sizes(sizes.elements, sizes.antennas, sizes.users)

        for name, stored in sizes.stored.items():
            array = np.moveaxis(container.load(found[name]).reshape(stored), 0 if batch_axis == "first" else 2, 0)
            array = array.swapaxes(1, 2) if name in transposed else array
            array = np.ascontiguousarray(
                array.conj() if name in conjugated else array, np.result_type(np.complex64, array)
            )
            values[name] = array[0] if len(array) < sizes.realizations else array
        for name in origins.keys() & filled.keys() - values.keys():
            values[name], origins[name] = _load_real(container, name, found[name]), "file"
    for side in _SIDES:
        values.setdefault(side, np.zeros((sizes.realizations, 0, sizes.elements), values["G"].dtype))
    problems = validation.checked(Problem(**values))

    notes = [container.format, f"realizations {batch_axis}"]
    notes += [f"{name} from {variable}" for name, variable in found.items() if name != variable]
    notes += [
        f"{name} {how}"
        for how, group in (("transposed", transposed), ("conjugated", conjugated))
        for name in sorted(group)
    ]
    notes += ["one G for all realizations"] * (problems.G.ndim == 2) + [f"no {side}" for side in lost]
    notes += [f"not used: {', '.join(unused[:20])}"] * bool(unused)
    absent = [name for name in _LOOKALIKES if name not in values and name not in rename]
    settled = record is not None or conventions.batch_axis is not None
    doubts = [doubt] * bool(doubt and not settled) + _unit_doubts(problems, origins, absent, unused)
    return Reading(problems, notes, origins, [text for text in doubts if text])


def load_channels(
    path: PathLike,
    *,
    rename: Mapping[str, str] | None = None,
    transpose: Sequence[str] = (),
    conjugate: Sequence[str] = (),
    batch_axis: str | None = None,
    power_dbm: float | None = None,
    noise_dbm: float | None = None,
    weights: Sequence[float] | None = None,
) -> Problem:
    """Read a .npz or .mat file as a batch for `solve_many`: NumPy channels with a leading axis of realizations.

    What is ambiguous raises `InputError`, and what is doubtful warns. Messages name the command line's flags, which
    are these arguments.

    Args:
        path: The file.
        rename: Where an array is stored, such as `{"H_r": "HH"}`. The value "none" says that it is absent.
        transpose: Arrays whose rows and columns are swapped, with no conjugate.
        conjugate: Arrays to conjugate.
        batch_axis: "first" or "last". By default first in a .npz file and last in a .mat file.
        power_dbm: Overrides the file's power, in dBm.
        noise_dbm: Overrides the file's noise power, in dBm.
        weights: Overrides the file's weights.
    """
    reading = read_channels(
        path, Conventions(rename or {}, transpose, conjugate, batch_axis, power_dbm, noise_dbm, weights)
    )
    for doubt in reading.doubts:
        warnings.warn(doubt, stacklevel=2)
    problems = reading.problems
    return dataclasses.replace(problems, G=np.broadcast_to(problems.G, (len(problems.H_t), *problems.G.shape[-2:])))


def write_channels(path: PathLike, problems: Problem, **record: Any) -> None:
    """Write a batch whose weights, power and noise are shared."""
    stored = arrays(problems)
    write_arrays(path, "channels", {name: stored.pop(name) for name in CHANNELS if name in stored}, stored, record)
