"""Check each column of the subjects table for values that would be misread.

The checks find identifiers, misspelled or numbered categories, missing-value codes, and columns
with two codings or two units. For later scans, they find values that are unlike those of training.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median_high
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from slacc._utils import Flags, Floats, Integers
from slacc.checking import finding
from slacc.exceptions import listed
from slacc.model.column import Column
from slacc.model.inputs import as_text

USE_FORMULA = "Name the effects to keep with --formula (formula in Python and in the config)."
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}([ T].*)?")
_NAMES = {
    "a date": {"date", "datetime", "timestamp", "dob", "birthdate"},
    "an id": {"id", "uid", "guid", "eid", "mrn", "subjectkey", "subid", "subjid", "unnamed"},
    "remarks": {"remark", "remarks", "comment", "comments", "note", "notes"},
}
_MANY = 20  # Text with more levels than this may be an identifier.

_RARE = 0.2  # A misspelling is at most this common, relative to the intended spelling.
_SHOWN = 3
_LONE_LETTER = re.compile(
    r"(?<![A-Za-z])(?:[A-Za-z]|[IVX]+)(?![A-Za-z])|(?<=[a-z])[A-Z]$|^[a-z](?=[A-Z])"
)

_CODE = re.compile(r"-[1-9]|-?(9+|9+[5-8]|([5-8])\2{2,}|99+\.9+)|-(66|77|88|121|818)")
_FEW = 8  # A column with more levels than this is taken to be a measurement.
_NEVER_ZERO = {"age", "iq", "fiq", "bmi", "height", "weight", "icv", "tiv", "etiv", "volume"}
_TIME_WORDS = {"age", "year", "years", "months", "visit", "session", "wave", "timepoint"}
_CHANCE = 1e-5  # A study has many sites and columns, and false alarms should be rare.
_UNIT_RATIO = 6  # This is half of the ratio between years and months.

Profile = dict[str, Any]  # It holds only values that JSON can store.


def identifier_kind(column: Column) -> str | None:
    """Say whether the column looks like an id, a date or remarks, or return None."""
    levels = len(column.levels)
    count = len(column.values)
    named = next((kind for kind, words in _NAMES.items() if words & column.words), None)
    if named == "remarks" and not column.numeric:
        return named
    if column.numeric:
        # An id gives each scan its own whole number, and most of them follow one another.
        numbered = levels >= max(count, 3 * _MANY) and not (column.levels % 1).any()
        if numbered and (np.diff(column.levels) == 1).mean() > 0.5:
            return "an id"
        return named if named != "remarks" and levels > count / 4 else None
    if levels and all(_DATE.fullmatch(level) for level in column.levels[:5]):
        return "a date"
    if (levels > _MANY and levels > count / 10) or (levels > 5 and levels > count / 2):
        return named or "an id or remarks"
    sparse_text = count < len(column.known) / 2 and any(" " in level for level in column.levels)
    return "remarks" if sparse_text else None


def identifier_message(column: Column) -> str:
    """Say that a column with an `identifier_kind` would be used as a covariate."""
    taken = "a number" if column.numeric else f"{len(column.levels)} categories"
    text = f"looks like {identifier_kind(column)}, and would be kept as an effect of {taken}."
    return column.finding("identifier", f"{text} {USE_FORMULA}")


def rare_spellings(labels: Any, name: str, among: Any = None) -> Iterator[str]:
    """Find rare labels of the column `name` that resemble a common one.

    `among` limits the labels that are suspected.
    """
    suspects = set(labels if among is None else among)
    # Labels with other digits are other things, such as the sites UM_1 and UM_2.
    by_digits = defaultdict(list)
    for level, count in Counter(sorted(map(str, labels))).most_common():
        digits = tuple(int(number) for number in re.findall(r"\d{1,18}", level))
        by_digits[digits].append((level, count))
    misspellings = []
    for group in by_digits.values():
        for rare, few in group:
            for common, many in group:
                if few > _RARE * many or rare not in suspects:
                    break
                if _resembles(rare, common):
                    misspellings.append(f"{rare!r} ({few} of them) beside {common!r} ({many})")
                    break
    if misspellings:
        rest = f", and {len(misspellings) - _SHOWN} more" if len(misspellings) > _SHOWN else ""
        yield finding(
            "spelling",
            f"The column {name!r} has a rare spelling, which counts as a category of its own: "
            f"{', '.join(misspellings[:_SHOWN])}{rest}. If they are the same, spell them one way.",
            name,
        )


def missing_codes(column: Column, usual: Any = ()) -> Flags:
    """Find the values, such as -999, that look like codes for a missing value.

    Such a value must lie far from the rest. `usual` adds values that are known to be real.
    """
    levels = column.levels if column.numeric else np.empty(0)
    ends = np.union1d(levels[:3], levels[-3:])
    suspects = [value for value in ends if _CODE.fullmatch(f"{value:.12g}")]
    negative = levels[levels < 0]
    if len(negative) <= 4 and all(_CODE.fullmatch(f"{value:.12g}") for value in negative):
        suspects += list(negative)
    if column.words & _NEVER_ZERO and len(levels) > _FEW and np.mean(column.values == 0) < 0.1:
        suspects += list(levels[levels == 0])
    rest = np.union1d(np.setdiff1d(levels, suspects), usual)
    if len(rest) < 2 or not suspects:
        return np.zeros(len(column.values), bool)
    width = rest[-1] - rest[0]
    step = np.median(np.diff(rest))

    def stands_apart(value: float) -> bool:
        gap = max(rest[0] - value, value - rest[-1])
        if value == 0:
            return bool(gap > max(width / 5, 5 * step))
        if -9 <= value < 0:
            return bool(rest[0] >= 0 and not _continues_below_zero(column, rest, step))
        if value < 0 <= rest[0]:
            return True
        if abs(value) > 9:
            return bool(gap > width / 2)
        return bool(gap > 2 * width or (gap >= 3 * step and (column.values == value).sum() >= 4))

    return np.isin(column.values, [value for value in suspects if stands_apart(value)])


def without_codes(column: Column) -> Column:
    """Return the column without the values that look like codes for a missing value."""
    coded = missing_codes(column)
    return column.without(coded) if coded.any() else column


def informative_columns(table: pd.DataFrame) -> Iterator[Column]:
    """Yield the columns that have values and are no ids, dates or remarks, `without_codes`."""
    for column in Column.all_of(table):
        if len(column.values) and not identifier_kind(column):
            yield without_codes(column)


def coded_values(column: Column, rows: Flags) -> Iterator[str]:
    """Say that the values in any of these rows look like codes for a missing value."""
    if codes := [f"{value:.12g}" for value in np.unique(column.values[rows])]:
        yield column.finding(
            "values",
            f"holds {' and '.join(codes)} for {column.who(rows)}, which looks like a code for a "
            f"missing value and would be used as a number. Declare it with --na-values="
            f"{','.join(codes)} (na_values in read_study and the config), and leave those scans "
            "out with --skip-incomplete.",
        )


def gross_values(column: Column) -> Iterator[str]:
    """Find values that are far from all others, as a typing error would be.

    Many measurements have a long tail, so a value must also be far on a logarithmic scale.
    """
    levels = column.levels
    if not column.numeric or len(levels) < 4:
        return
    values = column.values
    trimmed = max(1, len(levels) // 20)
    low, high = levels[trimmed * (len(levels) > _FEW)], levels[-1 - trimmed]
    chance = 1 + 30 / len(values)  # Few values cover less of the range that there is.
    beyond = np.maximum(low - values, values - high) / (high - low)
    if low < 0:
        far = beyond > 6 * chance
    else:
        offset = levels[levels > 0][0]
        logs = np.log(np.maximum([low, high, *values], 0) + offset)
        far = (beyond > 2 * chance) & (
            (values < low) | (logs[2:] - logs[1] > chance * np.ptp(logs[:2]))
        )
    if far.any():
        yield column.finding(
            "values",
            f"is {values[far][0]:.6g} for {column.who(far)}, where most lie from {low:.4g} to "
            f"{high:.4g}. Correct it, or if it means a missing value, declare it with --na-values.",
        )


def two_codings(column: Column, sites: Any) -> Iterator[str]:
    """Find a column that has two spellings, two codings or two units."""
    if not column.numeric and (twins := _spelled_twice(column.levels)):
        yield column.finding("spelling", f"has the categories {listed(twins)}. Spell each one way.")
    elif not column.numeric and (misspellings := list(rare_spellings(column.values, column.name))):
        yield from misspellings
    elif len(column.levels) <= _FEW:
        yield from _two_sets_of_levels(column, *column.by_site(sites))
    elif column.numeric:
        yield from _two_units(column, *column.by_site(sites))


def profile(column: Column) -> Profile:
    """Summarize a numeric covariate of the training study.

    The range is rounded outwards, so that it reveals no participant's value.
    """
    low, high = column.levels[[0, -1]]
    if len(column.levels) > 2:
        step = 10 ** np.floor(np.log10((high - low) / 10))
        low, high = np.floor(low / step) * step, np.ceil(high / step) * step
    size = float(f"{np.abs(column.values).mean():.2g}")
    found = {"low": float(low), "high": float(high), "size": size, "count": len(column.values)}
    return found | {"binary": len(column.levels) == 2}


def unlike_training(column: Column, trained: Profile) -> Iterator[str]:
    """Check the values of scans that come to a fitted model."""
    values = column.values
    low, high = trained["low"], trained["high"]
    if not (column.numeric and len(values)):
        return
    span = f"{low:.6g} to {high:.6g}"
    beyond = np.maximum(low - values, values - high)
    ratio = max(np.abs(values).mean(), 1e-300) / trained["size"]
    # A small training set covers less of the range that there is.
    far = beyond > (high - low) * (0.5 + 10 / trained["count"])
    if trained["binary"]:
        if (other := ~np.isin(values, [low, high])).any():
            yield column.finding(
                "coding",
                f"was {low:g} or {high:g} in training, and is {values[other][0]:g} for "
                f"{column.who(other)}. Is it coded in another way?",
            )
    elif max(ratio, 1 / ratio) >= _UNIT_RATIO and (
        ((beyond > 0).all() and low > (high - low) / 20)
        or (len(values) >= 10 and ((beyond > 0).mean() > 0.5 or low < 0 < high))
    ):
        yield column.finding(
            "coding",
            f"seems to be in another unit: it runs from {values.min():.6g} to {values.max():.6g} "
            f"for {column.who(np.ones(len(values), bool))}, and in training from {span}. Give it "
            "as in training.",
        )
    elif far.any():
        # A kept effect acts on a scan only through its site's scale, so a small error is harmless.
        # Head motion has a long tail.
        limit = 5 if column.is_motion else 1.5
        yield column.finding(
            "range" if beyond.max() > (high - low) * (limit + 10 / trained["count"]) else "beyond",
            f"lies far outside its training range, {span}, for {column.who(far)} (such as "
            f"{values[beyond.argmax()]:.6g}), so the formula extrapolates. Check its unit, or "
            "refit with such subjects.",
        )


def sites_outside(column: Column, sites: Any, trained: Profile) -> Iterator[str]:
    """Find new sites most of whose participants lie outside the training range."""
    if not column.numeric or trained["binary"]:
        return
    low, high = trained["low"], trained["high"]
    outside = pd.Series((column.values < low) | (column.values > high)).groupby(sites[column.known])
    most = (outside.mean() > 0.5) & (outside.sum() >= 3)
    if most.any():
        yield column.finding(
            "range",
            f"lies outside its training range, {low:.6g} to {high:.6g}, for most participants of "
            f"the new site {listed(most.index[most])}. The formula extrapolates there, and its "
            "error is removed as if it were a site effect. Refit the model with such participants.",
        )


def _continues_below_zero(column: Column, rest: Floats, step: float) -> bool:
    """Tell whether a column's few small negative values belong to the scale of the `rest`."""
    values = column.values
    negative = values[(values < 0) & (values >= -9)]
    if negative.min() == -rest[-1] and len(set(negative)) >= min(len(rest) - 1, 3):
        return True  # a symmetric scale, such as -2 to 2
    if (rest[-1] <= 1 and negative.min() == -1) or column.words & {"change", "delta", "diff"}:
        return True
    if rest[0] - negative.max() > 3 * max(step, 1):
        return False
    # A measurement grows rarer as it nears its negative values, and skips none that is common.
    counts = pd.Series(values).value_counts()
    skips = any(counts[each] >= 3 and each + 1 not in counts for each in set(negative))
    tapers = counts.get(rest[0], 0) < 0.6 * counts.max() or counts.max() < 8
    return not skips and bool(tapers or -2 in negative or len(negative) > len(values) / 5)


