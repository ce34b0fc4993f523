"""Repeated scans and missing regions: against planted truth, and on real data."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import FORMULA, abide_matrices, corr

from slacc import SLACC
from slacc._utils import Floats, Integers
from slacc.connectivity.edges import Layout
from slacc.evaluation.baselines import fit_combat
from slacc.evaluation.metrics import unpacked, written_metrics
from slacc.evaluation.statistics import filled, site_residuals
from slacc.model.data import Participants
from slacc.model.design import Design
from slacc.model.inputs import Sample
from slacc.model.regression import site_means
from slacc.model.splits import hold_out

Rng = np.random.Generator
SHARED, REGIONS = 0.8, 30  # the share of the variance that is the person's own


def simulated(person: Integers, site: Integers, effect: float, rng: Rng) -> tuple[Sample, Floats]:
    """Five patterns and noise, for each of the sites, the people and the scans."""
    products = Layout(REGIONS).outer(np.linalg.qr(rng.normal(size=(REGIONS, 5)))[0]).T

    def draw(count: int) -> Floats:
        return rng.normal(0, 8, (count, 5)) @ products + rng.normal(size=(count, products.shape[1]))

    offsets = effect * draw(site.max() + 1)
    edges = SHARED**0.5 * draw(person.max() + 1)[person] + (1 - SHARED) ** 0.5 * draw(len(person))
    table = pd.DataFrame(index=range(len(site)))
    scans = Sample(edges + offsets[site], site.astype(str), table, subjects=person)
    return scans, offsets - offsets.mean(axis=0)


def removed(scans: Sample) -> Floats:
    change = scans.edges - SLACC(5).fit_transform(**scans.arguments)
    offsets = site_means(change, scans.sites)
    return offsets - offsets.mean(axis=0)


def chance(_: Path, rng: Rng) -> dict[str, float]:
    """The share of an offset that is pure chance which is removed, with five scans a person."""
    person = np.repeat(np.arange(120), 5)
    scans, _offsets = simulated(person, person % 4, 0, rng)
    apparent = site_means(scans.edges, scans.sites) - scans.edges.mean(axis=0)
    cases = {"by person": scans, "as independent": replace(scans, subjects=None)}
    return {
        k: np.vdot(removed(s), apparent) / np.vdot(apparent, apparent) for k, s in cases.items()
    }


def travellers(_: Path, rng: Rng) -> dict[str, float]:
    """The error of the site offsets, when a tenth of 150 people go to all five sites."""
    person = np.r_[np.arange(135), np.repeat(np.arange(135, 150), 5)]
    site = np.arange(len(person)) % 5
    scans, truth = simulated(person, site, 0.5, rng)
    # The bound knows the true variances: generalized least squares, shrunk by the true prior.
    weighted = Participants(person, SHARED).decorrelate(np.eye(5)[site])
    centered = scans.edges - scans.edges.mean(axis=0)
    best = np.linalg.solve(weighted.T @ np.eye(5)[site] + np.eye(5) / 0.25, weighted.T @ centered)
    found = {
        "by person": removed(scans),
        "as independent": removed(replace(scans, subjects=None)),
        "the bound": best - best.mean(axis=0),
    }
    return {name: float(np.sqrt(np.mean((each - truth) ** 2))) for name, each in found.items()}


def change(_: Path, rng: Rng) -> dict[str, float]:
    """What is kept of a planted change between visits, at a site that may change its scanner."""
    person, visit = np.repeat(np.arange(120), 2), np.tile([0, 1], 120)
    first, found = person % 3 == 0, {}
    for name, moves in {"one scanner": False, "a new scanner": True}.items():
        scans, _offsets = simulated(
            person, np.where(moves & first & (visit == 1), 3, person % 3), 0.5, rng
        )
        planted = 0.5 * rng.standard_normal(scans.edges.shape[1:])
        edges, table = scans.edges + np.outer(visit, planted), pd.DataFrame({"visit": visit})
        result = SLACC(5).fit_transform(**replace(scans, edges=edges, covariates=table).arguments)
        found[name] = (
            np.diff(result[first], axis=0)[::2].mean(axis=0) @ planted / (planted @ planted)
        )
    return found


def longitudinal_combat(train: Sample) -> Callable[[Sample], Floats]:
    """Beer et al. (2020), without covariates, and with variance components by moments.

    A held-out person's own effect is predicted from their scans, as a training person's is.
    """
    names, site = np.unique(train.sites, return_inverse=True)
    edges, participants = filled(train.edges, train.sites), Participants.of(train.participants)
    within = participants.deviations(edges)
    noise = (within**2).sum(axis=0) / (len(edges) - len(participants))
    between = np.maximum(site_residuals(edges, train.sites).var(axis=0) - noise, 0)
    weights = 1 / (noise + participants.scans[:, None] * between)
    members = np.eye(len(names))[site].T
    means = members @ (weights * edges) / (members @ weights)
    grand = members.mean(axis=1) @ means

    def own_effects(values: Floats, whose: Participants) -> Floats:
        return (
            whose.totals(values)[whose.index] * between / (noise + whose.scans[:, None] * between)
        )

    scale = np.sqrt(noise)
    standardized = (edges - grand - own_effects(edges - means[site], participants)) / scale
    shifts, spreads = np.empty_like(means), np.empty_like(means)
    for index in range(len(names)):
        part = standardized[site == index]
        n, mean, variance = len(part), part.mean(axis=0), part.var(axis=0, ddof=1)
        shape = 2 + variance.mean() ** 2 / variance.var()
        rate, spread = variance.mean() * (shape - 1), variance
        for _ in range(30):
            shift = (n * mean.var() * mean + spread * mean.mean()) / (n * mean.var() + spread)
            spread = (rate + ((part - shift) ** 2).sum(axis=0) / 2) / (n / 2 + shape - 1)
        shifts[index], spreads[index] = shift, np.sqrt(spread)

    def harmonize(scans: Sample) -> Floats:
        own = np.searchsorted(names, scans.sites)
        kept = grand + own_effects(
            np.nan_to_num(scans.edges - means[own]), Participants.of(scans.participants)
        )
        return kept + (scans.edges - kept - scale * shifts[own]) / spreads[own]

    return harmonize


def functional(data: Path, rng: Rng) -> dict[str, float]:
    """CoRR's absolute correlations as Fisher z, on held-out people."""
    study = unpacked(corr(data, "functional"))
    held_out, seed = hold_out(study, 0.3, int(rng.integers(2**31))), int(rng.integers(2**31))
    train, test = study.rows(~held_out), study.rows(held_out)
    z_train, z_test = (replace(part, edges=np.arctanh(part.edges)) for part in (train, test))
    design, model = Design.learn("", train.covariates), SLACC(20, formula="", missing="keep")
    results = {
        "raw": test.edges,
        "ComBat": np.tanh(fit_combat(z_train, design)(z_test)),
        "longitudinal ComBat": np.tanh(longitudinal_combat(z_train)(z_test)),
        "fisher-z": np.tanh(model.fit(**z_train.arguments).transform(**z_test.arguments)),
        "spectral": model.set_params(measure="correlation")
        .fit(**train.arguments)
        .transform(**test.arguments),
    }
    shown = ("mean_f", "variance_f", "site_accuracy", "discriminability")
    found = {
        name: written_metrics(edges, test, "spectral", design, seed)
        for name, edges in results.items()
    }
    return {f"{metric}: {name}": each[metric] for metric in shown for name, each in found.items()}


