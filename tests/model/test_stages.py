"""What each stage of a first fit earns, against the same fit without it.

The stages that also add a site or apply a model are held by the numbers in test_model_file.py.
"""

import numpy as np
import pytest
from designs import correlation_study, site_means
from numpy.testing import assert_allclose
from support import lower, square

from slacc import SLACC
from slacc.model import em
from slacc.model.correction import pooled, sparse
from slacc.model.measures import correlation

pytestmark = pytest.mark.filterwarnings("ignore::slacc.StudyWarning")
SITES = np.arange(120) % 4


@pytest.fixture
def share_left(monkeypatch):
    """Return a function that divides an error by what it is once a name has another value."""

    def divide(error, module, name, value, seeds=3):
        usual = np.mean([error(np.random.default_rng(seed)) for seed in range(seeds)])
        monkeypatch.setattr(module, name, value)
        return usual / np.mean([error(np.random.default_rng(seed)) for seed in range(seeds)])

    return divide


def test_the_strongest_entries_of_the_logarithm_have_their_own_prior(share_left):
    def error(rng):
        smoothing = rng.uniform(0.15, 0.45, (4, 40))[SITES, :, None]
        series = rng.normal(size=(120, 40, 30))
        series += smoothing * series[:, np.arange(40) ^ 1]  # Each region has one neighbour.
        edges = lower(np.array([np.corrcoef(each) for each in series]))
        found = SLACC(1, measure="correlation").fit_transform(edges, sites=SITES)
        return site_means(found[:, edges.mean(axis=0) > 0.3], SITES).var(axis=0).mean()

    assert share_left(error, correlation, "_SMALLEST_GROUP", 10**6, seeds=1) < 0.8


def test_few_scans_get_few_axes_whose_variance_they_cannot_show(share_left):
    def error(rng):
        edges = rng.normal(size=(120, 190))
        model = SLACC(18).fit(edges[:20], sites=SITES[:20])
        return (model.transform(edges[20:], sites=SITES[20:]) - edges[20:]).var()

    assert share_left(error, pooled, "_SUBJECTS_PER_AXIS", 1) < 0.9


def test_a_site_that_finds_an_edge_less_often_has_its_full_weight_in_the_target(rng):
    site = np.arange(400) % 2
    values = rng.normal(0.5 + 0.1 * (-1) ** (site[:, None] + np.arange(66)), 0.01)
    values *= rng.random(values.shape) < np.where(site, 0.3, 1)[:, None]
    found = SLACC(1, measure="sparse").fit_transform(values, sites=site)
    assert_allclose(found.mean(axis=0, where=found > 0), 0.5, atol=0.01)


def test_a_sites_spread_follows_its_mean_where_sites_multiply_the_counts(share_left):
    def error(rng):
        factors = rng.lognormal(0, 0.7, (4, 190))[SITES]
        counts = 100 * factors * rng.lognormal(0, 0.3, factors.shape)
        model = SLACC(1, measure="counts", allow="region-order").fit(counts[:32], sites=SITES[:32])
        found = np.sqrt(model.transform(counts[32:], sites=SITES[32:]))
        return np.log([found[SITES[32:] == each].std(axis=0) for each in range(4)]).var(0).mean()

    assert share_left(error, sparse, "_coupling", lambda *_: 0.0) < 0.8


def test_a_few_values_that_are_alike_by_chance_do_not_make_an_offset_certain(share_left):
    def error(rng):
        values = rng.normal(0.5, 0.05, (120, 435)) * (rng.random((120, 435)) < 0.05)
        found = SLACC(1, measure="sparse").fit_transform(values, sites=SITES)
        return (found - values).var()

    assert share_left(error, sparse, "_BORROWED", 1e-9) < 0.8


@pytest.mark.parametrize(("name", "value"), [("_SEARCH_MOMENTUM", 0), ("_FULL", 1), ("_LASSO", 0)])
def test_the_search_finds_more_zeros_among_mixtures_that_fit_alike(share_left, name, value):
    def nonzero(rng):
        patterns = np.linalg.qr(rng.normal(size=(30, 12)))[0]
        scores = rng.normal(8, 0.5, (120, 1, 12))
        edges = rng.normal(lower(patterns * scores @ patterns.T), 0.1)
        return np.count_nonzero(SLACC(12, center=False).fit(edges).patterns_)

    assert share_left(nonzero, em, name, value) < 0.98


def left_in_new_scans(values, **settings):
    """Fit to half of the scans, and return each edge's variance between the others' site means."""
    model = SLACC(1, allow=["region-order", "kind"], **settings).fit(values[:60], sites=SITES[:60])
    found = model.transform(values[60:], sites=SITES[60:])
    means = [np.ma.masked_equal(found[SITES[60:] == k], 0).mean(axis=0) for k in range(4)]
    return np.ma.stack(means).var(axis=0).filled(0)


