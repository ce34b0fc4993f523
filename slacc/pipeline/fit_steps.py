"""Steps that choose the number of patterns, fit the model, and write the harmonized matrices.

The number of patterns is chosen on the training scans of the first split. The stable patterns are
those that recur when the participants are resampled. A large study is written in shards.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc._files import link_or_copy, load_warnings, read_json, write_json, writing_to
from slacc._storage import mapped
from slacc.analysis.fit import (
    choose_n_patterns,
    fit_study,
    model_tables,
    stable_tables,
    write_tables,
)
from slacc.analysis.manifest import OutputFolder
from slacc.analysis.output import Folder, planned_files, writer_for, writing
from slacc.exceptions import (
    InputError,
    problems_from_json,
    problems_to_json,
    recording,
    refuse_warnings,
    warn,
)
from slacc.formats.record import write_tsv
from slacc.inference.consensus import can_resample, combine_resamples, resample_patterns
from slacc.inference.selection import (
    candidate_statistics,
    criteria_table,
    halving_agreements,
    stability_curve,
    validation_loss,
)
from slacc.model import persistence
from slacc.model.estimator import SLACC, load
from slacc.model.harmonizer import Harmonizer
from slacc.model.inputs import Inputs
from slacc.model.splits import Split, site_folds
from slacc.pipeline.read_steps import read_batches, read_cohort, read_whole_table
from slacc.study.provenance import Provenance

_NOTES = "notes.json"  # A shard passes its warnings and its files' names on in this file.


def fit_candidate(
    cohort: Path,
    edges: Path,
    result: Path,
    numbers: list[int],
    model: dict[str, Any],
    splitting: dict[str, Any],
    halvings: int,
) -> None:
    """Fit each of the candidate `numbers` of patterns that is below the number of regions."""
    train = _training(cohort, edges, splitting)
    records = []
    for n_patterns in numbers:
        if n_patterns >= train.layout.n_regions:
            continue
        template = SLACC(n_patterns, **model)
        curve = []
        if halvings and can_resample(train):
            seed = splitting["seed"]
            curve = halving_agreements(template, train, n_patterns, range(halvings), seed)
        records.append({"fit": candidate_statistics(template, train), "halvings": curve})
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
    """Compute one candidate's loss on one fold of the cross-validation."""
    template = SLACC(n_patterns, **model)
    train = _training(cohort, edges, splitting)
    row = None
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
    """Gather the candidates' criteria, and choose the number of patterns."""
    records = read_batches(candidates)
    fits = [record["fit"] for record in records]
    if not fits or fixed not in (None, *(fit["n_patterns"] for fit in fits)):
        setting = "selection.candidates" if fixed is None else "selection.fixed"
        raise InputError(
            f"The number of patterns must be below the number of regions. Lower {setting}."
        )
    rows = criteria_table(fits, gamma)
    if folds:
        losses = pd.DataFrame([row for row in map(read_json, folds) if row])
        rows["cv"] = losses.groupby("n_patterns")["cv"].mean()
    if halvings := [each for record in records for each in record["halvings"]]:
        rows = rows.join(stability_curve(halvings))
    elif rule == "stability":
        raise InputError(
            "There are too few participants to split the study in half. "
            "Choose another selection.rule."
        )
    chosen = choose_n_patterns(rows, rule, fixed)
    write_tsv(chosen.table, table)
    write_json({"n_patterns": chosen.n_patterns, "rule": rule, "warning": chosen.warning}, choice)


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
    """Fit the model to all included scans, and save it with the tables of its patterns."""
    study = read_cohort(cohort, matrices)
    values = mapped(edges)
    template = chosen_model(choice, model)
    columns = read_whole_table(study, table, reading, template.formula)
    estimator = fit_study(study, template, values, columns, representation, log_offset)
    estimator.save(fitted)
    write_tables(model_tables(estimator, study.sample(values).inputs(), study), tables[0].parent)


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
    """Find the patterns of each numbered subsample."""
    template = chosen_model(choice, model)
    inputs = read_cohort(cohort).sample_to_fit(mapped(edges)).inputs()
    numbers = numbers if can_resample(inputs) else []
    found = (resample_patterns(template, inputs, number, seed, method) for number in numbers)
    write_json([{name: each.tolist() for name, each in one.items()} for one in found], result)


def consensus(
    cohort: Path, edges: Path, fitted: Path, tables: list[Path], resamples: list[Path] | None = None
) -> None:
    """Combine the subsamples' patterns into the stable patterns, and write their tables."""
    study = read_cohort(cohort)
    saved = read_batches(resamples or [])
    found = [{name: np.array(each) for name, each in one.items()} for one in saved]
    stable = combine_resamples(load(fitted), found)
    write_tables(
        stable_tables(stable, study.sample(mapped(edges)).inputs(), study), tables[0].parent
    )


def chosen_model(choice: Path, model: dict[str, Any]) -> SLACC:
    """Make an unfitted model with the number of patterns that `select` chose."""
    return SLACC(read_json(choice)["n_patterns"], **model)


def _training(cohort: Path, edges: Path, splitting: dict[str, Any]) -> Inputs:
    """Read the training scans of the first split."""
    sample = read_cohort(cohort).sample_to_fit(mapped(edges))
    return sample.rows(~Split(0, **splitting).held_out(sample)).inputs()


def write_shard(
    cohort: Path,
    matrices: Path,
    fitted: Path,
    folder: Path,
    output: dict[str, Any],
    number: int,
    shards: int,
) -> None:
    """Write one share of a large study's harmonized matrices."""
    study = read_cohort(cohort, matrices)
    harmonizer = _harmonizer(fitted, output)
    shard = Folder(folder, harmonizer, study, writer_for(study, output["format"]))
    n_scans = len(study.packed)
    rows = slice(number * n_scans // shards, (number + 1) * n_scans // shards)
    folder.mkdir(parents=True, exist_ok=True)
    messages: list[str] = []
    with recording(messages):
        moved = shard.write_matrices(rows=rows)
    notes = {
        "moved": moved.tolist(),
        "checksums": shard.checksums,
        "parts": [part.name for part in shard.parts],
        "warnings": problems_to_json(messages),
    }
    write_json(notes, folder / _NOTES)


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
    """Fill the output folder from the `shards`, or write the matrices here if there are none."""
    study = read_cohort(cohort, matrices)
    harmonizer = _harmonizer(fitted, output)
    destination = OutputFolder(folder)
    messages = load_warnings(said)
    destination.check(planned_files(study, output["format"], messages))
    n_scans = len(study.scan_table.subjects)
    with (
        recording(messages),
        writing(harmonizer, study, destination, output["format"], n_scans) as staged,
    ):
        if shards:
            staged.moved = np.concatenate([_take_over(shard, staged) for shard in shards])
        else:
            staged.write_matrices()
        if stop_at_warnings:
            refuse_warnings(messages, "`strict: true`")
        staged.warnings = messages


def _harmonizer(fitted: Path, output: dict[str, Any]) -> Harmonizer:
    state = persistence.read(fitted)
    return Provenance.of(state).harmonizer(state, output["valid_correlation"])


def _take_over(shard: Path, folder: Folder) -> list[float]:
    """Add a shard's matrices to the folder, and repeat its warnings. It stays for a retry."""
    notes = read_json(shard / _NOTES)
    for message in problems_from_json(notes["warnings"]):
        warn(message)
    for name in notes["checksums"]:
        with writing_to(path := folder.path / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            link_or_copy(shard / name, path)
    folder.checksums |= notes["checksums"]
    folder.parts += [shard / name for name in notes["parts"]]
    return list(notes["moved"])
