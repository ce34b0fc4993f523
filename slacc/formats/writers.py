"""What the writers of all output formats share, and the writers of plain text.

To add a format, write a subclass of `FileWriter` or `StackWriter` in the module that reads the
format, and list it in `slacc.formats.WRITERS`.
"""

import csv
import hashlib
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
import orjson
import pandas as pd

from slacc._files import safe_stems, write_bytes
from slacc._utils import Floats, Integers
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.formats import WRITERS
from slacc.formats.tables import escape, unescape

STACK = "connectomes"  # the stem of a file with all scans, and the name of its array
REGION_LIST = "regions.txt"  # for the formats that cannot hold the regions' names
MANIFEST = "manifest.json"  # lists an output folder's files; see slacc.output.folder
MANIFEST_FORMAT = "slacc-output"

_DIGITS = 12
_ROWS_AT_ONCE = 32  # Their text stays in the processor's cache.
_COMMA_TO_TAB = np.uint8(ord(",") - ord("\t"))  # NumPy subtracts faster than Python replaces.
_POWERS = np.array([np.nan, *(float(10**k) for k in range(23)), np.nan])  # those that are exact

Encoder = Callable[[Floats], bytes]  # turns a matrix into a file's content
MatrixSource = Callable[[], Iterator[Floats]]  # yields all matrices, each time that it is called


@dataclass
class Writer:
    """Names and writes the files of one study in one format.

    Attributes
    ----------
    scans : DataFrame
        A row for each scan, indexed by the scan's name. The columns are `subject`, any BIDS
        entities, `site` and the covariates.
    sources : list of str
        The file that each scan was read from.
    reserved : sequence of str
        The names of the folder's other files.
    regions : list of str
        The regions' names. This and the next fields are empty until the scans have been read.
    kind : str
        The kind of value in the matrices.
    locate : callable
        Takes the names in an input file, and returns the index of each region there, or -1.
    settings : dict
        How the matrices were read and harmonized.
    """

    suffix: ClassVar[str]
    cell_bytes: ClassVar[int]  # One cell of a matrix needs at least this much disk.
    lists_regions: ClassVar[bool] = False  # whether `REGION_LIST` is written
    is_text: ClassVar[bool] = False  # Files of text are slow enough to be worth other processes.

    scans: pd.DataFrame
    sources: list[str]
    reserved: Sequence[str] = ()
    regions: list[str] = field(default_factory=list)
    kind: str = ""
    locate: Callable[[list[str]], Integers] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def ids(self) -> pd.DataFrame:
        """The columns that tell the scans apart: `subject`, and any entities."""
        return self.scans.iloc[:, : self.scans.columns.tolist().index("site")]

    @cached_property
    def paths(self) -> list[str]:
        """The file that holds each scan, relative to the output folder."""
        reserved = [*self.reserved, *self.other_files(), STACK + self.suffix]
        taken = [name.removesuffix(self.suffix) for name in reserved if name.endswith(self.suffix)]
        stems = safe_stems(self.scans.index.tolist(), taken)
        return [stem + self.suffix for stem in stems]

    def check(self) -> None:
        """Raise an `InputError` if the format cannot hold the study, as far as is known yet."""

    def other_files(self) -> list[str]:
        """List the files that are written besides `paths`."""
        return [REGION_LIST] if self.lists_regions else []

    def write_other_files(self, folder: Path, destination: Path) -> None:
        """Write the files that describe the matrices. They will be moved to `destination`."""
        if self.lists_regions:
            lines = (escape(" ".join(name.splitlines())) + "\n" for name in self.regions)
            write_bytes("".join(lines).encode(), folder / REGION_LIST)


class FileWriter(Writer):
    """A format with a file for each scan."""

    @staticmethod
    def encode(matrix: Floats, regions: Sequence[str]) -> bytes:
        """Return the content of a matrix's file."""
        raise NotImplementedError

    def encoder(self, row: int) -> Encoder:
        """Return the function that encodes the scan in `row`. It may go to another process."""
        return partial(self.encode, regions=self.regions)


