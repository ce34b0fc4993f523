"""Read back what earlier steps stored."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slacc.arrays import Flags
from slacc.evaluation.sample import Sample
from slacc.files import read_json
from slacc.harmonizing.output import labels_of
from slacc.study.matching import RegionSet
from slacc.study.roster import Roster


@dataclass(frozen=True)
class Cohort:
    roster: Roster
    kind: str
    regions: RegionSet


def read_cohort(path: Path) -> Cohort:
    saved = read_json(path)
    return Cohort(Roster.from_json(saved), saved["kind"], RegionSet(**saved["regions"]))


def read_sample(cohort: Path, edges: Path) -> Sample:
    roster = read_cohort(cohort).roster.included
    return Sample(np.asarray(np.load(edges, mmap_mode="r")), **labels_of(roster))


def held_out_of(sample: Sample, split: int, test_fraction: float, seed: int) -> Flags:
    """Split number `split`. Every step that needs it draws the same one."""
    return sample.held_out(test_fraction, [seed, split])
