"""Figures of the patterns, and of where in the brain the site effects lie."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.cluster.hierarchy import leaves_list, linkage

from slacc.report.glass_brain import draw_regions
from slacc.report.names import METHODS
from slacc.report.style import shortened

_DIVERGING = "RdBu_r"


def loadings(figure: Figure, patterns: pd.DataFrame, regions: pd.DataFrame) -> None:
    """U, with its rows grouped by network and its columns clustered."""
    networks = regions["network"].sort_values(kind="stable")
    values = patterns.loc[networks.index].to_numpy()
    if values.shape[1] > 1:
        values = values[:, leaves_list(linkage(np.abs(values.T), "ward", optimal_ordering=True))]
    axes, limit = figure.subplots(), np.quantile(np.abs(values[values != 0]), 0.99)
    image = axes.imshow(
        values, cmap=_DIVERGING, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    axes.set(xlabel=f"{values.shape[1]} patterns, clustered", xticks=[])
    axes.spines[:].set_visible(True)
    sizes = networks.value_counts(sort=False)
    if len(sizes) > 1:
        ends = sizes.to_numpy().cumsum() - 0.5
        axes.hlines(ends[:-1], -0.5, values.shape[1] - 0.5, color="black", linewidth=0.6)
        roomy = (sizes >= len(values) / 40).to_numpy()  # a thinner band has no room for its name
        labels = [shortened(name or "No network") for name in sizes.index[roomy]]
        axes.set_yticks((ends - sizes.to_numpy() / 2)[roomy], labels)
        axes.set_ylabel("regions, by network")
    else:
        axes.set(ylabel=f"{len(values)} regions, in the order of the files", yticks=[])
    figure.colorbar(image, label="loading", extend="both", shrink=0.6)


def brain(
    figure: Figure, patterns: pd.DataFrame, regions: pd.DataFrame, affected: pd.DataFrame
) -> None:
    """The `affected` patterns' nonzero loadings, on a glass brain."""
    shown = patterns[[f"pattern_{number}" for number in affected.index]]
    limit = float(shown.abs().to_numpy().max())
    positions = regions.loc[shown.index, ["x", "y", "z"]].to_numpy(float)
    grid = figure.subplots(len(affected), squeeze=False)[:, 0]
    for axes, (number, tests) in zip(grid, affected.iterrows(), strict=True):
        axes.set_title(f"First split's fit, pattern {number}: site F {tests['training_f']:.1f}")
        marks = draw_regions(axes, positions, shown[f"pattern_{number}"].to_numpy(), limit, 120)
    figure.colorbar(marks, ax=grid, label="loading", shrink=0.6)


def network_f(figure: Figure, tests: pd.DataFrame, regions: pd.DataFrame) -> None:
    """The held-out edges' median F for each pair of networks, before and after."""
    networks = regions["network"].replace("", "No network")
    names = sorted(networks.unique())
    tests = tests[tests["subjects"] == "held-out"]
    ends = np.sort([tests[f"region_{i}"].map(networks).map(names.index) for i in (1, 2)], axis=0)
    medians = tests.groupby(["method", ends[1], ends[0]])[["mean_f", "variance_f"]].median()
    grid, methods = figure.subplots(2, 2, sharex=True, sharey=True), ["raw", "slacc-pooled"]
    for row, (metric, title) in zip(
        grid, {"mean_f": "Site means", "variance_f": "Site variances"}.items(), strict=True
    ):
        top = float(np.nanmax([medians.loc[methods, metric].max(), 2]))
        for axes, method in zip(row, methods, strict=True):
            square = medians.loc[method, metric].unstack()
            square = square.reindex(index=range(len(names)), columns=range(len(names)))
            image = axes.imshow(square, cmap="cividis", norm=LogNorm(0.8, top, clip=True))
            axes.set_title(f"{title}: {METHODS[method]}")
            _label_networks(axes, names)
        bar = figure.colorbar(image, ax=row, label="median F", shrink=0.8, format="{x:g}")
        bar.locator = LogLocator(subs=(1, 1.5, 2, 3, 5) if top < 20 else (1, 3))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _label_networks(axes: Axes, names: list[str]) -> None:
    labels, size = [shortened(name, 18) for name in names], min(9, 120 / len(names))
    axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=size)
    axes.set_yticks(range(len(names)), labels, fontsize=size)
