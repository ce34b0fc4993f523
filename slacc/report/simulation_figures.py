"""A figure for each simulation study, from its summary table."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from slacc.report.names import CRITERIA
from slacc.report.style import COLOURS, MARKERS

_STYLES = [{"color": c, "marker": m} for c, m in zip(COLOURS[::-1], MARKERS[::-1], strict=True)]
_SYMBOLS = {"patterns": "U", "coef": "B", "latent_variances": "σ²", "noise_variances": "φ²"}


def _estimation(figure: Figure, table: pd.DataFrame) -> None:
    grid = figure.subplots(len(_SYMBOLS) + 1, 2, sharex=True, sharey="row")
    for column, (scenario, part) in zip(grid.T, table.groupby("scenario"), strict=True):
        for style, (method, rows) in zip(_STYLES, part.groupby("method"), strict=False):
            for axes, name in zip(column, _SYMBOLS, strict=False):
                axes.plot(rows["n"], rows[f"{name}_mse"], label=f"{method}: MSE", **style)
                bias = rows[f"{name}_bias2"]
                axes.plot(rows["n"], bias, ":", markersize=3, label="of which bias²", **style)
        ours = part[part["method"] == "SLACC"]
        for name, line in (("sensitivity", "-"), ("specificity", "--")):
            column[-1].plot(ours["n"], ours[name], line, label=name, color=COLOURS[-1])
        column[0].set_title(f"Scenario {scenario}")
        column[-1].set_xlabel("subjects")
    for axes, symbol in zip(grid[:, 0], _SYMBOLS.values(), strict=False):
        axes.set_ylabel(f"error in {symbol}")
    grid[-1, 0].set_ylabel("SLACC's support")
    grid[-1, 0].legend(loc="lower right")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _selection(figure: Figure, table: pd.DataFrame) -> None:
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for column, (scenario, part) in zip(grid.T, table.groupby("scenario"), strict=True):
        for style, (name, rows) in zip(_STYLES, part.groupby("criterion"), strict=False):
            column[0].plot(rows["n"], rows["correct"], label=CRITERIA[str(name)], **style)
            column[1].plot(rows["n"], rows["mean_chosen"], **style)
        column[0].set_title(f"Scenario {scenario}")
        column[1].set_xlabel("subjects")
    grid[0, 0].set_ylabel("share that chose L = 5")
    grid[1, 0].set_ylabel("mean chosen L")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _initialization(figure: Figure, table: pd.DataFrame) -> None:
    grid, sizes = figure.subplots(1, 2, sharey=True), np.unique(table["n"])
    for axes, (scenario, part) in zip(grid, table.groupby("scenario"), strict=True):
        for index, (name, rows) in enumerate(part.groupby("init")):
            reach = (rows[["lower_quartile", "upper_quartile"]].T - rows["median"]).abs()
            places = np.searchsorted(sizes, rows["n"]) + 0.2 * (index - 1)
            axes.errorbar(places, rows["median"], reach, ls="", label=name, **_STYLES[index])
        axes.set_xticks(range(len(sizes)), sizes)
        axes.set(title=f"Scenario {scenario}", xlabel="subjects")
    grid[0].set_ylabel("log-likelihood below a true start\n(median and quartiles)")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


# Each study's drawing function, and its height in inches.
FIGURES: dict[str, tuple[Callable[[Figure, pd.DataFrame], None], float]] = {
    "estimation": (_estimation, 8.5),
    "selection": (_selection, 4.8),
    "initialization": (_initialization, 3.4),
}
