"""The figures of docs/patterns.md: replication, the stability rule, calibration and findings."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import FORMULA, abide
from scipy.optimize import linear_sum_assignment

from slacc import SLACC, associations, consensus_patterns, from_correlation, read_study, simulate
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.datasets.simulate import write_demo
from slacc.harmonizing.estimator import options_of, state_of
from slacc.inference.consensus import combine_resamples, resample_patterns
from slacc.inference.patterns import pattern_scores, site_links
from slacc.inference.sandwich import Units
from slacc.inference.selection import compare_candidates
from slacc.model.inputs import Inputs, Sample
from slacc.model.splits import hold_out

Rows = Iterator[dict[str, Any]]
SEED = 2027


def effective_regions(patterns: Floats) -> Floats:
    """Return each pattern's effective number of regions, which is m for m equal loadings."""
    return 1 / (patterns**4).sum(axis=0)


def checked(sample: Sample) -> Inputs:
    return sample.inputs()


def fitted(sample: Sample, count: int, formula: str | None = FORMULA) -> SLACC:
    return SLACC(count, formula=formula, harmonization="paper").fit(**sample.arguments)


def halves(sample: Sample, draw: int) -> list[Sample]:
    held_out = hold_out(sample, 0.5, [SEED, draw])
    return [sample.rows(held_out), sample.rows(~held_out)]


def simulated(n: int, draw: int, truth: int, scenario: int = 1) -> tuple[Sample, Floats]:
    rng = np.random.default_rng([SEED, n, draw, truth])
    study = simulate(n, scenario=scenario, random_state=rng, truth_seed=truth)
    edges = Layout(len(study.patterns)).edges(study.connectomes)
    return Sample(edges, study.sites, study.covariates), study.patterns


def demo(draw: int) -> Sample:
    with tempfile.TemporaryDirectory() as folder:
        write_demo(Path(folder), 200, SEED + draw)
        study = read_study(Path(folder) / "subjects.tsv")
    edges = Layout(len(study.regions)).edges(from_correlation(study.connectomes))
    return Sample(edges, np.asarray(study.sites), study.covariates)


def explained(patterns: Floats, sample: Sample) -> float:
    """The share of the edges' variance in the patterns' span."""
    basis, _ = np.linalg.qr(Layout(len(patterns)).outer(patterns))
    centered = sample.edges - sample.edges.mean(axis=0)
    return float(((centered @ basis) ** 2).sum() / (centered**2).sum())


def compared(first: Floats, second: Floats, other: Sample) -> dict[str, float]:
    cosines, both = np.abs(first.T @ second), np.hstack([first, second])
    best = np.concatenate([cosines.max(axis=0), cosines.max(axis=1)])
    paired = cosines[linear_sum_assignment(cosines, maximize=True)]
    return {
        "patterns": len(best) / 2,
        "fewest": min(cosines.shape),
        "matched at 0.8": (best >= 0.8).mean(),
        "at 0.9": (best >= 0.9).mean(),
        "one to one at 0.8": 2 * (paired >= 0.8).sum() / len(best),
        "effective regions": float(np.median(effective_regions(both))),
        "held-out variance": explained(first, other),
    }


def replication(sample: Sample, draw: int) -> Rows:
    """Patterns found separately in two disjoint halves of ABIDE."""
    parts = halves(sample, draw)
    model = SLACC(40)
    first, second = (fitted(part, 40).patterns_ for part in parts)
    yield {"case": "one fit"} | compared(first, second, parts[1])
    runs = [
        [resample_patterns(options_of(model), checked(p), k, 0) for k in range(12)] for p in parts
    ]
    refits = [[{"refit": each["refit"]} for each in run] for run in runs]
    for name, resamples in {"refit": refits, "auto": runs}.items():
        a, b = (combine_resamples(each, Layout(len(first))) for each in resamples)
        rotated = {"rotated": np.mean([a.method == "rotation", b.method == "rotation"])}
        yield {"case": name} | compared(a.patterns, b.patterns, parts[1]) | rotated


def rotation(sample: Sample, draw: int) -> Rows:
    """The same for the rotation alone, which is quick enough for many draws."""
    parts = halves(sample, draw)
    for count in (20, 40):
        a, b = (consensus_patterns(SLACC(count), **p.arguments, method="rotation") for p in parts)
        yield {"case": f"L = {count}"} | compared(a.patterns, b.patterns, parts[1])


