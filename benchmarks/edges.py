"""Measure the error rates, power and speed of the tests of associations."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import abide, abide_matrices, corr
from scipy import stats

from slacc import SLACC, edge_associations
from slacc._utils import Floats, Integers
from slacc.checking import holding
from slacc.connectivity.edges import Layout
from slacc.connectivity.graphs import MEASURES, graph_measures
from slacc.evaluation.statistics import site_residuals
from slacc.inference.contrasts import Choices, tabulated
from slacc.inference.edges import Analysis, edge_labels
from slacc.inference.levels import LEVELS, association_tables
from slacc.model.inputs import Inputs
from slacc.options import AssociationOptions

Rng = np.random.Generator

FLIPS = 199  # a draw; p <= 0.05 is then a test of exactly 5%
LAYOUT = Layout(24)
PLANTED = 5  # edges


@dataclass(frozen=True)
class Study:
    """A study in which the covariate `x` has no effect."""

    edges: Floats
    covariates: pd.DataFrame
    sites: Any = None
    subjects: Any = None
    families: Any = None
    effect: float = 0  # what is planted to measure the power
    between: list[str] = field(default_factory=list)


Draw = Callable[[Path, Rng], Study]


@cache
def standard_noise(results: Path) -> Floats:
    """ABIDE's Fisher z, without each site's mean and with a standard deviation of 1."""
    sample = abide(results)
    residuals = site_residuals(sample.edges, sample.sites)
    return residuals / residuals.std(axis=0)


def noise(results: Path, rng: Rng, *counts: int) -> list[Floats]:
    """Draw groups of different scans, with the edges among 24 regions chosen at random."""
    edges = standard_noise(results)
    whole = Layout.of_edges(edges.shape[1])
    regions = rng.choice(whole.n_regions, LAYOUT.n_regions, replace=False)
    columns = np.isin(whole.pairs[0], regions) & np.isin(whole.pairs[1], regions)
    drawn = edges[np.ix_(rng.choice(len(edges), sum(counts), replace=False), columns)]
    return np.split(drawn, np.cumsum(counts)[:-1])


def groups(
    results: Path, rng: Rng, n: int, patients: int, spread: float, effect: float, n_sites: int = 2
) -> Study:
    """Unrelated participants, of whom the patients have `spread` times the controls' deviations."""
    x = 1.0 * (np.arange(n) < patients)
    edges = noise(results, rng, n)[0] * np.where(x, spread, 1)[:, None]
    return Study(edges, pd.DataFrame({"x": x}), np.arange(n) % n_sites, effect=effect)


def numeric(results: Path, rng: Rng, growth: float = 0) -> Study:
    """A numeric term, along which the spread grows, and a correlated term that has an effect."""
    x = rng.normal(size=100)
    z = x + 1.5 * rng.normal(size=100)
    edges = noise(results, rng, 100)[0] * np.exp(growth * x)[:, None] + z[:, None]
    return Study(edges, pd.DataFrame({"x": x, "z": z}), np.arange(100) % 4, effect=0.5)


def noisy_site(results: Path, rng: Rng) -> Study:
    """Half of one site are patients, and a tenth of three others, which are a third as noisy."""
    sites = np.arange(160) // 40
    x = 1.0 * (np.arange(160) % np.where(sites, 10, 2) == 0)
    edges = noise(results, rng, 160)[0] * np.where(sites, 1, 3)[:, None]
    return Study(edges, pd.DataFrame({"x": x}), sites, effect=2)


def three_groups(results: Path, rng: Rng) -> Study:
    """The joint test of groups of 15, 30 and 55, of which the first has 1.5 times the spread."""
    x = np.repeat(["a", "b", "c"], [15, 30, 55])
    edges = noise(results, rng, 100)[0] * np.where(x == "a", 1.5, 1)[:, None]
    return Study(edges, pd.DataFrame({"x": x}), np.arange(100) % 2)


def twins(results: Path, rng: Rng) -> Study:
    """60 pairs share a numeric term and 60% of the variance."""
    shared, own = noise(results, rng, 60, 120)
    family = np.arange(120) // 2
    edges = 0.6**0.5 * shared[family] + 0.4**0.5 * own
    covariates = pd.DataFrame({"x": rng.normal(size=60)[family]})
    return Study(edges, covariates, family % 2, families=family, effect=0.55)


