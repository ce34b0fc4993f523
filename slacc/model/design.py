"""The design matrix of the covariates, which is z in the paper's equation 2.

A `Design` remembers the categories, knots and means of the training data, so that later scans get
the same columns.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._utils import Floats, Integers
from slacc.exceptions import InputError, Problem, listed, raise_together, with_parts
from slacc.model.column import Column
from slacc.model.formula import Columns, Term, columns_used, evaluate, parse
from slacc.model.inputs import as_text

_BARE = re.compile(r"`[^`]+`|[\w.]+(\(([^()]|\([^()]*\))*\))?")  # a column, or one call
_COLLINEAR = 1e-7  # a singular value of the standardized columns


@dataclass(frozen=True)
class Design:
    """A formula's terms and what training learned for them, as values that JSON can store."""

    terms: list[Term]
    states: dict[str, list[Any]]  # for each expression: its levels, knots and means
    n_removed: int = 0  # The effects of the last so many terms are removed, and the others kept.

    @classmethod
    def learn(cls, formula: str | None, table: pd.DataFrame, remove: str | None = None) -> "Design":
        """Learn the categories, knots and means from the training table."""
        removed = removed_terms(formula, remove)
        others = [name for name in table.columns if name not in variables(removed)]
        terms = (default_terms(table[others]) if formula is None else parse(formula)) + removed
        design = cls(terms, {expression: [] for term in terms for expression in term}, len(removed))
        design.blocks(table)
        return design

    def kept(self) -> "Design":
        """Return the design of the kept terms alone."""
        terms = self.terms[: len(self.terms) - self.n_removed]
        return Design(terms, {name: self.states[name] for term in terms for name in term})

    def removed_columns(self, table: pd.DataFrame) -> list[str]:
        """Name the columns of the removed terms, which come last in the design matrix."""
        blocks = self.blocks(table)[len(self.terms) - self.n_removed :]
        return [name for block in blocks for name in block.names]

    def levels(self, expression: str) -> list[str]:
        """Return the levels of a category, or an empty list for a quantity."""
        last = (self.states[expression] or [None])[-1]
        return last if isinstance(last, list) and isinstance(last[0], str) else []

    def categories(self) -> dict[str, list[str]]:
        """Return the levels of each column that is used as a category."""
        return {columns_used(e)[0]: self.levels(e) for e in self.states if self.levels(e)}

    def with_reference(self, reference: Mapping[str, object]) -> "Design":
        """Put each column's chosen level first, so that the others are compared with it."""
        states = dict(self.states)
        columns = {e: columns_used(e)[0].casefold() for e in states if self.levels(e)}
        for column, level in zip(reference, as_text(reference.values()), strict=True):
            own = [e for e, name in columns.items() if name == column.casefold()]
            if not own:
                raise InputError(
                    f"--reference names {column!r}, but the formula's categories are "
                    f"{listed(self.categories()) or 'none'}. If it holds groups that have numbers "
                    f"for names, write it as C({column})."
                )
            levels = self.levels(own[0])
            alike = [each for each in levels if each.casefold() == level.casefold()]
            if level not in levels and len(alike) != 1:
                raise InputError(
                    f"--reference names {str(level)!r}, but {column!r} has {listed(levels, 30)}."
                )
            first = level if level in levels else alike[0]
            for each in own:
                states[each] = [*states[each][:-1], sorted(levels, key=first.__ne__)]
        return replace(self, states=states)

    def reduced(self, term: Term) -> list[bool]:
        """Tell which of a term's factors lose their first level.

        As in R, a category does if the model also has the term without that category.
        """
        present = [set(), *map(set, self.terms)]
        return [bool(self.levels(e)) and set(term) - {e} in present for e in term]

    def matrix(self, table: pd.DataFrame) -> pd.DataFrame:
        """Build the design matrix, (n, k), without an intercept."""
        blocks = self.blocks(table)
        values = np.hstack([np.empty((len(table), 0)), *(block.values for block in blocks)])
        return pd.DataFrame(values, columns=[name for block in blocks for name in block.names])

    def blocks(self, table: pd.DataFrame) -> list[Columns]:
        """Build the columns of each term."""
        if missing := [name for name in variables(self.terms) if name not in table.columns]:
            if built_in := [name for name in missing if name.casefold() in ("site", "subject")]:
                raise InputError(f"Leave {listed(built_in)} out: it is in the model already.")
            given = listed(table.columns, 20) or "no column"
            raise InputError(
                f"The covariate {listed(missing)} is needed, but the table has {given}."
            )
        factors = {}
        problems: list[str] = []
        for expression, state in self.states.items():
            try:
                factors[expression] = evaluate(expression, table, state)
            except InputError as error:
                problems += [with_parts(p, about=columns_used(expression)) for p in error.problems]
        raise_together(problems)
        blocks: list[Columns] = []
        for term in self.terms:
            blocks.append(self._cross(term, factors, sum(len(each.names) for each in blocks)))
        return blocks

    def _cross(self, term: Term, factors: dict[str, Columns], before: int) -> Columns:
        """Multiply out a term, which comes after `before` other columns."""
        reduced = self.reduced(term)
        choices = [range(r, len(factors[e].names)) for e, r in zip(term, reduced, strict=True)]
        count = before + math.prod(len(choice) for choice in choices)
        limits.check(count, limits.DESIGN_COLUMNS, "columns", f"The design up to {term_name(term)}")
        cells = [list(zip(term, cell, strict=True)) for cell in product(*choices)]
        if all(map(self.levels, term)) and not any(reduced):
            cells = cells[1:]  # together they would repeat the intercept
        values = [np.prod([factors[e].values[:, i] for e, i in cell], axis=0) for cell in cells]
        names = [":".join(factors[e].names[i] for e, i in cell) for cell in cells]
        return Columns(np.column_stack(values), names)


