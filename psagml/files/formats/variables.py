"""One stored variable, as its header describes it."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
# The fields of a structured dtype in which MATLAB, h5py and others keep a complex number.
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))


class Variable(NamedTuple):
    """A stored array that has not been loaded yet.

    Attributes:
        shape: As the program that wrote it saw it.
        kind: "numeric", "char", "cell", or words for whatever else it is.
        read: Loads it. For a cell array it yields the entries, with the first axis fastest.
        entry: Gives the shape of a cell array's entries, or None unless they are numbers of one shape.
        matlab: Whether it follows MATLAB's customs: the realizations last, and trailing axes of length 1 dropped.
        file: The file that holds it.
    """

    shape: Shape
    kind: str
    read: Callable[[], Any] = lambda: None
    entry: Callable[[], Shape | None] = lambda: None
    matlab: bool = False
    file: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def batch_axis(self) -> str:
        """The axis along which its format usually stores the realizations: "first" or "last"."""
        return "last" if self.matlab else "first"

    @property
    def is_array(self) -> bool:
        """Whether it is more than a number or a text."""
        return self.kind == "cell" or (self.kind == "numeric" and self.size != 1)


def shape_text(shape: Shape) -> str:
    return "×".join(map(str, shape)) or "scalar"


def common_shape(entries: Iterable[Variable]) -> Shape | None:
    """Return the shape that all these entries have, or None if they differ or are not all numeric."""
    shapes = {entry.shape if entry.kind == "numeric" else None for entry in entries}
    return shapes.pop() if len(shapes) == 1 else None


def kind_of(dtype: np.dtype) -> str:
    """Return the `Variable.kind` of an array of this dtype."""
    if dtype.kind in "biufc" or (dtype.names in _PART_NAMES and dtype[0].kind in "iuf"):
        return "numeric"
    return {"O": "pickle", "U": "char", "S": "char"}.get(dtype.kind, str(dtype))


def complex_type(*dtypes: np.ndarray | np.dtype) -> np.dtype:
    """Return complex64 if that can hold all of these, and else complex128, the widest that JAX has."""
    return np.dtype(np.complex64 if np.result_type(np.complex64, *dtypes).itemsize == 8 else np.complex128)


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Return the complex array with these parts."""
    whole = real.astype(complex_type(real, imag))
    whole.imag = imag
    return whole


def as_numbers(value: np.ndarray) -> np.ndarray:
    """Return the array, with complex numbers in place of records of a real and an imaginary part."""
    return joined(*(value[part] for part in value.dtype.names)) if value.dtype.names else value


def long_axes(shape: Shape) -> Shape:
    """Return the shape without its axes of length 1."""
    return tuple(size for size in shape if size != 1)


def fits(stored: Shape, expected: Shape) -> bool:
    """Return whether two shapes agree but for axes of length 1, which MATLAB adds and drops freely."""
    return long_axes(stored) == long_axes(expected)


def with_batch(core: Shape, count: int, batch_axis: str) -> Shape:
    """Return the shape of `count` realizations of shape `core`, with their axis "first" or "last"."""
    return (count, *core) if batch_axis == "first" else (*core, count)


def batch_first(array: np.ndarray, core: Shape, count: int, batch_axis: str) -> np.ndarray:
    """Return an array that `fits` that shape as one of shape (count, *core)."""
    return np.moveaxis(array.reshape(with_batch(core, count, batch_axis)), 0 if batch_axis == "first" else -1, 0)
