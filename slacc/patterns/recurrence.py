"""Find the patterns that several fits have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slacc._utils import Flags, Floats, Integers
from slacc.model.posterior import unit_columns

_SAME = 0.9  # the cosine at which a fit has found a pattern
_DISTINCT = 0.8  # no two reported patterns are closer
_LEAST_SHARE = 1 / 3  # of the fits: a local optimum often hides a weak pattern from one
_AVERAGING_STEPS = 3


@dataclass(frozen=True)
class Recurring:
    patterns: Floats  # (V, K)
    stability: Floats  # (K,), falling
    selection: Floats  # (V, K)


def recurring(fits: Sequence[Floats]) -> Recurring:
    """From each fit's unit patterns, (V, L), where L may differ.

    Every pattern of every fit is moved to the average of its matches. The one with the best
    support is reported, its matches are taken out, and the rest go round again.
    """
    pool = np.zeros((len(fits), max(1, *(fit.shape[1] for fit in fits)), len(fits[0])))
    for padded, fit in zip(pool, fits, strict=True):
        padded[: fit.shape[1]] = fit.T
    least = max(2, int(np.ceil(_LEAST_SHARE * len(fits) - 1e-9)))
    centres = np.hstack(fits)
    groups: list[Floats] = []
    while True:
        for _ in range(_AVERAGING_STEPS):
            matches, cosines, _ = _nearest(pool, centres)
            found = cosines >= _SAME
            sums = np.einsum("rk,rkv->vk", found, matches)
            centres = unit_columns(sums[:, found.any(axis=0)])
        matches, cosines, places = _nearest(pool, centres)
        found = cosines >= _SAME
        eligible = found.sum(axis=0) >= least
        if not eligible.any():
            return _summary(groups, len(fits), len(fits[0]))
        best = int(((cosines * found).sum(axis=0) * eligible).argmax())
        groups.append(matches[found[:, best], best])
        pool[found[:, best], places[found[:, best], best]] = 0
        centres = centres[:, eligible]


def _nearest(pool: Floats, centres: Floats) -> tuple[Floats, Floats, Integers]:
    """Each fit's nearest pattern to each centre, (R, K, V), with its cosine and its index."""
    signed = pool @ centres
    places = np.abs(signed).argmax(axis=1)
    cosines = np.take_along_axis(signed, places[:, None], axis=1)[:, 0]
    matches = pool[np.arange(len(pool))[:, None], places] * np.sign(cosines)[..., None]
    return matches, np.abs(cosines), places


def _summary(groups: list[Floats], n_fits: int, n_regions: int) -> Recurring:
    """Average each group, on the loadings that at least half of it selects."""
    groups = sorted(groups, key=len, reverse=True)
    patterns, selection = np.zeros((2, n_regions, len(groups)))
    kept: Flags = np.zeros(len(groups), dtype=bool)
    for column, group in enumerate(groups):
        selection[:, column] = (group != 0).mean(axis=0)
        mean = group.mean(axis=0) * (selection[:, column] >= 0.5)
        if np.count_nonzero(mean) >= 2:
            mean /= np.linalg.norm(mean) * np.sign(mean[np.abs(mean).argmax()])
            kept[column] = (np.abs(mean @ patterns[:, kept]) < _DISTINCT).all()
            patterns[:, column] = mean + 0.0  # clears -0.0
    stability = np.array([len(group) / n_fits for group in groups])
    return Recurring(patterns[:, kept], stability[kept], selection[:, kept])
