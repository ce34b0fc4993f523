"""The report's tables: the cohort, and the answer to whether harmonizing worked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from slacc.evaluation.metrics import CHANGED_SCAN, PREFIX
from slacc.exceptions import listed
from slacc.model.checks.covariates import Column
from slacc.model.checks.sites import between_sites
from slacc.study.scan_table import ScanTable

# How methods, representations, criteria and judges are written for readers.

METHODS = {
    "raw": "Raw",
    "combat": "ComBat",
    "slacc-paper": "SLACC paper",
    "slacc-pooled": "SLACC pooled",
}
COMPARATORS = {"raw": "Raw", "combat": "ComBat", "covbat": "CovBat", "riemann": "Riemannian"}
REPRESENTATIONS = {
    "fisher-z": "Fisher z",
    "matrix-log": "Matrix logarithm",
    "spectral": "Spectral",
    "as-given": "As given",
    "counts": "Counts",
    "sparse": "Sparse",
    "covariance": "Covariance",
    "partial-correlation": "Partial correlation",
}
CRITERIA = {"bic": "BIC", "ebic": "EBIC", "cv": "Cross-validation loss", "stability": "Stability"}
# Lower is better on each. An accuracy is that of a classifier which names the site.
METRICS = {
    "mean_f": "site means",
    "variance_f": "site variances",
    "strong_f": "strongest edges",
    "diagonal_f": "diagonal",
    "network_f": "network measures",
    "site_accuracy": "edges",
    "logarithm_accuracy": "logarithm",
    "partial_accuracy": "partial correlations",
    "spectrum_accuracy": "spectrum",
}


# Tables that describe who is in a study, for the page and for `slacc check`.

_MOST_LEVELS = 3  # shown of a category


def by_site(scan_table: ScanTable) -> pd.DataFrame:
    scans = scan_table.subjects.assign(included=scan_table.subjects["reason"] == "")
    table = scans.groupby("site")["included"].agg(listed="size", included="sum")
    participants = scans[scans["included"]].groupby("site")["person"].nunique()
    table["people"] = participants.reindex(table.index, fill_value=0)
    return table if (table["people"] != table["included"]).any() else table.drop(columns="people")


def balance(scan_table: ScanTable) -> pd.DataFrame:
    """A row for each site, and a last one with each covariate's share of variance between them."""
    table = {}
    for name, values in scan_table.covariates.items():
        groups, column = values.groupby(scan_table.sites), Column.of(values)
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
    site = np.unique(scan_table.sites, return_inverse=True)[1]
    return between_sites(column.matrix, site[column.known])[0]


def lacking(scan_table: ScanTable) -> pd.DataFrame:
    """Who is excluded and why, and who lacks what; the commonest first."""
    scans = scan_table.subjects
    # The details after the first colon, or after "in region", differ from subject to subject.
    reasons = scans["reason"].str.replace(r":.*", "", regex=True)
    reasons = reasons.str.replace(r" in region .*", " in a region", regex=True)
    what = ("excluded: " + reasons).where(reasons != "", "kept, lacks " + scans["lacks"])
    groups = what[(reasons != "") | (scans["lacks"] != "")]
    rows = {
        text: {"scans": len(names), "who": listed(names, 3)}
        for text, names in groups.groupby(groups).groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["scans", "who"])
    return table.sort_values("scans", ascending=False, kind="stable")


# What the judges of the written matrices say, on held-out people.

_NO_EXCESS = 0.05  # of F over its null level, below which no share of it is worth stating
_VERDICTS = {0.9: "Nearly.", 0.5: "Mostly.", 0.0: "Partly."}  # by the least share removed


@dataclass(frozen=True)
class WorstCase:
    """The worst that a method did to the held-out scans of any split."""

    largest_change: float
    scan: str  # the one with that change
    out_of_range: int


NO_CHANGE = WorstCase(0.0, "", 0)


@dataclass(frozen=True)
class Answer:
    """The folders are named by their representations, and stand in for methods here."""

    means: pd.DataFrame  # a row for each metric; a column for each comparator and folder
    against_combat: pd.DataFrame  # indexed by folder and metric
    lead: str
    worst: dict[str, WorstCase]  # by comparator or folder, for those that changed anything

    @classmethod
    def of(cls, summary: pd.DataFrame, differences: pd.DataFrame, lead: str) -> "Answer":
        summary, differences = _written(summary), _written(differences)
        named = summary["metric"].str.startswith(CHANGED_SCAN)
        outside = summary[summary["metric"] == "out_of_range"].groupby("source")["value"].max()
        largest = summary[named].sort_values("value", kind="stable").groupby("source").last()
        worst = {
            str(source): WorstCase(
                largest_change=row["value"],
                scan=row["metric"].removeprefix(CHANGED_SCAN),
                out_of_range=int(outside[source]),
            )
            for source, row in largest.iterrows()
        }
        means = summary[~named].pivot_table("value", "metric", "source", dropna=False, sort=False)
        ours = differences[differences["source"] == differences["representation"]]
        return cls(means, ours.set_index(["source", "metric"]), lead, worst)

    def value(self, source: str, metric: str) -> float:
        return float(self.means[source].get(metric, np.nan))

    def has(self, metric: str) -> bool:
        return bool(np.isfinite(self.value("raw", metric)))

    @property
    def comparators(self) -> list[str]:
        return [name for name in COMPARATORS if name in self.means]

    @property
    def written_metrics(self) -> list[str]:
        return [metric for metric in METRICS if self.has(metric)]

    def null(self, metric: str) -> float:
        """What a judge gives when the sites do not differ."""
        if metric == "network_f":  # a mean of F statistics, where the others are medians
            return 1.0
        return self.value("raw", "site_chance" if metric.endswith("accuracy") else "null_f")

    def removed(self, metric: str) -> float:
        """The share of the raw data's excess over the null level that the lead folder lacks."""
        excess = self.value("raw", metric) - self.null(metric)
        gone = self.value("raw", metric) - self.value(self.lead, metric)
        return gone / excess if excess > _NO_EXCESS else np.nan

    @property
    def verdict(self) -> str:
        """By the worse of the edges' two judges, F and the classifier."""
        shares = pd.Series([self.removed("mean_f"), self.removed("site_accuracy")]).dropna()
        if shares.empty:
            return "There was little site effect to remove."
        return next((text for least, text in _VERDICTS.items() if shares.min() > least), "No.")

    def kept(self, source: str, metric: str = "pseudo_f") -> float:
        return self.value(source, metric) / self.value("raw", metric)

    @property
    def terms(self) -> list[str]:
        tested = (name for name in self.means.index if name.startswith("pseudo_f:"))
        return [name.removeprefix("pseudo_f:") for name in tested if self.has(name)]

    def compared(self, verdict: str, folder: str | None = None) -> list[str]:
        """The judges on which a folder is "lower" or "higher" than ComBat, or which are a "tie"."""
        verdicts = self.against_combat.loc[folder or self.lead, "verdict"]
        return [metric for metric in self.written_metrics if verdicts.get(metric) == verdict]


def _written(table: pd.DataFrame) -> pd.DataFrame:
    table = table[table["metric"].str.startswith(PREFIX)]
    source = table["representation"].where(table["method"].str.startswith("slacc"), table["method"])
    return table.assign(metric=table["metric"].str.removeprefix(PREFIX), source=source)
