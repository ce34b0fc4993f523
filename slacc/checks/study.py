"""Run the checks on a training study, and on scans that are later given to a fitted model.

Each check returns or yields findings, which the caller passes to `flag_all`.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats
from slacc.checking import finding
from slacc.checks import covariates, kinds
from slacc.checks.scans import MeanMatrix, ScanSummaries, unlike_sites
from slacc.checks.sites import (
    FEWEST_HIDDEN,
    Imbalance,
    check_left_out,
    check_protected,
    check_site_sizes,
    formula_message,
    imbalance,
    is_implied,
    left_out_messages,
    summarize_columns,
    unlike_training_sites,
)
from slacc.exceptions import InputError, Problem, listed
from slacc.kinds import AS_GIVEN
from slacc.model.column import AGE_OR_SEX, Column
from slacc.model.design import Design, needed_columns, term_name, variables
from slacc.model.formula import columns_used, evaluate, parse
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
    names, site = np.unique(sites, return_inverse=True)
    if len(names) > 1:
        yield from covariates.rare_spellings(sites, "site")
        yield from check_site_sizes(sites, subjects)
    used = needed_columns(formula, remove)
    used = list(table) if used is None else used
    removed = set(needed_columns(remove) or ()) - set(needed_columns(formula) or ())
    imbalances: list[Imbalance] = []
    unequal: list[Column] = []
    sound: list[str] = []
    for whole in map(Column.of, (series for _, series in table.items())):
        kind = covariates.identifier_kind(whole)
        if kind and formula is None:
            yield covariates.identifier_message(whole, kind)
        if (kind and not (whole.name in used and whole.numeric)) or not len(whole.values):
            continue
        coded = covariates.missing_codes(whole)
        column = whole.without(coded) if coded.any() else whole
        own = site[column.known]
        if column.name not in used:
            for found in check_left_out(column, own, names):
                kept = table[[name for name in used if name in table and name not in removed]]
                imbalances.append(replace(found, implied=is_implied(column, kept)))
            continue
        if coded.any():
            yield covariates.code_message(whole, coded)
        # A second unit also makes a column differ by site, so only that cause is reported.
        faults = [*covariates.two_codings(column, own, names)] or [*covariates.gross_values(column)]
        yield from faults
        if column.is_numbered_category and column.name in _quantities(formula, remove):
            yield covariates.category_message(column)
        if faults or kind:
            continue
        sound.append(column.name)
        if column.name in removed:
            continue
        by_default = formula is None and not chosen and not column.words & AGE_OR_SEX
        if by_default and (uneven := imbalance(column, own, names)) and uneven.clear:
            unequal.append(column)
        else:
            yield from check_protected(column, own, names, np.asarray(subjects)[column.known])
    if unequal:
        yield formula_message(unequal, [name for name in sound if name not in removed])
    yield from left_out_messages(imbalances)
    with suppress(InputError):  # A design that cannot be built is refused elsewhere.
        design = Design.learn(formula, table[sound] if formula is None else table, remove)
        yield from _small_groups(design, table, np.asarray(subjects), sound)


def of_outcome(y: Any, table: pd.DataFrame, options: ModelOptions) -> Iterator[str]:
    """Find the kept columns from which scikit-learn's `y` can be read off."""
    outcomes = np.asarray(y, dtype=object)
    if outcomes.ndim not in (1, 2) or len(outcomes) != len(table):
        return
    for name in variables(Design.learn(options.formula, table, options.remove).kept().terms):
        column = Column.of(table[name])
        targets = (Column.of(pd.Series(each)) for each in outcomes.reshape(len(table), -1).T)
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
        "covariates": _covariate_profiles(modelled.covariates, variables(design.terms)),
        "columns": summarize_columns(table, modelled.subjects),
        "scans": {name: float(np.max(value)) for name, value in limits.items()},
    }


def of_later_scans(inputs: Inputs, fitted: Fitted) -> tuple[list[str], Flags]:
    """Check scans that come to a fitted model, and any sites that are new to it.

    Return the findings, and a mask of the scans from which a new site may be learned.
    """
    found = list(_of_later_covariates(inputs.covariates, fitted))
    modelled = fitted.measure.transform(inputs)
    centered = fitted.options.center
    limits = (centered and fitted.notes.profiles.get("scans")) or _NO_LIMITS
    scans = replace(ScanSummaries.of(modelled, fitted.mean if centered else None), trained=limits)
    found += scans.copies()
    found += scans.outliers(scans.unusual, "It changes no other scan's result.")
    if centered:
        stated = fitted.notes.representation or fitted.measure.name
        found += unlike_sites(modelled, stated != AS_GIVEN, _training_mean(fitted, modelled))
    if (new := ~np.isin(inputs.sites, fitted.sites)).any():
        found += _of_new_sites(
            inputs.covariates[new], inputs.sites[new], inputs.subjects[new], fitted
        )
    return found, scans.learnable


def of_unfitted(table: pd.DataFrame, fitted: Flags) -> Iterator[str]:
    """Check the covariates of the scans that a model will harmonize without learning from them."""
    return _unlike_training(table[~fitted], _covariate_profiles(table[fitted], list(table)))