def needed_columns(formula: str | None, remove: str | None = None) -> list[str] | None:
    """Return the columns that the kept and removed terms read, or None if they read all."""
    removed = removed_terms(formula, remove)
    return None if formula is None else variables(parse(formula) + removed)


def removed_terms(formula: str | None, remove: str | None) -> list[Term]:
    """Return the terms whose effects are removed, and refuse any that the formula keeps."""
    removed = parse(remove) if remove else []
    kept = set(map(spelled, parse(formula))) if formula and remove else set()
    if both := [term_name(term) for term in removed if spelled(term) in kept]:
        raise InputError(
            f"The term {listed(both)} is both in the formula, which keeps its effect, and among "
            "the terms to remove. Name it in only one of them."
        )
    return removed


def variables(terms: list[Term]) -> list[str]:
    """Return the columns that the terms read, in order of appearance."""
    return list(dict.fromkeys(name for t in terms for e in t for name in columns_used(e)))


def term_name(term: Term) -> str:
    """Spell a term as tables and messages show it."""
    return ":".join(term).replace("`", "").replace(" ** ", "**")


def formula_of(terms: list[Term]) -> str:
    """Write terms as a formula that `parse` reads."""
    # The parser takes the braces off an expression such as {age + 1}.
    braced = ([each if _BARE.fullmatch(each) else f"{{{each}}}" for each in term] for term in terms)
    return " + ".join(map(":".join, braced))


def spelled(term: Term) -> frozenset[str]:
    """Return a term's factors in a form that does not depend on how they were typed."""
    return frozenset(re.sub(r"[\s`]", "", factor).casefold() for factor in term)


def check_estimable(matrix: pd.DataFrame, site: Integers) -> None:
    """Refuse a design that is not of full column rank (condition A.5 of Theorem 1)."""
    n_sites = len(np.unique(site))
    if len(matrix) < n_sites + matrix.shape[1] + 2:
        message = (
            f"{len(matrix)} subjects are too few for {n_sites} sites and {matrix.shape[1]} "
            f"covariate columns ({listed(matrix.columns)}). Name fewer in the formula."
        )
        raise InputError(Problem(message, about=matrix.columns))
    values: Floats = matrix.to_numpy()
    within = values - matrix.groupby(site).transform("mean").to_numpy() if values.size else values
    lengths = np.linalg.norm(within, axis=0)
    flat = lengths <= 1e-12 * np.linalg.norm(values, axis=0)
    constant = np.ptp(values, axis=0) == 0
    _, singular, directions = np.linalg.svd(within / np.where(flat, np.inf, lengths), False)
    collinear = (np.abs(directions[singular < _COLLINEAR]) > 1e-4).any(axis=0) & ~flat
    faults = {
        "The covariate {} is constant": matrix.columns[constant],
        "The covariate {} is fixed within each site, so its effect cannot be told from the "
        "site's": matrix.columns[flat & ~constant],
        "The covariates {} repeat one another (they are collinear)": matrix.columns[collinear],
    }
    messages = {f"{fault}. Leave it out with a formula.": own for fault, own in faults.items()}
    raise_together([Problem(m.format(listed(c)), about=c) for m, c in messages.items() if len(c)])


def default_terms(table: pd.DataFrame, categories: Collection[str] = ()) -> list[Term]:
    """Make a term of each column. The `categories` are taken for such even if they are numbers."""
    if awkward := [name for name in table if "`" in name or not name]:
        raise InputError(
            f"Rename the covariate {listed(awkward)}: its name is empty or has a backtick."
        )
    terms: list[Term] = []
    for column in Column.all_of(table):
        numbered = column.is_numbered_category or (column.numeric and column.name in categories)
        terms.append((f"C(`{column.name}`)" if numbered else f"`{column.name}`",))
    return terms
