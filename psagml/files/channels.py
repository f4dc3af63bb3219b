"""Channel files: `load_channels` reads anyone's, and `save_channels` writes ours. `reader/` does the reading."""

import dataclasses
import shlex
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from psagml.aliases import AnyArray, PyTree
from psagml.files import compat
from psagml.files.formats.atomic import PathLike
from psagml.files.formats.containers import Paths, path_list
from psagml.files.formats.records import Record
from psagml.files.formats.writing import write_arrays
from psagml.files.reader import settings
from psagml.files.reader.conventions import Conventions
from psagml.files.reader.interpretation import SIDES
from psagml.files.reader.read import GivenSettings, read_channels
from psagml.files.slice_settings import slice_flags
from psagml.model import fields
from psagml.model.fields import arrays
from psagml.model.problem import AXES, LINKS, Problem
from psagml.model.settings import flatten_bounds
from psagml.model.slices import Slices, as_record, check_slices
from psagml.model.system import System
from psagml.model.system_lists import name_of_system, system_settings
from psagml.scoring import validation
from psagml.systems.multicast import Multicast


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
    system: str | System | Sequence[str | System] | None = None,
    at_most: Mapping[str, float | AnyArray] | None = None,
    at_least: Mapping[str, float | AnyArray] | None = None,
    slice_axis: str | None = None,
    deepmimo: int | None = None,
    slices: Slices | None = None,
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
        cells: Whether the entries of cell arrays are "users" (and listeners) or "realizations".
        min_rates: Overrides the file's minimum rates: one for all users, or one for each.
        circuit_power: Overrides the file's circuit power.
        user_antennas: Overrides the file's number of consecutive rows for each user.
        system: As for `Problem`. The file's fields and bounds of a system are read only if it is chosen here, and an
            instance keeps those of its fields that are not at their defaults.
        at_most: Upper bounds by metric, which override the file's `max_NAME`. `inf` switches one off.
        at_least: Lower bounds, likewise.
        slice_axis: Whether a link's axis of slices is "first", before its rows, or "last", after its columns. By
            default it is first.
        deepmimo: For arrays from DeepMIMO, the number of subcarriers in its whole band, however few were kept. Their
            last axis then holds the subcarriers, and each link is multiplied by the root of this number, by which
            DeepMIMO divides it.
        slices: The `Subcarriers`, `Fading` or `Slots` that a link's further axis counts. A file that psagml wrote
            knows its own. `Slots` may also share the channels of a file without such an axis.

    Returns:
        A `Problem` whose channels have a leading axis of realizations, even if the file holds only one.

    Example:
        >>> import tempfile, numpy as np, psagml
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/mine.npz"
        ...     np.savez(path, G=np.ones((8, 4)), H_t=np.ones((1, 8)), HH=np.ones((2, 8)))
        ...     problems = psagml.load_channels(path, rename={"H_r": "HH"})
        >>> problems.H_r.shape
        (1, 2, 8)
    """
    conventions = Conventions(rename or {}, users_t, cells, batch_axis, transpose, conjugate, slice_axis, deepmimo)
    overrides = {"power_dbm": power_dbm, "noise_dbm": noise_dbm, "weights": weights, "min_rates": min_rates}
    overrides |= {"circuit_power": circuit_power, "user_antennas": user_antennas}
    bounds = flatten_bounds({"at_most": at_most, "at_least": at_least})
    check_slices(slices)
    command = shlex.join(["psagml", "solve", *path_list(path), *slice_flags(slices)])
    reading = read_channels(path, conventions, command, GivenSettings(overrides, system, bounds, slices=slices))
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=2)
    problems = reading.problems
    return dataclasses.replace(problems, G=fields.with_batch_axis(problems, len(problems)).G)


def _arrays_to_store(problems: Problem) -> tuple[dict[str, AnyArray], dict[str, AnyArray]]:
    """Return the arrays that are stored for each realization, and those that are stored once, by flat name."""
    count, declarations = fields.realizations(problems), fields.declarations(problems)
    has_batch_axis = fields.batched(problems)
    direct_only = (
        problems.surface.mode == "none" and problems.H_d is not None and problems.elements == 1 and not problems.G.any()
    )
    batched, shared = {}, {}
    for name, value in arrays(problems).items():
        if direct_only and name in ("G", *SIDES):
            continue  # they are only placeholders
        if name not in has_batch_axis:
            if name in LINKS and problems.slices is not None:
                batched[name] = np.broadcast_to(value, (count, *(1,) * (3 - value.ndim), *value.shape))
            elif name != "G" and name in LINKS:  # the reader takes only G as shared
                batched[name] = np.broadcast_to(value, (count, *value.shape))
            else:
                shared[name] = value
        elif name in AXES:
            batched[name] = value
        else:  # a bound or a field is written in full, since MATLAB's arrays do not tell a row from a column
            lengths = zip(declarations[name].axes, value.shape[1:], strict=True)
            core = [int(axis) if axis.isdecimal() else problems.sizes.get(axis, size) for axis, size in lengths]
            batched[name] = np.broadcast_to(value, (count, *core))
    return batched, shared


def format_4_entries(problems: Problem) -> Record:
    """Return what a record needs for problems that a reader of format 3 would take for others, and else nothing."""
    if problems.slices is not None:
        return {"format_version": 4, "slices": as_record(problems.slices)}
    if problems.is_uplink or any(isinstance(system, Multicast) for system in problems.systems):
        return {"format_version": 4}
    return {}


def channel_content(problems: Problem) -> tuple[dict[str, AnyArray], dict[str, AnyArray], Record]:
    """Return a channel file's arrays with an axis of realizations, those without one, and its record's entries."""
    problems = validation.validate(problems)
    batched, shared = _arrays_to_store(problems)
    shared |= settings.counts(problems)
    for name, value in system_settings(problems.system).items():
        is_number_or_text = np.asarray(value).dtype.kind in "biufcU"
        if is_number_or_text and name not in batched:
            shared.setdefault(name, value)
    if problems.systems:
        entries: Record = {"format_version": 3, "system": name_of_system(problems.system)}
    else:
        entries = {"format_version": compat.channels_format(batched | shared)}
    return batched, shared, entries | format_4_entries(problems)


def write_channels(path: PathLike, problems: Problem, **record: PyTree) -> None:
    """Write what `save_channels` does, with further entries in the file's record."""
    batched, shared, entries = channel_content(problems)
    write_arrays(path, "channels", batched, shared, record | entries)


def save_channels(path: PathLike, problems: Problem) -> None:
    """Write one problem or a batch to a .npz or .mat file, atomically, for `load_channels` and the commands.

    The file holds the arrays, the bounds, the systems' fields, `user_antennas`, `surface_sizes` and the slices. The
    system, the surface's mode, the objective, the streams and the channel error are chosen for each run, and
    `save_result` records them.

    Args:
        path: The file. A .npz file has the realizations first, and a .mat file has them last.
        problems: One problem or a batch.
    """
    write_channels(path, problems)
