"""What every format's reader is given, and what it returns."""

import re
from dataclasses import dataclass

import numpy as np

from slacc.arrays import Floats
from slacc.formats.result_tables import unescape


@dataclass(frozen=True)
class Hints:
    """What a user says of the files, since they cannot. A reader ignores what it has no use for."""

    variable: str | None = None  # which array, of a file that holds several
    encoding: str | None = None  # of text
    input: str | None = None  # the kind of value


NO_HINTS = Hints()


@dataclass(frozen=True)
class Record:
    """A file's numbers and labels, as they were saved. What they mean is for `study` to say."""

    values: Floats  # of any real type, and perhaps still on disk; NaN where a value is missing
    columns: list[str] | None = None  # in a matrix or a series, the regions' names
    rows: list[str] | None = None
    kind: str | None = None  # where the format says; a "timeseries" is then time by regions


def region_name(label: object) -> str:
    """Without the # that C-PAC puts before a label."""
    return unescape(str(label)).lstrip("#").strip()


def has_capped_diagonal(matrix: Floats) -> bool:
    """Whether it holds what tools write for the Fisher z of 1: one value, from 3.8 to 19."""
    diagonal = matrix.diagonal()
    diagonal = diagonal[~np.isnan(diagonal) & (diagonal != 0)]  # regions without signal
    if not len(diagonal) or not 3.7 < diagonal.min() <= diagonal.max() < 19:
        return False
    return bool(np.ptp(diagonal) < 1e-3 and np.nanmax(np.abs(matrix)) <= diagonal.max())


def only_counts(labels: list[str]) -> bool:
    """Whether they are what pandas, R or MATLAB makes up: 0, 1, 2 or V1, V2, V3."""
    numbers = [re.sub(r"^(V|X|Var)", "", label) for label in labels]
    return any(numbers == [str(start + i) for i in range(len(labels))] for start in (0, 1))
