"""Turn a formula into type II hypotheses, each with the regression that tests it.

Every test in the package takes its hypotheses from `adjusting_terms`, and its clusters from
`families_in`.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from slacc._utils import Floats, Integers
from slacc.exceptions import InputError, listed
from slacc.formats.tables import find_column, is_missing
from slacc.inference.sandwich import LinearModel, Units, View
from slacc.model.design import Design, check_estimable, term_name, variables
from slacc.model.formula import Term, evaluate

_POWER = re.compile(r"I\((.+?) ?\*\* ?\d+\)")
_CURVE = re.compile(r"(?:poly|bs|ns|cr)\((`[^`]+`|\w+)(?:,.*)?\)")
_CATEGORY = re.compile(r"\b(?:C|factor)\(([^()]+)\)")
_FAMILY = re.compile(
    r"(?:rel)?(?:fam|family|pedigree|kindred|household|sibship|twinpair)"
    r"(?P<id>id|no|nr|num|number|code)?|fid|pairid|motherid"
)
_LARGEST_FAMILIES = 10  # participants on average; a column "family" with more holds categories
_TINY = 1e-8

# These are shares of a term's variance that lie within participants.
_VISIT = 0.4  # The number of a visit has half or more, however many participants drop out.
_HARDLY = 1e-3  # Adults' ages have less if they are scanned again within months.
_ENOUGH_CHANGES = 10  # degrees of freedom, to prefer the changes of a term that varies both ways

ALPHA = 0.05  # A p-value or a false discovery rate below this is significant.


@dataclass(frozen=True)
class Choices:
    """The terms or columns that the user wants estimated between participants, or within them."""

    between: Sequence[str] = ()
    within: Sequence[str] = ()


@dataclass(frozen=True)
class Contrast:
    """A hypothesis about one term, with the words that say what its effect measures."""

    term: str
    meaning: str
    model: LinearModel
    source: Term  # the term of the formula
    within: bool  # whether it is estimated within participants
    within_share: float  # of the term's variance, that lies within participants

    @property
    def df(self) -> int:
        """The number of effects that are tested together."""
        return self.model.tested.shape[1]

    @property
    def estimated(self) -> str:
        return f"{'within' if self.within else 'between'} participants"


@dataclass(frozen=True)
class Regression:
    """A linear model with an intercept for each site, and a block of columns for each term."""

    site: Integers
    columns: list[Floats]

    def basis(self, terms: list[int] | None = None) -> Floats:
        """Return an orthonormal basis for the sites and these terms, or for all terms."""
        indicators = self.site[:, None] == np.unique(self.site)
        sites = indicators / np.sqrt(indicators.sum(axis=0))
        chosen = self.columns if terms is None else [self.columns[term] for term in terms]
        return np.hstack([sites, added_axes(np.hstack([sites[:, :0], *chosen]), sites)])


def contrasts(
    design: Design, covariates: pd.DataFrame, units: Units, choices: Choices | None = None
) -> list[Contrast]:
    """List the contrasts of each term of a formula.

    A term is estimated within participants if it changes in enough of them, and otherwise between
    them, unless the user has chosen.
    """
    check_estimable(design.matrix(covariates), units.site)
    blocks = design.blocks(covariates)
    terms = _Terms(design.terms, Regression(units.site, [each.values for each in blocks]), units)
    choices = choices or Choices()
    between = terms.named("between", choices.between)
    within = terms.named("within", choices.within)
    found: dict[str, Contrast] = {}
    for index, (term, block) in enumerate(zip(design.terms, blocks, strict=True)):
        share = terms.shares[index]
        if index in between & within:
            raise InputError(f"{term_name(term)!r} is named in both --between and --within.")
        wanted = index in within if index in between | within else None
        model, is_within = terms.model(index, block.values, wanted)
        for name, meaning, combination in _contrasts_of(term, block.names, design):
            own = replace(model, tested=model.tested @ combination)
            found[name] = Contrast(name, meaning, own, term, is_within, share)
        if len(term) == 1 and (curve := _CURVE.fullmatch(term[0])):
            values = evaluate(curve[1], covariates, []).values
            line, _ = terms.model(index, values, is_within)
            name = term_name((curve[1],))
            meaning = "per unit, as a straight line"
            found.setdefault(name, Contrast(name, meaning, line, term, is_within, share))
    return list(found.values())


class _Terms:
    """The terms of a formula, and how each varies within and between participants."""

    def __init__(self, terms: list[Term], regression: Regression, units: Units) -> None:
        self.terms = terms
        self.regression = regression
        self.changes = View(units, True, np.empty((len(units.site), 0)))
        self.shares = [self._within_share(index) for index in range(len(terms))]

    def named(self, option: str, names: Sequence[str]) -> set[int]:
        """Find the terms that an option names, by their own names or by those of their columns.

        A column does not name its interaction with the visit.
        """
        known = []
        for term, share in zip(self.terms, self.shares, strict=True):
            columns = variables([term]) if len(term) == 1 or share < _VISIT else []
            known.append({name.casefold() for name in (term_name(term), *columns)})
        given = {name.casefold() for name in ([names] if isinstance(names, str) else names)}
        if unknown := sorted(given.difference(*known)):
            terms = listed(map(term_name, self.terms), 20)
            raise InputError(f"--{option} names {listed(unknown)}, but the formula has {terms}.")
        return {index for index, own in enumerate(known) if own & given}

    def model(self, index: int, own: Floats, within: bool | None) -> tuple[LinearModel, bool]:
        """Build the regression that tests a term's columns `own`, and say whether it is within."""
        after = adjusting_terms(self.terms, self.terms[index], adjust_for_powers=False)
        others = [self.regression.columns[other] for other in after]
        shares = [self.shares[other] for other in after]
        share = self.shares[index]
        units = self.changes.units
        if within or (within is None and share >= _HARDLY):
            model = self._model(own, others, self.changes)
            if not model.complete.estimable[0]:
                # At fixed intervals, age rises with the visit, so its slope must come from the
                # differences between participants. The means keep the visit's effect within them.
                fast = [own, *(c for c, s in zip(others, shares, strict=True) if s > share - _TINY)]
                means = [each - self.changes.of(each) for each in fast]
                scans = replace(units, participant=np.arange(len(own)))
                model = self._model(own, others + means, View(scans, False, self.changes.visits))
            if within or share >= _VISIT or model.freedom >= _ENOUGH_CHANGES:
                return model, True
        visits = [c for c, s in zip(others, shares, strict=True) if s >= _VISIT]
        columns = _standardized(np.hstack([self.changes.visits, *visits]))[0]
        return self._model(own, others, View(units, False, columns)), False

    def _model(self, own: Floats, others: list[Floats], view: View) -> LinearModel:
        scaled, lengths = _standardized(own)
        adjusting = [_standardized(each)[0] for each in others]
        columns = np.hstack([self.regression.basis([]), *adjusting, scaled])
        return LinearModel(view, columns, np.eye(columns.shape[1])[:, -len(lengths) :] / lengths)

    def _within_share(self, index: int) -> float:
        """Measure a term's variance within participants, beyond the sites and its own parts."""
        if self.changes.units.participants.single:
            return 0.0
        own = set(self.terms[index])
        parts = self.regression.basis([i for i, each in enumerate(self.terms) if set(each) < own])
        axes = added_axes(self.regression.columns[index], parts)
        changes = _without(self.changes.of(axes), _span(self.changes.of(parts)))
        return round(float((changes**2).sum()) / max(axes.shape[1], 1), 12)


