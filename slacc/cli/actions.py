"""The commands that write a model file: `fit` and `add-sites`."""

from pathlib import Path
from typing import Any

from slacc._utils import Floats
from slacc.analysis.fit import (
    AuditedStudy,
    audit_study,
    fit_study,
    other_columns,
    representation_for,
    whole_table,
)
from slacc.analysis.output import labels_of
from slacc.cli.console import Console, say
from slacc.cli.overwriting import is_model, protect, save_model
from slacc.cli.reading import (
    files_read,
    roster_for_fit,
    roster_for_model,
    study_for_fit,
    study_for_model,
)
from slacc.cli.room import store_for
from slacc.kinds import FISHER_Z, MATRIX_LOG, space_of
from slacc.model.estimator import SLACC, load
from slacc.model.internals import takes_diagonal
from slacc.model.measures.representations import modelled_values, represent
from slacc.options import FitOptions, ReadingOptions
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Provenance, following
from slacc.study.read import StoreChoice
from slacc.study.scan_table import Roster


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
