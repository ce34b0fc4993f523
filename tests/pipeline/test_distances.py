"""The distances of the paper's test of whole matrices."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from slacc.evaluation.paper import gower_matrix


@pytest.mark.parametrize("distance", ["euclidean", "correlation", "manhattan"])
def test_gowers_matrix_follows_from_scipys_distances(rng, distance):
    values = rng.normal(size=(12, 30)) + rng.normal(size=(12, 1))
    found = cdist(values, values, distance.replace("manhattan", "cityblock"))
    squares = 2 * found if distance == "correlation" else found**2
    centring = np.eye(12) - 1 / 12
    expected = -centring @ squares @ centring / 2
    np.testing.assert_allclose(gower_matrix(values, distance), expected, atol=1e-10)
