"""Do the work of each command: read the study, call one job, and print what was done.

`slacc.cli.arguments` declares their arguments and help. `run` holds what all commands have.
"""

import sys
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from slacc.analysis.harmonize import MODEL_FILES, RESERVED, Harmonized, model_options, section
from slacc.analysis.harmonize import check as check_study
from slacc.analysis.harmonize import harmonize as harmonize_study
from slacc.checking import flag, holding
from slacc.cli.console import Console, Saved
from slacc.exceptions import InputError, collecting, listed
from slacc.harmonizing.harmonizer import Harmonizer, with_new_sites
from slacc.model import persistence
from slacc.model.inputs import locate_sites
from slacc.options import AssociationOptions, FitOptions, NormsOptions, OutputOptions, ReportOptions
from slacc.output.folder import EXCLUDED, LISTING, MODEL, PAGE, QUALITY, ModelFile, harmonization_of
from slacc.output.matrices import planned_files, writer_for
from slacc.report.tables import by_site
from slacc.study.regions import describe_regions
from slacc.study.scan_table import ScanTable
from slacc.study.study import Provenance
from slacc.study.subjects import read_subjects

if TYPE_CHECKING:
    from slacc.norms.estimator import Norms


def harmonize(
    run: Console, fitting: FitOptions, output: OutputOptions, report: ReportOptions
) -> None:
    """Fit a model to a study, and write it with everyone's harmonized matrices."""
    scan_table = run.table_for_fit(fitting)
    folder = run.folder(scan_table, report.regions)
    others = RESERVED if report.report else MODEL_FILES
    folder.check([*planned_files(scan_table, output.format, RESERVED), *others])

    study = run.read_for_fit(scan_table, fitting, output.format)
    writer_for(study, output.format, RESERVED)
    if len(set(study.sites)) == 1:
        if report.report:
            raise InputError("The report compares sites, and the study has one. Omit --report.")
        flag("one-site", "The study has one site, so there is no site effect to remove.")
    sources = (run.reading.atlas, report.regions) if report.report else ()
    regions = describe_regions(study.region_set, *sources)
    result = harmonize_study(study, fitting, run.reading.missing, run.checks)

    with result.writing(folder, output, run.jobs, for_page=report.report) as staged:
        result.write_model(staged, folder)
        if report.report:
            from slacc.analysis.evaluate import evaluate  # Matplotlib is slow to import.

            found = evaluate(result, regions, output.valid_correlation, run.jobs, run.reading)
            found.write_beside(staged, run.out.resolve().name, folder.run)

    _say_model(result, run.out / MODEL)
    _say_counts(study.scan_table, run.out)
    _print_site_effect(result, report.report)
    if report.report:
        _say(f"Wrote {run.out / PAGE}.")


def check(run: Console, fitting: FitOptions, report: ReportOptions) -> None:
    """Describe a study and run its checks, without fitting a model."""
    scan_table = run.table_for_fit(fitting)
    if folder := run.out and run.folder(scan_table, report.regions):
        folder.check([QUALITY, PAGE])
    try:
        study = run.read_for_fit(scan_table, fitting)
    except ValueError:
        print(section("Subjects by site, as listed", by_site(scan_table)))
        raise
    regions = describe_regions(study.region_set, run.reading.atlas, report.regions)
    print(checked := check_study(study, model_options(fitting, study, run.reading.missing)))
    run.checks.settle()
    if not run.checks.messages:
        print("\nWarnings: none.")
    if folder:
        name = run.subjects.absolute().parent.name
        with folder.replacing(checked.study.scan_table) as staged:
            checked.write(staged / QUALITY, staged / PAGE, regions, name, folder.run)
        _say(f"Wrote {folder.path / PAGE} and {folder.path / QUALITY}.")


def fit(run: Console, fitting: FitOptions) -> None:
    """Fit a model to a study, and save it."""
    scan_table = run.table_for_fit(fitting)
    file = run.model_file(scan_table)
    study = run.read_for_fit(scan_table, fitting)
    result = harmonize_study(study, fitting, run.reading.missing, run.checks)
    file.write(result.fitted)
    _say_model(result, run.out)


def apply(run: Console, model: Path, output: OutputOptions) -> None:
    """Write the harmonized matrices that a saved model gives."""
    harmonizer, saved, scan_table = _model_and_table(run, model, output.valid_correlation)
    with collecting(scan_table.problems):
        sites = scan_table.included.sites
        locate_sites(sites[sites != ""], harmonizer.fitted.sites)
    folder = run.folder(scan_table, model=model)
    folder.check(planned_files(scan_table, output.format, RESERVED))

    study = run.read_for(saved, scan_table, output.format)
    harmonizer.check(study.sample())
    run.checks.settle()
    with Harmonized(study, harmonizer.fitted).writing(folder, output, run.jobs) as staged:
        moved = staged.moved
    _say_counts(study.scan_table, run.out)
    if output.valid_correlation:
        _say(f"--valid-correlation moved correlations by {fmean(moved):.4f} (root mean square).")


