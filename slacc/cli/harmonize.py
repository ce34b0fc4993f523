"""The commands that write a folder of matrices: `harmonize` and `apply`."""

from pathlib import Path

import numpy as np

from slacc.cli.actions import checked_study, described, load_for_files, model_arguments
from slacc.cli.console import Console, say
from slacc.cli.options import OutputOptions, ReportOptions
from slacc.cli.overwriting import is_listing, protect
from slacc.cli.reading import files_read, roster_for_fit, roster_for_model, study_for_model
from slacc.cli.room import store_for
from slacc.connectivity.conventions import LOG_OFFSET, SPECTRAL
from slacc.errors import InputError, collecting, warn
from slacc.evaluation.glance import Glance
from slacc.evaluation.sample import Sample
from slacc.harmonizing.fitting import fit_study
from slacc.harmonizing.harmonizer import Harmonizer
from slacc.harmonizing.options import FitOptions
from slacc.harmonizing.output import LISTING, REGION_LIST, file_names, labels_of, writing
from slacc.harmonizing.pattern_tables import MODEL_TABLES, STABLE_TABLES, model_tables, write_tables
from slacc.model.inputs import locate_sites
from slacc.model.internals import check_later
from slacc.study.options import ReadingOptions
from slacc.warning_log import WARNINGS

MODEL, PAGE = "model.npz", "report.html"
_REPORT_FILES = (PAGE, *STABLE_TABLES)
_OTHER_FILES = (MODEL, WARNINGS, *MODEL_TABLES, *_REPORT_FILES)


def harmonize(
    table: Path,
    out: Path,
    fitting: FitOptions,
    output: OutputOptions,
    report: ReportOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    roster = roster_for_fit(table, reading, fitting.formula)
    names = [*file_names(roster, output.format, _OTHER_FILES), *_OTHER_FILES]
    inputs = [*files_read(table, reading, roster), *filter(None, [report.regions])]
    protect_folder(out, names, output, inputs)
    earlier = [out / name for name in _REPORT_FILES if is_listing(out / LISTING)]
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
    model, candidates = fit_study(study, values, representation, fitting, reading, say)
    harmonizer = Harmonizer.of(model, representation, LOG_OFFSET, output.valid_correlation)
    order = np.argsort(roster.subjects.index.get_indexer(included.subjects.index))
    modelled = Sample(values, **labels_of(included))
    tables = model_tables(model, modelled.inputs(), included, study.regions.kept)
    run.stop_if_strict()

    glance = Glance.of(Sample(study.packed, **labels_of(included)), representation)
    with writing(harmonizer, study, out, output.format, run.warnings, _OTHER_FILES) as folder:
        folder.order = order
        folder.write_matrices(glance.add, jobs=run.jobs)
        model.save(folder.path / MODEL)
        write_tables(tables, folder.path, order)
    for path in earlier:  # it describes another model
        path.unlink(missing_ok=True)
    say(f"Wrote {out / MODEL} ({representation}): {described(model, study)}")
    say(f"Wrote {len(study.packed)} harmonized matrices, listed in {out / LISTING}.")
    print("The site effect, as the median over edges:")
    print(glance.table().to_string(float_format="{:.2f}".format, na_rep="n/a"))
    print(
        "These are the training subjects, so the harmonized figures flatter the method. "
        f"{'The report' if report.report else '--report'} judges held-out subjects."
    )
    if report.report:
        done = reporting.Harmonized(study, modelled, model, candidates, folder.moved, out, order)
        reporting.write_report(done, out / PAGE, anatomy, fitting, output, reading, run)
        say(f"Wrote {out / PAGE}.")


def apply(
    path: Path, table: Path, out: Path, output: OutputOptions, reading: ReadingOptions, run: Console
) -> None:
    model, provenance = load_for_files(path, reading)
    harmonizer = Harmonizer.of(
        model, str(provenance.representation), provenance.log_offset, output.valid_correlation
    )
    roster = roster_for_model(table, reading, model)
    with collecting(roster.problems):
        locate_sites(roster.sites[roster.sites != ""], model.sites_)
    inputs = [path, *files_read(table, reading, roster)]
    protect_folder(out, [*file_names(roster, output.format), WARNINGS], output, inputs)
    store = store_for(roster, out, run, format=output.format)
    study = study_for_model(roster, reading, model, provenance, jobs=run.jobs, store=store)
    check_later(model, **model_arguments(model, study, provenance))
    run.stop_if_strict()
    with writing(harmonizer, study, out, output.format, run.warnings) as folder:
        moved = folder.write_matrices(jobs=run.jobs)
    say(f"Wrote {len(moved)} harmonized matrices, listed in {out / LISTING}.")
    if output.valid_correlation:
        say(f"Making them valid moved correlations by {moved.mean():.4f} (root mean square).")


def protect_folder(out: Path, names: list[str], output: OutputOptions, inputs: list[Path]) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, and --out must be a folder.")
    names = [LISTING, *names, *[REGION_LIST] * (output.format == "npy")]
    protect([out / name for name in names], inputs, replaceable=is_listing(out / LISTING))
