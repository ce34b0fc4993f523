"""Run the checks on a training study, and on scans that are later given to a fitted model.

Each check yields findings, which the caller passes to `flag_all`. Only `check_later_scans` flags
its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags
from slacc.causes import STOPS
from slacc.checking import finding, flag_all
from slacc.checks import covariates
from slacc.checks.scans import MeanMatrix, ScanSummaries, unlike_sites
from slacc.checks.sites import (
    FEWEST_HIDDEN,
    Imbalance,
    check_left_out,
    check_protected,
    check_site_sizes,
    formula_message,
    imbalance,
    left_out_messages,
    summarize_columns,
    unlike_training_sites,
)
from slacc.exceptions import InputError, listed, with_parts
from slacc.kinds import AS_GIVEN
from slacc.model.column import AGE_OR_SEX, Column
from slacc.model.design import Design, needed_columns, term_name, variables
from slacc.model.formula import evaluate, parse
from slacc.model.inputs import Inputs, who
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted

Profiles = dict[str, Any]  # Summaries of the training study, which JSON can store.

_NO_LIMITS = {"farthest": np.inf, "least_likeness": -1.0}
NO_SITES = finding(
    "sites",
    "No sites were given, so nothing would be harmonized. Pass them by keyword, as in "
    "fit(X, sites=sites): the second argument is scikit-learn's y.",
)


def of_table(
    table: pd.DataFrame,
    sites: Any,
    subjects: Any,
    formula: str | None,
    remove: str | None = None,
    chosen: bool = True,
) -> Iterator[str]:
    """Check the design of a fit.

    With a formula, `table` may hold columns that it leaves out. Without one, all are kept. They
    were `chosen` if the user passed them as covariates, and not if a file merely holds them.
    """
    if len(set(sites)) > 1:
        yield from covariates.rare_spellings(sites, "site")
        yield from check_site_sizes(sites, subjects)
    used = needed_columns(formula, remove)
    used = list(table) if used is None else used
    removed = set(needed_columns(remove) or ()) - set(needed_columns(formula) or ())
    bare = {each.strip("`") for f in (formula, remove) for term in parse(f or "") for each in term}
    imbalances: list[Imbalance] = []
    unequal: list[Column] = []
    sound: list[Column] = []
    for whole in Column.all_of(table):
        kind = covariates.identifier_kind(whole)
        if kind and formula is None:
            yield covariates.identifier_message(whole)
        if (kind and not (whole.name in used and whole.numeric)) or not len(whole.values):
            continue
        column = covariates.without_codes(whole)
        if column.name not in used:
            imbalances += check_left_out(column, sites)
            continue
        yield from covariates.coded_values(whole, ~column.known[whole.known])
        # A second unit also makes a column differ by site, so only that cause is reported.
        faults = [*covariates.two_codings(column, sites)] or [*covariates.gross_values(column)]
        yield from faults
        if column.is_numbered_category and column.name in bare:
            yield column.finding(
                "categories",
                f"seems to number {len(column.levels)} categories, and the formula takes it for a "
                f"quantity. Write {column.term} in the formula.",
            )
        if faults or kind:
            continue
        sound.append(column)
        if column.name in removed:
            continue
        by_default = formula is None and not chosen and not column.words & AGE_OR_SEX
        if by_default and (uneven := imbalance(column, sites)) and uneven.clear:
            unequal.append(column)
        else:
            yield from check_protected(column, sites, subjects)
    if unequal:
        yield formula_message(unequal, [each for each in sound if each.name not in removed])
    kept = table.filter([name for name in used if name not in removed])
    yield from left_out_messages(imbalances, kept, new=False)
    usable = table[[each.name for each in sound]]
    with suppress(InputError):  # A design that cannot be built is refused elsewhere.
        design = Design.learn(formula, usable if formula is None else table, remove)
        yield from _small_groups(design, usable, subjects)


def of_outcome(y: Any, table: pd.DataFrame, options: ModelOptions) -> Iterator[str]:
    """Find the kept columns from which scikit-learn's `y` can be read off."""
    outcomes = np.asarray(y, dtype=object)
    if outcomes.ndim not in (1, 2) or len(outcomes) != len(table):
        return
    for name in variables(Design.learn(options.formula, table, options.remove).kept().terms):
        column = Column.of(table[name])
        targets = Column.all_of(pd.DataFrame(outcomes))
        if any(_determines(column, each) for each in targets if each.known.all()):
            yield finding(
                "outcome",
                f"The outcome y is the column {name!r}, whose effect the formula keeps. It would "
                f"leak into the features of the test folds. Leave {name!r} out of the formula.",
                name,
            )


def profiles_of(modelled: Inputs, design: Design, table: pd.DataFrame) -> Profiles:
    """Summarize a training study, for the checks of later scans."""
    limits = ScanSummaries.of(modelled).limits
    return {
        "covariates": _covariate_profiles(modelled.covariates[variables(design.terms)]),
        "columns": summarize_columns(table, modelled.subjects),
        "scans": {name: float(np.max(value)) for name, value in limits.items()},
    }


