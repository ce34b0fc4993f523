"""Repeat the tests and the simulations of Zhang, Tuzhilina and Park (2026), and plant effects.

The tests on one split follow section 4.2. The study of planted effects is this package's own: it
adds a known group effect to real edges, and estimates it after each method.

The simulation studies are "estimation" (Simulation 1), "selection" (Simulation 2) and
"initialization" (supplement C). Each has a function that analyses one simulated data set, and one
that summarizes the replicates.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from slacc._storage import each_scan, for_each_edge, from_scans
from slacc._utils import Floats
from slacc.checking import holding
from slacc.connectivity.edges import Layout
from slacc.datasets.simulate import Simulation, simulate
from slacc.evaluation.compare import Methods
from slacc.evaluation.statistics import (
    Hypotheses,
    covariate_p_values,
    filled,
    mdmr_of_gram,
    null_level,
    site_f,
    site_residuals,
)
from slacc.inference.contrasts import ALPHA
from slacc.inference.edges import edge_labels
from slacc.inference.patterns import Tables, loadings_table
from slacc.inference.permutations import gower_matrix
from slacc.inference.selection import compare_candidates
from slacc.model.correction.paper import site_free_scores
from slacc.model.data import Observations
from slacc.model.em import solve
from slacc.model.inputs import Sample
from slacc.model.options import STARTS, ModelOptions
from slacc.model.posterior import Parameters, with_expected
from slacc.model.splits import MOST_COMPARED, MOST_EVALUATED, Split, at_most, hold_out
from slacc.model.state import Fitted

_PLANTED = "planted_group"
_AFFECTED = 0.1  # the proportion of edges with a planted effect
_SIZE = 0.5  # the planted effect, in standard deviations within sites
_PREVALENCES = {"balanced": (0.5, 0.5), "unbalanced": (0.2, 0.8)}  # in each half of the sites

_Row = dict[str, Any]
_CELL = ["scenario", "n"]
_ESTIMATES = ("patterns", "coef", "latent_variances", "noise_variances")


def paper_tests_of(
    sample: Sample,
    regions: Sequence[str],
    methods: Methods,
    split: Split,
    permutations: int,
    distance: str = "euclidean",
    for_page: bool = False,
) -> Tables:
    """Test one scan of each participant, after the `methods` that were fitted in this split.

    Returns the tests of each edge in edges.tsv, of each pattern's scores in latent.tsv and of MDMR
    in mdmr.tsv, with the loadings in patterns.tsv. `for_page` leaves out the edges of the training
    scans, which the page does not show.
    """
    held_out = split.held_out(sample)
    ends = dict(edge_labels(Layout(len(regions)), regions).items())
    independent = sample.one_each(split.draw, at_each_site=False)
    found = defaultdict(list)
    for subjects, among in {"training": ~held_out, "held-out": held_out}.items():
        part = sample.rows(at_most(sample, MOST_EVALUATED, among & independent, split.draw))
        hypotheses = Hypotheses.of(part.sites, part.covariates, methods.design)
        null_f = null_level(len(part.sites) - len(set(part.sites)))
        for method, harmonize in methods.harmonizers.items():
            values = harmonize(part)
            labels = {"subjects": subjects, "method": method}
            if subjects == "held-out" or not for_page:
                tested = covariate_p_values(filled(values), hypotheses)
                columns = _f_tests(values, part) | {f"p:{term}": p for term, p in tested.items()}
                found["edges"].append(pd.DataFrame(labels | ends | columns))
            blocks = replace(part, edges=values).parts()
            scores = np.vstack([_scores(methods.fitted, method, block) for block in blocks])
            numbers = {"pattern": np.arange(scores.shape[1]) + 1, "null_f": null_f}
            tests = _f_tests(scores, part) | {"scans": len(scores)}
            found["latent"].append(pd.DataFrame(labels | numbers | tests))
            if subjects == "held-out":
                gower = gower_matrix(replace(part, edges=filled(values)).inputs(), distance)
                table = mdmr_of_gram(gower, hypotheses, permutations, split.seed).reset_index()
                found["mdmr"].append(table.assign(method=method)[["method", *table.columns]])
    found["patterns"].append(loadings_table(methods.fitted.parameters.patterns, regions))
    return {f"{name}.tsv": pd.concat(parts) for name, parts in found.items()}


def _f_tests(values: Floats, part: Sample) -> dict[str, Floats]:
    """Test each column for differences between the sites' means and variances."""
    found = for_each_edge(lambda block: np.array(site_f(block, part.sites)[:2]), values)
    return {"mean_f": found[0], "variance_f": found[1]}


def _scores(fitted: Fitted, method: str, part: Sample) -> Floats:
    """Return the fitted model's scores for raw edges, and the site-free model's for others."""
    if method == "raw":
        return fitted.scores(part.inputs())
    data = fitted.observe(part.inputs())
    return site_free_scores(
        with_expected(data, fitted.parameters), fitted.parameters, fitted.target
    )


