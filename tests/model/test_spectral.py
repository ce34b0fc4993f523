"""What the product W R W' must not cost."""

import numpy as np
import pytest
from designs import correlation_study, site_means
from numpy.testing import assert_allclose
from support import lower

from slacc import SLACC
from slacc.connectivity import linalg


@pytest.mark.parametrize("reference_site", [None, 0])
def test_scans_of_full_rank_keep_their_deviations_under_a_strong_scanner_signal(reference_site):
    rng = np.random.default_rng(0)
    networks = np.kron(np.eye(4), np.ones((6, 1)))
    site = np.arange(120) % 3
    signals = rng.normal(0, 0.5, (3, 24))
    sources = [np.c_[networks * rng.lognormal(0, 0.2, 4), signals[own]] for own in site]
    series = np.array(sources) @ rng.normal(size=(120, 5, 150)) + rng.normal(size=(120, 24, 150))
    raw = lower(np.array([np.corrcoef(each) for each in series]))
    model = SLACC(5, measure="correlation", reference_site=reference_site)
    harmonized = model.fit_transform(raw, sites=site)

    before, after = (x - site_means(x, site)[site] for x in np.arctanh([raw, harmonized]))
    kept = [np.corrcoef(one, other)[0, 1] for one, other in zip(before, after, strict=True)]
    assert np.mean(kept) > 0.96
    assert site_means(harmonized, site).std(axis=0).mean() < site_means(raw, site).std(0).mean() / 8


def test_sites_that_scale_their_networks_are_left_with_the_same_spread():
    rng = np.random.default_rng(0)
    networks = np.kron(np.eye(6), np.ones((6, 1)))
    site = np.arange(240) % 2
    sources = networks * np.where(site, 0.6, 1.2)[:, None, None]
    series = sources @ rng.normal(size=(240, 6, 30)) + rng.normal(size=(240, 36, 30))
    raw = lower(np.array([np.corrcoef(each) for each in series]))
    harmonized = np.arctanh(SLACC(5, measure="correlation").fit_transform(raw, sites=site))
    spreads = [harmonized[site == own].std(axis=0).mean() for own in (0, 1)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.03)


@pytest.mark.parametrize("lengths", [(40, 40, 40), (25, 45, 90)])
def test_float32_changes_nothing_that_matters(monkeypatch, lengths):
    """Where scans differ in rank, null spaces are filled, which rounding affects most."""
    rng = np.random.default_rng(0)
    site = np.arange(60) % 3
    networks = np.kron(np.eye(5), np.ones((12, 1))) + 0.3
    series = [
        networks @ rng.normal(size=(5, length)) + rng.normal(size=(60, length))
        for length in np.array(lengths)[site]
    ]
    X = np.array([np.corrcoef(each).astype(np.float32) for each in series], float)
    model = SLACC(5, measure="correlation")
    exact = model.fit_transform(X, sites=site)
    monkeypatch.setattr(linalg, "FLOAT32_FROM", 0)
    applied = model.transform(X, sites=site)
    # Most of this is the trace that breaks ties in float64. A correlation's own error is 0.15 here.
    assert 1e-8 < np.abs(applied - exact).max() < 5e-4
    assert np.linalg.eigvalsh(applied).min() > 0
    assert np.abs(model.fit_transform(X, sites=site) - exact).max() < 1e-3


@pytest.mark.parametrize("length", [12, 30])
def test_a_short_scan_is_decomposed_through_its_root(monkeypatch, length):
    monkeypatch.setattr(linalg, "FLOAT32_FROM", 0)
    rng = np.random.default_rng(length)
    matrix = np.corrcoef(rng.normal(size=(60, length)))
    product = np.eye(60) + rng.normal(0, 0.02, (60, 60))
    moved = linalg.congruent(matrix, product)
    values, vectors = linalg.decompose(matrix.astype(np.float32), product)
    assert vectors.shape == (60, length - 1)
    assert values == pytest.approx(np.linalg.eigvalsh(moved), abs=1e-5)
    assert linalg.eigenvalues(matrix.astype(np.float32), product) == pytest.approx(values, abs=1e-5)
    assert vectors * values[1 - length :] @ vectors.T == pytest.approx(moved, abs=1e-5)

    change = np.tril(rng.normal(0, 0.02, (60, 60)), -1)
    values = np.maximum(values, linalg.LEAST)
    found = linalg.small_transport(values, vectors, change + change.T)
    whole = linalg.small_transport(values, np.linalg.eigh(moved)[1], change + change.T)
    assert found == pytest.approx(whole, abs=1e-5)


