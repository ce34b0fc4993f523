"""Draw the patterns, and prepare the report's cards for the stable ones.

A `Reproduction` holds the paper's comparison in one modelled space, and draws it. `cards_of`
describes each stable pattern: where it lies in the brain, and what it is associated with.
"""

import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Transform
from scipy.cluster.hierarchy import leaves_list, linkage

from slacc._utils import Floats
from slacc.inference.contrasts import ALPHA
from slacc.inference.selection import Choice
from slacc.report import figures
from slacc.report.figures import figure_files, shortened
from slacc.report.tables import METHODS, representation_name

_VIEWS = {"y": [0, 2], "x": [1, 2], "z": [0, 1]}  # the coordinates that each view shows

DIVERGING = "RdBu_r"

_LEAST_SHARE = 0.15  # of a pattern's squared loadings, for a network to be named
_REGIONS_NAMED = 3


@dataclass(frozen=True)
class Card:
    """What the report shows of one stable pattern."""

    summary: dict[str, Any]  # its row of stable_summary.tsv
    networks: dict[str, float]
    regions: list[str]
    effects: list[dict[str, Any]]  # its rows of stable_associations.tsv that are significant
    picture: bytes


def cards_of(tables: Mapping[str, pd.DataFrame], regions: pd.DataFrame) -> list[Card]:
    """Make a card for each stable pattern, with the strongest associations first.

    `tables` is the result of `stable_tables`, and `regions` is indexed by region.
    """
    patterns = tables["stable_patterns.tsv"].set_index("region")
    effects = tables["stable_associations.tsv"].query(f"q < {ALPHA}").sort_values("p")
    cards = []
    for summary in tables["stable_summary.tsv"].to_dict("records"):
        loadings = patterns[f"pattern_{summary['pattern']}"]
        shares = (loadings**2).groupby(regions["network"]).sum().drop("", errors="ignore")
        shares = shares.sort_values(ascending=False)
        named = shares[(shares >= _LEAST_SHARE) | (shares == shares.max())]
        strongest = loadings[loadings != 0].sort_values(key=np.abs, ascending=False)
        own = effects[effects["pattern"] == summary["pattern"]].to_dict("records")
        names = regions["name"][strongest.index[:_REGIONS_NAMED]].tolist()
        picture = _pattern_picture(loadings, regions)
        cards.append(Card(summary, named[named > 0].to_dict(), names, own, picture))
    return sorted(cards, key=lambda card: card.effects[0]["p"] if card.effects else 1)


def found_by_term(associations: pd.DataFrame) -> dict[str, list[str]]:
    """List the patterns that are significantly associated with each term."""
    return {
        str(term): rows.loc[rows["q"] < ALPHA, "pattern"].astype(str).tolist()
        for term, rows in associations.groupby("term", sort=False)
    }


@dataclass(frozen=True)
class Reproduction:
    """The paper's comparison in one modelled space, with the choice of its number of patterns."""

    space: str
    choice: Choice
    tables: Mapping[str, pd.DataFrame]  # those of the splits, and the paper's tests in this space
    regions: pd.DataFrame
    drawn: Path | None = None  # the folder in which the workflow saves its figures

    def rows(self, name: str) -> pd.DataFrame:
        """Return this space's rows of one of the splits' tables."""
        return self.tables[name][self.tables[name]["representation"] == self.space]

    def values(self, method: str, metric: str) -> pd.Series:
        """Return a method's value of a metric in each split."""
        rows = self.rows("summary.tsv")
        return rows.loc[(rows["method"] == method) & (rows["metric"] == metric), "value"]

    def difference(self, method: str, metric: str) -> pd.Series:
        """Return a method's row in the table of paired differences."""
        return self.rows("differences.tsv").set_index(["method", "metric"]).loc[(method, metric)]

    @property
    def zero_fraction(self) -> float:
        """The share of the loadings that are exactly zero."""
        return float((self.tables["patterns.tsv"].drop(columns="region") == 0).to_numpy().mean())

    @property
    def unconverged(self) -> list[str]:
        """The candidates and splits whose fits did not converge."""
        counts = self.choice.table.query("not converged")["n_patterns"]
        splits = self.rows("fits.tsv").query("not converged")["split"]
        return [*(f"L = {count}" for count in counts), *(f"split {split}" for split in splits)]

    @cached_property
    def pictures(self) -> dict[str, bytes]:
        """Each figure as PNG, by its name. They are drawn here if none are saved."""
        with tempfile.TemporaryDirectory() as name:
            if (folder := self.drawn) is None:
                self.draw(folder := Path(name), for_page=True)
            return {path.stem: path.read_bytes() for path in folder.glob("*.png")}

    def draw(self, folder: Path, for_page: bool = False, remark: str = "") -> None:
        """Save the figures as PDF and PNG.

        `for_page` saves only what the page shows. The `remark` follows each title.
        """
        regions, latent = self.regions, self.tables["latent.tsv"]
        loadings = self.tables["patterns.tsv"].set_index("region")
        title = representation_name(self.space) + remark
        saved = partial(figure_files, title=title, pdf=not for_page)
        if len(self.choice.table) > 1:
            with saved(folder / "selection", 3) as figure:
                figures.draw_selection(figure, self.choice.table)
        with saved(folder / "comparison", 4.6) as figure:
            figures.draw_metrics(figure, self.rows("summary.tsv"))
        with saved(folder / "latent_f", 6.3) as figure:
            figures.draw_latent_f(figure, latent)
        with saved(folder / "loadings", 5.5) as figure:
            _draw_loadings(figure, loadings, regions)
        if regions["x"].notna().any() and not for_page:
            raw = latent.query("subjects == 'training' and method == 'raw'")
            affected = raw.set_index("pattern")["mean_f"].nlargest(3)
            with saved(folder / "brain", 0.4 + 2 * len(affected)) as figure:
                _draw_brain(figure, loadings, regions, affected)
        if regions["network"].nunique() > 1:
            with saved(folder / "network_f", 6.2) as figure:
                _draw_network_f(figure, self.tables["edges.tsv"], regions)