def _of_later_covariates(table: pd.DataFrame, fitted: Fitted) -> Iterator[str]:
    """Check the columns that a model's formula reads, in scans that it was not fitted to."""
    used = [name for name in variables(fitted.design.terms) if name in table]
    return _unlike_training(table[used], fitted.notes.profiles.get("covariates", {}))


def _unlike_training(table: pd.DataFrame, profiles: Profiles) -> Iterator[str]:
    """Check each column for missing-value codes, and for values unlike those of training."""
    for column in (Column.of(series) for _, series in table.items()):
        trained = profiles.get(column.name)
        usual = [trained["low"], trained["high"]] if trained else ()
        if (coded := covariates.missing_codes(column, usual)).any():
            yield covariates.code_message(column, coded)
        if trained:
            yield from covariates.unlike_training(column.without(coded), trained)


def of_result(
    fitted: Fitted, inputs: Inputs, result: Floats, representation: str | None
) -> list[str]:
    """Check what a model returned for these scans."""
    problems: list[str] = []
    if fitted.measure.name == AS_GIVEN and representation in (None, AS_GIVEN):
        problems += kinds.out_of_range(fitted, inputs, result)
    if fitted.options.harmonization == "pooled":
        problems += kinds.blown_up(fitted, inputs)
    return problems


@contextmanager
def explaining(table: pd.DataFrame, sites: Any, formula: str | None) -> Iterator[None]:
    """Replace an error about the design by its cause, if a check can find that cause.

    No fit is possible then, so that cause cannot be allowed.
    """
    try:
        yield
    except InputError as error:
        causes = dict(_causes(table, sites, formula))
        if not causes:
            raise
        others = [problem for problem in error.problems if not _is_about(problem, causes)]
        raise InputError(*causes.values(), *others) from None


def _of_new_sites(table: pd.DataFrame, sites: Any, subjects: Any, fitted: Fitted) -> Iterator[str]:
    """Check the participants from whom a fitted model is to learn new sites."""
    profiles = fitted.notes.profiles
    yield from check_site_sizes(sites, subjects)
    known = np.repeat(fitted.sites, fitted.counts)
    yield from covariates.rare_spellings(np.append(sites, known), "site", among=sites)
    used = variables(fitted.design.terms)
    # A covariate that has been reported for its unit or its range gets no second message.
    for column in (Column.of(table[name]) for name in used if name in table):
        if trained := profiles.get("covariates", {}).get(column.name):
            named = list(_of_later_covariates(table[[column.name]], fitted))
            outside = [] if named else list(covariates.sites_outside(column, sites, trained))
            yield from outside
            if named or outside:
                table = table.drop(columns=column.name)
    yield from unlike_training_sites(table, sites, used, profiles.get("columns", {}))


def _training_mean(fitted: Fitted, modelled: Inputs) -> MeanMatrix:
    """Describe a centred model's training scans, with the spread that its patterns imply."""
    parameters = fitted.parameters
    variances = modelled.layout.outer(parameters.patterns) ** 2 @ (
        fitted.average_site @ parameters.latent_variances
    )
    spread = np.sqrt(variances + fitted.average_site @ parameters.noise_variances)
    edge = np.not_equal(*modelled.layout.pairs)
    return MeanMatrix("", fitted.mean[edge], spread[edge], fitted.counts.sum())


def _quantities(formula: str | None, remove: str | None) -> list[str]:
    """List the columns that stand bare in the terms that the user wrote."""
    factors = (each for terms in (formula, remove) for term in parse(terms or "") for each in term)
    return [each.strip("`") for each in factors if columns_used(each) == [each.strip("`")]]


def _small_groups(
    design: Design, table: pd.DataFrame, subjects: Any, sound: list[str]
) -> Iterator[str]:
    """Find the terms that give so few participants an effect of their own that it reveals them."""
    reported: set[str] = set()
    for term in design.terms:
        columns = variables([term])
        if reported & set(columns) or set(columns) - set(sound):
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


def _covariate_profiles(table: pd.DataFrame, used: list[str]) -> Profiles:
    """Summarize the range of each numeric covariate of the formula."""
    columns = (Column.of(table[name]) for name in used)
    real = (each.without(covariates.missing_codes(each)) for each in columns if each.numeric)
    return {each.name: covariates.profile(each) for each in real if len(each.levels) > 1}


def _is_about(problem: str, names: Collection[str]) -> bool:
    """Tell whether a problem is about one of these covariates, or a level of one, as in sex[M]."""
    columns = problem.about if isinstance(problem, Problem) else ()
    return any(each == name or each.startswith(f"{name}[") for each in columns for name in names)


def _causes(table: pd.DataFrame, sites: Any, formula: str | None) -> Iterator[tuple[str, str]]:
    """Yield each text column that is an identifier or has two codings, with its message."""
    names, site = np.unique(sites, return_inverse=True)
    used = needed_columns(formula)
    for column in (Column.of(table[name]) for name in table if used is None or name in used):
        if not column.numeric:
            if formula is None and (kind := covariates.identifier_kind(column)):
                yield column.name, covariates.identifier_message(column, kind)
            elif column.known.all():
                for message in covariates.two_codings(column, site, names):
                    yield column.name, message
