"""Test each pattern against each term of the formula."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, listed, warn
from slacc.inference.consensus import Consensus
from slacc.inference.contrasts import Sandwich, Wald, contrasts
from slacc.inference.scores import checked_patterns, inputs_for, pattern_scores
from slacc.model.design import Design, check_estimable
from slacc.model.estimator import SLACC, state_of
from slacc.model.inputs import Inputs

# Allow for the covariates' pull on the patterns that were fitted with them.
#
# The likelihood rewards a pattern whose scores follow a covariate. That cannot bend a strong
# pattern, but one that is fitted to noise leans towards every covariate of the formula, and even
# its least-squares scores then give some 17% false positives.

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
    fitted = state_of(model)
    layout = Layout(len(model.patterns_), fitted.options.models_diagonal)
    inverse = np.linalg.pinv(layout.gram(model.patterns_), hermitian=True)
    noise = model.noise_variances_.mean() * inverse.diagonal()
    ratios = np.maximum(np.ma.masked_invalid(scores).var(axis=0).filled(0) / noise, 1 + 1e-3)
    gains = fitted.notes.sample_size / 2 * (ratios - 1 - np.log(ratios))
    return 1 + np.minimum(_EXCESS_AT_CHANCE * (layout.n_regions / gains) ** 2, _MOST_EXCESS)


# Test each pattern against each term of the formula.

_NUMBERS = ["effect", "low", "high", "p", "q"]
_COLUMNS = {"pattern": int, "term": str, **dict.fromkeys(_NUMBERS, float), "contrast": str}


def associations(
    model: SLACC | Consensus,
    X: ArrayLike,
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    patterns: Consensus | ArrayLike | None = None,
) -> pd.DataFrame:
    """Regress each pattern's least-squares scores on site and the terms of the model's formula.

    The tests hold when sites differ in variance and, given `subjects`, when people have several
    scans. Pass `X` as it was fitted, and not harmonized: site is in the regression.

    Parameters
    ----------
    model : a fitted SLACC, or the `consensus_patterns` of one
    patterns : a consensus or an array (V, K), optional
        To test in place of the model's own. Their order, sign and length change no p-value, and any
        that are the model's own are allowed for as such.

    Returns
    -------
    A row for each `pattern`, from 1, and `term`: the `effect` on the score, its 95% interval from
    `low` to `high`, `p`, `q` (Benjamini and Hochberg's, over the patterns of that term), and
    `contrast`, which says what the effect is of.

    A term of several columns has a joint `p` and no effect. Further rows then give each level of a
    category, as `group[B]`, or a spline's straight-line trend, as `age`.
    """
    if isinstance(model, Consensus):
        model, patterns = model.model, model if patterns is None else patterns
    if isinstance(patterns, Consensus):
        patterns = patterns.patterns
    return association_table(model, inputs_for(model, X, sites, covariates, subjects), patterns)


def association_table(
    model: SLACC, inputs: Inputs, patterns: ArrayLike | None = None, scores: Floats | None = None
) -> pd.DataFrame:
    """`associations`, for `modelled` inputs, whose `pattern_scores` may be at hand."""
    own = getattr(model, "patterns_", np.empty(0))
    patterns = own if patterns is None else patterns
    scores = pattern_scores(model, inputs, patterns) if scores is None else scores
    design = state_of(model).design
    site = np.unique(inputs.sites, return_inverse=True)[1]
    check_estimable(design.matrix(inputs.covariates), site)
    if len(np.unique(inputs.subjects)) < 2:
        raise InputError("Every scan is of one person, so nothing can be tested.")
    factors = widening_of(model, inputs, checked_patterns(patterns, inputs), scores)

    if not (parts := list(_tests(design, inputs, scores, factors))):
        return pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)
    table = pd.concat(parts).sort_values("pattern", kind="stable", ignore_index=True)
    table["q"] = table.groupby("term")["p"].transform(_false_discovery_rates)
    if (untested := table["p"].isna()).any():
        warn(
            f"The term {listed(table['term'][untested].unique())} cannot be tested for pattern "
            f"{listed(table['pattern'][untested].unique())}: too few people bear on it."
        )
    return table[list(_COLUMNS)]


def _tests(
    design: Design, inputs: Inputs, scores: Floats, factors: Floats
) -> Iterator[pd.DataFrame]:
    """Patterns that the same scans lack share one regression."""
    known = ~np.isnan(scores.T)
    keys = np.array([np.packbits(row).tobytes().hex() for row in known])
    for key in np.unique(keys):
        columns = np.flatnonzero(keys == key)
        # Without any score, a pattern still gets its rows.
        rows = known[columns[0]] | ~known[columns[0]].any()
        site = np.unique(inputs.sites[rows], return_inverse=True)[1]
        regression, hypotheses = contrasts(design, inputs.covariates[rows], site)
        person = pd.factorize(inputs.subjects[rows])[0]
        sandwich = Sandwich(regression.basis(), scores[rows][:, columns], person)
        for each in hypotheses:
            numbers = dict.fromkeys(_NUMBERS, np.full(len(columns), np.nan))
            if each.weights is not None and known[columns[0]].any():
                numbers |= _reported(sandwich.test(each.weights), factors[columns])
            labels = {"pattern": columns + 1, "term": each.term, "contrast": each.meaning}
            yield pd.DataFrame(labels | numbers)


def _reported(wald: Wald, factors: Floats) -> dict[str, Floats]:
    count = len(wald.estimates)
    p = stats.f.sf(wald.ratios / factors, count, wald.freedom)
    if count > 1:
        return {"p": p}
    effect = wald.estimates[0]
    margin = stats.t.isf(0.025, wald.freedom) * wald.errors[0] * np.sqrt(factors)
    return {"effect": effect, "low": effect - margin, "high": effect + margin, "p": p}


def _false_discovery_rates(p: pd.Series) -> pd.Series:
    tested = p.dropna()
    return pd.Series(stats.false_discovery_control(tested), tested.index).reindex(p.index)
