"""The variables of a MAT file of v5 to v7.

SciPy can neither list a file that holds objects, nor read one field of a struct without decoding all the others.
So this walks the format's tagged elements itself, and decodes only what is asked for.
"""

import contextlib
import functools
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.files.formats.atomic import PathLike
from psagml.files.formats.variables import Shape, Variable, common_shape, joined

_HEADER_BYTES = 128
_BLOCK = 2**20  # bytes that are unpacked at once
# The codes below are those of MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15  # types of element
_DOUBLE, _OPAQUE = 6, 17  # classes of array
_CLASS_MASK, _IS_COMPLEX, _IS_LOGICAL = 0xFF, 0x800, 0x200  # within an array's flags
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # Unicode
_KINDS = {1: "cell", 2: "struct", 4: "char", 5: "sparse"} | dict.fromkeys(range(6, 16), "numeric")
_CLASS_TYPES = {6: "f8", 7: "f4"}  # whole numbers of these classes may be stored in a narrower type


class _Location(NamedTuple):
    path: PathLike
    order: str  # of the bytes: "<" or ">"
    start: int  # of a top-level element, in the file
    offset: int = 0  # within it, once unpacked


class _Header(NamedTuple):
    name: str
    shape: Shape
    flags: int
    end: int  # the position at which the array's element ends

    @property
    def kind(self) -> str:
        return _KINDS.get(self.flags & _CLASS_MASK, "an object")


