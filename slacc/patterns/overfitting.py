"""Allow for the covariates' pull on the patterns that were fitted with them.

The likelihood rewards a pattern whose scores follow a covariate. That cannot bend a strong pattern,
but one that is fitted to noise leans towards every covariate of the formula, and even its
least-squares scores then give some 17% false positives.
"""

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.internals import sample_size
from slacc.patterns.scores import pattern_scores

# Fitted to the variance of null t statistics on the paper's Simulation 1, by the pattern's gain.
_EXCESS_AT_CHANCE, _MOST_EXCESS = 0.55, 2.0
_SAME = 0.99  # the cosine of a pattern with itself, after its loadings were rounded in a table


def widening_of(model: SLACC, inputs: Inputs, patterns: Floats, scores: Floats) -> Floats:
    """Return each pattern's factor: that of the model's own pattern which it is, or else 1.

    A pattern is recognized in any place, and with any sign or length.
    """
    own = model.patterns_
    if np.array_equal(patterns, own):
        return widening(model, scores)
    lengths = np.outer(np.linalg.norm(own, axis=0), np.linalg.norm(patterns, axis=0))
    cosines = np.abs(own.T @ patterns) / np.maximum(lengths, np.finfo(float).tiny)
    recognized = cosines.max(axis=0) >= _SAME
    if not recognized.any():
        return np.ones(len(recognized))
    factors = widening(model, pattern_scores(model, inputs, own))
    return np.where(recognized, factors[cosines.argmax(axis=0)], 1)


def widening(model: SLACC, scores: Floats) -> Floats:
    """(L,): the factor for the variance of each effect, from the model's own `pattern_scores`.

    A pattern fitted to noise gains about V in log-likelihood. One that gains five times as much
    is widened by 2%.
    """
    layout = Layout(len(model.patterns_))
    if layout.n_edges != len(model.mean_):
        layout = Layout(len(model.patterns_), diagonal=True)
    inverse = np.linalg.pinv(layout.gram(model.patterns_), hermitian=True)
    noise = model.noise_variances_.mean() * inverse.diagonal()
    ratios = np.maximum(np.ma.masked_invalid(scores).var(axis=0).filled(0) / noise, 1 + 1e-3)
    gains = sample_size(model) / 2 * (ratios - 1 - np.log(ratios))
    return 1 + np.minimum(_EXCESS_AT_CHANCE * (layout.n_regions / gains) ** 2, _MOST_EXCESS)
