"""Turn a formula into type II hypotheses, each with the regression that tests it.

Every test in the package takes its hypotheses from `adjusting_terms`, and its clusters from
`families_in`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, groupby, product
from math import prod

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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

MOST_COLUMNS = 20  # of a term that is tested; the time of a joint test grows with their square
_MOST_PAIRS = 45  # comparisons of one term, which are those of ten levels

ALPHA = 0.05  # A p-value or a false discovery rate below this is significant.


@dataclass(frozen=True)
class Choices:
    """The comparisons that the user has asked for. `edge_associations` describes them."""

    between: Sequence[str] = ()
    within: Sequence[str] = ()
    reference: Mapping[str, object] | None = None  # `Analysis` applies this to its design.
    pairwise: bool = False


@dataclass(frozen=True)
class Contrast:
    """A hypothesis about one term, with the words that say what its effect measures."""

    term: str
    meaning: str  # for a table, such as "MCI - HC"
    words: str  # for a reader, such as "in MCI compared with HC"
    unit: float  # the change whose effect is standardized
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


def contrasts(
    design: Design, covariates: pd.DataFrame, units: Units, choices: Choices | None = None
) -> list[Contrast]:
    """List the contrasts of each term of a formula.

    A term is estimated within participants if it changes in enough of them, and otherwise between
    them, unless the user has chosen.
    """
    choices = choices or Choices()
    check_estimable(design.matrix(covariates), units.site)
    blocks = design.blocks(covariates)
    terms = _Terms(design.terms, [each.values for each in blocks], units)
    between = terms.named("between", choices.between)
    within = terms.named("within", choices.within)
    found: dict[str, Contrast] = {}
    for index, (term, block) in enumerate(zip(design.terms, blocks, strict=True)):
        share = terms.shares[index]
        if index in between & within:
            raise InputError(f"{term_name(term)!r} is named in both --between and --within.")
        wanted = index in within if index in between | within else None
        model, is_within = terms.model(index, block.values, wanted)
        factors = [evaluate(each, covariates, design.states[each]).values for each in term]
        unit = prod(_unit(each) for each in factors)
        own = _contrasts_of(term, len(block.names), design, choices.pairwise)
        for name, meaning, words, weights in own:
            tested = replace(model, tested=model.tested @ weights)
            found[name] = Contrast(name, meaning, words, unit, tested, term, is_within, share)
        if len(term) == 1 and (curve := _CURVE.fullmatch(term[0])):
            values = evaluate(curve[1], covariates, []).values
            line, _ = terms.model(index, values, is_within)
            name = term_name((curve[1],))
            meaning = "per unit, as a straight line"
            words = f"per unit of {name}, as a straight line"
            trend = Contrast(name, meaning, words, _unit(values), line, term, is_within, share)
            found.setdefault(name, trend)
    return list(found.values())


def together(terms: Iterable[Contrast]) -> list[list[Contrast]]:
    """Group the contrasts that are corrected together: a term's, but for its joint test."""
    return [list(each) for _, each in groupby(terms, lambda each: (each.source, each.df))]


class _Terms:
    """The terms of a formula, and how each varies within and between participants."""

    def __init__(self, terms: list[Term], columns: list[Floats], units: Units) -> None:
        self.terms = terms
        self.columns = columns  # a block for each term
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
        others = [self.columns[other] for other in after]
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
        columns = standardized(np.hstack([self.changes.visits, *visits]))[0]
        return self._model(own, others, View(units, False, columns)), False

    def _model(self, own: Floats, others: list[Floats], view: View) -> LinearModel:
        scaled, lengths = standardized(own)
        adjusting = [standardized(each)[0] for each in others]
        columns = np.hstack([basis_of(view.units.site), *adjusting, scaled])
        return LinearModel(view, columns, np.eye(columns.shape[1])[:, -len(lengths) :] / lengths)

    def _within_share(self, index: int) -> float:
        """Measure a term's variance within participants, beyond the sites and its own parts."""
        if self.changes.units.participants.single:
            return 0.0
        own = set(self.terms[index])
        blocks = [self.columns[i] for i, each in enumerate(self.terms) if set(each) < own]
        parts = basis_of(self.changes.units.site, blocks)
        axes = added_axes(self.columns[index], parts)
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


