"""What the rest of the package may ask of a fitted estimator, beyond its public interface."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from slacc._utils import Floats
from slacc.model import training
from slacc.model.checks.sites import summaries
from slacc.model.correction import paper
from slacc.model.design import Design
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES
from slacc.model.measures.as_given import AsGiven
from slacc.model.training import with_expected


class _Unchecked(SLACC):
    _audited = False


def unchecked(model: SLACC) -> SLACC:
    """An unfitted copy that gives no warning about the study, which has been checked already."""
    return _Unchecked(**clone(model).get_params())


def fit_modelled(model: SLACC, values: Floats, **labels: Any) -> SLACC:
    """An `unchecked` fit to values that have been through the measure's way in already."""
    fresh = unchecked(model)
    return fresh._fit(fresh._checked(values, **labels), modelled=True)


def without_measure(model: SLACC) -> SLACC:
    """The same fit, as one that takes and returns the modelled values."""
    plain = copy(model).set_params(measure=AsGiven.name)
    plain._fitted = replace(model._fitted, measure=AsGiven())
    return plain


def transform_unchecked(model: SLACC, X: Floats, **labels: Any) -> Floats:
    """`transform` for a block of scans that `check_later` has seen as a whole."""
    fitted, inputs = model._prepared(X, **labels)
    return fitted.harmonize(inputs, model.harmonization, fitted.target(model.reference_site))


def check_result(model: SLACC, X: Floats, result: Floats, **labels: Any) -> list[str]:
    """Return the warnings that `transform` would give about its result."""
    return model._problems_of(*model._prepared(X, **labels), result)


def check_later(model: SLACC, X: Floats, **labels: Any) -> None:
    """Give the warnings that `transform` would."""
    model._audit_later(model._matching(X, **labels))


def remember_columns(model: SLACC, table: pd.DataFrame, subjects: Any) -> None:
    """Let the model summarize the training scans' whole table, to compare new sites with."""
    model._profiles = model._profiles | {"columns": summaries(table, subjects)}


def takes_diagonal(model: SLACC) -> bool:
    """Whether the model's edge vectors hold the diagonal too."""
    return model._takes_diagonal


def design_of(model: SLACC) -> Design:
    """The formula, with the levels and knots that it learned."""
    return model._fitted.design


def reading_of(model: SLACC) -> dict[str, Any] | None:
    """How the training files were read, or None for a model that was fitted in Python."""
    return model._reading


def record_reading(model: SLACC, reading: dict[str, Any]) -> None:
    """The model file carries `reading`, which must hold only what JSON can."""
    model._reading = reading


def companion_of(model: SLACC) -> SLACC | None:
    """The model from which a "matrix-log" model's matrices are written, with the same settings."""
    if model._companion is None:
        return None
    shared = ("harmonization", "reference_site", "missing", "unknown_sites")
    return model._companion.set_params(**{name: getattr(model, name) for name in shared})


def record_companion(model: SLACC, companion: SLACC) -> None:
    model._companion = companion


def sample_size(model: SLACC) -> float:
    """The independent scans that the training scans are worth."""
    return model._sample_size


def modelled(
    model: SLACC, X: ArrayLike, sites: Any = None, covariates: Any = None, subjects: Any = None
) -> Inputs:
    """The checked inputs, with the values that the patterns describe. `model` may be unfitted."""
    inputs = model._checked(X, sites=sites, covariates=covariates, subjects=subjects)
    if hasattr(model, "patterns_"):
        inputs.check_size(len(model.patterns_), len(model.mean_))
    return MEASURES[model.measure].transform(inputs)


def plain_copy(model: SLACC) -> SLACC:
    """An unfitted copy for the edges of `modelled`, which learns no more than the paper's model."""
    carried = dict.fromkeys(("site_column", "subject_column", "covariate_columns"))
    plain: dict[str, Any] = {
        "measure": "as-given",
        "harmonization": "paper",
        "reference_site": None,
    }
    if MEASURES[model.measure].separate_diagonal:
        plain["include_diagonal"] = False
    return unchecked(model).set_params(**plain, **carried, verbose=False)


def least_squares_scores(model: SLACC, inputs: Inputs, patterns: Floats) -> Floats:
    """(n, K): the scores of `modelled` inputs on any patterns, (V, K), about the model's mean."""
    n = len(inputs.edges)
    data = training.observe(inputs, model.mean_, np.zeros(n, int), 1, np.empty((n, 0)))
    return training.least_squares(data, patterns)


def site_free_scores(model: SLACC, X: ArrayLike, sites: ArrayLike, covariates: Any) -> Floats:
    """The scores of data that are already harmonized, by whichever method."""
    fitted, inputs = model._prepared(X, sites=sites, covariates=covariates)
    data = with_expected(fitted.observe(inputs), fitted.parameters)
    return paper.site_free_scores(data, fitted.parameters, fitted.target(model.reference_site))
