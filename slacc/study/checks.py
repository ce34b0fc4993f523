"""What must hold of a study before a model is fitted or applied to it."""

import numpy as np

from slacc.exceptions import collecting, raise_together
from slacc.model.checks.covariates import Column, identifier_kind
from slacc.model.checks.study import explaining
from slacc.model.design import Design, check_estimable, needed_columns, variables
from slacc.model.inputs import index_sites
from slacc.study.roster import Roster


def complete_for(roster: Roster, formula: str | None) -> Roster:
    """Exclude those who lack a covariate. Remarks and the like are left for the check to name."""
    columns = roster.covariates.items() if formula is None else ()
    text = (Column.of(values) for _, values in columns if values.isna().any())
    return roster.complete(
        [each.name for each in text if not each.numeric and identifier_kind(each)]
    )


def check_fittable(roster: Roster, formula: str | None) -> None:
    """Raise all that is known to be wrong with a study, with all that would stop a fit."""
    problems, included = list(roster.problems), roster.included
    included = included.rows(included.sites != "")
    if len(included.subjects):
        with collecting(problems):
            index_sites(included.sites, included.people)
        # A column that could not be read has been reported already.
        if not problems or set(needed_columns(formula) or ()) <= set(included.covariates):
            with collecting(problems), explaining(included.covariates, included.sites, formula):
                matrix = Design.learn(formula, included.covariates).matrix(included.covariates)
                check_estimable(matrix, np.unique(included.sites, return_inverse=True)[1])
    raise_together(list(dict.fromkeys(problems)))


def check_applicable(roster: Roster, design: Design) -> None:
    """Raise all that is known to be wrong with a study, with all that a model's formula refuses."""
    problems, covariates = list(roster.problems), roster.included.covariates
    if set(variables(design.terms)) <= set(covariates):
        with collecting(problems):
            design.matrix(covariates)
    raise_together(problems)