def families_in(
    table: pd.DataFrame, subjects: ArrayLike, used: Iterable[str], choice: str | None = None
) -> pd.Series | None:
    """Return the column of families' ids that the option `family` names as its `choice`.

    By default, it is one that is named like a family's id, and is not among those `used` as terms.
    """
    if choice is not None:
        if choice.casefold() == "none":
            return None
        if (name := find_column(table, choice)) is None:
            known = listed(table, 30) or "no further column"
            raise InputError(f"--family names {choice!r}, but the table has {known}.")
        return _without_blanks(table[name])
    for name in table:
        named = _FAMILY.fullmatch(re.sub(r"[\W_]", "", name.casefold()))
        if named and name.casefold() not in map(str.casefold, used):
            labels = _without_blanks(table[name])
            related = len(pd.unique(np.asarray(subjects))) * labels.notna().mean()
            if related and (named["id"] or labels.nunique() * _LARGEST_FAMILIES > related):
                return labels
    return None


def adjusting_terms(terms: list[Term], term: Term, *, adjust_for_powers: bool) -> list[int]:
    """Return the indices of the terms that a type II test of `term` adjusts for.

    These are all terms that do not contain it. So beside `age:sex`, the test of `age` is about the
    overall slope, and does not depend on how sex is coded.

    Parameters
    ----------
    terms : list of Term
        All terms of the formula.
    term : Term
        The term to test.
    adjust_for_powers : bool
        If False, `I(age**2)` counts as containing `age`, whose effect is then the overall slope.
        Tests that report an effect use this rule. If True, the power is a separate variable, and
        `age` is tested for what it adds to it. The evaluation of the methods uses this rule.
    """

    def factors(other: Term) -> set[str]:
        bases = {power[1] for each in other if (power := _POWER.fullmatch(each))}
        return set(other) if adjust_for_powers else bases.union(other)

    return [index for index, other in enumerate(terms) if not set(term) <= factors(other)]


