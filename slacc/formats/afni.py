"""Read AFNI's text files.

The .netcc files of 3dNetCorr and the .grid files of 3dTrackID have a block for each measure. The
.netts files of 3dNetCorr and the tables of 3dROIstats hold time series.
"""

import re
from pathlib import Path

import numpy as np

from slacc._utils import Floats
from slacc.checking import flag
from slacc.exceptions import InputError, listed
from slacc.formats.record import CHOOSE_VARIABLE, Hints, Record, region_name
from slacc.formats.tables import Rows, check_width, each_row, numbers

# The usual header of 3dROIstats, that of -1DRformat, and one whose first columns were cut off.
STATISTICS = re.compile(
    r"\bSub[ _.-]?brick\b|^name\t\t+(NZ)?Me|\bMean_(\w{1,64})\s+(NZ)?[a-z]{3,5}_\2\b", re.IGNORECASE
)

_HEADER = "Number of network ROIs"
_BLOCK = re.compile(r'^[ \t]*"?# *([A-Za-z]\w*)"?[ \t,;]*$', re.MULTILINE)
_KINDS = {
    "CC": "correlation",
    "FZ": "fisher-z",
    "PC": "partial-correlation",
    **dict.fromkeys(("NT", "NV"), "counts"),  # of tracts and of voxels
    **dict.fromkeys(("FA", "MD", "L1", "RD", "BL"), "sparse"),  # means over a bundle
}

_AVERAGES = ("mean", "nzmean", "med", "nzmed")
_STATISTIC = re.compile(
    r"((?:NZ)?(?:Mean|Med|count|Sigma|Min|Max|Sum|Mod)|Key|w?(?:NZ)?(?:pc\d[xyz]|eig\d|FA|MD|C[lps]))"
    r"[_ ](.+)",
    re.IGNORECASE,
)


def has_blocks(text: str) -> bool:
    """Tell whether a text is a .netcc file. C-PAC removes its header and its first block's name."""
    end = text.find("\n", text.rfind("#")) + 1  # Searching the numbers after it would be slow.
    return _HEADER in text[:300] or bool(re.search(r"# (FZ|PC)[ \t]*\n", text[100 : end or None]))


def read(path: Path, text: str, hints: Hints) -> Record:
    """Read a .netts series, or the requested or only block of a .netcc or .grid file."""
    if ".netts" in path.suffixes:
        return _series(_numbers(text))
    top, *parts = _BLOCK.split(text.replace("WITH_ROI_LABELS", ""))
    blocks = dict(zip(parts[::2], parts[1::2], strict=True))
    labels = None
    if _HEADER in top:
        lines = (line for line in top.partition(_HEADER)[2].split("\n")[1:] if "#" not in line)
        labels = [*map(region_name, filter(None, next(each_row("\n".join(lines)), [])))] or None
    elif top.strip():
        blocks = {"CC": top} | blocks
    wanted = hints.variable
    chosen = [name for name in blocks if wanted is None or name.casefold() == wanted.casefold()]
    if len(chosen) != 1:
        raise InputError(f"The file holds the blocks {listed(blocks, 30)}. {CHOOSE_VARIABLE}")
    values = _numbers(blocks[chosen[0]])
    if labels and values.shape != (len(labels),) * 2:
        raise InputError(f"The block does not fit its {len(labels)} labels. Is the file cut short?")
    return Record(values, labels, kind=_KINDS.get(chosen[0].upper()))


def _numbers(text: str) -> Floats:
    """Convert the lines of a block to an array, without its comments."""
    rows = [cells for row in each_row(text) if (cells := [*filter(None, row)])[0][0] != "#"]
    if len({len(row) for row in rows}) != 1:
        raise InputError("The rows of numbers differ in length. Is the file cut short?")
    return numbers(rows)


def _series(values: Floats) -> Record:
    """Transpose a .netts array. With -ts_label, each row begins with its label value."""
    first = values[:, 0]
    if (first == first.round()).all() and (np.diff(first, prepend=0) > 0).all():
        return Record(values[:, 1:].T, [f"{label:.0f}" for label in first], kind="timeseries")
    return Record(values.T, kind="timeseries")


def read_statistics(rows: Rows, hints: Hints) -> Record:
    """Read one statistic of each region from 3dROIstats' table. Its columns are the last ones."""
    rows = [[*filter(None, row)] for row in rows]
    start = next((i for i, row in enumerate(rows) if _STATISTIC.fullmatch(row[-1])), len(rows) - 1)
    statistics: dict[str, dict[int, str]] = {}
    for place, cell in enumerate(rows[start], -len(rows[start])):
        if match := _STATISTIC.fullmatch(region_name(cell)):
            statistics.setdefault(match[1], {})[place] = match[2]
    wanted = [hints.variable.casefold()] if hints.variable else _AVERAGES
    chosen = [name for name in statistics if name.casefold() in wanted]
    if not chosen:
        raise InputError(f"The table holds {listed(statistics)} for each region. {CHOOSE_VARIABLE}")
    if len(chosen) > 1:
        flag("reading", f"Of {listed(chosen)}, {chosen[0]!r} is read. {CHOOSE_VARIABLE}")
    columns = statistics[chosen[0]]
    # With -1Dformat, a comment that names the volume stands above each row.
    body = [r for r in rows[start + 1 :] if r not in rows[: start + 1] and not r[0].startswith("#")]
    for number, row in enumerate(body or [[]], 1):
        check_width(row, max([-min(columns), *map(len, body[:2])]), f"Data row {number}")
    values = numbers([[row[i] for i in columns] for row in body], [*columns.values()])
    return Record(values, [*columns.values()], kind="timeseries")
