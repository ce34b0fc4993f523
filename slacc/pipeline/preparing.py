"""Steps between the cohort and the fits."""

from pathlib import Path

import numpy as np

from slacc.files import write_array
from slacc.harmonizing.edges import represent
from slacc.pipeline.stored import read_cohort


def connectivity(
    cohort: Path, matrices: Path, edges: Path, representation: str, log_offset: float
) -> None:
    subjects = read_cohort(cohort).roster.included.subjects.index.tolist()
    packed = np.load(matrices, mmap_mode="r")
    write_array(represent(packed, subjects, representation, log_offset, diagonal=False), edges)
