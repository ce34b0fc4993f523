"""The table of formats, and the loop that chooses among them."""

from pathlib import Path
from typing import Protocol

from slacc.formats import cifti, delimited, matlab, nifti, npy
from slacc.formats.record import NO_HINTS, Hints, Record


class Format(Protocol):
    """A module with these two functions."""

    def claims(self, path: Path) -> bool:
        """Whether the file is of this format, by its name and if need be by a look inside."""

    def read(self, path: Path, hints: Hints) -> Record:
        """Raises an InputError that says "it ...", since the caller names the file."""


# The first to claim a file reads it, so a tool's layout stands above the container that it uses.
FORMATS: tuple[Format, ...] = (
    npy,
    matlab,
    cifti,
    nifti,
    delimited,  # claims whatever is left
)


def read_record(path: Path, hints: Hints = NO_HINTS) -> Record:
    return next(each for each in FORMATS if each.claims(path)).read(path, hints)
