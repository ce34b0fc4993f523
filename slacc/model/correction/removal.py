"""Take the effects of unwanted covariates, such as head motion, out of harmonized scans.

The effects are estimated with the sites and the kept terms in the same regression, so what a
removed term shares with a kept one stays. Each scan is then moved to the training mean of the
removed terms. Most kinds of value subtract the effect. A correlation matrix would not stay valid,
so it gets a product W R W' that has the same effect on average.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slacc._utils import Flags, Floats, for_each
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.representations import fisher_z
from slacc.model.data import Observations
from slacc.model.regression import slope_estimator

_NEWTON_STEPS = 4
_LARGEST_EXPONENT = 2  # A wild value of a covariate must not make a matrix singular.


@dataclass(frozen=True)
class Removal:
    """The effects of the last r columns of the design matrix."""

    center: Floats  # (r,): their mean in training
    # (r, p): the effect on each modelled edge. For correlations, the logarithm of W, (r, V(V+1)/2).
    slopes: Floats

    def amounts(self, data: Observations) -> Floats:
        """Return how far each scan lies from the centre, (n, r)."""
        return data.covariates[:, -len(self.center) :] - self.center


def edge_slopes(data: Observations, noise_variances: Floats, varying: Flags) -> Floats:
    """Regress the edges on the covariates within sites, to give (k, p)."""
    return data.combine(slope_estimator(data, noise_variances)[0]) * varying


def calibrate_generators(
    matrices: Sequence[Floats], design: Floats, amounts: Floats, slopes: Floats
) -> Floats:
    """Find a symmetric K for each removed column, with which `without_effect` undoes its slopes.

    Parameters
    ----------
    matrices : sequence of n ndarrays of shape (V, V)
        Some training scans. Only their change is measured, so a sample is enough.
    design : ndarray of shape (n, q)
        Their sites and covariates, with the removed columns last.
    amounts : ndarray of shape (n, r)
        The removed columns, less their centre.
    slopes : ndarray of shape (r, p)
        The effects on Fisher z.

    Returns
    -------
    generators : ndarray of shape (r, V, V)
    """
    layout = Layout(len(matrices[0]))
    scales = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    estimator = (np.linalg.pinv(design / scales) / scales[:, None])[-len(slopes) :]
    before = np.array([layout.edges(each) for each in matrices])
    steepness = (1 / np.maximum(1 - before**2, 1e-3)).mean(axis=0)  # of Fisher's transform
    wanted = estimator @ fisher_z(before) - slopes
    values, vectors = np.linalg.eigh(np.mean(matrices, axis=0))
    sums = np.maximum(values[:, None] + values, linalg.OFFSET)
    generators = np.zeros((len(slopes), *vectors.shape))

    def corrected(row: int) -> Floats:
        return fisher_z(layout.edges(without_effect(matrices[row], generators, amounts[row])))

    miss = -slopes
    for step in range(_NEWTON_STEPS):
        if step:
            miss = wanted - estimator @ np.array(for_each(corrected, range(len(matrices))))
        # To first order, exp(K) adds K R + R K to the mean matrix R.
        change = vectors.T @ layout.matrices(miss / steepness) @ vectors
        generators += vectors @ (change / sums) @ vectors.T
    return generators


def without_effect(matrix: Floats, generators: Floats, amounts: Floats) -> Floats:
    """Apply the product W = exp(sum of amount times K) to one correlation matrix."""
    product = linalg.bounded_exponential(np.tensordot(amounts, generators, 1), _LARGEST_EXPONENT)
    return linalg.congruent(matrix, product)
