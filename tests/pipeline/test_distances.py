"""The distances of the tests of whole matrices."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from slacc.inference.permutations import gower_matrix
from slacc.model.options import ModelOptions


@pytest.mark.parametrize("distance", ["euclidean", "correlation", "manhattan"])
def test_gowers_matrix_follows_from_scipys_distances(rng, distance):
    values = rng.normal(size=(12, 28)) + rng.normal(size=(12, 1))
    found = cdist(values, values, distance.replace("manhattan", "cityblock"))
    squares = 2 * found if distance == "correlation" else found**2
    centring = np.eye(12) - 1 / 12
    expected = -centring @ squares @ centring / 2
    found = gower_matrix(ModelOptions().inputs(values, None, None), distance)
    np.testing.assert_allclose(found, expected, atol=1e-10)