def _resembles(rare: str, common: str) -> bool:
    """Tell whether the rare label looks like a misspelling of the common one."""
    first, second = _plain(rare), _plain(common)
    if first == second:
        return bool(first)
    # Labels that differ in a lone letter or numeral are other things, as SiteA and Type II are.
    stems = {_plain(_LONE_LETTER.sub("", label)) for label in (rare, common)}
    if len(stems) == 1 and min(len(first), len(second)) > 1:
        return False
    if re.sub(r"(\D)\1", r"\1", first) == second and len(second) > 1:  # a key struck twice
        return True
    short, long = sorted([first, second], key=len)
    longer = common if long == second else rare
    # Acronyms that differ by a letter are other things, such as MCI and EMCI.
    if longer.isupper() and len(long) <= 4:
        return False
    if long.isalpha() and long.startswith(short) and len(long) > 3:
        abbreviated = short == first and len(short) > 2 and longer[1:].islower()
        if len(short) == 1 or abbreviated:
            return True
    # A leading "a" negates, as in "atypical".
    return len(long) > 3 and long != f"a{short}" and _one_typo_apart(short, long)


def _plain(label: str) -> str:
    """Drop case, accents, spaces and punctuation, but keep signs, as in A+ and A-."""
    letters = unicodedata.normalize("NFKD", label).casefold()
    return re.sub(r"[^\w+<>=-]|_|(?<=\w)-(?=\w)", "", letters)


