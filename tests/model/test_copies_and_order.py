"""Copies of a scan and sites in another order of regions are found, in every kind of value."""

import numpy as np
import pytest
from designs import count_study, fa_study, ring_partial_correlations, series_study
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from support import lower, square

from slacc import SLACC
from slacc.checks.scans import ScanSummaries, nearest_neighbours
from slacc.model.inputs import Inputs


def correlations(series):
    return np.array([np.corrcoef(each.T) for each in series])


def causes(edges, sites=None, subjects=None, connectomes=True):
    scans = ScanSummaries.of(Inputs.of(edges, sites, None, False, subjects, True))
    return {each.cause: each for each in scans.findings(connectomes)}


@given(st.integers(0, 2**16), st.integers(1, 8))
def test_a_scan_that_was_processed_twice_is_found(seed, lost):
    series, sites = series_study((20, 20), seed=seed)
    edges = np.arctanh(lower(correlations(series)))
    assert "copies" not in causes(edges, sites)
    edges[30] = np.arctanh(lower(np.corrcoef(series[3, lost:].T)))
    assert "row 3, 30" in causes(edges, sites)["copies"]


@given(st.integers(0, 2**16), st.integers(1, 4), st.sampled_from([12, 100, 1500]))
def test_neighbours_in_few_dimensions_are_no_copies(seed, rank, n):
    rng = np.random.default_rng(seed)
    edges = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, 45))
    assert "copies" not in causes(edges + 0.05 * rng.normal(size=edges.shape))


def test_one_participants_scans_may_be_alike_but_not_equal(rng):
    edges = np.repeat(rng.normal(size=(30, 190)), 2, axis=0) + 0.1 * rng.normal(size=(60, 190))
    assert "copies" in causes(edges)
    assert "copies" not in causes(edges, subjects=np.arange(60) // 2)
    edges[1] = edges[0]
    assert "copies" in causes(edges, subjects=np.arange(60) // 2)


def test_the_search_of_a_large_study_finds_the_close_pairs_that_a_full_one_does(rng):
    points = rng.normal(size=(5000, 32))
    points[:200] = points[200:400] + 0.15 * rng.normal(size=(200, 32))
    distances, rows = nearest_neighbours(points)
    exact, nearest = KDTree(points).query(points[:400], 2)
    np.testing.assert_array_equal(rows[:400, 0], nearest[:, 1])
    np.testing.assert_allclose(distances[:400, 0], exact[:, 1])


def study_of(measure, n_sites):
    series, sites = series_study((40,) * 3, site_effect=0.1)
    if measure == "counts":
        X, sites = square(count_study().edges, 12), count_study().sites
    elif measure == "sparse":
        X, sites = square(fa_study()[0], 24), fa_study()[1]
    elif measure == "partial-correlation":
        X = ring_partial_correlations(120)
    elif measure == "covariance":
        X = np.array([np.cov(each.T) for each in series])
    else:
        X = correlations(series) - np.eye(20) * (measure == "as-given")
    kept = np.isin(sites, list("ABC")[:n_sites])
    return X[kept], sites[kept]


MEASURES = ["correlation", "covariance", "partial-correlation", "counts", "sparse", "as-given"]


@pytest.mark.parametrize("n_sites", [2, 3])
@pytest.mark.parametrize("measure", MEASURES)
def test_a_site_whose_regions_are_shuffled_is_named(measure, n_sites, rng):
    X, sites = study_of(measure, n_sites)
    model = SLACC(2, measure=measure, tol=1).fit(X, sites=sites)
    order = rng.permutation(X.shape[1])
    X[sites == "B"] = X[sites == "B"][:, order][:, :, order]
    named = "region-order=B$" if n_sites == 3 else "'B'.*--allow region-order=[AB]$"
    with pytest.raises(ValueError, match=named):
        SLACC(2, measure=measure).fit(X, sites=sites)
    with pytest.raises(ValueError, match=r"region-order=B$"):
        model.transform(X, sites=sites)
    with pytest.raises(ValueError, match=r"region-order=new$"):
        model.add_sites(X[sites == "B"], sites=["new"] * 40)


def test_the_largest_site_is_named_if_it_is_the_odd_one(rng):
    series, sites = series_study((60, 10, 10, 10), site_effect=0.1)
    series[sites == "A"] = series[sites == "A"][..., np.r_[0:20:2, 1:20:2]]
    assert causes(lower(correlations(series)), sites)["region-order"].about == ("A",)


@given(st.integers(0, 2**16), st.integers(2, 5), st.sampled_from([66, 190]), st.booleans())
def test_values_that_have_no_mean_in_common_are_in_no_wrong_order(seed, n_sites, n_edges, stated):
    rng = np.random.default_rng(seed)
    site = np.arange(100) % n_sites
    edges = rng.normal(size=(100, n_edges)) + rng.normal(size=(n_sites, n_edges))[site]
    assert "region-order" not in causes(edges, site, connectomes=stated)