class StackWriter(Writer):
    """A format with all scans in one file."""

    cell_bytes = 12  # with the working copy of the triangles
    most_bytes: ClassVar[float] = np.inf  # that the format holds, or that slacc reads back

    def check(self) -> None:
        most = self.most_bytes // (8 * max(len(self.regions), 1) ** 2)
        if len(self.scans) > most:
            raise InputError(
                f"A {self.suffix} file can hold {most:,} scans of {len(self.regions):,} regions, "
                f"and the study has {len(self.scans):,}. Choose the format npy or txt."
            )

    @cached_property
    def paths(self) -> list[str]:
        return [STACK + self.suffix] * len(self.scans)

    @property
    def lists(self) -> dict[str, list[str]]:
        """The labels that a stack holds beside its array: the `ids`, and the regions."""
        return {**self.ids.to_dict("list"), "regions": self.regions}

    def write(self, matrices: MatrixSource, path: Path) -> None:
        """Write the matrices, which come in the order of the scans, and hold only one at a time."""
        raise NotImplementedError


class LabelledWriter(FileWriter):
    """Text with tabs, and with the regions' names above and beside the numbers."""

    suffix = ".tsv"
    cell_bytes = 4  # "0.0" and a tab
    is_text = True
    corner = b"region"
    missing = b"nan"

    @classmethod
    def encode(cls, matrix: Floats, regions: Sequence[str]) -> bytes:
        labels = _labels(tuple(regions))
        parts: list[bytes | memoryview] = [b"\t".join([cls.corner, *labels]), b"\n"]
        for label, line in zip(labels, number_lines(matrix, cls.missing), strict=True):
            parts += (label, b"\t", line, b"\n")
        return b"".join(parts)


class BareWriter(LabelledWriter):
    """Text with tabs, and with nothing but numbers."""

    suffix = ".txt"
    lists_regions = True

    @staticmethod
    def encode(matrix: Floats, regions: Sequence[str]) -> bytes:
        return b"\n".join([*number_lines(matrix), b""])


def writer_class(format: str) -> type[Writer]:
    """Import the writer for a value of --format."""
    return resolve_name(f"slacc.formats.{WRITERS[format]}")


def write_file(encode: Encoder, triangle: Floats, path: Path) -> str | OSError:
    """Write a scan's file from its lower triangle, and return its SHA-256 checksum.

    An error of the system is returned. If it were raised, joblib would kill the other workers and
    print a traceback.
    """
    content = encode(Layout.of_edges(len(triangle), diagonal=True).matrices(triangle))
    try:
        write_bytes(content, path)
    except OSError as error:
        return error
    return hashlib.sha256(content).hexdigest()


def listed_regions(folder: Path) -> list[str]:
    """Read a folder's `REGION_LIST`. The result is empty if there is none that can be read."""
    try:
        return [*map(unescape, (folder / REGION_LIST).read_text("utf-8").splitlines())]
    except (OSError, ValueError):
        return []


def number_lines(matrix: Floats, missing: bytes = b"NaN") -> Iterator[memoryview]:
    """Format each row with tabs between its numbers. orjson is ten times faster than Python."""
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = _rounded(matrix[first : first + _ROWS_AT_ONCE])
        text = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)  # as in [[1,2],[3,4]]
        if not np.isfinite(rows).all():
            text = text.replace(b"null", missing)
        letters = np.frombuffer(text, np.uint8)
        with_tabs = (letters - (letters == ord(",")) * _COMMA_TO_TAB).data
        end = 1
        for _ in rows:
            start = text.index(b"[", end) + 1
            end = text.index(b"]", start)
            yield with_tabs[start:end]


def _rounded(matrix: Floats) -> Floats:
    """Round to 12 significant digits, which keeps the numbers short. float32 has fewer anyway."""
    if matrix.dtype == np.float32:
        return np.ascontiguousarray(matrix)
    matrix = np.ascontiguousarray(matrix, float)
    with np.errstate(all="ignore"):
        scales = _POWERS.take((_DIGITS + 1 - np.log10(np.abs(matrix))).astype(np.intp), mode="clip")
    rounded = np.rint(matrix * scales) / scales
    return np.where(np.isnan(rounded), matrix, rounded)


@cache  # every subject's file has the same names
def _labels(regions: tuple[str, ...]) -> list[bytes]:
    return [text_line([name]) for name in regions]


def text_line(cells: Iterable[str]) -> bytes:
    """Join cells with tabs. They are quoted where needed, and none can be taken for a formula."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t").writerow(map(escape, cells))
    return buffer.getvalue().removesuffix("\r\n").encode()
