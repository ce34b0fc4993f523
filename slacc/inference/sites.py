"""Ask whether the sites agree about each term, and whether one of them carries a finding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from slacc._storage import read_edges
from slacc._utils import Flags, Floats, Integers
from slacc.inference.contrasts import ALPHA, Contrast
from slacc.inference.edges import Analysis, blocks_of
from slacc.inference.permutations import distance_test, flip_differences
from slacc.inference.sandwich import Estimates

SHOWN = 5  # outcomes of each term and level that are also estimated site by site
_FEWEST_AT_SITE = 1 - 1e-6  # degrees of freedom; a site's wide interval is still worth drawing

SITE_TABLES = {
    "sites.tsv": "site n_scans effect low high p statistic standardized",
    "agreement.tsv": "effect low high p_fwe n_sites n_same_sign i2 p_heterogeneity p_sites",
    "left_out.tsv": "site effect low high p carries statistic standardized",
}


@dataclass(frozen=True)
class Level:
    """The tests of all terms at one level."""

    name: str
    values: Floats  # (n_scans, n_outcomes)
    tests: pd.DataFrame  # with `term`, `name` and `p_fwe`, and indexed by the outcome's number
    members: Sequence[Integers] = ()  # for components, the edges of each

    def strongest(self, term: Contrast) -> pd.DataFrame:
        """Return a term's tests, with the smallest p-values first."""
        tests = self.tests[self.tests["term"] == term.term].assign(level=self.name)
        tests = tests.reindex(columns=["term", "level", "name", "p", "p_fwe", "p_sites"])
        return tests.dropna(subset="p_fwe").sort_values(["p_fwe", "p"], kind="stable")


