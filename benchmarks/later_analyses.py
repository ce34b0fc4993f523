"""Evaluate the written matrices of held-out participants, beside those of ComBat and CovBat."""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    FORMULA,
    abide_matrices,
    abide_without_global_signal,
    corr,
    large_study,
    merged_regions,
    some_sites,
)

from slacc import SLACC, read_study
from slacc.connectivity.edges import Layout
from slacc.datasets.simulate import write_demo
from slacc.evaluation.compare import evaluate_split
from slacc.evaluation.metrics import PREFIX, correlation_metrics, unpacked
from slacc.evaluation.statistics import Hypotheses
from slacc.kinds import estimator_settings
from slacc.model.design import Design
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import Split, hold_out

SHOWN = [
    *("mean_f", "variance_f", "site_accuracy", "strong_f"),
    *("logarithm_accuracy", "partial_accuracy"),
    *("spectrum_accuracy", "network_f", "least_eigenvalue", "individual_r", "pseudo_f:age"),
    *("discriminability", "negative_share", "zeros_filled", "worst_ratio"),
]
Draw = Callable[[np.random.Generator], pd.DataFrame]


def evaluated_split(
    study: Sample,
    names: list[str],
    formula: str,
    rng: np.random.Generator,
    one_scan: bool = False,
    held_out_share: float = 0.3,
) -> pd.DataFrame:
    """With `one_scan`, the fit sees only each training person's first scan."""
    size = min(20, Layout.of_edges(study.edges.shape[1], True).n_regions // 2)
    templates = {
        name: ModelOptions(size, formula=formula, **estimator_settings(name)) for name in names
    }
    split = Split(0, held_out_share, int(rng.integers(2**31)))
    if one_scan:
        study = study.rows(
            split.held_out(study) | ~pd.Series(study.participants).duplicated().to_numpy()
        )
    table, _ = evaluate_split(split, study, {}, templates, valid=False)
    table = table[table["metric"].str.startswith(PREFIX)]
    ours = table["method"].str.startswith("slacc")
    table = table[ours | (table["representation"] == names[0])]
    table = table.assign(case=table["method"].mask(ours, table["representation"]))
    return table.pivot_table("value", "case", "metric", sort=False).rename(
        columns=lambda name: name.removeprefix(PREFIX)
    )


def offsets(study: Sample, rng: np.random.Generator) -> pd.DataFrame:
    """The spectral output, under metrics that add other offsets to the eigenvalues."""
    study = unpacked(study)
    held_out = hold_out(study, 0.3, int(rng.integers(2**31)))
    train, test = study.rows(~held_out), study.rows(held_out)
    model = SLACC(20, formula=FORMULA, measure="correlation").fit(**train.arguments)
    test = replace(test, edges=model.transform(**test.arguments))
    tests = Hypotheses.of(test.sites, test.covariates, Design.learn(FORMULA, train.covariates))
    return pd.DataFrame(
        {str(x): correlation_metrics(test, tests, 0, x) for x in (0.001, 0.01, 0.1, 1)}
    ).T


def largest_sites(study: Sample, count: int) -> Sample:
    return study.rows(np.isin(study.sites, pd.Series(study.sites).value_counts().index[:count]))


def worst_counts(study: Sample, rng: np.random.Generator) -> pd.DataFrame:
    """Find the largest ratio of a held-out count to the most that its edge has in any raw scan."""
    study = unpacked(study)
    most, participants = study.edges.max(axis=0), len(set(study.participants))
    found = {}
    for name, share in {"70% fitted": 0.3, "50 fitted": 1 - 50 / participants}.items():
        held_out = hold_out(study, share, int(rng.integers(2**31)))
        model = SLACC(20, measure="counts").fit(**study.rows(~held_out).arguments)
        counts = model.transform(**study.rows(held_out).arguments)
        found[name] = (counts[:, most > 0] / most[most > 0]).max()
    return pd.DataFrame({"worst_ratio": found})


def few_counts(study: Sample, rng: np.random.Generator) -> pd.DataFrame:
    """Fit to 50 participants. Evaluate all the others, and as many as the usual split holds out."""
    total = len(set(study.participants))
    evaluated = round(0.3 * total)
    some = study.rows(hold_out(study, (50 + evaluated) / total, int(rng.integers(2**31))))
    tables = {
        "all others": evaluated_split(study, ["counts"], "", rng, held_out_share=1 - 50 / total),
        "30%": evaluated_split(
            some, ["counts"], "", rng, held_out_share=evaluated / (50 + evaluated)
        ),
    }
    return pd.concat(
        table.rename(index=lambda name, key=key: f"{name}, {key}") for key, table in tables.items()
    )


def demo(rng: np.random.Generator) -> Sample:
    with tempfile.TemporaryDirectory() as folder:
        write_demo(Path(folder), 200, int(rng.integers(2**31)))
        study = read_study(Path(folder) / "subjects.tsv")
    return Sample(Layout(30, True).edges(study.connectomes), study.sites, study.covariates)


def studies(data: Path, downloads: Path) -> dict[str, Draw]:
    both, few = ["fisher-z", "spectral"], "age + diagnosis"
    return {
        "abide": lambda rng: evaluated_split(
            abide_matrices(data), [*both, "matrix-log"], FORMULA, rng
        ),
        "4-sites": lambda rng: evaluated_split(
            some_sites(abide_matrices(data), 4, rng), both, few, rng
        ),
        "largest-sites": lambda rng: evaluated_split(
            largest_sites(abide_matrices(data), 4), both, FORMULA, rng
        ),
        "no-global-signal": lambda rng: evaluated_split(
            abide_without_global_signal(data, downloads), both, FORMULA, rng
        ),
        "large": lambda rng: evaluated_split(
            large_study(rng), both, "age", rng, held_out_share=0.12
        ),
        "55-regions": lambda rng: evaluated_split(
            merged_regions(abide_matrices(data), 2, rng), both, FORMULA, rng
        ),
        "22-regions": lambda rng: evaluated_split(
            merged_regions(abide_matrices(data), 5, rng), both, FORMULA, rng
        ),
        "offsets": lambda rng: offsets(abide_matrices(data), rng),
        "demo": lambda rng: evaluated_split(demo(rng), both, "age + sex + diagnosis", rng),
        "counts": lambda rng: evaluated_split(
            corr(data, "structural"), ["counts"], "", rng, one_scan=True
        ),
        "few-counts": lambda rng: few_counts(corr(data, "structural"), rng),
        "worst-counts": lambda rng: worst_counts(corr(data, "structural"), rng),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="results/abide, or for counts CoRR's folder")
    parser.add_argument("study", choices=studies(Path(), Path()))
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--downloads", type=Path, help="ABIDE's files, for no-global-signal")
    options = parser.parse_args()
    draw = studies(options.data, options.downloads)[options.study]
    tables = [draw(np.random.default_rng([2027, k])) for k in range(options.draws)]
    shown = [name for name in SHOWN if name in tables[0]]
    print(pd.concat(tables)[shown].groupby(level=0, sort=False).mean().round(3).T.to_string())
    if "worst_ratio" in shown:
        print("\nThe worst draw:", pd.concat(tables).groupby(level=0).max().round(2), sep="\n")
    if "combat" in tables[0].index:
        gaps = pd.concat([table[shown[:4]] - table.loc["combat", shown[:4]] for table in tables])
        print(
            "\nLess ComBat:",
            gaps.groupby(level=0, sort=False).agg(["mean", "sem"]).round(3),
            sep="\n",
        )


if __name__ == "__main__":
    main()