def visits(own: Floats, rng: Rng, eagerness: Any = 0.6) -> tuple[Integers, Integers]:
    """List the participant and visit of each scan. Those with 10 weak edges return less often."""
    level = stats.zscore(own[:, -10:].mean(axis=1))
    back = np.flatnonzero(level + rng.normal(size=len(own)) >= -eagerness)
    return np.r_[np.arange(len(own)), back], np.repeat([0, 1], [len(own), len(back)])


def dropouts(results: Path, rng: Rng) -> Study:
    """80 participants at two visits with noise of 0.7, of whom about a third do not return."""
    own, errors = noise(results, rng, 80, 160)
    person, visit = visits(own, rng)
    edges = own[person] + 0.7 * errors[: len(person)]
    return Study(edges, pd.DataFrame({"x": 1.0 * visit}), person % 2, person, effect=0.65)


def followed_patients(results: Path, rng: Rng) -> Study:
    """40 patients are scanned twice and 40 controls once, and the visit has an effect."""
    own, errors = noise(results, rng, 80, 120)
    person, visit = np.r_[:80, :40], np.repeat([0.0, 1.0], [80, 40])
    covariates = pd.DataFrame({"x": 1.0 * (person < 40), "visit": visit})
    return Study(0.7 * own[person] + errors + visit[:, None], covariates, person % 2, person)


def mixture(results: Path, rng: Rng, tested: str, missing: float = 0) -> Study:
    """Siblings, dropouts, a small group that varies more, noisy sites, and effects of the rest.

    Patients drop out more often than controls. A share `missing` of each scan's regions is lost.
    """
    shared, own, errors = noise(results, rng, 90, 140, 280)
    family = np.r_[np.arange(90), np.arange(50)]
    ill = np.arange(90)[family] % 5 == 0
    own = (0.5**0.5 * shared[family] + 0.5**0.5 * own) * np.where(ill, 1.5, 1)[:, None]
    person, visit = visits(own, rng, np.where(ill, 0, 1))
    sites = family[person] % 3
    edges = (own[person] + 0.7 * errors[: len(person)]) * np.array([1, 1, 1.6])[sites, None]
    age = rng.uniform(20, 60, 90)[family][person] + visit * rng.uniform(1, 4, len(person))
    terms = {"group": 1.0 * ill[person], "visit": 1.0 * visit, "age": age / 10}
    if tested == "group:visit":
        terms[tested] = terms["group"] * visit
    covariates = pd.DataFrame(terms).rename(columns={tested: "x"})
    edges += covariates.drop(columns="x").to_numpy().sum(axis=1, keepdims=True) / 2
    gone = rng.random((len(person), LAYOUT.n_regions)) < missing * (1 + ill[person, None])
    edges[gone[:, LAYOUT.pairs[0]] | gone[:, LAYOUT.pairs[1]]] = np.nan
    between = ["x"] if tested == "age" else []
    return Study(edges, covariates, sites, person, family[person], between=between)


def made_up_group(sites: Any, rng: Rng, subjects: Any = None) -> pd.DataFrame:
    """Draw a group that is 20% of the participants at half of the sites, and 80% at the others."""
    names, site = np.unique(sites, return_inverse=True)
    shares = np.where(rng.permutation(len(names)) % 2, 0.8, 0.2)
    person = np.arange(len(site)) if subjects is None else pd.factorize(subjects)[0]
    return pd.DataFrame({"x": 1.0 * (rng.random(person.max() + 1)[person] < shares[site])})


def first_regions(packed: Floats) -> Floats:
    """Take the edges among the first 24 regions out of lower triangles that have the diagonal."""
    rows, columns = Layout.of_edges(packed.shape[1], diagonal=True).pairs
    return packed[:, (rows != columns) & (rows < LAYOUT.n_regions)]


def whole_abide(results: Path, rng: Rng, formula: str | None = None) -> Study:
    """All of ABIDE's scans and sites. With a formula, they are harmonized anew in each draw."""
    sample = abide_matrices(results)
    edges = first_regions(sample.edges)
    covariates = made_up_group(sample.sites, rng)
    if formula is not None:
        model = SLACC(3, formula=formula, measure="correlation")
        edges = model.fit_transform(edges, sites=sample.sites, covariates=covariates)
    return Study(np.arctanh(edges), covariates, sample.sites)


