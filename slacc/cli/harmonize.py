"""The commands that write a folder of matrices: `harmonize` and `apply`."""

from pathlib import Path

import numpy as np

from slacc.analysis.fit import MODEL_TABLES, STABLE_TABLES, fit_study, model_tables, write_tables
from slacc.analysis.manifest import EXCLUDED, LISTING, MODEL, PAGE, OutputFolder
from slacc.analysis.output import labels_of, planned_files, writing
from slacc.cli.actions import checked_study, described, load_for_files, model_arguments
from slacc.cli.console import Console, say
from slacc.cli.reading import files_read, roster_for_fit, roster_for_model, study_for_model
from slacc.cli.room import store_for
from slacc.evaluation.metrics import Glance
from slacc.evaluation.splits import Sample
from slacc.exceptions import InputError, collecting, warn
from slacc.kinds import LOG_OFFSET, SPECTRAL
from slacc.model.harmonizer import Harmonizer
from slacc.model.inputs import locate_sites
from slacc.model.internals import check_later
from slacc.options import FitOptions, OutputOptions, ReadingOptions, ReportOptions
from slacc.study.scan_table import Roster

_REPORT_FILES = (PAGE, *STABLE_TABLES)
_MODEL_FILES = (MODEL, *MODEL_TABLES)
_RESERVED = (*_MODEL_FILES, *_REPORT_FILES)


def harmonize(
    table: Path,
    out: Path,
    fitting: FitOptions,
    output: OutputOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Fit a model to a study, and write it with everyone's harmonized matrices."""
    roster = roster_for_fit(table, reading, fitting.formula)
    inputs = [*files_read(table, reading, roster), *filter(None, [report.regions])]
    destination = OutputFolder(out, inputs)
    others = _RESERVED if report.report else _MODEL_FILES
    destination.check([*planned_files(roster, output.format, run.warnings, _RESERVED), *others])
    store = store_for(roster, out, run, fitting, output.format)
    study, representation, values = checked_study(
        table, roster, fitting, reading, run, SPECTRAL, store
    )
    included = study.roster.included
    if len(set(included.sites)) == 1:
        if report.report:
            raise InputError("The report compares sites, and the study has one. Drop --report.")
        warn("The study has one site, so there is no site effect to remove.")
    if report.report:
        from slacc.cli import reporting  # matplotlib and ComBat are slow to import

        anatomy = reporting.regions_of(study, report, reading)
    destination.check(planned_files(study.roster, output.format, run.warnings, _RESERVED))
    model, candidates = fit_study(study, values, representation, fitting, reading, say)
    harmonizer = Harmonizer.of(model, representation, LOG_OFFSET, output.valid_correlation)
    order = np.argsort(roster.subjects.index.get_indexer(included.subjects.index))
    modelled = Sample(values, **labels_of(included))
    tables = model_tables(model, modelled.inputs(), included, study.regions.kept)
    run.stop_if_strict()

    glance = Glance.of(Sample(study.packed, **labels_of(included)), representation)
    n_scans = len(roster.subjects)
    with writing(harmonizer, study, destination, output.format, n_scans, _RESERVED) as folder:
        folder.order = order
        folder.write_matrices(glance.add, jobs=run.jobs)
        for caution in glance.cautions():
            warn(caution)
        run.stop_if_strict()
        folder.warnings = list(run.warnings)  # any later ones are about the report's own fits
        model.save(folder.path / MODEL)
        write_tables(tables, folder.path, order)
        if report.report:
            done = reporting.Harmonized(
                study, modelled, model, candidates, folder.moved, out, order
            )
            reporting.write_report(done, folder.path, anatomy, fitting, output, reading, run)
    say(f"Wrote {out / MODEL} ({representation}): {described(model, study)}")
    _say_counts(study.roster, out)
    print("The site effect, as the median over edges:")
    print(glance.table().to_string(float_format="{:.2f}".format, na_rep="n/a"))
    print(
        "These are the training subjects, so the harmonized figures flatter the method. "
        f"{'The report' if report.report else '--report'} judges held-out subjects."
    )
    if report.report:
        say(f"Wrote {out / PAGE}.")


def apply(
    path: Path, table: Path, out: Path, output: OutputOptions, reading: ReadingOptions, run: Console
) -> None:
    """Write the harmonized matrices that a saved model gives."""
    model, provenance = load_for_files(path, reading)
    harmonizer = Harmonizer.of(
        model, str(provenance.representation), provenance.log_offset, output.valid_correlation
    )
    roster = roster_for_model(table, reading, model)
    with collecting(roster.problems):
        locate_sites(roster.sites[roster.sites != ""], model.sites_)
    destination = OutputFolder(out, files_read(table, reading, roster), model=path)
    destination.check(planned_files(roster, output.format, run.warnings))
    store = store_for(roster, out, run, format=output.format)
    study = study_for_model(roster, reading, model, provenance, jobs=run.jobs, store=store)
    check_later(model, **model_arguments(model, study, provenance))
    run.stop_if_strict()
    destination.check(planned_files(study.roster, output.format, run.warnings))
    with writing(harmonizer, study, destination, output.format, len(roster.subjects)) as folder:
        moved = folder.write_matrices(jobs=run.jobs)
        run.stop_if_strict()
        folder.warnings = run.warnings
    _say_counts(study.roster, out)
    if output.valid_correlation:
        say(f"Making them valid moved correlations by {moved.mean():.4f} (root mean square).")


def _say_counts(roster: Roster, out: Path) -> None:
    n_scans = len(roster.subjects)
    left_out = len(roster.reasons)
    where = f", listed with the reason in {out / EXCLUDED}" if left_out else ""
    say(
        f"Wrote {n_scans - left_out} harmonized matrices, listed in {out / LISTING}. "
        f"Left out {left_out} of {n_scans} scans{where}."
    )
