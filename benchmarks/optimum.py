"""How well the solver fits ABIDE: the figures and the picture of docs/reproduction.md."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import FORMULA, abide, training_and_test
from matplotlib.figure import Figure

from slacc import SLACC
from slacc.evaluation.compare import Methods
from slacc.evaluation.statistics import Hypotheses, centered_gram, mdmr_of_gram
from slacc.harmonizing.estimator import options_of
from slacc.model.inputs import Sample

Parts = dict[str, tuple[Sample, Sample]]
TITLES = {"fisher-z": "Fisher z", "matrix-log": "Matrix logarithm"}
PAPERS_L = {"fisher-z": 73, "matrix-log": 41}
GRID = (10, 20, 30, 41, 55, 73, 90, 105)


def model_for(representation: str, count: int, **settings: Any) -> SLACC:
    """As in the paper, the matrix logarithm is not centred."""
    center = representation == "fisher-z"
    return SLACC(count, formula=FORMULA, center=center, harmonization="paper", **settings)


def measured(parts: Parts, representation: str, count: int, **settings: Any) -> dict[str, Any]:
    train, test = parts[representation]
    model = model_for(representation, count, **settings).fit(**train.arguments)
    return {
        "representation": representation,
        "L": count,
        "held-out": model.score(**test.arguments),
        "zeros": (model.patterns_ == 0).mean(),
        "bic": model.bic(),
        "ebic": model.bic(0.5),
        "iterations": model.n_iter_,
    }


def sparsity(parts: Parts) -> pd.DataFrame:
    """What more zeros cost, when `tau` is a multiple of its default."""
    rows = []
    for representation, count in [("matrix-log", 20), *PAPERS_L.items()]:
        default = 0.5 * np.sqrt(np.log(110 * count) / len(parts[representation][0].sites))
        for factor in (1, 1.25, 1.5):
            row = measured(parts, representation, count, tau=factor * default)
            rows.append(row | {"tau": factor * default})
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    columns = figure.subplots(2, 2, sharex=True).T
    for (top, bottom), (name, rows) in zip(columns, table.groupby("representation"), strict=True):
        top.plot(rows["L"], rows["bic"] / 1e6, "o-", markersize=4)
        top.set(title=TITLES[name], ylabel="BIC, in millions")
        bottom.plot(rows["L"], rows["held-out"], "o-", markersize=4)
        bottom.set(xlabel="Number of patterns, L", ylabel="Held-out log-likelihood")
        for axes in (top, bottom):
            axes.axvline(PAPERS_L[name], color="grey", linestyle=":", label="The paper's L")
            axes.spines[["top", "right"]].set_visible(False)
        top.legend(frameon=False)
    figure.savefig(path, dpi=100)


def age(parts: Parts) -> pd.DataFrame:
    """MDMR's p-values in the held-out scans, with each distance, and with and without site."""
    train, test = parts["fisher-z"]
    methods = Methods.fit(options_of(model_for("fisher-z", 73)), train)
    models = {"with site": test.sites, "without site": np.zeros(len(test.sites), str)}
    rows = {}
    for method, harmonize in methods.harmonizers.items():
        edges = harmonize(test)
        centered = edges - edges.mean(axis=1, keepdims=True)
        # The Euclidean distance between these is sqrt(2 (1 - r)), for the scans' correlation r.
        standardized = centered / np.linalg.norm(centered, axis=1, keepdims=True)
        for distance, values in {"Euclidean": edges, "correlation": standardized}.items():
            for name, sites in models.items():
                hypotheses = Hypotheses.of(sites, test.covariates, methods.design)
                rows[method, distance, name] = mdmr_of_gram(
                    centered_gram(values), hypotheses, 10_000
                )["p"]
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the workflow's results/abide")
    parser.add_argument("study", choices=["sparsity", "number", "age"])
    parser.add_argument("--split", type=Path, help="a table of subject and part (train or test)")
    parser.add_argument("--picture", type=Path, help="where `number` draws its curves")
    options = parser.parse_args()
    parts = {
        name: training_and_test(abide(options.results, name), options.split) for name in TITLES
    }
    if options.study == "number":
        table = pd.DataFrame([measured(parts, name, count) for name in TITLES for count in GRID])
        if options.picture:
            draw(table, options.picture)
    else:
        table = sparsity(parts) if options.study == "sparsity" else age(parts)
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
