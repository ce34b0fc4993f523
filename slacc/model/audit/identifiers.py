"""Columns that describe no effect: ids, dates and remarks."""

import re

import numpy as np

from slacc.model.audit.column import Column

USE_FORMULA = "Name the effects to keep with --formula (formula in Python and in the config)."
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}([ T].*)?")
_NAMES = {
    "a date": {"date", "datetime", "timestamp", "dob", "birthdate"},
    "an id": {"id", "uid", "guid", "eid", "mrn", "subjectkey", "subid", "subjid", "unnamed"},
    "remarks": {"remark", "remarks", "comment", "comments", "note", "notes"},
}
_MANY = 20  # levels


def kind_of(column: Column) -> str | None:
    """What the column looks like, if that is no covariate."""
    levels, count = len(column.levels), len(column.values)
    named = next((kind for kind, words in _NAMES.items() if words & column.words), None)
    if named == "remarks" and not column.numeric:
        return named
    if column.numeric and _counts_rows(column):
        return "an id"
    if column.numeric:
        return named if named != "remarks" and levels > count / 4 else None
    if levels and all(_DATE.fullmatch(level) for level in column.levels[:5]):
        return "a date"
    if (levels > _MANY and levels > count / 10) or (levels > 5 and levels > count / 2):
        return named or "an id or remarks"
    sparse_text = count < len(column.known) / 2 and any(" " in level for level in column.levels)
    return "remarks" if sparse_text else None


def _counts_rows(column: Column) -> bool:
    """Tell whether each scan has its own whole number, and most of them follow one another."""
    levels = column.levels
    if len(levels) < max(len(column.values), 3 * _MANY) or (levels % 1).any():
        return False
    return bool((np.diff(levels) == 1).mean() > 0.5)


def message(column: Column, kind: str) -> str:
    taken = "a number" if column.numeric else f"{len(column.levels)} categories"
    return (
        f"The column {column.name!r} looks like {kind}, and would be kept as an effect of {taken}. "
        + USE_FORMULA
    )
