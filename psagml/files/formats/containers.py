"""The variables of one or several files, listed from their headers and loaded only on demand."""

import collections
import contextlib
import errno
import math
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.files.formats import mat5, numpy_files, records
from psagml.files.formats.atomic import PathLike
from psagml.files.formats.records import Record
from psagml.files.formats.variables import Shape, Variable, joined, shape_text

Paths = PathLike | Sequence[PathLike]
MAX_ENTRIES = 2**29  # in one array: 8 GiB of complex doubles
_COMPARED_ENTRIES = 4096  # up to this size, equal copies of a variable in several files count as one
_LISTED_VARIABLES = 40  # in one message
_HEADER_BYTES = 128  # a MAT file's header, whose last four bytes give its version and its byte order
_MAT_V5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_MAT_V73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")
_NOT_NUMERIC = {
    "pickle": numpy_files.IS_PICKLED,
    "cell": "is a cell array, where plain numbers are needed",
    "sparse": "is sparse; save full(X)",
    "struct": "is a struct array; stack its field with cat(3, X.field)",
}
_USE_V7 = "in Octave, save it with: save -v7 FILE.mat"
_REFUSED_STARTS = {
    b"\x80": "is a pickle, which is never opened; save plain arrays with numpy.savez",
    b"#": f"is text, as in Octave's default format; {_USE_V7}",
    b"\xef\xbb\xbf#": f"is text, as in Octave's default format; {_USE_V7}",
    b"Octave-1-": f"is in Octave's own binary format; {_USE_V7}",
    b"\x1f\x8b": f"is compressed with gzip; unpack it or, {_USE_V7}",
}
# What the readers of the various formats raise on a damaged file.
_DAMAGE: tuple[type[Exception], ...] = (
    *(OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError, SyntaxError),
    *(TokenError, zipfile.BadZipFile, zlib.error, struct.error),
)
_ACCESS_ERRORS = (errno.EACCES, errno.EPERM, errno.EIO, errno.ESTALE, errno.ENOENT, errno.EMFILE, errno.ETIMEDOUT)
_IN_USE = re.compile("unable to lock|already open for write")  # HDF5's words
_PART = re.compile(r"(.+?)[._]?(?:(real|re)|imag|im)", re.IGNORECASE)


class Container(NamedTuple):
    """The variables of one or several open files, with their paths and formats as text for messages."""

    path: str
    format: str
    # A struct's fields go by dotted names, and a name that several files have by FILE:NAME.
    variables: dict[str, Variable]
    parts: dict[str, tuple[str, str]]  # the real and imaginary parts from which a variable is joined

    def require_numeric(self, name: str, cells: bool = False) -> Shape:
        """Return a variable's shape, or with `cells` that of a cell array's entries. Refuse all else."""
        variable = self.variables[name]
        shape: Shape | None = variable.shape
        if cells and variable.kind == "cell":
            with _reporting_damage(variable.file):
                shape = variable.entry()
        elif variable.kind != "numeric":
            complaint = _NOT_NUMERIC.get(variable.kind, f"holds {variable.kind}, not numbers")
            raise InputError(f"{name} in {variable.file} {complaint}")
        if shape is None:
            raise InputError(f"{name} in {variable.file} is a cell array whose entries are not numbers of one shape")
        if math.prod(shape) * (variable.size if variable.kind == "cell" else 1) > MAX_ENTRIES:
            raise InputError(
                f"{name} in {variable.file} has shape {variable.shape}, past the limit of {MAX_ENTRIES:,} entries in "
                "one array; split the realizations over several files"
            )
        return shape

    def entries(self, name: str) -> Iterator[np.ndarray]:
        """Yield the entries of a cell array, or else the one array."""
        variable, shape = self.variables[name], self.require_numeric(name, cells=True)
        with _reporting_damage(variable.file):
            entries = variable.read() if variable.kind == "cell" else [variable.read()]
            for entry in entries:
                yield np.asarray(entry).reshape(shape)

    def load(self, name: str) -> np.ndarray:
        self.require_numeric(name)
        (array,) = self.entries(name)
        return array

    def text(self, name: str) -> str:
        with _reporting_damage(self.variables[name].file):
            return "".join(map(str, np.ravel(self.variables[name].read())))

    def records(self) -> dict[str, Record]:
        """Return the record of each file that psagml wrote, by the name of its variable."""
        found = {}
        for name, variable in self.variables.items():
            if name.rpartition(":")[2] == "record" and variable.kind == "char":
                text = self.text(name)
                if text.startswith("{") and '"format_version"' in text:
                    found[name] = records.decode(text, variable.file)
        return found

    def listing(self) -> str:
        """Return the variables' names and shapes, for a message."""
        described = []
        for name, variable in self.variables.items():
            note = {"numeric": "", "pickle": " (pickled)"}.get(variable.kind, f" ({variable.kind})")
            described.append(f"{name} {shape_text(variable.shape)}{note}")
        if len(described) > _LISTED_VARIABLES:
            described[_LISTED_VARIABLES:] = ["..."]
        return ", ".join(described) or "nothing"


