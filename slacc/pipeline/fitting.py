"""Steps that fit everyone, and write their harmonized matrices."""

from pathlib import Path
from typing import Any

import numpy as np

from slacc._files import link_or_copy, read_json, write_json, writing_to
from slacc.analysis.fit import model_tables, write_tables
from slacc.analysis.manifest import OutputFolder
from slacc.analysis.output import Folder, file_names, planned_files, writing
from slacc.exceptions import read_warnings, recording, refuse_warnings, warn
from slacc.model.estimator import load
from slacc.model.harmonizer import Harmonizer, fit_model
from slacc.pipeline.modelling import chosen_model, read_sample
from slacc.pipeline.preparing import remember_table
from slacc.pipeline.stored import read_packed
from slacc.study.provenance import Provenance

_NOTES = "notes.json"  # what a shard passes on beside its matrices


def fit_everyone(
    cohort: Path,
    matrices: Path,
    edges: Path,
    choice: Path,
    fitted: Path,
    tables: list[Path],
    model: dict[str, Any],
    representation: str,
    log_offset: float,
    table: str | None,
    reading: dict[str, Any],
) -> None:
    study, template = read_packed(cohort, matrices), chosen_model(choice, model)
    sample = read_sample(cohort, edges)
    estimator = fit_model(template, study.packed, sample.labels, representation, sample.edges)
    known = Provenance(study.kind, representation, log_offset, study.regions, study.recipe)
    known.record_in(estimator)
    remember_table(estimator, study, table, reading)
    estimator.save(fitted)
    inputs, roster = sample.inputs(), study.roster.included
    write_tables(model_tables(estimator, inputs, roster, study.regions.kept), tables[0].parent)


def write_shard(
    cohort: Path,
    matrices: Path,
    fitted: Path,
    folder: Path,
    output: dict[str, Any],
    number: int,
    shards: int,
) -> None:
    study, harmonizer = read_packed(cohort, matrices), _harmonizer(fitted, output)
    names = file_names(study.roster.included, output["format"])
    rows = slice(number * len(names) // shards, (number + 1) * len(names) // shards)
    folder.mkdir(parents=True, exist_ok=True)
    with recording([]) as messages:
        moved = Folder(folder, harmonizer, study, names).write_matrices(rows=rows)
    shifts = dict(zip(names[rows], moved.tolist(), strict=True))
    write_json({"moved": shifts, "warnings": messages}, folder / _NOTES)


def harmonize_everyone(
    cohort: Path,
    matrices: Path,
    fitted: Path,
    said: list[Path],
    folder: Path,
    output: dict[str, Any],
    stop_at_warnings: bool = False,
    shards: list[Path] | None = None,
) -> None:
    """Gather the `shards`, or for a small study write the matrices here."""
    study, harmonizer = read_packed(cohort, matrices), _harmonizer(fitted, output)
    destination = OutputFolder(folder)
    messages = read_warnings(said)
    destination.check(planned_files(study.roster, output["format"], messages))
    n_scans = len(study.roster.subjects)
    with (
        recording(messages),
        writing(harmonizer, study, destination, output["format"], n_scans) as staged,
    ):
        if shards:
            staged.moved = np.concatenate([_take_over(shard, staged.path) for shard in shards])
        else:
            staged.write_matrices()
        if stop_at_warnings:
            refuse_warnings(messages, "`strict: true`")
        staged.warnings = messages


def _harmonizer(fitted: Path, output: dict[str, Any]) -> Harmonizer:
    known = Provenance.of(model := load(fitted))
    settings = str(known.representation), known.log_offset, output["valid_correlation"]
    return Harmonizer.of(model, *settings)


def _take_over(shard: Path, folder: Path) -> list[float]:
    """Link a shard's matrices into the folder, and repeat its warnings. It stays, for a retry."""
    notes = read_json(shard / _NOTES)
    for message in notes["warnings"]:
        warn(message)
    for name in notes["moved"]:
        with writing_to(folder / name):
            link_or_copy(shard / name, folder / name)
    return list(notes["moved"].values())
