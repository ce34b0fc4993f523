"""Run the solver on checked inputs, allowing for missing edges and repeated scans.

A missing edge is imputed with its expected value, and no variance counts it as observed. The scores
and the likelihood of a scan use only its observed edges.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from slacc._storage import by_rows, on_disk, row_blocks, take_rows
from slacc._utils import Flags, Floats, Integers
from slacc.model.data import Observations, Participants
from slacc.model.em import Settings, Solution, least_squares_scores, solve
from slacc.model.inputs import Inputs
from slacc.model.posterior import Parameters, invert, posterior_of
from slacc.model.regression import coefficients, site_means_by_blocks, with_correlation

_SWEEPS = 3  # Each sweep multiplies an edge's regression error by the share that is missing.


def observe(
    inputs: Inputs, center: Floats, site: Integers, n_sites: int, covariates: Floats
) -> Observations:
    """Wrap the inputs for the solver, without imputing missing edges."""
    return Observations(
        edges=inputs.edges,
        center=center,
        layout=inputs.layout,
        site=site,
        n_sites=n_sites,
        covariates=covariates,
        participants=Participants.of(inputs.subjects),
        missing_edges=_find_missing(inputs.edges) if inputs.has_missing else None,
        variances=inputs.variances,
    )


def centered(data: Observations, center: bool, varying: Flags) -> Observations:
    """Impute missing edges and set the centre. A constant edge is always centred."""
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
    """Fit the model. Return the data with their final imputed values, and the solution."""
    data = with_correlation(data)
    solution = solve(data, settings, on_iteration)
    if data.missing_edges is None and not data.participants.repeated:
        return data, solution
    if data.missing_edges is not None:
        data = refilled(data, solution.parameters)
        solution = solve(data, settings, on_iteration, resume=solution)
        data = with_correlation(refilled(data, solution.parameters))
    fitted = solution.parameters
    if data.participants.repeated:
        # The weighted likelihood makes no comparison within participants, and this regression does.
        fitted = replace(fitted, coef=coefficients(data, least_squares(data, fitted.patterns)))
    _, likelihoods = posterior(data, fitted)
    likelihood = float(data.weights @ likelihoods)
    return data, replace(solution, parameters=fitted, log_likelihood=likelihood)


def with_site_means(data: Observations) -> Observations:
    """Return a copy in which each missing edge is imputed with its site's mean.

    If the whole site misses the edge, the overall mean is used, or failing that the centre.
    """
    if data.missing_edges is None:
        return data
    means = data.center + site_means_by_blocks(data.centered_blocks(), data.site)
    edges = by_rows(lambda rows, x: np.where(np.isnan(x), means[data.site[rows]], x), data.edges)
    return replace(data, edges=edges)


def with_expected(data: Observations, parameters: Parameters) -> Observations:
    """Return a copy whose missing edges hold their expected values, given that scan alone."""
    if data.missing_edges is None:
        return data
    data = replace(data, edges=take_rows(data.edges, np.arange(len(data))))
    scores, _ = posterior(data, parameters)
    _fill(data, scores, data.layout.outer(parameters.patterns).T)
    return replace(data)


def refilled(data: Observations, parameters: Parameters) -> Observations:
    """Impute the missing edges again, in place, from the patterns and each edge's regression."""
    scores, _ = posterior(data, parameters)
    products = data.layout.outer(parameters.patterns).T
    solver = np.linalg.pinv(data.design)
    seen = data.observed_by_site
    for _ in range(_SWEEPS):
        rest = data.combine(solver.T) - solver @ scores @ products
        offsets = rest[: data.n_sites]
        average = (seen * offsets).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        offsets[:] = np.where(seen > 0, offsets, average)
        _fill(data, np.hstack([scores, data.design]), np.vstack([products, rest]))
    return replace(data)  # without the sums that were cached


def posterior(data: Observations, parameters: Parameters) -> tuple[Floats, Floats]:
    """Return the expected scores, (n, L), and the log-likelihoods, (n,), by equations 3 and 5."""
    if data.missing_edges is None:
        found = posterior_of(data, parameters)
        return found.scores, found.log_likelihoods
    scores = data.design @ parameters.coef
    likelihoods = np.empty(len(data))
    for row, (gram, projection, squares) in enumerate(_observed_sums(data, parameters.patterns)):
        site = data.site[row]
        prior = scores[row].copy()
        latent = parameters.latent_variances[site]
        noise = parameters.noise_variances[site]
        covariance, log_determinant = invert(gram / noise + np.diag(1 / latent))
        shift = covariance @ (projection - gram @ prior) / noise
        scores[row] += shift
        errors = squares + (gram @ scores[row] - 2 * projection) @ scores[row]
        log_determinant += data.n_observed[row] * np.log(2 * np.pi * noise) + np.log(latent).sum()
        likelihoods[row] = -(log_determinant + errors / noise + shift**2 @ (1 / latent)) / 2
    return scores, likelihoods


def least_squares(data: Observations, patterns: Floats) -> Floats:
    """Compute the scores, (n, L), that fit the edges best, without sites or covariates."""
    if data.missing_edges is None:
        return least_squares_scores(data, patterns, data.project_patterns(patterns))
    scores = np.empty((len(data), patterns.shape[1]))
    for row, (gram, projection, _) in enumerate(_observed_sums(data, patterns)):
        scores[row] = np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ projection
    return scores


def _find_missing(edges: Floats) -> sparse.csr_array:
    """Return a sparse mask, (n, p), of the edges that are NaN."""
    parts = [sparse.csr_array(np.isnan(block)) for _, block in row_blocks(edges)]
    return sparse.csr_array(sparse.vstack(parts))


def _fill(data: Observations, factors: Floats, loadings: Floats) -> None:
    """Overwrite the missing edges with the product of `factors` and `loadings`."""
    by_edge = np.ascontiguousarray(loadings.T)
    for rows, block in row_blocks(data.edges):
        indices = _missing_indices(data, rows)
        for edges, values, missing in zip(block, factors[rows], indices, strict=True):
            edges[missing] = data.center[missing] + by_edge[missing] @ values


def _missing_indices(data: Observations, rows: slice) -> list[Integers]:
    """Return the indices of the missing edges in each of these rows."""
    assert data.missing_edges is not None
    part = data.missing_edges[rows]
    return np.split(part.indices, part.indptr[1:-1])


def _observed_sums(data: Observations, patterns: Floats) -> Iterator[tuple[Floats, Floats, float]]:
    """Yield S'S, S'y and y'y over each scan's observed edges."""
    products = data.layout.outer(patterns)
    gram = data.layout.gram(patterns)
    for rows, block in data.centered_blocks():
        block[data.missing(rows)] = 0
        indices = _missing_indices(data, rows)
        for y, projection, missing in zip(block, block @ products, indices, strict=True):
            lost = products[missing]
            yield gram - lost.T @ lost, projection, float(y @ y)
