"""Read the table of an atlas's regions, and find the row that each label of a file stands for.

It may be a table with a header, such as a BIDS dseg.tsv, rows of an index and a name, or a list
with one name on each line.
"""

import re
from collections import Counter
from itertools import dropwhile, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from slacc import limits
from slacc.exceptions import InputError, listed
from slacc.formats.record import counting, label_value, region_name
from slacc.formats.tables import (
    Rows,
    each_row,
    find_column,
    folded,
    is_missing,
    is_numeric,
    read_table,
    read_text,
    separator_of,
)

_KEYS = ("region", "index", "id", "name", "label")
_BACKGROUNDS = ("background", "unknown", "???", "clear label", "none")  # names of the label 0
# XCP-D's columns for the names in its CIFTI files. It uses the first that a table has.
_OTHER_NAMES = ("cifti_label", "label_7network", "label_17network")
_INDEX = re.compile(r"[0-9]{1,15}(\.0*)?|[0-9]\.[0-9]+[eE]\+[0-9]{1,2}")


class AtlasTable:
    """The regions of an atlas, in the table's order and without the background.

    `count` is the number of regions in the files. With it, a list shows whether its first name is
    that of the background, as in nilearn's lists, or of a region that the files hold too.

    Attributes
    ----------
    cells : DataFrame
        The table, with every cell as text.
    ids, names : list of str
        Each region's index and its name.
    counts_from_1 : bool
        Whether the indices are only the places of a list, whose first name is taken for a region.
    """

    def __init__(self, path: Path, encoding: str | None = None, count: int = 0) -> None:
        cells = _read(path, encoding)
        name = find_column(cells, "name", "label", "region", "index", "id")
        index = find_column(cells.drop(columns=name), "index", "id", "region")
        names = [*map(region_name, cells[name])]
        is_list = not (index or all(map(str.isdecimal, names)))
        backgrounds = [folded(name) in _BACKGROUNDS for name in names]
        self.counts_from_1 = is_list and (count == len(names) or not backgrounds[0])
        ids = [*map(_as_index, cells[index or name])]
        if is_list:
            ids = counting(len(names), int(self.counts_from_1))
        kept = [i for i, each in enumerate(ids) if each != "0" or not backgrounds[i]]
        self.cells = cells.iloc[kept]
        self.ids = [ids[i] for i in kept]
        self.names = [names[i] for i in kept]

    def check_names(self) -> None:
        """Refuse a table that does not give each index a name of its own."""
        if not find_column(self.cells, "name", "label", "region") or self.names.count("") > 1:
            raise InputError("The table needs a column 'name' or 'label' that names every region.")
        for cells in (pd.Series(self.ids), pd.Series(self.names)):
            if (twice := cells.duplicated()).any():
                raise InputError(f"The table lists {listed(cells[twice])} more than once.")

    def other_names(self) -> dict[str, str]:
        """Map what some files call a region to its name."""
        columns = reversed(self._columns(*_OTHER_NAMES))
        pairs = (pair for column in columns for pair in zip(column, self.names, strict=True))
        return {other: name for other, name in pairs if other != name}

    def rows_in_order(self) -> list[int]:
        """List the rows in the order of their indices, in which tools write their columns."""
        is_numbered = all(map(str.isdecimal, self.ids))
        return sorted(range(len(self.ids)), key=lambda i: float(self.ids[i]) if is_numbered else i)

    def rows_of(self, labels: list[str]) -> list[int | None]:
        """Find each label's row, by the column that has the most of them, or give None."""
        # CONN and DSI Studio put the atlas's name first, as in atlas.FP r and aal_2001.
        starts = ["", *(labels[0][: i + 1] for i, s in enumerate(labels[0][:200]) if s in "._")]
        cuts = [len(start) for start in starts if all(each.startswith(start) for each in labels)]
        readings = []
        for cut in cuts:
            for column in [self.names, self.ids, *self._columns(*_KEYS, *_OTHER_NAMES)]:
                counts = Counter(cells := [*map(label_value, column)])
                rows = {cell: i for i, cell in enumerate(cells) if counts[cell] == 1}
                readings.append([rows.get(label_value(label[cut:])) for label in labels])
        return min(readings, key=lambda rows: rows.count(None))

    def _columns(self, *keys: str) -> Rows:
        """Return those of these columns that the table has, with the name in a missing cell."""
        found = filter(None, (find_column(self.cells, key) for key in keys))
        columns = (self.cells[key] for key in found)
        return [[*map(region_name, np.where(c.map(is_missing), self.names, c))] for c in columns]


def _read(path: Path, encoding: str | None) -> pd.DataFrame:
    """Read the cells. Without a header, each row is an index and a name, or a name alone."""
    content = read_text(
        path, encoding, limits.ATLAS_TABLE_BYTES, limits.ATLAS_TABLE_LINES, _is_indexed
    )
    spaced = isinstance(content, str) and separator_of(content) == " "
    rows = [row for row in each_row(content) if not row[0].startswith("#")]
    while rows and not any(row[0] for row in rows):  # an empty margin
        rows = [row[1:] for row in rows]
    widths = {sum(map(bool, row)) for row in rows}
    headers = [row for row in rows[:10] if not _is_indexed(row) and {*map(folded, row)} & {*_KEYS}]
    is_indexed = sum(map(_is_indexed, rows)) > len(rows) / 2
    if is_indexed and not headers:
        body = [*dropwhile(lambda row: not _is_indexed(row), rows)]  # without titles
        if odd := [row for row in body if not _is_indexed(row)]:
            raise InputError(f"The row {listed(odd[0], 2)} is not an index and a name.")
        names = _rejoined(body) if spaced else [row[1] for row in body]
        return pd.DataFrame({"index": [row[0] for row in body], "name": names}, dtype=object)
    has_columns = max(widths, default=2) > 1
    if spaced:  # Words such as "Broca's region" are no header, unless every line has as many.
        is_table = len(widths) == 1 and rows[0] in headers and rows[1:2] != headers[1:2]
        has_columns = is_table or any(len({*map(folded, row)} & {*_KEYS}) > 1 for row in headers)
    if is_indexed or (has_columns and (headers or 1 not in widths)):
        return read_table(path, _KEYS, encoding)
    if isinstance(content, str):  # Each line is a name, with its spaces and commas.
        rows = [[*filter(None, row)] for row in each_row(content, "\t")]
    names = [name for row in rows if (name := row[0].strip(" ,;")) and name[0] != "#"]
    start = next((i + 1 for i, name in enumerate(names[:10]) if folded(name) in _KEYS), 0)
    if not names[start:]:
        raise InputError("The table lists no regions.")
    return pd.DataFrame({"name": names[start:]}, dtype=object)


def _as_index(cell: str) -> str:
    """Write an index plainly, so that 3.0 is 3."""
    return f"{float(cell):.0f}" if _INDEX.fullmatch(cell) else region_name(cell)


def _is_indexed(row: list[str]) -> bool:
    """Tell whether a row begins with an index, and has more cells."""
    return len(row) > 1 and bool(_INDEX.fullmatch(row[0]))


def _rejoined(rows: Rows) -> list[str]:
    """Put together names that were split at their spaces, without numbers such as colours."""
    first = [row[1] for row in rows]
    if len(set(first)) == len(rows) and len(set(map(len, rows))) == 1:
        return first
    whole = [" ".join(row[1:]) for row in rows]
    numbers = min(len(list(takewhile(is_numeric, row[:1:-1]))) for row in rows)
    shortened = [" ".join(row[1 : len(row) - numbers]) for row in rows]
    return shortened if len(set(shortened)) == len(rows) else whole
