"""Safetensors files, with a record in their metadata."""

from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from psagml.errors import InputError
from psagml.files.formats import records
from psagml.files.formats.atomic import PathLike, replacing
from psagml.files.formats.containers import access_error


def write_tensors(path: PathLike, tensors: dict[str, np.ndarray], encoded_record: str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(tensors, {"record": encoded_record}))


def read_tensors(path: PathLike) -> tuple[dict[str, np.ndarray], records.Record]:
    """Return a file's arrays by name, and its record."""
    if not Path(path).is_file():
        raise InputError(f"the weights file {path} does not exist")
    try:
        Path(path).open("rb").close()  # the errors of safetensors do not say why a file cannot be opened
        with safetensors.safe_open(path, "np") as stored:
            metadata = stored.metadata() or {}
            if "record" not in metadata:
                raise InputError(f"{path} was not written by psagml: it has no record")
            record = records.decode(metadata["record"], path)
            names = stored.keys()
            return {name: stored.get_tensor(name) for name in names}, record
    except (safetensors.SafetensorError, OSError) as error:
        damaged = InputError(f"{path} is not a weights file, or is empty or truncated ({error})")
        raise access_error(path, error) or damaged from error
