"""Draw the figures that compare methods, predictions or variants, and those of the simulations.

`figure_files` opens and saves a figure in the common style. Each `draw_*` function fills one.
"""

import io
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from slacc._files import atomic
from slacc.report.tables import CRITERIA, METHODS

_WIDTH = 6.5  # inches: a page's text width
# Okabe and Ito's palette suits colour-blind readers. The markers help when printed in grey.
_STYLES: list[dict[str, Any]] = [
    {"color": "#0072B2", "marker": "o"},
    {"color": "#CC79A7", "marker": "^"},
    {"color": "#E69F00", "marker": "s"},
    {"color": "#666666", "marker": "X"},
]
_METHOD_STYLES = dict(zip(METHODS, reversed(_STYLES), strict=True))

_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a user's label stays a $
}

_PANELS = {
    "mean_f": ("Site means", "Median F over edges"),
    "variance_f": ("Site variances", "Median F over edges"),
    "site_accuracy": ("Site classifier", "Balanced accuracy"),
    "pseudo_f": ("Covariate effects", "MDMR pseudo-F"),
}
_NULL_LEVELS = {"mean_f": "null_f", "variance_f": "null_variance_f", "site_accuracy": "site_chance"}

_SYMBOLS = {"patterns": "U", "coef": "B", "latent_variances": "σ²", "noise_variances": "φ²"}

_METRICS = {"auc_within_sites": "AUC within sites", "r_within_sites": "Correlation within sites"}
_NAMES = METHODS | {"slacc-pooled": "SLACC"}
_FEATURES = {"edges": ("Edges", "#0072B2", "o"), "tangent": ("Tangent space", "#E69F00", "s")}


@contextmanager
def figure_files(
    stem: Path, height: float, title: str | None = None, width: float = _WIDTH, pdf: bool = True
) -> Iterator[Figure]:
    """Yield an empty figure, and then save it as PNG, and with `pdf` for print too."""
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure((width, height), dpi=200 if pdf else 150, layout="constrained")
        FigureCanvasAgg(figure)
        if title:
            figure.suptitle(title, fontweight="bold")
        yield figure
        if engine := figure.get_layout_engine():  # Each save would otherwise draw it twice.
            engine.execute(figure)
            figure.set_layout_engine(None)
        for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None}))[: 1 + pdf]:
            with atomic(stem.with_suffix(suffix)) as partial:
                figure.savefig(partial, metadata=metadata)


def panel(width: float = 4, height: float = 2.4, dpi: int = 150) -> tuple[Figure, Any]:
    """Start a small figure for a page, and return it with its axes."""
    figure = Figure((width, height), dpi=dpi, layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def picture(figure: Figure) -> bytes:
    """Return a figure as PNG, for a page."""
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def shortened(label: str, most: int = 22) -> str:
    """Cut a label to at most `most` characters."""
    return label if len(label) <= most else f"{label[: most - 1]}…"


def draw_selection(figure: Figure, table: pd.DataFrame) -> None:
    """Plot each criterion against the number of patterns, and mark the chosen number."""
    groups = [["bic", "ebic"], *([name] for name in ("cv", "stability") if name in table)]
    chosen = table.loc[table["selected"], "n_patterns"].item()
    for axes, names in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True):
        values = table[names]
        unit = "Summed agreement between\nhalves, in excess of 0.6"
        if names != ["stability"]:
            values = (values - values.min(axis=None)) / 1000
            unit = "Difference from the minimum\n(thousands)"
        for name, style in zip(names, _STYLES[::2], strict=False):
            axes.plot(table["n_patterns"], values[name], label=CRITERIA[name], **style)
        label = f"Chosen: L = {chosen}" if names == groups[0] else None
        axes.axvline(chosen, color="black", linestyle=":", label=label)
        axes.set(xlabel="Number of patterns, L", ylabel=unit)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4 - len(groups))


