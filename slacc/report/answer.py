"""What the judges of the written matrices say, on held-out people."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from slacc.evaluation.kinds import CHANGED_SCAN, PREFIX
from slacc.report.names import COMPARATORS, JUDGES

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
    def judges(self) -> list[str]:
        return [metric for metric in JUDGES if self.has(metric)]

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
        return [metric for metric in self.judges if verdicts.get(metric) == verdict]


def _written(table: pd.DataFrame) -> pd.DataFrame:
    table = table[table["metric"].str.startswith(PREFIX)]
    source = table["representation"].where(table["method"].str.startswith("slacc"), table["method"])
    return table.assign(metric=table["metric"].str.removeprefix(PREFIX), source=source)
