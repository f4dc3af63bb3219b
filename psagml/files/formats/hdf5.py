"""The variables of an HDF5 file: a plain one, or MATLAB's v7.3."""

import errno
import functools
from collections.abc import Iterator

import h5py
import numpy as np

from psagml.files.formats.atomic import PathLike
from psagml.files.formats.variables import Variable, as_numbers, common_shape, kind_of

_MATLAB_NUMBER_CLASSES = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def opened(path: PathLike) -> h5py.File:
    """Open the file for reading. A file system that has no locks, as on many clusters, is no reason to refuse."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "unable to lock" not in str(error) or error.errno in (errno.EAGAIN, errno.EACCES, errno.EBUSY, None):
            raise
        return h5py.File(path, "r", locking=False)


def _matlab_class(node: h5py.Dataset | h5py.Group) -> str:
    """Return the MATLAB class of a stored variable, such as "double", "cell" or "struct"."""
    name = node.attrs.get("MATLAB_class", "double")
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def _matlab_variable(node: h5py.Dataset | h5py.Group) -> Variable:
    """Describe a variable of a MAT v7.3 file, with its axes in MATLAB's order."""
    kind = _matlab_class(node)
    if isinstance(node, h5py.Group):
        return Variable((), "sparse" if "MATLAB_sparse" in node.attrs else kind, matlab=True)
    if node.attrs.get("MATLAB_empty", 0):  # MATLAB stores an empty array's shape in place of its entries
        return Variable((0, 0), "numeric", lambda: np.zeros((0, 0)), matlab=True)
    shape = node.shape[::-1]  # HDF5 lists MATLAB's axes in reverse
    if kind == "cell":

        def entries() -> Iterator[Variable]:
            return (_matlab_variable(node.file[reference]) for reference in node[()].ravel())

        entry_shape = functools.cache(lambda: common_shape(entries()))
        return Variable(shape, kind, lambda: (one.read() for one in entries()), entry_shape, matlab=True)
    if kind == "char":
        return Variable(shape, kind, lambda: "".join(map(chr, node[()].ravel())), matlab=True)
    if kind == "logical":
        return Variable(shape, "numeric", lambda: node[()].T != 0, matlab=True)
    if node.dtype.kind == "O":  # references, as in the field of a struct array
        kind = "struct"
    elif kind in _MATLAB_NUMBER_CLASSES:
        kind = "numeric"
    return Variable(shape, kind, lambda: as_numbers(node[()].T), matlab=True)


def _plain_variable(node: h5py.Dataset | h5py.Group) -> Variable:
    """Describe a data set of an HDF5 file that MATLAB did not write."""
    if h5py.check_string_dtype(node.dtype):
        return Variable(node.shape, "char", lambda: node.asstr(errors="replace")[()])
    kind = "data of varying length" if node.dtype.kind == "O" else kind_of(node.dtype)
    return Variable(node.shape, kind, lambda: as_numbers(node[()]))


def _attributes(group: h5py.Group) -> Iterator[tuple[str, Variable]]:
    """Yield a group's numeric attributes, where numbers such as the power are often kept."""
    for name in group.attrs:
        stored = group.attrs.get_id(name)
        if name in group or stored.shape is None:  # a member of the same name comes first, and None means empty
            continue
        if stored.get_type().get_class() in (h5py.h5t.INTEGER, h5py.h5t.FLOAT):
            yield name, Variable(stored.shape, "numeric", functools.partial(group.attrs.get, name))


def _variable(node: h5py.Dataset | h5py.Group, matlab: bool) -> Variable:
    """Describe a node. One that has no data, or keeps it in other files, is listed but cannot be read."""
    if isinstance(node, h5py.Dataset) and (node.shape is None or node.external or node.is_virtual):
        return Variable((), "no data of its own")
    try:
        return _matlab_variable(node) if matlab else _plain_variable(node)
    except TypeError:  # a type that NumPy lacks matters only if the variable is wanted
        return Variable((), "an unknown type")


def list_variables(
    group: h5py.Group, matlab: bool, prefix: str = "", above: tuple[h5py.Group, ...] = ()
) -> dict[str, Variable]:
    """Return a group's variables by name. Those of a subgroup or a struct get dotted names, such as `channels.G`.

    Args:
        group: The open file, or a group within it.
        matlab: Whether the file is a MAT v7.3 file.
        prefix: The group's own dotted name, with a final dot.
        above: The groups that contain it. A link back to one of them is skipped, since it would never end.
    """
    found = {} if matlab else {prefix + name: variable for name, variable in _attributes(group)}
    for name in group:
        is_external = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
        is_matlab_internal = matlab and name.startswith("#")  # such as #refs#, with the entries of cell arrays
        node = None if is_external else group.get(name)
        if node is None:
            found[prefix + name] = Variable((), "a link that leaves the file")
        elif is_matlab_internal or isinstance(node, h5py.Datatype) or node in (group, *above):
            continue
        elif isinstance(node, h5py.Group) and (not matlab or _matlab_class(node) == "struct"):
            found |= list_variables(node, matlab, f"{prefix}{name}.", (group, *above))
        else:
            found[prefix + name] = _variable(node, matlab)
    return found


def written_by_octave(file: h5py.File) -> bool:
    """Return whether Octave's `save -hdf5` wrote the file, which looks like plain HDF5 but has reversed axes."""
    links = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
    return any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in links)
