"""Which two regions a name such as `Insula_L-Insula_R` stands for."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from slacc._utils import Integers
from slacc.exceptions import InputError
from slacc.formats.edge_list import index_pairs

# The longer ones first, since "a--b" also splits at "-".
_JOINS = ("<->", "->", "_to_", " to ", "_x_", "_vs_", "_and_", " - ", "--", "___", "__", "...")
_SIGNS = (", ", *"~|:;,/&\u2013\u2014-_. x")
_LONGEST = 1000  # characters, since a name is split at each of its signs


@dataclass(frozen=True)
class NamedEdges:
    columns: Integers  # which of the names are edges
    regions: list[str]
    ends: Integers  # (p, 2)


@lru_cache(2)  # every subject has the same names
def named_edges(names: tuple[str, ...]) -> NamedEdges | None:
    """None unless most of the names are pairs, and nearly all the pairs of their regions."""
    if max(map(len, names)) > _LONGEST:
        return None
    for reading in _readings(names):
        for join in (*_JOINS, *_SIGNS):
            if sum(join in name for name in reading) > len(names) / 2 and (
                found := _split(reading, join)
            ):
                return found
    return None


def edge_columns(names: Sequence[str]) -> Integers:
    """Those that name pairs, or else those that differ in a number alone, or else all."""
    if named := named_edges(tuple(names)):
        return named.columns
    stems = [re.sub(r"\d+", "#", name) for name in names]
    stem, times = Counter(stems).most_common(1)[0]
    return np.flatnonzero([each == stem or times <= len(names) / 2 for each in stems])


def _readings(names: Sequence[str]) -> Iterator[Sequence[str]]:
    """As they are, and then without a word such as `edge_` that stands before them."""
    yield [re.sub(r"^\((.*)\)$", r"\1", name).replace("'", "") for name in names]
    starts = Counter(match[0] for name in names if (match := re.match(r"[A-Za-z]+[\W_]*", name)))
    for start, _ in starts.most_common(1):
        yield [name.removeprefix(start) if name.startswith(start) else "" for name in names]


def _split(names: Sequence[str], join: str) -> NamedEdges | None:
    """A region's own name may hold the join. The right halves are those that recur most."""
    options = [
        [(name[: m.start()], name[m.end() :]) for m in re.finditer(re.escape(join), name)]
        for name in names
    ]
    counts = Counter(half for splits in options for pair in splits for half in pair if half)

    def recurrence(pair: tuple[str, str]) -> int:
        return min(counts[pair[0]], counts[pair[1]])

    best = {i: max(splits, key=recurrence) for i, splits in enumerate(options) if splits}
    usual = np.median([recurrence(pair) for pair in best.values()])
    pairs = {i: pair for i, pair in best.items() if recurrence(pair) > max(1, usual / 2)}
    if len(pairs) <= len(names) / 2:
        return None
    try:
        regions, ends = index_pairs(list(pairs.values()))
    except InputError:  # too many for regions
        return None
    distinct = len({frozenset(pair) for pair in pairs.values() if pair[0] != pair[1]})
    if len(regions) < 3 or distinct < 0.8 * len(regions) * (len(regions) - 1) / 2:
        return None
    return NamedEdges(np.array(list(pairs)), regions, ends)
