"""The pooled map on Fisher z: small studies, an ablation, and added sites."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import FORMULA, abide, some_sites

from slacc import SLACC
from slacc.evaluation.compare import Methods
from slacc.evaluation.statistics import mean_f, site_accuracy, standardized_gram, variance_f
from slacc.harmonizing.estimator import estimator_of, state_of
from slacc.model.correction.pooled import PooledCorrection
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import hold_out

Rows = Iterator[dict[str, Any]]


def split(sample: Sample, rng: np.random.Generator) -> tuple[Sample, Sample]:
    held_out = hold_out(sample, 0.3, int(rng.integers(2**31)))
    return sample.rows(~held_out), sample.rows(held_out)


def measured(edges: np.ndarray, sites: np.ndarray) -> dict[str, float]:
    return {
        "mean_f": float(np.median(mean_f(edges, sites))),
        "variance_f": float(np.median(variance_f(edges, sites))),
        "site_accuracy": site_accuracy(standardized_gram(edges, sites), sites, 0)[0],
    }


def first_of_each(sample: Sample, count: int, rng: np.random.Generator) -> Sample:
    """`count` random subjects of each site."""
    ranks = pd.Series(rng.random(len(sample.sites))).groupby(sample.sites).rank()
    return sample.rows((ranks <= count).to_numpy())


def settings(sample: Sample, rng: np.random.Generator) -> Rows:
    """Each figure is the pooled map's less ComBat's."""
    studies = {
        "3 sites": some_sites(sample, 3, rng),
        "4 sites": some_sites(sample, 4, rng),
        "12 subjects a site": first_of_each(sample, 12, rng),
    }
    for name, study in studies.items():
        train, test = split(study, rng)
        methods = Methods.fit(ModelOptions(30, formula="age + diagnosis"), train).harmonizers
        ours, combat = (measured(methods[m](test), test.sites) for m in ("slacc-pooled", "combat"))
        yield {"case": name} | {key: ours[key] - combat[key] for key in ours}


def ablation(sample: Sample, rng: np.random.Generator) -> Rows:
    """The pooled map with its patterns replaced. Each figure is less the fitted patterns'."""
    train, test = split(sample, rng)
    model = SLACC(73, formula=FORMULA).fit(**train.arguments)
    usual = measured(model.transform(**test.arguments), test.sites)
    fitted = state_of(model)
    data = fitted.observe(train.inputs())
    for name, patterns in {
        "random patterns": rng.normal(size=model.patterns_.shape),
        "no patterns": np.zeros_like(model.patterns_),
    }.items():
        pooled = PooledCorrection.fit(data, patterns, model.noise_variances_, fitted.varying)
        model = estimator_of(replace(fitted, pooled=pooled))
        found = measured(model.transform(**test.arguments), test.sites)
        yield {"case": name} | {key: found[key] - usual[key] for key in usual}


def added_sites(sample: Sample, rng: np.random.Generator) -> Rows:
    """A site's held-out squared offset from the others, as a share of that in a joint fit."""
    train, test = split(sample, rng)
    joint = SLACC(73, formula=FORMULA).fit(**train.arguments).transform(**test.arguments)
    names, counts = np.unique(train.sites, return_counts=True)
    for site in [rng.choice(names), rng.choice(names[counts >= 40])]:
        own, inside = train.rows(train.sites == site), test.sites == site
        rest = SLACC(73, formula=FORMULA).fit(**train.rows(train.sites != site).arguments)
        sizes = [3, 5, 10, 20, 40] if len(own.sites) >= 40 else []
        given = {f"{size} subjects": first_of_each(own, size, rng) for size in sizes}
        results = {
            name: rest.add_sites(**part.arguments).transform(**test.arguments)
            for name, part in ({"all its subjects": own} | given).items()
        }
        for name, edges in ({"not harmonized": test.edges} | results).items():
            offsets = [
                ((e[inside].mean(0) - e[~inside].mean(0)) ** 2).mean() for e in (edges, joint)
            ]
            yield {"case": name, "ratio": offsets[0] / offsets[1]}


STUDIES: dict[str, Callable[[Sample, np.random.Generator], Rows]] = {
    "settings": settings,
    "ablation": ablation,
    "added-sites": added_sites,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the workflow's results/abide")
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--draws", type=int, default=10)
    options = parser.parse_args()
    sample, study = abide(options.results), STUDIES[options.study]
    draws = (study(sample, np.random.default_rng([2026, draw])) for draw in range(options.draws))
    table = pd.DataFrame([row for rows in draws for row in rows])
    print(table.groupby("case", sort=False).agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    main()
