"""Values that do not mean what they say: missing-value codes, and one thing coded in two ways."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import listed
from slacc.model.audit.column import Column
from slacc.model.audit.spelling import rare_spellings

_CODE = re.compile(r"-1|-?(9+|9+[5-8]|([5-8])\2{2,}|99+\.9+)|-(66|77|88)")
_FEW = 8  # levels: more are taken for a measurement
_CHANCE = 1e-5  # a study has many sites and columns, and should seldom be warned for nothing
UNIT_RATIO = 6  # half of that between years and months


def missing_codes(column: Column, usual: Any = ()) -> Flags:
    """The rows whose value is one that people use for "missing", and stands apart from the rest.

    `usual` adds values that are known to be real.
    """
    if not column.numeric:
        return np.zeros(len(column.values), bool)
    levels = column.levels
    ends = np.union1d(levels[:3], levels[-3:])
    suspects = [value for value in ends if _CODE.fullmatch(f"{value:.12g}")]
    rest = np.union1d(np.setdiff1d(levels, suspects), usual)
    if len(rest) < 2:
        return np.zeros(len(column.values), bool)
    width, step = rest[-1] - rest[0], np.median(np.diff(rest))

    def stands_apart(value: float) -> bool:
        gap = max(rest[0] - value, value - rest[-1])
        if value < 0 <= rest[0] and (value < -1 or gap > 2 * step):
            return True
        return bool(gap > width * (0.5 if abs(value) > 9 else 2))

    return np.isin(column.values, [value for value in suspects if stands_apart(value)])


def code_message(column: Column, rows: Flags) -> str:
    codes = [f"{value:.12g}" for value in np.unique(column.values[rows])]
    return (
        f"The column {column.name!r} holds {' and '.join(codes)} for {column.who(rows)}, which "
        f"looks like a code for a missing value and is used as a number. Declare it with "
        f"--na-values={codes[0]} (na_values in read_study and the config), or set it to NaN."
    )


def gross_values(column: Column) -> Iterator[str]:
    """A slip of the keyboard, or a code that is not one of the usual."""
    levels = column.levels
    if not column.numeric or len(levels) <= _FEW:
        return
    trimmed = max(1, len(levels) // 20)
    low, high = levels[trimmed], levels[-1 - trimmed]
    far = np.maximum(low - column.values, column.values - high) > 10 * (high - low)
    if far.any():
        yield (
            f"The column {column.name!r} is {column.values[far][0]:.6g} for {column.who(far)}, "
            f"where most lie from {low:.4g} to {high:.4g}. Mend it, or if it means a missing "
            "value, declare it with --na-values."
        )


def two_codings(column: Column, site: Integers, names: Any) -> Iterator[str]:
    """Between sites. `site` indexes `names`, for each of the column's rows."""
    if not column.numeric and (twins := _spelled_twice(column.levels)):
        yield f"The column {column.name!r} has the categories {listed(twins)}. Spell each one way."
    elif not column.numeric and (
        slips := list(rare_spellings(column.values, f"The column {column.name!r}"))
    ):
        yield from slips
    elif len(column.levels) <= _FEW:
        yield from _two_sets_of_levels(column, site, names)
    elif column.numeric:
        yield from _two_units(column, site, names)


def _spelled_twice(levels: Any) -> list[str]:
    """Such as F and f, or F and female."""
    plain = [level.strip().casefold() for level in levels[:_FEW]]
    initials = {a for a in plain if len(a) == 1 and sum(b.startswith(a) for b in plain) == 2}
    initials = {a for a in initials if a.isalpha() and any(len(b) > 3 and b[0] == a for b in plain)}
    twins = (plain.count(a) > 1 or (len(initials) > 1 and a[:1] in initials) for a in plain)
    return [level for level, twin in zip(levels, twins, strict=False) if twin]


def _two_sets_of_levels(column: Column, site: Integers, names: Any) -> Iterator[str]:
    size = len(column.levels)
    table = np.bincount(site * size + column.coded[1], minlength=len(names) * size)
    table = table.reshape(len(names), size)
    mixed = np.flatnonzero((table > 0).sum(axis=1) > 1)
    seen = table[mixed] > 0
    if size < 3 or len(mixed) < 2 or seen.all(axis=1).any():
        return
    first = seen[seen.sum(axis=1).argmax()]
    others = (seen & ~first).any(axis=1)
    expected = np.outer(table[mixed].sum(axis=1), table[mixed].sum(axis=0)) / table[mixed].sum()
    statistic = ((table[mixed] - expected) ** 2 / np.maximum(expected, 1e-9)).sum()
    if others.any() and chdtrc((len(mixed) - 1) * (size - 1), statistic) < 100 * _CHANCE:
        second = seen[others].any(axis=0)
        if (first & second).sum() <= (first.sum() - 1 if column.numeric else 0):
            one, two = (_shown(column.levels[each]) for each in (first, second))
            yield (
                f"The column {column.name!r} seems coded in two ways: as {two} at the site "
                f"{listed(names[mixed[others]], 3)}, and as {one} elsewhere. Use one coding."
            )


def _two_units(column: Column, site: Integers, names: Any) -> Iterator[str]:
    sizes, present = np.abs(column.values), np.flatnonzero(np.bincount(site) >= 3)
    typical = np.array([_middle(sizes[site == each]) for each in present])
    order = np.argsort(typical)[np.sort(typical) > 0]
    if len(order) < 2:
        return
    cut = int((typical[order[1:]] / typical[order[:-1]]).argmax()) + 1
    small, large = (sizes[np.isin(site, present[part])] for part in np.split(order, [cut]))
    if _middle(large) < UNIT_RATIO * _middle(small):
        return
    above = np.searchsorted(np.sort(small), large).mean() / len(small)  # Mann and Whitney's
    z = (above - 0.5) * np.sqrt(12 * len(small) * len(large) / (len(small) + len(large) + 1))
    if above > 0.9 and ndtr(-z) < 10 * _CHANCE:
        fewer = order[cut:] if len(large) < len(small) else order[:cut]
        yield (
            f"The column {column.name!r} seems to be in two units: it is typically "
            f"{_middle(small):.3g} at some sites and {_middle(large):.3g} at others. Check the "
            f"site {listed(names[present[fewer]], 3)}."
        )


def _middle(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _shown(levels: Any) -> str:
    return "/".join(f"{level:g}" if isinstance(level, float) else str(level) for level in levels)
