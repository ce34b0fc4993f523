"""What each command does."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Floats
from slacc.analysis.fit import (
    MODEL_TABLES,
    STABLE_TABLES,
    AuditedStudy,
    audit_study,
    candidates_for,
    fit_study,
    model_tables,
    other_columns,
    representation_for,
    whole_table,
    write_tables,
)
from slacc.analysis.manifest import EXCLUDED, LISTING, MODEL, PAGE, OutputFolder
from slacc.analysis.output import labels_of, planned_files, writing
from slacc.cli.inputs import (
    Console,
    files_read,
    is_model,
    protect,
    roster_for_fit,
    roster_for_model,
    save_model,
    say,
    store_for,
    study_for_fit,
    study_for_model,
)
from slacc.evaluation.metrics import Glance
from slacc.evaluation.splits import Sample
from slacc.exceptions import InputError, collecting, warn
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, OWN_REPRESENTATION, SPECTRAL, space_of
from slacc.model.estimator import SLACC, load
from slacc.model.harmonizer import Harmonizer
from slacc.model.inputs import locate_sites
from slacc.model.internals import check_later, takes_diagonal
from slacc.model.measures.representations import modelled_values, represent
from slacc.model.state import reference_among
from slacc.options import FitOptions, OutputOptions, ReadingOptions, ReportOptions
from slacc.report.tables import balance, by_site, lacking
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Provenance, following
from slacc.study.read import StoreChoice
from slacc.study.scan_table import Roster

# The commands that write a model file: `fit` and `add-sites`.


def fit(table: Path, out: Path, fitting: FitOptions, reading: ReadingOptions, run: Console) -> None:
    roster = roster_for_fit(table, reading, fitting.formula)
    protect([out], files_read(table, reading, roster), replaceable=is_model(out))
    store = store_for(roster, out, run, fitting)
    study, representation, values = checked_study(
        table, roster, fitting, reading, run, FISHER_Z, store
    )
    model, _ = fit_study(study, values, representation, fitting, reading, say)
    run.stop_if_strict()
    save_model(model, out, files_read(table, reading, roster))
    say(f"Wrote {out}: {described(model, study)}")


def add_sites(path: Path, table: Path, out: Path, reading: ReadingOptions, run: Console) -> None:
    model, provenance = load_for_files(path, reading)
    roster = roster_for_model(table, reading, model)
    protect([out], [path, *files_read(table, reading, roster)], replaceable=is_model(out))
    store = store_for(roster, out, run)
    study = study_for_model(roster, reading, model, provenance, jobs=run.jobs, store=store)
    others = other_columns(table, following(reading, provenance.recipe), model.formula or "")
    arguments = model_arguments(model, study, provenance)
    extended = model.add_sites(**arguments | {"covariates": whole_table(study, others)})
    run.stop_if_strict()
    save_model(extended, out, [path, *files_read(table, reading, roster)])
    say(f"Wrote {out}, which also knows {', '.join(extended.sites_[len(model.sites_) :])}.")


def checked_study(
    table: Path,
    roster: Roster,
    fitting: FitOptions,
    reading: ReadingOptions,
    run: Console,
    default_representation: str,
    store: StoreChoice,
) -> tuple[AuditedStudy, str, Floats]:
    """With its representation, and its modelled values."""
    study = study_for_fit(roster, reading, fitting.formula, jobs=run.jobs, store=store)
    representation = representation_for(study, fitting, default_representation)
    scans = study.roster.included.subjects.index
    values = modelled_values(study.packed, scans, space_of(representation))
    others = other_columns(table, reading, fitting.formula)
    edges = None if representation == MATRIX_LOG else values
    audited = audit_study(study, fitting.formula, others, edges)
    run.stop_if_strict()
    return audited, representation, values


def described(model: SLACC, study: PackedStudy) -> str:
    scans, people = len(study.packed), len(set(study.roster.included.people))
    who = f"{people} subjects" if scans == people else f"{scans} scans of {people} subjects"
    return (
        f"{model.n_patterns} patterns of {len(study.regions.kept)} regions, from {who} at "
        f"{len(model.sites_)} sites ({study.kind}). "
        f"Effects kept: {', '.join(model.covariate_names_) or 'none'}."
    )


def load_for_files(path: Path, reading: ReadingOptions) -> tuple[SLACC, Provenance]:
    model = load(path).set_params(site_column=None, subject_column=None, covariate_columns=None)
    if reading.missing == "keep":
        model.set_params(missing="keep")
    return model, Provenance.of(model).for_files(reading.stated_kind)


def model_arguments(model: SLACC, study: PackedStudy, provenance: Provenance) -> dict[str, Any]:
    roster, settings = study.roster.included, (provenance.log_offset, takes_diagonal(model))
    edges = represent(
        study.packed, roster.subjects.index, str(provenance.representation), *settings
    )
    return {"X": edges, **labels_of(roster)}


# What `check` does: read a study, describe it, and fit nothing.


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


# The commands that write a folder of matrices: `harmonize` and `apply`.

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