def recovery(_: Sample, draw: int) -> Rows:
    """The consensus of 10 patterns on Simulation 1, and on noise."""
    for name, truth in {"default truth": 0, "a new truth each draw": 100 + draw}.items():
        study, patterns = simulated(300, draw, truth)
        found = consensus_patterns(SLACC(10), **study.arguments).patterns
        true = int((np.abs(patterns.T @ found).max(axis=1, initial=0) >= 0.9).sum())
        extra = found.shape[1] - true
        yield {"case": name, "true": true, "extra": extra, "success": true == 5 and extra <= 1}
    noise = replace(study, edges=np.random.default_rng([SEED, draw]).normal(size=study.edges.shape))
    yield {
        "case": "noise",
        "extra": len(consensus_patterns(SLACC(10), **noise.arguments).stability),
    }


def curve_of(sample: Sample, candidates: list[int]) -> pd.DataFrame:
    return compare_candidates(options_of(SLACC()), checked(sample), candidates, stability=3)


def selection(_: Sample, draw: int) -> Rows:
    """The stability rule, with 3 halvings."""
    fine, coarse = list(range(2, 13)), [3, 6, 14, 24]
    for name, (study, truth, lists) in {
        "Simulation 1": (simulated(300, draw, 0)[0], 5, [fine]),
        "Simulation 1, new truths": (simulated(300, draw, 100 + draw)[0], 5, [fine]),
        "demo": (demo(draw), 6, [fine, coarse]),
    }.items():
        curve = curve_of(study, sorted({count for each in lists for count in each}))
        for each in lists:
            error = abs(curve.loc[each, "stability"].idxmax() - truth)
            case = f"{name}, {each[0]} to {each[-1]}"
            yield {"case": case, "exact": error == 0, "within one": error <= 1}


def planted(rng: np.random.Generator, n: int, balanced: bool, scans: int) -> dict[str, Any]:
    """20 regions, 4 patterns, and 4 sites whose spreads differ threefold.

    `x` adds 0.5 to every score, and `null` and `group` nothing. Unbalanced, the sites differ in
    size, the covariates differ by site, and the smallest site varies most in both.
    """
    patterns = np.kron(np.eye(4), np.ones((5, 1))) / np.sqrt(5)
    shares = [0.25] * 4 if balanced else [0.5, 0.25, 0.15, 0.1]
    site = np.repeat(np.arange(4), np.round(np.multiply(shares, n)).astype(int))
    tilt, spread = site * (not balanced), np.array([0.6, 1, 1.3, 1.8])[site, None]
    x, null = rng.normal(0.5 * tilt, 1 + 0.3 * tilt, (2, n))
    group = np.where(rng.random(n) < 0.5 - 0.1 * tilt, "patient", "control")
    own = 0.5 * x[:, None] + rng.normal(0, 1, (4, 4))[site] + spread * rng.normal(0, 2, (n, 4))
    person = np.repeat(np.arange(n), rng.integers(1, scans + 1, n))
    scores = own[person] + spread[person] * rng.normal(0, 1, (len(person), 4))
    edges = rng.normal(scores @ Layout(20).outer(patterns).T, 0.3 * spread[person])
    covariates = pd.DataFrame({"x": x, "null": null, "group": group}).iloc[person]
    labels = {"sites": site[person], "subjects": person}
    return {"X": edges, "covariates": covariates.reset_index(drop=True), **labels}


def calibration(_: Sample, draw: int) -> Rows:
    """The model is fitted to the same scans, with all three covariates in its formula."""
    for n, balanced, scans in product((100, 500), (True, False), (1, 4)):
        rng = np.random.default_rng([SEED, draw, n, balanced, scans])
        data = planted(rng, n, balanced, scans)
        model = SLACC(4, harmonization="paper").fit(**data)
        terms = dict(iter(associations(model, **data).groupby("term")))
        yield {
            "case": f"n = {n}, {'' if balanced else 'un'}balanced, up to {scans} scans",
            "null number": (terms["null"]["p"] < 0.05).mean(),
            "null category": (terms["group"]["p"] < 0.05).mean(),
            "coverage": ((terms["x"]["low"] < 0.5) & (terms["x"]["high"] > 0.5)).mean(),
        }


def overfitted(sample: Sample, draw: int) -> Rows:
    """Null covariates in the formula of models that have weak or spare patterns."""
    rng = np.random.default_rng([SEED, draw])
    large = np.flatnonzero(np.isin(sample.sites, ["NYU", "UM", "USM"]))
    real = sample.rows(np.isin(np.arange(len(sample.sites)), rng.choice(large, 100, False)))
    small = planted(rng, 100, True, 1)
    for name, (study, count) in {
        "Simulation 1, n = 100, L = 5": (simulated(100, draw, 0)[0], 5),
        "Simulation 1, n = 100, L = 10": (simulated(100, draw, 0)[0], 10),
        "Simulation 1, n = 500, L = 5": (simulated(500, draw, 0)[0], 5),
        "Simulation 1, n = 500, L = 10": (simulated(500, draw, 0)[0], 10),
        "20 regions, n = 100, L = 8": (Sample(small["X"], small["sites"], small["covariates"]), 8),
        "ABIDE, n = 100, L = 20": (real, 20),
    }.items():
        nulls = {f"z{k}": rng.normal(size=len(study.sites)) for k in range(3)}
        study = replace(study, covariates=study.covariates.select_dtypes("number").assign(**nulls))
        model = fitted(study, count, None)
        # Reversed, they are not known as the model's own, and nothing is widened.
        choices = {"widened": None, "not widened": model.patterns_[:, ::-1]}
        tables = {k: associations(model, **study.arguments, patterns=v) for k, v in choices.items()}
        rates = {k: (t["p"][t["term"].isin(nulls)] < 0.05).mean() for k, t in tables.items()}
        yield {"case": name} | rates


