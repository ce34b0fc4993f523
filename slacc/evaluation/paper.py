"""Run the paper's tests on one split, and check that planted effects survive harmonization.

The tests follow section 4.2 of Zhang, Tuzhilina and Park (2026). The study of planted effects is
this package's own: it adds a known group effect to real edges, and estimates it after each method.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from slacc._storage import each_scan, for_each_edge, from_scans
from slacc._utils import Floats
from slacc.analysis.fit import loadings_table
from slacc.connectivity.edges import Layout
from slacc.evaluation.compare import Methods, significant_share
from slacc.evaluation.statistics import (
    Hypotheses,
    covariate_p_values,
    filled,
    mdmr,
    mean_f,
    null_level,
    site_residuals,
    variance_f,
)
from slacc.inference.contrasts import Regression, added_axes
from slacc.model.correction.paper import site_free_scores
from slacc.model.estimator import SLACC
from slacc.model.splits import MOST_COMPARED, MOST_EVALUATED, Sample, Split
from slacc.model.state import Fitted
from slacc.model.training import with_expected

_PLANTED = "planted_group"
_AFFECTED = 0.1  # the proportion of edges with a planted effect
_SIZE = 0.5  # the planted effect, in standard deviations within sites
_PREVALENCES = {"balanced": (0.5, 0.5), "unbalanced": (0.2, 0.8)}  # in each half of the sites


@dataclass(frozen=True)
class PaperTests:
    """The tests of each edge, of each pattern's scores and of MDMR, with the loadings."""

    edges: pd.DataFrame
    latent: pd.DataFrame
    mdmr: pd.DataFrame
    patterns: pd.DataFrame


def paper_tests_of(
    sample: Sample, regions: Sequence[str], template: SLACC, split: Split, permutations: int
) -> PaperTests:
    """Fit to all training scans of a split, and test one scan of each participant."""
    held_out, names = split.held_out(sample), np.array(regions)
    methods = Methods.fit(template, sample.rows(~held_out))
    rows, columns = Layout(len(regions)).pairs
    independent = sample.one_each(split.draw, at_each_site=False)
    by_edge, by_pattern, by_term = [], [], []
    for subjects, among in {"training": ~held_out, "held-out": held_out}.items():
        part = sample.rows(sample.at_most(MOST_EVALUATED, among & independent, split.draw))
        hypotheses = Hypotheses.of(part.sites, part.covariates, methods.design)
        for method, harmonize in methods.harmonizers.items():
            values, labels = harmonize(part), {"subjects": subjects, "method": method}
            tested = covariate_p_values(filled(values), hypotheses)
            p_values = {f"p:{term}": p for term, p in tested.items()}
            ends = {"region_1": names[rows], "region_2": names[columns]}
            by_edge.append(pd.DataFrame(labels | ends | _f_tests(values, part) | p_values))
            blocks = replace(part, edges=values).parts()
            scores = np.vstack([_scores(methods.fitted, method, block) for block in blocks])
            numbers = {"pattern": np.arange(scores.shape[1]) + 1, "null_f": null_level(part.sites)}
            by_pattern.append(pd.DataFrame(labels | numbers | _f_tests(scores, part)))
            if subjects == "held-out":
                table = mdmr(filled(values), hypotheses, permutations, split.seed).reset_index()
                by_term.append(table.assign(method=method)[["method", *table.columns]])
    return PaperTests(
        edges=pd.concat(by_edge),
        latent=pd.concat(by_pattern),
        mdmr=pd.concat(by_term),
        patterns=loadings_table(methods.fitted.parameters.patterns, regions),
    )


def _f_tests(values: Floats, part: Sample) -> dict[str, Floats]:
    """Test each column for differences between the sites' means and variances."""
    return {"mean_f": mean_f(values, part.sites), "variance_f": variance_f(values, part.sites)}


def _scores(fitted: Fitted, method: str, part: Sample) -> Floats:
    """Return the fitted model's scores for raw edges, and the site-free model's for others."""
    if method == "raw":
        return fitted.scores(part.inputs())
    data = fitted.observe(part.inputs())
    return site_free_scores(
        with_expected(data, fitted.parameters), fitted.parameters, fitted.target
    )


def planted_replicate(template: SLACC, sample: Sample, seed: list[int]) -> pd.DataFrame:
    """Plant the effect of a random group, protect it, and estimate it after each method.

    The group is first equally common at all sites, and then confounded with site. The table gives
    the proportion of the effect that is `recovered`, and the other edges' `false_positive_rate`.
    """
    rng = np.random.default_rng(seed)
    sample = sample.rows(sample.at_most(MOST_COMPARED, sample.one_each(seed[0], False), seed[0]))
    if template.formula is not None:
        template = clone(template).set_params(formula=f"{template.formula or 1} + {_PLANTED}")
    names, site = np.unique(sample.sites, return_inverse=True)
    spread = for_each_edge(lambda block: site_residuals(block, site)[2].std(axis=0), sample.edges)
    rows = []
    for balance, prevalences in _PREVALENCES.items():
        group = rng.random(len(site)) < rng.permutation(np.resize(prevalences, len(names)))[site]
        effect = _SIZE * spread * rng.choice([-1, 1], len(spread))
        effect[rng.permutation(len(spread)) >= _AFFECTED * len(spread)] = 0
        covariates = sample.covariates.assign(**{_PLANTED: group.astype(float)})
        pairs = zip(each_scan(sample.edges), group, strict=True)
        scans = (scan + member * effect for scan, member in pairs)
        edges = from_scans(scans, sample.edges, sample.edges.shape)
        planted = Sample(edges, sample.sites, covariates)
        held_out = planted.held_out(0.3, int(rng.integers(2**31)))
        parts = {"training": planted.rows(~held_out), "held-out": planted.rows(held_out)}
        methods = Methods.fit(template, parts["training"])
        rows += [{"balance": balance} | row for row in _analyses(methods, parts, effect)]
    return pd.DataFrame(rows)


def _analyses(
    methods: Methods, parts: dict[str, Sample], effect: Floats
) -> Iterator[dict[str, Any]]:
    """Estimate the planted effect after each method, with and without site in the regression."""
    for subjects, part in parts.items():
        matrix = methods.design.matrix(part.covariates)
        group = matrix.pop(_PLANTED).to_numpy()
        index = np.unique(part.sites, return_inverse=True)[1]
        sites = {"without site": np.zeros_like(index), "with site": index}
        for method, harmonize in methods.harmonizers.items():
            edges = filled(harmonize(part))
            for analysis, site in sites.items():
                nuisance = Regression(site, [matrix.to_numpy()]).basis()
                slopes, p_values = _regress(edges, group, nuisance)
                yield {
                    "subjects": subjects,
                    "analysis": analysis,
                    "method": method,
                    "recovered": slopes @ effect / (effect @ effect),
                    "false_positive_rate": significant_share(p_values[effect == 0]),
                }


def _regress(edges: Floats, group: Floats, nuisance: Floats) -> tuple[Floats, Floats]:
    """Return each edge's slope on `group` and its p-value. `nuisance` is an orthonormal basis."""
    axes = added_axes(group[:, None], nuisance)
    hypotheses = Hypotheses(np.hstack([nuisance, axes]), {_PLANTED: axes})
    rest = group - nuisance @ (nuisance.T @ group)
    slopes = for_each_edge(lambda block: rest @ block, edges) / (rest @ rest)
    return slopes, covariate_p_values(edges, hypotheses)[_PLANTED]
