"""Norms keep their error rates, find planted changes, and refuse what they cannot score."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from patients import changed, controls, correlations, labels
from support import ROOT, lower, square

from slacc import Norms, StudyWarning, load
from slacc.norms.moments import Moments

pytestmark = pytest.mark.xdist_group("norms")


@pytest.fixture(scope="module")
def clinic():
    """Norms of three sites, a fourth that was added from 15 controls, and 600 more of that site."""
    series, table = controls(np.random.default_rng(0), [70, 70, 60, 615])
    X = correlations(series)
    shared = Norms("age + sex", n_patterns=3).fit(
        X[:200], **labels(table[:200]), subjects=table.index[:200], networks=list("wxyz") * 4
    )
    norms = shared.add_sites(X[200:215], **labels(table[200:215]))
    unseen = table[215:]
    return SimpleNamespace(
        shared=shared, norms=norms, X=X, table=table, series=series[215:], unseen=labels(unseen)
    )


@pytest.mark.parametrize("local", [8, 20])
def test_unseen_controls_of_a_new_site_are_usual(local):
    rates = []
    for seed in range(8):
        series, table = controls(np.random.default_rng(seed), [40, 40, 40, local + 100])
        X, added = correlations(series), 120 + local
        norms = Norms("age + sex", n_patterns=0)
        norms.fit(X[:120], **labels(table[:120]), networks=list("wxyz") * 4)
        norms = norms.add_sites(X[120:added], **labels(table[120:added]))
        found = norms.deviations(X[added:], **labels(table[added:]))
        p = np.array([found.p, found.region_p_fwe.min(axis=1), found.network_p_fwe.min(axis=1)])
        rates.append([*(p < 0.05).mean(axis=1), (np.abs(found.edge_z) > 1.96).mean()])
        assert not found.poor_quality.any()
    # Over 8 clinics, a rate of scans has a standard error of 1.3 points, and that of edges 0.3.
    assert_allclose(np.mean(rates, axis=0)[:3], 0.05, atol=0.035)
    assert np.mean(rates, axis=0)[3] == pytest.approx(0.05, abs=0.008)


def test_the_smallest_p_follows_from_the_number_of_controls(clinic):
    found = clinic.norms.deviations(clinic.X[215:], **clinic.unseen)
    assert found.p.min() >= found.smallest_p[0] == pytest.approx(1.25 / 201)
    assert np.nanmin(found.region_p_fwe) >= 1 / 201
    assert found.pattern_z.std() == pytest.approx(1, abs=0.3)  # An SD from 15 has an error of 0.18.
    assert clinic.norms.network_pairs_[:2] == [("w", "w"), ("w", "x")]


def test_a_region_that_is_cut_off_or_tied_is_found_and_called_that(clinic, rng):
    cut = clinic.norms.deviations(
        correlations(changed(clinic.series, [5], 0.6, rng)), **clinic.unseen
    )
    assert (cut.region_score.argmax(axis=1) == 5).mean() > 0.9
    assert ((cut.region_p_fwe[:, 5] < 0.05) & (cut.region_partners[:, 5, 0] < 0)).mean() > 0.8
    X = correlations(changed(clinic.series, [0, 1, 2, 3], 0.3, rng))
    tied = clinic.norms.deviations(X, **clinic.unseen)
    assert (tied.p < 0.05).mean() > 0.9
    assert (np.sort(tied.region_partners[:, 0]) == [1, 2, 3]).all(axis=1).mean() > 0.7
    assert max(cut.poor_quality.mean(), tied.poor_quality.mean()) < 0.03


def test_a_network_that_is_too_strong_is_found(clinic, rng):
    X = correlations(changed(clinic.series[:50], [1, 5, 9, 13], 0.6, rng))
    found = clinic.norms.deviations(X, **labels(clinic.table[215:265]))
    pair = 1 + clinic.norms.network_pairs_.index(("x", "x"))
    assert ((found.network_p_fwe[:, pair] < 0.05) & (found.network_z[:, pair] > 0)).mean() > 0.8


def test_a_missing_region_raises_no_alarm_in_the_others(clinic):
    X = clinic.X[215:].copy()
    X[:, 4] = X[:, :, 4] = np.nan
    found = clinic.norms.deviations(X, **clinic.unseen)
    assert_array_equal(np.isnan(found.edge_z), np.isnan(lower(X)))
    assert_array_equal(np.isnan(found.region_p_fwe).all(axis=0), np.arange(16) == 4)
    assert (found.p < 0.05).mean() < 0.09


def test_a_poor_scan_is_called_that_and_not_abnormal(clinic, rng):
    order = rng.permutation(16)
    series = [
        clinic.series[0, :15],
        rng.normal(size=(150, 16)),
        clinic.series[2][:, order],
        clinic.series[3],
    ]
    with pytest.warns(StudyWarning, match="'p215', 'p216', 'p217' is of poor quality"):
        found = clinic.norms.deviations(correlations(series), **labels(clinic.table[215:219]))
    assert found.poor_quality.tolist() == np.isnan(found.p).tolist() == [True, True, True, False]


def test_a_reference_of_one_site_scores_its_own_and_a_new_one(clinic):
    norms = Norms("age", n_patterns=0).fit(clinic.X[200:400], **labels(clinic.table[200:400]))
    norms = norms.add_sites(clinic.X[:15], **labels(clinic.table[:15]))
    for rows in (slice(400, None), slice(15, 70)):
        found = norms.deviations(clinic.X[rows], **labels(clinic.table[rows]))
        assert 0.03 < (np.abs(found.edge_z) > 1.96).mean() < 0.07
        assert (found.p < 0.05).mean() < 0.11


def test_repeated_scans_count_once(clinic, rng):
    twice = np.repeat(np.arange(100), 2)
    X = clinic.X[twice] + square(rng.normal(0, 0.01, (200, 120)), 16)
    norms = Norms("age", measure="correlation", n_patterns=0)
    norms.fit(X, **labels(clinic.table.iloc[twice].reset_index()), subjects=twice)
    assert norms.sites_ == {"A": 70, "B": 30}
    assert norms.reference_.null.shape[1] == 100


def test_the_spread_follows_the_covariates_and_the_site(rng):
    def draw(n, scale):
        x = rng.uniform(-1, 1, (n, 1))
        return x + scale * np.exp(x * np.repeat([0.1, 0.7], 100)) * rng.normal(size=(n, 200)), x

    values, x = draw(600, 1)
    moments, _ = Moments.fit(values, np.arange(600) % 3, x)
    local, x = draw(15, 2)
    moments = moments.with_site(local + 3, x)
    values, x = draw(2000, 2)
    means, spreads = moments.expected(np.zeros(2000, int), x)
    z = (values + 3 - means) / spreads
    cells = [
        z[rows][:, columns].std()
        for rows in (x[:, 0] < -0.5, x[:, 0] > 0.5)
        for columns in (slice(100), slice(100, 200))
    ]
    assert_allclose(cells, 1, atol=0.12)  # Without the effect on the spread, two are 0.5 and 1.5.


def test_a_weakened_region_is_found_in_counts(rng):
    usual = rng.lognormal(3, 1.5, 120)
    rates = usual * rng.lognormal(0, 0.25, (260, 120)) * rng.lognormal(0, 0.2, (260, 1))
    rates = square(rates, 16)
    rates[230:, 7] *= 0.4
    rates[230:, :, 7] *= 0.4
    counts = square(rng.poisson(lower(rates)), 16)
    found = Norms(measure="counts", n_patterns=0).fit(counts[:130]).deviations(counts[130:])
    assert (found.p[:100] < 0.05).mean() < 0.11
    assert (found.region_p_fwe[100:, 7] < 0.05).mean() > 0.8


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.integers(215, 260), min_size=1, max_size=6, unique=True))
def test_a_result_depends_on_its_own_scan_alone(clinic, rows):
    among = clinic.norms.deviations(clinic.X[rows], **labels(clinic.table.iloc[rows]))
    alone = clinic.norms.deviations(clinic.X[rows[:1]], **labels(clinic.table.iloc[rows[:1]]))
    assert_allclose(among.region_score[0], alone.region_score[0], atol=1e-6)
    assert among.p[0] == alone.p[0]


@pytest.mark.filterwarnings("ignore:.*poor quality")  # These scans are not truly from the site A.
def test_adding_a_site_changes_neither_the_norms_nor_other_sites_results(clinic):
    at_a = labels(clinic.table[215:220].assign(site="A"))
    before, after = (
        each.deviations(clinic.X[215:220], **at_a) for each in (clinic.shared, clinic.norms)
    )
    assert_array_equal(before.region_score, after.region_score)
    assert list(clinic.shared.sites_) == ["A", "B", "C"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": 80}, "'age' lies outside the reference's range.*'p215'.*--allow range=age"),
        ({"age": -999}, "outside the reference's range"),
        ({"site": "E"}, "have not seen the site 'E'"),
        ({"sex": "X"}, "'X'"),
    ],
)
def test_a_scan_that_the_norms_do_not_cover_is_refused(clinic, change, message):
    with pytest.raises(ValueError, match=message):
        clinic.norms.deviations(clinic.X[215:216], **labels(clinic.table[215:216].assign(**change)))


def test_the_references_own_participants_are_refused(clinic):
    for row in (3, 205):
        with pytest.raises(ValueError, match=f"learned from subject 'p{row:03d}'"):
            clinic.norms.deviations(clinic.X[[row]].round(6), **labels(clinic.table.iloc[[row]]))
    with pytest.raises(ValueError, match="--allow in-reference"):  # another scan of theirs
        clinic.norms.deviations(
            clinic.X[[300]], **labels(clinic.table.iloc[[3]]), subjects=["p003"]
        )


def test_too_few_or_reordered_controls_are_refused(clinic, rng):
    with pytest.raises(ValueError, match=r"too few controls \(5"):
        clinic.shared.add_sites(clinic.X[200:205], **labels(clinic.table[200:205]))
    order = rng.permutation(16)
    with pytest.raises(ValueError, match="another order"):
        clinic.shared.add_sites(
            clinic.X[200:215][:, order][:, :, order], **labels(clinic.table[200:215])
        )
    with pytest.raises(ValueError, match="at least 25 are needed"):
        Norms(n_patterns=0).fit(clinic.X[:20])


def test_the_file_gives_the_same_numbers_and_holds_nobody(clinic, tmp_path):
    clinic.norms.save(tmp_path / "norms.npz")
    some = clinic.X[215:225], labels(clinic.table[215:225])
    loaded, own = (
        each.deviations(some[0], **some[1]) for each in (load(tmp_path / "norms.npz"), clinic.norms)
    )
    for name, values in vars(own).items():
        assert_array_equal(getattr(loaded, name), values)
    with np.load(tmp_path / "norms.npz") as file:
        arrays = dict(file)
    assert "p003" not in str(arrays["header"])
    assert [name for name, each in arrays.items() if {200, 215} & {*each.shape}] == ["norms.null"]
    np.savez(tmp_path / "norms.npz", **arrays | {"ties.mean": arrays["ties.mean"][1:]})
    with pytest.raises(ValueError, match="is damaged"):
        load(tmp_path / "norms.npz")


def test_saved_norms_keep_their_numbers():
    series, table = controls(np.random.RandomState(1), [2])
    found = load(ROOT / "tests/fixtures/norms-format-4.npz").deviations(
        correlations(series), **labels(table)
    )
    expected = pd.read_table(ROOT / "tests/fixtures/norms-format-4.tsv", header=None)
    assert_allclose(np.column_stack([found.p, found.region_score]), expected, atol=1e-5)
