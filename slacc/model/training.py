"""From checked inputs to a solution, allowing for missing edges and repeated scans."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slacc._storage import on_disk, row_blocks
from slacc._utils import Flags, Floats, Integers
from slacc.model import gaps
from slacc.model.em import Settings, Solution, solve
from slacc.model.initialization import least_squares_scores
from slacc.model.inputs import Inputs
from slacc.model.observations import Observations
from slacc.model.parameters import Parameters
from slacc.model.people import People
from slacc.model.posterior import posterior_of
from slacc.model.regression import coefficients, with_correlation


def observe(
    inputs: Inputs, center: Floats, site: Integers, n_sites: int, covariates: Floats
) -> Observations:
    """Its gaps are still NaN."""
    people, missing = (
        People.of(inputs.subjects),
        gaps.find_gaps(inputs.edges) if inputs.has_gaps else None,
    )
    return Observations(
        inputs.edges,
        center,
        inputs.layout,
        site,
        n_sites,
        covariates,
        people,
        missing,
        inputs.variances,
    )


def centered(data: Observations, center: bool, varying: Flags) -> Observations:
    """With a first guess in each gap. An edge that is constant is always centred."""
    data = gaps.with_site_means(data)
    blocks = row_blocks(data.edges)
    if data.people.repeated:
        shares = 1 / data.people.scans
        total = sum(shares[rows] @ block for rows, block in blocks)
    elif on_disk(data.edges):
        total = sum(block.sum(axis=0, dtype=float) for _, block in blocks)
    else:
        total = data.edges.sum(axis=0, dtype=float)
    return replace(data, center=np.asarray(total) / len(data.people) * (center | ~varying))


def train(
    data: Observations, settings: Settings, on_iteration: Callable[[], None]
) -> tuple[Observations, Solution]:
    """The solution, and the data with the final guesses in their gaps."""
    data = with_correlation(data)
    solution = solve(data, settings, on_iteration)
    if data.gaps is None and not data.people.repeated:
        return data, solution
    if data.gaps is not None:
        data = gaps.refilled(data, solution.parameters)
        solution = solve(data, settings, on_iteration, resume=solution)
        data = with_correlation(gaps.refilled(data, solution.parameters))
    fitted = solution.parameters
    if data.people.repeated:
        # The weighted likelihood cannot compare a person with themselves, and this can.
        fitted = replace(fitted, coef=coefficients(data, least_squares(data, fitted.patterns)))
    likelihood = float(data.weights @ posterior(data, fitted)[1])
    return data, replace(solution, parameters=fitted, log_likelihood=likelihood)


def posterior(data: Observations, parameters: Parameters) -> tuple[Floats, Floats]:
    """Each scan's expected scores, (n, L), and log-likelihood, (n,), given its observed edges."""
    if data.gaps is not None:
        return gaps.observed_posterior(data, parameters)
    found = posterior_of(data, parameters)
    return found.scores, found.log_likelihoods


def least_squares(data: Observations, patterns: Floats) -> Floats:
    """(n, L): the scores that fit each scan's edges best. No site or covariate enters."""
    if data.gaps is not None:
        return gaps.observed_least_squares(data, patterns)
    return least_squares_scores(data, patterns, data.project_patterns(patterns))
