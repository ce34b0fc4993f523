"""Prepare the report's tables: the cohort, and the metrics that say whether harmonizing worked.

This module also holds the names under which methods, representations, criteria and metrics appear
in the report and its figures. `slacc check` prints the cohort's tables too.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from slacc.evaluation.metrics import CHANGED_SCAN, PREFIX
from slacc.exceptions import listed
from slacc.model.checks.covariates import Column
from slacc.model.checks.sites import between_sites
from slacc.study.scan_table import ScanTable

METHODS = {
    "raw": "Raw",
    "combat": "ComBat",
    "slacc-paper": "SLACC paper",
    "slacc-pooled": "SLACC pooled",
}
COMPARATORS = {"raw": "Raw", "combat": "ComBat", "covbat": "CovBat", "riemann": "Riemannian"}
CRITERIA = {"bic": "BIC", "ebic": "EBIC", "cv": "Cross-validation loss", "stability": "Stability"}
# Lower is better for each of these. An accuracy is that of a classifier that predicts the site.
METRICS = {
    "mean_f": "site means",
    "variance_f": "site variances",
    "strong_f": "strongest edges",
    "diagonal_f": "diagonal",
    "network_f": "graph measures",
    "site_accuracy": "edges",
    "logarithm_accuracy": "matrix logarithm",
    "partial_accuracy": "partial correlations",
    "spectrum_accuracy": "eigenvalues",
}

_MOST_LEVELS = 3  # the number of a category's levels that are shown

_NO_EXCESS = 0.05  # a metric this close to its null level shows no site effect
_VERDICTS = {0.9: "Nearly.", 0.5: "Mostly.", 0.0: "Partly."}  # by the proportion removed


class _Names(dict[str, str]):
    """Names for readers. A key without an entry, such as a new kind of value, names itself."""

    def __missing__(self, key: str) -> str:
        return key.replace("-", " ").capitalize()


REPRESENTATION_NAMES = _Names({"fisher-z": "Fisher z", "matrix-log": "Matrix logarithm"})


def by_site(scan_table: ScanTable) -> pd.DataFrame:
    """Count each site's listed and included scans and, if scans repeat, its participants."""
    scans = scan_table.scans.assign(included=scan_table.scans["reason"] == "")
    table = scans.groupby("site")["included"].agg(listed="size", included="sum")
    participants = scans[scans["included"]].groupby("site")["participant"].nunique()
    participants = participants.reindex(table.index, fill_value=0)
    if (participants != table["included"]).any():
        table["participants"] = participants
    return table


def balance(scan_table: ScanTable) -> pd.DataFrame:
    """Describe the covariates at each site. The last row is their variance between sites."""
    table = {}
    for name, values in scan_table.covariates.items():
        groups = values.groupby(scan_table.sites)
        column = Column.of(values)
        if column.numeric:
            cells = groups.agg(lambda x: f"{x.mean():.3g} ({x.std():.2g})")
        else:
            shown = values.value_counts().index[: max(min(len(column.levels) - 1, _MOST_LEVELS), 1)]
            cells = groups.agg(
                lambda x, shown=shown: ", ".join(f"{(x == v).mean():.0%} {v}" for v in shown)
            )
        table[name] = [*cells, f"{share_between_sites(column, scan_table):.0%}"]
    return pd.DataFrame(table, index=[*sorted(set(scan_table.sites)), "variance between sites"])


def share_between_sites(column: Column, scan_table: ScanTable) -> float:
    """Return the proportion of a covariate's variance that lies between sites."""
    site = np.unique(scan_table.sites, return_inverse=True)[1]
    share, _ = between_sites(column.matrix, site[column.known])
    return share


def incomplete_scans(scan_table: ScanTable) -> pd.DataFrame:
    """Count the scans that are excluded or have missing values, by reason, commonest first."""
    scans = scan_table.scans
    missing = "included with missing values: " + scans["missing"]
    what = ("excluded: " + scans["cause"]).where(scans["reason"] != "", missing)
    groups = what[(scans["reason"] != "") | (scans["missing"] != "")]
    rows = {
        text: {"scans": len(names), "subjects": listed(names, 3)}
        for text, names in groups.groupby(groups).groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["scans", "subjects"])
    return table.sort_values("scans", ascending=False, kind="stable")


@dataclass(frozen=True)
class WorstCase:
    """The largest change and the most values out of range, in the held-out scans of any split."""

    largest_change: float
    scan: str  # the scan with the largest change
    out_of_range: int


