"""Steps that choose the number of patterns, fit everyone and write their matrices."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc._files import link_or_copy, read_json, write_json, writing_to
from slacc.analysis.fit import (
    choose_n_patterns,
    fit_study,
    model_tables,
    stable_tables,
    write_tables,
)
from slacc.analysis.manifest import OutputFolder
from slacc.analysis.output import Folder, file_names, labels_of, planned_files, writing
from slacc.evaluation.splits import Sample, Split
from slacc.exceptions import (
    InputError,
    load_warnings,
    problems_from_json,
    problems_to_json,
    recording,
    refuse_warnings,
    warn,
)
from slacc.formats.record import write_tsv
from slacc.inference.consensus import combine_resamples, resample_patterns
from slacc.inference.resampling import can_resample
from slacc.inference.selection import (
    criteria_table,
    halving_agreements,
    measure_fit,
    stability_curve,
    validation_loss,
)
from slacc.model import persistence
from slacc.model.estimator import SLACC, load
from slacc.model.harmonizer import Harmonizer
from slacc.model.inputs import Inputs
from slacc.model.splits import site_folds
from slacc.pipeline.read_steps import (
    mapped,
    read_batches,
    read_cohort,
    read_whole_table,
)
from slacc.study.provenance import Provenance

# What earlier steps stored, as fits take it. Steps that fit nothing spare these imports.


def read_sample(cohort: Path, edges: Path) -> Sample:
    return Sample(mapped(edges), **labels_of(read_cohort(cohort).scan_table.included))


def chosen_model(choice: Path, model: dict[str, Any]) -> SLACC:
    return SLACC(read_json(choice)["n_patterns"], **model)


# Steps that choose the number of patterns, on the first split's training subjects.


def fit_candidate(
    cohort: Path,
    edges: Path,
    result: Path,
    numbers: list[int],
    model: dict[str, Any],
    splitting: dict[str, Any],
    halvings: int,
) -> None:
    """A candidate that is too large gives no result."""
    train, records = _training(cohort, edges, splitting), []
    drawn = range(halvings), splitting["seed"]
    for template in (SLACC(L, **model) for L in numbers if train.layout.n_regions > L):
        halved = halvings and can_resample(train)
        curve = halving_agreements(template, train, template.n_patterns, *drawn) if halved else []
        records.append({"fit": measure_fit(template, train), "halvings": curve})
    write_json(records, result)


def validate_candidate(
    cohort: Path,
    edges: Path,
    result: Path,
    n_patterns: int,
    model: dict[str, Any],
    splitting: dict[str, Any],
    fold: int,
    folds: int,
) -> None:
    template, train, row = SLACC(n_patterns, **model), _training(cohort, edges, splitting), None
    if n_patterns < train.layout.n_regions:
        drawn = site_folds(train.sites, train.covariates, folds, splitting["seed"], train.subjects)
        row = {"n_patterns": n_patterns, "cv": validation_loss(template, train, drawn == fold)}
    write_json(row, result)


def select(
    candidates: list[Path],
    table: Path,
    choice: Path,
    rule: str,
    gamma: float,
    fixed: int | None,
    folds: list[Path] | None = None,
) -> None:
    records = read_batches(candidates)
    fits = [record["fit"] for record in records]
    if not fits or fixed not in (None, *(fit["n_patterns"] for fit in fits)):
        setting = "selection.candidates" if fixed is None else "selection.fixed"
        raise InputError(f"The number of patterns must be below that of regions. Lower {setting}.")
    rows = criteria_table(fits, gamma)
    if folds:
        losses = pd.DataFrame([row for row in map(read_json, folds) if row])
        rows["cv"] = losses.groupby("n_patterns")["cv"].mean()
    if halvings := [each for record in records for each in record["halvings"]]:
        rows = rows.join(stability_curve(halvings))
    elif rule == "stability":
        raise InputError("There are too few people to halve. Choose another selection.rule.")
    chosen = choose_n_patterns(rows, rule, fixed)
    write_tsv(chosen.table, table)
    write_json({"n_patterns": chosen.n_patterns, "rule": rule, "warning": chosen.warning}, choice)


def _training(cohort: Path, edges: Path, splitting: dict[str, Any]) -> Inputs:
    sample = read_sample(cohort, edges)
    return sample.rows(~Split(0, **splitting).held_out(sample)).inputs()


# Steps that fit everyone, and write their harmonized matrices.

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
    study = read_cohort(cohort, matrices)
    sample = read_sample(cohort, edges)
    template = chosen_model(choice, model)
    columns = read_whole_table(study, table, reading, template.formula)
    estimator = fit_study(study, template, sample.edges, columns, representation, log_offset)
    estimator.save(fitted)
    found = model_tables(estimator, sample.inputs(), study.scan_table.included, study.regions.kept)
    write_tables(found, tables[0].parent)


def write_shard(
    cohort: Path,
    matrices: Path,
    fitted: Path,
    folder: Path,
    output: dict[str, Any],
    number: int,
    shards: int,
) -> None:
    study, harmonizer = read_cohort(cohort, matrices), _harmonizer(fitted, output)
    names = file_names(study.scan_table.included, output["format"])
    rows = slice(number * len(names) // shards, (number + 1) * len(names) // shards)
    folder.mkdir(parents=True, exist_ok=True)
    with recording([]) as messages:
        moved = Folder(folder, harmonizer, study, names).write_matrices(rows=rows)
    shifts = dict(zip(names[rows], moved.tolist(), strict=True))
    write_json({"moved": shifts, "warnings": problems_to_json(messages)}, folder / _NOTES)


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
    study, harmonizer = read_cohort(cohort, matrices), _harmonizer(fitted, output)
    destination = OutputFolder(folder)
    messages = load_warnings(said)
    destination.check(planned_files(study.scan_table, output["format"], messages))
    n_scans = len(study.scan_table.subjects)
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
    state = persistence.read(fitted)
    return Provenance.of(state).harmonizer(state, output["valid_correlation"])


def _take_over(shard: Path, folder: Path) -> list[float]:
    """Link a shard's matrices into the folder, and repeat its warnings. It stays, for a retry."""
    notes = read_json(shard / _NOTES)
    for message in problems_from_json(notes["warnings"]):
        warn(message)
    for name in notes["moved"]:
        with writing_to(folder / name):
            link_or_copy(shard / name, folder / name)
    return list(notes["moved"].values())


# Steps that find the stable patterns, and test them against the covariates.


def resample(
    cohort: Path,
    edges: Path,
    choice: Path,
    result: Path,
    model: dict[str, Any],
    numbers: list[int],
    method: str,
    seed: int,
) -> None:
    template, inputs = chosen_model(choice, model), read_sample(cohort, edges).inputs()
    numbers = numbers if can_resample(inputs) else []
    found = (resample_patterns(template, inputs, number, seed, method) for number in numbers)
    write_json([{name: each.tolist() for name, each in one.items()} for one in found], result)


def consensus(
    cohort: Path, edges: Path, fitted: Path, tables: list[Path], resamples: list[Path] | None = None
) -> None:
    described, inputs = read_cohort(cohort), read_sample(cohort, edges).inputs()
    saved = read_batches(resamples or [])
    found = [{name: np.array(each) for name, each in one.items()} for one in saved]
    stable = combine_resamples(load(fitted), found)
    study = described.scan_table.included, described.regions.kept
    write_tables(stable_tables(stable, inputs, *study), tables[0].parent)
