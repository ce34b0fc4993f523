"""Draw one term's effects: by network, by edge, on a glass brain, by site and by group.

The functions take that term's rows of the tables that `slacc associate` writes. `regions` is
indexed by region, and `edges` has a column `marked` for the edges that were found.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from scipy import stats

from slacc._utils import Floats
from slacc.inference.contrasts import ALPHA
from slacc.report.figures import shortened
from slacc.report.pattern_plots import DIVERGING, draw_glass_brain, label_matrix, label_networks

MOST_LINES = 100  # More edges than this would hide the brain.
_LEAST_LIMIT = 5  # of the colour scale, in z, so that noise stays pale
_MOST_LIMIT = 12
_MOST_CELLS = 120  # With more regions, a single edge is too small to see without a marker.
_MOST_LABELS = 16  # of regions along a matrix
_INCREASE = "#B2182B"
_DECREASE = "#2166AC"
_UNSIGNED = "#6A51A3"
_GROUPS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def draw_networks(figure: Figure, pairs: pd.DataFrame, regions: pd.DataFrame) -> None:
    """Draw the test of each pair of networks, with a dot on the significant ones."""
    names = pd.Index([name for name in regions["network"].unique() if name])
    ends = np.sort([names.get_indexer(pairs[f"network_{end}"]) for end in "12"], axis=0)
    square = np.full((len(names), len(names)), np.nan)
    square[ends[1], ends[0]] = _z(pairs)
    axes, _ = _show_z(figure, square, pairs)
    found = ends[:, (pairs["p_fwe"] < ALPHA).to_numpy()]
    size = min(30, 2000 / len(names) ** 2)
    axes.scatter(found[0], found[1], size, "white", edgecolors="black", linewidths=0.8)
    label_networks(axes, names.tolist())


def draw_edges(figure: Figure, edges: pd.DataFrame, regions: pd.DataFrame) -> None:
    """Draw all edges below the diagonal and the marked ones above it, grouped by network."""
    codes, networks = pd.factorize(regions["network"])
    order = regions.index[np.argsort(codes, kind="stable")]
    first, second = np.sort([order.get_indexer(edges[f"region_{end}"]) for end in "12"], axis=0)
    z = _z(edges)
    marked = edges["marked"].to_numpy()
    square = np.full((len(order), len(order)), np.nan)
    square[second, first] = z
    square[first[marked], second[marked]] = z[marked]
    axes, image = _show_z(figure, square, edges)
    if len(order) > _MOST_CELLS:
        x, y = second[marked], first[marked]
        dots = axes.scatter(x, y, 5, image.to_rgba(z[marked]), marker="s", linewidths=0, zorder=3)
        dots.set(rasterized=True, clip_on=False)
    axes.spines[:].set_visible(True)
    axes.set(xticks=[], yticks=[])
    if len(networks) == 1:
        shown = np.arange(0, len(order), -(-len(order) // _MOST_LABELS))
        label_matrix(axes, shown, regions["name"].iloc[shown], 7)
        axes.set_xlabel(f"{len(order)} regions, in input order")
        return
    sizes = np.bincount(codes)
    ends = sizes.cumsum() - 0.5
    for draw_lines in (axes.hlines, axes.vlines):
        draw_lines(ends[:-1], -0.5, len(order) - 0.5, color="black", linewidth=0.4)
    roomy = sizes >= len(order) / 25  # A thinner band has no room for its name.
    names = [name or "No network" for name in networks[roomy]]
    label_matrix(axes, (ends - sizes / 2)[roomy], names, 8)


def draw_brain(figure: Figure, edges: pd.DataFrame, regions: pd.DataFrame) -> None:
    """Draw the first edges on a glass brain. A region grows with its number of them."""
    edges = edges.head(MOST_LINES).iloc[::-1]  # The strongest are drawn last.
    ends, used = pd.factorize(edges[["region_1", "region_2"]].to_numpy().ravel())
    axes = figure.subplots()
    views = draw_glass_brain(axes, regions.loc[used, ["x", "y", "z"]].to_numpy(float))
    effects = edges["effect"].to_numpy()
    colours = np.select([effects > 0, effects < 0], [_INCREASE, _DECREASE], _UNSIGNED).tolist()
    degrees = np.bincount(ends)
    sizes = 5 + 25 * degrees / degrees.max()
    for places in views:
        lines = list(places[ends].reshape(-1, 2, 2))
        axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.9, alpha=0.6))
        axes.scatter(places[:, 0], places[:, 1], sizes, "#222222", linewidths=0, zorder=3)


def draw_forest(figure: Figure, overall: dict[str, Any], unit: str) -> None:
    """Draw each site's own effect with its interval, above the effect in the whole study."""
    sites = overall["sites"]
    axes = figure.subplots()
    rows = np.arange(len(sites))
    known = sites["p"].notna().to_numpy()
    sizes = 12 + 40 * sites["n_scans"] / sites["n_scans"].max()
    axes.scatter(sites["effect"][known], rows[known], sizes[known], "#0072B2", marker="s", zorder=3)
    for row in rows[~known]:
        place = axes.get_yaxis_transform()
        axes.text(0.02, row, "no estimate", transform=place, va="center", backgroundcolor="white")
    last = len(sites) + 0.3
    across = [overall[key] for key in ("low", "effect", "high", "effect")]
    axes.fill(across, last + np.array([0, -0.35, 0, 0.35]), "black")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.axvline(overall["effect"], color="black", linewidth=0.8, linestyle=":")

    # The interval of a very small site ends in an arrow, or it would squeeze the others.
    effects = [0, overall["low"], overall["high"], *sites["effect"][known]]
    reach = (sites["high"] - sites["low"])[known].median()
    left = max(min(effects) - reach, min(*effects, sites["low"].min()))
    right = min(max(effects) + reach, max(*effects, sites["high"].max()))
    low, high = (sites[end].clip(left, right) for end in ("low", "high"))
    axes.hlines(rows[known], low[known], high[known], "#4A545E", linewidth=1.2)
    for end, cut, arrow in ((low, sites["low"] < left, "<"), (high, sites["high"] > right, ">")):
        axes.scatter(end[cut], rows[cut], 22, "#4A545E", marker=arrow, linewidths=0)
    margin = (right - left) / 25
    axes.set(xlim=(left - margin, right + margin), ylim=(last + 0.8, -0.8), xlabel=unit)
    axes.set_title(shortened(overall["label"], 36))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    counts = zip(sites["site"], sites["n_scans"], strict=True)
    labels = [f"{shortened(site, 16)} ({count})" for site, count in counts]
    axes.set_yticks([*rows, last], [*labels, "All sites"])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def draw_slopes(figure: Figure, points: pd.DataFrame, label: str, unit: str) -> None:
    """Draw the scans of one outcome of an interaction, with each group's own line."""
    axes = figure.subplots()
    steps = None if points["numeric"].all() else points["x"].unique()
    jitter = np.random.default_rng(0).uniform(-0.12, 0.12, len(points))
    for number, (group, own) in enumerate(points.groupby("group")):
        x = own["x"].to_numpy(float) if steps is None else pd.Index(steps).get_indexer(own["x"])
        spread = x if steps is None else x + jitter[: len(own)]
        colour = _GROUPS[number % len(_GROUPS)]
        axes.scatter(spread, own["adjusted"], 8, colour, alpha=0.45, linewidths=0, rasterized=True)
        axes.plot(x, own["fitted"], color=colour, linewidth=2, label=shortened(group, 16))
    if steps is not None:
        axes.set_xticks(range(len(steps)), [shortened(each, 12) for each in steps])
    axes.set(title=shortened(label, 36), xlabel=shortened(points["along"].iloc[0], 30))
    axes.set_ylabel(f"Adjusted value\n({unit})")
    figure.legend(loc="outside lower center", ncols=3)


def _z(tests: pd.DataFrame) -> Floats:
    """Convert each p-value to the normal deviate that has it, with the sign of any effect."""
    return np.asarray(stats.norm.isf(tests["p"] / 2) * np.sign(tests["effect"].fillna(1)))


def _show_z(figure: Figure, square: Floats, tests: pd.DataFrame) -> tuple[Axes, AxesImage]:
    """Draw a matrix of z with a colour bar. A joint test has no effect, and so no sign."""
    figure.set_layout_engine("compressed")  # With the usual one, labels can fall off the figure.
    axes = figure.subplots()
    largest = np.abs(np.nan_to_num(square)).max()
    limit = float(np.clip(largest, _LEAST_LIMIT, _MOST_LIMIT))
    image = axes.imshow(square, DIVERGING, vmin=-limit, vmax=limit, interpolation="nearest")
    label, beyond = "z of the effect", "both"
    if tests["effect"].isna().all():
        image.set(cmap="Purples", clim=(0, limit))
        label, beyond = "z of the joint test", "max"
    axes.autoscale(False)
    figure.colorbar(image, label=label, shrink=0.7, extend=beyond if largest > limit else "neither")
    return axes, image
