"""Measure the error rates, power, agreement and speed of the tests of edges."""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import abide, abide_matrices, corr
from scipy import stats

from slacc import SLACC, StudyWarning, edge_associations
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.inference.edges import Analysis
from slacc.inference.levels import association_tables
from slacc.model.inputs import Inputs

Rng = np.random.Generator
Study = dict[str, Any]  # the arguments of `edge_associations`
Draw = Callable[[Path, Rng], Study]

PERMUTATIONS = 99  # a draw; p <= 0.05 is then a test of exactly 5%


def made_up_group(sites: Any, rng: Rng, subjects: Any = None) -> Floats:
    """Draw a group that is 20% of the participants at half of the sites, and 80% at the others."""
    names, site = np.unique(sites, return_inverse=True)
    shares = np.where(rng.permutation(len(names)) % 2, 0.8, 0.2)
    person = np.arange(len(site)) if subjects is None else pd.factorize(subjects)[0]
    return (rng.random(person.max() + 1)[person] < shares[site]).astype(float)


def with_group(edges: Floats, sites: Any, rng: Rng, subjects: Any = None) -> Study:
    covariates = pd.DataFrame({"group": made_up_group(sites, rng, subjects)})
    return {"X": edges, "sites": sites, "covariates": covariates, "subjects": subjects}


def without_diagonal(packed: Floats, n_regions: int | None = None) -> Floats:
    """Take the edges among the first regions out of lower triangles that have the diagonal."""
    rows, columns = Layout.of_edges(packed.shape[1], diagonal=True).pairs
    return packed[:, (rows != columns) & (rows < (n_regions or rows.max() + 1))]


real_edges = cache(abide)


def raw(results: Path, rng: Rng) -> Study:
    sample = real_edges(results)
    return with_group(sample.edges, sample.sites, rng)


def correlated(results: Path, rng: Rng, draw: Draw = raw) -> Study:
    """Add a second term that correlates about 0.6 with the group, and has an effect of 1 SD."""
    study = draw(results, rng)
    second = study["covariates"]["group"].to_numpy() + rng.normal(0, 0.6, len(study["X"]))
    study["covariates"]["second"] = second
    study["X"] = study["X"] + np.outer(second / second.std(), study["X"].std(axis=0))
    return study


def unequal_variances(results: Path, rng: Rng) -> Study:
    """Make the group half of a few sites that are three times as noisy, and 5% of the others."""
    sample = real_edges(results)
    noisy = np.isin(sample.sites, rng.choice(np.unique(sample.sites), 4, replace=False))
    group = rng.random(len(noisy)) < np.where(noisy, 0.5, 0.05)
    edges = sample.edges * np.where(noisy, 3, 1)[:, None]
    return {"X": edges, "sites": sample.sites, "covariates": pd.DataFrame({"group": 1.0 * group})}


def missing(results: Path, rng: Rng) -> Study:
    """Take five regions from 60% of the group and 5% of the others, among 40 regions."""
    study = raw(results, rng)
    layout = Layout(40)
    edges = study["X"][:, : layout.n_edges].copy()
    chance = np.where(study["covariates"]["group"], 0.6, 0.05)
    for region in rng.choice(layout.n_regions, 5, replace=False):
        touching = (layout.pairs[0] == region) | (layout.pairs[1] == region)
        edges[np.ix_(rng.random(len(edges)) < chance, touching)] = np.nan
    return study | {"X": edges}


@cache
def harmonized_edges(results: Path) -> Floats:
    sample = abide_matrices(results)
    model = SLACC(20, formula="age + sex + diagnosis", measure="correlation")
    edges = without_diagonal(sample.edges)
    return np.arctanh(model.fit_transform(edges, sites=sample.sites, covariates=sample.covariates))


def harmonized(results: Path, rng: Rng) -> Study:
    """Harmonize once, without the made-up group."""
    return with_group(harmonized_edges(results), abide_matrices(results).sites, rng)


