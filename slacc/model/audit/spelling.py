"""Categories that are probably one, spelled in two ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

_RARE = 0.2  # a slip is at most this common, beside the spelling that was meant
_SHOWN = 3
_LONE_LETTER = re.compile(
    r"(?<![A-Za-z])(?:[A-Za-z]|[IVX]+)(?![A-Za-z])|(?<=[a-z])[A-Z]$|^[a-z](?=[A-Z])"
)


def rare_spellings(labels: Any, what: str, among: Any = None) -> Iterator[str]:
    """Warn of rare labels that resemble a common one.

    `what` begins the message, and `among` limits the labels that are suspected.
    """
    suspects = set(labels if among is None else among)
    levels, counts = np.unique(labels, return_counts=True)
    # Labels with other digits are other things, such as the sites UM_1 and UM_2.
    by_digits = defaultdict(list)
    for index in np.argsort(-counts, kind="stable"):
        level = str(levels[index])
        digits = tuple(int(number) for number in re.findall(r"\d{1,18}", level))
        by_digits[digits].append((level, int(counts[index])))
    slips = []
    for group in by_digits.values():
        for rare, few in group:
            for common, many in group:
                if few > _RARE * many or rare not in suspects:
                    break
                if _resembles(rare, common):
                    slips.append(f"{rare!r} ({few} of them) beside {common!r} ({many})")
                    break
    if slips:
        rest = f", and {len(slips) - _SHOWN} more" if len(slips) > _SHOWN else ""
        yield (
            f"{what} has a rare spelling, which counts as a category of its own: "
            f"{', '.join(slips[:_SHOWN])}{rest}. If they are the same, spell them one way."
        )


def _resembles(rare: str, common: str) -> bool:
    first = _plain(rare)
    second = _plain(common)
    if first == second:
        return bool(first)
    if _lettered(rare, common) and min(len(first), len(second)) > 1:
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
    return len(long) > 3 and long != f"a{short}" and _one_slip_apart(short, long)


def _plain(label: str) -> str:
    """Drop case, accents, spaces and punctuation, but keep signs, as in A+ and A-."""
    letters = unicodedata.normalize("NFKD", label).casefold()
    return re.sub(r"[^\w+<>=-]|_|(?<=\w)-(?=\w)", "", letters)


def _lettered(first: str, second: str) -> bool:
    """Tell whether the labels differ only in a lone letter or numeral, as in SiteA or Type II."""
    return _plain(_LONE_LETTER.sub("", first)) == _plain(_LONE_LETTER.sub("", second))


def _one_slip_apart(short: str, long: str) -> bool:
    """Tell whether one letter was dropped, changed, or swapped with the next."""
    start = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    short = short[start:]
    long = long[start:]
    if not long[:1].isalpha():
        return False
    swapped = long[1:2] + long[0] + long[2:]
    return short in (long[1:], swapped) or (len(short) == len(long) and short[1:] == long[1:])
