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


def site_accuracy(edges: Floats, sites: NDArray[Any], seed: int) -> tuple[float, float]:
    """A ridge classifier's balanced accuracy, cross-validated within these subjects, and chance.

    A site with one subject here could never be predicted, and is left out.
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
    folds = PredefinedSplit(stratified_folds(sites, _FOLDS, seed))
    predicted = cross_val_predict(RidgeClassifier(), features, sites, cv=folds)
    return float(balanced_accuracy_score(sites, predicted)), 1 / n_sites