def confirmed(part: Sample, other: Sample) -> Iterator[pd.DataFrame]:
    """What one half finds, tested on the same patterns in the other."""
    stable = consensus_patterns(fitted(part, 40), **part.arguments, method="rotation")
    sources: dict[str, Any] = {"consensus": stable, "one fit of 20": fitted(part, 20)}
    for name, source in sources.items():
        here, there = (associations(source, **each.arguments) for each in (part, other))
        found, same = here["q"] < 0.05, here["effect"] * there["effect"] > 0
        counts = {"found": found, "same sign": found & same}
        counts["and p < 0.05"] = found & same & (there["p"] < 0.05)
        yield pd.DataFrame({"patterns": name, "term": here["term"], **counts})


def findings(sample: Sample, draws: int) -> None:
    """On everyone's consensus patterns; and in halves, on those that the other half found."""
    model = fitted(sample, 40)
    started = time.process_time()
    stable = consensus_patterns(model, **sample.arguments)
    print(f"{len(stable.stability)} by {stable.method}, {time.process_time() - started:.0f} CPU s")
    table = associations(stable, **sample.arguments)
    inputs = checked(sample)
    scores = pattern_scores(state_of(model), inputs, stable.patterns)
    links = site_links(state_of(model), inputs, scores, Units.of(inputs))
    print(
        "Site:", (links["site_p"] < 0.05).sum(), links["site_share"].describe().round(3).to_dict()
    )
    print(table.assign(found=table["q"] < 0.05).groupby("term")["found"].sum().to_string())
    parts = [half for draw in range(draws) for half in halves(sample, draw)]
    within = [associations(stable, **part.arguments) for part in parts]
    agree = np.array([(t["p"] < 0.05) & (t["effect"] * table["effect"] > 0) for t in within])
    signs = np.array([t["effect"] * table["effect"] > 0 for t in within])
    table["both signs"] = signs.reshape(draws, 2, -1).all(axis=1).mean(axis=0)
    table["both p"] = agree.reshape(draws, 2, -1).all(axis=1).mean(axis=0)
    table["stability"] = stable.stability[table["pattern"] - 1]
    leading = np.argsort(-np.abs(stable.patterns), axis=0)[:3].T + 1
    table["rows of regions.tsv"] = [leading[k - 1].tolist() for k in table["pattern"]]
    chosen = table[table["term"].isin(["age", "diagnosis"]) & (table["q"] < 0.05)]
    print(chosen.sort_values(["term", "p"]).to_string(index=False, float_format="{:.3g}".format))

    single = associations(fitted(sample, 20), **sample.arguments)
    print("One fit of 20:", (single["q"] < 0.05).groupby(single["term"]).sum().to_dict())
    rows = [row for k, part in enumerate(parts) for row in confirmed(part, parts[k ^ 1])]
    print(f"Summed over {len(parts)} halves:")
    print(pd.concat(rows).groupby(["patterns", "term"]).sum().to_string())


def curve(sample: Sample, _: int) -> None:
    started = time.process_time()
    print(curve_of(sample, [10, 20, 30, 41, 55, 73, 90]).round(2).to_string())
    print(f"{time.process_time() - started:.0f} CPU s")


REPEATED: dict[str, Callable[[Sample, int], Rows]] = {
    each.__name__: each
    for each in (replication, rotation, recovery, selection, calibration, overfitted)
}
PRINTED = {"findings": findings, "curve": curve}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the workflow's results/abide")
    parser.add_argument("study", choices=[*REPEATED, *PRINTED])
    parser.add_argument("--draws", type=int, default=3)
    options = parser.parse_args()
    sample = abide(options.results)
    if options.study in PRINTED:
        PRINTED[options.study](sample, options.draws)
        return
    rows = [row for draw in range(options.draws) for row in REPEATED[options.study](sample, draw)]
    table = pd.DataFrame(rows).set_index("case").astype(float)
    print(table.groupby("case", sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
