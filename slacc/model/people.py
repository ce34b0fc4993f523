"""Repeated scans: a person's own effect makes any two of their scans correlate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from slacc._utils import Floats, Integers, blocks


@dataclass(frozen=True)
class People:
    """The scans' covariance is C = (1 - rho) I + rho Z Z', where Z marks whose each scan is."""

    index: Integers  # (n,), counting from 0
    correlation: float = 0.0  # rho

    @classmethod
    def of(cls, ids: NDArray[Any], correlation: float = 0.0) -> "People":
        return cls(np.unique(ids, return_inverse=True)[1], correlation)

    def __len__(self) -> int:
        return int(self.index.max()) + 1

    @property
    def repeated(self) -> bool:
        return len(self) < len(self.index)

    @cached_property
    def scans(self) -> Integers:
        """(n,): how many scans each scan's person has."""
        return np.bincount(self.index)[self.index]

    @cached_property
    def weights(self) -> Floats:
        """(n,): what each scan is worth to a mean, where a person's only scan is worth 1."""
        return 1 / (1 + (self.scans - 1) * self.correlation)

    def totals(self, values: Floats) -> Floats:
        """Z' values: (n, m) to (people, m)."""
        n = len(self.index)
        return sparse.csr_array((np.ones(n), (self.index, np.arange(n)))) @ values

    def decorrelate(self, values: Floats) -> Floats:
        """C^-1 values, for (n, m)."""
        if not self.repeated:
            return values
        shared = self.correlation * self.weights[:, None] * self.totals(values)[self.index]
        return (values - shared) / (1 - self.correlation)

    def deviations(self, values: Floats) -> Floats:
        """(n, m), less each person's mean."""
        return values - self.totals(values)[self.index] / self.scans[:, None]

    def repeated_blocks(self, width: int) -> Iterator[tuple[Integers, "People"]]:
        """The rows of those with several scans, in blocks that split nobody."""
        several = np.unique(self.index[self.scans > 1])
        for part in blocks(len(several), width * int(self.scans.max())):
            rows = np.flatnonzero(np.isin(self.index, several[part]))
            yield rows, People.of(self.index[rows])
