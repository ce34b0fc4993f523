"""Random splits within each site. Given `subjects`, a person's scans stay together."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Flags, Integers
from slacc.exceptions import InputError

_LEAST_TRAINING = 2  # subjects per site


def hold_out(
    sites: NDArray[Any],
    covariates: pd.DataFrame,
    fraction: float,
    seed: int | list[int],
    subjects: NDArray[Any] | None = None,
) -> Flags:
    """(n,): the held-out scans: `fraction` of the people, rounded up and shared out by site."""
    person = _numbered(subjects, len(sites))
    return _trainable(
        _drawn(_homes(sites, person), fraction, seed)[person], sites, covariates, person
    )


def _drawn(sites: NDArray[Any], fraction: float, seed: int | list[int]) -> Flags:
    rng = np.random.default_rng(seed)
    _, site, counts = np.unique(sites, return_inverse=True, return_counts=True)
    shares = counts * fraction
    quotas = np.floor(shares + 1e-9).astype(int)
    spare = int(np.ceil(len(site) * fraction - 1e-9)) - quotas.sum()
    quotas[np.lexsort((rng.random(len(counts)), quotas - shares))[:spare]] += 1
    held_out = np.zeros(len(site), dtype=bool)
    for index, quota in enumerate(quotas):
        held_out[rng.permutation(np.flatnonzero(site == index))[:quota]] = True
    return held_out


def stratified_folds(
    sites: NDArray[Any], folds: int, seed: int, subjects: NDArray[Any] | None = None
) -> Integers:
    """(n,): each site's people, shuffled and dealt out to the folds in turn."""
    if folds < 2:
        raise InputError(f"folds must be at least 2, got {folds!r}.")
    person = _numbered(subjects, len(sites))
    homes = _homes(sites, person)
    order = np.lexsort((np.random.default_rng(seed).random(len(homes)), homes))
    return (np.argsort(order) % folds)[person]


def site_folds(
    sites: NDArray[Any],
    covariates: pd.DataFrame,
    folds: int,
    seed: int,
    subjects: NDArray[Any] | None = None,
) -> Integers:
    """Supplement D: each scan's fold, or -1 for one that no training set can spare."""
    fold, person = stratified_folds(sites, folds, seed, subjects), _numbered(subjects, len(sites))
    for k in range(folds):
        fold[(fold == k) & ~_trainable(fold == k, sites, covariates, person)] = -1
    return fold


def shuffled_sites(
    sites: NDArray[Any], rng: np.random.Generator, subjects: NDArray[Any] | None = None
) -> NDArray[Any]:
    """(n,): each person's scans get the site of another person's first."""
    person = _numbered(subjects, len(sites))
    return rng.permutation(_homes(sites, person))[person]


def first_scans(subjects: NDArray[Any]) -> Flags:
    """(n,): the first row of each person."""
    return ~pd.Series(subjects).duplicated().to_numpy()


def _numbered(subjects: NDArray[Any] | None, count: int) -> Integers:
    """Each scan's person, numbered in order of appearance."""
    return np.arange(count) if subjects is None else pd.factorize(np.asarray(subjects))[0]


def _homes(sites: NDArray[Any], person: Integers) -> NDArray[Any]:
    return np.asarray(sites)[first_scans(person)]


def _trainable(
    held_out: Flags, sites: NDArray[Any], covariates: pd.DataFrame, person: Integers
) -> Flags:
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
            lacking = max(least - len(np.unique(person[members & ~held_out])), 0)
            held_out[np.isin(person, pd.unique(person[members & held_out])[:lacking])] = False
    return held_out
