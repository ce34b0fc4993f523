"""CovBat (Chen et al. 2022): ComBat, then each site's mean and variance on the principal axes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slacc._utils import Floats
from slacc.evaluation.sample import Sample, filled
from slacc.model.design import Design
from slacc.model.inputs import locate_sites, varying_edges

_EXPLAINED = 0.95  # of the variance, by the axes that are harmonized


def fit_covbat(
    train: Sample, design: Design, combat: Callable[[Sample], Floats]
) -> Callable[[Sample], Floats]:
    """`combat` was fitted to `train`. Returns the function that harmonizes any scans."""
    train = replace(train, edges=filled(train.edges, train.sites))
    names, site, counts = np.unique(train.sites, return_inverse=True, return_counts=True)
    varying, indicators = varying_edges(train.edges), np.eye(len(names))[site]
    covariates = design.matrix(train.covariates).to_numpy()
    scale = np.maximum(covariates.std(axis=0), np.finfo(float).tiny)
    estimator = np.linalg.pinv(np.hstack([indicators, covariates / scale]))[len(names) :]
    slopes = estimator @ train.edges[:, varying] / scale[:, None]

    def residuals(sample: Sample, harmonized: Floats) -> Floats:
        return harmonized[:, varying] - design.matrix(sample.covariates).to_numpy() @ slopes

    trained = residuals(train, combat(train))
    center, spread = trained.mean(axis=0), trained.std(axis=0)
    axes = _leading_axes((trained - center) / spread)
    scores = (trained - center) / spread @ axes
    means = indicators.T @ scores / counts[:, None]
    squares = indicators.T @ (scores - means[site]) ** 2
    variances = np.maximum(squares / (counts[:, None] - 1), np.finfo(float).tiny)
    ratios = np.sqrt(squares.sum(axis=0) / len(scores) / variances)

    def harmonize(sample: Sample) -> Floats:
        own, harmonized = locate_sites(sample.sites, names), combat(sample)
        before = np.nan_to_num((residuals(sample, harmonized) - center) / spread) @ axes
        harmonized[:, varying] += ((before - means[own]) * ratios[own] - before) @ axes.T * spread
        return harmonized

    return harmonize


def _leading_axes(standardized: Floats) -> Floats:
    """(p, K), from the n x n inner products."""
    variances, vectors = np.linalg.eigh(standardized @ standardized.T)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    count = int((np.cumsum(variances) <= _EXPLAINED * variances.sum()).sum()) + 1
    return standardized.T @ vectors[:, :count] / np.sqrt(variances[:count])
