"""The page of single scans' deviations from the norms. It names scans, so it is not for sharing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from slacc._utils import Floats
from slacc.inference.contrasts import ALPHA
from slacc.model.inputs import Sample
from slacc.norms.estimator import Norms
from slacc.norms.reference import Deviations, on_one_scale
from slacc.report.figures import panel, picture, shortened
from slacc.report.pattern_plots import draw_glass_brain

_CUT, _TIED, _USUAL = "#0072B2", "#D55E00", "#b9bfc6"
_CENTILES = (2.5, 25, 50, 75, 97.5)


@dataclass(frozen=True)
class Pictures:
    """Draws the deviations of some scans. A scan is given by its row."""

    norms: Norms
    regions: pd.DataFrame
    scans: Sample
    found: Deviations
    tables: Mapping[str, pd.DataFrame]

    def of_group(self) -> bytes:
        """Show how many scans deviate at each region."""
        group = self.tables["group.tsv"]
        counts = (group["cut_off"] + group["tied"]).to_numpy()
        colours = np.where(group["tied"] > group["cut_off"], _TIED, _CUT)
        return self._regions(counts, counts > 0, colours, "Scans that deviate")

    def of_scan(self, row: int) -> bytes:
        """Show a scan's unusual regions."""
        colours = np.where(self.found.region_partners[row, :, 0] >= 0, _TIED, _CUT)
        unusual = self.found.region_p_fwe[row] < ALPHA
        return self._regions(self.found.region_score[row], unusual, colours, "Score")

    def among_controls(self, row: int) -> bytes:
        """Show the score of a scan's most unusual region, among those of the controls."""
        null = self.norms.reference_.null_at(self.scans.sites[row])
        figure, axes = panel()
        axes.hist(on_one_scale(null, null[:, 0], null[:, 1]).max(axis=0), 25, color=_USUAL)
        axes.axvline(np.nanmax(self.found.region_score[row]), color="black")
        axes.set(xlabel="Score of the most unusual region", ylabel="Controls")
        axes.locator_params(axis="y", integer=True)
        return picture(figure)

    def centiles(self, row: int) -> tuple[bytes, str] | None:
        """Show the centiles against age of the edge behind the scan's finding, or of all edges."""
        reference, found = self.norms.reference_, self.found
        numbers = [name for name, known in reference.ranges.items() if not known["binary"]]
        if not (age := min(numbers, key=lambda name: "age" not in name.casefold(), default="")):
            return None
        kind, column, what = "networks", 0, "the mean of all edges"
        value = np.nanmean(self.scans.edges[row])
        region = np.nanargmax(found.region_score[row])
        if found.region_p_fwe[row, region] < ALPHA:
            ends = np.array(reference.features.layout.pairs)
            own = np.flatnonzero((ends == region).any(axis=0))
            sign = 1 if found.region_partners[row, region, 0] >= 0 else -1
            kind, column = "edges", own[np.nanargmax(sign * found.edge_z[row, own])]
            value = self.scans.edges[row, column]
            first, second = self.regions["name"].iloc[ends[:, column]]
            what = f"that region's most deviant edge, between {first} and {second}"
        low, high = reference.ranges[age]["low"], reference.ranges[age]["high"]
        ages = np.linspace(low, high, 42)[1:-1]
        like = self.scans.covariates.iloc[[row] * len(ages)].assign(**{age: ages})
        site = np.full(len(ages), [*reference.sites].index(self.scans.sites[row]))
        moments = reference.scorer.moments[kind]
        means, spreads = moments.expected(site, reference.design.matrix(like).to_numpy())
        lines = means[:, column] + np.outer(ndtri(np.divide(_CENTILES, 100)), spreads[:, column])
        figure, axes = panel()
        for band in (0, 1):
            axes.fill_between(ages, lines[band], lines[-1 - band], color=_USUAL, alpha=0.45, lw=0)
        axes.plot(ages, lines[2], color="#4a545e", linewidth=1)
        axes.plot(self.scans.covariates[age].iloc[row], value, "o", color="black")
        axes.set_xlabel(shortened(age), parse_math=False)
        axes.set_ylabel("Fisher z" if reference.features.is_correlation else "Modelled value")
        return picture(figure), what

    def _regions(self, values: Floats, marked: Any, colours: Any, label: str) -> bytes:
        """Mark some regions on a glass brain or, if they have no positions, among bars."""
        positions = self.regions[["x", "y", "z"]].to_numpy(float)
        if np.isnan(positions).all():
            figure, axes = panel(6)
            axes.bar(np.arange(len(values)) + 1, values, color=np.where(marked, colours, _USUAL))
            axes.set(xlabel="Regions, in input order", ylabel=label)
            return picture(figure)
        figure = Figure((6, 2.2), dpi=150)
        axes = figure.add_axes((0, 0, 1, 1))
        sizes = 25 + 125 * np.clip(values[marked] / max(np.nanmax(values), 1), 0, 1)
        for x, y in map(np.transpose, draw_glass_brain(axes, positions[marked])):
            axes.scatter(x, y, sizes, colours[marked], edgecolors="black", linewidths=0.4)
        return picture(figure)
