"""Measure a MATLAB file of version 5 to 7 from its headers, before a library loads it.

Such a file is a run of elements, each with a tag that gives its type and length. An array is an
element that holds further elements: its class, its shape, its name, and its values or members.
"""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from slacc import limits
from slacc.exceptions import InputError

_HEADER_BYTES = 128
_BYTES, _ARRAY, _COMPRESSED = 2, 14, 15  # types of element
_CELL, _STRUCTURE, _OLD_OBJECT, _TEXT, _FUNCTION, _OBJECT = 1, 2, 3, 4, 16, 17  # classes of array
_MEMBER_BYTES = 256  # about what the smallest cell or field takes in memory
_DEPTH = 100  # the libraries recurse in C, and would crash on thousands of levels
_CHUNK = 2**20


def survey(path: Path, limit: int) -> bool:
    """Refuse a file that would take over `limit` bytes, and say whether it holds any objects."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = "<" if header[-2:] == b"IM" else ">"
        (objects_at,) = struct.unpack_from(f"{order}Q", header, 116)
        counter = _Counter(order, limit)
        while tag := file.read(8):
            start = file.tell() - 8
            kind, length = struct.unpack(f"{order}II", tag)
            if kind != _COMPRESSED:
                file.seek(start)
            stream = _Stream(file, length if kind == _COMPRESSED else None)
            counter.add_variable(stream, holds_a_file=start == objects_at)
            file.seek(start + 8 + length)
    return counter.has_objects


class _Stream:
    """The bytes of one variable, decompressed a chunk at a time."""

    def __init__(self, file: BinaryIO, compressed_bytes: int | None) -> None:
        self.file = file
        self.left = compressed_bytes
        self.inflater = zlib.decompressobj()
        self.buffer = bytearray()
        self.position = 0

    def read(self, count: int) -> bytes:
        self.position += count
        if self.left is None:
            return self.file.read(count)
        while len(self.buffer) < count:
            packed = self.inflater.unconsumed_tail
            if not packed:
                packed = self.file.read(min(self.left, _CHUNK))
                self.left -= len(packed)
            chunk = self.inflater.decompress(packed, _CHUNK)
            if self.inflater.eof and not chunk:
                break
            if not (packed or chunk):
                raise EOFError("it is cut short")
            self.buffer += chunk
        content = bytes(self.buffer[:count])
        del self.buffer[:count]
        return content

    def skip(self, count: int) -> None:
        for start in range(0, count, _CHUNK):
            self.read(min(_CHUNK, count - start))


class _Counter:
    """Adds up the memory that the arrays would take, with 8 bytes for each number."""

    def __init__(self, order: str, limit: int) -> None:
        self.order = order
        self.limit = limit
        self.as_loaded = 0
        self.as_stored = 0
        self.has_objects = False

    def add_variable(self, stream: _Stream, holds_a_file: bool) -> None:
        """Count one variable. MATLAB stores the objects' contents as a file inside the last one."""
        ends: list[int] = []  # of the arrays that are open
        while ends or not stream.position:
            kind, length, inline = self._tag(stream)
            if not ends:
                self.as_stored += length
                self._check()
            if kind == _ARRAY and length:
                ends.append(stream.position + length)
                limits.check(len(ends), _DEPTH, "levels of cells and structures", "it")
                self._add_array(stream)
            elif kind == _BYTES and holds_a_file:
                holds_a_file = False
                stream.skip(8)  # the inner file's header
            elif inline is None:
                limits.check(length, self.limit, "bytes or more", "decompressed, it")
                if ends and stream.position + length + -length % 8 >= ends[0]:
                    return  # these are the variable's last values, which need no decompressing
                stream.skip(length + -length % 8)
            while ends and stream.position + 8 > ends[-1]:
                ends.pop()

    def _add_array(self, stream: _Stream) -> None:
        """Read an array's header, and count the memory that its values would take."""
        array_class = self._integers(stream)[0] & 0xFF
        if array_class == _OBJECT:
            self.has_objects = True
            return
        size = math.prod(map(abs, self._integers(stream)))
        if array_class in (_STRUCTURE, _OLD_OBJECT):
            for _ in range(2 if array_class == _OLD_OBJECT else 1):
                self._content(stream)  # the names of the array and of its class
            name_length = self._integers(stream)[0]
            size *= max(1, len(self._content(stream)) // max(1, name_length))
        if array_class in (_CELL, _STRUCTURE, _OLD_OBJECT, _FUNCTION):
            self.as_loaded += _MEMBER_BYTES * size
        else:
            self.as_loaded += (4 if array_class == _TEXT else 8) * size
        self._check()

    def _check(self) -> None:
        size = max(self.as_loaded, self.as_stored)
        limits.check(size, self.limit, "bytes or more", "decompressed, it")

    def _tag(self, stream: _Stream) -> tuple[int, int, bytes | None]:
        """Read an element's type and length, and its content if that fits within the tag."""
        tag = stream.read(8)
        if len(tag) < 8:
            raise EOFError("it is cut short")
        kind, length = struct.unpack(f"{self.order}II", tag)
        if short_length := kind >> 16:
            return kind & 0xFFFF, short_length, tag[4 : 4 + short_length]
        return kind, length, None

    def _content(self, stream: _Stream) -> bytes:
        _, length, inline = self._tag(stream)
        if length > 16 * _CHUNK:
            raise InputError("the header of one of its arrays is damaged")
        return stream.read(length + -length % 8)[:length] if inline is None else inline

    def _integers(self, stream: _Stream) -> tuple[int, ...]:
        content = self._content(stream)
        return struct.unpack_from(f"{self.order}{min(64, len(content) // 4)}i", content)
