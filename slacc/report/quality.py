"""Summarize the quality of a study's scans by site, and how their edges follow head motion.

The page of `slacc check` shows these summaries for the raw matrices, with each scan. The report of
a harmonization shows them before and after, without single scans.

References
----------
Ciric et al. (2017). Benchmarking of participant-level confound regression strategies for the
control of motion artifact in studies of functional connectivity. NeuroImage 154, 174-187.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import stdtrit

from slacc._storage import for_each_edge, mean_of, take_rows
from slacc._utils import Floats
from slacc.checks.covariates import without_codes
from slacc.checks.scans import ScanSummaries
from slacc.connectivity.edges import Layout
from slacc.evaluation.statistics import filled, site_residuals
from slacc.model.column import AGE_OR_SEX, Column
from slacc.model.inputs import Sample
from slacc.report.figures import panel, picture
from slacc.report.pattern_plots import DIVERGING
from slacc.report.tables import FEWEST_SHARED

_MOST_DOTS = 100  # on each side of a site
_COLOURS = ("#777777", "#0072B2")  # before and after


@dataclass(frozen=True)
class BySite:
    """A figure with a row for each site. The page draws it, so that long names stay legible."""

    boxes: Mapping[str, pd.DataFrame]  # for each stage, the sites' `low`, `middle` and `high`
    dots: pd.DataFrame | None = None  # the `site` and the `value` of single scans

    @classmethod
    def of_bars(cls, stages: pd.DataFrame) -> "BySite":
        """Draw a bar from zero for each site, which is a row, and each stage."""
        return cls(
            {str(k): pd.DataFrame({"low": 0, "middle": v, "high": v}) for k, v in stages.items()}
        )

    @cached_property
    def ticks(self) -> list[float]:
        dots = [] if self.dots is None else [self.dots["value"]]
        values = pd.concat([*(box.stack() for box in self.boxes.values()), *dots])
        return list(MaxNLocator(4).tick_values(*np.nan_to_num([values.min(), values.max()])))

    def place(self, value: float) -> float:
        """Return where a value lies, as a percentage of the figure's width."""
        return round(7 + 86 * (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]), 1)


