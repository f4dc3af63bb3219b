"""The variables of a .npz or .mat file, listed from its headers and loaded only on demand."""

import contextlib
import functools
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.files import records
from psagml.files.atomic import PathLike

MAX_ENTRIES = 2**29  # in one array: 8 GiB of complex doubles
_NUMERIC = {"double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_ADVICE = {
    "pickle": "is pickled, and pickles are never opened; save plain arrays with numpy.savez",
    "cell": "is a cell array; stack it with cat(3, X{:})",
    "sparse": "is sparse; save full(X)",
    "struct": "is a struct array; stack its field with cat(3, X.field)",
}
_USE_V7 = "in Octave, save it with: save -v7 FILE.mat"
_REFUSED_STARTS = {
    b"\x80": "is a pickle, which is never opened; save plain arrays with numpy.savez",
    b"\x93NUMPY": "is a .npy file, with one unnamed array; save named arrays with numpy.savez",
    b"#": f"is text, as in Octave's default format; {_USE_V7}",
    b"\xef\xbb\xbf#": f"is text, as in Octave's default format; {_USE_V7}",
    b"Octave-1-": f"is in Octave's own binary format; {_USE_V7}",
    b"\x1f\x8b": f"is compressed with gzip; unpack it or, {_USE_V7}",
    b"\x89HDF": f"is plain HDF5, not MATLAB's v7.3; {_USE_V7}",
}


class Variable(NamedTuple):
    shape: tuple[int, ...]
    kind: str  # "numeric", "char", or what else it is
    read: Callable[[], Any]


class Container(NamedTuple):
    path: PathLike
    format: str
    variables: dict[str, Variable]  # a struct's fields go by dotted names

    @property
    def matlab(self) -> bool:
        return self.format != "npz"

    def require_numeric(self, name: str) -> None:
        shape, kind, _ = self.variables[name]
        if kind != "numeric":
            raise InputError(f"{name} in {self.path} {_ADVICE.get(kind, f'holds {kind}, not numbers')}")
        if math.prod(shape) > MAX_ENTRIES:
            raise InputError(
                f"{name} in {self.path} has shape {shape}, past the limit of {MAX_ENTRIES:,} entries in one array; "
                "split the realizations over several files"
            )

    def load(self, name: str) -> np.ndarray:
        self.require_numeric(name)
        with _reporting_damage(self.path):
            return np.asarray(self.variables[name].read()).reshape(self.variables[name].shape)

    def record(self) -> dict[str, Any] | None:
        """The record, if psagml wrote this file."""
        variable = self.variables.get("record")
        if variable is None or variable.kind != "char":
            return None
        with _reporting_damage(self.path):
            text = "".join(np.ravel(variable.read()))
        return records.decode(text, self.path) if '"format_version"' in text else None

    def listing(self) -> str:
        described = [
            f"{name} {'×'.join(map(str, variable.shape)) or 'scalar'}"
            + {"numeric": "", "pickle": " (pickled)"}.get(variable.kind, f" ({variable.kind})")
            for name, variable in self.variables.items()
        ]
        return ", ".join(described[:40] + ["..."] * (len(described) > 40)) or "nothing"


@contextlib.contextmanager
def _reporting_damage(path: PathLike) -> Iterator[None]:
    from scipy.io.matlab import MatReadError

    damage = (OSError, ValueError, TypeError, IndexError, KeyError, EOFError, RuntimeError)
    try:
        yield
    except InputError:
        raise
    except (*damage, zipfile.BadZipFile, zlib.error, struct.error, MatReadError) as error:
        raise InputError(f"{path} is truncated or damaged ({error})") from error


