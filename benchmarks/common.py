"""What the benchmarks share."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from slacc.evaluation.sample import Sample
from slacc.pipeline.stored import read_sample

FORMULA = "age + I(age**2) + sex + diagnosis + age:sex + age:diagnosis"


def abide(results: Path, representation: str = "fisher-z") -> Sample:
    """The edges that the workflow computed, from its folder `results/abide`."""
    sample = read_sample(results / "work/cohort.json", results / f"work/{representation}/edges.npy")
    return Sample(np.array(sample.edges), sample.sites, sample.covariates)


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))
