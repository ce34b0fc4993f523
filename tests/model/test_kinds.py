"""Each kind of connectome stays in its range and loses the site, in the worst scan too."""

import warnings

import numpy as np
import pandas as pd
import pytest
from designs import fa_study, ring_partial_correlations, series_study, site_means
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from scipy.stats import f_oneway
from support import lower, square

from slacc import SLACC, StudyWarning, from_correlation, load
from slacc.causes import STOPS
from slacc.checks import kinds
from slacc.checks.scans import ScanSummaries
from slacc.model.inputs import Inputs

SITES = np.array(list("ABC"))[np.arange(240) % 3]
TRAIN, TEST = slice(120), slice(120, None)
quiet = pytest.mark.filterwarnings("ignore::slacc.StudyWarning")


def held_out(X, measure, sites=SITES, **settings):
    model = SLACC(3, measure=measure, **settings).fit(X[TRAIN], sites=sites[TRAIN])
    return model.transform(X[TEST], sites=sites[TEST])


def rare_counts(seed=0, spread=0.3):
    """Half of the tracts are so rare that a site's training scans may all lack one."""
    rng = np.random.default_rng(seed)
    found = rng.random((240, 276)) < np.where(np.arange(276) % 2, 0.05, 1)
    return rng.poisson(200 * rng.lognormal(0, spread, found.shape)) * found * 1.0


def site_f(values, sites):
    return np.median(f_oneway(*(values[sites == name] for name in np.unique(sites))).statistic)


@quiet
@pytest.mark.parametrize(("measure", "most"), [("counts", 1.6), ("sparse", 1.6), ("as-given", 2)])
def test_a_tract_that_a_sites_training_scans_lack_does_not_blow_up(measure, most):
    counts = rare_counts()
    found = counts[TEST] > 0
    assert (held_out(counts, measure, allow="kind")[found] / counts[TEST][found]).max() < most


@quiet
@pytest.mark.parametrize("measure", ["counts", "sparse", "as-given"])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_tenfold_difference_is_removed_also_from_rare_tracts(measure, factor):
    counts = rare_counts() * np.where(SITES == "B", factor, 1)[:, None]
    result = np.where(counts[TEST] > 0, held_out(counts, measure, allow="kind"), np.nan)
    for edges in [slice(0, None, 2), slice(1, None, 2)][: 1 if measure == "as-given" else 2]:
        for statistic in (np.nanmean, np.nanstd):
            sizes = [statistic(result[SITES[TEST] == name, edges]) for name in "ABC"]
            assert max(sizes) / min(sizes) < 1.25


def test_a_tenfold_difference_in_one_region_is_removed():
    counts = rare_counts()[:, ::2][:, :136]
    own = lower(np.add.outer(*[np.arange(17) == 3] * 2))
    counts[np.ix_(SITES == "B", own)] *= 10
    means = site_means(held_out(counts, "counts")[:, own], SITES[TEST])
    assert_allclose(means[1] / means[0], 1, 0.3)


@pytest.mark.parametrize("measure", ["counts", "sparse"])
@pytest.mark.parametrize("spread", [0.3, 2])
def test_an_edge_that_one_site_never_finds_keeps_its_size_at_the_others(measure, spread):
    counts = rare_counts(spread=spread)
    lost = slice(0, 20, 2)
    counts[SITES == "A", lost] = 0
    sizes = held_out(counts, measure)[:, lost].sum(axis=0) / counts[TEST, lost].sum(axis=0)
    assert np.median(sizes) == pytest.approx(1, rel=0.1)
    assert sizes.min() > 0.8


def test_zeros_show_a_sites_weakness_where_counts_reach_down_to_zero():
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(0, 1, 276) + rng.normal(0, 0.5, (3, 276))[np.arange(240) % 3])
    counts = rng.poisson(rates * rng.lognormal(0, 1, rates.shape)) * 1.0
    f = [site_f(np.sqrt(held_out(counts, each)), SITES[TEST]) for each in ("counts", "sparse")]
    assert f[0] < 0.85 * f[1]


