"""Read back what earlier steps stored."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slacc._files import read_json
from slacc._utils import Floats
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Recipe
from slacc.study.regions import RegionSet
from slacc.study.scan_table import Roster


@dataclass(frozen=True)
class Cohort:
    roster: Roster
    kind: str
    regions: RegionSet
    recipe: Recipe


def read_cohort(path: Path) -> Cohort:
    saved = read_json(path)
    regions = RegionSet(**saved["regions"])
    return Cohort(Roster.from_json(saved), saved["kind"], regions, saved.get("recipe", {}))


def read_packed(cohort: Path, matrices: Path) -> PackedStudy:
    return PackedStudy(**vars(read_cohort(cohort)), packed=mapped(matrices))


def read_batches(paths: list[Path]) -> list[Any]:
    """The result of each task, from jobs that ran one or more."""
    return [record for path in paths for record in read_json(path)]


def mapped(path: Path) -> Floats:
    return np.asarray(np.load(path, mmap_mode="r"))