@pytest.mark.parametrize(
    ("module", "name", "measure"),
    [(pooled, "_FURTHEST", "as-given"), (sparse, "_FURTHEST_SHRINKAGE", "sparse")],
)
def test_a_rare_large_offset_is_not_shrunk_like_the_rest(share_left, module, name, measure):
    def error(rng):
        values = rng.normal(10, 1, (120, 1770))
        values[SITES == 0, 7] += 3
        return left_in_new_scans(values, measure=measure)[7]

    assert share_left(error, module, name, 1e9) < 0.6


def test_modes_of_like_variance_share_a_prior(share_left):
    def error(rng):
        sizes = np.repeat([3.0, 1], [18, 42])
        scales = lower(np.outer(sizes, sizes))
        offsets = 0.35 * rng.normal(size=(4, 1770)) * (scales == 9)
        values = scales * (rng.normal(size=(120, 1770)) + offsets[SITES])
        found = SLACC(1).fit(values[:60], sites=SITES[:60]).transform(values[60:], sites=SITES[60:])
        return (
            site_means(values[60:] - found - (scales * offsets)[SITES[60:]], SITES[60:])
            .var(0)
            .mean()
        )

    assert share_left(error, pooled, "_MOST_GROUPS", 1) < 0.95


def test_edges_that_are_about_as_common_share_a_prior(share_left):
    def error(rng):
        rare = np.arange(435) % 2 == 0
        values = rng.normal(1, 0.05, (120, 435)) + 0.04 * np.outer(
            SITES - 1.5, np.where(rare, 1, 0)
        )
        values *= rng.random(values.shape) < np.where(rare, 0.4, 1)
        return left_in_new_scans(values, measure="sparse").mean()

    assert share_left(error, sparse, "_PRESENCE_GROUPS", (2,)) < 0.95


def test_zeros_near_the_detection_limit_count_as_weak_tracts(share_left):
    def error(rng):
        rates = rng.lognormal(0, 0.8, (4, 190))[SITES] * rng.lognormal(0, 0.7, (120, 190))
        found = SLACC(1, measure="counts").fit_transform(rng.poisson(rates), sites=SITES)
        return site_means(np.sqrt(found), SITES).var(axis=0).mean()

    assert share_left(error, sparse, "_NEAR_THE_LIMIT", -1e9) < 0.9


def test_a_weak_tract_is_neither_lost_nor_blown_up_by_its_sites_offset(rng):
    means = np.array([20, 5, 10, 10])[(SITES[:, None] + np.arange(66)) % 4]
    model = SLACC(1, measure="sparse", allow="region-order").fit(rng.normal(means), sites=SITES)
    weak = rng.normal(means[:4])
    weak[:, 0] = 0.01
    ratios = model.transform(weak, sites=SITES[:4])[:, 0] / 0.01
    assert ratios.min() > 0.03
    assert ratios.max() < 6


def test_two_values_at_a_site_do_not_give_an_edge_its_spread(share_left):
    def error(rng):
        values = rng.normal(0.5, 0.05, (120, 435)) * (rng.random((120, 435)) < 0.12)
        model = SLACC(1, measure="sparse").fit(values[:60], sites=SITES[:60])
        return (model.transform(values[60:], sites=SITES[60:]) - values[60:]).var()

    assert share_left(error, sparse, "_LEAST_SCANS", 1) < 0.9


def test_an_edge_that_was_constant_at_a_site_is_not_stretched_without_bound(share_left):
    def error(rng):
        values = rng.normal(size=(120, 45))
        quiet = (SITES == 0)[:, None] & (np.arange(45) % 2 == 0)
        model = SLACC(1).fit(np.where(quiet, 1e-3 * values, values), sites=SITES)
        return np.abs(model.transform(0.05 * values, sites=SITES)[quiet]).mean()

    assert share_left(error, pooled, "_LEAST_FACTOR", 1e-9) < 0.9


def test_a_wild_value_of_a_removed_covariate_leaves_a_matrix_of_full_rank():
    scans = correlation_study(n=60, regions=12, lengths=(200, 200))
    model = SLACC(2, measure="correlation", formula="", remove="age", allow=["range", "values"])
    model.fit(**scans.arguments)
    wild = scans.covariates.assign(age=scans.covariates["age"] + 1e4 * (np.arange(60) == 0))
    found = model.transform(scans.edges, sites=scans.sites, covariates=wild)[0]
    assert np.linalg.eigvalsh(square(found, 12) + np.eye(12))[0] > 1e-5
