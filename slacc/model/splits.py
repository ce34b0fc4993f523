"""A sample of scans, and its random splits into training and held-out scans or into folds.

Splits are drawn within each site. If `subjects` is given, all scans of a participant stay together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import row_blocks, take_rows
from slacc._utils import Flags, Floats, Integers
from slacc.connectivity.edges import Layout
from slacc.model.inputs import Inputs

# In a very large study, only a part of each site is evaluated. These sizes count scans x edges.
MOST_EVALUATED = 80_000_000  # held-out values: 1,000 scans of 400 regions
MOST_COMPARED = 120_000_000  # training values for the other methods: 1,500 scans of 400 regions
# With few regions the scans limit both, because their inner products are held in memory.
MOST_SCANS = 5_000

_LEAST_TRAINING = 2  # subjects per site


@dataclass(frozen=True)
class Sample:
    """Scans as rows of values, with their sites, covariates and participants.

    The estimator's `Inputs` are checked, and tied to a number of regions. A sample is not, because
    the evaluation often replaces its values: with a method's output, with another scale, or with a
    few chosen edges. `inputs` converts a sample for the estimator.

    Attributes
    ----------
    edges : ndarray of shape (n_scans, n_values)
        Usually the lower triangles in the modelled space, such as Fisher z. Where a function asks
        for packed matrices, these are the input's own values, with the diagonal. NaN is missing.
    sites : ndarray of shape (n_scans,)
        Site of each scan.
    covariates : DataFrame with n_scans rows
        The covariates, indexed by the scans' names.
    subjects : ndarray of shape (n_scans,) or None
        Participant of each scan. If None, each scan is from a different participant.
    """

    edges: Floats
    sites: NDArray[np.str_]
    covariates: pd.DataFrame
    subjects: NDArray[Any] | None = field(default=None, kw_only=True)

    def rows(self, chosen: Flags | slice) -> "Sample":
        """Return the scans that a boolean mask selects, or a slice of them without a copy."""
        edges = self.edges[chosen] if isinstance(chosen, slice) else take_rows(self.edges, chosen)
        subjects = None if self.subjects is None else self.subjects[chosen]
        return Sample(edges, self.sites[chosen], self.covariates.iloc[chosen], subjects=subjects)

    def parts(self) -> Iterator["Sample"]:
        """Yield successive blocks of scans, without copying them."""
        return (self.rows(rows) for rows, _ in row_blocks(self.edges))

    @property
    def packing(self) -> Layout:
        """The layout of the values, if they are packed matrices."""
        return Layout.of_edges(self.edges.shape[1], diagonal=True)

    @property
    def participants(self) -> NDArray[Any]:
        """The participant of each scan, also where `subjects` is None."""
        return np.arange(len(self.sites)) if self.subjects is None else self.subjects

    @property
    def labels(self) -> dict[str, Any]:
        """The sites, covariates and subjects, as keyword arguments."""
        return {"sites": self.sites, "covariates": self.covariates, "subjects": self.participants}

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that pass these scans to the estimator's methods."""
        subjects = {} if self.subjects is None else {"subjects": self.subjects}
        return {"X": self.edges, "sites": self.sites, "covariates": self.covariates} | subjects

    def inputs(self) -> Inputs:
        """Check the sample, and convert it to the estimator's `Inputs`."""
        return Inputs.of(
            self.edges, self.sites, self.covariates, False, self.subjects, keep_missing=True
        )

    def held_out(self, fraction: float, seed: int | list[int]) -> Flags:
        """Draw a fraction of each site's participants, and return a mask of their scans."""
        return hold_out(self.sites, self.covariates, fraction, seed, self.subjects)

    def one_each(self, seed: int, at_each_site: bool = True) -> Flags:
        """Draw one scan of each participant, for tests that need independent rows.

        With `at_each_site`, a travelling subject keeps one scan at every site.
        """
        keys = [self.participants, self.sites] if at_each_site else [self.participants]
        order = np.random.default_rng(seed).permutation(len(self.sites))
        chosen = np.empty(len(order), bool)
        chosen[order] = first_scans(pd.MultiIndex.from_arrays(keys).factorize()[0][order])
        return chosen

    def at_most(self, values: int, among: Flags, seed: int, scans: int = MOST_SCANS) -> Flags:
        """Reduce the mask `among` within each site, to about so many values or so many scans."""
        share = min(values / self.edges.shape[1], scans) / int(among.sum())
        if share >= 1:
            return among
        chosen = among.copy()
        chosen[among] = ~hold_out(
            self.sites[among], self.covariates[among], 1 - share, seed, self.participants[among]
        )
        return chosen


@dataclass(frozen=True)
class Split:
    """One numbered split of a study into training and held-out participants."""

    number: int
    test_fraction: float
    seed: int

    def held_out(self, sample: Sample) -> Flags:
        """Return a mask of the held-out scans. It is the same in every job that asks for it."""
        return sample.held_out(self.test_fraction, [self.seed, self.number])

    @property
    def draw(self) -> int:
        """The seed of the folds and shuffles that the metrics use."""
        return int(np.random.default_rng([self.seed, self.number, 1]).integers(2**31))

    def evaluated(self, sample: Sample) -> Flags:
        """Return a mask of the held-out scans, or of a part of them in a very large study."""
        return sample.at_most(MOST_EVALUATED, self.held_out(sample), self.draw)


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
    drawn = _drawn(_first_sites(sites, participant), fraction, seed)
    return _trainable(drawn[participant], sites, covariates, participant)


def stratified_folds(
    sites: NDArray[Any], folds: int, seed: int, subjects: NDArray[Any] | None = None
) -> Integers:
    """Return each scan's fold, (n,), by dealing out each site's shuffled participants."""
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


def home_sites(sites: NDArray[Any], subjects: NDArray[Any]) -> NDArray[Any]:
    """Return for each scan the site of its participant's first scan."""
    participant = _numbered(subjects, len(sites))
    return _first_sites(sites, participant)[participant]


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
            returned = pd.unique(participant[members & held_out])[:needed]
            held_out[np.isin(participant, returned)] = False
    return held_out
