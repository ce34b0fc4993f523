"""From checked inputs to a solution, allowing for missing edges and repeated scans."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from slacc._storage import on_disk, release, row_blocks, scratch, take_rows
from slacc._utils import Flags, Floats, Integers
from slacc.model.data import Observations, Participants
from slacc.model.em import Settings, Solution, least_squares_scores, solve
from slacc.model.inputs import Inputs
from slacc.model.posterior import Parameters, invert, posterior_of
from slacc.model.regression import coefficients, with_correlation

# Missing edges. Each is filled with its expected value, and no variance counts it as observed.

_SWEEPS = 3  # each leaves, of the error in an edge's regression, the share that is missing


def find_gaps(edges: Floats) -> sparse.csr_array:
    """(n, p): where the edges are NaN."""
    parts = [sparse.csr_array(np.isnan(block)) for _, block in row_blocks(edges)]
    return sparse.csr_array(sparse.vstack(parts))


def with_site_means(data: Observations) -> Observations:
    """A copy with a first guess in each gap: the site's mean, else everyone's, else the centre."""
    if data.gaps is None:
        return data
    sums = np.zeros((data.n_sites, len(data.center)))
    for rows, block in data.centered_blocks():
        sums += data.indicators[rows].T @ np.nan_to_num(block, copy=False)
    seen = data.observed_by_site
    overall = sums.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    means = data.center + np.where(seen > 0, sums / np.maximum(seen, 1), overall)
    edges = scratch(data.edges, data.edges.shape, data.edges.dtype)
    for rows, block in row_blocks(data.edges):
        edges[rows] = np.where(np.isnan(block), means[data.site[rows]], block)
        release(edges)
    return replace(data, edges=edges)


def observed_posterior(data: Observations, parameters: Parameters) -> tuple[Floats, Floats]:
    """Equations 3 and 5 on the observed edges: scores, (n, L), and log-likelihoods, (n,)."""
    scores, likelihoods = data.design @ parameters.coef, np.empty(len(data))
    for row, (gram, projection, squares) in enumerate(_observed_sums(data, parameters.patterns)):
        site, prior = data.site[row], scores[row].copy()
        latent, noise = parameters.latent_variances[site], parameters.noise_variances[site]
        covariance, log_determinant = invert(gram / noise + np.diag(1 / latent))
        shift = covariance @ (projection - gram @ prior) / noise
        scores[row] += shift
        errors = squares + (gram @ scores[row] - 2 * projection) @ scores[row]
        log_determinant += data.n_observed[row] * np.log(2 * np.pi * noise) + np.log(latent).sum()
        likelihoods[row] = -(log_determinant + errors / noise + shift**2 @ (1 / latent)) / 2
    return scores, likelihoods


def observed_least_squares(data: Observations, patterns: Floats) -> Floats:
    """(n, L): the scores that fit each scan's observed edges best."""
    scores = np.empty((len(data), patterns.shape[1]))
    for row, (gram, projection, _) in enumerate(_observed_sums(data, patterns)):
        scores[row] = np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ projection
    return scores


def with_expected(data: Observations, parameters: Parameters) -> Observations:
    """A copy whose gaps hold what the model expects, given that scan alone."""
    if data.gaps is None:
        return data
    data = replace(data, edges=take_rows(data.edges, np.arange(len(data))))
    scores, _ = observed_posterior(data, parameters)
    _fill(data, scores, data.layout.outer(parameters.patterns).T)
    return replace(data)


def refilled(data: Observations, parameters: Parameters) -> Observations:
    """Overwrite the guesses with the patterns' share, and each edge's regression on the rest."""
    scores, _ = observed_posterior(data, parameters)
    products, solver = data.layout.outer(parameters.patterns).T, np.linalg.pinv(data.design)
    seen = data.observed_by_site
    for _ in range(_SWEEPS):
        rest = data.combine(solver.T) - solver @ scores @ products
        offsets = rest[: data.n_sites]
        average = (seen * offsets).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        offsets[:] = np.where(seen > 0, offsets, average)
        _fill(data, np.hstack([scores, data.design]), np.vstack([products, rest]))
    return replace(data)  # without the sums that were cached


