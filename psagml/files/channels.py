"""Users' channel files: read as they were meant, or refused with the cause."""

import dataclasses
import functools
import shlex
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psagml.channels.scenario import watts
from psagml.errors import InputError, as_python_scalar, require_choice, require_number
from psagml.files import advice, compat, demands, doubts, layout, listeners, names, settings
from psagml.files.atomic import PathLike
from psagml.files.containers import Container, Paths, listed, opened
from psagml.files.conventions import ABSENT, BATCH_AXES, CELLS, Conventions, Unclear
from psagml.files.leftovers import Leftovers
from psagml.files.plan import SIDES, WANTED, Plan, Planner
from psagml.files.variables import batch_first, complex_type
from psagml.files.writing import write_arrays
from psagml.model import fields
from psagml.model.bounds import PREFIXES, tidy_bounds
from psagml.model.fields import arrays
from psagml.model.problem import AXES, CHANNELS, LISTENERS, Problem
from psagml.model.system import name_of_system, system_settings
from psagml.scoring import validation


class Reading(NamedTuple):
    problems: Problem  # one G for all realizations stays without a batch axis
    notes: list[str]  # how the file was read
    origins: dict[str, str]  # where each setting came from: file, flag, record or default
    doubts: list[str]


class Asked(NamedTuple):
    """What the caller says of the problem, beside the file. Bounds and the systems' fields go by their flat names."""

    overrides: Mapping[str, Any]  # settings that replace the file's
    system: Any
    flat: Mapping[str, Any]  # bounds and fields that replace the file's
    recorded: Mapping[str, Any] = {}  # any of those, for which the file's come first
    choices: Mapping[str, Any] = {}  # the fields of `settings.CHOICES`


def _overrides(given: Mapping[str, Any]) -> dict[str, Any]:
    found = {name: value for name, value in given.items() if value is not None}
    for name, flag in doubts.DBM_FLAGS.items():
        if flag in found:
            require_number(flag, found[flag], -1000, 1000)
            found[name] = watts(as_python_scalar(found.pop(flag)))
    return found | ({"weights": np.ravel(found["weights"])} if "weights" in found else {})


def _load_channel(container: Container, variable: str, form: layout.Form, conjugate: bool) -> np.ndarray:
    """Filled in place, entry by entry, so that no more than one copy stands beside the result."""
    whole, rows = np.empty(0, np.complex64), form.entry_rows
    for number, entry in enumerate(container.entries(variable)):
        entry = batch_first(entry, form.matrix, form.realizations, form.batch_axis)
        entry, dtype = entry.mT if form.transposed else entry, complex_type(whole, entry)
        if entry.shape == form.shape:
            whole = np.require(entry, dtype, ["C", "W", "A"])
            continue
        whole = whole.astype(dtype, copy=False) if number else np.zeros(form.shape, dtype)
        user, batch = np.unravel_index(number, form.grid, "F" if form.users_first else "C")
        whole[batch * form.realizations : (batch + 1) * form.realizations, user * rows : (user + 1) * rows] = entry
    return np.conjugate(whole, out=whole) if conjugate else whole


def _load(container: Container, plan: Plan) -> Problem:
    with np.errstate(over="ignore"):  # a long double past a double's range is then reported as infinite
        values: dict[str, Any] = {
            name: _load_channel(container, plan.found[name], form, name in plan.conventions.conjugate)
            for name, form in plan.layout.forms.items()
        }
    if "G" not in values:
        return validation.validate(dataclasses.replace(plan.problems, **values))
    if "H" in values:
        values |= zip(
            SIDES, map(np.ascontiguousarray, np.split(values.pop("H"), [plan.problems.rows_t], 1)), strict=True
        )
    if len(values["G"]) < plan.layout.realizations:
        values["G"] = values["G"][0]
    for side in SIDES:
        values.setdefault(side, np.zeros(getattr(plan.problems, side).shape, values["G"].dtype))
    return validation.validate(dataclasses.replace(plan.problems, **values))


def _notes(container: Container, plan: Plan, problems: Problem) -> list[str]:
    forms = plan.layout.forms
    notes = [container.format, f"realizations {' and '.join(dict.fromkeys(f.batch_axis for f in forms.values()))}"]
    for name, variable in plan.found.items():
        notes += [f"{name} from {' and '.join(container.parts.get(variable, [variable]))}"] * (
            name != variable or variable in container.parts
        )
    for name, form in forms.items():
        held = [what for what, size in zip(CELLS, form.grid, strict=True) if size > 1]
        notes += [f"the cells of {name} hold {' and '.join(held)}"] * bool(held)
        notes += [f"{name} without its axes of length 1"] * form.squeezed
        notes += [f"{name} has an axis of users and one of their antennas"] * bool(form.user_rows)
        notes += [f"{name} has one column for each realization"] * form.columns_are_realizations
    notes += [f"{name} transposed" for name in plan.conventions.transpose]
    notes += [f"{name} conjugated" for name in plan.conventions.conjugate]
    if "G" in plan.found:
        notes += ["one G for all realizations"] * (problems.G.ndim == 2)
        notes += [f"no {side}" for side in SIDES if not plan.found.keys() & {side, "H"}]
    return notes + [f"not used: {', '.join(plan.unused[:20])}"] * bool(plan.unused)


