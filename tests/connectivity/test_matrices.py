import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.connectome import sym_matrix_to_vec
from numpy.testing import assert_allclose
from scipy.linalg import logm
from support import lower

from slacc import from_correlation, to_correlation
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import nearest_correlation, pearson

seeds, sizes = st.integers(0, 999), st.integers(3, 25)


def correlation(seed, size, length=100):
    rng = np.random.default_rng(seed)
    return np.corrcoef((rng.normal(size=(length, size)) + rng.normal(size=(length, 1))).T)


def symmetric(seed, size, spread):
    half = np.tril(np.random.default_rng(seed).normal(0, spread, (size, size)), -1)
    return half + half.T


def test_edges_are_in_nilearns_order():
    matrix = correlation(0, 6)
    assert_allclose(Layout(6).edges(matrix), sym_matrix_to_vec(matrix, discard_diagonal=True))


@given(seeds, sizes, st.booleans())
def test_products_and_their_gram_match_the_dense_ones(seed, size, diagonal):
    layout, patterns = Layout(size, diagonal), np.random.default_rng(seed).normal(size=(size, 3))
    dense = lower(np.einsum("vl,wl->lvw", patterns, patterns), diagonal)
    assert_allclose(layout.outer(patterns), dense.T)
    assert_allclose(layout.gram(patterns), dense @ dense.T, atol=1e-10)
    assert_allclose(layout.edges(layout.matrices(dense)), dense)
    assert Layout.of_edges(dense.shape[1], diagonal) == layout


def test_the_representations_match_numpy_and_scipy(rng):
    matrix = pearson(series := rng.normal(5, 2, (40, 6)))
    assert_allclose(matrix, np.corrcoef(series.T))
    assert_allclose(lower(from_correlation(matrix)), np.arctanh(lower(matrix)))
    logarithm = from_correlation(matrix, "matrix-log", log_offset=0.01)
    assert_allclose(lower(logarithm), lower(logm(matrix + 0.01 * np.eye(6))))


@given(seeds, sizes, st.sampled_from([8, 100]), st.sampled_from(["fisher-z", "matrix-log"]))
def test_there_and_back_even_with_fewer_time_points_than_regions(seed, size, length, name):
    matrix = correlation(seed, size, length)
    modelled = from_correlation(matrix, name)
    assert np.isfinite(modelled).all()
    assert_allclose(to_correlation(modelled, name), matrix, atol=1e-6)


@given(seeds, sizes, st.sampled_from([0.1, 1, 5]), st.sampled_from(["fisher-z", "matrix-log"]))
def test_any_values_give_a_valid_correlation_matrix(seed, size, spread, name):
    matrix = to_correlation(symmetric(seed, size, spread), name, valid=True)
    assert (matrix.diagonal() == 1).all()
    assert np.abs(matrix).max() <= 1
    assert np.array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


def test_the_nearest_correlation_is_what_alternating_projections_reach():
    matrix = np.tanh(symmetric(0, 8, 1)) + np.eye(8)
    current, correction = matrix.copy(), 0
    for _ in range(3000):
        values, vectors = np.linalg.eigh(shifted := current - correction)
        current = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = current - shifted
        np.fill_diagonal(current, 1)
    assert_allclose(nearest_correlation(matrix), current, atol=1e-7)


@pytest.mark.parametrize(
    ("value", "message"), [(1.3, "Is it Fisher z"), (1, "correlate perfectly"), (np.nan, "missing")]
)
def test_what_is_no_correlation_is_refused(value, message):
    matrices = np.stack([np.eye(4)] * 3)
    matrices[2, 0, 1] = matrices[2, 1, 0] = value
    with pytest.raises(ValueError, match=f"subject in row 2.*{message}"):
        from_correlation(matrices)
