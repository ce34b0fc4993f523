"""The covariates' part of the design matrix, with the state learned from the training subjects."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._utils import Floats, Integers
from slacc.exceptions import InputError, collecting, listed, raise_together
from slacc.model.formula import Columns, Term, columns_used, evaluate, parse

_COLLINEAR = 1e-7  # a singular value of the standardized columns


def _terms_of(formula: str | None, columns: list[str]) -> list[Term]:
    """The formula's terms. No formula means every column."""
    if formula is not None:
        return parse(formula)
    if awkward := [name for name in columns if "`" in name or not name]:
        raise InputError(f"Rename the covariate {listed(awkward)}: it is empty or has a backtick.")
    return [(f"`{name}`",) for name in columns]


def needed_columns(formula: str | None) -> list[str] | None:
    """The columns that a formula reads, or None for all that there are."""
    return None if formula is None else variables(parse(formula))


def variables(terms: list[Term]) -> list[str]:
    """The columns that the terms read, in order of appearance."""
    return list(dict.fromkeys(name for t in terms for e in t for name in columns_used(e)))


@dataclass(frozen=True)
class Design:
    """It holds only what JSON can, so that a model file can carry it."""

    terms: list[Term]
    states: dict[str, list[Any]]  # for each expression: its levels, knots and means

    @classmethod
    def learn(cls, formula: str | None, table: pd.DataFrame) -> "Design":
        terms = _terms_of(formula, list(table.columns))
        design = cls(terms, {expression: [] for term in terms for expression in term})
        design.blocks(table)
        return design

    def categories(self) -> dict[str, list[str]]:
        """The levels of each column that is used as a category."""
        return {
            columns_used(expression)[0]: state[-1]
            for expression, state in self.states.items()
            if isinstance(state[-1] if state else None, list) and isinstance(state[-1][0], str)
        }

    def matrix(self, table: pd.DataFrame) -> pd.DataFrame:
        """(n, k), without an intercept."""
        blocks = self.blocks(table)
        values = np.hstack([np.empty((len(table), 0)), *(block.values for block in blocks)])
        return pd.DataFrame(values, columns=[name for block in blocks for name in block.names])

    def blocks(self, table: pd.DataFrame) -> list[Columns]:
        """The columns of each term."""
        if missing := [name for name in variables(self.terms) if name not in table.columns]:
            present = listed(table.columns, 20) or "none"
            raise InputError(f"The covariate {listed(missing)} is needed. Those given: {present}.")
        factors = {}
        problems: list[str] = []
        for expression, state in self.states.items():
            with collecting(problems):
                factors[expression] = evaluate(expression, table, state)
        raise_together(problems)
        blocks = []
        width = 0
        for term in self.terms:
            blocks.append(self._cross(term, factors))
            width += len(blocks[-1].names)
            limits.check(width, limits.DESIGN_COLUMNS, "columns or more", "The design")
        return blocks

    def _cross(self, term: Term, factors: dict[str, Columns]) -> Columns:
        """R's rule: a category loses its first level if the term without it is in the model."""
        present = [set(), *map(set, self.terms)]
        reduced = [factors[e].categorical and set(term) - {e} in present for e in term]
        choices = [range(r, len(factors[e].names)) for e, r in zip(term, reduced, strict=True)]
        count = math.prod(len(choice) for choice in choices)
        limits.check(count, limits.DESIGN_COLUMNS, "columns", f"The term {term_name(term)!r}")
        cells = [list(zip(term, cell, strict=True)) for cell in product(*choices)]
        if all(factors[e].categorical for e in term) and not any(reduced):
            cells = cells[1:]  # together they would repeat the intercept
        values = [np.prod([factors[e].values[:, i] for e, i in cell], axis=0) for cell in cells]
        names = [":".join(factors[e].names[i] for e, i in cell) for cell in cells]
        return Columns(np.column_stack(values), names)


def term_name(term: Term) -> str:
    return ":".join(term).replace("`", "").replace(" ** ", "**")


def check_estimable(matrix: pd.DataFrame, site: Integers) -> None:
    """Refuse columns whose effects cannot be told from the sites' or one another's (A.5)."""
    limits.check(matrix.shape[1], limits.DESIGN_COLUMNS, "columns", "The design")
    n_sites = len(np.unique(site))
    if len(matrix) < n_sites + matrix.shape[1] + 2:
        raise InputError(
            f"{len(matrix)} subjects are too few for {n_sites} sites and {matrix.shape[1]} "
            f"covariate columns ({listed(matrix.columns)}). Name fewer in the formula."
        )
    values: Floats = matrix.to_numpy()
    within = values - matrix.groupby(site).transform("mean").to_numpy() if values.size else values
    lengths = np.linalg.norm(within, axis=0)
    flat = lengths <= 1e-12 * np.linalg.norm(values, axis=0)
    constant = np.ptp(values, axis=0) == 0
    problems = []
    if constant.any():
        problems.append(f"The covariate {listed(matrix.columns[constant])} is constant")
    if (fixed := flat & ~constant).any():
        problems.append(
            f"The covariate {listed(matrix.columns[fixed])} is fixed within each site, "
            "so its effect cannot be told from the site's"
        )
    if not flat.all():
        _, singular, directions = np.linalg.svd(within[:, ~flat] / lengths[~flat], False)
        if (tied := (np.abs(directions[singular < _COLLINEAR]) > 1e-4).any(axis=0)).any():
            names = listed(matrix.columns[~flat][tied])
            problems.append(f"The covariates {names} repeat one another (they are collinear)")
    raise_together([f"{problem}. Leave it out with a formula." for problem in problems])
