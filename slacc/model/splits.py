"""Random splits of a study within each site, for held-out scans and cross-validation.

If `subjects` is given, all scans of a participant stay together.
"""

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
    """Choose the held-out scans, as a mask, (n,).

    They belong to `fraction` of the participants, rounded up and shared out among the sites.
    """
    participant = _numbered(subjects, len(sites))
    return _trainable(
        _drawn(_first_sites(sites, participant), fraction, seed)[participant],
        sites,
        covariates,
        participant,
    )


def stratified_folds(
    sites: NDArray[Any], folds: int, seed: int, subjects: NDArray[Any] | None = None
) -> Integers:
    """Return each scan's fold, (n,), by dealing out each site's shuffled participants."""
    if folds < 2:
        raise InputError(f"folds must be at least 2, got {folds!r}.")
    participant = _numbered(subjects, len(sites))
    homes = _first_sites(sites, participant)
    order = np.lexsort((np.random.default_rng(seed).random(len(homes)), homes))
    return (np.argsort(order) % folds)[participant]


def site_folds(
    sites: NDArray[Any],
    covariates: pd.DataFrame,
    folds: int,
    seed: int,
    subjects: NDArray[Any] | None = None,
) -> Integers:
    """Return each scan's fold for the cross-validation of supplement D.

    A scan that every training set needs has the fold -1.
    """
    fold = stratified_folds(sites, folds, seed, subjects)
    participant = _numbered(subjects, len(sites))
    for k in range(folds):
        fold[(fold == k) & ~_trainable(fold == k, sites, covariates, participant)] = -1
    return fold


def shuffled_sites(
    sites: NDArray[Any], rng: np.random.Generator, subjects: NDArray[Any] | None = None
) -> NDArray[Any]:
    """Permute the sites, (n,). A participant's scans get the site of another's first scan."""
    participant = _numbered(subjects, len(sites))
    return rng.permutation(_first_sites(sites, participant))[participant]


def first_scans(subjects: NDArray[Any]) -> Flags:
    """Return a mask, (n,), of each participant's first row."""
    return ~pd.Series(subjects).duplicated().to_numpy()


def _drawn(sites: NDArray[Any], fraction: float, seed: int | list[int]) -> Flags:
    """Draw `fraction` of the rows, in proportion to the size of each site."""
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


def _numbered(subjects: NDArray[Any] | None, count: int) -> Integers:
    """Number each scan's participant, in order of appearance."""
    return np.arange(count) if subjects is None else pd.factorize(np.asarray(subjects))[0]


def _first_sites(sites: NDArray[Any], participant: Integers) -> NDArray[Any]:
    """Return the site of each participant's first scan."""
    return np.asarray(sites)[first_scans(participant)]


def _trainable(
    held_out: Flags, sites: NDArray[Any], covariates: pd.DataFrame, participant: Integers
) -> Flags:
    """Move back to training the participants without whom a site or category is not learned."""
    held_out = held_out.copy()
    groupings = [(np.asarray(sites), _LEAST_TRAINING)]
    for _, column in covariates.items():
        levels = column.nunique()
        # A text column with a value for nearly everyone is an identifier, not a category.
        if levels == 2 or (column.dtype.kind not in "iuf" and levels <= len(column) / 4):
            groupings.append((pd.factorize(column)[0], 1))
    for labels, least in groupings:
        for label in np.unique(labels):
            members = labels == label
            needed = max(least - len(np.unique(participant[members & ~held_out])), 0)
            held_out[np.isin(participant, pd.unique(participant[members & held_out])[:needed])] = (
                False
            )
    return held_out
