"""A user's table with a header: its columns found by name, in any letter case."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from slacc.errors import InputError, listed, warn
from slacc.formats.result_tables import unescape
from slacc.formats.text.number_parsing import decimal_mark, is_missing, to_number
from slacc.formats.text.splitting import read_cells
from slacc.formats.text.workbook import Rows


def read_table(
    path: Path, keys: Sequence[str], encoding: str | None = None, least_columns: int = 2
) -> pd.DataFrame:
    """Every cell as text. The header is the first row that has one of `keys`, and enough cells."""
    wanted = {key.casefold() for key in keys}

    def is_header(row: list[str]) -> bool:
        return sum(map(bool, row)) >= least_columns and any(
            cell.casefold() in wanted for cell in row
        )

    def score(rows: Rows) -> float:
        start = next((i for i, row in enumerate(rows) if is_header(row)), None)
        return -1 if start is None else sum(len(row) >= len(rows[start]) for row in rows[start:])

    rows = read_cells(path, score, encoding)
    start = next((i for i, row in enumerate(rows) if is_header(row)), None)
    if start is None:
        begins = listed(rows[0]) if rows else "nothing"
        raise InputError(f"no header with the column {keys[0]!r} was found; it begins {begins}")
    header = [unescape(cell) for cell in rows[start]]
    body = [row for row in rows[start + 1 :] if row != rows[start]]
    if not body:
        raise InputError("it has a header but no rows")
    if all(len(row) == len(header) + 1 and row[-1] for row in body) and body[0][0] == "1":
        header = ["", *header]  # R's row names
    while not header[-1]:
        header.pop()
    for row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"the row that begins {row[0]!r} has more cells than the header's {len(header)}; "
                "is there a decimal comma or a separator without quotes?"
            )
    counts = Counter(name.casefold() for name in header if name)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"the column {listed(repeated)} is there more than once")
    cells = [[unescape(cell) for cell in (row + [""] * len(header))[: len(header)]] for row in body]
    table = pd.DataFrame(cells, columns=header, dtype=object)
    return table.loc[:, [bool(name) for name in header]]


def find_column(table: pd.DataFrame, *names: str) -> str | None:
    """The table's own spelling of the first of `names` that it has."""
    spelled = {column.casefold(): column for column in table.columns}
    return next((spelled[name.casefold()] for name in names if name.casefold() in spelled), None)


def typed(column: pd.Series, others: pd.DataFrame) -> pd.Series:
    """Numbers if the cells are numbers, else categories. `others` may settle the decimal mark."""
    mark = decimal_mark(column) or decimal_mark(others.to_numpy().ravel())
    numbers = [to_number(cell, mark) for cell in column]
    text = np.array([number is None for number in numbers])
    if not text.any():
        return pd.Series(numbers, index=column.index, dtype=float)
    distinct = {number for number in numbers if number is not None and number == number}
    if len(distinct) > column[text].nunique() or (distinct and text.mean() < 0.1):
        raise InputError(
            f"it holds numbers, but also {listed(column[text].unique())} "
            f"for subject {listed(column.index[text])}"
        )
    return categories(column)


def without_codes(column: pd.Series, codes: Sequence[str]) -> pd.Series:
    """Empty the cells that hold one of the codes, as text or as the same number."""
    texts = {part.strip().casefold() for code in codes for part in code.split(",")}
    numbers = {to_number(text, ".") for text in texts} - {None}
    mark = decimal_mark(column) or "."
    coded = [c for c in column.unique() if c.casefold() in texts or to_number(c, mark) in numbers]
    return column.mask(column.isin(coded), "")


def categories(column: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """Text with missing values marked, and one spelling for each label."""
    return one_spelling(column.mask(column.map(is_missing), ""), known).replace({"": None})


def one_spelling(column: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """Labels that differ only in letter case become the `known` spelling, or the commonest."""
    counts = Counter(column)
    preferred: dict[str, str] = {}
    for label in [*known, *sorted(counts, key=lambda label: (-counts[label], label))]:
        preferred.setdefault(label.casefold(), label)
    changes = {old: preferred[old.casefold()] for old in counts if old not in known}
    if changes := {old: new for old, new in changes.items() if old != new}:
        pairs = ", ".join(f"{old!r} as {new!r}" for old, new in changes.items())
        warn(f"In the column {column.name!r}, read {pairs}.")
    return column.map(lambda label: changes.get(label, label)).astype(object)
