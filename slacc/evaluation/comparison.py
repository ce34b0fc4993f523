"""The held-out comparison of the methods. docs/outputs.md defines each metric."""

from dataclasses import replace

import numpy as np
import pandas as pd

from slacc._utils import Floats
from slacc.evaluation.classification import site_accuracy
from slacc.evaluation.f_tests import (
    covariate_p_values,
    mean_f,
    median_f,
    site_residuals,
    variance_f,
)
from slacc.evaluation.hypotheses import ALL_COVARIATES, SITE, Hypotheses
from slacc.evaluation.mdmr import mdmr
from slacc.evaluation.methods import Methods
from slacc.evaluation.sample import Sample, filled
from slacc.model.estimator import SLACC
from slacc.model.splits import shuffled_sites

ALPHA = 0.05


def compare(methods: Methods, test: Sample, seed: int) -> pd.DataFrame:
    """One row for each method and metric."""
    test = test.rows(test.one_each(seed))
    hypotheses = Hypotheses.of(test.sites, test.covariates, methods.design)
    rows = [
        (method, metric, value)
        for method, harmonize in methods.harmonizers.items()
        for metric, value in metrics(harmonize(test), test, hypotheses, seed).items()
    ]
    return pd.DataFrame(rows, columns=["method", "metric", "value"])


def compare_shuffled(template: SLACC, train: Sample, test: Sample, seed: int) -> pd.DataFrame:
    """The same with the site labels shuffled: any site effect found now, the method put there."""
    rng = np.random.default_rng(seed)
    train, test = (
        replace(part, sites=shuffled_sites(part.sites, rng, part.subjects))
        for part in (train, test)
    )
    people = pd.Series(train.people).groupby(train.sites).nunique()
    if people.min() < 2 or not set(test.sites) <= set(people.index):
        # Travellers were all that a site had, and a shuffle gives each person one site.
        return pd.DataFrame(columns=["method", "metric", "value"])
    table = compare(Methods.fit(template, train), test, seed)
    return table.assign(metric="shuffled_" + table["metric"])


def metrics(
    edges: Floats, raw: Sample, hypotheses: Hypotheses, seed: int, tested: Floats | None = None
) -> dict[str, float]:
    """Compute the paper's metrics. The two F statistics are of `tested`, or else of `edges`."""
    complete = filled(edges)
    some = edges if tested is None else tested
    distances = mdmr(complete, hypotheses)
    accuracy, chance = site_accuracy(complete, raw.sites, seed, raw.subjects)
    values = {
        "mean_f": median_f(mean_f(some, raw.sites)),
        "variance_f": median_f(variance_f(some, raw.sites)),
        "site_accuracy": accuracy,
        "site_chance": chance,
        "site_r2": distances.loc[SITE, "r2"],
        "individual_r": _individual_r(edges, raw),
    }
    for term, p_values in covariate_p_values(complete, hypotheses).items():
        suffix = "" if term == ALL_COVARIATES else f":{term}"
        values[f"pseudo_f{suffix}"] = distances.loc[term, "pseudo_f"]
        values[f"significant_edges{suffix}"] = significant_share(p_values)
    return {name: float(value) for name, value in values.items()}


def significant_share(p_values: Floats) -> float:
    tested = p_values[~np.isnan(p_values)]
    return float((tested < ALPHA).mean()) if tested.size else float("nan")


def _individual_r(edges: Floats, raw: Sample) -> float:
    """The mean correlation between a subject's deviations from their site, before and after."""
    before, after = (site_residuals(values, raw.sites)[2] for values in (raw.edges, edges))
    lengths = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
    return float(pd.Series((before * after).sum(axis=1)).div(lengths).mean())
