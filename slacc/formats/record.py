"""What every format's reader is given and returns, and the kind of value that a file declares."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._files import PathLike, atomic
from slacc._utils import Floats
from slacc.exceptions import InputError, listed, warn

_ACTIVE = re.compile(r"'*[=+\-@\t\r]")

_ROLE = re.compile(
    r"(?P<subject>(src_?)?(subject|subj?|participant)s?[ _.]?(ids?|key|names?|list|codes?)?|"
    r"e?ids?|patient[ _.]?ids?)|"
    r"(?P<session>ses(sions?)?(_id)?)|"
    r"(?P<run>runs?(_id)?)|"
    r"(?P<entity>task|acq|dir|echo)"  # others of BIDS that tell a person's scans apart
)
REGION_LIST = re.compile(r"label|name|roi|region|parcel|node", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    """What a user says of the files, since they cannot. A reader ignores what it has no use for."""

    variable: str | None = None  # which array, of a file that holds several
    encoding: str | None = None  # of text
    input: str | None = None  # the kind of value
    stack: Path | None = None  # set if the file holds everyone
    edge_order: str | None = None
    subject_column: str = "subject"

    @property
    def limit(self) -> int:
        return limits.STACK_BYTES if self.stack else limits.FILE_BYTES


NO_HINTS = Hints()


@dataclass(frozen=True)
class Record:
    """A file's numbers and labels, as they were saved. What they mean is for `study` to say."""

    values: Floats  # of any real type, and perhaps still on disk; NaN where a value is missing
    columns: list[str] | None = None  # in a matrix or a series, the regions' names
    rows: list[str] | None = None
    kind: str | None = None  # where the format says; a "timeseries" is then time by regions
    labels: Mapping[str, list[str]] = field(default_factory=dict)  # other lists, such as ids
    renumbered: bool = False  # `columns` count from 1, and the file's header from 0
    variable: str | None = None  # the name of the array or block that the values are from
    # The rest are for a stack, whose `values` may also be a vector of objects, one for each scan.
    numbers: Mapping[str, list[str]] = field(default_factory=dict)  # whole ones, which may be ids
    unread: Sequence[str] = ()  # the names of objects that may hold ids, and cannot be read
    own_names: list[list[str]] | None = None  # each scan's regions, if the file lists them so

    @property
    def is_vector(self) -> bool:
        """Whether the values are a single row or column, as a vector of edges is."""
        return self.values.ndim in (1, 2) and max(self.values.shape) == self.values.size >= 3

    def names_for(self, count: int) -> list[str] | None:
        """Find the list of so many labels that names the regions, and warn if that is unclear."""
        fitting = {name: each for name, each in self.labels.items() if len(each) == count}
        distinct = {name: each for name, each in fitting.items() if len(set(each)) == count}
        likely = {name: each for name, each in distinct.items() if REGION_LIST.search(name)}
        outermost = {name: each for name, each in likely.items() if "/" not in name}
        candidates = outermost or likely or distinct
        if len(set(map(tuple, candidates.values()))) == 1:
            return next(iter(candidates.values()))
        if unclear := candidates or [name for name in fitting if REGION_LIST.search(name)]:
            reason = "it is unclear which list does" if candidates else "a name is there twice"
            warn(
                f"its {listed(unclear)} may name the regions, but {reason}, so the regions are "
                "matched by position. Save one list, with a different name for each region."
            )
        return None


def role_of(name: str, hints: Hints) -> str | None:
    """Whether a column or variable of this name says which subject, session or run an entry is."""
    if (name := name.casefold().rpartition("/")[2]) == hints.subject_column.casefold():
        return "subject"
    match = _ROLE.fullmatch(name)
    return match.lastgroup if match else None


@lru_cache(2**14)  # every file has the same ones
def region_name(label: str) -> str:
    """Without the # that C-PAC puts before a label."""
    return unescape(label).lstrip("#").strip()


def label_value(label: str) -> str:
    """Take the label value out of a name that AFNI makes up, such as 005 or Mean_5."""
    match = re.fullmatch(r"(?:(?:NZ)?Mean_)?([0-9]+)", label)
    return (match[1].lstrip("0") or "0") if match else label


def counting(count: int, start: int) -> list[str]:
    return [str(start + i) for i in range(count)]


def only_counts(labels: list[str]) -> bool:
    """Whether they are what pandas, R or MATLAB makes up: 0, 1, 2 or V1, V2, V3."""
    numbers = [re.sub(r"^(V|X|Var)", "", label) for label in labels]
    return any(numbers == counting(len(labels), start) for start in (0, 1))


def has_capped_diagonal(matrix: Floats) -> bool:
    """Whether it holds what tools write for the Fisher z of 1: one value, from 3.8 to 19."""
    diagonal = matrix.diagonal()
    diagonal = diagonal[~np.isnan(diagonal) & (diagonal != 0)]  # regions without signal
    if not len(diagonal) or not 3.7 < diagonal.min() <= diagonal.max() < 19:
        return False
    return bool(np.ptp(diagonal) < 1e-3 and np.nanmax(np.abs(matrix)) <= diagonal.max())


def check_file(path: Path, limit: int = limits.FILE_BYTES) -> None:
    if not path.is_file():
        raise InputError("it is not a file" if path.exists() else "no such file")
    limits.check(path.stat().st_size, limit, "bytes", "it")


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """The file's content, decompressed if it is gzipped."""
    check_file(path, limit)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"its compression is damaged ({error})") from None
        limits.check(len(content), limit, "bytes or more", "decompressed, it")
    if not content or content.isspace():
        raise InputError("it is empty")
    return content


def check_archive(file: Any, limit: int = limits.FILE_BYTES) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check(size, limit, "bytes", "decompressed, it")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    return f"'{text}" if _ACTIVE.match(text) and not re.fullmatch(r"-[\d.]+", text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _ACTIVE.match(text) else text


def write_tsv(table: pd.DataFrame, path: PathLike) -> None:
    def cell(value: object) -> object:
        if isinstance(value, bool):
            return str(value).lower()
        return escape(value) if isinstance(value, str) else value

    safe = table.copy()
    for name in table.select_dtypes(exclude="number"):
        safe[name] = table[name].astype(object).map(cell)
    with atomic(path) as partial:
        safe.rename(columns=cell).to_csv(partial, sep="\t", index=False, lineterminator="\n")


def read_tsv(path: PathLike, text: tuple[str, ...] = ()) -> pd.DataFrame:
    """Read back what `write_tsv` wrote. The `text` columns stay text, whatever they look like."""
    return pd.read_csv(
        path,
        sep="\t",
        converters=dict.fromkeys(text, unescape),
        keep_default_na=False,
        na_values=[""],
    )