@quiet
@pytest.mark.parametrize("measure", ["sparse", "counts"])
def test_mean_fa_is_left_alone_where_sites_differ_only_in_what_they_find(measure):
    fa, sites = fa_study()
    result = SLACC(3, measure=measure, allow="kind").fit_transform(fa, sites=sites)
    assert_equal(result == 0, fa == 0)
    assert np.abs(result - fa).max() < 0.02


def test_a_sites_offset_in_fa_is_removed_and_a_confounded_effect_of_age_is_kept():
    fa, sites = fa_study(offsets=(0, 0.08, -0.05))
    age = np.random.default_rng(1).uniform(20, 50, 120) + 15 * (sites == "B")
    effect = -0.002 * (age - 40)[:, None]
    labels = {"sites": sites, "covariates": pd.DataFrame({"age": age})}
    result = SLACC(3, measure="sparse").fit_transform((fa + effect) * (fa > 0), **labels)
    errors = np.where(fa > 0, result - effect - fa_study()[0] - 0.01, np.nan)
    assert np.abs([np.nanmean(errors[sites == name]) for name in "ABC"]).max() < 0.004
    assert np.sqrt(np.nanmean(errors**2)) < 0.008


def test_thresholded_correlations_keep_their_zeros_and_both_signs():
    series, sites = series_study((80, 80, 80), site_effect=0.4)
    series[..., ::3] *= -1
    edges = lower(np.array([np.corrcoef(each.T) for each in series]))
    edges *= np.abs(edges) > 0.15
    order = np.random.default_rng(0).permutation(240)
    edges, sites = edges[order], sites[order]
    result = held_out(edges, "sparse", sites)
    assert_equal(result == 0, edges[TEST] == 0)
    assert np.abs(result).max() < 1
    common = (edges != 0).all(axis=0)
    assert site_f(result[:, common], sites[TEST]) < site_f(edges[TEST][:, common], sites[TEST]) / 8


@pytest.fixture(scope="module")
def covariances():
    series, sites = series_study((80, 80, 80))
    order = np.random.default_rng(0).permutation(240)
    gains = np.repeat([1, 10, 0.6], 80)[:, None, None] ** 2
    return (gains * np.array([np.cov(each.T) for each in series]))[order], sites[order]


@pytest.mark.parametrize("invert", [False, True], ids=["covariance", "precision"])
def test_covariances_lose_the_site_from_the_diagonal_too(covariances, invert):
    X, sites = covariances
    X = np.linalg.inv(X) if invert else X
    result = held_out(X, "covariance", sites)
    assert np.linalg.eigvalsh(result).min() > 0
    assert site_f(result.diagonal(axis1=1, axis2=2), sites[TEST]) < 2.5
    assert site_f(lower(result), sites[TEST]) < 2.5 < 10 < site_f(lower(X), sites)


@pytest.mark.parametrize("flag", [False, True])
def test_covariances_may_be_edge_vectors_with_their_diagonal(covariances, flag):
    X, sites = covariances
    vectors = held_out(lower(X, diagonal=True), "covariance", sites, include_diagonal=flag)
    assert_allclose(vectors, lower(held_out(X, "covariance", sites), diagonal=True))


def test_covariances_may_lack_a_region(covariances):
    X, sites = covariances[0].copy(), covariances[1]
    X[::7, 2] = X[::7, :, 2] = np.nan
    result = held_out(X, "covariance", sites, missing="keep")
    assert_equal(np.isnan(result), np.isnan(X[TEST]))
    whole = held_out(covariances[0], "covariance", sites)
    assert np.nanmax(np.abs(result - whole)) < 0.1 * whole.max()


