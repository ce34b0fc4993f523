"""The tables and the page of single scans' deviations from the norms.

The page names scans, so it is not for sharing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from slacc._storage import write_rows
from slacc._utils import Floats
from slacc.inference.contrasts import ALPHA
from slacc.inference.patterns import write_tables
from slacc.model.inputs import Sample
from slacc.norms.estimator import Norms
from slacc.norms.reference import Deviations, on_one_scale
from slacc.output.folder import PAGE, OutputFolder
from slacc.report.figures import panel, picture, shortened
from slacc.report.page import write_page
from slacc.report.pattern_plots import draw_glass_brain
from slacc.study.study import Study

TABLES = ("scans.tsv", "regions.tsv", "networks.tsv", "patterns.tsv", "group.tsv")
EDGES = "edge_z.npy"
FILES = (*TABLES, EDGES, PAGE)
_ENDS = ["network_1", "network_2"]
_CUT, _TIED, _USUAL = "#0072B2", "#D55E00", "#b9bfc6"
_CENTILES = (2.5, 25, 50, 75, 97.5)


@dataclass(frozen=True)
class Assessment:
    """The deviations of a study's scans, which can write their tables and their page.

    The methods that draw a scan take its row.
    """

    norms: Norms
    study: Study
    regions: pd.DataFrame
    scans: Sample
    found: Deviations

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables under their file names. Each is indexed by the scan's row, but `group.tsv`."""
        found, names = self.found, self.regions["name"].to_numpy(object)
        ids = self.study.included.table()[["subject", *self.study.included.entities, "site"]]

        def of_each(labels: pd.DataFrame, **values: np.ndarray) -> pd.DataFrame:
            rows = ids.rename_axis("row").reset_index().merge(labels, how="cross").set_index("row")
            return rows.assign(**{name: each.ravel() for name, each in values.items()})

        unusual = found.region_p_fwe < ALPHA
        is_tied = found.region_partners[..., 0] >= 0
        how = np.full(unusual.shape, "", object)
        for scan, region in np.argwhere(unusual):
            tied = found.region_partners[scan, region]
            partners = ", ".join(names[tied[tied >= 0]])
            how[scan, region] = f"tied to {partners}" if partners else "cut off"
        regions = self.regions.rename_axis("region").reset_index()[["region", "name"]]
        pairs = pd.DataFrame([("all", "all"), *self.norms.network_pairs_], columns=_ENDS)
        patterns = pd.DataFrame({"pattern": [f"S{k + 1}" for k in range(found.pattern_z.shape[1])]})
        group = regions.assign(
            cut_off=(unusual & ~is_tied).sum(axis=0),
            tied=(unusual & is_tied).sum(axis=0),
            scans=(~np.isnan(found.region_p_fwe)).sum(axis=0),
        )
        tables = (
            ids.assign(
                p=found.p,
                smallest_p=found.smallest_p,
                unusual_regions=unusual.sum(axis=1),
                most_unusual=names[np.nanargmax(found.region_score, axis=1)],
                quality=np.where(found.poor_quality, "poor", "usable"),
            ),
            of_each(regions, score=found.region_score, p_fwe=found.region_p_fwe, how=how),
            of_each(pairs, z=found.network_z, p_fwe=found.network_p_fwe),
            of_each(patterns, z=found.pattern_z, p_fwe=found.pattern_p_fwe),
            group,
        )
        return dict(zip(TABLES, tables, strict=True))

    def write(self, folder: OutputFolder, name: str) -> None:
        """Replace the folder's earlier results by these, under the study's `name`."""
        run = folder.run
        with folder.replacing(self.study.scan_table) as staged:
            write_tables(self.tables, staged)
            write_rows(self.found.edge_z.astype(np.float32), staged / EDGES)
            context = {"name": name, "notes": run.checks.messages, "alpha": ALPHA}
            write_page(staged / PAGE, "deviations.html", run, self.study, page=self, **context)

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