def _one_typo_apart(short: str, long: str) -> bool:
    """Tell whether one letter was dropped, changed, or swapped with the next."""
    start = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    short = short[start:]
    long = long[start:]
    if not long[:1].isalpha():
        return False
    swapped = long[1:2] + long[0] + long[2:]
    return short in (long[1:], swapped) or (len(short) == len(long) and short[1:] == long[1:])


def _spelled_twice(levels: Any) -> list[str]:
    """Find categories that have two spellings, such as F and f, or F and female."""
    plain = [level.strip().casefold() for level in levels[:_FEW]]
    initials = {a for a in plain if len(a) == 1 and sum(b.startswith(a) for b in plain) == 2}
    initials = {a for a in initials if a.isalpha() and any(len(b) > 3 and b[0] == a for b in plain)}
    twins = (plain.count(a) > 1 or (len(initials) > 1 and a[:1] in initials) for a in plain)
    return [level for level, twin in zip(levels, twins, strict=False) if twin]


def _two_sets_of_levels(column: Column, names: Any, site: Integers) -> Iterator[str]:
    """Find sites that use other levels than the rest, such as 1/2 for 0/1."""
    size = len(column.levels)
    table = np.bincount(site * size + column.coded[1], minlength=len(names) * size)
    table = table.reshape(len(names), size)
    mixed = (table > 0).sum(axis=1) > 1
    table, seen = table[mixed], table[mixed] > 0
    if size < 3 or len(table) < 2 or seen.all(axis=1).any():
        return
    first = seen[seen.sum(axis=1).argmax()]
    others = (seen & ~first).any(axis=1)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    statistic = ((table - expected) ** 2 / np.maximum(expected, 1e-9)).sum()
    if others.any() and chdtrc((len(table) - 1) * (size - 1), statistic) < 100 * _CHANCE:
        one, two = column.levels[first], column.levels[seen[others].any(axis=0)]
        shared = np.isin(one, two).sum()
        # Sites may recruit other groups or ages. But then their numbers are no shifted copy.
        if column.is_diagnosis or size > 4:
            shifted = column.numeric and len(one) == len(two) and not np.ptp(one - two)
            recoded = shifted or not shared
        else:
            recoded = shared < (len(one) if column.numeric else 1)
        if recoded and not (column.numeric and column.words & _TIME_WORDS):
            yield column.finding(
                "coding",
                f"seems coded in two ways: as {'/'.join(as_text(two))} at the site "
                f"{listed(names[mixed][others], 3)}, and as {'/'.join(as_text(one))} elsewhere. "
                "Use one coding.",
            )


