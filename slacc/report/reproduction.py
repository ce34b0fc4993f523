"""The numbers of the paper's reproduction, from the result tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

# Zhang, Tuzhilina and Park (2026), section 4.2 and supplement F: (method, metric) to value.
PAPER = {
    "fisher-z": {
        ("slacc-paper", "mean_f"): 1.40,
        ("slacc-paper", "variance_f"): 1.08,
        ("slacc-paper", "significant_edges"): 0.0740,
        ("combat", "mean_f"): 1.25,
        ("combat", "variance_f"): 1.15,
        ("combat", "significant_edges"): 0.0758,
    },
    "matrix-log": {
        ("slacc-paper", "mean_f"): 1.10,
        ("slacc-paper", "variance_f"): 1.09,
        ("combat", "mean_f"): 1.22,
        ("combat", "variance_f"): 1.15,
    },
}
PAPER_PATTERNS = {"fisher-z": 73, "matrix-log": 41}


@dataclass(frozen=True)
class Reproduction:
    """The paper's comparison in one modelled space."""

    space: str
    summary: pd.DataFrame
    differences: pd.DataFrame
    fits: pd.DataFrame
    choice: dict[str, Any]
    selection: pd.DataFrame
    mdmr: pd.DataFrame
    patterns: pd.DataFrame  # the first split's
    figures: dict[str, bytes]

    def values(self, method: str, metric: str) -> pd.Series:
        """Over the splits."""
        rows = (self.summary["method"] == method) & (self.summary["metric"] == metric)
        return self.summary.loc[rows, "value"]

    def mean(self, method: str, metric: str) -> float:
        return float(self.values(method, metric).mean())

    def difference(self, method: str, metric: str) -> pd.Series:
        return self.differences.set_index(["method", "metric"]).loc[(method, metric)]

    @property
    def zero_fraction(self) -> float:
        return float((self.patterns.drop(columns="region") == 0).to_numpy().mean())

    @property
    def unconverged(self) -> list[str]:
        counts = self.selection.loc[~self.selection["converged"], "n_patterns"]
        splits = self.fits.loc[~self.fits["converged"], "split"]
        return [*(f"L = {count}" for count in counts), *(f"split {split}" for split in splits)]


def rows_of(table: pd.DataFrame, space: str) -> pd.DataFrame:
    return table[table["representation"] == space]


def most_affected(latent_tests: pd.DataFrame, count: int) -> pd.DataFrame:
    """Ranked on the training subjects, so that their held-out F is not inflated by the choice."""
    f = latent_tests.set_index(["pattern", "subjects", "method"])["mean_f"].unstack([1, 2])
    return f["training", "raw"].nlargest(count).rename("training_f").to_frame()