@pytest.mark.parametrize("kind", ["full rank", "no gap", "indefinite"])
def test_a_matrix_without_a_clear_null_space_keeps_all_its_vectors(monkeypatch, kind):
    monkeypatch.setattr(linalg, "FLOAT32_FROM", 0)
    rng = np.random.default_rng(0)
    sizes = {"full rank": np.ones(200), "no gap": np.geomspace(1, 1e-4, 45)}.get(kind, np.ones(20))
    matrix = np.corrcoef(rng.normal(size=(60, len(sizes))) * sizes)
    matrix = matrix.round(2) if kind == "indefinite" else matrix
    values, vectors = linalg.decompose(matrix.astype(np.float32))
    assert vectors.shape == (60, 60)
    assert values == pytest.approx(np.linalg.eigvalsh(matrix), abs=1e-4)


def test_the_small_transport_restores_weak_eigenvalues_as_a_decomposition_would():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(40, 28)) * np.geomspace(3, 0.05, 28) @ rng.normal(size=(28, 200))
    values, vectors = np.linalg.eigh(np.corrcoef(series))
    values = np.maximum(values, linalg.LEAST)
    change = np.tril(rng.normal(0, 0.1, (40, 40)), -1)
    step = linalg.first_order_step(values, vectors.T @ (change + change.T) @ vectors)
    filled = linalg.beyond_null_space(values, vectors)
    found = linalg.small_transport(values, vectors, change + change.T)

    exact = linalg.transport(values, vectors, step)
    plain = linalg.correlation_of(vectors @ (np.eye(40) + step) * np.sqrt(values))
    weak = (values > 1e-3) & (values < 0.3)
    errors = [np.log(np.linalg.eigvalsh(x) / values)[weak].mean() for x in (found, plain)]
    assert abs(errors[0]) < abs(errors[1]) / 4
    assert np.abs(found - exact).max() < 0.02
    assert np.linalg.eigvalsh(found)[: filled.start] == pytest.approx(linalg.LEAST, rel=1e-6)


def test_a_scan_without_any_correlation_stays_valid_among_scans_of_low_rank():
    rng = np.random.default_rng(0)
    X = np.array([np.corrcoef(each) for each in rng.normal(size=(40, 20, 8))])
    model = SLACC(3, measure="correlation").fit(X, sites=np.arange(40) % 2)
    assert np.linalg.eigvalsh(model.transform(np.eye(20)[None], sites=[0])).min() > 0


def test_remembering_the_decompositions_changes_no_result(monkeypatch):
    scans = correlation_study(n=60)
    model = SLACC(3, measure="correlation")
    remembered = model.fit_transform(**scans.arguments)
    monkeypatch.setattr("slacc._utils._MOST_REMEMBERED", 0)
    # The eigenvalues then come without the trace that settles the null space.
    assert_allclose(model.fit_transform(**scans.arguments), remembered, atol=1e-4)


def test_the_groups_of_the_logarithm_do_not_depend_on_the_order_of_the_regions():
    from slacc.connectivity.edges import packing
    from slacc.model.measures.correlation import _by_strength

    rng = np.random.default_rng(0)
    layout, order = packing(200), rng.permutation(200)
    mean = layout.matrices(rng.normal(size=layout.n_edges))
    groups = layout.matrices(_by_strength(layout.edges(mean)))
    reordered = layout.matrices(_by_strength(layout.edges(mean[np.ix_(order, order)])))
    assert np.array_equal(reordered, groups[np.ix_(order, order)])
