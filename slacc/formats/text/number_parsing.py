"""Numbers as people type them: decimal commas, thousands separators and missing-value marks."""

import re
from collections.abc import Iterable

from slacc.exceptions import InputError

_MISSING = {"", "n/a", "na", "nan", "-nan", "null", "#n/a", "<na>", ".", "-", "?"}
_ALSO_LABELS = {"na", ".", "-", "?"}  # as in an amyloid status of + or -
_PLAIN = re.compile(
    r"[+-]?((\d++(\.\d*+)?|\.\d++)(e[+-]?\d++)?|inf|infinity)", re.IGNORECASE | re.ASCII
)
_FROM_FULL_WIDTH = {0xFF01 + i: 0x21 + i for i in range(94)} | {ord("\u2212"): ord("-")}
_SPACES = re.compile(r"(?<=\d)[ \u202f'](?=\d{3}(?!\d))")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def is_missing(cell: str) -> bool:
    """Tell whether the cell marks a missing value in a column of numbers."""
    return cell.lower() in _MISSING


def is_missing_label(cell: str) -> bool:
    """Tell whether the cell marks a missing value in a column of text, as R's NA does."""
    return cell == "NA" or (is_missing(cell) and cell.lower() not in _ALSO_LABELS)


def is_numeric(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, or marks a missing one."""
    return is_missing(cell) or any(_under(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that a cell proves, or None if every cell reads under both."""
    for cell in cells:
        readable = [mark for mark in ".," if _under(cell, mark) is not None]
        if len(readable) == 1:
            return readable[0]
    return None


def to_number(cell: str, mark: str | None) -> float | None:
    """NaN for a missing value, and None for text."""
    if is_missing(cell):
        return float("nan")
    with_point, with_comma = _under(cell, "."), _under(cell, ",")
    if with_point is None or with_comma is None:
        return with_comma if with_point is None else with_point
    if mark is None and "," in cell:
        raise InputError(
            f"{cell!r} may be {with_comma:g} or {with_point:g}; save the file with decimal "
            "points and without thousands separators"
        )
    return with_comma if mark == "," else with_point


def _under(cell: str, mark: str) -> float | None:
    text = _SPACES.sub("", cell if cell.isascii() else cell.translate(_FROM_FULL_WIDTH))
    other = "," if mark == "." else "."
    if other in text and not _GROUPED[mark].fullmatch(text):
        return None
    text = text.replace(other, "").replace(mark, ".")
    return float(text) if _PLAIN.fullmatch(text) else None
