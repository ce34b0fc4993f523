"""Section 4.2's tests in full, which the paper reports on one split."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from slacc._utils import Floats
from slacc.analysis.fit import loadings_table
from slacc.connectivity.edges import Layout
from slacc.evaluation.f_tests import covariate_p_values, mean_f, null_level, variance_f
from slacc.evaluation.hypotheses import Hypotheses
from slacc.evaluation.limits import JUDGED
from slacc.evaluation.mdmr import mdmr
from slacc.evaluation.methods import Methods
from slacc.evaluation.sample import Sample, filled
from slacc.evaluation.split import Split
from slacc.model.estimator import SLACC
from slacc.model.internals import site_free_scores


@dataclass(frozen=True)
class PaperTests:
    edges: pd.DataFrame
    latent: pd.DataFrame
    mdmr: pd.DataFrame
    patterns: pd.DataFrame


def paper_tests_of(
    sample: Sample, regions: Sequence[str], template: SLACC, split: Split, permutations: int
) -> PaperTests:
    """The fit takes every training scan, and the tests one scan of each person."""
    held_out, names = split.held_out(sample), np.array(regions)
    methods = Methods.fit(template, sample.rows(~held_out))
    rows, columns = Layout(len(regions)).pairs
    independent = sample.one_each(split.draw, at_each_site=False)
    by_edge, by_pattern, by_term = [], [], []
    for subjects, among in {"training": ~held_out, "held-out": held_out}.items():
        part = sample.rows(sample.at_most(JUDGED, among & independent, split.draw))
        hypotheses = Hypotheses.of(part.sites, part.covariates, methods.design)
        for method, harmonize in methods.harmonizers.items():
            values, labels = harmonize(part), {"subjects": subjects, "method": method}
            tested = covariate_p_values(filled(values), hypotheses)
            p_values = {f"p:{term}": p for term, p in tested.items()}
            ends = {"region_1": names[rows], "region_2": names[columns]}
            by_edge.append(pd.DataFrame(labels | ends | _f_tests(values, part) | p_values))
            scores = _scores(methods.model, method, values, part)
            numbers = {"pattern": np.arange(scores.shape[1]) + 1, "null_f": null_level(part.sites)}
            by_pattern.append(pd.DataFrame(labels | numbers | _f_tests(scores, part)))
            if subjects == "held-out":
                table = mdmr(filled(values), hypotheses, permutations, split.seed).reset_index()
                by_term.append(table.assign(method=method)[["method", *table.columns]])
    tables = pd.concat(by_edge), pd.concat(by_pattern), pd.concat(by_term)
    return PaperTests(*tables, loadings_table(methods.model.patterns_, regions))


def _f_tests(values: Floats, part: Sample) -> dict[str, Floats]:
    return {"mean_f": mean_f(values, part.sites), "variance_f": variance_f(values, part.sites)}


def _scores(model: SLACC, method: str, harmonized: Floats, part: Sample) -> Floats:
    """Before: the fitted model's scores. After: those of the site-free model (section 4.2)."""
    if method == "raw":
        return model.latent_scores(**part.arguments)
    return site_free_scores(model, harmonized, part.sites, part.covariates)