def _fill(data: Observations, factors: Floats, loadings: Floats) -> None:
    by_edge = np.ascontiguousarray(loadings.T)
    for rows, block in row_blocks(data.edges):
        for edges, values, holes in zip(block, factors[rows], _holes(data, rows), strict=True):
            edges[holes] = data.center[holes] + by_edge[holes] @ values


def _holes(data: Observations, rows: slice) -> list[Integers]:
    assert data.gaps is not None
    part = data.gaps[rows]
    return np.split(part.indices, part.indptr[1:-1])


def _observed_sums(data: Observations, patterns: Floats) -> Iterator[tuple[Floats, Floats, float]]:
    """S'S, S'y and y'y over each scan's observed edges."""
    products, gram = data.layout.outer(patterns), data.layout.gram(patterns)
    for rows, block in data.centered_blocks():
        block[data.missing(rows)] = 0
        for y, projection, holes in zip(block, block @ products, _holes(data, rows), strict=True):
            lost = products[holes]
            yield gram - lost.T @ lost, projection, float(y @ y)


# From checked inputs to a solution, allowing for missing edges and repeated scans.


def observe(
    inputs: Inputs, center: Floats, site: Integers, n_sites: int, covariates: Floats
) -> Observations:
    """Its gaps are still NaN."""
    participants, missing = (
        Participants.of(inputs.subjects),
        find_gaps(inputs.edges) if inputs.has_missing else None,
    )
    return Observations(
        inputs.edges,
        center,
        inputs.layout,
        site,
        n_sites,
        covariates,
        participants,
        missing,
        inputs.variances,
    )


def centered(data: Observations, center: bool, varying: Flags) -> Observations:
    """With a first guess in each gap. An edge that is constant is always centred."""
    data = with_site_means(data)
    blocks = row_blocks(data.edges)
    if data.participants.repeated:
        shares = 1 / data.participants.scans
        total = sum(shares[rows] @ block for rows, block in blocks)
    elif on_disk(data.edges):
        total = sum(block.sum(axis=0, dtype=float) for _, block in blocks)
    else:
        total = data.edges.sum(axis=0, dtype=float)
    return replace(data, center=np.asarray(total) / len(data.participants) * (center | ~varying))


def train(
    data: Observations, settings: Settings, on_iteration: Callable[[], None]
) -> tuple[Observations, Solution]:
    """The solution, and the data with the final guesses in their gaps."""
    data = with_correlation(data)
    solution = solve(data, settings, on_iteration)
    if data.gaps is None and not data.participants.repeated:
        return data, solution
    if data.gaps is not None:
        data = refilled(data, solution.parameters)
        solution = solve(data, settings, on_iteration, resume=solution)
        data = with_correlation(refilled(data, solution.parameters))
    fitted = solution.parameters
    if data.participants.repeated:
        # The weighted likelihood cannot compare a person with themselves, and this can.
        fitted = replace(fitted, coef=coefficients(data, least_squares(data, fitted.patterns)))
    likelihood = float(data.weights @ posterior(data, fitted)[1])
    return data, replace(solution, parameters=fitted, log_likelihood=likelihood)


def posterior(data: Observations, parameters: Parameters) -> tuple[Floats, Floats]:
    """Each scan's expected scores, (n, L), and log-likelihood, (n,), given its observed edges."""
    if data.gaps is not None:
        return observed_posterior(data, parameters)
    found = posterior_of(data, parameters)
    return found.scores, found.log_likelihoods


def least_squares(data: Observations, patterns: Floats) -> Floats:
    """(n, L): the scores that fit each scan's edges best. No site or covariate enters."""
    if data.gaps is not None:
        return observed_least_squares(data, patterns)
    return least_squares_scores(data, patterns, data.project_patterns(patterns))
