"""The JSON record that every stored file carries."""

import json
from typing import Any, TypeAlias

import numpy as np

from psagml.errors import InputError
from psagml.files.formats.atomic import PathLike
from psagml.version import __version__

Record: TypeAlias = dict[str, Any]  # what JSON can hold

# A file states the oldest version whose readers would read it rightly, which by default is the first.
FORMAT_VERSION = 1
# 2 adds minimum rates, the circuit power, and several antennas and surfaces; 3 adds listeners, bounds and systems;
# 4 adds slices, and the systems uplink and multicast.
NEWEST_FORMAT = 4


def _as_json(value: object) -> object:
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)


def encode(kind: str, indent: int | None = None, **entries: Any) -> str:
    """Return the JSON text of a record for a file of this kind, such as "channels" or "result"."""
    record = {"kind": kind, "format_version": FORMAT_VERSION, "package_version": __version__, **entries}
    return json.dumps(record, default=_as_json, indent=indent)


def decode(text: str, path: PathLike) -> Record:
    """Return the record in this text. A format that is newer than this package is refused."""
    try:
        record = json.loads(text)
        newer = record["format_version"] > NEWEST_FORMAT
    except json.JSONDecodeError as error:
        raise InputError(f"{path} has a damaged record: {error}") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} has a damaged record") from error
    if newer:
        raise InputError(
            f"{path} has format version {record['format_version']}, and psagml {__version__} reads up to "
            f"{NEWEST_FORMAT}; upgrade psagml"
        )
    return record
