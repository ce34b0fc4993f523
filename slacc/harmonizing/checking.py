"""The warnings about a study that has been read, for the commands and the workflow alike."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from slacc.connectivity.conventions import FISHER_Z, OWN_REPRESENTATION
from slacc.errors import InputError, StudyWarning, warn
from slacc.files import write_text
from slacc.harmonizing.edges import modelled_values
from slacc.model.audit import study as audit
from slacc.model.inputs import Inputs
from slacc.study.options import ReadingOptions
from slacc.study.packed import PackedStudy
from slacc.study.table import read_roster

WARNINGS = "warnings.txt"


def other_columns(table: Path, options: ReadingOptions, formula: str | None) -> pd.DataFrame | None:
    """Every column that can be read, if the formula may leave some out. Its faults are none."""
    if formula is None:
        return None
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        roster = read_roster(table, options, None)
    sessions = roster.subjects["session"]
    known = "session" in roster.covariates or (sessions == "").all()
    return roster.covariates if known else roster.covariates.assign(session=sessions)


def audit_study(study: PackedStudy, formula: str | None, others: pd.DataFrame | None) -> None:
    """Give each warning that a fit in Python would."""
    roster = study.roster.included
    table = roster.covariates
    if others is not None:
        used = {name.casefold() for name in table}
        table = table.join(others[[name for name in others if name.casefold() not in used]])
    space = OWN_REPRESENTATION.get(study.kind, FISHER_Z)
    edges = modelled_values(study.packed, roster.subjects.index, space)
    inputs = Inputs.of(edges, roster.sites, table, False, roster.people, keep_missing=True)
    for message in audit.of_table(table, roster.sites, roster.people, formula):
        warn(message)
    for message in audit.of_scans(inputs)[0]:
        warn(message)


@contextmanager
def recording(messages: list[str]) -> Iterator[list[str]]:
    """Add each distinct StudyWarning to `messages`, and show it once."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *rest: object) -> None:
            ours = issubclass(category, StudyWarning)
            if not (ours and str(message) in messages):
                messages.extend([str(message)] * ours)
                show(message, category, *rest)  # type: ignore[arg-type]

        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield messages


def refuse_warnings(messages: list[str], setting: str) -> None:
    if messages:
        raise InputError(*messages, advice=f"Nothing was written, because of {setting}.")


def write_warnings(messages: Sequence[str], path: Path) -> None:
    """One to a line."""
    write_text("".join(" ".join(each.splitlines()) + "\n" for each in messages), path)
