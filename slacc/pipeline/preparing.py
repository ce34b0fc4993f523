"""Steps between the cohort and the fits."""

from pathlib import Path
from typing import Any

from slacc.errors import warn
from slacc.harmonizing.edges import modelled_values
from slacc.pipeline.stored import read_packed
from slacc.storage import write_rows
from slacc.study.options import ReadingOptions
from slacc.warning_log import read_warnings


def check(
    cohort: Path,
    matrices: Path,
    said: list[Path],
    formula: str | None,
    table: str | None,
    reading: dict[str, Any],
) -> None:
    """Repeat the warnings of the reading, and add those that a fit would give."""
    from slacc.harmonizing.checking import audit_study, other_columns  # slow to import

    for message in read_warnings(said):
        warn(message)
    others = None
    if table is not None:
        others = other_columns(Path(table).expanduser(), ReadingOptions.of(**reading), formula)
    audit_study(read_packed(cohort, matrices), formula, others)


def connectivity(cohort: Path, matrices: Path, edges: Path, space: str, log_offset: float) -> None:
    study = read_packed(cohort, matrices)
    scans = study.roster.included.subjects.index
    write_rows(modelled_values(study.packed, scans, space, log_offset), edges)
