"""Estimate each group's own slope, which says what an interaction means.

A slope is the change that the model predicts if everyone were in that group, averaged over the
scans. So it does not depend on how the other terms are coded.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from slacc._storage import read_edges
from slacc._utils import Floats
from slacc.inference.contrasts import ALPHA, Contrast, basis_of, standardized
from slacc.inference.edges import Analysis, blocks_of
from slacc.inference.sandwich import LinearModel
from slacc.inference.sites import SHOWN, Level
from slacc.model.design import variables
from slacc.model.inputs import as_text

_PLAIN = re.compile(r"(?:(?:C|factor|center|scale)\()?(?:`[^`]+`|[\w.]+)\)?")  # a column as it is
_STEP = 1e-4  # of a quantity's standard deviation, over which its slope is taken


def slope_tables(analysis: Analysis, levels: list[Level]) -> dict[str, pd.DataFrame]:
    """Tabulate the groups' slopes in the strongest and the significant outcomes of interactions.

    slope_points.tsv holds the scans of each level's strongest outcome, for a plot.
    """
    slopes = []
    points = []
    for term in analysis.terms:
        if not (interaction := _Interaction(analysis, term)).models:
            continue
        for level in levels:
            tests = level.strongest(term)
            tests = tests[(np.arange(len(tests)) < SHOWN) | (tests["p_fwe"] < ALPHA)]
            for block in blocks_of(len(tests)):
                values = read_edges(level.values, tests.index[block].to_numpy(), float)
                key = tests.iloc[block][["term", "level", "name"]].reset_index(drop=True)
                found = pd.concat(interaction.slopes(key, values)).sort_index(kind="stable")
                slopes.append(found)
                if block.start == 0:
                    scans = interaction.points(values[:, 0], found.loc[[0]])
                    points.append(key.head(1).merge(scans, "cross"))
    parts = {"slopes.tsv": slopes, "slope_points.tsv": points}
    return {name: pd.concat(each, ignore_index=True) for name, each in parts.items() if each}


class _Interaction:
    """The regressions for the slopes of a column `x` in the groups of a column `by`.

    There are none unless the term multiplies two plain columns, of which one holds groups. Two
    numbers count as groups. If `x` holds groups too, its slopes are differences from the first.
    """

    def __init__(self, analysis: Analysis, term: Contrast) -> None:
        self.design = design = analysis.design
        self.table = table = analysis.inputs.covariates
        self.models: dict[tuple[str, str], LinearModel] = {}
        names = variables([term.source])
        self.levels: dict[str, Any] = {
            n: np.unique(table[n]) for n in names if table[n].nunique() == 2
        }
        self.levels |= {n: each for n, each in design.categories().items() if n in names}
        plain = [each for each in term.source if _PLAIN.fullmatch(each)]
        if not (len(term.source) == len(plain) == len(names) == 2 and self.levels):
            return
        # The groups are those of the column that changes least between a participant's scans.
        changes = table[names].groupby(analysis.units.participant).nunique().sum()
        self.by = min(self.levels, key=lambda name: (changes[name], -len(self.levels[name])))
        self.x = x = next(name for name in names if name != self.by)
        if x in self.levels:
            first, *others = self.levels[x]
            base, *labels = as_text(self.levels[x])
            steps = {f"{k} - {base}": (first, v, 1.0) for k, v in zip(labels, others, strict=True)}
        else:
            size = _STEP * table[x].std()
            steps = {f"per unit of {x}": (table[x], table[x] + size, size)}

        blocks = design.blocks(table)
        scaled, lengths = standardized(np.hstack([each.values for each in blocks]))
        self.columns = np.hstack([scaled, basis_of(analysis.units.site)])
        own = [set(variables([each])) <= set(names) for each in design.terms]
        self.own = np.flatnonzero(np.repeat(own, [len(each.names) for each in blocks]))
        for group in self.levels[self.by]:
            for meaning, (low, high, size) in steps.items():
                before, after = (
                    design.matrix(table.assign(**{self.by: group, x: v})) for v in (low, high)
                )
                tested = np.zeros((self.columns.shape[1], 1))
                tested[: len(lengths), 0] = (after - before).mean() / size / lengths
                model = LinearModel(term.model.view, self.columns, tested, fewest=1)
                self.models[as_text([group])[0], meaning] = model

    def slopes(self, key: pd.DataFrame, values: Floats) -> Iterator[pd.DataFrame]:
        """Yield each group's slope in these outcomes, which the rows of `key` name."""
        unit = 1 if self.x in self.levels else self.table[self.x].std()
        for (group, meaning), model in self.models.items():
            yield key.assign(group=group, contrast=meaning).join(model.estimate(values).table(unit))

    def points(self, values: Floats, slopes: pd.DataFrame) -> pd.DataFrame:
        """Adjust one outcome for site and the other terms, and lay its `slopes` through it."""
        known = ~np.isnan(values)
        columns = self.columns[known]
        effects = np.linalg.lstsq(columns, values[known], rcond=None)[0]
        effects[self.own] = 0
        scans = pd.DataFrame({"group": as_text(self.table[self.by]), "along": self.x})[known]
        scans["x"] = x = self.table[self.x].to_numpy()[known]
        scans["adjusted"] = values[known] - (columns - columns.mean(axis=0)) @ effects
        own = slopes["effect"].to_numpy().reshape(len(self.levels[self.by]), -1)
        own = own[pd.Index(as_text(self.levels[self.by])).get_indexer(scans["group"])]
        if self.x in self.levels:
            scans["x"] = pd.Categorical(as_text(x), as_text(self.levels[self.x]))
            line = np.c_[np.zeros(len(x)), own][np.arange(len(x)), scans["x"].cat.codes]
        else:
            line = own[:, 0] * x
        offsets = (scans["adjusted"] - line).groupby(scans["group"]).transform("mean")
        scans = scans.assign(fitted=line + offsets, numeric=self.x not in self.levels)
        return scans.sort_values(["x", "adjusted"])
