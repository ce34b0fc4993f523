"""Steps between the cohort and the fits."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from slacc._storage import write_rows
from slacc.exceptions import read_warnings, warn
from slacc.model.measures.representations import modelled_values
from slacc.options import ReadingOptions
from slacc.pipeline.stored import read_packed
from slacc.study.packed import PackedStudy

if TYPE_CHECKING:
    from slacc.model.estimator import SLACC


def check(
    cohort: Path,
    matrices: Path,
    said: list[Path],
    formula: str | None,
    table: str | None,
    reading: dict[str, Any],
) -> None:
    """Repeat the warnings of the reading, and add those that a fit would give."""
    from slacc.analysis.fit import audit_study  # slow to import

    for message in read_warnings(said):
        warn(message)
    audit_study(read_packed(cohort, matrices), formula, _other_columns(table, reading, formula))


def remember_table(
    model: "SLACC", study: PackedStudy, table: str | None, reading: dict[str, Any]
) -> None:
    """Let a model remember the columns that its formula leaves out, as the commands' models do."""
    from slacc.analysis.fit import whole_table
    from slacc.model.internals import remember_columns

    others = _other_columns(table, reading, model.formula)
    remember_columns(model, whole_table(study, others), study.roster.included.people)


def _other_columns(
    table: str | None, reading: dict[str, Any], formula: str | None
) -> pd.DataFrame | None:
    from slacc.analysis.fit import other_columns

    if table is None:
        return None
    return other_columns(Path(table).expanduser(), ReadingOptions.of(**reading), formula)


def connectivity(cohort: Path, matrices: Path, edges: Path, space: str, log_offset: float) -> None:
    study = read_packed(cohort, matrices)
    scans = study.roster.included.subjects.index
    write_rows(modelled_values(study.packed, scans, space, log_offset), edges)
