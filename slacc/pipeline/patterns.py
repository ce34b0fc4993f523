"""Steps that find the stable patterns, and test them against the covariates."""

from pathlib import Path
from typing import Any

import numpy as np

from slacc._files import write_json
from slacc.analysis.fit import stable_tables, write_tables
from slacc.inference.consensus import combine_resamples, resample_patterns
from slacc.inference.resampling import can_resample
from slacc.model.estimator import load
from slacc.pipeline.modelling import chosen_model, read_sample
from slacc.pipeline.stored import read_batches, read_cohort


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
    study = described.roster.included, described.regions.kept
    write_tables(stable_tables(stable, inputs, *study), tables[0].parent)
