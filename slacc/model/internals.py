"""What the rest of the package may ask of a fitted estimator, beyond its public interface."""

from typing import Any

from numpy.typing import ArrayLike

from slacc.arrays import Floats
from slacc.model import paper_map
from slacc.model.estimator import SLACC
from slacc.model.formula.design import Design


def design_of(model: SLACC) -> Design:
    """The formula, with the levels and knots that it learned."""
    return model._design


def reading_of(model: SLACC) -> dict[str, Any] | None:
    """How the training files were read, or None for a model that was fitted in Python."""
    return model._reading


def record_reading(model: SLACC, reading: dict[str, Any]) -> None:
    """The model file carries `reading`, which must hold only what JSON can."""
    model._reading = reading


def site_free_scores(model: SLACC, X: ArrayLike, sites: ArrayLike, covariates: Any) -> Floats:
    """The scores of data that are already harmonized, by whichever method."""
    _, data = model._observe(X, sites, covariates)
    return paper_map.site_free_scores(data, model._parameters, model._target_weights())
