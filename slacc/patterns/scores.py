"""Scores on any patterns, from each scan's edges alone."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from slacc._storage import row_blocks
from slacc._utils import Floats
from slacc.exceptions import InputError, listed
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.internals import least_squares_scores, modelled

_LEAST_OBSERVED = 0.2  # of a pattern's squared edges


def inputs_for(model: SLACC, X: ArrayLike, sites: Any, covariates: Any, subjects: Any) -> Inputs:
    """`modelled` inputs. Sites that a model was fitted with may not be forgotten."""
    if not isinstance(model, SLACC):
        raise InputError(f"model must be a SLACC, got {type(model).__name__}.")
    if sites is None and model.site_column is None and len(getattr(model, "sites_", ())) > 1:
        raise InputError(f"sites is needed: the model knows {listed(model.sites_)}.")
    return modelled(model, X, sites, covariates, subjects)


def pattern_scores(model: SLACC, inputs: Inputs, patterns: ArrayLike) -> Floats:
    """(n, K): least-squares scores of `modelled` inputs, which no site or covariate has touched.

    A score is NaN where the scan lacks nearly all of that pattern's edges.
    """
    check_is_fitted(model)
    patterns = checked_patterns(patterns, inputs)
    if not patterns.size:
        return np.empty((len(inputs.edges), 0))
    # Patterns of very different lengths would make the least squares ill-conditioned.
    lengths = np.linalg.norm(patterns, axis=0)
    scores = least_squares_scores(model, inputs, patterns / lengths) / lengths**2
    if inputs.has_gaps:
        weights = inputs.layout.outer(patterns) ** 2
        for rows, block in row_blocks(inputs.edges):
            observed = ~np.isnan(block) @ weights / weights.sum(axis=0)
            scores[rows][observed < _LEAST_OBSERVED] = np.nan
    return scores


def checked_patterns(patterns: ArrayLike, inputs: Inputs) -> Floats:
    size = inputs.layout.n_regions
    expected = f"patterns must be a consensus, or finite numbers of shape ({size}, K)"
    if isinstance(patterns, pd.DataFrame):  # as read from patterns.tsv
        patterns = patterns.drop(columns="region", errors="ignore")
    try:
        array = np.asarray(patterns, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, got {type(patterns).__name__}.") from None
    if array.ndim != 2 or len(array) != size or not np.isfinite(array).all():
        raise InputError(f"{expected}, got an array of shape {array.shape}.")
    if (empty := np.count_nonzero(array, axis=0) < 2 - inputs.layout.diagonal).any():
        raise InputError(f"The pattern {listed(np.flatnonzero(empty) + 1)} has no edge.")
    gram = inputs.layout.gram(array)
    cosines = gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    if array.size and np.linalg.eigvalsh(cosines)[0] < 1e-12:
        raise InputError("The patterns repeat one another, so their scores cannot be told apart.")
    return array