@dataclass(frozen=True)
class Quality:
    """The same scans at one or two stages, such as before and after harmonization."""

    stages: Mapping[str, Sample]  # of modelled values, with all columns of the subjects table
    regions: pd.DataFrame
    scans: pd.DataFrame | None = None  # quality.tsv, for a page that may show single scans

    def by_site(self, column: str) -> BySite:
        """Give the quartiles of `distance` or `mean_connectivity` at each site."""
        boxes = {}
        for stage, table in self._tables.items():
            groups = table.groupby("site")
            box = groups[column].quantile(np.array([0.25, 0.5, 0.75])).unstack()
            shown = groups["subject"].nunique() >= (FEWEST_SHARED if self.scans is None else 1)
            boxes[stage] = box.set_axis(["low", "middle", "high"], axis=1)[shown]
        if self.scans is None:
            return BySite(boxes)
        dots = self.scans.assign(value=self.scans[column]).sort_values("value").groupby("site")
        ends = pd.concat([dots.head(_MOST_DOTS), dots.tail(_MOST_DOTS)])
        return BySite(boxes, ends[~ends.index.duplicated()])

    def matrix_picture(self, scan: str | None = None) -> bytes:
        """Draw one scan's matrix, or else the study's mean, on one scale of colours."""
        names, edges = self._raw.covariates.index, self._mean
        values = edges if scan is None else self._raw.edges[names.get_loc(scan)]
        limit = 1.5 * np.quantile(np.abs(edges), 0.99)
        figure = Figure((2, 2), dpi=140)
        axes = figure.add_axes((0, 0, 1, 1), facecolor="#999999")
        matrix = Layout(len(self.regions)).matrices(values)
        axes.imshow(matrix, cmap=DIVERGING, vmin=-limit, vmax=limit)
        axes.set(xticks=[], yticks=[])
        return picture(figure)

    @cached_property
    def motion(self) -> Column | None:
        """The column that measures head motion. Mean framewise displacement comes first."""
        columns = (without_codes(c) for c in Column.all_of(self._raw.covariates) if c.is_motion)
        found = [each for each in columns if each.numeric and len(each.levels) > 2]
        usual = {"fd", "mean", "meanfd", "displacement"}
        return max(found, key=lambda each: len(each.words & usual), default=None)

    @cached_property
    def qcfc(self) -> dict[str, Any] | None:
        """Each edge's correlation with motion at each stage, within sites and for age and sex."""
        if self.motion is None:
            return None
        known = self._raw.rows(self.motion.known)
        rows = self.motion.known.copy()
        rows[rows] = once = known.one_each(0, at_each_site=False)
        sites = self._raw.sites[rows]
        columns = (c for c in Column.all_of(self._raw.covariates[rows]) if c.known.all())
        adjusted = [each for each in columns if each.words & AGE_OR_SEX and not each.is_motion]
        nuisance = np.hstack([np.zeros((len(sites), 1)), *(each.matrix for each in adjusted)])
        nuisance = site_residuals(nuisance, sites)
        freedom = len(sites) - len(set(sites)) - np.linalg.matrix_rank(nuisance) - 1

        def unit(values: Floats) -> Floats:
            values = site_residuals(filled(values, sites), sites)
            values -= nuisance @ np.linalg.lstsq(nuisance, values)[0]
            lengths = np.linalg.norm(values, axis=0)
            return values / np.where(lengths > 1e-12, lengths, np.nan)

        motion = unit(self.motion.values[once, None])[:, 0]
        if freedom < 8 or np.isnan(motion).any():
            return None

        def correlations(scans: Sample) -> Floats:
            return for_each_edge(lambda block: motion @ unit(block), take_rows(scans.edges, rows))

        edges = pd.DataFrame({k: correlations(scans) for k, scans in self.stages.items()}).dropna()
        ends = self.regions[["x", "y", "z"]].to_numpy(float)[[*Layout(len(self.regions)).pairs]]
        lengths = pd.Series(np.linalg.norm(ends[0] - ends[1], axis=1))[edges.index]
        t = stdtrit(freedom, [0.75, 0.975])
        by_chance, critical = t / np.sqrt(t**2 + freedom)
        table = pd.DataFrame(
            {"significant": (edges.abs() > critical).mean(), "median": edges.abs().median()}
        )
        if has_positions := lengths.nunique() > 2:
            table["distance"] = edges.corrwith(lengths, method="spearman")
        return {
            "table": table,
            "by_chance": by_chance,
            "adjusted": [each.name for each in adjusted],
            "participants": len(sites),
            "histogram": _motion_picture(edges, None),
            "by_distance": has_positions and _motion_picture(edges, lengths),
        }

    @property
    def _raw(self) -> Sample:
        return next(iter(self.stages.values()))

    @cached_property
    def _mean(self) -> Floats:
        return mean_of(self._raw.edges, has_missing=True)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        """The `subject`, `site`, `distance` and `mean_connectivity` of each scan at each stage."""
        if self.scans is not None:
            return dict.fromkeys(self.stages, self.scans)
        tables = {}
        for stage, sample in self.stages.items():
            found = ScanSummaries.of(sample.inputs())
            table = pd.DataFrame({"distance": found.unlikeness, "mean_connectivity": found.levels})
            tables[stage] = table.assign(subject=sample.participants, site=sample.sites)
        return tables


def _motion_picture(edges: pd.DataFrame, lengths: pd.Series | None) -> bytes:
    """Draw the edges' correlations with motion as a histogram, or against their `lengths`."""
    figure, axes = panel(4, 2.6, dpi=160)
    label = "Correlation with motion"
    for (stage, values), colour in zip(edges.items(), _COLOURS, strict=False):
        style: dict[str, Any] = {"color": colour, "label": stage}
        if lengths is None:
            bins = np.histogram_bin_edges(edges, min(40, len(edges) // 8 + 3)).tolist()
            axes.hist(values, bins, histtype="step", linewidth=1.5, **style)
            axes.set(xlabel=label, ylabel="Edges")
        else:
            groups = pd.qcut(lengths, min(15, len(edges) // 10 + 2), duplicates="drop")
            middles = lengths.groupby(groups, observed=True).mean()
            bands = values.groupby(groups, observed=True).describe()
            axes.plot(middles, bands["50%"], **style)
            axes.fill_between(middles, bands["25%"], bands["75%"], color=colour, alpha=0.15, lw=0)
            axes.set(xlabel="Distance between the regions (mm)", ylabel=label)
    (axes.axvline if lengths is None else axes.axhline)(0, color="black", linestyle=":", lw=1)
    if edges.shape[1] > 1:
        axes.legend(frameon=False)
    return picture(figure)
