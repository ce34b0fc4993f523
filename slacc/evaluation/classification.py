"""How well a classifier can still tell the sites apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.linear_model import RidgeClassifier

from slacc._utils import Floats
from slacc.model.splits import stratified_folds

_FOLDS = 5


def site_accuracy(
    edges: Floats,
    sites: NDArray[Any],
    seed: int,
    subjects: NDArray[Any] | None = None,
    balanced_penalty: float | None = None,
) -> tuple[float, float]:
    """A ridge classifier's balanced accuracy, cross-validated within these subjects, and chance.

    A site with one subject here could never be predicted, and is left out. `balanced_penalty`
    replaces the ridge's 1, and gives each site the same weight.
    """
    names, counts = np.unique(sites, return_counts=True)
    if (n_sites := int((counts > 1).sum())) < 2:
        return float("nan"), float("nan")
    kept = np.isin(sites, names[counts > 1])
    edges, sites = edges[kept][:, np.ptp(edges[kept], axis=0) > 0], sites[kept]
    standardized = (edges - edges.mean(axis=0)) / edges.std(axis=0)
    # Ridge sees only inner products, so n coordinates give the predictions of all p edges.
    values, vectors = np.linalg.eigh(standardized @ standardized.T)
    features = vectors * np.sqrt(np.maximum(values, 0))
    fold = stratified_folds(sites, _FOLDS, seed, None if subjects is None else subjects[kept])
    if not edges.size or any(len(set(sites[fold != k])) < 2 for k in np.unique(fold)):
        return float("nan"), float("nan")
    classifier = RidgeClassifier()
    if balanced_penalty is not None:
        classifier = RidgeClassifier(balanced_penalty, class_weight="balanced")
    site, right = np.unique(sites, return_inverse=True)[1], np.empty(len(sites), bool)
    with config_context(assume_finite=True, skip_parameter_validation=True):  # most of the time
        for test in (fold == k for k in np.unique(fold)):
            classifier.fit(features[~test], site[~test])
            right[test] = classifier.predict(features[test]) == site[test]
    return float(np.mean(np.bincount(site, right) / np.bincount(site))), 1 / n_sites