def basis_of(site: Integers, blocks: Iterable[Floats] = ()) -> Floats:
    """Return an orthonormal basis for an intercept at each site, and for any blocks of columns."""
    indicators = site[:, None] == np.unique(site)
    sites = indicators / np.sqrt(indicators.sum(axis=0))
    return np.hstack([sites, added_axes(np.hstack([sites[:, :0], *blocks]), sites)])


def added_axes(columns: Floats, basis: Floats) -> Floats:
    """Return orthonormal axes for what `columns` add to a basis that includes an intercept."""
    return _span(_without(standardized(columns)[0], basis))


def tabulated(blocks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join blocks of tests, and add the false discovery rate `q` (Benjamini and Hochberg 1995)."""
    table = pd.concat(blocks, ignore_index=True)
    falling = table["p"].dropna().sort_values(ascending=False)
    q = (falling * (len(falling) / np.arange(len(falling), 0, -1))).cummin()
    table.insert(table.columns.get_loc("p") + 1, "q", q)
    return table


def _contrasts_of(
    term: Term, width: int, design: Design, pairwise: bool
) -> Iterator[tuple[str, str, str, Floats]]:
    """Yield the name, meaning, words and weights of each contrast of a term's `width` columns.

    A term of several columns has a joint test. If they are a category's, each level is then
    compared with the first or, if `pairwise`, with each earlier one.
    """
    name = _plain_name(term)
    levels = [design.levels(expression) for expression in term]
    if width > 1:
        *rest, last = sorted(term, key=lambda each: bool(design.levels(each)))
        words = f"{'among the levels of' if any(levels) else 'along'} {variables([(last,)])[0]}"
        if rest:
            words += f", in the effect of {' and '.join(variables([tuple(rest)]))}"
        yield name, f"all {width} columns", words, np.eye(width)
        if not any(levels) or any(map(_CURVE.fullmatch, term)) or width > MOST_COLUMNS:
            return
    factors = zip(term, levels, design.reduced(term), strict=True)
    cells = list(product(*(_comparisons(e, own, reduced, pairwise) for e, own, reduced in factors)))
    if len(cells) > _MOST_PAIRS:
        raise InputError(
            f"--pairwise gives {len(cells)} comparisons for {name!r}; the limit is {_MOST_PAIRS}. "
            "Choose a --reference instead."
        )
    # Categories without their main effects have a column for each cell but the first.
    without_first = all(levels) and not any(design.reduced(term))
    base = f" - {':'.join(own[0] for own in levels)}" if without_first else ""
    for cell in cells[without_first:]:
        labels, meanings, words_, weights = zip(*cell, strict=True)
        meaning = ", ".join(meanings) + base if term[1:] or levels[0] else "per unit"
        words = ", ".join(sorted(words_, key=lambda each: not each.startswith("per")))
        words += base.replace(" - ", ", compared with ", 1)
        combined = reduce(np.kron, weights)[-width:, None]
        yield name if width == 1 else ":".join(labels), meaning, words, combined


def _comparisons(
    expression: str, levels: list[str], reduced: bool, pairwise: bool
) -> Iterator[tuple[str, str, str, Floats]]:
    """Yield the same as `_contrasts_of`, for one factor of a term."""
    name = _plain_name((expression,))
    if not levels:
        yield name, f"per unit of {name}", f"per unit of {name}", np.ones(1)
    each = np.eye(len(levels))
    shown = [
        f"{name} {level}" if len(level) < 2 or level.isdecimal() else level for level in levels
    ]
    if not reduced:
        for level, label, weights in zip(levels, shown, each, strict=True):
            yield f"{name}[{level}]", f"in {level}", f"in {label}", weights
        return
    for low, high in combinations(range(len(levels)), 2):
        if pairwise or low == 0:
            meaning = f"{levels[high]} - {levels[low]}"
            words = f"in {shown[high]} compared with {shown[low]}"
            label = f"{name}[{meaning if low else levels[high]}]"
            yield label, meaning, words, (each[high] - each[low])[1:]


def _plain_name(term: Term) -> str:
    """Name a term without the C() around its categories."""
    return _CATEGORY.sub(r"\1", term_name(term))


def _unit(values: Floats) -> float:
    """Return the standard deviation of a factor, or the step between its values if it has two."""
    return float(np.ptp(values) if len(np.unique(values)) == 2 else values.std(ddof=1))


def standardized(columns: Floats) -> tuple[Floats, Floats]:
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