def access_error(path: PathLike, error: Exception) -> InputError | None:
    """Return the error to raise if another program or the system keeps us from a file, which may well be sound."""
    code = getattr(error, "errno", None)
    if isinstance(error, OSError) and (code in (errno.EAGAIN, errno.EBUSY) or _IN_USE.search(str(error))):
        return InputError(f"{path} is in use: another program has it open for writing; close it there, and try again")
    if code in _ACCESS_ERRORS:
        return InputError(f"cannot read {path}: {os.strerror(code)}")
    return None


@contextlib.contextmanager
def _reporting_damage(path: PathLike) -> Iterator[None]:
    """Turn what a format's reader raises within the block into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise access_error(path, error) or InputError(f"{path} is truncated or damaged ({error})") from error


def _list_hdf5(path: PathLike, matlab: bool, stack: contextlib.ExitStack) -> tuple[str, dict[str, Variable]]:
    """Return the format's name and the variables of an HDF5 or MAT v7.3 file, which `stack` keeps open."""
    import h5py

    from psagml.files.formats import hdf5

    if not (matlab or h5py.is_hdf5(path)):
        raise InputError(
            f"{path} is neither a .npz file nor a .mat file of v5 or later, nor .npy or HDF5; save it with -v7"
        )
    file = stack.enter_context(hdf5.opened(path))
    if hdf5.written_by_octave(file):
        raise InputError(f"{path} is in Octave's own HDF5 format; {_USE_V7}")
    return "MAT v7.3" if matlab else "HDF5", hdf5.list_variables(file, matlab)


def _list_file(path: PathLike, stack: contextlib.ExitStack) -> tuple[str, dict[str, Variable]]:
    """Return the name of a file's format and its variables. Its first bytes decide, whatever its extension."""
    try:
        with open(path, "rb") as stream:
            head = stream.read(_HEADER_BYTES)
    except OSError as error:
        raise access_error(path, error) or InputError(f"cannot read {path}: {error.strerror}") from error
    if not head:
        raise InputError(f"{path} is empty")
    for start, complaint in _REFUSED_STARTS.items():
        if head.startswith(start):
            raise InputError(f"{path} {complaint}")
    mat_mark = head[_HEADER_BYTES - 4 :]
    with _reporting_damage(path):
        if head.startswith(b"PK"):
            return "npz", numpy_files.npz_variables(path, stack.enter_context(zipfile.ZipFile(path)))
        if head.startswith(b"\x93NUMPY"):
            return "npy", {Path(path).stem: numpy_files.npy_variable(lambda: open(path, "rb"))}
        if mat_mark in _MAT_V5_MARKS:
            return "MAT v5 to v7", mat5.list_variables(path, "<" if head.endswith(b"IM") else ">")
        if head.startswith(b"MATLAB") and len(head) < _HEADER_BYTES:
            raise InputError(f"{path} is truncated: it ends within its header")
        return _list_hdf5(path, mat_mark in _MAT_V73_MARKS, stack)


