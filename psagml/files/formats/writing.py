"""Writing named arrays: as .npz with the realizations first, or as .mat with them last."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from psagml.aliases import AnyArray
from psagml.errors import InputError
from psagml.files.formats import records
from psagml.files.formats.atomic import PathLike, check_writable, replacing
from psagml.files.formats.containers import MAX_ENTRIES

_MAT_BYTES = 2**31  # the limit on one variable in MAT v5


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    check_writable(path, inputs)
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"the output {path} must end in .npz or .mat")


def check_room(path: PathLike, name: str, entries: int, dtype: DTypeLike = complex) -> None:
    """Refuse an array that this file could not hold, or that could not be read back from it."""
    if entries > MAX_ENTRIES:
        raise InputError(f"{name} would have {entries:,} entries, past the limit of {MAX_ENTRIES:,} in one array")
    if Path(path).suffix.lower() == ".mat" and entries * np.dtype(dtype).itemsize >= _MAT_BYTES:
        raise InputError(f"{name} would take more than the 2 GiB that a .mat variable can hold; write a .npz file")


def _for_matlab(path: PathLike, name: str, array: np.ndarray, keep_integers: bool) -> np.ndarray:
    """Return numbers as doubles, since MATLAB would do all that follows in single precision or in whole numbers."""
    keeps_type = array.dtype.kind in "bU" or (keep_integers and array.dtype.kind in "iu")
    dtype = array.dtype if keeps_type else np.result_type(array, float)
    check_room(path, name, array.size, dtype)
    return np.asarray(array, dtype)


def write_arrays(
    path: PathLike, kind: str, batched: dict[str, AnyArray], shared: dict[str, AnyArray], record: records.Record
) -> None:
    """Write a .npz or .mat file atomically.

    Args:
        path: The file, whose suffix chooses the format.
        kind: "channels", "result" or "dataset".
        batched: The arrays whose first axis counts realizations.
        shared: The arrays without that axis.
        record: Further entries for the file's record.
    """
    check_output(path)
    text = records.encode(kind, **record)
    with replacing(path) as temporary, temporary.open("wb") as stream:
        if Path(path).suffix.lower() == ".npz":
            np.savez(stream, allow_pickle=False, record=text, **batched, **shared)
            return
        import scipy.io

        batch_last = {name: np.moveaxis(np.asarray(array), 0, -1) for name, array in batched.items()}
        converted = {
            name: _for_matlab(path, name, np.asarray(array), keep_integers=kind == "result")
            for name, array in (batch_last | shared).items()
        }
        scipy.io.savemat(stream, {"record": text, **converted})