def draw_metrics(figure: Figure, summary: pd.DataFrame) -> None:
    """Plot four metrics for each method, with a point for each split and a bar at the mean."""
    values = summary.pivot_table("value", ["method", "split"], "metric", dropna=False)
    grid = figure.subplots(2, 2, sharey=True)
    for axes, (metric, (title, unit)) in zip(grid.flat, _PANELS.items(), strict=True):
        if metric not in values or values[metric].isna().all():
            axes.text(0.5, 0.5, "Not available", ha="center", transform=axes.transAxes)
            axes.set(title=title, xticks=[])
            continue
        for row, (method, style) in enumerate(_METHOD_STYLES.items()):
            points = values.loc[method, metric]
            heights = row + np.linspace(-0.25, 0.25, len(points) + 2)[1:-1]
            axes.scatter(points, heights, s=16, alpha=0.8, linewidths=0, **style)
            axes.vlines(points.mean(), row - 0.35, row + 0.35, color="black")
        level = values[_NULL_LEVELS[metric]].mean() if metric in _NULL_LEVELS else 1
        axes.axvline(level, color="black", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel=unit)
    _name_rows(grid[0, 0], METHODS.values())


def draw_latent_f(figure: Figure, tests: pd.DataFrame) -> None:
    """Plot the site F of each pattern's scores after harmonizing against its F before."""
    grid = figure.subplots(2, 2)
    for row, (subjects, part) in zip(grid, tests.groupby("subjects", sort=False), strict=True):
        for axes, metric in zip(row, ("mean_f", "variance_f"), strict=True):
            values = part.pivot_table(metric, "pattern", "method", dropna=False)
            values = values.drop(columns="combat").clip(1e-3, 1e6)
            for method in ("slacc-paper", "slacc-pooled"):
                style = _METHOD_STYLES[method] | {"label": METHODS[method], "linewidths": 0}
                axes.scatter(values["raw"], values[method], s=16, alpha=0.75, **style)
            span = pd.concat([values.stack(), pd.Series([0.5, 2.0])])
            limits = span.min() / 1.4, span.max() * 1.4
            axes.plot(limits, limits, color="black", linewidth=0.8, label="No change")
            null = part["null_f"].iloc[0]
            axes.axhline(null, color="black", linestyle=":", label="No site effect")
            axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
            axes.set_title(f"{_PANELS[metric][0]}, {subjects} scans")
            axes.set(xlabel="F before harmonization", ylabel="F after harmonization")
            for axis in (axes.xaxis, axes.yaxis):
                steps = (1.0,) if limits[1] > 300 * limits[0] else (1.0, 3.0)
                axis.set_major_locator(LogLocator(subs=steps, numticks=8))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _by_scenario(figure: Figure, table: pd.DataFrame, labels: list[str]) -> Iterator[Any]:
    """Yield each scenario's column of axes, one for each label, with its rows of the table."""
    grid = figure.subplots(len(labels), 2, sharex=True, sharey="row", squeeze=False)
    for column, (scenario, part) in zip(grid.T, table.groupby("scenario"), strict=True):
        column[0].set_title(f"Scenario {scenario}")
        column[-1].set_xlabel("Number of participants")
        yield column, part
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _draw_estimation_study(figure: Figure, table: pd.DataFrame) -> None:
    """Plot the estimation errors, and the recovery of zero loadings, against the sample size."""
    labels = [*(f"Error in {each}" for each in _SYMBOLS.values()), "SLACC's selection\nof loadings"]
    for column, part in _by_scenario(figure, table, labels):
        for style, (method, rows) in zip(_STYLES, part.groupby("method"), strict=False):
            for axes, name in zip(column, _SYMBOLS, strict=False):
                axes.plot(rows["n"], rows[f"{name}_mse"], label=f"{method}: MSE", **style)
                bias = rows[f"{name}_bias2"]
                axes.plot(rows["n"], bias, ":", markersize=3, label="Its squared bias", **style)
        ours = part[part["method"] == "SLACC"]
        for name, line in (("sensitivity", "-"), ("specificity", "--")):
            column[-1].plot(ours["n"], ours[name], line, label=name.title(), color="#0072B2")
        column[-1].legend(loc="lower right")


def _draw_selection_study(figure: Figure, table: pd.DataFrame) -> None:
    """Plot each criterion's choice of the number of patterns against the sample size."""
    labels = ["Proportion choosing\nthe true L = 5", "Mean chosen L"]
    for column, part in _by_scenario(figure, table, labels):
        for style, (name, rows) in zip(_STYLES, part.groupby("criterion"), strict=False):
            column[0].plot(rows["n"], rows["correct"], label=CRITERIA[str(name)], **style)
            column[1].plot(rows["n"], rows["mean_chosen"], **style)