@pytest.mark.parametrize("diagonal", [1, -1, 0])
def test_partial_correlations_are_not_forced_to_be_positive_definite(diagonal):
    partial = ring_partial_correlations(240)
    partial[:, range(20), range(20)] = diagonal
    result = held_out(partial, "partial-correlation")
    assert_equal(result.diagonal(axis1=1, axis2=2), diagonal)
    assert np.sqrt(np.mean((result - partial[TEST]) ** 2)) < 0.005


def test_a_product_reaches_the_strongest_edges_of_a_large_study():
    """Sites scale whole networks, and the scans are too short to have full rank."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.5, 1.2, (40, 6)) * (rng.random((40, 6)) < 0.2)
    site = np.arange(900) % 3
    gains = rng.uniform(0.5, 1.3, (3, 6))[site] * np.exp(rng.normal(0, 0.1, (900, 6)))
    series = (loadings * gains[:, None]) @ rng.normal(size=(900, 6, 30))
    raw = lower(np.array([np.corrcoef(each) for each in series + rng.normal(size=series.shape)]))
    model = SLACC(6, measure="correlation").fit(raw[:600], sites=site[:600])
    strong = np.argsort(-raw.mean(axis=0))[:30]
    before, after = (
        site_f(np.arctanh(each[:, strong]), site[600:])
        for each in (raw[600:], model.transform(raw[600:], sites=site[600:]))
    )
    assert after < 1.5 < 8 < before


def draw(measure, rng, sizes, scale):
    series, sites = series_study(sizes, 8, int(rng.integers(5, 60)), seed=rng.integers(2**31))
    found = rng.random((len(sites), 28)) < rng.beta(0.5, 0.5, 28).clip(0.03)
    found[:, :2] = True
    gains = np.exp(rng.normal(0, 1, 3))[np.searchsorted(list("ABC"), sites), None]
    if measure == "counts":
        sizes = np.exp(rng.normal(3, 2, 28) + rng.normal(0, 1, found.shape))
        return square(scale * np.ceil(gains * sizes) * found, 8), sites
    if measure == "sparse":
        return square(rng.beta(2, 2, found.shape) ** gains * found, 8), sites
    if measure == "covariance":
        return scale * gains[..., None] * np.array([np.cov(each.T) for each in series]), sites
    return np.array([np.corrcoef(each.T) for each in series]), sites


@quiet
@pytest.mark.parametrize(
    "measure", ["correlation", "covariance", "partial-correlation", "counts", "sparse"]
)
@given(st.integers(0, 2**32 - 1), st.integers(2, 9), st.sampled_from([1e-12, 1, 1e12]))
def test_scans_that_were_not_fitted_stay_in_range(measure, seed, smallest, scale):
    X, sites = draw(measure, np.random.default_rng(seed), (smallest + 4, 14, 14), scale)
    fitted = pd.Series(sites).groupby(sites).cumcount().to_numpy() >= 4
    added = fitted & (sites == "C")
    model = SLACC(2, measure=measure, tol=0.1, allow=list(STOPS)).fit(
        X[fitted & ~added], sites=sites[fitted & ~added]
    )
    model = model.add_sites(X[added], sites=sites[added])
    raw, result = X[~fitted], model.transform(X[~fitted], sites=sites[~fitted])
    assert np.isfinite(result).all()
    assert_equal(result, result.mT)
    if measure in ("correlation", "covariance"):
        eigenvalues = np.linalg.eigvalsh(result)
        assert (eigenvalues[:, 0] > -1e-9 * eigenvalues[:, -1]).all()
    if measure in ("correlation", "partial-correlation", "sparse"):
        assert np.abs(result).max() <= 1
    if measure in ("counts", "sparse"):
        assert_equal(np.sign(result), np.sign(raw))
    if measure == "counts":
        assert result.max() < 20 * X.max()


@pytest.mark.parametrize("measure", ["covariance", "partial-correlation", "counts", "sparse"])
def test_a_saved_model_and_a_reference_site_work_for_each_kind(measure, tmp_path):
    X, sites = draw(measure, np.random.default_rng(0), (20, 20, 20), 1)
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        model = SLACC(2, measure=measure, reference_site="B", allow="kind").fit(X, sites=sites)
        model.save(tmp_path / "model.npz")
        result = load(tmp_path / "model.npz").transform(X, sites=sites)
        assert_equal(result, model.transform(X, sites=sites))
    assert_allclose(result[sites == "B"], X[sites == "B"], 1e-14)
    before, after = (np.abs(np.diff(site_means(x, sites), axis=0)).sum() for x in (X, result))
    assert after < 0.8 * before


def tangent(correlations):
    logarithms = from_correlation(correlations, "matrix-log")
    return (2.5 * (logarithms - logarithms.mean(axis=0))).clip(-0.99, 0.99)


@pytest.mark.parametrize(
    ("measure", "change", "advice"),
    [
        ("correlation", lambda r: r * (r > 0.3), "--input sparse"),
        ("correlation", lambda r: ring_partial_correlations(120), "--input partial-correlation"),
        ("correlation", tangent, "tangent.*--input symmetric"),
        ("partial-correlation", lambda r: r, "--input correlation"),
        ("as-given", lambda r: 4 * r, "diagonal.*--input covariance"),
        ("as-given", lambda r: r * (r > 0.3), "zeros.*--input sparse"),
        ("counts", lambda r: fa_study()[0], "FA.*--input sparse"),
    ],
)
def test_values_of_another_kind_are_pointed_to_their_option(measure, change, advice):
    series, sites = series_study()
    X = change(np.array([np.corrcoef(each.T) for each in series]))
    with pytest.raises(ValueError, match=advice):
        SLACC(2, measure=measure).fit(X, sites=sites)


def test_one_site_of_another_kind_is_named_and_rounding_is_no_threshold():
    series, sites = series_study()
    X = np.array([np.corrcoef(each.T) for each in series]).round(2)
    with warnings.catch_warnings(action="error"):
        SLACC(2, measure="correlation").fit(X, sites=sites)
    X[sites == "B"] *= X[sites == "B"] > 0.3
    with pytest.raises(ValueError, match="of the site 'B' have many zeros"):
        SLACC(2, measure="correlation").fit(X, sites=sites)


def test_values_that_end_at_zero_do_not_turn_negative():
    rng = np.random.default_rng(0)
    lengths = rng.uniform(0.01, 1, (240, 66)) ** np.where(SITES == "B", 0.3, 4)[:, None]
    assert held_out(lengths, "as-given").min() == 0
    assert held_out(lengths - 1e-3, "as-given").min() < -0.01


def test_absolute_correlations_do_not_turn_negative(tmp_path):
    series, sites = series_study(length=40, site_effect=0.3)
    X = np.abs([np.corrcoef(each.T) for each in series])
    # Only sites that hardly resemble each other move an edge below 0.
    model = SLACC(3, measure="correlation", allow="region-order")
    with pytest.warns(StudyWarning, match="does not resemble"):
        model.fit(X, sites=sites).save(tmp_path / "m.npz")
    assert load(tmp_path / "m.npz").transform(X, sites=sites).min() == 0


@pytest.mark.parametrize(
    ("change", "measure"),
    [
        (lambda r: r, "correlation"),
        (lambda r: r.round(3), "correlation"),
        (lower, "as-given"),
        (lambda r: np.arctanh(r - np.eye(20)), "as-given"),
    ],
)
def test_valid_correlation_matrices_are_recognized_by_default(change, measure):
    series, sites = series_study(length=15)
    X = change(np.array([np.corrcoef(each.T) for each in series]))
    found = SLACC(3).fit_transform(X, sites=sites)
    assert_equal(found, SLACC(3, measure=measure).fit_transform(X, sites=sites))


@quiet
class TestSparseCorrection:
    """Each test fails without one of the constants in correction/sparse.py."""

    def test_an_edge_of_two_scans_a_site_is_hardly_changed(self):
        X = np.random.default_rng(1).lognormal(3, 0.3, (240, 276))
        X[6:120, :60] = 0
        changes = np.log(held_out(X, "sparse")[:, :60] / X[TEST, :60])
        assert np.abs(changes).mean() < 0.04

    def test_rare_edges_do_not_inherit_the_site_effect_of_common_ones(self, rng):
        X = rng.normal(10, 1, (240, 276))
        offsets = rng.normal(0, 2, (3, 138))
        X[:, 138:] += (offsets - offsets.mean(axis=1, keepdims=True))[np.arange(240) % 3]
        X[:, :138] *= rng.random((240, 138)) < 0.15
        changes = (held_out(X, "sparse") - X[TEST])[:, :138]
        assert np.sqrt(np.mean(changes[X[TEST, :138] > 0] ** 2)) < 0.15

    def test_a_lone_large_offset_is_not_shrunk_away(self, rng):
        X = rng.normal(10, 1, (240, 780))
        X[SITES == "B", 0] += 2
        means = site_means(held_out(X, "sparse")[:, 0], SITES[TEST])
        assert means[1] - means[[0, 2]].mean() < 1.5

    def test_a_weak_tract_neither_vanishes_nor_becomes_strong(self, rng):
        X = rng.lognormal(0, 1, (240, 66)) + rng.uniform(0, 3, (3, 66))[np.arange(240) % 3]
        X[TEST, :10] = 0.01
        factors = held_out(X, "sparse", allow="region-order") / X[TEST]
        assert factors.min() > 0.03
        assert factors.max() < 10


class TestScanChecks:
    """Each test fails without one of the constants in checks/kinds.py or scans.py."""

    @staticmethod
    def correlations(length):
        series, _ = series_study((3, 3, 3), length=length)
        return np.array([np.corrcoef(each.T) for each in series])

    @staticmethod
    def messages(matrices, measure):
        return list(kinds.of_matrices(matrices, np.full(len(matrices), "A"), measure))

    @staticmethod
    def all_messages(edges):
        inputs = Inputs.of(edges, sites=None, covariates=None, diagonal=False)
        return list(ScanSummaries.of(inputs).findings(connectomes=False))

    def test_a_few_masked_edges_are_not_taken_for_a_threshold(self):
        X = self.correlations(length=150)
        X[:, [0, 1, 2], [19, 18, 17]] = X[:, [19, 18, 17], [0, 1, 2]] = 0
        assert self.messages(X, "correlation") == []

    def test_rounded_covariances_of_short_scans_are_recognized(self):
        [message] = self.messages((4 * self.correlations(length=10)).round(3), "as-given")
        assert "--input covariance" in message

    def test_arbitrary_values_are_not_correlations_but_absolute_ones_pass(self, rng):
        arbitrary = square(rng.uniform(0.01, 0.9, (6, 190)), 20) + np.eye(20)
        [message] = self.messages(arbitrary, "correlation")
        assert "far from valid correlations" in message
        assert self.messages(np.abs(self.correlations(length=10)), "correlation") == []

    def test_a_scan_that_is_twice_as_noisy_is_not_an_outlier(self, rng):
        edges = rng.normal(size=(40, 780))
        edges[0] *= 2
        assert self.all_messages(edges) == []

    def test_every_rounded_copy_is_found_among_many_scans(self, rng):
        edges = rng.normal(size=(300, 45))
        [message] = self.all_messages(np.vstack([edges, edges.round(2)]))
        assert "and 295 more pairs" in message


def test_one_site_of_absolute_correlations_is_named():
    series, sites = series_study(length=30)
    X = np.array([np.corrcoef(each.T) for each in series])
    X[sites == "B"] = np.abs(X[sites == "B"])
    with pytest.raises(ValueError, match="site 'B' end at zero"):
        SLACC(3, measure="correlation").fit(X, sites=sites)
