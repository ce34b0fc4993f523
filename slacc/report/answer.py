"""Decide what the report may say about a harmonization, from the metrics of held-out scans.

Every verdict follows from a confidence interval over the splits. Where the interval allows both
answers, or there is none, the verdict is that it cannot be told.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from slacc.evaluation.metrics import PREFIX, SITE_OFFSET, Estimate, OverSplits
from slacc.report.tables import COMPARATORS, METRICS

UNKNOWN = "It cannot be told."

_NEARLY_ALL = 0.9  # These three are shares of an effect.
_MOST = 0.5
_HARDLY_ANY = 0.1
_SAME_INDIVIDUALS = 0.95  # a correlation before and after


class Answer:
    """The held-out metrics of the output matrices, from which the report draws its conclusions.

    A source is either another method, such as "combat", or one of SLACC's output folders, which is
    named by its representation.

    Attributes
    ----------
    values : DataFrame
        A row for each split, and a column for each source and metric.
    against_combat : DataFrame
        The paired differences from ComBat, indexed by output folder and metric.
    lead : str
        The output folder that the report recommends.
    over_splits : OverSplits
        The source of the intervals.
    """

    def __init__(
        self, summary: pd.DataFrame, differences: pd.DataFrame, lead: str, test_fraction: float
    ) -> None:
        """Gather the metrics from the tables summary.tsv and differences.tsv."""
        summary = _written(summary)
        differences = _written(differences)
        ours = differences[differences["source"] == differences["representation"]]
        self.values = summary.pivot_table("value", "split", ["source", "metric"], sort=False)
        self.against_combat = ours.set_index(["source", "metric"])
        self.lead = lead
        self.over_splits = OverSplits(test_fraction)

    def value(self, source: str, metric: str) -> float:
        """Return a metric's mean over the splits, or NaN if it was not measured."""
        return float(self._splits(source, metric).mean())

    def estimate(self, source: str, metric: str) -> Estimate:
        """Return a metric's mean over the splits, with its interval."""
        return self.over_splits.mean(self._splits(source, metric))

    def worst(self, source: str, metric: str) -> float:
        """Return a metric's highest value in any split."""
        return float(self._splits(source, metric).max())

    def has(self, metric: str) -> bool:
        """Return whether a metric was measured."""
        return bool(np.isfinite(self.value("raw", metric)))

    @property
    def comparators(self) -> list[str]:
        """The other methods that were evaluated."""
        return [name for name in COMPARATORS if name in self.values]

    @property
    def written_metrics(self) -> list[str]:
        """The metrics of the site effect that were measured."""
        return [metric for metric in METRICS if self.has(metric)]

    @property
    def terms(self) -> list[str]:
        """The terms of the formula that have a pseudo-F."""
        tested = (name for name in self.values["raw"] if name.startswith("pseudo_f:"))
        return [name.removeprefix("pseudo_f:") for name in tested]

    def null(self, metric: str) -> float:
        """Return the value that a metric has when there is no effect."""
        return float(self._null(metric).mean())

    def removed(self, metric: str) -> Estimate:
        """Estimate the share of an effect that was removed, if the raw data clearly have one."""
        raw = self._excess("raw", metric)
        return self.over_splits.share(raw - self._excess(self.lead, metric), raw)

    def kept(self, source: str, metric: str = "pseudo_f") -> Estimate:
        """Estimate the share of an effect that was kept, if the raw data clearly have one."""
        return self.over_splits.share(self._excess(source, metric), self._excess("raw", metric))

    def change(self, metric: str) -> Estimate:
        """Estimate by how much harmonizing raised a metric."""
        return self.over_splits.mean(self._splits(self.lead, metric) - self._splits("raw", metric))

    def detected(self, source: str) -> list[str]:
        """List the metrics in which the sites clearly differ, allowing for their number."""
        mean = replace(self.over_splits, comparisons=len(self.written_metrics)).mean
        return [each for each in self.written_metrics if mean(self._excess(source, each)).low > 0]

    @property
    def worsened(self) -> list[str]:
        """The metrics in which the sites clearly differ, and clearly more than before."""
        return [each for each in self.detected(self.lead) if self.change(each).low > 0]

    @property
    def effects(self) -> dict[str, Estimate]:
        """The share that was kept of each term's effect, if the raw data clearly have one."""
        kept = {term: self.kept(self.lead, f"pseudo_f:{term}") for term in self.terms}
        return {term: share for term, share in kept.items() if np.isfinite(share.value)}

    @property
    def weakened(self) -> dict[str, Estimate]:
        """The `effects` that clearly lost more than a tenth."""
        return {term: share for term, share in self.effects.items() if share.high < _NEARLY_ALL}

    @property
    def site_verdict(self) -> str:
        """Whether the site is gone, by the worse of the edges' F and their classifier."""
        before = self.detected("raw")
        if len(self.values) < 2:
            return UNKNOWN
        if not before:
            return "No." if self.worsened else "No site effect was detected in the raw matrices."
        main = [metric for metric in before if metric in ("mean_f", "site_accuracy")]
        _, low, high = np.min([self.removed(metric) for metric in main or before], axis=0)
        if high < _HARDLY_ANY:
            return "No."
        if not low > 0:
            return UNKNOWN
        if self.worsened or any(self.removed(metric).high < _MOST for metric in before):
            return "Partly."
        if low > _NEARLY_ALL:
            return "Nearly."
        if low > _MOST:
            return "Mostly."
        return "Partly." if high < _NEARLY_ALL else "At least partly."

    @property
    def biology_verdict(self) -> str:
        """Whether the covariates' effects and the differences between individuals are kept."""
        kept = self.kept(self.lead)
        scope = ""
        if np.isnan(kept.value) and self.effects:  # Terms without an effect can dilute the others.
            kept = min(self.effects.values(), key=lambda share: share.low)
            scope = ", where one was detected"
        individuals = self.estimate(self.lead, "individual_r")
        if kept.high < _HARDLY_ANY:
            return f"No{scope}."
        if kept.high < _NEARLY_ALL or self.weakened or individuals.high < _SAME_INDIVIDUALS:
            return "Only in part."
        if kept.low > _NEARLY_ALL and individuals.low > _SAME_INDIVIDUALS:
            return f"Yes{scope}."
        return f"At least mostly{scope}." if kept.low > _MOST else UNKNOWN

    @property
    def combat_verdict(self) -> str:
        """On how many metrics of the site effect the result is clearly better or worse."""
        better, worse = (len(self.compared(each)) for each in ("lower", "higher"))
        if not better and not worse:
            return "" if len(self.values) < 2 else "It is not clearly different from ComBat."
        return (
            f"It is better than ComBat on {better or 'none'} of {len(self.written_metrics)} "
            f"metrics, and worse on {worse or 'none'}."
        )

    @property
    def site_offsets(self) -> pd.DataFrame:
        """Each site's distance from the others, before and after, with the largest first."""
        means = {"Before": self.values["raw"].mean(), "After": self.values[self.lead].mean()}
        table = pd.DataFrame(means).filter(regex=f"^{SITE_OFFSET}", axis=0).clip(lower=0) ** 0.5
        table = table.rename(lambda metric: metric.removeprefix(SITE_OFFSET))
        return table.sort_values("Before", ascending=False, kind="stable")

    def compared(self, verdict: str, folder: str | None = None) -> list[str]:
        """List the metrics for which a folder's difference from ComBat has this verdict."""
        verdicts = self.against_combat.loc[folder or self.lead, "verdict"]
        return [metric for metric in self.written_metrics if verdicts.get(metric) == verdict]

    def _splits(self, source: str, metric: str) -> pd.Series:
        return self.values.get((source, metric), pd.Series(np.nan, self.values.index))

    def _null(self, metric: str) -> pd.Series:
        if metric.startswith("pseudo_f"):
            return pd.Series(1.0, self.values.index)
        if metric in ("network_f", "variance_f"):
            return self._splits("raw", f"null_{metric}")
        return self._splits("raw", "site_chance" if metric.endswith("accuracy") else "null_f")

    def _excess(self, source: str, metric: str) -> pd.Series:
        return self._splits(source, metric) - self._null(metric)


def _written(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the metrics of the output matrices, and add each row's source."""
    table = table[table["metric"].str.startswith(PREFIX)]
    source = table["representation"].where(table["method"].str.startswith("slacc"), table["method"])
    return table.assign(metric=table["metric"].str.removeprefix(PREFIX), source=source)
