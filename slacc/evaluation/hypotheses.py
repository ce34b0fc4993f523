"""Linear hypotheses about site and covariates, as orthonormal bases over the subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Floats
from slacc.model.design import Design, term_name

SITE, ALL_COVARIATES = "site", "all covariates"


@dataclass(frozen=True)
class Hypotheses:
    """Each term is tested after the sites and every other term that does not contain it.

    These are type II sums of squares: the marginal tests of an additive formula, and with
    interactions still independent of how categories are coded.
    """

    full: Floats  # (n, rank): the sites and every term
    terms: dict[str, Floats]  # (n, df) each

    @classmethod
    def of(cls, sites: NDArray[Any], covariates: pd.DataFrame, design: Design) -> "Hypotheses":
        indicators = (sites[:, None] == np.unique(sites)).astype(float)
        intercept = np.ones((len(sites), 1))
        columns = [block.values - block.values.mean(axis=0) for block in design.blocks(covariates)]
        terms = {}
        for term, own in zip(design.terms, columns, strict=True):
            others = zip(design.terms, columns, strict=True)
            before = [values for other, values in others if not set(term) <= set(other)]
            terms[term_name(term)] = _beyond([own], [indicators, *before])
        if columns:
            terms[ALL_COVARIATES] = _beyond(columns, [indicators])
        terms[SITE] = _beyond([indicators], [intercept, *columns])
        return cls(_span(_unit([indicators, *columns])), terms)

    @property
    def residual_freedom(self) -> int:
        return self.full.shape[0] - self.full.shape[1]


def ratio(explained: Any, freedom: int, residual: Any, residual_freedom: int) -> Any:
    """The F statistic, or NaN where there is nothing to test it with."""
    if not (freedom and residual_freedom):
        return explained * np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return explained / freedom / (residual / residual_freedom)


def _unit(blocks: list[Floats]) -> Floats:
    columns = np.hstack(blocks)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


def _span(columns: Floats) -> Floats:
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > 1e-8]


def _beyond(own: list[Floats], before: list[Floats]) -> Floats:
    known, columns = _span(_unit(before)), _unit(own)
    return _span(columns - known @ (known.T @ columns))