def check_later_scans(inputs: Inputs, fitted: Fitted) -> Flags:
    """Check scans that come to a fitted model, and any sites that are new to it.

    Flag what is found, and return a mask of the scans from which a new site may be learned.
    """
    profiles = fitted.notes.profiles
    used = variables(fitted.design.terms)
    ranges = profiles.get("covariates", {})
    found = list(_unlike_training(inputs.covariates.filter(used), ranges))
    if (new := ~np.isin(inputs.sites, fitted.sites)).any():
        # A covariate that is stopped for its unit or its range gets no second message.
        stopped = [
            name for each in map(with_parts, found) if each.cause in STOPS for name in each.about
        ]
        table, sites = inputs.covariates[new].drop(columns=stopped), inputs.sites[new]
        known = np.repeat(fitted.sites, fitted.counts)
        found += check_site_sizes(sites, inputs.subjects[new])
        found += covariates.rare_spellings(np.append(sites, known), "site", among=sites)
        found += unlike_training_sites(table, sites, used, profiles.get("columns", {}))
        for column in Column.all_of(table.filter(ranges)):
            found += covariates.sites_outside(column, sites, ranges[column.name])
    modelled = fitted.measure.transform(inputs)
    centered = fitted.options.center
    limits = (centered and profiles.get("scans")) or _NO_LIMITS
    scans = replace(ScanSummaries.of(modelled, fitted.mean if centered else None), trained=limits)
    found += scans.copies()
    found += scans.outliers(scans.unusual, "It changes no other scan's result.")
    if centered:
        stated = fitted.notes.representation or fitted.measure.name
        found += unlike_sites(modelled, stated != AS_GIVEN, _training_mean(fitted, modelled))
    flag_all(found)
    return scans.learnable


def of_unfitted(table: pd.DataFrame, fitted: Flags) -> Iterator[str]:
    """Check the covariates of the scans that a model will harmonize without learning from them."""
    return _unlike_training(table[~fitted], _covariate_profiles(table[fitted]))


def _unlike_training(table: pd.DataFrame, profiles: Profiles) -> Iterator[str]:
    """Check each column for missing-value codes, and for values unlike those of training."""
    for column in Column.all_of(table):
        trained = profiles.get(column.name)
        coded = covariates.missing_codes(
            column, [trained["low"], trained["high"]] if trained else ()
        )
        yield from covariates.coded_values(column, coded)
        if trained:
            yield from covariates.unlike_training(column.without(coded), trained)


@contextmanager
def explaining(table: pd.DataFrame, sites: Any, formula: str | None) -> Iterator[None]:
    """Replace an error about the design by its cause, if a check can find that cause.

    No fit is possible then, so that cause cannot be allowed.
    """
    try:
        yield
    except InputError as error:
        causes = {}
        used = needed_columns(formula)
        for column in Column.all_of(table if used is None else table.filter(used)):
            if not column.numeric and formula is None and covariates.identifier_kind(column):
                causes[column.name] = covariates.identifier_message(column)
            elif not column.numeric and column.known.all():
                for message in covariates.two_codings(column, sites):
                    causes[column.name] = message
        if not causes:
            raise
        # The design's own problems name a covariate, or one of its levels, as in sex[M].
        problems = map(with_parts, error.problems)
        others = [p for p in problems if not any(n.partition("[")[0] in causes for n in p.about)]
        raise InputError(*causes.values(), *others) from None


def _training_mean(fitted: Fitted, modelled: Inputs) -> MeanMatrix:
    """Describe a centred model's training scans, with the spread that its patterns imply."""
    parameters = fitted.parameters
    variances = modelled.layout.outer(parameters.patterns) ** 2 @ (
        fitted.average_site @ parameters.latent_variances
    )
    spread = np.sqrt(variances + fitted.average_site @ parameters.noise_variances)
    edge = np.not_equal(*modelled.layout.pairs)
    return MeanMatrix("", fitted.mean[edge], spread[edge], fitted.counts.sum())


def _small_groups(design: Design, table: pd.DataFrame, subjects: Any) -> Iterator[str]:
    """Find the terms that give so few participants an effect of their own that it reveals them."""
    reported: set[str] = set()
    for term in design.terms:
        columns = variables([term])
        if reported & set(columns) or set(columns) - set(table):
            continue
        factors = [evaluate(each, table, design.states[each]).values for each in term]
        groups = [np.unique(each, axis=0, return_inverse=True)[1].ravel() for each in factors]
        cell = np.unique(np.column_stack(groups), axis=0, return_inverse=True)[1].ravel()
        if any(g.max() > f.shape[1] for g, f in zip(groups, factors, strict=True)):
            cell = 1 * (cell == np.bincount(cell).argmax())  # A quantity may be nearly constant.
            if cell.mean() < 0.5:
                continue
        few = pd.Series(subjects).groupby(cell).transform("nunique").to_numpy() < FEWEST_HIDDEN
        if few.any():
            reported.update(columns)
            levels = table.loc[few, columns].astype(str).agg(":".join, axis=1).unique()
            yield finding(
                "few",
                f"The level {listed(levels)} of {term_name(term)!r} has fewer than {FEWEST_HIDDEN} "
                f"participants ({who(table.index, few)}). A model would reveal their matrices, and "
                "a test would rest on them alone. Merge it with another level, or leave them out.",
                *columns,
            )


def _determines(column: Column, outcome: Column) -> bool:
    """Tell whether an outcome is a column itself, a recoding of it, or a cut through it."""
    if len(outcome.levels) < 2 or not column.known.all() or len(column.values) < 12:
        return False
    ranks = outcome.coded[1][np.argsort(column.values, kind="stable")]
    steps = np.diff(ranks)
    ties = np.diff(np.sort(column.coded[1])) == 0
    if steps[ties].any():
        return False
    categories = len(column.levels) <= len(column.values) / 4
    return bool(categories or (column.numeric and ((steps >= 0).all() or (steps <= 0).all())))


def _covariate_profiles(table: pd.DataFrame) -> Profiles:
    """Summarize the range of each numeric column."""
    real = (covariates.without_codes(each) for each in Column.all_of(table) if each.numeric)
    return {each.name: covariates.profile(each) for each in real if len(each.levels) > 1}