def missing(data: Path, rng: Rng) -> dict[str, float]:
    """ABIDE without 3% of each subject's regions, and without one region at one site."""
    study = unpacked(abide_matrices(data))
    layout = Layout.of_edges(study.edges.shape[1])
    found: dict[str, float] = {}
    gone = rng.random((len(study.sites), layout.n_regions)) < 0.03
    gone[study.sites == rng.choice(study.sites), rng.integers(layout.n_regions)] = True
    for measure, edges in {"as-given": np.arctanh(study.edges), "correlation": study.edges}.items():
        model, seconds, results = (
            SLACC(20, formula=FORMULA, measure=measure, missing="keep"),
            [],
            [],
        )
        for given in (
            edges,
            np.where(gone[:, layout.pairs[0]] | gone[:, layout.pairs[1]], np.nan, edges),
        ):
            started = time.process_time()
            model.fit(given, **study.labels)
            seconds.append(time.process_time() - started)
            results.append(model.transform(given, **study.labels))
        ratio = np.nanmean((results[1] - results[0]) ** 2) / np.nanmean((given - results[0]) ** 2)
        found |= {f"{measure}: error": ratio**0.5, f"{measure}: time": seconds[1] / seconds[0]}
    return found


STUDIES = {each.__name__: each for each in (chance, travellers, change, functional, missing)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("data", type=Path, nargs="?", help="CoRR's folder, or results/abide")
    parser.add_argument("--draws", type=int, default=10)
    options = parser.parse_args()
    draws = (np.random.default_rng([2027, draw]) for draw in range(options.draws))
    table = pd.DataFrame([STUDIES[options.study](options.data, rng) for rng in draws])
    print(table.agg(["mean", "sem", "min", "max"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
