"""The size of the site effect in the scans at hand, measured as their matrices go by."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from slacc.arrays import Floats, Integers
from slacc.connectivity.conventions import COUNTS
from slacc.connectivity.edges import Layout
from slacc.evaluation.f_tests import mean_f, null_median, variance_f
from slacc.evaluation.sample import Sample
from slacc.evaluation.written import Scale, common_edges
from slacc.storage import row_blocks

_MOST_VALUES = 6_000_000  # beyond this, the medians are of edges drawn at random


@dataclass(frozen=True)
class Glance:
    raw: Sample  # of some edges, in the input's values
    cells: tuple[Integers, Integers]  # where those edges are in a matrix
    representation: str
    harmonized: list[Floats] = field(default_factory=list)

    @classmethod
    def of(cls, study: Sample, representation: str) -> "Glance":
        """`study.edges` is packed."""
        rows, columns = Layout.of_edges(study.edges.shape[1], diagonal=True).pairs
        off = np.random.default_rng(0).permutation(np.flatnonzero(rows != columns))
        chosen = np.sort(off[: _MOST_VALUES // len(study.edges)])
        edges = np.vstack([block[:, chosen] for _, block in row_blocks(study.edges)])
        raw = Sample(edges, study.sites, study.covariates, subjects=study.subjects)
        return cls(raw, (rows[chosen], columns[chosen]), representation)

    def add(self, matrix: Floats) -> None:
        """The next scan's harmonized matrix."""
        self.harmonized.append(matrix[self.cells])

    def table(self) -> pd.DataFrame:
        """The median F over edges, of one scan of each person at a site."""
        chosen, scale = self.raw.one_each(0), Scale.of(self.representation)
        sites, raw = self.raw.sites[chosen], self.raw.edges[chosen]
        tested = common_edges(raw) if self.representation == COUNTS else slice(None)
        parts = {"raw": raw}
        if self.harmonized:
            parts["harmonized"] = np.array(self.harmonized)[chosen]
        found = {
            name: [
                pd.Series(test(scale.to_values(edges[:, tested]), sites)).median()
                for test in (mean_f, variance_f)
            ]
            for name, edges in parts.items()
        }
        found["no site effect"] = [null_median(sites)] * 2
        return pd.DataFrame(found, index=["F of site means", "F of site variances"])
