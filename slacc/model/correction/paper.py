"""The paper's harmonization (section 2.8), and the parameters of a site that is added later.

Throughout, `weights`, (M,), sum to one and define the target as an average of the sites.

References
----------
Zhang, Tuzhilina and Park (2026). arXiv:2601.09525.
"""

from dataclasses import replace

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.model.data import Corrector, Observations
from slacc.model.m_step import update_sites
from slacc.model.posterior import Parameters, expect, posterior_of

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-4


def corrector(parameters: Parameters, layout: Layout, weights: Floats) -> Corrector:
    """Make the function that harmonizes scans towards the sites' average (section 2.8)."""
    products = layout.outer(parameters.patterns)
    noise = parameters.noise_variances

    def correct(data: Observations) -> Floats:
        centered = data.edges - data.center
        scores = expect(data, parameters, centered @ products).scores
        ratios = np.sqrt(weights @ noise / noise)[data.site, None]
        # S a' + r (y - S a) = S (a' - r a) + r y
        combined = harmonize_scores(data, parameters, weights, scores) - ratios * scores
        return combined @ products.T + ratios * centered

    return correct


def site_free_scores(data: Observations, parameters: Parameters, weights: Floats) -> Floats:
    """Estimate the scores, (n, L), as if all scans came from one site (section 4.2)."""
    one_site = replace(data, site=np.zeros_like(data.site), n_sites=1)
    return posterior_of(one_site, _site_free(parameters, weights)).scores


def harmonize_scores(
    data: Observations, parameters: Parameters, weights: Floats, scores: Floats
) -> Floats:
    """Give the scores, (n, L), the target's mean and variance (equation 14)."""
    target = _site_free(parameters, weights)
    ratios = np.sqrt(target.latent_variances / parameters.latent_variances)
    expected = target.coef[0] + data.covariates @ target.coef[1:]
    return expected + ratios[data.site] * (scores - data.design @ parameters.coef)


def fit_site(data: Observations, parameters: Parameters, weights: Floats) -> Parameters:
    """Fit the one site in `data` by EM, with the patterns and covariate effects fixed."""
    site = _site_free(parameters, weights)
    slopes = site.coef[1:]
    projections = data.project_patterns(site.patterns)
    last = -np.inf
    for _ in range(_MOST_ITERATIONS):
        posterior = expect(data, site, projections)
        site = update_sites(data, posterior, site.patterns, slopes)
        gain = posterior.log_likelihoods.mean() - last
        last = posterior.log_likelihoods.mean()
        if gain < _TOLERANCE:
            break
    return site


def appended(parameters: Parameters, site: Parameters) -> Parameters:
    """Append the parameters of a site that `fit_site` returned."""
    return replace(
        parameters,
        coef=np.insert(parameters.coef, len(parameters.noise_variances), site.coef[0], axis=0),
        latent_variances=np.vstack([parameters.latent_variances, site.latent_variances]),
        noise_variances=np.append(parameters.noise_variances, site.noise_variances),
    )


def _site_free(parameters: Parameters, weights: Floats) -> Parameters:
    """Return the parameters of one site that is the weighted average of the others."""
    intercepts, slopes = np.split(parameters.coef, [len(weights)])
    return Parameters(
        parameters.patterns,
        coef=np.vstack([weights @ intercepts, slopes]),
        latent_variances=(weights @ parameters.latent_variances)[None],
        noise_variances=(weights @ parameters.noise_variances)[None],
    )
