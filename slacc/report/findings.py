"""Write the results of the tests of associations: the tables, the figures and one page.

The page opens with an answer for each term. It says whether the term matters, where in the brain,
and whether the sites agree. It is made for sharing, and so names no participant.
"""

import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import writing_to
from slacc.checking import allowed_in, for_sharing
from slacc.connectivity.graphs import DENSITIES
from slacc.inference.consensus import RESAMPLES
from slacc.inference.contrasts import ALPHA, Contrast, together
from slacc.inference.edges import Analysis
from slacc.inference.levels import LEVELS
from slacc.inference.patterns import Tables, write_tables
from slacc.model.design import variables
from slacc.options import AssociationOptions
from slacc.output.folder import PAGE, Harmonization, OutputFolder
from slacc.report import effect_plots, page
from slacc.report.figures import figure_files
from slacc.report.methods import Methods
from slacc.report.pattern_plots import cards_of
from slacc.study.study import Study

_VERDICTS = ("clear", "differs", "weak", "none", "untested")
_BROADEST_FIRST = ("networks", "component", "edge", "pattern", "measure")
_MOST_DRAWN = 8  # terms; a category with many levels would otherwise make a very large page
_MOST_FORESTS = 2  # for each term
_HALF_WIDTH = 4.4  # inches, for a figure that stands beside another


@dataclass(frozen=True)
class Findings:
    """The results of all tests, with what is needed to describe them."""

    study: Study
    regions: pd.DataFrame  # The name, network and position of each region.
    options: AssociationOptions
    harmonization: Harmonization | None  # This is None for raw matrices.
    analysis: Analysis
    tables: Tables  # A level that was not tested has no table.
    family: str | None  # The column of the families' ids.
    reused_patterns: bool  # Whether the stable patterns are the recorded ones.

    @property
    def scale(self) -> str:
        """What the edges' effects are measured in."""
        return str(self.tables["terms.tsv"]["scale"][0])

    @property
    def overview(self) -> pd.DataFrame:
        """The columns of terms.tsv that a terminal shows."""
        table = self.tables["terms.tsv"]
        table = table.assign(estimated=table["estimated"] if table["within_share"].any() else None)
        return table.drop(columns=["scale", "df", "within_share"]).dropna(axis=1, how="all")

    def write(self, folder: OutputFolder, name: str, synthetic: bool = False) -> None:
        """Replace the folder's earlier results by these, under the study's `name`."""
        summary = self.tables["terms.tsv"]
        rows = enumerate(summary.to_dict("records"), 1)
        terms = [Term(number, row["term"], row, self) for number, row in rows]
        terms.sort(key=lambda term: _VERDICTS.index(term.verdict))
        earlier = self.harmonization.messages if self.harmonization else []
        has_cards = any(len(term.found("patterns")) for term in terms)
        with folder.replacing(self.study.scan_table, settings=vars(self.options)) as staged:
            write_tables(self.tables, staged)
            for term in [each for each in terms if each.verdict != "untested"][:_MOST_DRAWN]:
                _draw(term, staged / "figures")
            page.write_page(
                staged / PAGE,
                "findings.html",
                folder.run,
                **vars(self),
                name=name,
                synthetic=synthetic and page.SYNTHETIC,
                scale=self.scale,
                settings_text=page.settings_text(vars(self.options)),
                earlier_notes=for_sharing(earlier),
                earlier_allowed={each.partition("=")[0] for each in allowed_in(earlier)},
                terms=terms,
                levels=[each for each in LEVELS if {f"n_{each}", f"p_{each}"} & set(summary)],
                cards=cards_of(self.tables, self.regions) if has_cards else [],
                most_lines=effect_plots.MOST_LINES,
                resamples=RESAMPLES,
                densities=DENSITIES,
                tested_columns=variables([each.source for each in self.analysis.terms]),
                methods=Methods.after(self.study, self.harmonization),
            )