def repeated(folder: Path, rng: Rng, name: str = "functional") -> Study:
    """CoRR's own repeated scans, as Fisher z or as the square roots of counts."""
    sample = corr(folder, name)
    edges = (np.arctanh if name == "functional" else np.sqrt)(first_regions(sample.edges))
    covariates = made_up_group(sample.sites, rng, sample.subjects)
    return Study(edges, covariates, sample.sites, sample.subjects)


DESIGNS: dict[str, Draw] = {
    "classical": partial(groups, n=100, patients=50, spread=1, effect=0.85),
    "classical-unbalanced": partial(groups, n=100, patients=20, spread=1, effect=1.05),
    "classical-numeric": numeric,
    "twins": twins,
    "dropouts": dropouts,
    "small-group": partial(groups, n=100, patients=20, spread=1.5, effect=1.7),
    "five-patients": partial(groups, n=50, patients=5, spread=1.5, effect=4, n_sites=1),
    "twelve-participants": partial(groups, n=12, patients=6, spread=1.5, effect=5),
    "growing-spread": partial(numeric, growth=0.4),
    "noisy-site": noisy_site,
    "three-groups": three_groups,
    "followed-patients": followed_patients,
    "mixed-group": partial(mixture, tested="group"),
    "mixed-visit": partial(mixture, tested="visit"),
    "mixed-age": partial(mixture, tested="age"),
    "mixed-interaction": partial(mixture, tested="group:visit"),
    "mixed-missing": partial(mixture, tested="group", missing=0.03),
    "abide": whole_abide,
    "harmonized": partial(whole_abide, formula=""),
    "harmonized-kept": partial(whole_abide, formula="x"),
    "corr": repeated,
    "corr-counts": partial(repeated, name="structural"),
}


# The sizes of the groups, and the formula whose last term is compared in every pair of them.
PAIRS = {
    "pairs-of-three": ((15, 30, 55), "age + x"),
    "pairs-of-five": ((20, 20, 20, 20, 40), "age + x"),
    "pairs-of-slopes": ((25, 35, 60), "age * x"),
}


def analysis_of(study: Study, seed: int) -> Analysis:
    inputs = Inputs.of(study.edges, study.sites, study.covariates, False, study.subjects, True)
    others = [(f"`{name}`",) for name in study.covariates if name != "x"]
    choices = Choices(study.between)
    analysis = Analysis(inputs, None, study.families, choices, FLIPS, seed, untested=others)
    analysis.terms = analysis.terms[:1]
    return analysis


def regions_in(networks: Integers) -> pd.DataFrame:
    """Describe regions that have these networks."""
    return pd.DataFrame({"name": range(len(networks)), "network": networks.astype(str)})