def _same_numbers(copies: Sequence[Variable]) -> bool:
    """Return whether these variables, one from each file, are small and hold the same numbers."""
    for copy in copies:
        if copy.kind != "numeric" or copy.size > _COMPARED_ENTRIES or copy.matlab != copies[0].matlab:
            return False
    with _reporting_damage(" or ".join(copy.file for copy in copies)):
        return all(np.array_equal(copy.read(), copies[0].read()) for copy in copies[1:])


def _merged(files: dict[str, dict[str, Variable]]) -> dict[str, Variable]:
    """Return all the files' variables. A name under which they hold different things becomes FILE:NAME."""
    copies = collections.defaultdict(list)
    for file, variables in files.items():
        for name, variable in variables.items():
            copies[name].append(variable._replace(file=file))
    merged = {}
    for name, group in copies.items():
        if len(group) == 1 or _same_numbers(group):
            merged[name] = group[0]
        else:
            merged |= {f"{variable.file}:{name}": variable for variable in group}
    return merged


class Part(NamedTuple):
    whole: str  # the name of the complex array
    is_real: bool


def part_of(name: str) -> Part | None:
    """Return which part of which array a name such as G_real or G_im stands for, or None for any other name."""
    match = _PART.fullmatch(name)
    return None if match is None else Part(match[1], is_real=bool(match[2]))


def _complex_variable(real: Variable, imag: Variable) -> Variable:
    """Return the variable that is read by joining these two parts."""

    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if any(np.iscomplexobj(part) and np.any(part.imag) for part in (first, second)):
            raise InputError(f"a real or an imaginary part in {real.file} is itself complex")
        return joined(np.real(first), np.real(second))

    if (real.shape, real.kind, real.matlab) != (imag.shape, imag.kind, imag.matlab):
        return real._replace(kind=f"a real part of {shape_text(real.shape)} and an unlike imaginary part")
    if real.kind == "cell":
        return real._replace(
            read=lambda: map(join, real.read(), imag.read()),
            entry=lambda: real.entry() if real.entry() == imag.entry() else None,
        )
    return real._replace(read=lambda: join(np.asarray(real.read()), np.asarray(imag.read())))


def _complex_pairs(variables: dict[str, Variable]) -> dict[str, tuple[str, str]]:
    """Return the names of the real and the imaginary part of each array that is stored only as those two."""
    parts = {}
    for name in variables:
        part = part_of(name)
        if part is not None and part.whole not in variables:
            parts[part] = name
    pairs = {}
    for part, name in parts.items():
        imaginary = Part(part.whole, is_real=False)
        if part.is_real and imaginary in parts:
            pairs[part.whole] = (name, parts[imaginary])
    return pairs


def path_list(paths: Paths) -> list[str]:
    """Return one path or several as a list of strings, with none twice."""
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(several, Sequence) or not several or not all(isinstance(p, str | os.PathLike) for p in several):
        raise InputError(f"expected the path of a file, or a list of them, not {paths!r}")
    return list(dict.fromkeys(str(os.fspath(path)) for path in several))


@contextlib.contextmanager
def opened(paths: Paths) -> Iterator[Container]:
    """Open the files, and yield a `Container` of all their variables."""
    with contextlib.ExitStack() as stack:
        files = {path: _list_file(path, stack) for path in path_list(paths)}
        variables = _merged({path: variables for path, (_, variables) in files.items()})
        parts = _complex_pairs(variables)
        variables |= {
            whole: _complex_variable(variables[real], variables[imag]) for whole, (real, imag) in parts.items()
        }
        yield Container(
            " + ".join(files), ", ".join(dict.fromkeys(kind for kind, _ in files.values())), variables, parts
        )
