"""Data from the model, in the design of the paper's section 3.1."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.model.posterior import unit_columns

_REGIONS, _PATTERNS = 50, 5
_SUPPORT = {1: 10, 2: 20}  # regions in a pattern, by scenario


@dataclass(frozen=True)
class Simulation:
    """A simulated study, and the parameters that made it, shaped as `SLACC` reports its own."""

    connectomes: Floats  # (n, V, V), whose diagonal follows the model too
    sites: NDArray[np.str_]
    covariates: pd.DataFrame
    scores: Floats  # (n, L)
    patterns: Floats
    coef: Floats
    latent_variances: Floats
    noise_variances: Floats


def simulate(
    n_subjects: int = 200,
    *,
    scenario: int = 1,
    random_state: int | np.random.Generator | None = None,
    truth_seed: int = 0,
) -> Simulation:
    """Draw a study of 50 regions, 5 patterns, 2 sites and 2 covariates.

    Parameters
    ----------
    scenario : 1 or 2
        In 1, each pattern has 10 regions of its own. In 2, each has 20, and neighbours overlap.
    random_state : int or Generator, optional
        Draws the subjects.
    truth_seed : int
        Draws the patterns and the covariate effects, which replicates share.
    """
    if scenario not in _SUPPORT:
        raise InputError(f"scenario must be 1 or 2, got {scenario!r}.")
    if n_subjects < 2:
        raise InputError(f"n_subjects must be at least 2, got {n_subjects!r}.")
    truth, size = np.random.default_rng([truth_seed, scenario]), _SUPPORT[scenario]
    patterns: Floats = np.zeros((_REGIONS, _PATTERNS))
    for column, start in enumerate(np.linspace(0, _REGIONS - size, _PATTERNS).round().astype(int)):
        loadings = truth.uniform(0.5, 1, size) * truth.choice([-1, 1], size)
        patterns[start : start + size, column] = loadings * np.sign(loadings[0])
    patterns = unit_columns(patterns)
    intercepts = np.outer([0.3, -0.3], np.ones(_PATTERNS))
    slopes = truth.standard_normal((2, _PATTERNS))
    latent_variances = np.array([[1.0, 2, 3, 4, 5], [5, 4, 3, 2, 1]])
    noise_variances = np.array([1.2, 0.8])

    rng, layout = np.random.default_rng(random_state), Layout(_REGIONS, diagonal=True)
    site = (np.arange(n_subjects) >= n_subjects / 2).astype(int)
    covariates = rng.standard_normal((n_subjects, 2))
    scores = rng.normal(intercepts[site] + covariates @ slopes, np.sqrt(latent_variances[site]))
    edges = rng.normal(scores @ layout.outer(patterns).T, np.sqrt(noise_variances[site, None]))
    return Simulation(
        connectomes=layout.matrices(edges),
        sites=np.array(["site-1", "site-2"])[site],
        covariates=pd.DataFrame(covariates, columns=["x1", "x2"]),
        scores=scores,
        patterns=patterns,
        coef=np.vstack([intercepts, slopes]),
        latent_variances=latent_variances,
        noise_variances=noise_variances,
    )
