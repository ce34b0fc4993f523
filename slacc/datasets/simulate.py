"""Generate synthetic studies.

`simulate` draws matrices from the model, in the design of section 3.1 of the SLACC paper.
`write_demo` writes the demo's time series, which have networks, site effects, and effects of age
and diagnosis.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.formats.tables import write_tsv
from slacc.model.posterior import unit_columns

_REGIONS = 50
_PATTERNS = 5
_SUPPORT = {1: 10, 2: 20}  # regions in a pattern, by scenario

# The centre of each network in the right hemisphere, in millimetres.
_NETWORKS = {
    "Visual": (22, -82, 4),
    "Motor": (36, -22, 52),
    "Attention": (38, -52, 40),
    "Control": (36, 34, 22),
    "Default": (12, 46, -2),
}
_PAIRS_PER_NETWORK = 3
# Each site's share of the subjects, time points, mean age and level of noise.
_SITES = {
    "Site-A": (0.28, 180, 24, 0.9),
    "Site-B": (0.22, 90, 30, 1.1),
    "Site-C": (0.20, 260, 35, 0.8),
    "Site-D": (0.17, 130, 28, 1.2),
    "Site-E": (0.13, 70, 40, 1.0),
}


@dataclass(frozen=True)
class Simulation:
    """A simulated study and its true parameters, as `simulate` returns them.

    The parameters have the same shapes as the attributes of a fitted `SLACC`.

    Attributes
    ----------
    connectomes : ndarray of shape (n_subjects, 50, 50)
        Symmetric matrices. Their diagonals follow the model too, so they are not correlations.
    sites : ndarray of str, of shape (n_subjects,)
        The site of each subject: "site-1" for the first half, and "site-2" for the rest.
    covariates : DataFrame of shape (n_subjects, 2)
        The columns "x1" and "x2", drawn from the standard normal distribution.
    scores : ndarray of shape (n_subjects, 5)
        Each subject's true score on each pattern.
    patterns : ndarray of shape (50, 5)
        The true patterns. Each column has the regions' loadings, and a length of 1.
    coef : ndarray of shape (4, 5)
        The true effects on the scores. The rows are the intercepts of the two sites, and then
        the slopes of "x1" and "x2".
    latent_variances : ndarray of shape (2, 5)
        The variance of the scores around their expected values, for each site and pattern.
    noise_variances : ndarray of shape (2,)
        The variance of the noise in each edge, for each site.

    Examples
    --------
    >>> from slacc import simulate
    >>> study = simulate(20, random_state=0)
    >>> study.patterns.shape, study.scores.shape
    ((50, 5), (20, 5))
    >>> study.noise_variances.tolist()
    [1.2, 0.8]
    """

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
    """Simulate a study of 50 regions, 5 patterns, 2 sites and 2 covariates.

    The design follows section 3.1 of the SLACC paper. The sites differ in the means and variances
    of their scores, and in their noise. Use it to try the estimator on data whose truth is known.

    Parameters
    ----------
    n_subjects : int, default=200
        The number of subjects, at least 2. Each site has half of them.
    scenario : {1, 2}, default=1
        In scenario 1, each pattern has 10 regions of its own. In scenario 2, each pattern has
        20 regions, and shares some of them with its neighbours.
    random_state : int, numpy.random.Generator or None, default=None
        The seed for the subjects' covariates, scores and noise. With None, each call differs.
    truth_seed : int, default=0
        The seed for the patterns and the effects of the covariates. Keep it fixed and vary
        `random_state` to draw replicates of one study.

    Returns
    -------
    simulation : Simulation
        The data, as `connectomes` of shape (n_subjects, 50, 50), `sites` and `covariates`, and
        the truth, as `patterns`, `scores`, `coef`, `latent_variances` and `noise_variances`.

    Raises
    ------
    ValueError
        If `scenario` is not 1 or 2, or `n_subjects` is less than 2.

    References
    ----------
    Zhang, R., Tuzhilina, E. and Park, J. Y. (2026). Sparse covariate-driven factorization of
    high-dimensional brain connectivity with application to site effect correction.
    arXiv:2601.09525.

    Examples
    --------
    >>> from slacc import simulate
    >>> study = simulate(4, random_state=0)
    >>> study.connectomes.shape
    (4, 50, 50)
    >>> study.sites.tolist()
    ['site-1', 'site-1', 'site-2', 'site-2']
    >>> (study.patterns != 0).sum(axis=0).tolist()
    [10, 10, 10, 10, 10]
    """
    if scenario not in _SUPPORT:
        raise InputError(f"scenario must be 1 or 2, got {scenario!r}.")
    if n_subjects < 2:
        raise InputError(f"n_subjects must be at least 2, got {n_subjects!r}.")
    truth = np.random.default_rng([truth_seed, scenario])
    size = _SUPPORT[scenario]
    patterns: Floats = np.zeros((_REGIONS, _PATTERNS))
    for column, start in enumerate(np.linspace(0, _REGIONS - size, _PATTERNS).round().astype(int)):
        loadings = truth.uniform(0.5, 1, size) * truth.choice([-1, 1], size)
        patterns[start : start + size, column] = loadings * np.sign(loadings[0])
    patterns = unit_columns(patterns)
    intercepts = np.outer([0.3, -0.3], np.ones(_PATTERNS))
    slopes = truth.standard_normal((2, _PATTERNS))
    latent_variances = np.array([[1.0, 2, 3, 4, 5], [5, 4, 3, 2, 1]])
    noise_variances = np.array([1.2, 0.8])

    rng = np.random.default_rng(random_state)
    layout = Layout(_REGIONS, diagonal=True)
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


def write_demo(folder: Path, n_subjects: int, seed: int) -> None:
    """Write subjects.tsv, regions.tsv and a time series for each of about `n_subjects` subjects."""
    rng = np.random.default_rng(seed)
    regions = _regions(rng)
    membership = pd.get_dummies(regions["network"])[list(_NETWORKS)].to_numpy(float)
    loadings = membership * rng.uniform(0.6, 1.0, (len(regions), 1))
    rows: list[tuple[object, ...]] = []
    (folder / "series").mkdir(parents=True, exist_ok=True)
    for site, (share, length, mean_age, noise) in _SITES.items():
        gains = np.exp(rng.normal(0, 0.15, len(_NETWORKS) + 1))
        # The scanner adds a signal of its own, which a few regions share.
        artefact = rng.normal(0, 0.6, len(regions)) * (rng.random(len(regions)) < 0.25)
        for _ in range(round(share * n_subjects)):
            subject = f"synthetic-{len(rows) + 1:04d}"
            age = max(8.0, rng.normal(mean_age, 9))
            patient = rng.random() < 0.45
            strengths = gains * np.exp(rng.normal(0, 0.2, len(gains)))
            strengths[list(_NETWORKS).index("Default")] *= np.exp(-0.025 * (age - 30))
            strengths[list(_NETWORKS).index("Control")] *= 0.8 if patient else 1.0
            sources = np.column_stack([loadings, np.full(len(regions), 0.5)]) * strengths
            series = _series(np.column_stack([sources, artefact]), length, noise, rng)
            path = f"series/{subject}.tsv"
            header = "\t".join(regions["region"])
            np.savetxt(folder / path, series, "%.4f", "\t", header=header, comments="")
            sex = rng.choice(["female", "male"])
            diagnosis = "patient" if patient else "control"
            rows.append((subject, site, path, round(age, 1), sex, diagnosis))
    write_tsv(regions, folder / "regions.tsv")
    columns = ["subject", "site", "path", "age", "sex", "diagnosis"]
    write_tsv(pd.DataFrame(rows, columns=columns), folder / "subjects.tsv")


def _regions(rng: np.random.Generator) -> pd.DataFrame:
    """Draw pairs of left and right regions around the centre of each network."""
    rows = []
    for network, centre in _NETWORKS.items():
        for number in range(1, _PAIRS_PER_NETWORK + 1):
            x, y, z = np.round(centre + rng.uniform(-9, 9, 3))
            rows.append((f"{network}-{number}L", network, -x, y, z))
            rows.append((f"{network}-{number}R", network, x, y, z))
    return pd.DataFrame(rows, columns=["region", "network", "x", "y", "z"])


def _series(sources: Floats, length: int, noise: float, rng: np.random.Generator) -> Floats:
    """Draw a series of shape (length, n_regions), which is smooth in time as BOLD is."""
    n_regions, n_sources = sources.shape
    signals = rng.standard_normal((length + 1, n_sources)) @ sources.T
    signals += noise * rng.standard_normal((length + 1, n_regions))
    return signals[1:] + 0.6 * signals[:-1]