def planted_replicate(options: ModelOptions, sample: Sample, seed: list[int]) -> pd.DataFrame:
    """Plant the effect of a random group, protect it, and estimate it after each method.

    The group is first equally common at all sites, and then confounded with site. The table gives
    the proportion of the effect that is `recovered`, and the other edges' `false_positive_rate`.
    """
    rng = np.random.default_rng(seed)
    sample = sample.rows(at_most(sample, MOST_COMPARED, sample.one_each(seed[0], False), seed[0]))
    if options.formula is not None:
        options = replace(options, formula=f"{options.formula or 1} + {_PLANTED}")
    names, site = np.unique(sample.sites, return_inverse=True)
    spread = for_each_edge(lambda block: site_residuals(block, site).std(axis=0), sample.edges)
    rows = []
    for balance, prevalences in _PREVALENCES.items():
        group = rng.random(len(site)) < rng.permutation(np.resize(prevalences, len(names)))[site]
        effect = _SIZE * spread * rng.choice([-1, 1], len(spread))
        effect[rng.permutation(len(spread)) >= _AFFECTED * len(spread)] = 0
        covariates = sample.covariates.assign(**{_PLANTED: group.astype(float)})
        pairs = zip(each_scan(sample.edges), group, strict=True)
        scans = (scan + member * effect for scan, member in pairs)
        edges = from_scans(scans, sample.edges, sample.edges.shape)
        planted = Sample(edges, sample.sites, covariates)
        held_out = hold_out(planted, 0.3, int(rng.integers(2**31)))
        parts = {"training": planted.rows(~held_out), "held-out": planted.rows(held_out)}
        methods = Methods.fit(options, parts["training"])
        rows += [{"balance": balance} | row for row in _analyses(methods, parts, effect)]
    return pd.DataFrame(rows)


def _analyses(methods: Methods, parts: dict[str, Sample], effect: Floats) -> Iterator[_Row]:
    """Estimate the planted effect after each method, with and without site in the regression."""
    for (subjects, part), method in product(parts.items(), methods.harmonizers):
        edges = filled(methods.harmonizers[method](part))
        group = part.covariates[_PLANTED].to_numpy()
        for analysis, sites in {"without site": 0 * group, "with site": part.sites}.items():
            hypotheses = Hypotheses.of(sites, part.covariates, methods.design)
            axis = hypotheses.terms[_PLANTED][:, 0]  # the group, less what the other terms explain
            slopes = for_each_edge(axis.dot, edges) / (axis @ group)
            p_values = covariate_p_values(edges, hypotheses)[_PLANTED]
            yield {
                "subjects": subjects,
                "analysis": analysis,
                "method": method,
                "recovered": slopes @ effect / (effect @ effect),
                "false_positive_rate": (pd.Series(p_values[effect == 0]).dropna() < ALPHA).mean(),
            }


@holding()  # The study has been checked as a whole.
def run_replicates(
    study: str, replicates: Sequence[int], sample_sizes: Sequence[int], seed: int
) -> list[_Row]:
    """Run some replicates of a study, for both scenarios and each sample size.

    A replicate depends only on the seed, scenario, sample size and its own number. So the
    replicates can be divided among jobs in any way.
    """
    records = []
    analyse, _ = _STUDIES[study]
    for replicate, scenario, n in product(replicates, (1, 2), sample_sizes):
        rng = np.random.default_rng([seed, scenario, n, replicate])
        drawn = simulate(n, scenario=scenario, random_state=rng, truth_seed=seed)
        cell = {"scenario": scenario, "n": n, "replicate": replicate}
        records += [cell | record for record in analyse(drawn, int(rng.integers(2**31)))]
    return records


def summarize_replicates(study: str, records: list[_Row]) -> pd.DataFrame:
    """Summarize the records of `run_replicates` in one table."""
    ordered = pd.DataFrame(records).sort_values([*_CELL, "replicate"], kind="stable")
    _, summarize = _STUDIES[study]
    return summarize(ordered)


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
    edges = layout.edges(drawn.connectomes)
    covariates = drawn.covariates.to_numpy()
    return Observations(edges, np.zeros(layout.n_edges), layout, site, len(names), covariates)


def _estimation(drawn: Simulation, seed: int) -> Iterator[_Row]:
    """Measure the errors with the penalty, without it, and with the true patterns."""
    data = _observations(drawn)
    default = ModelOptions(drawn.patterns.shape[1])
    for method, settings in {
        "SLACC": default,
        "SLACC-NoPen": replace(default, penalty=0),
        "SLACC-True": replace(default, init=drawn.patterns),
    }.items():
        solution = solve(data, settings, hold_patterns=method == "SLACC-True")
        fit = aligned(solution.parameters, drawn.patterns)
        support = drawn.patterns != 0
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


def _selection(drawn: Simulation, seed: int) -> Iterator[_Row]:
    """Record the number of patterns that each criterion chooses."""
    options = ModelOptions(include_diagonal=True, center=False)
    inputs = options.inputs(drawn.connectomes, drawn.sites, drawn.covariates)
    table = compare_candidates(options, inputs, range(2, 11), folds=5, random_state=seed)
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


def _initialization(drawn: Simulation, seed: int) -> Iterator[_Row]:
    """Measure the log-likelihood that each start loses against a start at the true patterns."""
    data = _observations(drawn)
    settings = ModelOptions(drawn.patterns.shape[1], penalty=0, random_state=seed)
    best = solve(data, replace(settings, init=drawn.patterns)).log_likelihood
    for method in STARTS:
        fit = solve(data, replace(settings, init=method))
        yield {"init": method, "loss": best - fit.log_likelihood}


def _summarize_initialization(records: pd.DataFrame) -> pd.DataFrame:
    """Give the quartiles of each start's loss."""
    described = records.groupby([*_CELL, "init"])["loss"].describe()
    quartiles = {"25%": "lower_quartile", "50%": "median", "75%": "upper_quartile"}
    described = described.astype({"count": int})
    return described.rename(columns={"count": "replicates", **quartiles}).reset_index()


_STUDIES: dict[str, tuple[Callable[..., Iterator[_Row]], Callable[..., pd.DataFrame]]] = {
    "estimation": (_estimation, _summarize_estimation),
    "selection": (_selection, _summarize_selection),
    "initialization": (_initialization, _summarize_initialization),
}
