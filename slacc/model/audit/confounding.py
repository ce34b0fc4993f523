"""Columns that go with the site, so that one is kept or removed in the other's place."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import fdtrc, ndtr
from scipy.stats import hypergeom, rankdata

from slacc.arrays import Floats, Integers
from slacc.errors import listed
from slacc.model.audit.column import Column
from slacc.model.audit.identifiers import USE_FORMULA
from slacc.model.people import People

_BATCH_WORDS = {
    *("batch", "center", "centre", "coil", "device", "machine", "manufacturer", "protocol"),
    *("scanner", "sequence", "serial", "site", "software", "tesla", "vendor"),
}
_BATCH_NAMES = [{"tr"}, {"te"}, {"repetition", "time"}, {"field", "strength"}, {"voxel", "size"}]
# Shares of a column's variance that lie between sites.
_NEARLY_FIXED, _STRONG = 0.75, 0.25
_APART = 0.75  # one site from the rest, in standard deviations: patients only, among half, are 1
_CHANCE = 1e-4


def looks_like_batch(column: Column) -> bool:
    named = bool(_BATCH_WORDS & column.words) or any(n <= column.words for n in _BATCH_NAMES)
    return named and (not column.numeric or len(column.levels) <= len(column.values) / 4)


def between_sites(matrix: Floats, site: Integers) -> tuple[float, float]:
    """The share of the columns' variance between sites, less that of chance; and its p-value."""
    counts, sums = _by_site(matrix - matrix.mean(axis=0), site)
    total = float(matrix.var(axis=0).sum() * len(matrix))
    sites, left = len(counts) - 1, len(matrix) - len(counts)
    if not (sites and left and total > 0):
        return 0.0, 1.0
    share = min(float((sums**2 / counts[:, None]).sum()) / total, 1 - 1e-12)
    adjusted = 1 - (1 - share) * (sites + left) / left
    return max(adjusted, 0.0), float(fdtrc(sites, left, share / sites / ((1 - share) / left)))


def protected(column: Column, site: Integers, person: Integers) -> Iterator[str]:
    """For a column of the formula."""
    share, p = between_sites(column.matrix, site)
    kept = "whatever the scanner shares with it stays in the data"
    if share >= _NEARLY_FIXED and p < _CHANCE:
        yield (
            f"The covariate {column.name!r} is nearly fixed within sites ({share:.0%} of its "
            f"variance lies between them), so its effect can hardly be told from the site's, and "
            f"{kept}. If it describes the scanner, leave it out. {USE_FORMULA}"
        )
    elif looks_like_batch(column):
        yield (
            f"The covariate {column.name!r} looks like a batch, and its effect is being kept. To "
            f"remove it, make it part of the site's label and leave it out. {USE_FORMULA}"
        )
    elif _changes_with_site(column.matrix, site, person):
        yield (
            f"Within a person, {column.name!r} changes when the site does, so repeated scans "
            "cannot tell its effect from the site's. The fit rests on differences between people."
        )


def left_out(column: Column, site: Integers, names: Any) -> Iterator[str]:
    """For a column that the formula lacks. `site` indexes `names`."""
    if looks_like_batch(column) or len(column.levels) < 2 or len(set(site)) < 2:
        return
    matrix, levels = column.matrix, len(column.levels)
    if column.numeric:  # as ranks, so that a long tail raises no alarm
        matrix = rankdata(matrix, axis=0) if levels > 2 else column.coded[1][:, None] * 1.0
    share, p = between_sites(matrix, site)
    counts, sums = _by_site(matrix, site)
    n, totals, sizes = len(site), matrix.sum(axis=0), counts[:, None]
    spans = sizes * (1 - sizes / n)
    gaps = np.abs(sums - sizes * totals / n) / spans / matrix.std(axis=0)  # a site less the rest
    tails = ndtr(-gaps * np.sqrt(spans))
    if (levels == 2 or not column.numeric) and (gaps >= _APART).any():
        drawn = n, totals, sizes
        tails = np.minimum(hypergeom.cdf(sums, *drawn), hypergeom.sf(sums - 1, *drawn))
    tests = 2 * len(counts) * (1 if column.numeric else levels - 1)
    apart, gaps = ((gaps >= _APART) & (tails * tests < 20 * _CHANCE)).any(axis=1), gaps.max(axis=1)
    if apart.any() or (share >= _STRONG and p < _CHANCE):
        worst = names[np.unique(site)][np.argsort(-gaps)[:1]]
        yield (
            f"The column {column.name!r} differs strongly by site (most at {listed(worst)}) and "
            "is not in the formula, so part of its effect is removed with the site's. If it is "
            "biology, add it to the formula; where a site has one group only, no method can tell "
            "the two apart without others that have both."
        )


def _changes_with_site(matrix: Floats, site: Integers, person: Integers) -> bool:
    people = People.of(person)
    if not people.repeated:
        return False
    changes = people.deviations(matrix)
    moves = people.deviations(np.eye(site.max() + 1)[site])
    total = (changes**2).sum()
    if total <= 1e-12 * (matrix**2).sum() or not moves.any():
        return False
    fit, _, rank, _ = np.linalg.lstsq(moves, changes, rcond=1e-9)
    left = len(site) - len(people) - rank
    return bool(left > 2 and ((moves @ fit) ** 2).sum() / total > 0.9)


def _by_site(matrix: Floats, site: Integers) -> tuple[Floats, Floats]:
    """The counts and the column sums of the sites that are present."""
    counts = np.bincount(site).astype(float)
    sums = np.column_stack([np.bincount(site, column) for column in matrix.T]).astype(float)
    return counts[counts > 0], sums[counts > 0]