def _list_npz(path: PathLike, stack: contextlib.ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def read(member: str) -> np.ndarray:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    for member in archive.namelist():
        if member.endswith(".pkl"):
            raise InputError(f"{path} {_ADVICE['pickle']}")
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(stream)
            kind = "numeric" if dtype.kind in "biufc" else {"O": "pickle", "U": "char"}.get(dtype.kind, str(dtype))
            variables[member.removesuffix(".npy")] = Variable(shape, kind, functools.partial(read, member))
    return variables


def _check_v5_length(path: PathLike, order: str) -> None:
    """SciPy lists a cut file's first variables without complaint, and a lost `power` would become the default."""
    size, offset = Path(path).stat().st_size, 128
    with open(path, "rb") as stream:
        while offset < size:
            stream.seek(offset)
            offset += 8 + struct.unpack(order + "II", stream.read(8))[1]
    if offset > size:
        raise InputError(f"{path} is truncated: it has {size} bytes, and its headers promise at least {offset}")


def _struct_fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if not isinstance(value, np.ndarray):
        yield name, Variable(np.shape(value), "sparse", lambda: value)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _struct_fields(f"{name}.{field}", value[field].item())
    else:
        kind = "numeric" if value.dtype.kind in "biufc" else {"O": "cell", "U": "char"}.get(value.dtype.kind, "struct")
        yield name, Variable(value.shape, kind, lambda: value)


def _list_v5(path: PathLike) -> dict[str, Variable]:
    import scipy.io

    def read(name: str) -> Any:
        with open(path, "rb") as stream, warnings.catch_warnings(action="ignore"):
            return scipy.io.loadmat(stream, variable_names=[name])[name]

    variables: dict[str, Variable] = {}
    for name, shape, kind in _v5_headers(path):
        if kind == "struct" and math.prod(shape) == 1:  # its fields have no headers of their own to list
            variables.update(_struct_fields(name, read(name)))
        elif not name.startswith("__"):
            variables[name] = Variable(shape, "numeric" if kind in _NUMERIC else kind, functools.partial(read, name))
    return variables


def _v5_headers(path: PathLike) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """As `scipy.io.whosmat`, which fails on the strings, tables and other objects of a saved workspace."""
    from scipy.io.matlab._mio5 import MatFile5Reader, mclass_info

    with open(path, "rb") as stream:
        reader = MatFile5Reader(stream)
        reader.initialize_read()
        reader.read_file_header()
        while not reader.end_of_stream():
            header, following = reader.read_var_header()
            if header.name and header.dims is not None:
                yield header.name.decode("latin1"), tuple(header.dims), mclass_info.get(header.mclass, "an object")
            stream.seek(following)


def _list_v73(group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    import h5py

    def read(dataset: Any, kind: str) -> Any:
        value = dataset[()].T  # HDF5 lists MATLAB's axes in reverse
        if value.dtype.names:
            return value["real"] + 1j * value["imag"]
        return "".join(map(chr, value.ravel())) if kind == "char" else value

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        if isinstance(node, h5py.Group):
            if kind == "struct":
                yield from _list_v73(node, f"{prefix}{name}.")
            else:
                yield prefix + name, Variable((), "sparse" if "MATLAB_sparse" in node.attrs else kind, lambda: None)
        elif node.attrs.get("MATLAB_empty", 0):  # it then holds its own shape
            yield prefix + name, Variable((0, 0), "numeric", lambda: np.zeros((0, 0)))
        else:
            kind = "struct" if node.dtype.kind == "O" and kind != "cell" else "numeric" if kind in _NUMERIC else kind
            yield prefix + name, Variable(node.shape[::-1], kind, functools.partial(read, node, kind))


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Container]:
    """Open a file by what it holds, whatever its extension."""
    try:
        with open(path, "rb") as stream:
            head = stream.read(128)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not head:
        raise InputError(f"{path} is empty")
    for start, complaint in _REFUSED_STARTS.items():
        if head.startswith(start):
            raise InputError(f"{path} {complaint}")
    with contextlib.ExitStack() as stack:
        with _reporting_damage(path):
            if head.startswith(b"PK"):
                container = Container(path, "npz", _list_npz(path, stack))
            elif head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
                import h5py

                container = Container(path, "MAT v7.3", dict(_list_v73(stack.enter_context(h5py.File(path, "r")))))
            elif head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
                _check_v5_length(path, "<" if head.endswith(b"IM") else ">")
                container = Container(path, "MAT v5 to v7", _list_v5(path))
            elif head.startswith(b"MATLAB"):
                raise InputError(f"{path} is truncated: it ends within its header")
            else:
                raise InputError(f"{path} is neither a .npz file nor a .mat file of v5 or later; save it with -v7")
        yield container