class _Stream:
    """One top-level element, read forwards and unpacked as it goes."""

    def __init__(self, file: BinaryIO, location: _Location) -> None:
        self.file, self.order, self.position = file, location.order, 0
        file.seek(location.start)
        kind, self.packed = struct.unpack(self.order + "II", file.read(8))
        self.unpacker = zlib.decompressobj() if kind == _COMPRESSED else None
        if not self.unpacker:
            file.seek(location.start)
        self.skip_to(location.offset)

    def _read_up_to(self, most: int) -> bytes:
        if not self.unpacker:
            return self.file.read(most)
        while not self.unpacker.eof:
            packed = self.unpacker.unconsumed_tail
            if not packed:
                packed = self.file.read(min(self.packed, _BLOCK // 16))
                self.packed -= len(packed)
            unpacked = self.unpacker.decompress(packed, most)
            if unpacked or not packed:
                return unpacked
        return b""

    def _blocks(self, count: int) -> Iterator[bytes]:
        end = self.position + count
        while self.position < end:
            block = self._read_up_to(min(end - self.position, _BLOCK))
            if not block:
                raise EOFError("a variable ends early")
            self.position += len(block)
            yield block

    def read(self, count: int) -> bytearray:
        found = bytearray()
        for block in self._blocks(count):
            found += block
        return found

    def skip_to(self, position: int) -> None:
        if not self.unpacker:
            self.file.seek(position - self.position, os.SEEK_CUR)
            self.position = position
        for _ in self._blocks(position - self.position):
            pass

    def verify(self) -> None:
        """Read on to the element's end, where zlib compares its checksum."""
        while self.unpacker and self._read_up_to(_BLOCK):
            pass

    def values(self) -> np.ndarray:
        """Read the next tagged element as a flat array."""
        (tag,) = struct.unpack(self.order + "I", self.read(4))
        if tag >> 16:  # up to four bytes share the eight of their tag
            content = self.read(4)[: tag >> 16]
        else:
            content = self.read(struct.unpack(self.order + "I", self.read(4))[0])
            self.read(-len(content) % 8)
        return np.frombuffer(content, self.order + _TYPES[tag & 0xFFFF])

    def header(self) -> _Header:
        """Read the flags, the shape and the name with which an array begins."""
        kind, size = struct.unpack(self.order + "II", self.read(8))
        end = self.position + size + -size % 8
        if kind != _MATRIX:
            raise ValueError("an element is not a matrix")
        if not size:
            return _Header("", (0, 0), _DOUBLE, end)
        flags = int(self.values()[0])
        shape = () if flags & _CLASS_MASK == _OPAQUE else tuple(self.values().tolist())
        return _Header(self.values().tobytes().decode(errors="replace"), shape, flags, end)

    def content(self, header: _Header) -> np.ndarray | str:
        """Read the numbers or the text that follow this header."""
        if not math.prod(header.shape):
            return np.zeros(header.shape)
        values = self.values()
        if header.kind == "char":
            return values.tobytes().decode(errors="replace") if values.itemsize == 1 else "".join(map(chr, values))
        values = values.astype(_CLASS_TYPES.get(header.flags & _CLASS_MASK, values.dtype), copy=False)
        if header.flags & _IS_LOGICAL:
            values = values != 0
        if header.flags & _IS_COMPLEX:
            values = joined(values, self.values())
        return values.reshape(header.shape, order="F")

    def members(self, count: int) -> Iterator[tuple[int, _Header]]:
        """Yield the offset and the header of each array within a cell or a struct."""
        for _ in range(count):
            offset, header = self.position, self.header()
            yield offset, header
            self.skip_to(header.end)


@contextlib.contextmanager
def _at(location: _Location) -> Iterator[tuple[_Stream, _Header]]:
    with open(location.path, "rb") as file:
        stream = _Stream(file, location)
        yield stream, stream.header()


def _read(location: _Location) -> np.ndarray | str:
    with _at(location) as (stream, header):
        content = stream.content(header)
        stream.verify()
    return content


def _read_cell(location: _Location) -> Iterator[np.ndarray | str]:
    with _at(location) as (stream, header):
        yield from (stream.content(entry) for _, entry in stream.members(math.prod(header.shape)))
        stream.verify()


def _entry_shape(location: _Location) -> Shape | None:
    with _at(location) as (stream, header):
        return common_shape(Variable(entry.shape, entry.kind) for _, entry in stream.members(math.prod(header.shape)))


def _describe(stream: _Stream, header: _Header, name: str, location: _Location) -> Iterator[tuple[str, Variable]]:
    """Yield the variable that has this header or, for a struct, its fields under dotted names."""
    if header.kind == "struct" and math.prod(header.shape) == 1:
        width, names = int(stream.values()[0]), stream.values().tobytes()
        fields = [names[start : start + width].partition(b"\0")[0] for start in range(0, len(names), max(width, 1))]
        for field, (offset, member) in zip(fields, stream.members(len(fields)), strict=True):
            dotted = f"{name}.{field.decode(errors='replace')}"
            yield from _describe(stream, member, dotted, location._replace(offset=offset))
    elif header.kind == "cell":
        entry = functools.cache(functools.partial(_entry_shape, location))
        yield name, Variable(header.shape, "cell", functools.partial(_read_cell, location), entry, matlab=True)
    else:
        yield name, Variable(header.shape, header.kind, functools.partial(_read, location), matlab=True)


def _starts(path: PathLike, order: str) -> list[int]:
    """Return where each top-level element starts.

    A cut file is refused. If it passed for a shorter one, a lost `power` would silently become the default.
    """
    size, starts = os.path.getsize(path), [_HEADER_BYTES]
    with open(path, "rb") as file:
        while starts[-1] < size:
            file.seek(starts[-1])
            starts.append(starts[-1] + 8 + struct.unpack(order + "II", file.read(8))[1])
    if starts[-1] > size:
        raise InputError(f"{path} is truncated: it has {size} bytes, and its headers promise at least {starts[-1]}")
    return starts[:-1]


def list_variables(path: PathLike, order: str) -> dict[str, Variable]:
    """Return a MAT file's variables by name. `order` is its byte order, "<" or ">"."""
    latest: dict[str, dict[str, Variable]] = {}  # after save -append, the last copy of a name counts
    for start in _starts(path, order):
        location = _Location(path, order, start)
        with _at(location) as (stream, header):
            if header.name:  # the one with no name holds the insides of objects
                latest[header.name] = dict(_describe(stream, header, header.name, location))
    return {name: variable for group in latest.values() for name, variable in group.items()}
