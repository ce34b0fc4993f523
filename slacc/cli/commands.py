"""Do the work of each command: read the study, call one job, and print what was done.

`slacc.cli.arguments` declares their arguments and help. A command reads the subjects table first
and the scans' files later, so that it can refuse a bad --out before the slow work.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from slacc.analysis.check import check as check_study
from slacc.analysis.check import section
from slacc.analysis.harmonize import MODEL_FILES, RESERVED, Harmonized, Settings
from slacc.analysis.harmonize import harmonize as harmonize_study
from slacc.checking import flag, holding
from slacc.cli.console import Console, Saved
from slacc.exceptions import InputError, collecting, listed
from slacc.harmonizing.harmonizer import with_new_sites
from slacc.model import persistence
from slacc.model.design import needed_columns
from slacc.model.inputs import locate_sites
from slacc.options import (
    AssociationOptions,
    FitOptions,
    NormsOptions,
    OutputOptions,
    ReadingOptions,
    ReportOptions,
)
from slacc.output.earlier import harmonization_of
from slacc.output.folder import EXCLUDED, LISTING, MODEL, PAGE, QUALITY, ModelFile
from slacc.output.matrices import planned_files, writer_for
from slacc.report.tables import by_site
from slacc.study.regions import describe_regions
from slacc.study.scan_table import ScanTable
from slacc.study.study import Provenance
from slacc.study.subjects import read_subjects

if TYPE_CHECKING:
    from slacc.norms.estimator import Norms


def harmonize(
    subjects: Path,
    out: Path,
    fitting: FitOptions,
    output: OutputOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Fit a model to a study, and write it with everyone's harmonized matrices."""
    scan_table = _table_for_fit(subjects, reading, fitting)
    folder = run.folder(out, subjects, scan_table, reading, report.regions)
    others = RESERVED if report.report else MODEL_FILES
    folder.check([*planned_files(scan_table, output.format, RESERVED), *others])
    study = run.read_for_fit(scan_table, reading, fitting, out, output.format)
    writer_for(study, output.format, RESERVED)
    if len(set(study.sites)) == 1:
        if report.report:
            raise InputError("The report compares sites, and the study has one. Omit --report.")
        flag("one-site", "The study has one site, so there is no site effect to remove.")
    sources = (reading.atlas, report.regions) if report.report else ()
    regions = describe_regions(study.region_set, *sources)

    result = harmonize_study(study, Settings.of(fitting, study, reading.missing), run.checks)
    with result.writing(folder, output, run.jobs) as staged:
        result.write_model(staged, folder)
        if report.report:
            from slacc.analysis.evaluate import evaluate  # Matplotlib is slow to import.

            found = evaluate(result, regions, output.valid_correlation, run.jobs, reading)
            found.write_beside(staged, out.resolve().name, run.checks.messages)
    _say_model(result, out / MODEL)
    _say_counts(study.scan_table, out)
    _print_site_effect(result, report.report)
    if report.report:
        _say(f"Wrote {out / PAGE}.")