def draw_glass_brain(axes: Axes, positions: Floats) -> list[Floats]:
    """Draw three views of an empty brain, and return where the MNI `positions` lie in each."""
    outline, to_pixels = _outline()
    axes.imshow(outline, extent=(0, outline.shape[1], 0, outline.shape[0]))
    axes.set_axis_off()
    axes.autoscale(False)
    return [to_pixels[view].transform(positions[:, seen]) for view, seen in _VIEWS.items()]


def _draw_regions(
    axes: Axes, positions: Floats, values: Floats, limit: float, largest: float
) -> PathCollection:
    """Mark the regions with nonzero values on a glass brain.

    `positions` are MNI coordinates in millimetres, of shape (n_regions, 3). A value of `limit` gets
    the strongest colour, and a marker of size `largest`.
    """
    order = np.argsort(np.abs(values))
    order = order[(values[order] != 0) & ~np.isnan(positions[order]).any(axis=1)]
    places = draw_glass_brain(axes, positions[order])
    values = np.tile(values[order], len(_VIEWS))
    colours = {"c": values, "cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    sizes = largest * min(1, 150 / len(positions)) * np.abs(values) / limit
    x, y = np.vstack(places).T
    return axes.scatter(x, y, sizes, edgecolors="black", linewidths=0.3, **colours)  # type: ignore[arg-type]


@cache
def _outline() -> tuple[np.ndarray, dict[str, Transform]]:
    """Draw nilearn's glass brain once, since it is slow. Return it with each view's transform."""
    from nilearn.plotting import plot_glass_brain

    figure = Figure((6, 2.2), dpi=220)
    canvas = FigureCanvasAgg(figure)
    brain = plot_glass_brain(None, figure=figure, axes=figure.add_axes((0, 0, 1, 1)), alpha=0.5)
    canvas.draw()
    transforms = {name: view.ax.transData.frozen() for name, view in brain.axes.items()}
    return np.array(canvas.buffer_rgba())[..., :3], transforms


def _draw_loadings(figure: Figure, patterns: pd.DataFrame, regions: pd.DataFrame) -> None:
    """Draw the loadings as a heat map, with regions grouped by network and patterns clustered."""
    networks = regions["network"].sort_values(kind="stable")
    values = patterns.loc[networks.index].to_numpy()
    if values.shape[1] > 1:
        values = values[:, leaves_list(linkage(np.abs(values.T), "ward", optimal_ordering=True))]
    axes = figure.subplots()
    limit = np.quantile(np.abs(values[values != 0]), 0.99)
    image = axes.imshow(
        values, cmap=DIVERGING, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    axes.set(xlabel=f"Patterns, ordered by similarity (L = {values.shape[1]})", xticks=[])
    axes.spines[:].set_visible(True)
    sizes = networks.value_counts(sort=False)
    if len(sizes) > 1:
        ends = sizes.to_numpy().cumsum() - 0.5
        axes.hlines(ends[:-1], -0.5, values.shape[1] - 0.5, color="black", linewidth=0.6)
        roomy = (sizes >= len(values) / 40).to_numpy()  # a thinner band has no room for its name
        labels = [shortened(name or "No network") for name in sizes.index[roomy]]
        axes.set_yticks((ends - sizes.to_numpy() / 2)[roomy], labels)
        axes.set_ylabel("Regions, grouped by network")
    else:
        axes.set(ylabel=f"{len(values)} regions, in input order", yticks=[])
    figure.colorbar(image, label="Loading", extend="both", shrink=0.6)


def _draw_brain(
    figure: Figure, patterns: pd.DataFrame, regions: pd.DataFrame, affected: pd.Series
) -> None:
    """Draw the patterns with the largest site F, which `affected` holds, on a glass brain."""
    shown = patterns[[f"pattern_{number}" for number in affected.index]]
    limit = float(shown.abs().to_numpy().max())
    positions = regions.loc[shown.index, ["x", "y", "z"]].to_numpy(float)
    grid = figure.subplots(len(affected), squeeze=False)[:, 0]
    for axes, (number, site_f) in zip(grid, affected.items(), strict=True):
        axes.set_title(f"Pattern {number} of the first split: site F = {site_f:.1f}")
        marks = _draw_regions(axes, positions, shown[f"pattern_{number}"].to_numpy(), limit, 120)
    figure.colorbar(marks, ax=grid, label="Loading", shrink=0.6)


def _draw_network_f(figure: Figure, tests: pd.DataFrame, regions: pd.DataFrame) -> None:
    """Draw the held-out edges' median F for each pair of networks, before and after."""
    networks = regions["network"].replace("", "No network")
    names = sorted(networks.unique())
    tests = tests[tests["subjects"] == "held-out"]
    ends = np.sort([tests[f"region_{i}"].map(networks).map(names.index) for i in (1, 2)], axis=0)
    medians = tests.groupby(["method", ends[1], ends[0]])[["mean_f", "variance_f"]].median()
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    methods = ["raw", "slacc-pooled"]
    titles = {"mean_f": "Site means", "variance_f": "Site variances"}
    for row, (metric, title) in zip(grid, titles.items(), strict=True):
        top = float(np.nanmax([medians.loc[methods, metric].max(), 2]))
        for axes, method in zip(row, methods, strict=True):
            square = medians.loc[method, metric].unstack()
            square = square.reindex(index=range(len(names)), columns=range(len(names)))
            image = axes.imshow(square, cmap="cividis", norm=LogNorm(0.8, top, clip=True))
            axes.set_title(f"{title}: {METHODS[method]}")
            label_networks(axes, names)
        bar = figure.colorbar(image, ax=row, label="Median F", shrink=0.8, format="{x:g}")
        bar.locator = LogLocator(subs=(1, 1.5, 2, 3, 5) if top < 20 else (1, 3))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def label_networks(axes: Axes, names: list[str]) -> None:
    """Name the rows and columns of a matrix of networks."""
    label_matrix(axes, range(len(names)), names, min(9, 120 / len(names)))


def label_matrix(axes: Axes, places: Any, names: Iterable[str], size: float) -> None:
    """Name the rows and the columns of a matrix at some `places`, in a font of this `size`."""
    labels = [shortened(name, 18) for name in names]
    axes.set_xticks(places, labels, rotation=90, fontsize=size)
    axes.set_yticks(places, labels, fontsize=size)


def _pattern_picture(loadings: pd.Series, regions: pd.DataFrame) -> bytes:
    """Return a small PNG of a pattern: a glass brain, or bars if the regions have no positions."""
    figure = Figure((4.2, 1.55), dpi=150)
    values = loadings.to_numpy()
    positions = regions.loc[loadings.index, ["x", "y", "z"]].to_numpy(float)
    if np.isnan(positions).all():
        _bars(figure.add_axes((0.02, 0.16, 0.96, 0.66)), values, regions["name"][loadings.index])
    else:
        _draw_regions(figure.add_axes((0, 0, 1, 1)), positions, values, np.abs(values).max(), 80)
    return figures.picture(figure)


def _bars(axes: Axes, loadings: Floats, names: pd.Series) -> None:
    """Draw the loadings as bars, in the order of the regions, and name the three longest."""
    chosen = np.flatnonzero(loadings)
    colours = ["C3" if each > 0 else "C0" for each in loadings[chosen]]
    points = 72 * axes.bbox.width / axes.figure.dpi / (len(loadings) + 1)  # for each region
    axes.vlines(chosen, 0, loadings[chosen], colours, linewidth=0.9 * points)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlim=(-1, len(loadings)), xticks=[], yticks=[])
    axes.set_xlabel("Loading of each region, in input order", fontsize=9)
    # Without a gap at either end, Matplotlib need not search for where to cut the line.
    line = {"arrowstyle": "-", "linewidth": 0.5, "relpos": (0.5, 0), "patchA": None}
    longest = sorted(chosen[np.argsort(-np.abs(loadings[chosen]))[:_REGIONS_NAMED]])
    for place, region in zip((0.17, 0.5, 0.83), longest, strict=False):
        axes.annotate(
            shortened(names.iloc[region], 18),
            (region, max(loadings[region], 0)),
            (place, 1.12),
            textcoords="axes fraction",
            ha="center",
            fontsize=8,
            arrowprops=line | {"shrinkA": 0, "shrinkB": 0},
        )
    axes.spines[:].set_visible(False)
