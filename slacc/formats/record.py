"""What every format's reader is given, and what it returns."""

from dataclasses import dataclass

from slacc.arrays import Floats
from slacc.formats.result_tables import unescape


@dataclass(frozen=True)
class Hints:
    """What a user says of the files, since they cannot. A reader ignores what it has no use for."""

    variable: str | None = None  # which array, of a file that holds several
    encoding: str | None = None  # of text


NO_HINTS = Hints()


@dataclass(frozen=True)
class Record:
    """A file's numbers and labels, as they were saved. What they mean is for `study` to say."""

    values: Floats  # (rows, columns), with NaN where a value is missing
    columns: list[str] | None = None  # in a matrix or a series, the regions' names
    rows: list[str] | None = None


def region_name(label: object) -> str:
    """Without the # that C-PAC puts before a label."""
    return unescape(str(label)).lstrip("#").strip()
