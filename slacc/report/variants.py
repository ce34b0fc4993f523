"""Compare the variants of an analysis with the main one, split by split.

A participant is on the same side of each split in every variant, so the differences are paired.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from slacc.evaluation.metrics import PREFIX, OverSplits
from slacc.report.figures import figure_files, shortened

MAIN = "main"
# Each metric's title and unit, and the metric that gives its level without a site effect.
_PANELS = {
    "mean_f": ("Site means", "Median F over edges", "null_f"),
    "variance_f": ("Site variances", "Median F over edges", "null_variance_f"),
    "site_accuracy": ("Site classifier", "Balanced accuracy", "site_chance"),
    "pseudo_f": ("Covariate effects", "MDMR pseudo-F", ""),
}
_METHODS = {
    "raw": ("Raw", "#666666", "X"),
    "combat": ("ComBat", "#E69F00", "s"),
    "slacc": ("SLACC", "#0072B2", "o"),
}


def differences_from_main(
    summary: pd.DataFrame, recommended: Mapping[str, str], test_fraction: float
) -> pd.DataFrame:
    """Give each variant's mean `value` of each metric, and its `difference` from the main analysis.

    The metrics are those of the matrices that a user receives, in the representation that is
    `recommended` for each variant. `low` and `high` are the difference's 95% interval.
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


def write_variants_figure(table: pd.DataFrame, stem: Path) -> None:
    """Plot four metrics of each variant, beside their paired differences from the main analysis."""
    variants = table["variant"].unique()
    heights = np.arange(len(variants))
    labels = [shortened(name) for name in variants]
    metrics = [name for name in _PANELS if name in set(table["metric"])]

    def rows_of(method: str, metric: str) -> pd.DataFrame:
        own = table[(table["method"] == method) & (table["metric"] == metric)]
        return own.set_index("variant").reindex(variants)

    height = 0.8 + len(metrics) * (0.8 + 0.3 * len(variants))
    with figure_files(stem, height, "The variants, in held-out participants") as figure:
        grid = figure.subplots(len(metrics), 2, sharey=True, squeeze=False)
        for (left, right), metric in zip(grid, metrics, strict=True):
            title, unit, null = _PANELS[metric]
            for shift, (method, (name, colour, marker)) in enumerate(_METHODS.items(), -1):
                rows, at = rows_of(method, metric), heights + 0.22 * shift
                left.plot(rows["value"], at, marker, color=colour, label=name)
                right.hlines(at[1:], rows["low"][1:], rows["high"][1:], color=colour)
                right.plot(rows["difference"][1:], at[1:], marker, color=colour)
            levels = rows_of("raw", null)["value"]
            left.vlines(levels, heights - 0.45, heights + 0.45, "black", ":", "No site effect")
            right.axvline(0, color="black", linewidth=0.8)
            left.set_title(title, loc="left")
            left.set(
                xlabel=unit, yticks=heights, yticklabels=labels, ylim=(len(labels) - 0.5, -0.5)
            )
            right.set_xlabel("Difference from main, with 95% interval")
            right.xaxis.set_major_locator(MaxNLocator(5))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