def protected(results: Path, rng: Rng) -> Study:
    """Harmonize 20 regions anew in each draw, with the made-up group in the formula."""
    sample = abide_matrices(results)
    study = with_group(without_diagonal(sample.edges, 20), sample.sites, rng)
    model = SLACC(3, formula="group", measure="correlation")
    return study | {"X": np.arctanh(model.fit_transform(**study))}


def fit_on(results: Path, rng: Rng) -> Study:
    """Fit to those outside the group, as --fit-on does, and harmonize everyone's 20 regions."""
    sample = abide_matrices(results)
    study = with_group(without_diagonal(sample.edges, 20), sample.sites, rng)
    controls = study["covariates"]["group"].to_numpy() == 0
    if pd.Series(controls).groupby(sample.sites).sum().min() < 2:
        return fit_on(results, rng)  # The command refuses such a study.
    model = SLACC(3, measure="correlation").fit(study["X"][controls], sites=sample.sites[controls])
    return study | {"X": np.arctanh(model.transform(study["X"], sites=sample.sites))}


def repeated(folder: Path, rng: Rng, name: str = "functional") -> Study:
    sample = corr(folder, name)
    return with_group(without_diagonal(sample.edges), sample.sites, rng, sample.subjects)


@cache
def harmonized_repeats(folder: Path) -> Floats:
    sample = corr(folder, "functional")
    model = SLACC(20, measure="correlation", missing="keep")
    edges = without_diagonal(sample.edges)
    return np.arctanh(model.fit_transform(edges, sites=sample.sites, subjects=sample.subjects))


def harmonized_repeated(folder: Path, rng: Rng) -> Study:
    """Harmonize CoRR once, without the made-up group."""
    return repeated(folder, rng) | {"X": harmonized_repeats(folder)}


def sparse(folder: Path, rng: Rng) -> Study:
    """Take 24 regions of CoRR's streamline counts, with zeros as missing edges."""
    study = repeated(folder, rng, "structural")
    edges = study["X"][:, : Layout(24).n_edges]
    return study | {"X": np.where(edges == 0, np.nan, np.sqrt(edges))}


def within(folder: Path, rng: Rng) -> Study:
    """Put one scan of each participant, chosen at random, in the group."""
    study = repeated(folder, rng)
    draws = pd.Series(rng.random(len(study["X"])))
    study["covariates"]["group"] = 1.0 * (
        draws == draws.groupby(study["subjects"]).transform("max")
    )
    return study


def visit(folder: Path, rng: Rng) -> Study:
    """Shuffle each participant's scans, and test the first against the later ones."""
    study = repeated(folder, rng)
    order = rng.permutation(len(study["X"]))
    study = {key: study[key][order] for key in ("X", "sites", "subjects")}
    later = pd.Series(study["subjects"]).duplicated()
    return study | {"covariates": pd.DataFrame({"group": 1.0 * later})}


def travelling(_: Path, rng: Rng) -> Study:
    """Simulate 40 participants, each scanned one to four times at random among four sites."""
    subjects = np.repeat(np.arange(40), rng.integers(1, 5, 40))
    sites = rng.integers(4, size=len(subjects))
    edges = 2 * rng.normal(size=(40, 190))[subjects]
    edges += rng.normal(size=edges.shape) * np.array([0.5, 1, 1, 2])[sites, None]
    covariates = pd.DataFrame({"group": 1.0 * (subjects % 2), "age": rng.normal(size=40)[subjects]})
    return {"X": edges, "sites": sites, "covariates": covariates, "subjects": subjects}


