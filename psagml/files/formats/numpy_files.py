"""The variables of NumPy's .npy and .npz files. Pickles are never opened."""

import functools
import zipfile
from collections.abc import Callable
from tokenize import TokenError
from typing import IO

import numpy as np

from psagml.errors import InputError
from psagml.files.formats.atomic import PathLike
from psagml.files.formats.variables import Variable, as_numbers, kind_of

IS_PICKLED = "is pickled, and pickles are never opened; save plain arrays with numpy.savez"


def npy_variable(open_stream: Callable[[], IO[bytes]]) -> Variable:
    """Return the one variable of a .npy file, of which only the header is read now."""

    def read() -> np.ndarray:
        with open_stream() as stream:
            return as_numbers(np.lib.format.read_array(stream, allow_pickle=False))

    with open_stream() as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return Variable(shape, kind_of(dtype), read)


def npz_variables(path: PathLike, archive: zipfile.ZipFile) -> dict[str, Variable]:
    """Return the variables of an open .npz archive by name, from their headers."""
    variables = {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        name = member.removesuffix(".npy")
        try:
            variables[name] = npy_variable(functools.partial(archive.open, member))
        except (ValueError, SyntaxError, TokenError):  # it matters only if the variable is wanted
            variables[name] = Variable((), "a header that cannot be read")
    if not variables and any(member.endswith(".pkl") for member in archive.namelist()):
        raise InputError(f"{path} {IS_PICKLED}")
    return variables
