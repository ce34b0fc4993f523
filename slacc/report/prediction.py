"""Draw the figure that shows whether harmonizing helps to predict an outcome."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from slacc.report.figures import figure_files, shortened
from slacc.report.tables import METHODS

_METRICS = {"auc_within_sites": "AUC within sites", "r_within_sites": "Correlation within sites"}
_FEATURES = {"edges": "Edges", "tangent": "Tangent space"}
_NAMES = METHODS | {"slacc-pooled": "SLACC"}
_STYLES = {"edges": ("#0072B2", "o"), "tangent": ("#E69F00", "s")}


def write_figure(scores: pd.DataFrame, differences: pd.DataFrame, stem: Path) -> None:
    """Plot each outcome's score within sites, beside the paired differences between methods."""
    scores = scores[scores["metric"].isin(_METRICS)]
    scores = scores.assign(label=scores["method"].map(_NAMES))
    differences = differences[differences["metric"].isin(_METRICS)]
    labels = differences["method"].map(_NAMES) + " \N{MINUS SIGN} "
    differences = differences.assign(
        label=labels + differences["baseline"].map(_NAMES), value=differences["difference"]
    )
    outcomes = scores["outcome"].unique()
    title = "Prediction at left-out sites, with 95% intervals"
    with figure_files(stem, 0.7 + 1.8 * len(outcomes), title) as figure:
        grid = figure.subplots(len(outcomes), 2, squeeze=False)
        for (left, right), outcome in zip(grid, outcomes, strict=True):
            own = scores[scores["outcome"] == outcome]
            _draw_intervals(left, own)
            left.set_xlabel(_METRICS[own["metric"].iloc[0]])
            left.set_title(
                f"{shortened(outcome)} (n = {own['participants'].iloc[0]:,})", loc="left"
            )
            right.axvline(0, color="black", linestyle=":", linewidth=1)
            _draw_intervals(right, differences[differences["outcome"] == outcome])
            right.set_xlabel("Paired difference")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def _draw_intervals(axes: Axes, table: pd.DataFrame) -> None:
    """Draw a row for each label, with a point and an interval for each set of features."""
    groups = table.groupby("features", sort=False)
    shifts = 0.25 * (np.arange(len(groups)) - (len(groups) - 1) / 2)
    for shift, (features, rows) in zip(shifts, groups, strict=True):
        colour, marker = _STYLES[features]
        heights = np.arange(len(rows)) + shift
        axes.hlines(heights, rows["low"], rows["high"], color=colour)
        axes.plot(rows["value"], heights, marker, color=colour, label=_FEATURES[features])
    labels = table["label"].unique()
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4))
