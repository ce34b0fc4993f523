"""What the benchmarks share."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from slacc.connectivity.edges import Layout
from slacc.evaluation.splits import Sample
from slacc.pipeline.fit_steps import read_sample

FORMULA = "age + I(age**2) + sex + diagnosis + age:sex + age:diagnosis"


def abide(results: Path, representation: str = "fisher-z") -> Sample:
    """The edges that the workflow computed, from its folder `results/abide`."""
    sample = read_sample(results / "work/cohort.json", results / f"work/{representation}/edges.npy")
    return Sample(np.array(sample.edges), sample.sites, sample.covariates)


@cache
def abide_matrices(results: Path) -> Sample:
    """The correlations, as lower triangles with the diagonal."""
    return read_sample(results / "work/cohort.json", results / "work/matrices.npy")


@cache
def corr(folder: Path, name: str) -> Sample:
    """CoRR as ndmg processed it, packed likewise: `name`.npz has edges, and `name`.tsv rows."""
    edges = np.load(folder / f"{name}.npz")["edges"].astype(float)
    table, layout = (
        pd.read_csv(folder / f"{name}.tsv", sep="\t", dtype=str),
        Layout.of_edges(edges.shape[1]),
    )
    matrices = layout.matrices(edges) + np.eye(layout.n_regions) * (name == "functional")
    packed, participants = (
        replace(layout, diagonal=True).edges(matrices),
        table["site"] + table["subject"],
    )
    return Sample(
        packed, table["site"].to_numpy(str), table[[]], subjects=participants.to_numpy(str)
    )


def some_sites(sample: Sample, count: int, rng: np.random.Generator) -> Sample:
    return sample.rows(np.isin(sample.sites, rng.choice(np.unique(sample.sites), count, False)))


def merged_regions(packed: Sample, size: int, rng: np.random.Generator) -> Sample:
    """A coarser atlas: the correlations of random groups of `size` regions' summed series."""
    fine = Layout.of_edges(packed.edges.shape[1], diagonal=True)
    groups = np.eye(fine.n_regions // size)[rng.permutation(fine.n_regions) // size]
    sums = groups.T @ fine.matrices(packed.edges) @ groups
    spreads = np.sqrt(sums.diagonal(axis1=1, axis2=2))
    correlations = sums / spreads[:, :, None] / spreads[:, None]
    return replace(packed, edges=Layout(groups.shape[1], diagonal=True).edges(correlations))


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))
