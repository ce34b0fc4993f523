"""Two measures that derive from correlations: covariances, and partial correlations."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from slacc._storage import by_rows
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import fisher_z
from slacc.model.correction.shrinkage import Offsets
from slacc.model.data import Observations
from slacc.model.inputs import Inputs
from slacc.model.measures.as_given import AsGiven, Correction, Removal, as_fisher_z
from slacc.model.measures.correlation import Correlation

_LARGEST_EXPONENT = 20  # A wild value of a covariate must not make a variance overflow.


@dataclass(frozen=True)
class Covariance(AsGiven):
    """Covariances or precisions, which are split into correlations and log variances.

    The result is D R D for a valid R and a positive diagonal D, so it is positive semidefinite.
    """

    name: ClassVar[str] = "covariance"
    separate_diagonal: ClassVar[bool] = True

    correlation: Correlation
    variances: Offsets  # of their logarithms

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        """Divide the covariances by the standard deviations, and apply Fisher's transform."""
        variances = _required(inputs.variances)
        if (impossible := variances <= 0).any():
            row, region = np.argwhere(impossible)[0]
            found = f"holds {variances[row, region]:.6g} at row {region} of its diagonal"
            raise inputs.refusal(row, f"{found}, but a variance must be positive")

        def correlations(rows: slice, block: Floats) -> Floats:
            deviations = np.sqrt(variances[rows], dtype=float)
            edges = block / inputs.layout.outer(deviations.T).T
            if (lost := np.isnan(edges) & ~np.isnan(block)).any():
                row = rows.start + int(lost.any(axis=1).argmax())
                raise inputs.refusal(row, "has a covariance of a region whose variance is missing")
            return edges

        edges = by_rows(correlations, inputs.edges, float)
        reason = "as a correlation, which a covariance matrix keeps between -1 and 1"
        return as_fisher_z(replace(inputs, edges=edges), reason)

    @classmethod
    def fit(cls, data: Observations, pooled: Correction | None) -> Self:
        """Estimate the sites' effects on the correlations and on the log variances."""
        logarithms = _log_variances(data, 0.0)
        variances = Offsets.fit(logarithms, data, np.zeros(data.layout.n_regions, int))
        return cls(Correlation.fit(data, pooled), variances)

    def with_site(self, data: Observations, pooled: Correction | None) -> Self:
        """Estimate a new site's effects on the correlations and on the variances."""
        logarithms = _log_variances(data, self.variances.raw_means.mean(axis=0))
        variances = self.variances.with_site(logarithms, data)
        return type(self)(self.correlation.with_site(data, pooled), variances)

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        """Multiply the harmonized correlations by the harmonized standard deviations."""
        deviations = np.sqrt(self.diagonals(_required(data.variances), data, weights))
        correlations = self.correlation.inverse_transform(harmonized, data, weights, pooled)
        return correlations * data.layout.outer(deviations.T).T

    def diagonals(self, original: Floats, data: Observations, weights: Floats) -> Floats:
        """Multiply the variances by the ratio of the target's to their site's."""
        means = self.variances.means
        factors = np.exp(weights @ means - means)
        return original * factors[data.site]

    def fit_removal(self, data: Observations, plain: Removal, pooled: Correction | None) -> Removal:
        return self.correlation.fit_removal(data, plain, pooled)

    def remove_effects(
        self, edges: Floats, diagonals: Floats | None, amounts: Floats, removal: Removal
    ) -> tuple[Floats, Floats | None]:
        """Remove the effects from the correlations and from the log variances, and join the two."""
        layout = Layout(len(self.correlation.typical))
        before = np.sqrt(_required(diagonals))
        # A missing region's edges stay missing, and must not spread to the others.
        correlations: Floats = np.nan_to_num(edges / layout.outer(before.T).T)
        correlations = self.correlation.remove_from_edges(correlations, amounts, removal)
        exponents = amounts @ self.variances.slopes[-amounts.shape[1] :]
        after = before * np.exp(-exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT) / 2)
        return correlations * layout.outer(after.T).T, after**2


@dataclass(frozen=True)
class PartialCorrelation(AsGiven):
    """Partial correlations, modelled as Fisher z. The diagonal stays 1, -1 or 0, as given."""

    name: ClassVar[str] = "partial-correlation"

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        return as_fisher_z(inputs, "but a partial correlation must lie between -1 and 1")

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        return np.tanh(harmonized)

    def remove_from_edges(self, edges: Floats, amounts: Floats, removal: Removal) -> Floats:
        return np.tanh(fisher_z(edges) - amounts @ removal.slopes)


def _required(variances: Floats | None) -> Floats:
    assert variances is not None, "covariances are always passed with their diagonal"
    return variances


def _log_variances(data: Observations, fallback: Floats | float) -> Floats:
    """Return (n, V) logarithms. A missing one is its region's usual value, at that site's level."""
    logarithms = np.ma.masked_invalid(np.log(_required(data.variances), dtype=float))
    usual = logarithms.mean(axis=0)
    usual = np.where(usual.mask, fallback + (usual - fallback).mean(), usual.filled(0))
    filled = logarithms.filled(np.nan)
    for rows in data.members:
        offsets = (logarithms[rows] - usual).mean(axis=0)
        guess = usual + offsets.filled(offsets.mean())
        filled[rows] = np.where(np.isnan(filled[rows]), guess, filled[rows])
    return filled
