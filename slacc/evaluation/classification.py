"""How well a classifier can still tell the sites apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from slacc.arrays import Floats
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
    predicted = cross_val_predict(classifier, features, sites, cv=PredefinedSplit(fold))
    return float(balanced_accuracy_score(sites, predicted)), 1 / n_sites
