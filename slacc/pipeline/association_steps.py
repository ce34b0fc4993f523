"""The step that tests the terms of a formula, as `slacc associate` does."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_info

from slacc._files import load_warnings
from slacc._storage import release, scratch, take_rows
from slacc._utils import Floats
from slacc.analysis.associate import Harmonization, RecordedPatterns, find_associations
from slacc.analysis.output import labels_of
from slacc.connectivity.edges import packing
from slacc.exceptions import InputError, listed, recording, refuse_warnings
from slacc.formats.tables import find_column
from slacc.model import persistence
from slacc.model.design import needed_columns
from slacc.model.state import Fitted
from slacc.options import AssociationOptions
from slacc.pipeline.read_steps import read_cohort, read_whole_table
from slacc.pipeline.report_steps import read_regions
from slacc.report.findings import folder_for_findings, write_findings
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Provenance
from slacc.study.scan_table import ScanTable, check_fittable


def associate(
    cohort: Path,
    matrices: Path,
    regions: Path,
    said: list[Path],
    page: Path,
    options: dict[str, Any],
    harmonize: bool,
    valid_correlation: bool,
    table: str | None,
    reading: dict[str, Any],
    name: str,
    synthetic: bool,
    stop_at_warnings: bool,
    fitted: Path | None = None,
    stable: list[Path] | None = None,
) -> None:
    """Test the raw matrices, or those that the model `fitted` gives, and fill the page's folder."""
    testing = AssociationOptions(**options)
    destination = folder_for_findings(page.parent)
    study = read_cohort(cohort, matrices)
    model = None if fitted is None else persistence.read(fitted)
    with recording(load_warnings(said)) as messages:
        scan_table = _with_tested_columns(study, testing.formula, table, reading)
        if harmonize and model is not None:
            study = replace(study, packed=_harmonized(study, model, valid_correlation))
        rows = study.scan_table.included.subjects.index.isin(scan_table.included.subjects.index)
        packed = study.packed if rows.all() else take_rows(study.packed, rows)
        findings = find_associations(
            replace(study, scan_table=scan_table, packed=packed),
            read_regions(regions),
            testing,
            harmonization=Harmonization(model) if harmonize else None,
            recorded=RecordedPatterns(stable[0].parent, model) if stable and model else None,
            # Snakemake gives the job's number of threads to the numerical libraries.
            jobs=max((library["num_threads"] for library in threadpool_info()), default=1),
            stop_if_strict=lambda: refuse_warnings(
                messages if stop_at_warnings else [], "`strict: true`"
            ),
        )
        write_findings(
            findings, destination, messages, name=name, workflow=True, synthetic=synthetic
        )


def _with_tested_columns(
    study: PackedStudy, formula: str | None, table: str | None, reading: dict[str, Any]
) -> ScanTable:
    """Give the scans the formula's columns, which the model need not have used."""
    scan_table = study.scan_table
    covariates = scan_table.covariates
    if (needed := needed_columns(formula)) is not None:
        known = read_whole_table(study, table, reading, formula)
        column = (scan_table.fit_on or "").partition("=")[0]
        if column and find_column(known, column) is None:
            known = known.assign(**{column: scan_table.subjects["fit_on"].mask(lambda v: v == "")})
        if unknown := [name for name in needed if find_column(known, name) is None]:
            raise InputError(
                f"associations.formula names {listed(unknown)}, but the study's covariates are "
                f"{listed(known, 30) or 'none'}."
            )
        columns = {name: known[find_column(known, name)] for name in needed}
        covariates = pd.DataFrame(columns, index=covariates.index)
    scan_table = replace(scan_table, covariates=covariates, fit_on=None)
    scan_table = replace(scan_table, subjects=scan_table.subjects.assign(unfitted=""))
    if reading["skip_incomplete"]:
        scan_table = scan_table.complete()
    check_fittable(scan_table, formula)
    return scan_table


def _harmonized(study: PackedStudy, model: Fitted, valid_correlation: bool) -> Floats:
    """Harmonize the scans here, so that the tests do not depend on the format of the files."""
    harmonizer = Provenance.of(model).harmonizer(model, valid_correlation)
    layout = packing(len(study.regions.kept))
    packed = scratch(study.packed, study.packed.shape, float)
    results = harmonizer.matrices(study.packed, labels_of(study.scan_table.included))
    for row, (matrix, _) in enumerate(results):
        packed[row] = layout.edges(matrix)
        release(packed)
    return packed
