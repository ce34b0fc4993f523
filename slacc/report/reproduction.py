"""The numbers that the report quotes, from the result tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtri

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
class Findings:
    """One representation's results."""

    representation: str
    summary: pd.DataFrame
    differences: pd.DataFrame
    choice: dict[str, Any]
    selection: pd.DataFrame
    mdmr: pd.DataFrame
    latent_tests: pd.DataFrame
    patterns: pd.DataFrame
    figures: dict[str, bytes]
    centered: bool
    null_f: float
    unconverged: list[str]  # descriptions of the fits
    validity_shift: pd.Series | None

    def values(self, method: str, metric: str) -> pd.Series:
        """Over the splits."""
        rows = (self.summary["method"] == method) & (self.summary["metric"] == metric)
        return self.summary.loc[rows, "value"]

    def mean(self, method: str, metric: str) -> float:
        return float(self.values(method, metric).mean())

    def removed(self, method: str) -> float:
        """The share of the raw mean F above its null level that the method took away."""
        raw = self.mean("raw", "mean_f")
        excess = raw - self.null_f
        return (raw - self.mean(method, "mean_f")) / excess if excess > 0.05 else float("nan")

    def kept(self, method: str) -> float:
        """The covariates' joint pseudo-F, as a share of the raw data's."""
        return self.mean(method, "pseudo_f") / self.mean("raw", "pseudo_f")

    def difference(self, method: str, metric: str) -> pd.Series:
        return self.differences.set_index(["method", "metric"]).loc[(method, metric)]

    @property
    def zero_fraction(self) -> float:
        return float((self.patterns == 0).to_numpy().mean())

    def affected(self, regions: pd.DataFrame) -> list[dict[str, Any]]:
        """The most affected patterns, each with its strongest regions."""
        rows = []
        for number, tests in most_affected(self.latent_tests, 5).iterrows():
            loadings = self.patterns[f"pattern_{number}"]
            loadings = loadings[loadings != 0].sort_values(key=np.abs, ascending=False)
            strongest = [(regions["name"][r], value) for r, value in loadings.head(4).items()]
            rows.append({"number": number, "size": len(loadings), "regions": strongest, **tests})
        return rows


def null_median(held_out_sites: pd.Series) -> float:
    """The median F when the sites do not differ."""
    n_sites = held_out_sites.nunique()
    return float(fdtri(n_sites - 1, len(held_out_sites) - n_sites, 0.5))


def most_affected(latent_tests: pd.DataFrame, count: int) -> pd.DataFrame:
    """Ranked on the training subjects, so that their held-out F is not inflated by the choice."""
    f = latent_tests.set_index(["pattern", "subjects", "method"])["mean_f"].unstack([1, 2])
    table = {
        "training_f": f["training", "raw"],
        "before": f["held-out", "raw"],
        "after": f["held-out", "slacc-pooled"],
    }
    return pd.DataFrame(table).sort_values("training_f", ascending=False).head(count)