def added_axes(columns: Floats, basis: Floats) -> Floats:
    """Return orthonormal axes for what `columns` add to a basis that includes an intercept."""
    return _span(_without(_standardized(columns)[0], basis))


def tabulated(blocks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Put blocks of tests in one table, with Benjamini and Hochberg's false discovery rate `q`."""
    table = pd.concat(blocks, ignore_index=True)
    tested = table["p"].dropna()
    return table.assign(q=pd.Series(stats.false_discovery_control(tested), tested.index, float))


def _contrasts_of(
    term: Term, names: list[str], design: Design
) -> Iterator[tuple[str, str, Floats]]:
    """Yield the name, meaning and combination of a term's columns, for each of its contrasts.

    A category of three or more levels has a joint test, and then a contrast for each level.
    """
    name = _CATEGORY.sub(r"\1", term_name(term))
    levels = [design.levels(expression) for expression in term]
    each = np.eye(len(names))
    if len(names) > 1:
        yield name, f"all {len(names)} columns", each
        if not any(levels) or any(map(_CURVE.fullmatch, term)):
            return
    for index, column in enumerate(_CATEGORY.sub(r"\1", term_name((n,))) for n in names):
        meaning = column
        if len(term) == 1:
            meaning = f"{levels[0][index + 1]} - {levels[0][0]}" if levels[0] else "per unit"
        yield name if len(names) == 1 else column, meaning, each[:, [index]]


def _standardized(columns: Floats) -> tuple[Floats, Floats]:
    """Centre the columns and scale them to length 1. Also return their lengths."""
    centered = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centered, axis=0)
    lengths[lengths <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    return centered / lengths, lengths


def _without(columns: Floats, basis: Floats) -> Floats:
    """Remove an orthonormal basis from the columns."""
    return columns - basis @ (basis.T @ columns)


def _span(columns: Floats) -> Floats:
    """Return an orthonormal basis for columns whose length is at most 1."""
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > _TINY]


def _without_blanks(labels: pd.Series) -> pd.Series:
    return labels.mask(labels.map(str).map(is_missing))
