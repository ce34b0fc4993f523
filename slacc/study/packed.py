"""A study as the package holds it: half of each scan's matrix, in one array."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from slacc._files import atomic
from slacc._utils import Floats
from slacc.connectivity.edges import packing
from slacc.exceptions import warn_together
from slacc.kinds import OWN_REPRESENTATION
from slacc.model.checks import scans
from slacc.study.provenance import Recipe
from slacc.study.regions import RegionSet
from slacc.study.scan_table import ScanTable
from slacc.study.scans import in_kind

_HEADER = 128  # bytes that .npy puts before a 2D array


@dataclass(frozen=True)
class PackedStudy:
    scan_table: ScanTable
    kind: str  # what the files held. `packed` holds correlations, but for NOT_CORRELATIONS.
    regions: RegionSet
    packed: Floats  # a row for each included subject: the lower triangle, with the diagonal
    recipe: Recipe = field(default_factory=dict)

    def matrices(self) -> Floats:
        """(n, V, V), in the files' kind of value."""
        size = len(self.regions.kept)
        matrices = np.empty((len(self.packed), size, size))
        for row, half in enumerate(self.packed):
            matrices[row] = in_kind(packing(size).matrices(half), self.kind)
        return matrices


def warn_of_kind(study: PackedStudy) -> None:
    """Warn if the matrices do not look like the kind that they were read as."""
    if study.kind in ("timeseries", "image") or not len(study.packed):
        return  # their correlations were computed here
    sites = study.scan_table.included.sites
    rows = scans.scans_to_look_at(sites)
    matrices = packing(len(study.regions.kept)).matrices(study.packed[rows])
    measure = OWN_REPRESENTATION.get(study.kind, "correlation")
    warn_together(scans.of_matrices(matrices, sites[rows], measure))


class Store:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._places: dict[str, tuple[int, int]] = {}  # the start and the length, in values
        self._end = 0
        self._shape = (0, 0)

    def append(self, name: str, row: Floats) -> None:
        self._write(self._end, row)
        self._places[name], self._end = (self._end, len(row)), self._end + len(row)

    def rewrite(
        self, names: Sequence[str], width: int, changes: Mapping[str, Callable[[Floats], Floats]]
    ) -> None:
        """Keep the rows of `names`, in the order of arrival, with `width` values once changed."""
        if any(self._places[name][1] < width for name in names):
            self._spread(width)
        for number, name in enumerate(names):
            if name in changes or self._places[name][0] != number * width:
                row = self._read(*self._places[name])
                self._write(number * width, changes[name](row) if name in changes else row)
        self._shape = (len(names), width)
        self._file.truncate(_HEADER + 8 * len(names) * width)
        self._file.seek(0)
        header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": self._shape}
        np.lib.format.write_array_header_1_0(self._file, header)

    def array(self, path: Path | None) -> Floats:
        """The rewritten rows, mapped from the store's `path` once that is closed."""
        if not isinstance(self._file, io.BytesIO):
            return np.asarray(np.load(str(path), mmap_mode="r"))
        return np.frombuffer(self._file.getbuffer(), offset=_HEADER).reshape(self._shape)

    def _spread(self, width: int) -> None:
        """Give each row room for `width` values, starting from the last."""
        end = sum(max(length, width) for _, length in self._places.values())
        for name, (start, length) in reversed(self._places.items()):
            end -= max(length, width)
            self._write(end, self._read(start, length))
            self._places[name] = (end, length)

    def _read(self, start: int, length: int) -> Floats:
        self._file.seek(_HEADER + 8 * start)
        return np.frombuffer(self._file.read(8 * length))

    def _write(self, start: int, row: Floats) -> None:
        self._file.seek(_HEADER + 8 * start)
        self._file.write(np.ascontiguousarray(row, float).data)


@contextmanager
def open_store(path: Path | None) -> Iterator[Store]:
    """Plain writes, unlike those to a memory map, do not count towards a job's memory."""
    if path is None:
        yield Store(io.BytesIO())
    else:
        with atomic(path) as partial, partial.open("w+b") as file:
            yield Store(file)
