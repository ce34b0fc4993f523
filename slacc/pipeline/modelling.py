"""What earlier steps stored, as fits take it. Steps that fit nothing spare these imports."""

from pathlib import Path
from typing import Any

from slacc._files import read_json
from slacc.analysis.output import labels_of
from slacc.evaluation.splits import Sample
from slacc.model.estimator import SLACC
from slacc.pipeline.stored import mapped, read_cohort


def read_sample(cohort: Path, edges: Path) -> Sample:
    return Sample(mapped(edges), **labels_of(read_cohort(cohort).roster.included))


def chosen_model(choice: Path, model: dict[str, Any]) -> SLACC:
    return SLACC(read_json(choice)["n_patterns"], **model)
