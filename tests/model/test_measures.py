from dataclasses import replace

import numpy as np
import pytest
from designs import correlation_study, count_study
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone
from support import lower, square
from threadpoolctl import threadpool_limits

from slacc import SLACC, load
from slacc.evaluation.metrics import correlation_metrics
from slacc.evaluation.statistics import Hypotheses, mean_f
from slacc.model.design import Design

V = 24


def matrices(edges):
    return square(edges, V) + np.eye(V)


@pytest.fixture(scope="module")
def parts():
    study = correlation_study(n=320)
    return study.rows(np.arange(320) < 200), study.rows(np.arange(320) >= 200)


@pytest.fixture(scope="module")
def spectral(parts):
    return SLACC(5, measure="correlation").fit(**parts[0].arguments)


def metrics_of(edges, scans, offset=0.1):
    tests = Hypotheses.of(scans.sites, scans.covariates, Design.learn("age", scans.covariates))
    return correlation_metrics(replace(scans, edges=edges), tests, 0, offset)


@pytest.mark.parametrize("offset", [0.01, 0.1, 1])
def test_the_site_leaves_the_later_analyses_where_fisher_z_shows_it(parts, spectral, offset):
    train, test = parts
    plain = SLACC(5).fit(**replace(train, edges=np.arctanh(train.edges)).arguments)
    by_z = np.tanh(plain.transform(**replace(test, edges=np.arctanh(test.edges)).arguments))
    ours, theirs = (
        metrics_of(x, test, offset) for x in (spectral.transform(**test.arguments), by_z)
    )
    assert theirs["least_eigenvalue"] < -0.1 < ours["least_eigenvalue"] == 0
    assert ours["spectrum_accuracy"] < 0.5 < 0.75 < theirs["spectrum_accuracy"]
    assert ours["partial_accuracy"] < min(0.55, theirs["partial_accuracy"])
    assert ours["network_f"] < metrics_of(test.edges, test)["network_f"] / 4