def error_rates(draw: Draw, data: Path, draws: int, levels: bool) -> Any:
    """Return the share of false positives for the group, with its standard error."""
    rows = []
    for seed in range(draws):
        study = draw(data, np.random.default_rng([1, seed]))
        study |= {"n_permutations": PERMUTATIONS, "random_state": seed}
        row = {}
        if levels:
            networks = np.arange(Layout.of_edges(study["X"].shape[1]).n_regions) % 7
            inputs = Inputs.of(
                study["X"], study["sites"], study["covariates"], False, study.get("subjects"), True
            )
            analysis = Analysis(inputs, study.get("formula"), PERMUTATIONS, seed)
            tables = association_tables(analysis, networks.astype(str).tolist())
            own = {name: table[table["term"] == "group"] for name, table in vars(tables).items()}
            edges = own["edges"]
            row["components"] = (own["components"]["p_fwe"] <= 0.05).any()
            row["networks"] = (own["networks"]["p_fwe"] <= 0.05).any()
            row["connectome"] = (own["connectome"]["p"] <= 0.05).any()
            row["heterogeneity"] = (own["agreement"]["p_heterogeneity"] < 0.05).mean()
        else:
            edges = edge_associations(**study).query("term == 'group'")
        row["edges at p < 0.05"] = (edges["p"].dropna() < 0.05).mean()
        row["any edge at q < 0.05"] = (edges["q"] < 0.05).any()
        row["family-wise"] = (edges["p_fwe"] <= 0.05).any()
        rows.append(row)
    return pd.DataFrame(rows, dtype=float).agg(["mean", "sem"]).T.round(4)


def bias(results: Path, draws: int, design: str, measure: str) -> pd.DataFrame:
    """Harmonize all regions anew in each draw, and compare the group's z with that in raw edges.

    With `design` "fit-on" the model is fitted outside the group, and otherwise it protects it.
    """
    sample = abide_matrices(results)
    correlations = without_diagonal(sample.edges)
    edges = correlations if measure == "correlation" else np.arctanh(correlations)
    rows: list[dict[str, float]] = []
    seeds = count()
    while len(rows) < draws:
        study = with_group(edges, sample.sites, np.random.default_rng([1, next(seeds)]))
        controls = study["covariates"]["group"].to_numpy() == 0
        if pd.Series(controls).groupby(sample.sites).sum().min() < 2:
            continue
        model = SLACC(20, measure=measure)
        if design == "fit-on":
            model.fit(edges[controls], sites=sample.sites[controls])
            result = model.transform(edges, sites=sample.sites)
        else:
            result = model.fit_transform(**study)
        result = np.arctanh(result) if measure == "correlation" else result
        del study["X"]
        before = edge_associations(np.arctanh(correlations), **study, n_permutations=0)
        after = edge_associations(result, **study, n_permutations=0)
        z = [stats.norm.isf(each["p"] / 2) * np.sign(each["effect"]) for each in (before, after)]
        rows.append(
            {
                "shift of z": (z[1] - z[0]).mean(),
                "raw edges at p < 0.05": (before["p"] < 0.05).mean(),
                "harmonized edges at p < 0.05": (after["p"] < 0.05).mean(),
            }
        )
    return pd.DataFrame(rows).agg(["mean", "sem"]).T.round(4)


def power(draws: int) -> dict[str, float]:
    """Plant 0.7 SD in 20 of 780 edges, in a group that is 20% or 80% of four sites of 100."""
    found = []
    for seed in range(draws):
        rng = np.random.default_rng([1, seed])
        sites = np.repeat(np.arange(4), 100)
        study = with_group(
            rng.normal(size=(400, 780)) + rng.normal(size=(4, 780))[sites], sites, rng
        )
        study["X"][:, :20] += 0.7 * study["covariates"].to_numpy()
        table = edge_associations(**study, n_permutations=999, random_state=seed)
        found.append((table["p_fwe"][:20] < 0.05).mean())
    return {"mean share found": float(np.mean(found)), "least": float(np.min(found))}


