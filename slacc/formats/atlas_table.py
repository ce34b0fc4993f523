"""Read the table of an atlas's regions, such as a BIDS dseg.tsv or HALFpipe's list of names."""

import re
from dataclasses import dataclass
from itertools import dropwhile, takewhile
from pathlib import Path

import pandas as pd

from slacc import limits
from slacc.exceptions import InputError, listed
from slacc.formats.record import region_name
from slacc.formats.tables import find_column, read_table
from slacc.formats.text import Rows, is_missing, is_numeric, read_text, separator_of, split

KEYS = ("region", "index", "id", "name", "label")
# XCP-D's columns for the names in its CIFTI files. It uses the first that a table has.
OTHER_NAMES = ("cifti_label", "label_7network", "label_17network")
_INDEX = re.compile(r"[0-9]{1,15}(\.0*)?|[0-9]\.[0-9]+[eE]\+[0-9]{1,2}")


@dataclass(frozen=True)
class RegionNames:
    """An atlas's regions, in the table's order and without the background."""

    by_index: dict[str, str]
    by_other_name: dict[str, str]  # from what some files call a region to its name


def read_region_names(path: Path, encoding: str | None = None) -> RegionNames:
    """Read each region's name by its index, and the other names that files may use for it."""
    table = read_atlas_table(path, encoding)
    if (column := find_column(table, "name", "label", "region")) is None:
        raise InputError("it has no column 'name' or 'label'")
    names = [*map(region_name, table[column])]
    index = find_column(table, "index", "id")
    if index is None and column.casefold() != "region":
        index = find_column(table, "region")
    ids = [*map(region_name, table[index])] if index else [str(i + 1) for i in range(len(names))]
    if names.count("") > 1:
        raise InputError(f"its column {column!r} is empty for {names.count('')} regions")
    for cells in (pd.Series(ids), pd.Series(names)):
        if cells.duplicated().any():
            raise InputError(f"it lists {listed(cells[cells.duplicated()])} more than once")
    background = {("0", "background"), ("0", "unknown")}
    by_index = {
        i: n for i, n in zip(ids, names, strict=True) if (i, n.casefold()) not in background
    }
    by_other_name: dict[str, str] = {}
    for key in OTHER_NAMES:
        if other := find_column(table, key):
            for cell, name in zip(table[other], names, strict=True):
                if not is_missing(cell):
                    by_other_name.setdefault(region_name(cell), name)
    return RegionNames(by_index, by_other_name)


def read_atlas_table(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Read the table, with every cell as text.

    In a table without a header, each row is an index and a name, or a name alone.
    """
    content = read_text(path, _count_indexed, encoding, limits.ATLAS_TABLE_BYTES)
    separator = None
    if isinstance(content, str):
        limits.check(content.count("\n"), limits.ATLAS_TABLE_LINES, "lines", "it")
        if names := _bare_list(content):
            return pd.DataFrame({"name": names}, dtype=object)
        separator = separator_of(content, _count_indexed)
        content = split(content, separator)
    rows = [row for row in content if not row[0].startswith("#")]
    if rows and not any(_is_header(row) for row in rows[:10]):
        while not any(row[0] for row in rows):  # an empty margin
            rows = [row[1:] for row in rows]
        body = list(dropwhile(lambda row: not _count_indexed([row]), rows))  # titles
        if len(body) > len(rows) / 2:
            if odd := [row for row in body if not _count_indexed([row])]:
                raise InputError(f"the row {listed(odd[0], 2)} is not an index and a name")
            names = _rejoined(body) if separator == " " else [row[1] for row in body]
            indices = [f"{float(row[0]):.0f}" for row in body]
            return pd.DataFrame({"index": indices, "name": names}, dtype=object)
        if all(len(row) == 1 for row in rows):
            return pd.DataFrame(rows, columns=["name"], dtype=object)
    return read_table(path, KEYS, encoding, least_columns=min(2, max(map(len, rows), default=1)))


def _is_header(row: list[str]) -> bool:
    return not _count_indexed([row]) and any(cell.casefold() in KEYS for cell in row)


def _bare_list(text: str) -> list[str] | None:
    """Take each line as a name, with its spaces and commas, unless the lines have columns."""
    lines = [line.strip(" \t,;") for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith("#")]
    if len(lines) < 2 or any("\t" in line for line in lines):
        return None
    lines = [m[1].strip() if (m := re.fullmatch(r'"([^"]*)"', line)) else line for line in lines]
    words = [re.split(r'[\s,;|"]+', line.strip('"')) for line in lines]
    if _count_indexed(words) > len(lines) / 2:
        return None
    if lines[0].casefold() in KEYS:
        return lines[1:]
    for sign in ",;|":
        if any(_is_header([cell.strip(' "') for cell in line.split(sign)]) for line in lines[:10]):
            return None
        if all(sign in line for line in lines):
            return None
    # A header with spaces between its columns, as opposed to a name such as "Broca's region".
    if _is_header(words[0]) and not _is_header(words[1]) and len(set(map(len, words))) == 1:
        return None
    if any(sum(word.casefold() in KEYS for word in row) > 1 for row in words[:10]):
        return None
    return lines


def _rejoined(rows: Rows) -> list[str]:
    """Put together names that were split at their spaces, without numbers such as colours."""
    first = [row[1] for row in rows]
    if len(set(first)) == len(rows) and len(set(map(len, rows))) == 1:
        return first
    whole = [" ".join(row[1:]) for row in rows]
    numbers = min(len(list(takewhile(is_numeric, row[:1:-1]))) for row in rows)
    shortened = [" ".join(row[1 : len(row) - numbers]) for row in rows]
    return shortened if len(set(shortened)) == len(rows) else whole


def _count_indexed(rows: Rows) -> int:
    """Count the rows that begin with an index and have more cells."""
    return sum(len(row) > 1 and bool(_INDEX.fullmatch(row[0])) for row in rows)