def _reserved(container: Container, given: Conventions, system: Any) -> list[str]:
    """The variables that are not to be taken for the users' channels under another name."""
    taken = {names.plain(name) for name in (*settings.OF_LISTENERS, *demands.known_fields(system))}
    renamed = [variable for name, variable in given.rename.items() if name not in WANTED]
    return [
        variable
        for variable in container.variables
        if names.steps(variable)[-1] in taken or demands.could_be_bound(variable) or variable in renamed
    ]


def _posed(rest: Leftovers, problems: Problem, asked: Asked, spare: dict[str, Any] | None) -> Problem:
    """With the listeners, and all that is asked of the channels."""
    chosen = dict(asked.choices)
    if "G" not in rest.plan.found and (surface := chosen.pop("surface", problems.surface)) != problems.surface:
        raise InputError(f"the surface '{surface}' needs G, and H_t or H_r, but {rest.container.path} has only H_d")
    try:
        problems = dataclasses.replace(listeners.with_listeners(rest, problems), **chosen)
        problems = demands.with_demands(rest, problems, asked.system, asked.flat, asked.recorded, spare)
        for name in rest.given.rename.keys() - {*WANTED}:
            sought = names.canonical(name, [*WANTED, *rest.sought.values(), *asked.flat], "--rename")
            if sought not in rest.found and rest.given.rename[name] != ABSENT:
                raise InputError(f"--rename {name} has no effect: a flag replaces it, or its system is not chosen")
        return validation.validate(problems)
    except InputError as error:  # what was passed over may be what is missing
        raise InputError(". ".join([str(error), *rest.doubts])) from error


def read_channels(
    paths: Paths, given: Conventions, command: str, asked: Asked, spare: dict[str, Any] | None = None
) -> Reading:
    """A message's flags are added to `command`. `spare` gets the fields and bounds of systems that were not chosen."""
    for name, choices in (("batch_axis", BATCH_AXES), ("cells", CELLS)):
        if getattr(given, name) is not None:
            require_choice(name.replace("_", " "), getattr(given, name), choices)
    spelled = {names.plain(name): name for name in WANTED}
    rename = {spelled.get(names.plain(name), name): variable for name, variable in given.rename.items()}
    given, overrides = dataclasses.replace(given, rename=rename), _overrides(asked.overrides)
    if (floor := asked.flat.get("min_rates")) is not None:
        if "min_rates" in overrides:
            raise InputError("min_rates is the bound at_least on rates; give only one of them")
        overrides["min_rates"] = np.maximum(floor, 0)
    recorded = {name: value for name, value in asked.recorded.items() if name in settings.SETTINGS}
    with opened(paths) as container:
        planner = Planner(container, overrides, recorded, _reserved(container, given, asked.system))
        load = functools.partial(_load, container)
        try:
            plan = planner.plan(given)
        except Unclear as refusal:
            raise InputError(advice.with_commands(refusal, planner, given, command, load)) from None
        rest = Leftovers(container, plan, bool(planner.records))
        problems = _posed(rest, load(plan), asked, spare)
        suspects = plan._replace(unused=[variable for variable in rest.unused if variable not in planner.reserved])
        said = [*doubts.unused_that_matter(container, suspects, problems, [*overrides, *recorded]), *rest.doubts]
        # Another reading is worth a word only if it loads.
        if (doubt := planner.doubt(plan)) and "`" in (
            offer := advice.with_commands(doubt, planner, plan.conventions, command)
        ):
            said.append(offer)
        plan = plan._replace(found=plan.found | rest.found, unused=rest.unused)
        filled = [name for name, variable in plan.found.items() if container.variables[variable].size]
    sources = {
        "default": settings.SETTINGS,
        "record": asked.recorded,
        "file": filled,
        "flag": {**overrides, **asked.flat},
    }
    origins = {name: origin for origin, group in sources.items() for name in group}
    defaults = [name for name in doubts.DBM_FLAGS if origins[name] == "default"]
    if defaults and (snr := validation.typical_snr_db(problems)) < validation.WEAK_SNR_DB:
        said.append(
            f"the channels are so weak that the default {' and '.join(defaults)} must be wrong: the received SNR "
            f"would be {snr:.0f} dB. Give --power-dbm and --noise-dbm"
        )
    return Reading(problems, _notes(container, plan, problems), origins, said)