def false_findings(study: Study, seed: int) -> dict[str, float]:
    """Say at which levels a study without an effect has a finding."""
    analysis = analysis_of(study, seed)
    regions = regions_in(np.arange(LAYOUT.n_regions) // 6)
    tables = association_tables(analysis, regions, AssociationOptions(threshold=0.01), {})
    # The scores of patterns are weighted sums of edges. These have 8 regions each.
    loadings = np.random.default_rng(0).random((LAYOUT.n_regions, 10)).argsort(axis=0) < 8
    scores = np.nan_to_num(study.edges - np.nanmean(study.edges, axis=0)) @ LAYOUT.outer(
        1.0 * loadings
    )
    patterns = tabulated([analysis.terms[0].model.estimate(scores).table()])
    edges = tables["edges.tsv"]
    return {
        "edges p<.05": (edges["p"].dropna() < 0.05).mean(),
        "edges": (edges["p_fwe"] <= 0.05).any(),
        "fdr": (edges["q"] < 0.05).any(),
        "components": (tables["components.tsv"]["p_fwe"] <= 0.05).any(),
        "networks": (tables["networks.tsv"]["p_fwe"] <= 0.05).any(),
        "patterns": (patterns["q"] < 0.05).any(),
        "connectome": (tables["connectome.tsv"]["p"] <= 0.05).any(),
        "sites": (edges["p_sites"] <= 0.05).any(),
        "one result's sites": (tables["agreement.tsv"]["p_heterogeneity"].dropna() <= 0.05).mean(),
    }


def false_pairs(results: Path, seed: int, case: str) -> dict[str, float]:
    """Say at which levels any pair of groups differs, in a study whose groups are alike.

    The first group has 1.5 times the spread, in its edges and in its graph measures.
    """
    sizes, formula = PAIRS[case]
    rng = np.random.default_rng([2, seed])
    x = np.repeat(np.arange(len(sizes)), sizes).astype(str)
    covariates = pd.DataFrame({"x": x, "age": rng.normal(size=len(x))})
    edges = noise(results, rng, len(x))[0]
    spread = np.where(x == "0", 1.5, 1)[:, None]
    graphs = graph_measures(edges + rng.normal(size=LAYOUT.n_edges))
    graphs = (graphs - graphs.mean(axis=0)) * spread
    inputs = Inputs.of(edges * spread + 3, np.arange(len(x)) % 2, covariates, False)
    # With fewer flips, the correction for the levels would make the headline too careful.
    analysis = Analysis(inputs, formula, None, Choices(pairwise=True), 999, seed)
    analysis.terms = [each for each in analysis.terms if each.source == analysis.terms[-1].source]
    regions = regions_in(np.arange(LAYOUT.n_regions) // 6)
    options = AssociationOptions(threshold=0.01)
    measures = pd.DataFrame(graphs, columns=list(MEASURES))
    tables = association_tables(analysis, regions, options, {}, measures)
    found = {}
    for level, (name, _) in LEVELS.items():
        if name in tables:
            pairs = tables[name][tables[name]["term"] != analysis.terms[0].term]
            found[level] = (pairs["p_fwe"] <= 0.05).any()
    return found | {"headline": (tables["terms.tsv"]["p_overall"] < 0.05).any()}


def power(study: Study, seed: int) -> float:
    """Plant the design's effect in five edges, and return the share that is found family-wise."""
    if not study.effect:
        return np.nan
    edges = study.edges.copy()
    edges[:, :PLANTED] += study.effect * study.covariates[["x"]].to_numpy()
    analysis = analysis_of(replace(study, edges=edges), seed)
    table = analysis.test(edges, edge_labels(analysis.inputs.layout, None), "edges")
    return float((table["p_fwe"][:PLANTED] <= 0.05).mean())


def rates(draw: Draw, data: Path, draws: int) -> pd.Series:
    """Return the percentage of false findings at each level, and the power."""
    rows = []
    for seed in range(draws):
        study = draw(data, np.random.default_rng([1, seed]))
        rows.append(false_findings(study, seed) | {"power": power(study, seed)})
    return 100 * pd.DataFrame(rows, dtype=float).mean()


def speed(results: Path) -> dict[str, float]:
    """Time 5,000 sign flips of three terms, in the edges and at every level, and the graphs."""
    sample = abide(results)
    covariates = sample.covariates[["age", "sex", "diagnosis"]]
    started = time.process_time()
    edge_associations(sample.edges, sites=sample.sites, covariates=covariates)
    edges = time.process_time() - started
    inputs = Inputs.of(sample.edges, sample.sites, covariates, False)
    regions = regions_in(np.arange(110) % 7)
    association_tables(Analysis(inputs, None, n_flips=5000), regions, AssociationOptions(), {})
    levels = time.process_time() - started - edges
    for block in np.array_split(sample.edges, 20):
        graph_measures(block)
    graphs = time.process_time() - started - edges - levels
    return {"CPU seconds, edges": edges, "all levels": levels, "graph measures": graphs}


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="results/abide, or CoRR's folder for corr")
    parser.add_argument("cases", nargs="+", choices=[*DESIGNS, *PAIRS, "speed", "scale"])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--permutations", type=int, default=5000, help="for scale")
    arguments = parser.parse_args()
    with holding():  # Made-up studies may well get a stop or a note.
        for case in arguments.cases:
            if case == "speed":
                print(speed(arguments.data))
            elif case == "scale":
                print(scale(arguments.permutations))
            elif case in PAIRS:
                rows = [false_pairs(arguments.data, seed, case) for seed in range(arguments.draws)]
                print(case, (100 * pd.DataFrame(rows).mean()).round(1).to_dict(), flush=True)
            else:
                found = rates(DESIGNS[case], arguments.data, arguments.draws)
                print(case, found.round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
