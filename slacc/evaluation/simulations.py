"""Repeat the simulation studies of Zhang, Tuzhilina and Park (2026).

The studies are "estimation" (Simulation 1), "selection" (Simulation 2) and "initialization"
(supplement C). Each has a function that analyses one simulated data set, and one that summarizes
the replicates.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.datasets.simulate import Simulation, simulate
from slacc.inference.scores import modelled_inputs
from slacc.inference.selection import likelihood_criteria
from slacc.model.data import Observations
from slacc.model.em import METHODS, Settings, solve
from slacc.model.estimator import SLACC
from slacc.model.posterior import Parameters

Record = dict[str, Any]
_CELL = ["scenario", "n"]
_ESTIMATES = ("patterns", "coef", "latent_variances", "noise_variances")


def run_replicates(
    study: str, replicates: Sequence[int], sample_sizes: Sequence[int], seed: int
) -> list[Record]:
    """Run some replicates of a study, for both scenarios and each sample size.

    A replicate depends only on the seed, scenario, sample size and its own number. So the
    replicates can be divided among jobs in any way.
    """
    records = []
    for replicate, scenario, n in product(replicates, (1, 2), sample_sizes):
        rng = np.random.default_rng([seed, scenario, n, replicate])
        drawn = simulate(n, scenario=scenario, random_state=rng, truth_seed=seed)
        cell = {"scenario": scenario, "n": n, "replicate": replicate}
        records += [cell | record for record in _STUDIES[study][0](drawn, int(rng.integers(2**31)))]
    return records


def summarize(study: str, records: list[Record]) -> pd.DataFrame:
    """Summarize the records of `run_replicates` in one table."""
    ordered = pd.DataFrame(records).sort_values([*_CELL, "replicate"], kind="stable")
    return _STUDIES[study][1](ordered)


def aligned(estimate: Parameters, patterns: Floats) -> Parameters:
    """Reorder the estimated patterns and flip their signs, so that they best match `patterns`."""
    cosines = patterns.T @ estimate.patterns
    rows, columns = linear_sum_assignment(np.abs(cosines), maximize=True)
    matched = estimate.select(columns)
    return replace(matched, patterns=matched.patterns * np.copysign(1, cosines[rows, columns]))


def _observations(drawn: Simulation) -> Observations:
    """Wrap a simulated data set for the solver."""
    layout = Layout(len(drawn.patterns), diagonal=True)
    names, site = np.unique(drawn.sites, return_inverse=True)
    edges, covariates = layout.edges(drawn.connectomes), drawn.covariates.to_numpy()
    return Observations(edges, np.zeros(layout.n_edges), layout, site, len(names), covariates)


def _estimation(drawn: Simulation, seed: int) -> Iterator[Record]:
    """Measure the errors with the penalty, without it, and with the true patterns."""
    data, default = _observations(drawn), Settings(drawn.patterns.shape[1])
    for method, settings in {
        "SLACC": default,
        "SLACC-NoPen": replace(default, penalty=0),
        "SLACC-True": replace(default, init=drawn.patterns, hold_patterns=True),
    }.items():
        solution = solve(data, settings)
        fit, support = aligned(solution.parameters, drawn.patterns), drawn.patterns != 0
        errors = {k: (getattr(fit, k) - getattr(drawn, k)).ravel().tolist() for k in _ESTIMATES}
        yield errors | {
            "method": method,
            "converged": solution.converged,
            "sensitivity": float((fit.patterns != 0)[support].mean()),
            "specificity": float((fit.patterns == 0)[~support].mean()),
        }


def _summarize_estimation(records: pd.DataFrame) -> pd.DataFrame:
    """Split each mean squared error into squared bias and variance."""
    rows = []
    for (scenario, n, method), group in records.groupby([*_CELL, "method"]):
        row = {"scenario": scenario, "n": n, "method": method, "replicates": len(group)}
        for name in _ESTIMATES:
            errors = np.array(group[name].tolist())
            row[f"{name}_mse"] = (errors**2).sum(axis=1).mean()
            row[f"{name}_bias2"] = (errors.mean(axis=0) ** 2).sum()
            row[f"{name}_variance"] = errors.var(axis=0).sum()
        rows.append(row | group[["sensitivity", "specificity", "converged"]].mean().to_dict())
    return pd.DataFrame(rows)


def _selection(drawn: Simulation, seed: int) -> Iterator[Record]:
    """Record the number of patterns that each criterion chooses."""
    model = SLACC(include_diagonal=True, center=False)
    inputs = modelled_inputs(model, drawn.connectomes, drawn.sites, drawn.covariates)
    table = likelihood_criteria(model, inputs, range(2, 11), folds=5, random_state=seed)
    for criterion in ("bic", "ebic", "cv"):
        chosen = int(table[criterion].idxmin())
        yield {"criterion": criterion, "chosen": chosen, "excess": chosen - drawn.patterns.shape[1]}


def _summarize_selection(records: pd.DataFrame) -> pd.DataFrame:
    """Count how often each criterion chooses too few, the true number, or too many."""
    excess = records["excess"]
    records = records.assign(too_few=excess < 0, correct=excess == 0, too_many=excess > 0)
    groups = records.groupby([*_CELL, "criterion"])
    means = groups[["chosen", "too_few", "correct", "too_many"]].mean()
    means["replicates"] = groups.size()
    return means.rename(columns={"chosen": "mean_chosen"}).reset_index()


def _initialization(drawn: Simulation, seed: int) -> Iterator[Record]:
    """Measure the log-likelihood that each start loses against a start at the true patterns."""
    data = _observations(drawn)
    settings = Settings(drawn.patterns.shape[1], penalty=0, random_state=seed)
    best = solve(data, replace(settings, init=drawn.patterns)).log_likelihood
    for method in METHODS:
        fit = solve(data, replace(settings, init=method))
        yield {"init": method, "loss": best - fit.log_likelihood}


def _summarize_initialization(records: pd.DataFrame) -> pd.DataFrame:
    """Give the quartiles of each start's loss."""
    described = records.groupby([*_CELL, "init"])["loss"].describe()
    quartiles = {"25%": "lower_quartile", "50%": "median", "75%": "upper_quartile"}
    described = described.astype({"count": int})
    return described.rename(columns={"count": "replicates", **quartiles}).reset_index()


_STUDIES: dict[str, tuple[Callable[..., Iterator[Record]], Callable[..., pd.DataFrame]]] = {
    "estimation": (_estimation, _summarize_estimation),
    "selection": (_selection, _summarize_selection),
    "initialization": (_initialization, _summarize_initialization),
}
