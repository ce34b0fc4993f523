"""AFNI's 3dNetCorr: a .netcc or .grid file with a block for each measure, and .netts series."""

import re
from pathlib import Path

import numpy as np

from slacc.arrays import Floats
from slacc.errors import InputError, listed
from slacc.formats.grid import numbers
from slacc.formats.record import Hints, Record, region_name

_HEADER = "Number of network ROIs"
_BLOCK = re.compile(r'^"?# *([A-Za-z]\w*)"?[ \t]*$', re.MULTILINE)
_LATER_BLOCK = re.compile(r"# (FZ|PC)[ \t]*\n")
_KINDS = {"CC": "correlation", "FZ": "fisher-z", "PC": "correlation"}


def claims(path: Path, text: str) -> bool:
    """C-PAC cuts the header off, so that the first block has no name and the later ones do."""
    later = "#" in text and _LATER_BLOCK.search(text, 100)
    return _HEADER in text[:300] or bool(later) or ".netts" in path.suffixes


def read(path: Path, text: str, hints: Hints) -> Record:
    if ".netts" in path.suffixes:
        return _series(_numbers(text))
    top, *parts = _BLOCK.split(text.replace("WITH_ROI_LABELS", ""))
    blocks, labels = dict(zip(parts[::2], parts[1::2], strict=True)), None
    if _HEADER in top:
        labels = _labels(top.partition(_HEADER)[2])
    elif top.strip():
        blocks = {"CC": top} | blocks
    wanted = hints.variable
    chosen = [name for name in blocks if wanted is None or name.casefold() == wanted.casefold()]
    if len(chosen) != 1:
        raise InputError(
            f"it holds the blocks {listed(blocks, 30)}; choose one with --variable (study.variable)"
        )
    values = _numbers(blocks[chosen[0]])
    if labels and values.shape != (len(labels),) * 2:
        raise InputError(f"its block is {values.shape}, for {len(labels)} labels; is it cut short?")
    return Record(values, labels, kind=_KINDS.get(chosen[0]))


def _labels(header: str) -> list[str] | None:
    """A row of names, if there is one, stands above the row of label values."""
    lines = [line for line in header.split("\n")[1:] if line.strip() and "#" not in line]
    if not lines:
        return None
    cells = lines[0].strip().split("\t" if "\t" in lines[0] else None)
    return [region_name(cell.strip()) for cell in cells]


def _numbers(text: str) -> Floats:
    rows = [line.split() for line in text.split("\n") if line.strip() and line[0] != "#"]
    if len({len(row) for row in rows}) != 1:
        raise InputError("its rows of numbers differ in length; is it cut short?")
    return numbers(rows, None)


def _series(values: Floats) -> Record:
    """A row for each region, which with -ts_label begins with its label value."""
    first, rest = values[:, 0], values[:, 1:]
    if (first == first.round()).all() and (np.diff(first, prepend=0) > 0).all():
        return Record(rest.T, [f"{label:.0f}" for label in first], kind="timeseries")
    return Record(values.T, kind="timeseries")
