"""The warnings about a study that has been read, for the commands and the workflow alike."""

import warnings
from dataclasses import dataclass, field, fields
from pathlib import Path

import pandas as pd

from slacc._utils import Floats
from slacc.exceptions import StudyWarning, warn
from slacc.kinds import FISHER_Z, OWN_REPRESENTATION
from slacc.model.checks.study import of_scans, of_table
from slacc.model.inputs import Inputs
from slacc.model.measures.representations import modelled_values
from slacc.options import ReadingOptions
from slacc.study.packed import PackedStudy, warn_of_kind
from slacc.study.subjects import read_roster


@dataclass(frozen=True)
class AuditedStudy(PackedStudy):
    """A study whose warnings have been given, with the `whole_table` that they were drawn from."""

    table: pd.DataFrame = field(kw_only=True)


def other_columns(table: Path, options: ReadingOptions, formula: str | None) -> pd.DataFrame | None:
    """Every column that can be read, if the formula may leave some out. Its faults are none."""
    if formula is None:
        return None
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        roster = read_roster(table, options, None)
    # A session or a task can be confounded with site too.
    entities = [key for key in roster.entities if key != "run" and key not in roster.covariates]
    return roster.covariates.join(roster.subjects[entities])


def whole_table(study: PackedStudy, others: pd.DataFrame | None) -> pd.DataFrame:
    """Join the included scans' covariates and their `other_columns`."""
    table = study.roster.included.covariates
    if others is None:
        return table
    used = {name.casefold() for name in table}
    return table.join(others[[name for name in others if name.casefold() not in used]])


def audit_study(
    study: PackedStudy,
    formula: str | None,
    others: pd.DataFrame | None,
    edges: Floats | None = None,
) -> AuditedStudy:
    """Give each warning that a fit in Python would. The modelled `edges` may be at hand."""
    roster = study.roster.included
    table = whole_table(study, others)
    if edges is None:
        space = OWN_REPRESENTATION.get(study.kind, FISHER_Z)
        edges = modelled_values(study.packed, roster.subjects.index, space)
    inputs = Inputs.of(edges, roster.sites, table, False, roster.people, keep_missing=True)
    warn_of_kind(study)
    for message in of_table(table, roster.sites, roster.people, formula):
        warn(message)
    for message in of_scans(inputs)[0]:
        warn(message)
    parts = {each.name: getattr(study, each.name) for each in fields(PackedStudy)}
    return AuditedStudy(**parts, table=table)