def _draw_initialization_study(figure: Figure, table: pd.DataFrame) -> None:
    """Plot the log-likelihood that each start loses against the sample size."""
    sizes = np.unique(table["n"])
    labels = ["Log-likelihood lost against\nthe true start (median, IQR)"]
    for (axes,), part in _by_scenario(figure, table, labels):
        for index, (name, rows) in enumerate(part.groupby("init")):
            reach = (rows[["lower_quartile", "upper_quartile"]].T - rows["median"]).abs()
            places = np.searchsorted(sizes, rows["n"]) + 0.2 * (index - 1)
            axes.errorbar(places, rows["median"], reach, ls="", label=name, **_STYLES[index])
        axes.set_xticks(range(len(sizes)), sizes)


# Each study's drawing function, and its height in inches.
FIGURES: dict[str, tuple[Callable[[Figure, pd.DataFrame], None], float]] = {
    "estimation": (_draw_estimation_study, 8.5),
    "selection": (_draw_selection_study, 4.8),
    "initialization": (_draw_initialization_study, 3.4),
}


def write_prediction_figure(scores: pd.DataFrame, differences: pd.DataFrame, stem: Path) -> None:
    """Plot each outcome's score within sites, beside the paired differences between methods."""
    scores = scores[scores["metric"].isin(_METRICS)]
    scores = scores.assign(label=scores["method"].map(_NAMES))
    differences = differences[differences["metric"].isin(_METRICS)]
    method, baseline = (differences[column].map(_NAMES) for column in ("method", "baseline"))
    labels = method + " \N{MINUS SIGN} " + baseline
    differences = differences.assign(label=labels, value=differences["difference"])
    outcomes = scores["outcome"].unique()
    title = "Prediction at left-out sites, with 95% intervals"
    with figure_files(stem, 0.7 + 1.8 * len(outcomes), title) as figure:
        grid = figure.subplots(len(outcomes), 2, squeeze=False)
        for (left, right), outcome in zip(grid, outcomes, strict=True):
            own = scores[scores["outcome"] == outcome]
            _draw_intervals(left, own)
            left.set_xlabel(_METRICS[own["metric"].iloc[0]])
            count = own["participants"].iloc[0]
            left.set_title(f"{shortened(outcome)} (n = {count:,})", loc="left")
            right.axvline(0, color="black", linestyle=":", linewidth=1)
            _draw_intervals(right, differences[differences["outcome"] == outcome])
            right.set_xlabel("Paired difference")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def _draw_intervals(axes: Axes, table: pd.DataFrame) -> None:
    """Draw a row for each label, with a point and an interval for each set of features."""
    groups = table.groupby("features", sort=False)
    shifts = 0.25 * (np.arange(len(groups)) - (len(groups) - 1) / 2)
    for shift, (features, rows) in zip(shifts, groups, strict=True):
        label, colour, marker = _FEATURES[features]
        heights = np.arange(len(rows)) + shift
        axes.hlines(heights, rows["low"], rows["high"], color=colour)
        axes.plot(rows["value"], heights, marker, color=colour, label=label)
    _name_rows(axes, table["label"].unique())
    axes.xaxis.set_major_locator(MaxNLocator(4))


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
            title, unit = _PANELS[metric]
            for shift, method in enumerate(("raw", "combat", "slacc-pooled"), -1):
                colour, marker = _METHOD_STYLES[method].values()
                rows, at = rows_of(method.removesuffix("-pooled"), metric), heights + 0.22 * shift
                left.plot(rows["value"], at, marker, color=colour, label=_NAMES[method])
                right.hlines(at[1:], rows["low"][1:], rows["high"][1:], color=colour)
                right.plot(rows["difference"][1:], at[1:], marker, color=colour)
            levels = rows_of("raw", _NULL_LEVELS.get(metric, ""))["value"]
            left.vlines(levels, heights - 0.45, heights + 0.45, "black", ":", "No site effect")
            right.axvline(0, color="black", linewidth=0.8)
            left.set_title(title, loc="left")
            left.set_xlabel(unit)
            _name_rows(left, labels)
            right.set_xlabel("Difference from main, with 95% interval")
            right.xaxis.set_major_locator(MaxNLocator(5))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _name_rows(axes: Axes, labels: Collection[str]) -> None:
    """Name the rows of a plot, from the top."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
