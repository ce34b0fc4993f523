"""A table of an atlas's regions: BIDS's dseg.tsv, or a bare list such as HALFpipe's."""

import re
from itertools import dropwhile
from pathlib import Path

import pandas as pd

from slacc.errors import InputError, listed
from slacc.formats.record import region_name
from slacc.formats.text.named_columns import find_column, read_table
from slacc.formats.text.splitting import read_cells
from slacc.formats.text.workbook import Rows

KEYS = ("region", "index", "id", "name", "label")
_INDEX = re.compile(r"[0-9]+(\.0*)?|[0-9]\.[0-9]+[eE]\+[0-9]+")


def read_atlas_table(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Every cell as text. Without a header, a row is an index and a name, or a name alone."""
    rows = [row for row in read_cells(path, _indexed, encoding) if not row[0].startswith("#")]
    if rows and not any(cell.casefold() in KEYS for row in rows[:10] for cell in row):
        body = list(dropwhile(lambda row: not _indexed([row]), rows))  # titles
        if len(body) > len(rows) / 2:
            if odd := [row for row in body if not _indexed([row])]:
                raise InputError(f"the row {listed(odd[0], 2)} is not an index and a name")
            cells = [(f"{float(row[0]):.0f}", row[1]) for row in body]
            return pd.DataFrame(cells, columns=["index", "name"], dtype=object)
        if all(len(row) == 1 for row in rows):
            return pd.DataFrame(rows, columns=["name"], dtype=object)
    return read_table(path, KEYS, encoding, least_columns=min(2, max(map(len, rows), default=1)))


def read_region_names(path: Path, encoding: str | None = None) -> dict[str, str]:
    """Each region's name by its index, in the table's order and without the background."""
    table = read_atlas_table(path, encoding)
    if (column := find_column(table, "name", "label", "region")) is None:
        raise InputError("it has no column 'name' or 'label'")
    names = [*map(region_name, table[column])]
    index = find_column(table, "index", "id", *["region"] * (column.casefold() != "region"))
    ids = [*map(region_name, table[index])] if index else [str(i + 1) for i in range(len(names))]
    for cells in (pd.Series(ids), pd.Series(names)):
        if cells.duplicated().any():
            raise InputError(f"it lists {listed(cells[cells.duplicated()])} more than once")
    background = {("0", "background"), ("0", "unknown")}
    return {i: n for i, n in zip(ids, names, strict=True) if (i, n.casefold()) not in background}


def _indexed(rows: Rows) -> int:
    return sum(len(row) > 1 and bool(_INDEX.fullmatch(row[0])) for row in rows)