def load_channels(
    path: Paths,
    *,
    rename: Mapping[str, str] | None = None,
    transpose: Sequence[str] = (),
    conjugate: Sequence[str] = (),
    batch_axis: str | None = None,
    power_dbm: float | None = None,
    noise_dbm: float | None = None,
    weights: Sequence[float] | None = None,
    users_t: int | None = None,
    cells: str | None = None,
    min_rates: float | Sequence[float] | None = None,
    circuit_power: float | None = None,
    user_antennas: int | None = None,
    system: Any = None,
    at_most: Mapping[str, Any] | None = None,
    at_least: Mapping[str, Any] | None = None,
) -> Problem:
    """Read .mat, .npz, .npy or HDF5 files as a batch for `solve_many`: NumPy channels with the realizations first.

    What is ambiguous raises `InputError`, and what is doubtful warns. Messages name the command line's flags, which
    are these arguments.

    Args:
        path: The file, or a list of files that hold the arrays between them. A .npy file's stem names its array.
        rename: Where an array is stored, such as `{"H_r": "HH"}`. The value "none" says that it is absent.
        transpose: Arrays whose rows and columns are swapped, with no conjugate, by their names after renaming.
        conjugate: Arrays to conjugate.
        batch_axis: "first" or "last". By default last in a .mat file, and first in any other.
        power_dbm: Overrides the file's power, in dBm.
        noise_dbm: Overrides the file's noise power, in dBm.
        weights: Overrides the file's weights.
        users_t: Where one H holds all users, how many of the first are on the transmission side.
        cells: Whether the entries of the users' cell arrays are "users" or "realizations".
        min_rates: Overrides the file's minimum rates: one for all users, or one for each.
        circuit_power: Overrides the file's circuit power.
        user_antennas: Overrides the file's number of consecutive rows for each user.
        system: As for `Problem`. The file's fields and bounds of a system are read only if it is chosen here, and an
            instance keeps those of its fields that are not at their defaults.
        at_most: Upper bounds by metric, which override the file's `max_NAME`. `inf` switches one off.
        at_least: Lower bounds, likewise.
    """
    given = Conventions(rename or {}, users_t, cells, batch_axis, transpose, conjugate)
    overrides = {"power_dbm": power_dbm, "noise_dbm": noise_dbm, "weights": weights, "min_rates": min_rates}
    overrides |= {"circuit_power": circuit_power, "user_antennas": user_antennas}
    flat = {
        PREFIXES[side] + metric: limit
        for side, bounds in {"at_most": at_most, "at_least": at_least}.items()
        for metric, limit in (tidy_bounds(side, bounds) or {}).items()
    }
    command = shlex.join(["psagml", "solve", *listed(path)])
    reading = read_channels(path, given, command, Asked(overrides, system, flat))
    for doubt in reading.doubts:
        warnings.warn(doubt, stacklevel=2)
    problems = reading.problems
    return dataclasses.replace(problems, G=np.broadcast_to(problems.G, (len(problems), *problems.G.shape[-2:])))


def write_channels(path: PathLike, problems: Problem, **record: Any) -> None:
    problems = validation.validate(problems)
    count, axes = fields.realizations(problems), fields.declarations(problems)
    stored, batched = arrays(problems), fields.batched(problems)
    if problems.surface.mode == "none" and problems.H_d is not None and problems.elements == 1 and not problems.G.any():
        stored = {name: value for name, value in stored.items() if name not in ("G", *SIDES)}  # they only stood in
    for name, value in stored.items():
        if name in (*CHANNELS[1:], *LISTENERS) and name not in batched:  # the reader takes only G as shared
            batched[name] = np.broadcast_to(value, (count, *value.shape))
        elif name in batched and name not in AXES:  # in full, since MATLAB's arrays do not tell a row from a column
            lengths = zip(axes[name].axes, value.shape[1:], strict=True)
            whole = [int(axis) if axis.isdecimal() else problems.sizes.get(axis, size) for axis, size in lengths]
            batched[name] = np.broadcast_to(value, (count, *whole))
    shared = {name: value for name, value in stored.items() if name not in batched} | settings.counts(problems)
    for name, value in system_settings(problems.system).items():
        if name not in stored and np.asarray(value).dtype.kind in "biufcU":
            shared[name] = value
    batched = {name: value for name, value in batched.items() if name in stored}
    record["format_version"] = 3 if problems.systems else compat.channels_format(batched | shared)
    record |= {"system": name_of_system(problems.system)} if problems.systems else {}
    write_arrays(path, "channels", batched, shared, record)


def save_channels(path: PathLike, problems: Problem) -> None:
    """Write one problem or a batch to a .npz or .mat file, atomically, for `load_channels` and the commands.

    The file holds the arrays, the bounds, the systems' fields, `user_antennas` and `surface_sizes`. The system, the
    surface's mode, the objective, the streams and the channel error are chosen for each run, and `save_result` records
    them.
    """
    write_channels(path, problems)
