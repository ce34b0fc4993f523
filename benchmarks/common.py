"""What the benchmarks share."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._storage import mapped
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import pearson
from slacc.model.inputs import Sample
from slacc.model.splits import hold_out
from slacc.pipeline.job import read_cohort

FORMULA = "age + I(age**2) + sex + diagnosis + age:sex + age:diagnosis"


def abide(results: Path, representation: str = "fisher-z") -> Sample:
    """The edges that the workflow computed, from its folder `results/abide`."""
    sample = read_cohort(results / "work/cohort.json").sample(
        mapped(results / f"work/{representation}/edges.npy")
    )
    return Sample(np.array(sample.edges), sample.sites, sample.covariates)


def training_and_test(sample: Sample, split: Path | None) -> tuple[Sample, Sample]:
    """Divide a sample by a table of subject and part, or else as the workflow's first split."""
    held_out = hold_out(sample, 0.3, [0, 0])
    if split:
        parts = pd.read_csv(split, sep="\t", index_col="subject")["part"]
        held_out = (parts[sample.covariates.index] == "test").to_numpy()
    return sample.rows(~held_out), sample.rows(held_out)


@cache
def abide_matrices(results: Path) -> Sample:
    """The correlations, as lower triangles with the diagonal."""
    return read_cohort(results / "work/cohort.json").sample(mapped(results / "work/matrices.npy"))


@cache
def abide_without_global_signal(results: Path, downloads: Path) -> Sample:
    """The same correlations, after the mean of the regions is regressed out of each series."""
    cohort = read_cohort(results / "work/cohort.json")
    columns = ~np.isin(cohort.region_set.in_files, cohort.region_set.dropped)
    layout, packed = Layout(columns.sum(), diagonal=True), []
    paths = cohort.scan_table.files
    for subject in abide_matrices(results).covariates.index:
        series = np.loadtxt(downloads / paths[subject])[:, columns]
        series -= series.mean(axis=0)
        signal = series.mean(axis=1)
        series -= np.outer(signal, signal @ series / (signal @ signal))
        packed.append(layout.edges(pearson(series)))
    return replace(abide_matrices(results), edges=np.array(packed))


def large_study(rng: np.random.Generator) -> Sample:
    """Simulate 4,000 scans, in which each of 8 sites scales each of 15 sparse networks."""
    scans, regions, time_points, n_sites, networks = 4000, 160, 120, 8, 15
    loadings = rng.uniform(0.5, 1.2, (regions, networks)) * (rng.random((regions, networks)) < 0.12)
    gains = rng.uniform(0.6, 1.2, (n_sites, networks))
    sites, ages = np.arange(scans) % n_sites, rng.uniform(20, 60, scans)
    layout = Layout(regions, diagonal=True)
    packed = np.empty((scans, layout.n_edges))
    for row, (site, age) in enumerate(zip(sites, ages, strict=True)):
        strengths = gains[site] * rng.lognormal(0, 0.2, networks)
        strengths[0] *= np.exp(-0.01 * (age - 40))
        series = (loadings * strengths) @ rng.standard_normal((networks, time_points))
        packed[row] = layout.edges(np.corrcoef(series + rng.standard_normal(series.shape)))
    return Sample(packed, sites.astype(str), pd.DataFrame({"age": ages}))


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
