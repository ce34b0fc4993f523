"""Plant a known covariate effect in real edges, and see what each method does to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr
from sklearn.base import clone

from slacc._utils import Floats
from slacc.evaluation.comparison import significant_share
from slacc.evaluation.f_tests import site_residuals
from slacc.evaluation.limits import COMPARED
from slacc.evaluation.methods import Methods
from slacc.evaluation.sample import Sample, filled
from slacc.model.estimator import SLACC

_NAME = "planted_group"
_AFFECTED, _SIZE = 0.1, 0.5  # the share of edges, and the effect in within-site deviations
_PREVALENCES = {"balanced": (0.5, 0.5), "unbalanced": (0.2, 0.8)}  # in each half of the sites


def planted_replicate(template: SLACC, sample: Sample, seed: list[int]) -> pd.DataFrame:
    """Invent a two-level covariate, protect it, and then estimate and test its effect."""
    rng = np.random.default_rng(seed)
    sample = sample.rows(sample.at_most(COMPARED, sample.one_each(seed[0], False), seed[0]))
    if template.formula is not None:
        template = clone(template).set_params(formula=f"{template.formula or 1} + {_NAME}")
    names, site = np.unique(sample.sites, return_inverse=True)
    spread = site_residuals(sample.edges, sample.sites)[2].std(axis=0)
    rows = []
    for balance, prevalences in _PREVALENCES.items():
        group = rng.random(len(site)) < rng.permutation(np.resize(prevalences, len(names)))[site]
        effect = _SIZE * spread * rng.choice([-1, 1], len(spread))
        effect[rng.permutation(len(spread)) >= _AFFECTED * len(spread)] = 0
        covariates = sample.covariates.assign(**{_NAME: group.astype(float)})
        planted = Sample(sample.edges + np.outer(group, effect), sample.sites, covariates)
        held_out = planted.held_out(0.3, int(rng.integers(2**31)))
        parts = {"training": planted.rows(~held_out), "held-out": planted.rows(held_out)}
        methods = Methods.fit(template, parts["training"])
        rows += [{"balance": balance} | row for row in _analyses(methods, parts, effect)]
    return pd.DataFrame(rows)


def _analyses(
    methods: Methods, parts: dict[str, Sample], effect: Floats
) -> Iterator[dict[str, Any]]:
    for subjects, part in parts.items():
        matrix = methods.design.matrix(part.covariates)
        group, others = matrix.pop(_NAME).to_numpy(), matrix.to_numpy()
        intercepts = {
            "without site": np.ones((len(group), 1)),
            "with site": part.sites[:, None] == np.unique(part.sites),
        }
        for method, harmonize in methods.harmonizers.items():
            edges = filled(harmonize(part))
            for analysis, columns in intercepts.items():
                slopes, p_values = _regress(edges, group, np.hstack([columns, others]))
                yield {
                    "subjects": subjects,
                    "analysis": analysis,
                    "method": method,
                    "recovered": slopes @ effect / (effect @ effect),
                    "false_positive_rate": significant_share(p_values[effect == 0]),
                }


def _regress(edges: Floats, group: Floats, nuisance: Floats) -> tuple[Floats, Floats]:
    """The ordinary least-squares slope of each edge on `group`, and its p-value."""
    inverse = np.linalg.pinv(nuisance)
    x, y = group - nuisance @ (inverse @ group), edges - nuisance @ (inverse @ edges)
    slopes, freedom = x @ y / (x @ x), len(x) - np.linalg.matrix_rank(nuisance) - 1
    errors = ((y - np.outer(x, slopes)) ** 2).sum(axis=0) / freedom
    errors[np.ptp(edges, axis=0) == 0] = np.nan
    return slopes, 2 * stdtr(freedom, -np.abs(slopes) / np.sqrt(errors / (x @ x)))
