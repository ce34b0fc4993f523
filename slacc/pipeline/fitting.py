"""Steps that choose the number of patterns, fit everyone and write their harmonized matrices."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc.connectivity.edges import Layout
from slacc.errors import InputError
from slacc.evaluation.sample import Sample
from slacc.files import read_json, write_json
from slacc.formats.result_tables import write_tsv
from slacc.harmonizing.harmonizer import Harmonizer
from slacc.harmonizing.output import writing
from slacc.harmonizing.provenance import Provenance
from slacc.model.estimator import SLACC, load
from slacc.model.internals import modelled
from slacc.model.selection import criteria_table, edge_warning, measure_fit, validation_loss
from slacc.model.splits import site_folds
from slacc.pipeline.stored import held_out_of, read_cohort, read_sample
from slacc.study.packed import PackedStudy


def fit_candidate(
    cohort: Path,
    edges: Path,
    result: Path,
    n_patterns: int,
    model: dict[str, Any],
    splitting: dict[str, Any],
) -> None:
    """Fit the first split's training subjects. A candidate that is too large gives no result."""
    train, row = _training(cohort, edges, n_patterns, splitting), None
    if train is not None:
        row = measure_fit(SLACC(n_patterns, **model), modelled(SLACC(), **train.arguments))
    write_json(row, result)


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
    train, row = _training(cohort, edges, n_patterns, splitting), None
    if train is not None:
        held_out = site_folds(train.sites, train.covariates, folds, splitting["seed"]) == fold
        inputs = modelled(SLACC(), **train.arguments)
        row = {
            "n_patterns": n_patterns,
            "cv": validation_loss(SLACC(n_patterns, **model), inputs, held_out),
        }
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
    fits = [fit for fit in map(read_json, candidates) if fit]
    if not fits or fixed not in (None, *(fit["n_patterns"] for fit in fits)):
        setting = "selection.candidates" if fixed is None else "selection.fixed"
        raise InputError(f"The number of patterns must be below that of regions. Lower {setting}.")
    rows = criteria_table(fits, gamma)
    if folds:
        losses = pd.DataFrame([row for row in map(read_json, folds) if row])
        rows["cv"] = losses.groupby("n_patterns")["cv"].mean()
    chosen = int(rows[rule].idxmin()) if fixed is None else fixed
    warning = edge_warning(chosen, rows.index.tolist()) if fixed is None else None
    if warning:
        warnings.warn(warning, stacklevel=1)
    write_tsv(rows.assign(selected=rows.index == chosen).reset_index(), table)
    write_json({"n_patterns": chosen, "rule": rule, "warning": warning}, choice)


def fit_everyone(
    cohort: Path,
    edges: Path,
    choice: Path,
    fitted: Path,
    model: dict[str, Any],
    representation: str,
    log_offset: float,
) -> None:
    described, sample = read_cohort(cohort), read_sample(cohort, edges)
    estimator = chosen_model(choice, model).fit(**sample.arguments)
    Provenance(described.kind, representation, log_offset, described.regions).record_in(estimator)
    estimator.save(fitted)


def harmonize_everyone(
    cohort: Path, matrices: Path, edges: Path, fitted: Path, folder: Path, valid_correlation: bool
) -> None:
    model, described = load(fitted), read_cohort(cohort)
    known = Provenance.of(model)
    harmonizer = Harmonizer(model, str(known.representation), known.log_offset, valid_correlation)
    study = PackedStudy(described.roster, described.kind, described.regions, np.load(matrices))
    with writing(harmonizer, study, folder, "tsv") as staged:
        staged.write_matrices()


def chosen_model(choice: Path, model: dict[str, Any]) -> SLACC:
    return SLACC(read_json(choice)["n_patterns"], **model)


def _training(
    cohort: Path, edges: Path, n_patterns: int, splitting: dict[str, Any]
) -> Sample | None:
    sample = read_sample(cohort, edges)
    if n_patterns >= Layout.of_edges(sample.edges.shape[1]).n_regions:
        return None
    return sample.rows(~held_out_of(sample, 0, **splitting))