@dataclass(frozen=True)
class Term:
    """What the page says of one term. Its tables hold only its own rows, strongest first."""

    number: int
    name: str
    summary: dict[str, Any]  # its row of terms.tsv
    findings: Findings
    pictures: dict[str, bytes] = field(default_factory=dict)

    @property
    def contrast(self) -> Contrast:
        return self.findings.analysis.contrasts[self.number - 1]

    @property
    def n_together(self) -> int:
        """The number of comparisons that were corrected together with this one."""
        groups = together(self.findings.analysis.contrasts)
        return next(len(own) for own in groups if self.name in [each.term for each in own])

    def rows(self, name: str) -> pd.DataFrame:
        """Return the term's rows of a table, or an empty table if that level was not tested."""
        table = self.findings.tables.get(name)
        return pd.DataFrame() if table is None else table[table["term"] == self.name]

    def found(self, level: str) -> pd.DataFrame:
        """Return the significant rows of a level."""
        name, column = LEVELS[level]
        rows = self.rows(name)
        return rows[rows[column] < ALPHA] if len(rows) else rows

    @cached_property
    def verdict(self) -> str:
        """One of `_VERDICTS`. Weak evidence fails the correction for the levels."""
        if pd.isna(self.summary["p_overall"]):
            return "untested"
        if self.summary["p_overall"] < ALPHA:
            return "clear"
        if self.summary["p_sites"] < ALPHA:
            return "differs"
        return "weak" if any(len(self.found(level)) for level in LEVELS) else "none"

    @cached_property
    def left_out(self) -> pd.DataFrame:
        """For each site, how many findings were repeated without it, and how many it carries."""
        return self.rows("left_out.tsv").groupby("site")["carries"].agg(["size", "sum"]).astype(int)

    @cached_property
    def edges(self) -> pd.DataFrame:
        """All edges. One is `marked` if it is significant, alone or as part of a component."""
        edges = self.rows("edges.tsv")
        in_component = edges["component"].isin(self.found("components")["component"])
        regions = self.findings.regions
        placed = regions.index[regions[["x", "y", "z"]].notna().all(axis=1)]
        return edges.assign(
            marked=(edges["p_fwe"] < ALPHA) | in_component,
            placed=edges["region_1"].isin(placed) & edges["region_2"].isin(placed),
            name_1=edges["region_1"].map(regions["name"]),
            name_2=edges["region_2"].map(regions["name"]),
        )

    @property
    def hubs(self) -> pd.Series:
        """The numbers of marked edges of the three regions that have the most, by their names."""
        ends = self.edges.query("marked")[["region_1", "region_2"]].stack()
        return ends.value_counts(sort=False).nlargest(3).rename(self.findings.regions["name"])

    @cached_property
    def forests(self) -> list[dict[str, Any]]:
        """The strongest significant finding of each level, with the broadest level first.

        If the sites differ, the outcome in which they differ most comes before those. Each is its
        row of agreement.tsv, with a `label` and its `sites`.
        """
        agreement = self.rows("agreement.tsv").query("n_sites > 1")
        found = agreement[agreement["p_fwe"] < ALPHA]
        chosen = [found[found["level"] == level].head(1) for level in _BROADEST_FIRST]
        if self.summary["p_sites"] < ALPHA:
            unlike = agreement.sort_values(["p_sites", "i2"], ascending=[True, False])
            chosen.insert(0, unlike.head(1))
        forests = pd.concat(chosen).drop_duplicates("level").head(_MOST_FORESTS).to_dict("records")
        sites = self.rows("sites.tsv").groupby(["level", "name"])
        for each in forests:
            each["sites"] = sites.get_group((each["level"], each["name"]))
            each["label"] = self.label(each["level"], each["name"])
        return forests

    @property
    def n_like_patterns(self) -> int:
        """The number of marked edges that change in the direction that the patterns found imply."""
        found = self.found("patterns")
        loadings = self.findings.tables["stable_patterns.tsv"].set_index("region")
        loadings = loadings["pattern_" + found["pattern"]]
        marked = self.edges.query("marked")
        first, second = (loadings.loc[marked[f"region_{end}"]].to_numpy() for end in "12")
        return int((first * second @ found["effect"].to_numpy() * marked["effect"] > 0).sum())

    @cached_property
    def interaction(self) -> dict[str, Any]:
        """An interaction's strongest outcome at the broadest level with a finding, or else edge."""
        if not len(points := self.rows("slope_points.tsv")):
            return {}
        found = (each for each in _BROADEST_FIRST if len(self.found(each.removesuffix("s") + "s")))
        level = next(found, "edge")
        points = points[points["level"] == level]
        name = points["name"].iloc[0]
        slopes = self.rows("slopes.tsv").groupby(["level", "name"]).get_group((level, name))
        label = self.label(level, name)
        return {"level": level, "label": label, "points": points, "slopes": slopes}

    def label(self, level: str, name: str) -> str:
        """Name an outcome for the reader. An edge gets the names of its regions."""
        if level in ("component", "pattern"):
            return f"{level} {name}"
        if level != "edge":
            return Methods.name(name) if level == "measure" else name
        edge = self.edges[self.edges["region_1"] + " - " + self.edges["region_2"] == name].iloc[0]
        return f"{edge['name_1']} - {edge['name_2']}"

    def unit(self, level: str) -> str:
        """Say what the outcomes of a level are measured in."""
        return {"pattern": "score", "measure": "the measure's unit"}.get(level, self.findings.scale)


def _draw(term: Term, folder: Path) -> None:
    """Save a term's figures as PDF and PNG, and keep the PNGs for the page."""
    regions = term.findings.regions
    kind = "Effect" if term.contrast.df == 1 else "Any difference"
    title = textwrap.fill(f"{kind} {term.contrast.words}", 38, max_lines=3, placeholder="…")

    def save(name: str, size: tuple[float, float], draw: Callable[..., None], *data: Any) -> None:
        stem = folder / f"term-{term.number}-{name}"
        with writing_to(f"A figure in {folder}"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The page's text shows such a name whole.
            with figure_files(stem, size[1] + 0.2 * title.count("\n"), title, size[0]) as figure:
                draw(figure, *data)
            term.pictures[name] = stem.with_suffix(".png").read_bytes()

    save("edges", (_HALF_WIDTH, 3.8), effect_plots.draw_edges, term.edges, regions)
    if len(pairs := term.rows("networks.tsv")):
        save("networks", (_HALF_WIDTH, 3.8), effect_plots.draw_networks, pairs, regions)
    if len(drawable := term.edges.query("marked and placed")):
        save("brain", (6.5, 2.7), effect_plots.draw_brain, drawable, regions)
    for forest in term.forests:
        unit = f"Effect ({term.unit(forest['level'])})"
        size = (_HALF_WIDTH, 1.7 + 0.19 * len(forest["sites"]))
        save(f"sites-{forest['level']}", size, effect_plots.draw_forest, forest, unit)
    if shown := term.interaction:
        data = shown["points"], shown["label"], term.unit(shown["level"])
        save("slopes", (_HALF_WIDTH, 3.8), effect_plots.draw_slopes, *data)
