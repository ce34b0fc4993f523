"""Measure the site effect in matrices of each kind, and in what is computed from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit
from sklearn.metrics import pairwise_distances

from slacc._storage import row_blocks
from slacc._utils import Flags, Floats, Integers
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.representations import fisher_z
from slacc.evaluation.splits import Sample, filled
from slacc.evaluation.statistics import (
    SITE,
    Hypotheses,
    mean_f,
    median_f,
    null_median,
    site_accuracy,
    strongest_edges,
    term_f,
    variance_f,
)
from slacc.kinds import COUNTS, COVARIANCE, PARTIAL_CORRELATION, REPRESENTATIONS, SPARSE
from slacc.model.checks.scans import mean_of

# Common summaries of a connectivity matrix as a network.

DENSITY = 0.15  # of the binary graph


def network_measures(matrix: Floats, eigenvalues: Floats, layout: Layout) -> dict[str, float]:
    """For correlations, (V, V), and their ascending eigenvalues."""
    edges, off = layout.edges(matrix), ~np.eye(len(matrix), dtype=bool)
    # Counts of paths are whole numbers, which float32 holds exactly and multiplies faster.
    linked = ((matrix >= np.quantile(edges, 1 - DENSITY)) & off).astype(np.float32)
    degrees, weights = linked.sum(axis=0, dtype=float), np.cbrt(np.maximum(matrix, 0)) * off
    triangles = ((linked @ linked) * linked).sum(dtype=float)
    return {
        "edge_mean": edges.mean(),
        "edge_sd": edges.std(),
        "transitivity": triangles / max(degrees @ (degrees - 1), 1),
        "efficiency": _global_efficiency(linked),
        "degree_sd": degrees.std(),
        "weighted_triangles": np.vdot(weights @ weights, weights) / 6,
        "participation_ratio": eigenvalues.sum() ** 2 / (eigenvalues @ eigenvalues),
        "top_eigenvalues": eigenvalues[-10:].sum(),
    }


def _global_efficiency(linked: Floats) -> float:
    """The mean of 1 / distance, by a breadth-first search from every region at once."""
    size = len(linked)
    reached, total = np.eye(size, dtype=bool), 0.0
    front = reached
    for distance in range(1, size):
        front = (front.astype(linked.dtype) @ linked > 0) & ~reached
        if not front.any():
            break
        reached, total = reached | front, total + front.sum() / distance
    return total / (size * (size - 1))


# How each kind of value is judged: on which scale, on which edges, and against which range.

PREFIX = "written_"  # of the metrics of matrices as a user gets them
# The name of the scan follows, as that of a term does in "pseudo_f:age".
CHANGED_SCAN = "largest_change:"

_CORRELATIONS = (*REPRESENTATIONS, PARTIAL_CORRELATION)
_ROUNDING = 1e-6  # of a correlation, and of an eigenvalue as a share of the largest


@dataclass(frozen=True)
class Scale:
    """The values in which a kind of matrix is judged, and in which ComBat would be run on it."""

    to_values: Callable[[Floats], Floats]
    from_values: Callable[[Floats], Floats]

    @classmethod
    def of(cls, representation: str) -> "Scale":
        if representation in _CORRELATIONS:
            return cls(fisher_z, np.tanh)
        if representation == COUNTS:
            return cls(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
        return cls(np.asarray, np.asarray)


def tested_edges(raw: Floats, representation: str) -> Flags:
    """Choose the edges whose F is judged: where zero means no edge, those that most scans have."""
    if representation in (COUNTS, SPARSE):
        common = (np.abs(raw) > 0).mean(axis=0) > 0.5
        if common.any():
            return common
    return np.ones(raw.shape[1], bool)


def without_absent(values: Floats, raw: Floats, representation: str) -> Floats:
    """Mark the edges that a sparse matrix lacks as missing, so that they take no part in an F."""
    return np.where(raw == 0, np.nan, values) if representation == SPARSE else values


def count_out_of_range(edges: Floats, raw: Floats, representation: str) -> int:
    """Count the values that their kind does not allow. Values modelled as given have no range.

    Covariances come with their diagonal, and it is their negative eigenvalues that are counted.
    """
    if representation in _CORRELATIONS:
        return int((np.abs(edges) > 1 + _ROUNDING).sum())
    if representation == COUNTS:
        return int((edges < 0).sum())
    if representation == SPARSE:
        return int((np.abs(np.sign(edges) - np.sign(raw)) > 0).sum())
    if representation == COVARIANCE:
        layout = Layout.of_edges(edges.shape[1], diagonal=True)
        return sum(_negative_eigenvalues(layout.matrices(scan)) for scan in edges)
    return 0


def _negative_eigenvalues(matrix: Floats) -> int:
    """Count them among the regions that are present. A single missing edge leaves no matrix."""
    present = ~np.isnan(matrix).all(axis=0, where=~np.eye(len(matrix), dtype=bool))
    matrix = matrix[np.ix_(present, present)]
    if np.isnan(matrix).any():
        return 0
    values = np.linalg.eigvalsh(matrix)
    return int((values < -_ROUNDING * np.abs(values).max()).sum())


# How much of the site shows in what people go on to compute. docs/outputs.md defines each.

METRIC_OFFSET = 0.1
_PENALTY = 10.0


def correlation_metrics(
    scans: Sample, hypotheses: Hypotheses, seed: int, offset: float = METRIC_OFFSET
) -> dict[str, float]:
    """`scans.edges` holds correlations."""
    layout, complete = Layout.of_edges(scans.edges.shape[1]), filled(scans.edges)
    typical = linalg.with_unit_diagonal(layout, complete.mean(axis=0))
    logarithms, partials = np.empty_like(complete), np.empty_like(complete)
    spectra, networks, least = np.empty((len(complete), layout.n_regions)), [], np.inf
    for row, edges in enumerate(complete):
        matrix = linalg.with_unit_diagonal(layout, edges)
        present = np.asarray(layout.matrices(1.0 - np.isnan(scans.edges[row])).any(axis=0))
        matrix = linalg.completed(matrix, present, typical)
        values, vectors = np.linalg.eigh(matrix)
        spectra[row] = np.log(np.maximum(values, 0) + offset)
        logarithms[row] = layout.edges(linalg.logarithm(values, vectors, offset))
        partials[row] = layout.edges(linalg.correlation_of(vectors * np.exp(-spectra[row] / 2)))
        networks.append(network_measures(matrix, values, layout))
        # A single missing edge leaves no matrix to speak of.
        if (~np.isnan(scans.edges[row])).sum() == Layout(int(present.sum())).n_edges:
            own = values if present.all() else np.linalg.eigvalsh(matrix[np.ix_(present, present)])
            least = min(least, own[0])

    features = {"logarithm": logarithms, "partial": partials, "spectrum": spectra}
    found = {
        f"{name}_accuracy": site_accuracy(values, scans.sites, seed, scans.subjects, _PENALTY)[0]
        for name, values in features.items()
    }
    network_f = term_f(pd.DataFrame(networks).to_numpy(), hypotheses, SITE)
    least = least if np.isfinite(least) else np.nan
    return found | {"network_f": float(pd.Series(network_f).mean()), "least_eigenvalue": least}


def count_metrics(counts: Floats, raw: Floats) -> dict[str, float]:
    zeros = raw == 0
    return {
        "negative_share": float((counts < 0).mean()),
        "zeros_filled": float((counts[zeros] != 0).mean()) if zeros.any() else 0.0,
    }


def discriminability(scans: Sample) -> float:
    """How often a person's other scan is nearer than a stranger's (Bridgeford et al. 2021)."""
    distances, participants = pairwise_distances(filled(scans.edges)), scans.participants
    same = participants[:, None] == participants
    shares = [
        (distances[row, ~same[row]] > distances[row, other]).mean()
        for row, other in np.argwhere(same & ~np.eye(len(participants), dtype=bool))
        if not same[row].all()
    ]
    return float(np.mean(shares)) if shares else float("nan")


# The size of the site effect in the scans at hand, measured as their matrices go by.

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
class SiteEffect:
    """Some edges of every scan, before and after harmonizing."""

    raw: Sample  # of some edges, in the input's values
    cells: tuple[Integers, Integers]  # where those edges are in a matrix
    representation: str
    typical: Flags  # which of those edges stand for all
    strong: Flags  # which of them are among the strongest
    harmonized: list[Floats] = field(default_factory=list)

    @classmethod
    def of(cls, study: Sample, representation: str) -> "SiteEffect":
        """Choose the edges to follow. `study.edges` is packed."""
        rows, columns = Layout.of_edges(study.edges.shape[1], diagonal=True).pairs
        off = np.flatnonzero(rows != columns)
        most = _MOST_VALUES // len(study.edges)
        rng = np.random.default_rng(0)
        typical = rng.permutation(off)[:most]
        strong = off[strongest_edges(mean_of(study.edges, has_missing=True)[off])]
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


# Paired differences between methods, over the same splits.


def paired_differences(
    summary: pd.DataFrame, baseline: str = "combat", test_fraction: float = 0.3
) -> pd.DataFrame:
    """Each method's value less the baseline's, with a 95% interval.

    Splits share subjects, so the standard error is Nadeau and Bengio's (2003), which does not
    vanish however many are drawn. The `verdict` is a tie where the interval holds zero.
    """
    summary = summary[~summary["metric"].str.match(f"({PREFIX})?{CHANGED_SCAN}")]
    keys = ["representation", "metric", "split"]
    base = summary[summary["method"] == baseline].set_index(keys)["value"].rename("baseline")
    paired = summary[summary["method"] != baseline].join(base, on=keys)
    paired = paired.assign(difference=paired["value"] - paired["baseline"])
    grouped = paired.groupby(["representation", "method", "metric"], sort=False)["difference"]
    table = grouped.agg(["mean", "std", "min", "max"]).rename(columns={"std": "sd"})
    lower = grouped.agg(lambda differences: (differences < 0).sum()).astype(int)
    splits = grouped.count()
    error = table["sd"] * np.sqrt(1 / splits + test_fraction / (1 - test_fraction))
    margin = stdtrit((splits - 1).where(splits > 1), 0.975) * error
    low, high = table["mean"] - margin, table["mean"] + margin
    verdict = np.select([high < 0, low > 0], ["lower", "higher"], "tie")
    table = table.assign(splits_lower=lower, splits=splits, low=low, high=high, verdict=verdict)
    return table.reset_index()
