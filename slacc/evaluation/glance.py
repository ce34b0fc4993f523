"""The size of the site effect in the scans at hand, measured as their matrices go by."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import row_blocks
from slacc._utils import Flags, Floats, Integers
from slacc.connectivity.edges import Layout
from slacc.evaluation.f_tests import mean_f, median_f, null_median, strongest_edges, variance_f
from slacc.evaluation.kinds import Scale, tested_edges, without_absent
from slacc.evaluation.sample import Sample
from slacc.model.checks.scans import mean_of

_MOST_VALUES = 6_000_000  # beyond this, the medians are of edges drawn at random
_SHUFFLES = 30
_SHUFFLED_EDGES = 300
_NOISE = 3  # standard deviations


@dataclass(frozen=True)
class _Statistic:
    """The median F of a test, over some of the edges of some of the scans."""

    test: Callable[[Floats, NDArray[Any]], Floats]
    sites: NDArray[Any]
    raw: Floats
    harmonized: Floats | None

    def of(self, values: Floats) -> float:
        return median_f(self.test(values, self.sites)) if values.size else float("nan")

    def raised(self) -> tuple[float, float] | None:
        """Return the statistic before and after, if it rose by more than chance would move it."""
        if self.harmonized is None:
            return None
        before = self.of(self.raw)
        after = self.of(self.harmonized)
        if not after > before:
            return None
        # Edges are correlated, so the noise of their median is found by shuffling the sites.
        rng = np.random.default_rng(0)
        values = self.harmonized[:, rng.permutation(self.raw.shape[1])[:_SHUFFLED_EDGES]]
        shuffles = (rng.permutation(self.sites) for _ in range(_SHUFFLES))
        by_chance = np.array([median_f(self.test(values, sites)) for sites in shuffles])
        # The spread of the root of F hardly depends on the size of the effect.
        roots = np.sqrt(by_chance[~np.isnan(by_chance)])
        if len(roots) < 2:
            return None
        limit = (max(np.sqrt(before), roots.mean()) + _NOISE * roots.std()) ** 2
        return (before, after) if after > limit else None


@dataclass(frozen=True)
class Glance:
    """Some edges of every scan, before and after harmonizing."""

    raw: Sample  # of some edges, in the input's values
    cells: tuple[Integers, Integers]  # where those edges are in a matrix
    representation: str
    typical: Flags  # which of those edges stand for all
    strong: Flags  # which of them are among the strongest
    harmonized: list[Floats] = field(default_factory=list)

    @classmethod
    def of(cls, study: Sample, representation: str) -> "Glance":
        """Choose the edges to follow. `study.edges` is packed."""
        rows, columns = Layout.of_edges(study.edges.shape[1], diagonal=True).pairs
        off = np.flatnonzero(rows != columns)
        most = _MOST_VALUES // len(study.edges)
        rng = np.random.default_rng(0)
        typical = rng.permutation(off)[:most]
        strong = off[strongest_edges(mean_of(study.edges, has_gaps=True)[off])]
        strong = rng.permutation(strong)[:most]
        chosen = np.union1d(typical, strong)
        edges = np.vstack([block[:, chosen] for _, block in row_blocks(study.edges)])
        return cls(
            raw=Sample(edges, study.sites, study.covariates, subjects=study.subjects),
            cells=(rows[chosen], columns[chosen]),
            representation=representation,
            typical=np.isin(chosen, typical),
            strong=np.isin(chosen, strong),
        )

    def add(self, matrix: Floats) -> None:
        """Take in the next scan's harmonized matrix."""
        self.harmonized.append(matrix[self.cells])

    def table(self) -> pd.DataFrame:
        """Return the median F over edges, of one scan of each person at a site."""
        rows = {}
        for name, statistic in self._statistics().items():
            row = {"raw": statistic.of(statistic.raw)}
            if statistic.harmonized is not None:
                row["harmonized"] = statistic.of(statistic.harmonized)
            rows[name] = row | {"no site effect": null_median(statistic.sites)}
        return pd.DataFrame.from_dict(rows, orient="index")

    def cautions(self) -> list[str]:
        """Return a warning for each site statistic that harmonizing raised beyond its noise."""
        return [
            f"Harmonizing raised the {name} from {rise[0]:.2f} to {rise[1]:.2f}, which is more "
            "than chance explains: the sites differ more than before. Check the kind of input "
            "(--input) and the formula, and judge held-out subjects with --report."
            for name, statistic in self._statistics().items()
            if (rise := statistic.raised())
        ]

    def _statistics(self) -> dict[str, _Statistic]:
        scale = Scale.of(self.representation)
        scans = self.raw.one_each(0)
        typical = self.typical & tested_edges(self.raw.edges[scans], self.representation)
        harmonized = np.array(self.harmonized) if self.harmonized else None
        # Two people are equally far from their mean, which says nothing about their site's spread.
        names, sizes = np.unique(self.raw.sites[scans], return_counts=True)
        with_spread = scans & np.isin(self.raw.sites, names[sizes > 2])

        def statistic(test: Any, rows: Flags, edges: Flags) -> _Statistic:
            cells = np.ix_(rows, edges)
            raw = self.raw.edges[cells]
            before = without_absent(scale.to_values(raw), raw, self.representation)
            after = None
            if harmonized is not None:
                after = without_absent(scale.to_values(harmonized[cells]), raw, self.representation)
            return _Statistic(test, self.raw.sites[rows], before, after)

        return {
            "F of site means": statistic(mean_f, scans, typical),
            "F of site variances": statistic(variance_f, with_spread, typical),
            "F of the strongest edges": statistic(mean_f, scans, self.strong),
        }
