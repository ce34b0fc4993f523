"""The paper's harmonization (section 2.8), and the parameters of a site that is added later."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slacc._utils import Floats
from slacc.model.data import Observations
from slacc.model.m_step import update_latent_variances, update_noise_variances
from slacc.model.posterior import Parameters, expect, posterior_of

_MOST_ITERATIONS, _TOLERANCE = 200, 1e-4


def _site_free(parameters: Parameters, weights: Floats) -> Parameters:
    """The model of one site that averages the others, with `weights` (M,) that sum to one."""
    intercepts, slopes = np.split(parameters.coef, [len(weights)])
    return Parameters(
        parameters.patterns,
        coef=np.vstack([weights @ intercepts, slopes]),
        latent_variances=(weights @ parameters.latent_variances)[None],
        noise_variances=(weights @ parameters.noise_variances)[None],
    )


def site_free_scores(data: Observations, parameters: Parameters, weights: Floats) -> Floats:
    """The scores, (n, L), under the model in which all subjects share one site (section 4.2)."""
    one_site = replace(data, site=np.zeros_like(data.site), n_sites=1)
    return posterior_of(one_site, _site_free(parameters, weights)).scores


def harmonize_scores(
    data: Observations, parameters: Parameters, weights: Floats, scores: Floats
) -> Floats:
    """Equation 14: the scores, (n, L), with the site-free model's mean and variance."""
    target = _site_free(parameters, weights)
    ratios = np.sqrt(target.latent_variances / parameters.latent_variances)
    expected = target.coef[0] + data.covariates @ target.coef[1:]
    return expected + ratios[data.site] * (scores - data.design @ parameters.coef)


def harmonize(
    data: Observations, parameters: Parameters, weights: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Blocks of harmonized edges, still centred."""
    products = data.layout.outer(parameters.patterns)
    scores = posterior_of(data, parameters).scores
    noise = parameters.noise_variances
    ratios = np.sqrt(weights @ noise / noise)[data.site, None]
    # S a' + r (y - S a) = S (a' - r a) + r y
    combined = harmonize_scores(data, parameters, weights, scores) - ratios * scores
    for rows, block in data.centered_blocks():
        yield rows, combined[rows] @ products.T + ratios[rows] * block


def fit_site(data: Observations, parameters: Parameters, weights: Floats) -> Parameters:
    """The model of the one site in `data`, by EM with U and the covariate effects held fixed."""
    site = _site_free(parameters, weights)
    slopes = site.coef[1:]
    projections = data.project(data.layout.outer(site.patterns))
    last = -np.inf
    for _ in range(_MOST_ITERATIONS):
        posterior = expect(data, site, projections)
        coef = np.vstack([data.site_means(posterior.scores - data.covariates @ slopes), slopes])
        site = replace(
            site,
            coef=coef,
            latent_variances=update_latent_variances(data, posterior, coef),
            noise_variances=update_noise_variances(data, posterior),
        )
        gain, last = posterior.log_likelihoods.mean() - last, posterior.log_likelihoods.mean()
        if gain < _TOLERANCE:
            break
    return site


def appended(parameters: Parameters, site: Parameters) -> Parameters:
    """With one more site, from `fit_site`."""
    return replace(
        parameters,
        coef=np.insert(parameters.coef, len(parameters.noise_variances), site.coef[0], axis=0),
        latent_variances=np.vstack([parameters.latent_variances, site.latent_variances]),
        noise_variances=np.append(parameters.noise_variances, site.noise_variances),
    )
