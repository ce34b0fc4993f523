"""The table of formats, and the loop that chooses among them."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

from slacc.exceptions import InputError
from slacc.formats import cifti, delimited, gifti, matlab, nifti, npy
from slacc.formats.record import (
    NO_HINTS,
    Hints,
    Record,
    kind_of_file_name,
    kind_of_manifest,
    kind_of_sidecar,
    kind_of_variable,
)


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
    gifti,
    nifti,
    delimited,  # claims whatever is left
)


def read_record(path: Path, hints: Hints = NO_HINTS) -> Record:
    """Read a file, with the kind of value that it declares, or that its name or sidecar does."""
    named = kind_of_file_name(path)
    reader = next(each for each in FORMATS if each.claims(path))
    try:
        # What an edge list leaves out depends on the kind.
        record = reader.read(
            path, replace(hints, input=named) if named and not hints.input else hints
        )
    except MemoryError:
        raise InputError("there is not enough memory to read it") from None
    if record.kind or hints.input == "timeseries" or not _may_be_edges(record, hints):
        return record
    kind = kind_of_manifest(path) or kind_of_variable(record.variable or "")
    kind = kind or kind_of_sidecar(path) or named
    return replace(record, kind=kind) if kind else record


def _may_be_edges(record: Record, hints: Hints) -> bool:
    """Whether it holds matrices or vectors. A series may be named after what is made of it."""
    shape = record.values.shape
    return (
        len(set(shape)) < len(shape)
        or len(shape) == 1
        or 1 in shape
        or (len(shape) == 2 and bool(hints.stack))
    )
