"""Random splits within each site."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc.arrays import Flags, Integers
from slacc.errors import InputError

_LEAST_TRAINING = 2  # subjects per site


def hold_out(
    sites: NDArray[Any], covariates: pd.DataFrame, fraction: float, seed: int | list[int]
) -> Flags:
    """(n,): the held-out subjects, `fraction` of the study rounded up and shared out by site."""
    rng = np.random.default_rng(seed)
    _, site, counts = np.unique(sites, return_inverse=True, return_counts=True)
    shares = counts * fraction
    quotas = np.floor(shares + 1e-9).astype(int)
    spare = int(np.ceil(len(site) * fraction - 1e-9)) - quotas.sum()
    quotas[np.lexsort((rng.random(len(counts)), quotas - shares))[:spare]] += 1
    held_out = np.zeros(len(site), dtype=bool)
    for index, quota in enumerate(quotas):
        held_out[rng.permutation(np.flatnonzero(site == index))[:quota]] = True
    return _trainable(held_out, sites, covariates)


def stratified_folds(sites: NDArray[Any], folds: int, seed: int) -> Integers:
    """(n,): each site's subjects, shuffled and dealt out to the folds in turn."""
    if folds < 2:
        raise InputError(f"folds must be at least 2, got {folds!r}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(sites)), sites))
    return np.argsort(order) % folds


def site_folds(sites: NDArray[Any], covariates: pd.DataFrame, folds: int, seed: int) -> Integers:
    """Supplement D: each subject's fold, or -1 for one that no training set can spare."""
    fold = stratified_folds(sites, folds, seed)
    for k in range(folds):
        fold[(fold == k) & ~_trainable(fold == k, sites, covariates)] = -1
    return fold


def _trainable(held_out: Flags, sites: NDArray[Any], covariates: pd.DataFrame) -> Flags:
    """Return to training whoever is needed there for each site and each category to be learned."""
    held_out = held_out.copy()
    groupings = [(np.asarray(sites), _LEAST_TRAINING)]
    for _, column in covariates.items():
        levels = column.nunique()
        # A text column with a value for nearly everyone is an identifier, and no category.
        if levels == 2 or (column.dtype.kind not in "iuf" and levels <= len(column) / 4):
            groupings.append((pd.factorize(column)[0], 1))
    for labels, least in groupings:
        for label in np.unique(labels):
            members = labels == label
            lacking = max(least - int((members & ~held_out).sum()), 0)
            held_out[np.flatnonzero(members & held_out)[:lacking]] = False
    return held_out