class SiteComparison:
    """Compare the sites' effects, and collect three tables with `term`, `level` and `name`.

    - sites.tsv: for the strongest outcomes, each `site`'s own `n_scans` and estimate.
    - agreement.tsv: for the same outcomes, the whole study's estimate, the `n_sites` that have one,
      the `n_same_sign` of them that agree with it, Higgins and Thompson's `i2`, and the p-values
      for differences between them: `p_heterogeneity`, and `p_sites` over all outcomes of the level.
    - left_out.tsv: for every significant finding, the estimate without each `site`, and whether
      that site `carries` the finding.

    `threshold` is the p-value that the edges of a component had to pass.
    """

    def __init__(self, analysis: Analysis, threshold: float) -> None:
        self.analysis = analysis
        self.threshold = threshold
        self.levels: list[Level] = []
        self._rows: dict[str, list[pd.DataFrame]] = {name: [] for name in SITE_TABLES}
        labels = analysis.inputs.sites
        self._sites = {name: labels == name for name in np.unique(labels)}
        self._at_site = {
            term.term: [term.model.rows(rows, _FEWEST_AT_SITE) for rows in self._sites.values()]
            for term in analysis.terms
        }

    def differences(
        self, term: Contrast, values: Floats, common: Floats, luck: Floats | None = None
    ) -> tuple[Floats, ...]:
        """Return the results of `flip_differences`, after the `common` effect has been removed."""
        if term.df > 1 or len(self._sites) < 2:  # There are no effects to compare.
            return np.nan * common, np.zeros(0), np.nan * common, np.nan * common
        column = term.model.columns @ np.linalg.pinv(term.model.tested).T
        found = self._by_site(term, values - (column * np.nan_to_num(common)).astype(values.dtype))
        return flip_differences(self.analysis.flips, found, luck)

    def add(self, level: Level) -> None:
        """Estimate the strongest outcomes at each site, and the significant ones without each."""
        self.levels.append(level)
        for term in self.analysis.terms:
            tests = level.strongest(term)
            unlike = tests[tests["p_sites"] < ALPHA].sort_index().nsmallest(SHOWN, "p_sites")
            shown = tests.index[:SHOWN].union(unlike.index, sort=False)
            if term.df == 1 and len(shown):
                self._site_by_site(term, level, tests.loc[shown])
            found = tests[(tests["p_fwe"] < ALPHA) & (len(self._sites) > 1)].sort_index()
            for block in blocks_of(len(found), term.df):
                self._left_out(term, level, found.iloc[block])

    def add_connectome(self, term: Contrast, gower: Floats, pseudo_f: float) -> None:
        """Test the whole connectome without each site, unless the term has a finer finding."""
        parts = self._rows["left_out.tsv"]
        if len(self._sites) < 2 or any(term.term in set(part["term"]) for part in parts):
            return
        for name, own in self._sites.items():
            others = gower[np.ix_(~own, ~own)]
            rest, _, p = distance_test(self.analysis.flips, term.model.rows(~own), others)
            # The excess of a pseudo-F over 1 grows with the square of the effect.
            carries = not (p < ALPHA or rest - 1 > (pseudo_f - 1) / 4)
            key = {"term": term.term, "level": "connectome", "name": "all edges", "site": name}
            parts.append(pd.DataFrame([key]).assign(p=p, carries=carries))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the three tables, each sorted by term."""
        tables = {}
        terms = pd.Index([each.term for each in self.analysis.terms])
        for name, columns in SITE_TABLES.items():
            table = pd.concat(self._rows[name] or [pd.DataFrame()])
            table = table.reindex(columns=["term", "level", "name", *columns.split()])
            order = np.argsort(terms.get_indexer(table["term"]), kind="stable")
            tables[name] = table.iloc[order].reset_index(drop=True)
        return tables

    def _by_site(self, term: Contrast, values: Floats) -> list[Estimates]:
        """Estimate a term from each site's own scans."""
        pairs = zip(self._at_site[term.term], self._sites.values(), strict=True)
        return [model.estimate(values[rows]) for model, rows in pairs]

    def _site_by_site(self, term: Contrast, level: Level, tests: pd.DataFrame) -> None:
        """Estimate some outcomes at each site, and test whether those estimates differ."""
        values = read_edges(level.values, tests.index.to_numpy())
        key = tests.drop(columns="p").reset_index(drop=True)
        estimates = self._by_site(term, values)
        parts = [
            key.join(found.table(term.unit)).assign(
                site=name, n_scans=(~np.isnan(values[rows])).sum(axis=0)
            )
            for (name, rows), found in zip(self._sites.items(), estimates, strict=True)
        ]
        self._rows["sites.tsv"].append(pd.concat(parts).sort_index(kind="stable"))

        # Selection can add this many standard errors to an outcome's effect.
        most = np.sqrt(2 * np.log(2 * level.values.shape[1]))
        if level.members:
            sizes = [len(level.members[number]) for number in tests.index]
            most = np.sqrt(sizes) * stats.norm.isf(self.threshold / 2)
        whole = term.model.estimate(values)
        luck = np.nan_to_num(whole.effect / whole.error).clip(-most, most)
        statistics, _, typical, p = self.differences(term, values, whole.effect, luck)
        signs = np.sign([each.effect for each in estimates])
        agreement = key.join(whole.table(term.unit)).assign(
            n_sites=(~np.isnan(signs)).sum(axis=0),
            n_same_sign=(signs == np.sign(whole.effect)).sum(axis=0),
            i2=1 - typical / np.maximum(statistics, typical),
            p_heterogeneity=np.fmin(p, key["p_sites"]),
        )
        self._rows["agreement.tsv"].append(agreement)

    def _left_out(self, term: Contrast, level: Level, tests: pd.DataFrame) -> None:
        """Repeat some findings without each site.

        A weak finding is lost without any large site, only because fewer scans remain. So a site
        carries it if less than half of the effect remains too, or if the site's effect is
        significantly larger than the others', which fail a corrected test without it.
        """
        values = read_edges(level.values, tests.index.to_numpy())
        key = tests.drop(columns="p").reset_index(drop=True)
        overall = term.model.estimate(values).effect
        for (name, rows), own in zip(self._sites.items(), self._by_site(term, values), strict=True):
            model = term.model.rows(~rows, _FEWEST_AT_SITE)
            rest = model.estimate(values[~rows])
            gone = ~(rest.p < ALPHA) & ~(rest.effect / overall > 0.5)
            larger = _is_larger(own, rest, np.sign(overall), len(self._sites))
            holds = rest.p < ALPHA / level.values.shape[1]
            # The mean of a component's edges was selected to be large, so half of them must pass.
            for index in np.flatnonzero(larger) if level.members else ():
                members = level.members[tests.index[index]]
                edges = read_edges(self.analysis.inputs.edges, members, float)
                holds[index] = (model.estimate(edges[~rows]).p < self.threshold).mean() >= 0.5
            carries = gone | (rest.effect * overall < 0) | (larger & ~holds)
            part = key.join(rest.table(term.unit)).assign(site=name, carries=carries)
            self._rows["left_out.tsv"].append(part)


def _is_larger(own: Estimates, rest: Estimates, sign: Floats, n_sites: int) -> Flags:
    """Test whether a site's effect exceeds that of the others, by Welch's test."""
    variances = np.array([own.error, rest.error]) ** 2
    total = variances.sum(axis=0)
    freedom = total**2 / (variances**2 / [own.freedom, rest.freedom]).sum(axis=0)
    p = stats.t.sf(sign * (own.effect - rest.effect) / np.sqrt(total), freedom)
    return np.asarray(p < ALPHA / n_sites)