NO_CHANGE = WorstCase(0.0, "", 0)


@dataclass(frozen=True)
class Answer:
    """The held-out metrics of the output matrices, from which the report draws its conclusions.

    A source is either another method, such as "combat", or one of SLACC's output folders, which is
    named by its representation.

    Attributes
    ----------
    means : DataFrame
        Means over the splits, with a row for each metric and a column for each source.
    against_combat : DataFrame
        The paired differences from ComBat, indexed by output folder and metric.
    lead : str
        The output folder that the report recommends.
    worst : dict of WorstCase
        The worst case of each source that changed any value.
    """

    means: pd.DataFrame
    against_combat: pd.DataFrame
    lead: str
    worst: dict[str, WorstCase]

    @classmethod
    def of(cls, summary: pd.DataFrame, differences: pd.DataFrame, lead: str) -> "Answer":
        """Gather the metrics from the tables summary.tsv and differences.tsv."""
        summary = _written(summary)
        differences = _written(differences)
        named = summary["metric"].str.startswith(CHANGED_SCAN)
        outside = summary[summary["metric"] == "out_of_range"].groupby("source")["value"].max()
        largest = summary[named].sort_values("value", kind="stable").groupby("source").last()
        worst = {}
        for source, row in largest.iterrows():
            scan = row["metric"].removeprefix(CHANGED_SCAN)
            worst[str(source)] = WorstCase(row["value"], scan, out_of_range=int(outside[source]))
        means = summary[~named].pivot_table("value", "metric", "source", dropna=False, sort=False)
        ours = differences[differences["source"] == differences["representation"]]
        return cls(means, ours.set_index(["source", "metric"]), lead, worst)

    def value(self, source: str, metric: str) -> float:
        """Return a metric's mean over the splits, or NaN if it was not measured."""
        return float(self.means[source].get(metric, np.nan))

    def has(self, metric: str) -> bool:
        """Return whether a metric was measured."""
        return bool(np.isfinite(self.value("raw", metric)))

    @property
    def comparators(self) -> list[str]:
        """The other methods that were evaluated."""
        return [name for name in COMPARATORS if name in self.means]

    @property
    def written_metrics(self) -> list[str]:
        """The metrics of the site effect that were measured."""
        return [metric for metric in METRICS if self.has(metric)]

    def null(self, metric: str) -> float:
        """Return the value that a metric has when the sites do not differ."""
        if metric == "network_f":  # a mean of F statistics, where the others are medians
            return 1.0
        return self.value("raw", "site_chance" if metric.endswith("accuracy") else "null_f")

    def removed(self, metric: str) -> float:
        """Return the proportion of a metric's excess over its null level that was removed."""
        excess = self.value("raw", metric) - self.null(metric)
        gone = self.value("raw", metric) - self.value(self.lead, metric)
        return gone / excess if excess > _NO_EXCESS else np.nan

    @property
    def verdict(self) -> str:
        """Whether the site effect is gone, by the worse of the edges' F and the classifier."""
        shares = pd.Series([self.removed("mean_f"), self.removed("site_accuracy")]).dropna()
        if shares.empty:
            return "There was little site effect to remove."
        return next((text for least, text in _VERDICTS.items() if shares.min() > least), "No.")

    def kept(self, source: str, metric: str = "pseudo_f") -> float:
        """Return a source's metric as a proportion of the raw data's."""
        return self.value(source, metric) / self.value("raw", metric)

    @property
    def terms(self) -> list[str]:
        """The terms of the formula that have a pseudo-F."""
        tested = (name for name in self.means.index if name.startswith("pseudo_f:"))
        return [name.removeprefix("pseudo_f:") for name in tested if self.has(name)]

    def compared(self, verdict: str, folder: str | None = None) -> list[str]:
        """List the metrics on which a folder is "lower" or "higher" than ComBat, or a "tie"."""
        verdicts = self.against_combat.loc[folder or self.lead, "verdict"]
        return [metric for metric in self.written_metrics if verdicts.get(metric) == verdict]


def _written(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the metrics of the output matrices, and add each row's source."""
    table = table[table["metric"].str.startswith(PREFIX)]
    source = table["representation"].where(table["method"].str.startswith("slacc"), table["method"])
    return table.assign(metric=table["metric"].str.removeprefix(PREFIX), source=source)
