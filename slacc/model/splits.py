"""Random splits of a sample into training and held-out scans, or into folds.

Splits are drawn within each site, and all scans of a participant stay together.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Flags, Integers
from slacc.model.inputs import Sample

# In a very large study, only a part of each site is evaluated. These sizes count scans x edges.
MOST_EVALUATED = 80_000_000  # held-out values: 1,000 scans of 400 regions
MOST_COMPARED = 120_000_000  # training values for the other methods: 1,500 scans of 400 regions
# With few regions the scans limit both, because their inner products are held in memory.
MOST_SCANS = 5_000

_LEAST_TRAINING = 2  # subjects per site


@dataclass(frozen=True)
class Split:
    """One numbered split of a study into training and held-out participants."""

    number: int
    test_fraction: float
    seed: int

    def held_out(self, sample: Sample) -> Flags:
        """Return a mask of the held-out scans. It is the same in every job that asks for it."""
        return hold_out(sample, self.test_fraction, [self.seed, self.number])

    @property
    def draw(self) -> int:
        """The seed of the folds and shuffles that the metrics use."""
        return int(np.random.default_rng([self.seed, self.number, 1]).integers(2**31))

    def evaluated(self, sample: Sample) -> Flags:
        """Return a mask of the held-out scans, or of a part of them in a very large study."""
        return at_most(sample, MOST_EVALUATED, self.held_out(sample), self.draw)


def hold_out(sample: Sample, fraction: float, seed: int | list[int]) -> Flags:
    """Choose the held-out scans, as a mask, (n,).

    They belong to `fraction` of the participants, rounded up and shared out among the sites.
    """
    participant, homes = _homes(sample.sites, sample.subjects)
    rng = np.random.default_rng(seed)
    _, site, counts = np.unique(homes, return_inverse=True, return_counts=True)
    shares = counts * fraction
    quotas = np.floor(shares + 1e-9).astype(int)
    spare = int(np.ceil(len(site) * fraction - 1e-9)) - quotas.sum()
    quotas[np.lexsort((rng.random(len(counts)), quotas - shares))[:spare]] += 1
    drawn = np.zeros(len(site), dtype=bool)
    for index, quota in enumerate(quotas):
        drawn[rng.permutation(np.flatnonzero(site == index))[:quota]] = True
    return _trainable(drawn[participant], sample)


def at_most(sample: Sample, values: int, among: Any, seed: int, scans: int = MOST_SCANS) -> Flags:
    """Thin the mask `among` (True for all) within sites, to about so many values or scans."""
    chosen = np.ones(len(sample.sites), bool) & among
    if (share := min(values / sample.edges.shape[1], scans) / int(chosen.sum())) < 1:
        labels = replace(sample, edges=np.empty((len(chosen), 0))).rows(chosen)
        chosen[chosen] = ~hold_out(labels, 1 - share, seed)
    return chosen


def stratified_folds(
    sites: NDArray[Any], folds: int, seed: int, subjects: NDArray[Any] | None = None
) -> Integers:
    """Return each scan's fold, (n,), by dealing out each site's shuffled participants."""
    participant, homes = _homes(sites, subjects)
    order = np.lexsort((np.random.default_rng(seed).random(len(homes)), homes))
    return (np.argsort(order) % folds)[participant]


def site_folds(sample: Sample, folds: int, seed: int) -> Integers:
    """Return each scan's fold for the cross-validation of supplement D.

    A scan that every training set needs has the fold -1.
    """
    fold = stratified_folds(sample.sites, folds, seed, sample.subjects)
    for k in range(folds):
        fold[(fold == k) & ~_trainable(fold == k, sample)] = -1
    return fold


def shuffled_sites(sample: Sample, rng: np.random.Generator) -> Sample:
    """Permute the sites. A participant's scans get the site of another's first scan."""
    participant, homes = _homes(sample.sites, sample.subjects)
    return replace(sample, sites=rng.permutation(homes)[participant])


def home_sites(sites: NDArray[Any], subjects: NDArray[Any]) -> NDArray[Any]:
    """Return for each scan the site of its participant's first scan."""
    participant, homes = _homes(sites, subjects)
    return homes[participant]


def _homes(sites: NDArray[Any], subjects: NDArray[Any] | None) -> tuple[Integers, NDArray[Any]]:
    """Number each scan's participant in order of appearance, and give each one's first site."""
    participant = np.arange(len(sites)) if subjects is None else pd.factorize(subjects)[0]
    return participant, sites[np.unique(participant, return_index=True)[1]]


def _trainable(held_out: Flags, sample: Sample) -> Flags:
    """Move back to training the participants without whom a site or category is not learned."""
    held_out = held_out.copy()
    participant, _ = _homes(sample.sites, sample.subjects)
    groupings: list[tuple[Any, int]] = [(sample.sites, _LEAST_TRAINING)]
    for _, column in sample.covariates.items():
        levels = column.nunique()
        # A text column with a value for nearly everyone is an identifier, not a category.
        if levels == 2 or (column.dtype.kind not in "iuf" and levels <= len(column) / 4):
            groupings.append((pd.factorize(column)[0], 1))
    for labels, least in groupings:
        for label in np.unique(labels):
            members = labels == label
            needed = max(least - len(np.unique(participant[members & ~held_out])), 0)
            returned = pd.unique(participant[members & held_out])[:needed]
            held_out[np.isin(participant, returned)] = False
    return held_out
