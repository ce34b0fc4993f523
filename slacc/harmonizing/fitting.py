"""Check a training study, and fit the model to it.

`SLACC.fit`, the commands and the workflow all call `learnable_scans` and then `fit`. Code that
repeats a fit on parts of a study that has been checked, as resampling does, calls `fit_state`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from slacc._utils import Flags
from slacc.checking import flag, flag_all
from slacc.checks import kinds
from slacc.checks import study as checks
from slacc.checks.scans import ScanSummaries
from slacc.exceptions import InputError, listed
from slacc.model.conditions import Condition
from slacc.model.design import needed_columns
from slacc.model.inputs import Inputs
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted, check_design, fit_state


def learnable_scans(
    modelled: Inputs,
    options: ModelOptions,
    table: pd.DataFrame,
    stated: bool,
    chosen: bool = True,
    summaries: ScanSummaries | None = None,
) -> Flags:
    """Run every check of a fit, and mark the scans that it learns from.

    Parameters
    ----------
    modelled : Inputs
        The modelled values of all scans, with the columns of the design as covariates.
    options : ModelOptions
        The settings of the fit.
    table : DataFrame
        All that is known of the scans, which includes the column of `fit_on`.
    stated : bool
        Whether the values are of a stated kind, and so not just any symmetric measure.
    chosen : bool, default=True
        Whether the user chose the covariates. A file may hold columns for any reason.
    summaries : ScanSummaries, optional
        Those of `modelled`, if they are known.
    """
    found, screening = checks.of_scans(modelled, stated, summaries)
    flag_all(found)
    rows = rows_to_fit(options, table, modelled)
    if not rows.all():
        used = needed_columns(options.formula, options.remove)
        flag_all(checks.of_unfitted(modelled.covariates.filter(used or list(table)), rows))
    rows = rows & screening.learnable
    checked = (modelled.covariates if options.formula is None else table)[rows]
    sites, subjects = modelled.sites[rows], modelled.subjects[rows]
    with checks.explaining(checked, sites, options.formula):
        check_design(modelled, options, rows)
    flag_all(checks.of_table(checked, sites, subjects, options.formula, options.remove, chosen))
    return rows


def fit(modelled: Inputs, options: ModelOptions, table: pd.DataFrame | None = None) -> Fitted:
    """Fit the model to the modelled values of the scans that it learns from.

    With `table`, the model keeps summaries of those columns, with which it checks later scans.
    """
    fitted = kinds.with_range(fit_state(modelled, options), modelled)
    if table is None:
        return fitted
    if not fitted.notes.converged and options.harmonization == "paper":
        flag(
            "convergence",
            f"The fit did not converge in {fitted.notes.n_iter} iterations, and the paper's "
            "harmonization rests on its patterns alone. Raise --max-iter (max_iter).",
        )
    return fitted.with_notes(profiles=checks.profiles_of(modelled, fitted.design, table))


def with_new_sites(fitted: Fitted, inputs: Inputs) -> Fitted:
    """Check the scans of sites that a model does not know, and learn those sites from them."""
    inputs = inputs.subset(rows_to_fit(fitted.options, inputs.covariates, inputs))
    found, learnable = checks.of_later_scans(inputs, fitted)
    flag_all(found)
    return fitted.with_sites(inputs.subset(learnable))


def rows_to_fit(options: ModelOptions, table: pd.DataFrame, inputs: Inputs) -> Flags:
    """Mark the scans that meet `fit_on`, and refuse a site that has too few of them."""
    if options.fit_on is None:
        return np.ones(len(table), bool)
    condition = Condition.of(options.fit_on, "--fit-on")
    name = _column_of(condition, table)
    named = needed_columns(options.formula or "", options.remove) or ()
    if name.casefold() in map(str.casefold, named):
        raise InputError(
            f"All scans with {condition} have the same {name}, so they cannot show its effect. "
            f"Leave {name!r} out of the formula and the terms to remove. The differences between "
            "its groups are kept without that."
        )
    rows = condition.met_by(table[name])
    counts = pd.Series(inputs.subjects).where(rows).groupby(inputs.sites).nunique()
    if len(few := counts[counts < 2]):
        found = ", ".join(f"{site!r} has {count}" for site, count in few.head(20).items())
        raise InputError(
            f"Each site is learned from its participants with {condition}, and about 20 are "
            f"enough, but the site {found}. Leave that site out, or merge it with a site on the "
            "same scanner."
        )
    return rows


def without_fit_on(inputs: Inputs, options: ModelOptions) -> Inputs:
    """Take the column of `fit_on` out of the covariates, since it is constant in the fit."""
    if options.fit_on is None:
        return inputs
    name = _column_of(Condition.of(options.fit_on, "--fit-on"), inputs.covariates)
    return replace(inputs, covariates=inputs.covariates.drop(columns=name))


def _column_of(condition: Condition, table: pd.DataFrame) -> str:
    """Find a condition's column in a table, in any letter case."""
    for name in table:
        if str(name).casefold() == condition.column.casefold():
            return str(name)
    raise InputError(
        f"The sites are learned from the scans with {condition}, but there is no column "
        f"{condition.column!r}. The table has {listed(table, 30) or 'no column'}."
    )
