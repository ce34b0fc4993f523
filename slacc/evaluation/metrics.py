"""Measure the site effect in matrices of each kind, and in measures computed from them.

The functions here give the metrics that `compare` reports for held-out scans.
`paired_differences` compares the methods over splits, and `OverSplits` gives every interval.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtri, stdtrit

from slacc import _storage
from slacc._utils import Flags, Floats, once
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout, diagonals
from slacc.connectivity.graphs import global_efficiency
from slacc.evaluation import statistics
from slacc.evaluation.statistics import ALL_COVARIATES, SITE, UNCHANGED, Hypotheses, Scale, filled
from slacc.inference.contrasts import ALPHA
from slacc.kinds import COUNTS, COVARIANCE, REPRESENTATIONS, SPARSE
from slacc.model.design import Design
from slacc.model.inputs import Sample

Evaluated = tuple[pd.DataFrame, list[dict[str, Any]]]  # a split's rows of summary.tsv and fits.tsv

_NULL_EDGES = 1000
_AT_ONCE = 2**18  # cells of matrices, which take each step together because that is quicker
_GRAPH_DENSITY = 0.15  # the proportion of edges that the binary graph keeps

PREFIX = "written_"  # begins the name of each metric of the output matrices
# The name of a scan follows this prefix, until `apart_from_scans` moves it to the table CHANGES.
CHANGED_SCAN = "largest_change:"
SITE_OFFSET = "site_offset:"  # The name of a site follows this one.
CHANGES = "largest_changes.tsv"
MAIN = "main"  # among the variants of an analysis

_OF_THE_PAPER = (
    *("mean_f", "variance_f", "null_f", "null_variance_f", "site_accuracy", "site_chance"),
    *("site_r2", "individual_r", "pseudo_f", "significant_edges"),
)

_ROUNDING = 1e-6  # of a correlation, and of an eigenvalue as a share of the largest

_RIDGE_PENALTY = 10.0  # of the site classifiers in `correlation_metrics`


def written_metrics(
    edges: Floats, raw: Sample, representation: str, design: Design, seed: int
) -> dict[str, float]:
    """Compute all metrics of harmonized edges, which are in the units of the input.

    Covariances come with their diagonal, and other kinds without it.
    """
    unchanged = edges is raw.edges
    found = _worst_case(edges, raw, representation)
    scale = Scale.of(representation)
    chosen = raw.one_each(seed)
    if representation == COVARIANCE:
        variances = np.vstack([diagonals(block) for _, block in _storage.row_blocks(edges, float)])
        found["diagonal_f"] = statistics.median_f(
            statistics.mean_f(variances[chosen], raw.sites[chosen])
        )
        edges = unpacked(replace(raw, edges=edges)).edges
        raw = unpacked(raw)
    if not chosen.all():
        found["discriminability"] = discriminability(replace(raw, edges=edges), scale)

    strong = statistics.strongest_edges(_storage.mean_of(raw.edges, has_missing=True))
    edges = _storage.take_rows(edges, chosen)
    raw = raw.rows(chosen)
    hypotheses = Hypotheses.of(raw.sites, raw.covariates, design)
    found = paper_metrics(edges, raw, hypotheses, seed, representation) | found
    values = scale.to_values(_storage.read_edges(edges, strong))
    present = statistics.without_absent(
        values, _storage.read_edges(raw.edges, strong), representation
    )
    found["strong_f"] = statistics.median_f(statistics.mean_f(present, raw.sites))
    found["scans"] = len(raw.sites)
    if representation in REPRESENTATIONS:
        found |= correlation_metrics(replace(raw, edges=edges), hypotheses, seed, recur=unchanged)
    return found


def paper_metrics(
    edges: Floats, raw: Sample, hypotheses: Hypotheses, seed: int, representation: str = ""
) -> dict[str, float]:
    """Compute the paper's metrics in one pass over the edges.

    With a `representation`, they are on its scale, and each site's offset is among them.
    """
    scale = Scale.of(representation)
    sites = raw.sites
    site_tests, term_tests, offsets = [], [], []
    gram: Any = 0.0
    standardized: Any = 0.0
    products = np.zeros((3, len(sites)))
    for columns in _storage.edge_slices(edges):
        given = _storage.read_edges(raw.edges, columns)
        values = scale.to_values(_storage.read_edges(edges, columns))
        present = statistics.without_absent(values, given, representation)
        *tests, after = statistics.site_f(present, sites)
        site_tests.append(tests)
        complete = filled(values)
        term_tests.append(statistics.term_f(complete, hypotheses))
        if representation:
            offsets.append(statistics.site_offsets(filled(values, sites), sites, hypotheses))
        gram += statistics.centered_gram(complete)
        standardized += statistics.standardized_gram(complete, sites)
        if np.isnan(after).any():
            after = statistics.site_residuals(values, sites)
        unchanged = edges is raw.edges
        before = after if unchanged else statistics.site_residuals(scale.to_values(given), sites)
        products += [np.vecdot(before, after), np.vecdot(before, before), np.vecdot(after, after)]

    tested = statistics.tested_edges(raw.edges, representation)
    of_means, of_variances = np.hstack(site_tests)[:, tested]
    distances = statistics.mdmr_of_gram(gram, hypotheses)
    accuracy, chance = statistics.site_accuracy(standardized, sites, seed, raw.subjects)
    found = {
        "mean_f": statistics.median_f(of_means),
        "variance_f": statistics.median_f(of_variances),
        "null_f": statistics.null_median(sites),
        "null_variance_f": once(_null_variance_f, sites, np.array(seed)),
        "site_accuracy": accuracy,
        "site_chance": chance,
        "site_r2": distances.loc[SITE, "r2"],
        # Each scan's deviations from its site's mean are correlated before and after.
        "individual_r": pd.Series(products[0]).div(np.sqrt(products[1] * products[2])).mean(),
    }
    for term, row in distances.drop(SITE).iterrows():
        suffix = "" if term == ALL_COVARIATES else f":{term}"
        of_edges = pd.Series(np.concatenate([block[str(term)] for block in term_tests])).dropna()
        critical = fdtri(row["df"], hypotheses.residual_freedom, 1 - ALPHA)
        found[f"pseudo_f{suffix}"] = row["pseudo_f"]
        found[f"significant_edges{suffix}"] = (of_edges > critical).mean()
    if representation:
        means = pd.DataFrame(np.hstack(offsets)[:, tested].T, columns=np.unique(sites)).mean()
        found |= means.add_prefix(SITE_OFFSET).to_dict()
    return {name: float(value) for name, value in found.items()}


def of_the_paper(written: dict[str, float]) -> dict[str, float]:
    """Keep those `written_metrics` that `paper_metrics` gives for modelled values."""
    return {name: value for name, value in written.items() if name.split(":")[0] in _OF_THE_PAPER}


def _null_variance_f(sites: Any, seed: Any) -> float:
    """Simulate the level of Levene's F without an effect, since it is inflated in small sites."""
    noise = np.random.default_rng(int(seed)).normal(size=(len(sites), _NULL_EDGES))
    return statistics.median_f(statistics.variance_f(noise, sites))


