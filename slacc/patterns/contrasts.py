"""What is estimated for each term of a formula, as weights on the scans."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from slacc._utils import Floats, Integers
from slacc.model.design import Design, term_name
from slacc.model.formula import Term, evaluate

_POWER = re.compile(r"I\((.+?) ?\*\* ?\d+\)")
_CURVE = re.compile(r"(?:poly|bs|ns|cr)\((`[^`]+`|\w+)(?:,.*)?\)")
_CATEGORY = re.compile(r"\b(?:C|factor)\(([^()]+)\)")
_TINY = 1e-8


@dataclass(frozen=True)
class Contrast:
    term: str
    meaning: str
    weights: Floats | None  # (n, q): the estimates are weights' y. None if there can be none


@dataclass(frozen=True)
class Regression:
    """An intercept for each site, and the columns of each term."""

    site: Integers
    columns: list[Floats]

    def basis(self, terms: list[int] | None = None) -> Floats:
        """(n, r), orthonormal: the sites and these terms, or all."""
        indicators = self.site[:, None] == np.unique(self.site)
        sites = indicators / np.sqrt(indicators.sum(axis=0))
        chosen = self.columns if terms is None else [self.columns[term] for term in terms]
        rest, _ = _beyond(np.hstack([sites[:, :0], *chosen]), sites)
        vectors, lengths, _ = np.linalg.svd(rest, full_matrices=False)
        return np.hstack([sites, vectors[:, lengths > _TINY]])

    def weights(self, own: Floats, after: list[int]) -> Floats | None:
        """Those that give the coefficients of `own`, with the sites and these terms."""
        rest, scale = _beyond(own, self.basis(after))
        left, lengths, right = np.linalg.svd(rest, full_matrices=False)
        if (lengths > _TINY).sum() < own.shape[1]:
            return None
        return left / lengths @ right / scale


def contrasts(
    design: Design, covariates: pd.DataFrame, site: Integers
) -> tuple[Regression, list[Contrast]]:
    """Each term after the sites and every other term that is not built on it (type II).

    So `age` beside `age:sex` or `I(age**2)` is the overall slope, and not that of one sex at birth.
    """
    blocks = design.blocks(covariates)
    regression = Regression(site, [block.values for block in blocks])
    found: dict[str, Contrast] = {}
    for term, block in zip(design.terms, blocks, strict=True):
        after = [i for i, other in enumerate(design.terms) if not _built_on(other, term)]
        weights = regression.weights(block.values, after)
        for contrast in _rows(term, block.names, weights, design):
            found[contrast.term] = contrast
        if len(term) == 1 and (curve := _CURVE.fullmatch(term[0])):
            line = regression.weights(evaluate(curve[1], covariates, []).values, after)
            name = term_name((curve[1],))
            found.setdefault(name, Contrast(name, "per unit, as a straight line", line))
    return regression, list(found.values())


def _rows(
    term: Term, names: list[str], weights: Floats | None, design: Design
) -> Iterator[Contrast]:
    """The term, and for a category of three or more levels each of its columns too."""
    name = _CATEGORY.sub(r"\1", term_name(term))
    levels = [_levels(design, expression) for expression in term]
    meanings = [_meaning(term, levels, column) for column in names]
    if len(names) == 1:
        yield Contrast(name, meanings[0], weights)
        return
    yield Contrast(name, f"all {len(names)} columns", weights)
    if any(levels) and not any(_CURVE.fullmatch(expression) for expression in term):
        for index, (column, meaning) in enumerate(zip(names, meanings, strict=True)):
            own = None if weights is None else weights[:, [index]]
            yield Contrast(_CATEGORY.sub(r"\1", column).replace(" ** ", "**"), meaning, own)


def _levels(design: Design, expression: str) -> list[str]:
    """Empty for a number."""
    return next(iter(Design([], {expression: design.states[expression]}).categories().values()), [])


def _meaning(term: Term, levels: list[list[str]], column: str) -> str:
    if len(term) > 1:
        return _CATEGORY.sub(r"\1", column)
    if not levels[0]:
        return "per unit"
    return f"{column[len(term[0].replace('`', '')) + 1 : -1]} - {levels[0][0]}"


def _built_on(other: Term, term: Term) -> bool:
    """Whether `other` holds each factor of `term`, or a power of it."""
    roots = [power[1] for expression in other if (power := _POWER.fullmatch(expression))]
    return set(term) <= {*other, *roots}


def _beyond(columns: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The centred columns at unit length, less their part in the basis; and their lengths."""
    centered = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centered, axis=0)
    lengths[lengths <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    scaled = centered / lengths
    return scaled - basis @ (basis.T @ scaled), lengths