def add_sites(run: Console, model: Path) -> None:
    """Estimate the effects of new sites, and save the extended model or norms."""
    if persistence.holds_norms(model):
        from slacc.analysis.deviations import add_controls

        norms, saved, scan_table = _norms_and_table(run, model)
        file = run.model_file(scan_table, model)
        _save_norms(add_controls(norms, run.read_for(saved, scan_table)), file, run)
        return
    harmonizer, saved, scan_table = _model_and_table(run, model)
    file = run.model_file(scan_table, model)
    study = run.read_for(saved, scan_table)
    scans = replace(study.sample(), covariates=study.included.whole)
    extended = with_new_sites(harmonizer.fitted, harmonizer.inputs(scans))
    run.checks.settle()
    file.write(extended)
    _say(f"Wrote {run.out}, which also knows {', '.join(extended.sites[len(saved.sites) :])}.")


def associate(run: Console, testing: AssociationOptions, report: ReportOptions) -> None:
    """Test each term of the formula at every level, and write the tables and the page."""
    from slacc.analysis.associate import FILES, associate, read_for_tests  # slow to import

    if run.subjects.is_dir():
        if not (run.subjects / LISTING).is_file():
            raise InputError(
                f"{run.subjects} is a folder without a {LISTING}. Give the subjects table of a "
                "study, or an output folder of `slacc harmonize`."
            )
        run.subjects /= LISTING
    with holding():
        files = read_subjects(run.subjects, run.reading, []).files
    if earlier := harmonization_of(Path(files.iloc[0])) if len(files) else None:
        run.keep_missing()  # Any missing edge was kept on purpose.
    model = earlier.model if earlier else None
    scan_table = read_for_tests(run.subjects, run.reading, testing, model)
    folder = run.folder(scan_table, report.regions)
    folder.check(FILES)

    study = run.read_for_fit(scan_table, FitOptions(testing.formula), fits=False)
    known = earlier.regions_of(study) if earlier else study.region_set
    regions = describe_regions(known, run.reading.atlas, report.regions)
    findings = associate(
        study, regions, testing, harmonization=earlier, jobs=run.jobs, checks=run.checks
    )
    findings.write(folder, name=run.subjects.absolute().parent.name)

    sites = f"{count} sites" if (count := len(set(study.sites))) > 1 else "one site"
    print(
        f"Tested {len(study.packed)} {'harmonized ' if earlier else ''}scans from {sites}. "
        f"Each edge was tested as its {findings.scale}.\nThe table counts the significant findings."
    )
    print(findings.overview.to_string(index=False, float_format="{:.2g}".format, na_rep="n/a"))
    _say(f"Wrote {run.out / PAGE}, with the tables and figures beside it.")


def fit_norms(run: Console, settings: NormsOptions, report: ReportOptions) -> None:
    """Fit norms to a study of controls, and save them."""
    from slacc.analysis import deviations as job  # Matplotlib is slow to import.

    run.keep_missing()
    scan_table = run.table_for_fit(fitting := FitOptions(settings.formula))
    file = run.model_file(scan_table, report.regions)
    study = run.read_for_fit(scan_table, fitting, fits=False)
    regions = describe_regions(study.region_set, run.reading.atlas, report.regions)
    _save_norms(job.fit_norms(study, regions, settings, run.checks), file, run)


def deviations(run: Console, norms: Path, report: ReportOptions) -> None:
    """Compare each scan with saved norms, and write the tables and the page."""
    from slacc.analysis import deviations as job  # Matplotlib is slow to import.
    from slacc.report.deviations import FILES

    fitted, saved, scan_table = _norms_and_table(run, norms)
    folder = run.folder(scan_table, report.regions, norms)
    folder.check(FILES)
    study = run.read_for(saved, scan_table)
    regions = describe_regions(study.region_set, report.regions, start=fitted.regions_)
    found = job.deviations(fitted, study, regions)
    run.checks.settle()
    found.write(folder, run.subjects.stem)
    scans = found.tables["scans.tsv"].sort_values("p", kind="stable")
    print(scans.head(20).to_string(index=False, float_format="{:.2g}".format, na_rep="n/a"))
    _say(f"Wrote {run.out / PAGE}, with the tables beside it. This is no diagnosis.")


def _model_and_table(
    run: Console, path: Path, valid: bool = False
) -> tuple[Harmonizer, Saved, ScanTable]:
    """Read a saved model, and then the subjects table as it needs it."""
    fitted = persistence.read(path).for_files(keep_missing=run.reading.missing == "keep")
    saved = Saved(Provenance.of(fitted), fitted.design, fitted.sites.tolist())
    scan_table = run.table_for(saved)
    provenance = saved.provenance.for_files(run.reading.stated_kind)
    return provenance.harmonizer(fitted, valid), saved, scan_table


def _norms_and_table(run: Console, path: Path) -> tuple["Norms", Saved, ScanTable]:
    """Read saved norms, and then the subjects table as they need it."""
    from slacc.analysis.deviations import provenance_of  # Matplotlib is slow to import.
    from slacc.norms.estimator import read_norms

    norms = read_norms(path)
    run.keep_missing()
    saved = Saved(provenance_of(norms), norms.reference_.design, [*norms.sites_])
    return norms, saved, run.table_for(saved)


def _save_norms(norms: "Norms", file: ModelFile, run: Console) -> None:
    run.checks.settle()
    norms.save(file.path, file.run.origin(file.path.parent))
    sites = ", ".join(f"{name} ({count})" for name, count in norms.sites_.items())
    _say(f"Wrote {file.path}, with the controls of {sites}.")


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
