"""Time a fit to ABIDE at L = 73, beside ComBat and, if asked, the authors' R package."""

import argparse
import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from common import FORMULA, abide, seconds, training_and_test
from threadpoolctl import threadpool_limits

from slacc import SLACC
from slacc.connectivity.edges import Layout
from slacc.evaluation.baselines import fit_combat
from slacc.evaluation.statistics import Hypotheses, centered_gram, mdmr_of_gram
from slacc.model.design import Design
from slacc.model.inputs import Sample

PATTERNS = 73
R_FIT = """
for (name in c("SLACC", "rTensor", "foreach", "MASS")) library(name, character.only = TRUE)
table <- read.csv("table.csv")
values <- readBin("edges.bin", "double", file.size("edges.bin") / 8)
edges <- matrix(values, nrow(table), byrow = TRUE)
invisible(SLACC(edges, as.matrix(table[-1]), L = 73, factor(table$site), include_diag = FALSE))
"""


def pair_seconds(edges: np.ndarray) -> float:
    """Y @ S plus A.T @ Y, in float64."""
    rng = np.random.default_rng(0)
    products, scores = (rng.normal(size=(size, PATTERNS)) for size in edges.shape[::-1])
    return seconds(lambda: (edges @ products, scores.T @ edges), repeats=11)


def r_seconds(train: Sample, design: Design) -> float:
    """That package wants rows sorted by site, a diagonal, and covariates of like scale."""
    order, layout = np.argsort(train.sites, kind="stable"), Layout.of_edges(train.edges.shape[1])
    matrices = layout.matrices(train.edges - train.edges.mean(axis=0))
    table = design.matrix(train.covariates)
    table = (table - table.mean()) / table.std()
    table.insert(0, "site", train.sites)
    with tempfile.TemporaryDirectory() as folder:
        Layout(layout.n_regions, True).edges(matrices)[order].tofile(Path(folder, "edges.bin"))
        table.iloc[order].to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "fit.R").write_text(R_FIT)
        return seconds(partial(subprocess.run, ["Rscript", "fit.R"], cwd=folder, check=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the workflow's results/abide")
    parser.add_argument("--split", type=Path, help="a table of subject and part (train or test)")
    parser.add_argument("--r", action="store_true", help="also time the installed R package")
    options = parser.parse_args()
    train, test = training_and_test(abide(options.results), options.split)
    model, design = SLACC(PATTERNS, formula=FORMULA), Design.learn(FORMULA, train.covariates)
    fit = partial(model.fit, **train.arguments)
    fit()  # warms up imports and caches

    with threadpool_limits(1):
        runs = np.array([(pair_seconds(train.edges), seconds(fit)) for _ in range(5)])
        pair, whole = np.median(runs, axis=0)
        print(f"fit, one thread: {whole:.2f} s = {whole / pair:.0f} pairs of {pair * 1e3:.0f} ms")
        print(f"{model.n_iter_} iterations, {(model.patterns_ == 0).mean():.1%} zeros")
        print(f"log-likelihood per held-out subject: {model.score(**test.arguments):.0f}")
        print(f"transform: {seconds(partial(model.transform, **test.arguments), 3):.2f} s")
        print(f"ComBat's fit: {seconds(partial(fit_combat, train, design), 3):.2f} s")
        hypotheses = Hypotheses.of(test.sites, test.covariates, design)
        elapsed = seconds(lambda: mdmr_of_gram(centered_gram(test.edges), hypotheses, 10_000))
        print(f"MDMR: {elapsed:.1f} s")
    with threadpool_limits(2):
        print(f"fit, two threads: {seconds(fit, 5):.2f} s")
    tracemalloc.start()
    fit()
    print(
        f"memory added: {tracemalloc.get_traced_memory()[1] / train.edges.nbytes:.2f} x the input"
    )
    tracemalloc.stop()
    if options.r:
        print(f"R package: {r_seconds(train, design):.0f} s")


if __name__ == "__main__":
    main()
