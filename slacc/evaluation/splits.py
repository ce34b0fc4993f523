"""A study's scans with their labels, and its splits into training and held-out participants."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import take_rows
from slacc._utils import Flags, Floats
from slacc.model.inputs import Inputs
from slacc.model.splits import first_scans, hold_out

# In a very large study, the evaluation takes a part of each site. Sizes count scans x edges.

MOST_EVALUATED = 80_000_000  # of the held-out scans: 1,000 at 400 regions
MOST_COMPARED = 120_000_000  # of the training scans that the comparators see: 1,500 at 400 regions


# Scans' edges together with their sites, covariates and people.


@dataclass(frozen=True)
class Sample:
    edges: Floats  # (n, p)
    sites: NDArray[np.str_]
    covariates: pd.DataFrame
    subjects: NDArray[Any] | None = field(default=None, kw_only=True)  # None: one scan a person

    def rows(self, chosen: Flags) -> "Sample":
        subjects = None if self.subjects is None else self.subjects[chosen]
        parts = take_rows(self.edges, chosen), self.sites[chosen], self.covariates[chosen]
        return Sample(*parts, subjects=subjects)

    @property
    def participants(self) -> NDArray[Any]:
        return np.arange(len(self.sites)) if self.subjects is None else self.subjects

    @property
    def labels(self) -> dict[str, Any]:
        return {"sites": self.sites, "covariates": self.covariates, "subjects": self.participants}

    @property
    def arguments(self) -> dict[str, Any]:
        """As the estimator's methods take them."""
        subjects = {} if self.subjects is None else {"subjects": self.subjects}
        return {"X": self.edges, "sites": self.sites, "covariates": self.covariates} | subjects

    def inputs(self) -> Inputs:
        """Checked, as the estimator holds them."""
        return Inputs.of(self.edges, self.sites, self.covariates, False, self.subjects, True)

    def held_out(self, fraction: float, seed: int | list[int]) -> Flags:
        return hold_out(self.sites, self.covariates, fraction, seed, self.subjects)

    def one_each(self, seed: int, at_each_site: bool = True) -> Flags:
        """One scan of each person, drawn at random, for tests that take rows as independent."""
        keys = [self.participants, self.sites][: 1 + at_each_site]
        order = np.random.default_rng(seed).permutation(len(self.sites))
        chosen = np.empty(len(order), bool)
        chosen[order] = first_scans(pd.MultiIndex.from_arrays(keys).factorize()[0][order])
        return chosen

    def at_most(self, values: int, among: Flags, seed: int) -> Flags:
        """`among`, or where those scans hold more values than this, a part of each site's."""
        share = values / (int(among.sum()) * self.edges.shape[1])
        if share >= 1:
            return among
        part = Sample(self.edges[:0], self.sites[among], self.covariates[among])
        participants, chosen = self.participants[among], among.copy()
        chosen[among] = ~hold_out(part.sites, part.covariates, 1 - share, seed, participants)
        return chosen


def filled(edges: Floats, groups: NDArray[Any] | None = None) -> Floats:
    """Each missing edge as its group's mean, else everyone's, for methods that need them all."""
    missing = np.isnan(edges)
    if not missing.any():
        return edges

    def mean(rows: Any, otherwise: Any) -> Floats:
        seen = (~missing[rows]).sum(axis=0)
        return np.where(seen > 0, np.nansum(edges[rows], axis=0) / np.maximum(seen, 1), otherwise)

    overall = mean(slice(None), 0.0)
    result = np.where(missing, overall, edges)
    for group in () if groups is None else np.unique(groups):
        rows = groups == group
        result[rows] = np.where(missing[rows], mean(rows, overall), edges[rows])
    return result


# One numbered split of a study into training and held-out people.


@dataclass(frozen=True)
class Split:
    number: int
    test_fraction: float
    seed: int

    def held_out(self, sample: Sample) -> Flags:
        """Every job that asks draws the same people."""
        return sample.held_out(self.test_fraction, [self.seed, self.number])

    @property
    def draw(self) -> int:
        """The seed of the judges' folds and shuffles."""
        return int(np.random.default_rng([self.seed, self.number, 1]).integers(2**31))

    def judged(self, sample: Sample) -> Flags:
        """The held-out scans, or in a very large study a part of them."""
        return sample.at_most(MOST_EVALUATED, self.held_out(sample), self.draw)