def _worst_case(edges: Floats, raw: Sample, representation: str) -> dict[str, float]:
    """Find the largest change to any value and its scan, and count the values out of range."""
    changes = np.empty(len(edges))
    out_of_range = zeros = no_longer = 0
    before = _storage.row_blocks(raw.edges)
    for (rows, new), (_, old) in zip(_storage.row_blocks(edges), before, strict=True):
        changes[rows] = np.fmax.reduce(np.abs(new - old), axis=1, initial=0)
        out_of_range += count_out_of_range(new, old, representation)
        zeros += (absent := old == 0).sum()
        no_longer += int(np.count_nonzero(new[absent]))
    found = {"largest_change": float(changes.max()), "out_of_range": float(out_of_range)}
    if changes.any():
        found[f"{CHANGED_SCAN}{raw.covariates.index[changes.argmax()]}"] = float(changes.max())
    if representation == COUNTS:
        found["negative_share"] = out_of_range / edges.size
    if representation in (COUNTS, SPARSE):
        found["zeros_filled"] = float(no_longer / max(zeros, 1))
    return found


def unpacked(scans: Sample, chosen: Flags | None = None) -> Sample:
    """Drop the diagonal from packed matrices, of the chosen scans or else of all."""
    chosen = np.ones(len(scans.edges), bool) if chosen is None else chosen
    rows, columns = scans.packing.pairs
    edges = _storage.take(scans.edges, np.flatnonzero(chosen), np.flatnonzero(rows != columns))
    labels = replace(scans, edges=np.empty((len(chosen), 0))).rows(chosen)
    return replace(labels, edges=edges)


