"""What every format's reader is given, and what it returns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np

from slacc import limits
from slacc.arrays import Floats
from slacc.formats.result_tables import unescape

_ROLES = {
    "subject": re.compile(r"(src_?)?(subject|subj?|participant)s?[ _.]?(ids?|key|names?)?|e?ids?"),
    "session": re.compile(r"ses(sions?)?(_id)?"),
    "run": re.compile(r"runs?(_id)?"),
}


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

    def names_for(self, count: int) -> list[str] | None:
        """The only list of so many labels."""
        fitting = [labels for labels in self.labels.values() if len(labels) == count]
        return fitting[0] if len(fitting) == 1 else None


def role_of(name: str, hints: Hints) -> str | None:
    """Whether a column or variable of this name says which subject, session or run an entry is."""
    if (name := name.casefold().rpartition("/")[2]) == hints.subject_column.casefold():
        return "subject"
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(name)), None)


@lru_cache(2**14)  # every file has the same ones
def region_name(label: str) -> str:
    """Without the # that C-PAC puts before a label."""
    return unescape(label).lstrip("#").strip()


def has_capped_diagonal(matrix: Floats) -> bool:
    """Whether it holds what tools write for the Fisher z of 1: one value, from 3.8 to 19."""
    diagonal = matrix.diagonal()
    diagonal = diagonal[~np.isnan(diagonal) & (diagonal != 0)]  # regions without signal
    if not len(diagonal) or not 3.7 < diagonal.min() <= diagonal.max() < 19:
        return False
    return bool(np.ptp(diagonal) < 1e-3 and np.nanmax(np.abs(matrix)) <= diagonal.max())


def counting(count: int, start: int) -> list[str]:
    return [str(start + i) for i in range(count)]


def only_counts(labels: list[str]) -> bool:
    """Whether they are what pandas, R or MATLAB makes up: 0, 1, 2 or V1, V2, V3."""
    numbers = [re.sub(r"^(V|X|Var)", "", label) for label in labels]
    return any(numbers == counting(len(labels), start) for start in (0, 1))
