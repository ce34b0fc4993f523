"""Read a user's table that has a header, such as the subjects table.

Columns are found by name in any letter case. Cells are read as text, and each column is then
converted to numbers or to categories.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from slacc import limits
from slacc.exceptions import InputError, Severity, listed, warn
from slacc.formats.record import unescape
from slacc.formats.text import (
    Rows,
    decimal_mark,
    is_missing,
    is_missing_label,
    read_cells,
    to_number,
)

_FENCE = ["```"]  # ends a table that was copied from a chat or a README
_STRAY_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # "1 2" is not "12"
_STRAY_MARKS = ' ."\u3002'  # the last is the full stop of Chinese and Japanese


def read_table(
    path: Path, keys: Sequence[str], encoding: str | None = None, least_columns: int = 2
) -> pd.DataFrame:
    """Read a table, with every cell as text.

    Parameters
    ----------
    path : Path
        A text file or an .xlsx workbook.
    keys : sequence of str
        Names of columns. The header is the first row that has one of them.
    encoding : str, default=None
        The encoding of text that is not Unicode.
    least_columns : int, default=2
        The fewest cells that the header may have.
    """
    wanted = {_folded(key) for key in keys}

    def is_header(row: list[str]) -> bool:
        return sum(map(bool, row)) >= least_columns and any(_folded(cell) in wanted for cell in row)

    def score(rows: Rows) -> float:
        start = next((i for i, row in enumerate(rows) if is_header(row)), None)
        if start is not None:
            return sum(len(row) >= len(rows[start]) for row in rows[start:])
        # A header with "Subject ID" must not be cut at that space, which would shift the columns.
        # So this beats a separator under which no row is as long as the header.
        words = {word for row in rows for cell in row for word in _folded(cell).split()}
        is_grid = len({len(row) for row in rows[-3:]}) == 1 and len(rows[-1]) > 1
        return 1.5 if is_grid and words & wanted else -1

    rows = read_cells(path, score, encoding)
    start = next((i for i, row in enumerate(rows) if is_header(row)), None)
    if start is None:
        begins = listed(rows[0]) if rows else "nothing"
        raise InputError(f"no header with the column {keys[0]!r} was found; it begins {begins}")
    header = [unescape(cell) for cell in rows[start]]
    body = [row for row in rows[start + 1 :] if row not in (rows[start], _FENCE)]
    if not body:
        raise InputError("it has a header but no rows")
    if all(len(row) == len(header) + 1 and row[-1] for row in body) and body[0][0] == "1":
        header = ["", *header]  # R's row names
    while not header[-1]:
        header.pop()
    limits.check(len(body) * len(header), limits.CELLS, "cells", "it")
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
    """Return the table's own spelling of the first of `names` that it has, or None."""
    columns = table.columns.tolist()
    spelled = {_folded(column): column for column in columns if not column.isascii()}
    spelled |= {column.casefold(): column for column in columns}
    found = (spelled.get(name.casefold()) or spelled.get(_folded(name)) for name in names)
    return next(filter(None, found), None)


def _folded(text: str) -> str:
    """Drop the differences of letter case and of width, which full-width letters have."""
    return unicodedata.normalize("NFKC", text).casefold()


def typed(column: pd.Series, others: pd.DataFrame) -> pd.Series:
    """Convert a column of text to numbers if it holds numbers, and otherwise to categories.

    If the column does not show its decimal mark, the table `others` decides it.
    """
    mark = decimal_mark(column)
    if mark is None and any("," in cell or "." in cell for cell in column):
        mark = decimal_mark(others.to_numpy().ravel())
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
    """Empty the cells that hold one of the missing-value codes, as text or as the same number."""
    texts = {part.strip().casefold() for code in codes for part in code.split(",")}
    numbers = {to_number(text, ".") for text in texts} - {None}
    mark = decimal_mark(column) or "."
    coded = [c for c in column.unique() if c.casefold() in texts or to_number(c, mark) in numbers]
    return column.mask(column.isin(coded), "")


def categories(column: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """Return text with missing values as None, and one spelling for each label.

    A mark such as "-" or "?" is a label, unless the `known` labels of a model are without it.
    """
    labels = set(column)
    marks = {label for label in labels if is_missing(label) and label not in known}
    missing = marks if known else set(filter(is_missing_label, marks))
    doubtful = marks - missing
    if any("+" in label for label in labels):
        doubtful.discard("-")
    if doubtful:
        warn(
            f"In the column {column.name!r}, {listed(sorted(doubtful))} is read as a category. If "
            "it marks a missing value, say so with --na-values (study.na_values).",
            Severity.COVARIATE_VALUES,
        )
    return one_spelling(column.mask(column.isin(missing), ""), known).replace({"": None})


def one_spelling(column: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """Merge labels that are plainly the same, and warn of it.

    They differ only in letter case, full-width letters, white space, or a full stop or quotation
    mark at either end. The `known` spelling wins, and otherwise the commonest of the tidy ones.
    """
    counts = Counter(column)
    ranked = sorted(counts, key=lambda label: (_tidied(label) != label, -counts[label], label))
    preferred: dict[str, str] = {}
    for label in [*known, *ranked]:
        preferred.setdefault(_essence(label), label)
    # A model of an earlier release may know two spellings, and the nearer one then serves.
    by_case = {label.casefold(): label for label in reversed(known)}
    changes = {}
    for old in counts:
        new = by_case.get(old.casefold(), preferred[_essence(old)])
        if old != new and old not in known:
            changes[old] = new
    if changes:
        pairs = ", ".join(f"{old!r} as {new!r}" for old, new in list(changes.items())[:20])
        rest = f", and {len(changes) - 20} more spellings likewise" if len(changes) > 20 else ""
        warn(f"In the column {column.name!r}, read {pairs}{rest}.", Severity.NOTE)
    return column.map(lambda label: changes.get(label, label)).astype(object)


def _tidied(label: str) -> str:
    """Remove extra spaces, and stray marks at either end of a label."""
    text = " ".join(unicodedata.normalize("NFKC", label).split()).rstrip(_STRAY_MARKS)
    if not text.lstrip(".")[:1].isdigit():  # ".5" is not "5"
        text = text.lstrip(_STRAY_MARKS)
    return text or label


def _essence(label: str) -> str:
    """Return what all the spellings of a label have in common."""
    return _STRAY_SPACE.sub("", _tidied(label).casefold())
