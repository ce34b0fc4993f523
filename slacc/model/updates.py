"""The M-step's closed forms (section 2.5.2)."""

import numpy as np

from slacc._utils import Floats
from slacc.model.observations import Observations
from slacc.model.parameters import Parameters
from slacc.model.posterior import Posterior

# Variances stay above this share of the data's, so that a pattern which explains nothing, or
# data without noise, leave every matrix invertible.
_FLOOR = 1e-10


def variance_floor(data: Observations) -> float:
    return _FLOOR * float(data.squared_norms.mean()) / data.layout.n_edges


def update_coef(data: Observations, scores: Floats, latent_variances: Floats) -> Floats:
    """Equation 7: B, (M + k, L), by weighted least squares for each pattern.

    The weights are constant within a site, so the site intercepts are profiled out.
    """
    within, moments = data.within_covariates
    weights = 1 / latent_variances
    targets = (scores * weights[data.site]).T @ within
    slopes = np.linalg.solve(np.tensordot(weights.T, moments, 1), targets[..., None])[..., 0].T
    return np.vstack([data.site_means(scores - data.covariates @ slopes), slopes])


def update_latent_variances(data: Observations, posterior: Posterior, coef: Floats) -> Floats:
    """Equation 8: sigma^2, (M, L)."""
    squares = data.site_means((posterior.scores - data.design @ coef) ** 2)
    variances = squares + posterior.covariances.diagonal(axis1=1, axis2=2)
    return np.maximum(variances, variance_floor(data))


def update_noise_variances(data: Observations, posterior: Posterior) -> Floats:
    """Equation 9: phi^2, (M,)."""
    errors = data.indicators.T @ (data.weights * posterior.squared_errors)
    variances = errors / (data.indicators.T @ (data.weights * data.n_observed))
    return np.maximum(variances, variance_floor(data))


def update_all_but_patterns(
    data: Observations, parameters: Parameters, posterior: Posterior
) -> Parameters:
    """Equations 7 to 9 in turn."""
    coef = update_coef(data, posterior.scores, parameters.latent_variances)
    return Parameters(
        parameters.patterns,
        coef,
        update_latent_variances(data, posterior, coef),
        update_noise_variances(data, posterior),
    )
