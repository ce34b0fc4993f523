"""What `check` does: read a study, describe it, and fit nothing."""

import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from slacc.analysis.fit import audit_study, candidates_for, other_columns
from slacc.analysis.output import labels_of
from slacc.cli.console import Console
from slacc.cli.reading import roster_for_fit, study_for_fit
from slacc.cli.room import store_for
from slacc.evaluation.metrics import Glance
from slacc.evaluation.splits import Sample
from slacc.kinds import FISHER_Z, OWN_REPRESENTATION
from slacc.model.state import reference_among
from slacc.options import FitOptions, ReadingOptions
from slacc.report.tables import balance, by_site, lacking
from slacc.study.packed import PackedStudy


def check(table: Path, fitting: FitOptions, reading: ReadingOptions, run: Console) -> None:
    roster = roster_for_fit(table, reading, fitting.formula)
    store = store_for(roster, None, run, fitting)
    try:
        study = study_for_fit(roster, reading, fitting.formula, jobs=run.jobs, store=store)
    except ValueError:
        _show(_section("Subjects by site, as listed", by_site(roster)))
        raise
    audit_study(study, fitting.formula, other_columns(table, reading, fitting.formula))
    _show("\n\n".join(_sections(study, run.warnings)))
    candidates_for(study, fitting)
    if fitting.reference_site is not None:
        reference_among(fitting.reference_site, study.roster.included.sites)
    run.stop_if_strict()


def _show(text: str) -> None:
    """Print text, with an escape for each letter that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="backslashreplace").decode(encoding))


def _sections(study: PackedStudy, warnings: list[str]) -> Iterator[str]:
    included = study.roster.included
    yield (
        f"{len(study.packed)} scans of {len(set(included.people))} subjects at "
        f"{len(set(included.sites))} sites, with {len(study.regions.kept)} regions ({study.kind})."
    )
    yield _section("Subjects by site", by_site(study.roster))
    yield _section("Covariates by site: mean (SD), or shares", balance(included))
    yield _section("Missing", lacking(study.roster))
    space = OWN_REPRESENTATION.get(study.kind, FISHER_Z)
    effect = Glance.of(Sample(study.packed, **labels_of(included)), space).table()
    yield _section("The site effect, as the median over edges", effect.round(2))
    yield "\n- ".join(["Warnings:", *warnings]) if warnings else "Warnings: none."


def _section(title: str, table: pd.DataFrame) -> str:
    if table.empty:
        return f"{title}: none."
    with pd.option_context("display.max_colwidth", None):
        return f"{title}:\n{table.rename_axis(None).to_string(na_rep='n/a')}"