def count_out_of_range(edges: Floats, raw: Floats, representation: str) -> int:
    """Count the values that their kind does not allow. Values modelled as given have no range.

    Covariances come with their diagonal, and it is their negative eigenvalues that are counted.
    """
    if representation in statistics.CORRELATIONS:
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
    """Count negative eigenvalues without the missing regions, or 0 if other edges are missing."""
    present = ~np.isnan(matrix).all(axis=0, where=~np.eye(len(matrix), dtype=bool))
    matrix = matrix[np.ix_(present, present)]
    if np.isnan(matrix).any():
        return 0
    values = np.linalg.eigvalsh(matrix)
    return int((values < -_ROUNDING * np.abs(values).max()).sum())


def correlation_metrics(
    scans: Sample,
    hypotheses: Hypotheses,
    seed: int,
    offset: float = linalg.OFFSET,
    recur: bool = False,
) -> dict[str, float]:
    """Measure the site effect in what is commonly computed from correlation matrices.

    These are the matrix logarithm, partial correlations, eigenvalues and graph measures. `offset`
    is added to the eigenvalues before they are inverted or their logarithm is taken. With `recur`,
    other splits will have the same scans, so what is computed of each may be remembered.
    """
    layout = Layout.of_edges(scans.edges.shape[1])
    typical = linalg.with_unit_diagonal(layout, _storage.mean_of(scans.edges, has_missing=True))

    def completed(edges: Floats) -> Floats:
        matrix = linalg.with_unit_diagonal(layout, edges)
        if (missing := np.isnan(edges)).any():
            present = layout.regions_with(~missing)
            matrix = linalg.completed(np.where(np.isnan(matrix), typical, matrix), present, typical)
        return linalg.coarse(matrix)

    # Only a classifier sees these two, and rounding them halves their size.
    logarithms = _storage.scratch(scans.edges, scans.edges.shape, np.float32)
    partials = _storage.scratch(scans.edges, scans.edges.shape, np.float32)
    spectra, networks = [], []
    matrices = map(completed, _storage.each_scan(scans.edges))
    step = 1 if recur else max(_AT_ONCE // typical.size, 1)
    for start in range(0, len(scans.edges), step):
        rows, block = slice(start, start + step), np.array([*islice(matrices, step)])
        found = once(_derived, block, np.array(offset)) if recur else _derived(block, offset)
        values, logarithms[rows], partials[rows], measures = found
        spectra += [*values]
        networks.append(measures)
        _storage.release(logarithms)
        _storage.release(partials)

    spectrum = np.log(np.maximum(spectra, 0, dtype=float) + offset)
    features = {"logarithm": logarithms, "partial": partials, "spectrum": spectrum}
    metrics = {}
    for name, values in features.items():
        gram = statistics.standardized_gram(values, scans.sites)
        accuracy, _ = statistics.site_accuracy(
            gram, scans.sites, seed, scans.subjects, _RIDGE_PENALTY
        )
        metrics[f"{name}_accuracy"] = accuracy
    network_f = statistics.term_f(np.vstack(networks), hypotheses)[SITE]
    least = map(_least_eigenvalue, _storage.each_scan(scans.edges), spectra)
    return metrics | {
        "network_f": float(pd.Series(network_f).mean()),
        "null_network_f": statistics.null_level(hypotheses.residual_freedom),
        "least_eigenvalue": float(pd.Series(least).min()),
    }


def _derived(matrices: Floats, offset: Any) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the matrices' eigenvalues, logarithms, partial correlations and graph measures."""
    layout, offset = Layout(matrices.shape[1]), float(offset)
    decomposed = [*map(linalg.eigh, matrices)]
    logarithms = [layout.edges(linalg.logarithm(*each, offset)) for each in decomposed]
    roots = (vectors / np.sqrt(np.maximum(own, 0) + offset) for own, vectors in decomposed)
    partials = [layout.edges(linalg.correlation_of(root)) for root in roots]
    values = np.array([own for own, _ in decomposed])
    measures = np.column_stack([*network_measures(layout.edges(matrices), values).values()])
    return values, np.array(logarithms), np.array(partials), measures


def _least_eigenvalue(edges: Floats, values: Floats) -> float:
    """Return a scan's negative eigenvalue, or 0. The `values` are those of its completed matrix."""
    if (missing := np.isnan(edges)).any():
        layout = Layout(len(values))
        present = layout.regions_with(~missing)
        matrix = linalg.with_unit_diagonal(layout, edges)[np.ix_(present, present)]
        if np.isnan(matrix).any():  # Whole regions may be missing, but no other edges.
            return np.nan
        values = linalg.eigenvalues(linalg.coarse(matrix))
    # A positive eigenvalue would say nothing about validity, and would identify one scan.
    return float(values[0]) if values[0] < -8 * np.finfo(values.dtype).eps * values[-1] else 0.0


def network_measures(edges: Floats, eigenvalues: Floats) -> dict[str, Floats]:
    """Compute common graph measures from correlations, (n, p), and their ascending eigenvalues."""
    layout = Layout(eigenvalues.shape[1])
    rank = math.ceil((1 - _GRAPH_DENSITY) * (layout.n_edges - 1))
    # Counts of paths are whole numbers, which float32 holds exactly and multiplies faster.
    linked = layout.matrices((edges >= np.partition(edges, rank)[:, [rank]]).astype(np.float32))
    degrees = linked.sum(axis=1).astype(float)

    def triangles(weights: Floats) -> Floats:
        return np.vecdot(weights @ weights.mT, weights).sum(axis=1, dtype=float) / 6

    return {
        "edge_mean": edges.mean(axis=1),
        "edge_sd": edges.std(axis=1),
        "transitivity": 6 * triangles(linked) / np.maximum(np.vecdot(degrees, degrees - 1), 1),
        "efficiency": np.array([*map(global_efficiency, linked)]),
        "degree_sd": degrees.std(axis=1),
        "weighted_triangles": triangles(layout.matrices(np.cbrt(np.maximum(edges, 0)))),
        "participation_ratio": eigenvalues.sum(axis=1) ** 2 / np.vecdot(eigenvalues, eigenvalues),
        "top_eigenvalues": eigenvalues[:, -10:].sum(axis=1),
    }


def discriminability(scans: Sample, scale: Scale = UNCHANGED) -> float:
    """Return how often a participant's other scan is nearer than another participant's scan.

    This is the discriminability of Bridgeford et al. (2021).
    """
    participants = scans.participants
    blocks = map(scale.to_values, _storage.edge_blocks(scans.edges))
    gram: Any = sum(statistics.centered_gram(filled(values)) for values in blocks)
    distances = gram.diagonal() - 2 * gram  # squared, apart from a constant for each row
    same = participants[:, None] == participants
    shares = [
        (distances[row, ~same[row]] > distances[row, other]).mean()
        for row, other in np.argwhere(same & ~np.eye(len(participants), dtype=bool))
        if not same[row].all()
    ]
    return float(np.mean(shares)) if shares else float("nan")


def apart_from_scans(metrics: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Divide the metrics into a table that names no scan, and one of the scans changed most."""
    named = metrics["metric"].str.removeprefix(PREFIX).str.startswith(CHANGED_SCAN)
    changes = metrics[metrics["metric"].str.startswith(PREFIX + CHANGED_SCAN)]
    changes = changes.assign(metric=changes["metric"].str.removeprefix(PREFIX + CHANGED_SCAN))
    return metrics[~named], changes.rename(columns={"metric": "subject", "value": "largest_change"})


def summary_tables(splits: Iterable[Evaluated], test_fraction: float) -> dict[str, pd.DataFrame]:
    """Combine the results of the splits. Only the table of the largest changes names scans."""
    metrics, fits = zip(*splits, strict=True)
    summary, changes = apart_from_scans(
        pd.concat(metrics).sort_values("split", kind="stable", ignore_index=True)
    )
    return {
        "summary.tsv": summary,
        "differences.tsv": paired_differences(summary, test_fraction=test_fraction),
        "fits.tsv": pd.DataFrame([fit for each in fits for fit in each]),
        CHANGES: changes,
    }


class Estimate(NamedTuple):
    """A value with its 95% confidence interval. The limits are NaN if there is no interval."""

    value: float
    low: float = np.nan
    high: float = np.nan


@dataclass(frozen=True)
class OverSplits:
    """Estimates from values that were measured once in each split.

    The splits share participants, so the standard error is Nadeau and Bengio's (2003), which does
    not shrink to zero with more splits. One split gives no interval.
    """

    test_fraction: float
    comparisons: int = 1  # The intervals hold for this many estimates together, by Bonferroni.

    def mean(self, values: pd.Series) -> Estimate:
        """Estimate the mean."""
        mean = float(values.mean())
        margin = math.sqrt(self._reach(values.count()) * values.var())
        return Estimate(mean, mean - margin, mean + margin)

    def share(self, part: pd.Series, whole: pd.Series) -> Estimate:
        """Estimate a ratio of means, with Fieller's interval.

        All is NaN unless the interval of `whole` lies above zero: a share of noise means nothing.
        """
        pairs = pd.DataFrame({"part": part, "whole": whole}).dropna()
        if not self.mean(pairs["whole"]).low > 0:
            return Estimate(np.nan)
        means = pairs.mean().to_numpy()
        (c, b), (_, a) = np.outer(means, means) - self._reach(len(pairs)) * np.cov(pairs.T)
        root = math.sqrt(max(b**2 - a * c, 0))
        return Estimate(means[0] / means[1], (b - root) / a, (b + root) / a)

    def _reach(self, splits: int) -> float:
        """Return the squared half-width of an interval, for a variance of 1 over the splits."""
        if splits < 2:
            return np.nan
        overlap = self.test_fraction / (1 - self.test_fraction)
        return float(
            stdtrit(splits - 1, 1 - 0.025 / self.comparisons) ** 2 * (1 / splits + overlap)
        )


def paired_differences(summary: pd.DataFrame, test_fraction: float = 0.3) -> pd.DataFrame:
    """Subtract ComBat's metrics from each method's, and give 95% intervals over splits.

    The `verdict` is "lower", "higher", "tie" if the interval includes zero, or "untested" if there
    is no interval.
    """
    summary, _ = apart_from_scans(summary)
    keys = ["representation", "metric", "split"]
    base = summary[summary["method"] == "combat"].set_index(keys)["value"].rename("baseline")
    paired = summary[summary["method"] != "combat"].join(base, on=keys)
    paired = paired.assign(difference=paired["value"] - paired["baseline"])
    grouped = paired.groupby(["representation", "method", "metric"], sort=False)["difference"]
    table = grouped.agg(mean="mean", sd="std", min="min", max="max")
    table["splits_lower"] = grouped.agg(lambda differences: (differences < 0).sum()).astype(int)
    low = grouped.agg(lambda differences: OverSplits(test_fraction).mean(differences).low)
    high = 2 * table["mean"] - low
    verdict = np.select([high < 0, low > 0, low.isna()], ["lower", "higher", "untested"], "tie")
    return table.assign(splits=grouped.count(), low=low, high=high, verdict=verdict).reset_index()


def differences_from_main(
    summary: pd.DataFrame, recommended: Mapping[str, str], test_fraction: float
) -> pd.DataFrame:
    """Give each variant's mean `value` of each metric, and its `difference` from the main analysis.

    The metrics are those of the matrices that a user receives, in the representation that is
    `recommended` for each variant. `low` and `high` are the difference's 95% interval. A
    participant is on the same side of each split in every variant, so the differences are paired.
    """
    received = summary["representation"] == summary["variant"].map(recommended)
    rows = summary[received & summary["metric"].str.startswith(PREFIX)]
    rows = rows.assign(
        metric=rows["metric"].str.removeprefix(PREFIX), method=rows["method"].str.split("-").str[0]
    )
    keys = ["method", "metric", "split"]
    rows = rows.join(rows[rows["variant"] == MAIN].set_index(keys)["value"].rename(MAIN), on=keys)
    found = []
    for labels, own in rows.groupby(["variant", "method", "metric"], sort=False):
        paired = own["value"] - own[MAIN]
        estimate = OverSplits(test_fraction).mean(paired)
        found.append((*labels, own["value"].mean(), *estimate, paired.count()))
    columns = ["variant", "method", "metric", "value", "difference", "low", "high", "splits"]
    return pd.DataFrame(found, columns=columns)