def check(
    subjects: Path,
    out: Path | None,
    fitting: FitOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Describe a study and run its checks, without fitting a model."""
    scan_table = _table_for_fit(subjects, reading, fitting)
    if folder := out and run.folder(out, subjects, scan_table, reading, report.regions):
        folder.check([QUALITY, PAGE])
    try:
        study = run.read_for_fit(scan_table, reading, fitting, out)
    except ValueError:
        print(section("Subjects by site, as listed", by_site(scan_table)))
        raise
    regions = describe_regions(study.region_set, reading.atlas, report.regions)
    print(checked := check_study(study, Settings.of(fitting, study, reading.missing).options))
    run.checks.settle()
    if not (messages := run.checks.messages):
        print("\nWarnings: none.")
    if folder:
        name = subjects.absolute().parent.name
        with folder.replacing(checked.study.scan_table) as staged:
            checked.write(staged / QUALITY, staged / PAGE, regions, name, messages, workflow=False)
        _say(f"Wrote {folder.path / PAGE} and {folder.path / QUALITY}.")


def fit(
    subjects: Path, out: Path, fitting: FitOptions, reading: ReadingOptions, run: Console
) -> None:
    """Fit a model to a study, and save it."""
    scan_table = _table_for_fit(subjects, reading, fitting)
    file = run.model_file(out, subjects, scan_table, reading)
    study = run.read_for_fit(scan_table, reading, fitting, out)
    result = harmonize_study(study, Settings.of(fitting, study, reading.missing), run.checks)
    file.write(result.fitted)
    _say_model(result, out)


def apply(
    model: Path,
    subjects: Path,
    out: Path,
    output: OutputOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Write the harmonized matrices that a saved model gives."""
    fitted = persistence.read(model).for_files(keep_missing=reading.missing == "keep")
    scan_table, reading = Saved.of(fitted).table(subjects, reading)
    provenance = Provenance.of(fitted).for_files(reading.stated_kind)
    harmonizer = provenance.harmonizer(fitted, output.valid_correlation)
    with collecting(scan_table.problems):
        sites = scan_table.included.sites
        locate_sites(sites[sites != ""], fitted.sites)
    folder = run.folder(out, subjects, scan_table, reading, model=model)
    folder.check(planned_files(scan_table, output.format, RESERVED))
    study = run.read_for_model(scan_table, reading, Saved.of(fitted), out, output.format)
    harmonizer.check(study.sample())
    run.checks.settle()
    with Harmonized(study, fitted).writing(folder, output, run.jobs) as staged:
        moved = staged.moved
    _say_counts(study.scan_table, out)
    if output.valid_correlation and moved is not None:
        _say(f"--valid-correlation moved correlations by {moved.mean():.4f} (root mean square).")


def add_sites(
    model: Path, subjects: Path, out: Path, reading: ReadingOptions, run: Console
) -> None:
    """Estimate the effects of new sites, and save the extended model or norms."""
    if persistence.holds_norms(model):
        from slacc.analysis.deviations import add_controls

        norms, saved, scan_table, reading = _norms_and_table(model, subjects, reading)
        file = run.model_file(out, subjects, scan_table, reading, model)
        norms = add_controls(norms, run.read_for_model(scan_table, reading, saved, out))
        return _save_norms(norms, file, run)
    fitted = persistence.read(model).for_files(keep_missing=reading.missing == "keep")
    scan_table, reading = Saved.of(fitted).table(subjects, reading)
    harmonizer = Provenance.of(fitted).for_files(reading.stated_kind).harmonizer(fitted)
    file = run.model_file(out, subjects, scan_table, reading, model)
    study = run.read_for_model(scan_table, reading, Saved.of(fitted), out)
    scans = replace(study.sample(), covariates=study.included.whole)
    extended = with_new_sites(fitted, harmonizer.inputs(scans))
    run.checks.settle()
    file.write(extended)
    _say(f"Wrote {out}, which also knows {', '.join(extended.sites[len(fitted.sites) :])}.")
    return None


def associate(
    subjects: Path,
    out: Path,
    testing: AssociationOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Test each term of the formula at every level, and write the tables and the page."""
    from slacc.analysis.associate import FILES, associate, read_for_tests  # slow to import

    table = subjects / LISTING if subjects.is_dir() else subjects
    if subjects.is_dir() and not table.is_file():
        raise InputError(
            f"{subjects} is a folder without a {LISTING}. Give the subjects table of a study, or "
            "an output folder of `slacc harmonize`."
        )
    with holding():
        files = read_subjects(table, reading, []).files
    earlier = harmonization_of(Path(files.iloc[0])) if len(files) else None
    if earlier is not None:
        reading = _keeping_missing(reading)  # Any missing edge was kept on purpose.
    scan_table = read_for_tests(table, reading, testing, earlier)
    folder = run.folder(out, table, scan_table, reading, report.regions)
    folder.check(FILES)
    study = run.read_for_fit(scan_table, reading, FitOptions(testing.formula), out, fits=False)
    known = earlier.regions_of(study) if earlier else study.region_set
    regions = describe_regions(known, reading.atlas, report.regions)

    findings = associate(
        study, regions, testing, harmonization=earlier, jobs=run.jobs, checks=run.checks
    )
    findings.write(folder, name=table.absolute().parent.name)
    sites = f"{count} sites" if (count := len(set(study.sites))) > 1 else "one site"
    print(
        f"Tested {len(study.packed)} {'harmonized ' if earlier else ''}scans from {sites}. "
        f"Each edge was tested as its {findings.scale}.\nThe table counts the significant findings."
    )
    print(findings.overview.to_string(index=False, float_format="{:.2g}".format, na_rep="n/a"))
    _say(f"Wrote {out / PAGE}, with the tables and figures beside it.")


def fit_norms(
    subjects: Path,
    out: Path,
    options: NormsOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Fit norms to a study of controls, and save them."""
    from slacc.analysis import deviations as job  # Matplotlib is slow to import.

    fitting, reading = FitOptions(options.formula), _keeping_missing(reading)
    scan_table = _table_for_fit(subjects, reading, fitting)
    file = run.model_file(out, subjects, scan_table, reading, report.regions)
    study = run.read_for_fit(scan_table, reading, fitting, out, fits=False)
    regions = describe_regions(study.region_set, reading.atlas, report.regions)
    _save_norms(job.fit_norms(study, regions, options, run.checks), file, run)


def deviations(
    norms: Path,
    subjects: Path,
    out: Path,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Compare each scan with saved norms, and write the tables and the page."""
    from slacc.analysis import deviations as job  # Matplotlib is slow to import.

    fitted, saved, scan_table, reading = _norms_and_table(norms, subjects, reading)
    folder = run.folder(out, subjects, scan_table, reading, report.regions, norms)
    folder.check(job.FILES)
    study = run.read_for_model(scan_table, reading, saved, out)
    regions = describe_regions(study.region_set, report.regions, start=fitted.regions_)
    found = job.deviations(fitted, study, regions)
    run.checks.settle()
    found.write(folder, subjects.stem)
    scans = found.tables["scans.tsv"].sort_values("p", kind="stable")
    print(scans.head(20).to_string(index=False, float_format="{:.2g}".format, na_rep="n/a"))
    _say(f"Wrote {out / PAGE}, with the tables beside it. This is no diagnosis.")


def _save_norms(norms: "Norms", file: ModelFile, run: Console) -> None:
    run.checks.settle()
    norms.save(file.path, file.run.origin(file.path.parent))
    sites = ", ".join(f"{name} ({count})" for name, count in norms.sites_.items())
    _say(f"Wrote {file.path}, with the controls of {sites}.")


def _table_for_fit(table: Path, reading: ReadingOptions, fitting: FitOptions) -> ScanTable:
    """Read the subjects table, with the columns that a model of these options needs."""
    scan_table = read_subjects(table, reading, needed_columns(fitting.formula, fitting.remove))
    return scan_table.for_model(fitting.remove, fitting.fit_on)


def _norms_and_table(
    path: Path, table: Path, reading: ReadingOptions
) -> tuple["Norms", Saved, ScanTable, ReadingOptions]:
    """Read saved norms, and then the subjects table as they need it."""
    from slacc.analysis.deviations import provenance_of  # Matplotlib is slow to import.
    from slacc.norms.estimator import read_norms

    norms = read_norms(path)
    saved = Saved(provenance_of(norms), norms.reference_.design, [*norms.sites_])
    return norms, saved, *saved.table(table, _keeping_missing(reading))


def _keeping_missing(reading: ReadingOptions) -> ReadingOptions:
    """Keep the scans that lack a region or an edge, unless they are to be skipped."""
    return reading if reading.skip_incomplete else replace(reading, missing="keep")


def _say(text: str) -> None:
    """Print a message on the standard error, apart from a command's results."""
    print(text, file=sys.stderr)


def _say_model(result: Harmonized, path: Path) -> None:
    """Say how the number of patterns was chosen, and what was fitted to what."""
    if result.choice is not None:
        _say(result.choice.table.drop(columns="selected").to_string(index=False))
        _say(result.choice.warning or f"The criterion chose {result.choice.n_patterns} patterns.")
    _say(f"Wrote {path} ({result.fitted.notes.representation}): {result}")


def _say_counts(scan_table: ScanTable, out: Path) -> None:
    """Say how many scans were written and how many were left out."""
    n_scans = len(scan_table.scans)
    left_out = len(scan_table.reasons)
    where = f", listed with the reason in {out / EXCLUDED}" if left_out else ""
    _say(
        f"Wrote {n_scans - left_out} harmonized matrices, listed in {out / LISTING}. "
        f"Left out {left_out} of {n_scans} scans{where}."
    )


def _print_site_effect(result: Harmonized, evaluated: bool) -> None:
    """Print the site effect before and after, with what to bear in mind about it."""
    print("The site effect, as the median over edges:")
    print(result.site_effect.table().to_string(float_format="{:.2f}".format, na_rep="n/a"))
    if result.unbalanced:
        _say(
            f"The kept covariate {listed(result.unbalanced)} is unbalanced across sites, which "
            "raises F. Later tests need site in their model."
        )
    print(
        "These are the training subjects, so the harmonized figures are optimistic. "
        f"{'The report' if evaluated else '--report'} evaluates held-out participants."
    )
