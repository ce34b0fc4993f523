"""The model's parameters, and the conventions that make them unique (Theorem 1)."""

from dataclasses import dataclass, replace

import numpy as np

from slacc._utils import Floats, Integers
from slacc.exceptions import InputError


@dataclass(frozen=True)
class Parameters:
    """The paper's Theta."""

    patterns: Floats  # U, (V, L)
    coef: Floats  # B, (M + k, L): an intercept for each site, then the covariates
    latent_variances: Floats  # sigma^2, (M, L)
    noise_variances: Floats  # phi^2, (M,)

    @property
    def degrees_of_freedom(self) -> int:
        """qL + ML + M + the number of nonzero loadings (section 2.7)."""
        dense = self.coef.size + self.latent_variances.size + self.noise_variances.size
        return dense + int(np.count_nonzero(self.patterns))

    def select(self, columns: Integers) -> "Parameters":
        """Only these patterns, in this order."""
        return replace(
            self,
            patterns=self.patterns[:, columns],
            coef=self.coef[:, columns],
            latent_variances=self.latent_variances[:, columns],
        )


def extended_bic(
    log_likelihood: float, degrees_of_freedom: int, size: tuple[float, int], gamma: float
) -> float:
    """Section 2.7, for data of `size` (n, p). With gamma = 0 it is the BIC."""
    if not 0 <= gamma <= 1:
        raise InputError(f"gamma must be from 0 to 1, got {gamma!r}.")
    n_subjects, n_edges = size
    price = np.log(n_subjects) + 2 * gamma * np.log(n_edges)
    return float(-2 * log_likelihood + price * degrees_of_freedom)


def unit_columns(patterns: Floats) -> Floats:
    return patterns / np.linalg.norm(patterns, axis=0)


def with_unit_patterns(parameters: Parameters, patterns: Floats) -> Parameters:
    """Adopt `patterns` at unit norm, and move their scale into the scores (A.2)."""
    scale = (patterns**2).sum(axis=0)
    return replace(
        parameters,
        patterns=patterns / np.sqrt(scale),
        coef=parameters.coef * scale,
        latent_variances=parameters.latent_variances * scale**2,
    )


def with_positive_signs(parameters: Parameters) -> Parameters:
    """Make each pattern's first nonzero loading positive (A.3)."""
    patterns = parameters.patterns
    first = patterns[(patterns != 0).argmax(axis=0), np.arange(patterns.shape[1])]
    return replace(parameters, patterns=patterns * np.sign(first) + 0.0)  # + 0.0 clears -0.0


def in_variance_order(parameters: Parameters) -> Parameters:
    """Sort the patterns by falling variance at the first site (A.4)."""
    return parameters.select(np.argsort(-parameters.latent_variances[0], kind="stable"))