def _two_units(column: Column, names: Any, site: Integers) -> Iterator[str]:
    """Find sites whose values are many times those of the others."""
    sizes = np.abs(column.values)
    present = np.flatnonzero(np.bincount(site) >= 3)
    typical = np.array([median_high(sizes[site == each]) for each in present])
    order = np.argsort(typical)[np.sort(typical) > 0]
    if len(order) < 2:
        return
    cut = int((typical[order[1:]] / typical[order[:-1]]).argmax()) + 1
    small, large = (sizes[np.isin(site, present[part])] for part in np.split(order, [cut]))
    ratio = median_high(large) / median_high(small)
    # One site may have scanned children, and another old people.
    in_years = "age" in column.words and column.levels[0] >= 0 and column.levels[-1] <= 110
    if ratio < _UNIT_RATIO or (in_years and not 10 < ratio < 14):
        return
    above = np.searchsorted(np.sort(small), large).mean() / len(small)  # Mann-Whitney U
    z = (above - 0.5) * np.sqrt(12 * len(small) * len(large) / (len(small) + len(large) + 1))
    if above > 0.9 and ndtr(-z) < 10 * _CHANCE:
        fewer = order[cut:] if len(large) < len(small) else order[:cut]
        yield column.finding(
            "coding",
            f"seems to be in two units: it is typically {median_high(small):.3g} at some sites and "
            f"{median_high(large):.3g} at others. Check the site "
            f"{listed(names[present[fewer]], 3)}.",
        )
