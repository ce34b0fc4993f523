"""Do the work of `slacc associate`, on a raw study or on a folder of harmonized matrices."""

from dataclasses import replace
from pathlib import Path

from slacc.analysis.associate import Harmonization, RecordedPatterns, find_associations
from slacc.analysis.fit import STABLE_TABLES
from slacc.analysis.manifest import LISTING, MODEL, PAGE, are_unchanged
from slacc.cli.inputs import Console, files_read, say, store_for, study_for_fit
from slacc.cli.reporting import regions_of
from slacc.exceptions import InputError
from slacc.model import persistence
from slacc.model.design import needed_columns
from slacc.options import AssociationOptions, ReadingOptions, ReportOptions
from slacc.report.findings import folder_for_findings, write_findings
from slacc.study.scan_table import SIGNATURE
from slacc.study.subjects import read_subjects


def associate(
    subjects: Path,
    out: Path,
    testing: AssociationOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Test each term of the formula at every level, and write the tables and the page."""
    table = subjects / LISTING if subjects.is_dir() else subjects
    if subjects.is_dir() and not table.is_file():
        raise InputError(
            f"{subjects} is a folder without a {LISTING}. Give the subjects table of a study, or "
            "an output folder of `slacc harmonize`."
        )
    harmonization, recorded = _earlier_run(table)
    if harmonization is not None and not reading.skip_incomplete:
        reading = replace(reading, missing="keep")  # Any missing edge was kept on purpose.
    columns = needed_columns(testing.formula)
    scan_table = read_subjects(table, reading, columns)
    if harmonization is not None and set(columns or ()) - set(scan_table.covariates):
        raise InputError(
            *scan_table.problems,
            advice=f"An output folder lists only the columns that its model used. To test others, "
            f"copy {table.name} to another name in the same folder, add the columns to that copy, "
            "and give it as SUBJECTS.",
        )
    inputs = [*files_read(table, reading, scan_table), *filter(None, [report.regions])]
    destination = folder_for_findings(out, inputs)
    store = store_for(scan_table, out, run)
    study = study_for_fit(scan_table, reading, testing.formula, jobs=run.jobs, store=store)
    regions = regions_of(study, report, reading)
    findings = find_associations(
        study,
        regions,
        testing,
        harmonization=harmonization,
        recorded=recorded,
        jobs=run.jobs,
        stop_if_strict=run.stop_if_strict,
    )
    name = table.absolute().parent.name
    write_findings(findings, destination, run.warnings, name=name, workflow=False)
    included = study.included
    sites = f"{count} sites" if (count := len(set(included.sites))) > 1 else "one site"
    print(
        f"Tested {len(study.packed)} {'harmonized ' if harmonization else ''}scans from {sites}. "
        f"Each edge was tested as its {findings.scale}.\nThe table counts the significant findings."
    )
    summary = findings.tables["terms.tsv"].drop(columns=["scale", "df", "errors", "resampling"])
    print(summary.to_string(index=False, float_format="{:.2g}".format, na_rep="n/a"))
    say(f"Wrote {out / PAGE}, with the tables and figures beside it.")


def _earlier_run(table: Path) -> tuple[Harmonization | None, RecordedPatterns | None]:
    """If slacc wrote this table, find the model of its matrices, and that run's stable patterns."""
    if not table.is_file():
        return None, None  # Reading the table will say so.
    with table.open("rb") as file:
        if SIGNATURE.encode() not in file.readline():
            return None, None
    folder = table.parent
    if not are_unchanged(folder, [MODEL]):
        return Harmonization(), None
    model = persistence.read(folder / MODEL)
    has_patterns = are_unchanged(folder, STABLE_TABLES)
    return Harmonization(model), RecordedPatterns(folder, model) if has_patterns else None
