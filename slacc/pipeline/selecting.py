"""Steps that choose the number of patterns, on the first split's training subjects."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import read_json, write_json
from slacc.evaluation.splits import Split
from slacc.exceptions import InputError
from slacc.formats.record import write_tsv
from slacc.inference.resampling import can_resample
from slacc.inference.selection import (
    best,
    criteria_table,
    edge_warning,
    halving_agreements,
    measure_fit,
    stability_curve,
    validation_loss,
)
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.splits import site_folds
from slacc.pipeline.modelling import read_sample
from slacc.pipeline.stored import read_batches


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
    chosen = best(rows, rule) if fixed is None else fixed
    warning = edge_warning(chosen, rows.index.tolist()) if fixed is None else None
    if warning:
        warnings.warn(warning, stacklevel=1)
    write_tsv(rows.assign(selected=rows.index == chosen).reset_index(), table)
    write_json({"n_patterns": chosen, "rule": rule, "warning": warning}, choice)


def _training(cohort: Path, edges: Path, splitting: dict[str, Any]) -> Inputs:
    sample = read_sample(cohort, edges)
    return sample.rows(~Split(0, **splitting).held_out(sample)).inputs()
