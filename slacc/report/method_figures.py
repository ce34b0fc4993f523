"""Figures that compare: candidates for L, methods, and latent scores before and after."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from slacc.report.names import CRITERIA, METHODS
from slacc.report.style import COLOURS, MARKERS, METHOD_STYLES

_PANELS = {
    "mean_f": ("Site means", "median F over edges"),
    "variance_f": ("Site variances", "median F over edges"),
    "site_accuracy": ("Site classifier", "balanced accuracy"),
    "pseudo_f": ("Covariates (kept)", "MDMR pseudo-F"),
}


def selection(figure: Figure, table: pd.DataFrame) -> None:
    groups = [["bic", "ebic"], *([name] for name in ("cv", "stability") if name in table)]
    chosen = table.loc[table["selected"], "n_patterns"].item()
    for axes, names in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True):
        values, unit = table[names], "agreement between halves,\nsummed above 0.6"
        if names != ["stability"]:
            values, unit = (values - values.min(axis=None)) / 1000, "above the lowest (thousands)"
        for name, colour, marker in zip(names, COLOURS[::-2], MARKERS[::-2], strict=False):
            style = {"color": colour, "marker": marker, "label": CRITERIA[name]}
            axes.plot(table["n_patterns"], values[name], **style)
        label = f"chosen L = {chosen}" if names == groups[0] else None
        axes.axvline(chosen, color="black", linestyle=":", label=label)
        axes.set(xlabel="number of patterns, L", ylabel=unit)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4 - len(groups))


def comparison(figure: Figure, summary: pd.DataFrame) -> None:
    """A point for each split, and a bar at their mean."""
    values = summary.pivot_table("value", ["method", "split"], "metric", dropna=False)
    grid = figure.subplots(2, 2, sharey=True)
    for axes, (metric, (title, unit)) in zip(grid.flat, _PANELS.items(), strict=True):
        if metric not in values or values[metric].isna().all():
            axes.text(0.5, 0.5, "not available", ha="center", transform=axes.transAxes)
            axes.set(title=title, xticks=[])
            continue
        for row, (method, style) in enumerate(METHOD_STYLES.items()):
            points = values.loc[method, metric]
            heights = row + np.linspace(-0.25, 0.25, len(points) + 2)[1:-1]
            axes.scatter(points, heights, s=16, alpha=0.8, linewidths=0, **style)
            axes.vlines(points.mean(), row - 0.35, row + 0.35, color="black")
        level = values["site_chance"].mean() if metric == "site_accuracy" else 1
        axes.axvline(level, color="black", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel=unit)
    grid[0, 0].set_yticks(range(len(METHODS)), METHODS.values())
    grid[0, 0].set_ylim(len(METHODS) - 0.5, -0.5)


def latent_f(figure: Figure, tests: pd.DataFrame) -> None:
    """The paper's figure: each pattern's F before harmonizing against its F after."""
    grid = figure.subplots(2, 2)
    for row, (subjects, part) in zip(grid, tests.groupby("subjects", sort=False), strict=True):
        for axes, metric in zip(row, ("mean_f", "variance_f"), strict=True):
            values = part.pivot_table(metric, "pattern", "method", dropna=False)
            values = values.drop(columns="combat").clip(1e-3, 1e6)
            for method in ("slacc-paper", "slacc-pooled"):
                style = METHOD_STYLES[method] | {"label": METHODS[method], "linewidths": 0}
                axes.scatter(values["raw"], values[method], s=16, alpha=0.75, **style)
            span = pd.concat([values.stack(), pd.Series([0.5, 2.0])])
            limits = span.min() / 1.4, span.max() * 1.4
            axes.plot(limits, limits, color="black", linewidth=0.8, label="no change")
            null = part["null_f"].iloc[0]
            axes.axhline(null, color="black", linestyle=":", label="no site effect")
            axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
            axes.set(title=f"{_PANELS[metric][0]}, {subjects}", xlabel="F before", ylabel="F after")
            for axis in (axes.xaxis, axes.yaxis):
                steps = (1.0,) if limits[1] > 300 * limits[0] else (1.0, 3.0)
                axis.set_major_locator(LogLocator(subs=steps, numticks=8))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
