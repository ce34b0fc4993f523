"""Hold a study's scans for the evaluation, and split them into training and held-out sets."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import edge_blocks, from_edge_blocks, row_blocks, take_rows
from slacc._utils import Flags, Floats
from slacc.inference.resampling import site_means
from slacc.model.inputs import Inputs
from slacc.model.splits import first_scans, hold_out

# In a very large study, only a part of each site is evaluated. These sizes count scans x edges.
MOST_EVALUATED = 80_000_000  # held-out values: 1,000 scans of 400 regions
MOST_COMPARED = 120_000_000  # training values for the other methods: 1,500 scans of 400 regions
# With few regions the scans limit both, because their inner products are held in memory.
MOST_SCANS = 5_000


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

    def rows(self, chosen: Flags) -> "Sample":
        """Return the scans that a boolean mask selects."""
        subjects = None if self.subjects is None else self.subjects[chosen]
        edges = take_rows(self.edges, chosen)
        return Sample(edges, self.sites[chosen], self.covariates[chosen], subjects=subjects)

    def parts(self) -> Iterator["Sample"]:
        """Yield successive blocks of scans, without copying them."""
        for rows, block in row_blocks(self.edges):
            subjects = None if self.subjects is None else self.subjects[rows]
            covariates = self.covariates.iloc[rows]
            yield Sample(block, self.sites[rows], covariates, subjects=subjects)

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
        return Inputs.of(self.edges, self.sites, self.covariates, False, self.subjects, True)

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


def filled(edges: Floats, sites: NDArray[Any] | None = None) -> Floats:
    """Replace each missing edge by its site's mean, or without `sites` by the mean of all scans."""
    if not any(np.isnan(block).any() for _, block in row_blocks(edges)):
        return edges
    site = np.zeros(len(edges), int) if sites is None else np.unique(sites, return_inverse=True)[1]
    blocks = (
        np.where(np.isnan(block), site_means(block, site)[0][site], block)
        for block in edge_blocks(edges)
    )
    return from_edge_blocks(blocks, edges)
