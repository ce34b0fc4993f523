"""Run every check: on the study of a fit, and on scans that come to a fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Floats
from slacc.exceptions import InputError, gravest_first
from slacc.kinds import AS_GIVEN
from slacc.model.checks import covariates, scans
from slacc.model.checks.covariates import Column
from slacc.model.checks.sites import (
    Imbalance,
    left_out,
    left_out_message,
    protected,
    summaries,
    too_small,
    unlike_training,
)
from slacc.model.design import Design, needed_columns, variables
from slacc.model.inputs import Inputs
from slacc.model.state import Fitted

Profiles = dict[str, Any]  # what a model remembers for `later`; it holds only what JSON can

NO_SITES = (
    "No sites were given, so nothing is harmonized. Pass them by keyword, as in "
    "fit(X, sites=sites): the second argument is scikit-learn's y, which is ignored."
)


def of_table(table: pd.DataFrame, sites: Any, subjects: Any, formula: str | None) -> Iterator[str]:
    """Check the design of a fit. `table` may hold columns that the formula leaves out."""
    names, site = np.unique(sites, return_inverse=True)
    if len(names) > 1:
        yield from covariates.rare_spellings(sites, "The site column")
        yield from too_small(sites, subjects)
    imbalances: list[Imbalance] = []
    used = needed_columns(formula)
    for column in map(Column.of, (series for _, series in table.items())):
        kind, kept = covariates.identifier_kind(column), used is None or column.name in used
        if kind and kept and formula is None:
            yield covariates.identifier_message(column, kind)
        if (kind and not (kept and column.numeric)) or not len(column.values):
            continue
        coded = covariates.missing_codes(column)
        if kept and coded.any():
            yield covariates.code_message(column, coded)
        column = column.without(coded) if coded.any() else column
        own = site[column.known]
        if not kept:
            imbalances += left_out(column, own, names)
            continue
        # One cause, one message: another unit also makes a column differ by site.
        found = [*covariates.two_codings(column, own, names)] or [*covariates.gross_values(column)]
        person = np.asarray(subjects)[column.known]
        yield from found or protected(column, own, names, person)
    yield from left_out_message(imbalances)


def of_new_sites(
    table: pd.DataFrame, sites: Any, subjects: Any, fitted: Fitted, profiles: Profiles
) -> Iterator[str]:
    """Check the people from whom a fitted model is to learn new sites."""
    yield from too_small(sites, subjects)
    known = np.repeat(fitted.sites, fitted.counts)
    yield from covariates.rare_spellings(np.append(sites, known), "The site column", among=sites)
    used = variables(fitted.design.terms)
    # One cause, one message: `later` names a covariate that is in another unit or far out.
    for column in (Column.of(table[name]) for name in used if name in table):
        if trained := profiles.get("covariates", {}).get(column.name):
            named = list(_later_covariates(table, [column.name], profiles))
            outside = [] if named else list(covariates.sites_outside(column, sites, trained))
            yield from outside
            if named or outside:
                table = table.drop(columns=column.name)
    yield from unlike_training(table, sites, used, profiles.get("columns", {}))


def of_scans(inputs: Inputs) -> tuple[list[str], Profiles]:
    """For modelled values. Also returns what a later scan is to be held against."""
    mean, names = scans.mean_of(inputs.edges, inputs.has_missing), inputs.covariates.index
    sketch = scans.Sketch.of(inputs.edges, mean, inputs.has_missing)
    site = np.unique(inputs.sites, return_inverse=True)[1]
    farthest, least = scans.limits_of(sketch, site)
    found = [*scans.copies(inputs.edges, sketch, names)]
    if (odd := scans.outliers(sketch, farthest[site], least)).any():
        found.append(scans.outlier_message(odd, names, "the rest, and bends its site's estimate"))
    return found, {"farthest": float(farthest.max()), "least_likeness": least}


def covariate_profiles(table: pd.DataFrame, used: list[str]) -> Profiles:
    columns = (Column.of(table[name]) for name in used)
    real = (each.without(covariates.missing_codes(each)) for each in columns if each.numeric)
    return {each.name: covariates.profile(each) for each in real if len(each.levels) > 1}


def remembered(modelled: Inputs, design: Design, table: pd.DataFrame, limits: Profiles) -> Profiles:
    """Summarize a fit's scans and `table`, with the `limits` that `of_scans` gave."""
    return {
        "covariates": covariate_profiles(modelled.covariates, variables(design.terms)),
        "columns": summaries(table, modelled.subjects),
        "scans": limits,
    }