def test_edges_lose_the_site_and_keep_the_planted_effect_of_age(parts, spectral):
    test = parts[1]
    after = spectral.transform(**test.arguments)
    assert np.mean(mean_f(after, test.sites)) < 2 < 4 < np.mean(mean_f(test.edges, test.sites))
    first = lower(np.outer(*[np.arange(V) < V // 4] * 2))
    slopes = [
        np.polyfit(test.covariates["age"], x[:, first].mean(1), 1)[0] for x in (after, test.edges)
    ]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.15)


@pytest.mark.filterwarnings("ignore::slacc.StudyWarning")
@given(st.integers(0, 2**32 - 1), st.integers(4, 60), st.sampled_from("ABCD"))
def test_any_correlation_matrix_comes_back_valid(parts, spectral, seed, length, site):
    matrix = np.corrcoef(np.random.default_rng(seed).normal(size=(V, length)))
    (result,) = spectral.transform([matrix], sites=[site], covariates=parts[0].covariates[:1])
    assert_equal(result, result.T)
    assert_equal(result.diagonal(), 1)
    assert np.linalg.eigvalsh(result)[0] > 0


def test_a_scan_depends_on_nothing_but_itself(parts, spectral):
    test = parts[1]
    together = spectral.transform(**test.arguments)
    alone = test.rows(np.arange(120) == 4)
    assert_allclose(spectral.transform(**alone.arguments)[0], together[4], 0, 1e-10)
    as_matrices = spectral.transform(**replace(test, edges=matrices(test.edges)).arguments)
    assert_equal(as_matrices, matrices(together))
    with threadpool_limits(2):
        assert_allclose(spectral.transform(**test.arguments), together, 0, 1e-10)


def test_a_fit_in_threads_is_that_of_one_thread(parts, spectral, monkeypatch):
    monkeypatch.setattr("slacc._utils._WORTH_THREADS", 0)  # A study this small would take one.
    with threadpool_limits(2):
        threaded = SLACC(5, measure="correlation").fit(**parts[0].arguments)
    results = (each.transform(**parts[1].arguments) for each in (threaded, spectral))
    assert_allclose(*results, 0, 1e-8)


def test_rounding_does_not_choose_the_null_space(parts, spectral):
    test = parts[1]
    single = spectral.transform(**replace(test, edges=test.edges.astype(np.float32)).arguments)
    assert single.dtype == np.float32
    # Ties are broken by a trace of 1e-3, which magnifies float32's rounding a thousand times.
    assert_allclose(single, spectral.transform(**test.arguments), 0, 2e-4)


def test_the_order_of_the_regions_does_not_matter(parts, spectral, rng):
    order = np.ix_(*[rng.permutation(V)] * 2)
    train, test = (replace(p, edges=matrices(p.edges)[:, *order]) for p in parts)
    shuffled = clone(spectral).fit(**train.arguments).transform(**test.arguments)
    assert_allclose(
        shuffled, matrices(spectral.transform(**parts[1].arguments))[:, *order], 0, 1e-5
    )


def test_a_reference_site_is_unchanged_and_the_rest_become_like_it(parts, spectral):
    test, own = parts[1], parts[1].sites == "C"
    model = clone(spectral).set_params(reference_site="C").fit(**parts[0].arguments)
    result = model.transform(**test.arguments)
    assert_equal(result[own], test.edges[own])
    spectra = np.linalg.eigvalsh(matrices(result))
    assert_allclose(spectra[test.sites == "A"].mean(0), spectra[own].mean(0), 0.2, 0.03)


def test_an_added_site_is_harmonized_saved_and_changes_no_other(parts, spectral, tmp_path):
    train, test = parts
    known = clone(spectral).fit(**train.rows(train.sites != "A").arguments)
    known.add_sites(**train.rows(train.sites == "A").arguments).save(tmp_path / "m.npz")
    result = load(tmp_path / "m.npz").transform(**test.arguments)
    others = test.sites != "A"
    assert_allclose(result[others], known.transform(**test.rows(others).arguments), 0, 1e-10)
    assert metrics_of(result, test)["spectrum_accuracy"] < 0.5
    assert np.mean(mean_f(result, test.sites)) < 2


def test_its_patterns_are_those_of_fisher_z(parts, spectral):
    train = replace(parts[0], edges=np.arctanh(parts[0].edges))
    assert_equal(SLACC(5).fit(**train.arguments).patterns_, spectral.patterns_)


def test_what_is_no_correlation_is_refused(parts):
    train, model = parts[0], SLACC(5, measure="correlation")
    with pytest.raises(ValueError, match=r"subject 's000' holds .* Is it Fisher z\?"):
        model.fit(**replace(train, edges=np.arctanh(train.edges)).arguments)
    with pytest.raises(ValueError, match="far from valid correlations"):
        model.fit(**replace(train, edges=0.9 * np.sign(train.edges)).arguments)
    with pytest.raises(ValueError, match="include_diagonal must be False"):
        model.set_params(include_diagonal=True).fit(matrices(train.edges))


@pytest.mark.parametrize("harmonization", ["pooled", "paper"])
def test_counts_stay_counts(harmonization, tmp_path):
    study = count_study()
    SLACC(4, measure="counts", harmonization=harmonization).fit(**study.arguments).save(
        tmp_path / "m"
    )
    counts = square(study.edges, 12) + 7 * np.eye(12)
    result = load(tmp_path / "m").transform(**replace(study, edges=counts).arguments)
    assert (counts == 0).mean() > 0.1
    assert result.min() == 0 == np.abs(result[counts == 0]).max()
    assert_equal(result.diagonal(axis1=1, axis2=2), 7)
    before, after = (
        np.nanmean(mean_f(np.sqrt(x), study.sites)) for x in (study.edges, lower(result))
    )
    assert after < before / (10 if harmonization == "pooled" else 1)


def test_a_negative_count_is_refused():
    study = count_study()
    study.edges[3, 2] = -1
    with pytest.raises(ValueError, match="row 3 holds -1 at row 2, column 1"):
        SLACC(4, measure="counts").fit(**study.arguments)