def agreement(results: Path) -> dict[str, float]:
    """Return the largest differences from statsmodels, for 45 edges at three sites."""
    from statsmodels.formula.api import ols

    sample = real_edges(results)
    sample = sample.rows(np.isin(sample.sites, np.unique(sample.sites)[:3]))
    formula = "age + diagnosis"
    table = edge_associations(
        sample.edges[:, :45], sites=sample.sites, covariates=sample.covariates, formula=formula
    )
    fits = [
        ols(f"y ~ C(site) + {formula}", sample.covariates.assign(y=y, site=sample.sites)).fit()
        for y in sample.edges[:, :45].T
    ]
    names = ["age", "diagnosis[T.control]"]
    effects = [fit.params[name] for name in names for fit in fits]
    p = [fit.pvalues[name] for name in names for fit in fits]
    return {"effect": (table["effect"] - effects).abs().max(), "p": (table["p"] - p).abs().max()}


def speed(results: Path) -> dict[str, float]:
    """Time 5,000 permutations. Ours test three terms, and nilearn's only diagnosis."""
    from nilearn.mass_univariate import permuted_ols

    sample = real_edges(results)
    covariates = sample.covariates[["age", "sex", "diagnosis"]]
    started = time.process_time()
    edge_associations(sample.edges, sites=sample.sites, covariates=covariates)
    ours = time.process_time() - started

    design = pd.get_dummies(covariates.assign(site=sample.sites), drop_first=True, dtype=float)
    tested = design.filter(like="diagnosis")
    confounds = design.drop(columns=tested.columns).to_numpy()
    started = time.process_time()
    permuted_ols(tested.to_numpy(), sample.edges, confounds, n_perm=5000, random_state=0)
    theirs = time.process_time() - started
    return {"our CPU seconds": ours, "nilearn's": theirs, "ratio": ours / theirs}


def scale(n_permutations: int) -> dict[str, float]:
    """Test two terms in 10,000 memory-mapped scans of 400 regions, at 12 sites."""
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(rng.normal(size=(10_000, 2)), columns=["age", "score"])
    with tempfile.TemporaryFile() as file:
        edges = np.memmap(file, np.float32, "w+", shape=(10_000, Layout(400).n_edges))
        for row in edges:
            rng.random(dtype=np.float32, out=row)
        tracemalloc.start()
        started = time.process_time()
        sites = np.arange(10_000) % 12
        edge_associations(edges, sites=sites, covariates=covariates, n_permutations=n_permutations)
        seconds = time.process_time() - started
    return {"CPU seconds": seconds, "peak GB allocated": tracemalloc.get_traced_memory()[1] / 1e9}


NULL_STUDIES: dict[str, Draw] = {
    "raw": raw,
    "correlated": correlated,
    "unequal-variances": unequal_variances,
    "missing": missing,
    "harmonized": harmonized,
    "harmonized-correlated": partial(correlated, draw=harmonized),
    "harmonized-repeated": harmonized_repeated,
    "protected": protected,
    "fit-on": fit_on,
    "repeated": repeated,
    "counts": partial(repeated, name="structural"),
    "sparse": sparse,
    "within": within,
    "visit": visit,
    "travelling": travelling,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "case", choices=[*NULL_STUDIES, "bias", "power", "agreement", "speed", "scale"]
    )
    parser.add_argument(
        "data",
        type=Path,
        nargs="?",
        help="results/abide, or CoRR's folder for counts, sparse, within, visit and the repeats",
    )
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--levels", action="store_true", help="also test beyond single edges")
    parser.add_argument("--permutations", type=int, default=5000, help="for scale")
    parser.add_argument(
        "--design", choices=["fit-on", "protected"], default="fit-on", help="for bias"
    )
    parser.add_argument(
        "--measure", choices=["correlation", "as-given"], default="correlation", help="for bias"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", StudyWarning)
    if arguments.case == "power":
        print(power(arguments.draws))
    elif arguments.case == "bias":
        print(bias(arguments.data, arguments.draws, arguments.design, arguments.measure))
    elif arguments.case == "scale":
        print(scale(arguments.permutations))
    elif arguments.case == "agreement":
        print(agreement(arguments.data))
    elif arguments.case == "speed":
        print(speed(arguments.data))
    else:
        draw = NULL_STUDIES[arguments.case]
        print(error_rates(draw, arguments.data, arguments.draws, arguments.levels))


if __name__ == "__main__":
    main()