def of_later_scans(inputs: Inputs, fitted: Fitted) -> list[str]:
    """Check scans that come to a fitted model, and any sites that are new to it."""
    profiles = fitted.notes.profiles
    found = list(_later_covariates(inputs.covariates, variables(fitted.design.terms), profiles))
    mean = fitted.mean if fitted.options.center else None
    found += _later_scans(fitted.measure.transform(inputs), mean, profiles)
    if (new := ~np.isin(inputs.sites, fitted.sites)).any():
        table, sites, subjects = inputs.covariates[new], inputs.sites[new], inputs.subjects[new]
        found += of_new_sites(table, sites, subjects, fitted, profiles)
    return gravest_first(found)


def of_result(
    fitted: Fitted, inputs: Inputs, result: Floats, representation: str | None
) -> list[str]:
    """Check what a model returned for these scans."""
    problems: list[str] = []
    if fitted.measure.name == AS_GIVEN and representation in (None, AS_GIVEN):
        problems += scans.out_of_range(fitted, inputs, result)
    if fitted.options.harmonization == "pooled":
        problems += scans.blown_up(fitted, inputs)
    return problems


def _later_covariates(table: pd.DataFrame, used: list[str], profiles: Profiles) -> Iterator[str]:
    for column in (Column.of(table[name]) for name in used if name in table):
        trained = profiles.get("covariates", {}).get(column.name)
        coded = covariates.missing_codes(
            column, [trained["low"], trained["high"]] if trained else ()
        )
        if coded.any():
            yield covariates.code_message(column, coded)
        if trained:
            yield from covariates.unlike_training(column.without(coded), trained)


def _later_scans(inputs: Inputs, mean: Floats | None, profiles: Profiles) -> Iterator[str]:
    """For modelled values. `mean` is the training scans', where the model has it."""
    names, limits = inputs.covariates.index, profiles.get("scans")
    center = scans.mean_of(inputs.edges, inputs.has_missing) if mean is None else mean
    sketch = scans.Sketch.of(inputs.edges, center, inputs.has_missing)
    yield from scans.copies(inputs.edges, sketch, names)
    if mean is not None and limits:
        odd = scans.outliers(sketch, limits["farthest"], limits["least_likeness"])
        if odd.any():
            yield scans.outlier_message(odd, names, "those that the model was fitted to")


@contextmanager
def explaining(table: pd.DataFrame, sites: Any, formula: str | None) -> Iterator[None]:
    """Where a design is refused for a cause that a check knows, name that cause."""
    try:
        yield
    except InputError as error:
        causes = dict(_causes(table, sites, formula))
        if not causes:
            raise
        others = (p for p in error.problems if not any(f"'{name}" in p for name in causes))
        raise InputError(*causes.values(), *(p for p in others if "too few" not in p)) from None


def _causes(table: pd.DataFrame, sites: Any, formula: str | None) -> Iterator[tuple[str, str]]:
    names, site = np.unique(sites, return_inverse=True)
    used = needed_columns(formula)
    for column in (Column.of(table[name]) for name in table if used is None or name in used):
        if not column.numeric:
            if formula is None and (kind := covariates.identifier_kind(column)):
                yield column.name, covariates.identifier_message(column, kind)
            elif column.known.all():
                yield from (
                    (column.name, each) for each in covariates.two_codings(column, site, names)
                )
