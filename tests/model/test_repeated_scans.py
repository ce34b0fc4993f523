from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import correlation_study, repeated_study, site_means
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

from slacc import SLACC, StudyWarning, compare_n_patterns
from slacc.connectivity.edges import Layout
from slacc.model.data import Observations, Participants
from slacc.model.inputs import Sample
from slacc.model.regression import coefficients, with_correlation
from slacc.model.splits import hold_out, shuffled_sites, site_folds


def removed(scans, **changes):
    """(M, p): the offsets that harmonizing took from each site."""
    result = SLACC(3).fit_transform(**scans.arguments | changes)
    offsets = site_means(scans.edges - result, scans.sites)
    return offsets - offsets.mean(axis=0)


def test_an_offset_that_is_chance_is_left_alone():
    person = np.repeat(np.arange(80), 5)
    scans, _ = repeated_study(person, person % 4)
    apparent = site_means(scans.edges, scans.sites) - scans.edges.mean(axis=0)
    shares = [np.vdot(removed(scans, **c), apparent) for c in ({}, {"subjects": None})]
    ours, independent = np.array(shares) / np.vdot(apparent, apparent)
    assert ours < 0.1 < 0.6 < independent


def test_travellers_are_direct_evidence():
    person = np.r_[np.arange(100), np.repeat(np.arange(100, 111), 5)]
    errors = []
    for seed in range(3):
        scans, truth = repeated_study(person, np.arange(155) % 5, seed, site_effect=0.5)
        found = removed(scans), removed(scans, subjects=None)
        errors.append([np.linalg.norm(each - truth + truth.mean(axis=0)) for each in found])
    ours, independent = np.mean(errors, axis=0)
    assert ours < 0.87 * independent


@given(st.integers(0, 2**32 - 1), st.floats(0, 0.95))
def test_the_regression_is_dense_generalized_least_squares(seed, rho):
    rng = np.random.default_rng(seed)
    person, values = rng.integers(12, size=30), rng.normal(size=(30, 3))
    participants = Participants.of(person, rho)
    data = Observations(
        values, np.zeros(3), Layout(3), np.arange(30) % 3, 3, rng.normal(size=(30, 2)), participants
    )
    weighted = np.linalg.solve(
        (1 - rho) * np.eye(30) + rho * (person[:, None] == person), data.design
    )
    expected = np.linalg.solve(weighted.T @ data.design, weighted.T @ values)
    assert_allclose(coefficients(data, values), expected, 0, 1e-9)


@pytest.mark.parametrize("shared", [0, 0.4, 0.9])
def test_the_persons_share_of_variance_is_found(shared):
    person = np.repeat(np.arange(40), 3)
    scans, _ = repeated_study(person, person % 4, shared=shared)
    parts = person % 4, 4, np.empty((120, 0)), Participants.of(person)
    data = with_correlation(Observations(scans.edges, np.zeros(120), Layout(16), *parts))
    assert data.participants.correlation == pytest.approx(shared, abs=0.04)


@pytest.mark.parametrize("new_scanner", [False, True])
def test_a_change_between_visits_keeps_its_size(new_scanner, rng):
    person, visit = np.repeat(np.arange(90), 2), np.tile([0, 1], 90)
    site = np.where(new_scanner & (person % 3 == 0) & (visit == 1), 3, person % 3)
    scans, _ = repeated_study(person, site, site_effect=0.5)
    change = rng.normal(0, 0.7, 120)
    edges, table = scans.edges + np.outer(visit, change), pd.DataFrame({"visit": visit})
    result = SLACC(3).fit_transform(**replace(scans, edges=edges, covariates=table).arguments)
    found = (result[1::2] - result[::2])[::3].mean(axis=0)
    assert found @ change / (change @ change) == pytest.approx(1, abs=0.05)


def test_a_change_that_cannot_be_told_from_the_scanners_is_named(rng):
    person, visit = np.repeat(np.arange(40), 2), np.tile([0, 1], 40)
    scans, _ = repeated_study(person, visit)
    table = pd.DataFrame({"visit": visit, "age": rng.uniform(20, 60, 40)[person] + 2 * visit})
    arguments = replace(scans, covariates=table).arguments
    with pytest.raises(ValueError, match="'visit' is fixed within each site"):
        SLACC(3, formula="visit").fit(**arguments)
    with pytest.warns(StudyWarning) as caught:
        SLACC(3, formula="age").fit(**arguments)
    assert "'visit' differs strongly by site" in str(caught[0].message)
    assert "Within a participant, 'age' changes when the site does" in str(caught[1].message)


@pytest.mark.filterwarnings("ignore::slacc.StudyWarning")
def test_scanning_everyone_again_adds_no_people(study, rng):
    once = SLACC(3).fit(**study.arguments)
    rows = np.r_[np.arange(120), np.tile(np.flatnonzero(study.sites == "A"), 3)]
    edges = study.edges[rows] + rng.normal(0, 1e-3, (len(rows), 66))
    labels = {"sites": study.sites[rows], "covariates": study.covariates.iloc[rows]}
    again = SLACC(3, allow="copies").fit(edges, **labels, subjects=rows)
    assert again.bic() == pytest.approx(once.bic(), rel=0.02)
    before, after = (model.transform(**study.arguments) for model in (once, again))
    assert np.linalg.norm(after - before) < 0.1 * np.linalg.norm(before - study.edges)


@pytest.mark.parametrize("measure", ["as-given", "correlation"])
def test_the_options_change_no_number_of_a_plain_study(measure):
    scans = correlation_study(n=60)
    plain = SLACC(3, measure=measure).fit(**scans.arguments)
    model = SLACC(3, measure=measure, missing="keep", unknown_sites="learn")
    result = model.fit_transform(**scans.arguments, subjects=scans.covariates.index[::-1])
    assert_equal(result, plain.transform(**scans.arguments))
    assert model.bic() == plain.bic()


def test_an_added_site_counts_people_too():
    person = np.repeat(np.arange(80), 5)
    scans, _ = repeated_study(person, person % 4)
    old, new = scans.rows(scans.sites != "D"), scans.rows(scans.sites == "D")
    model = SLACC(3).fit(**old.arguments)
    moved = [
        np.linalg.norm(
            (model.add_sites(**given).transform(**new.arguments) - new.edges).mean(axis=0)
        )
        for given in (new.arguments, new.arguments | {"subjects": None})
    ]
    assert moved[0] < moved[1] / 2


@given(st.integers(0, 2**32 - 1))
def test_splits_folds_and_shuffles_keep_a_person_together(seed):
    rng = np.random.default_rng(seed)
    person, table = rng.integers(30, size=80), pd.DataFrame(index=range(80))
    sites = np.array(list("ABC"))[np.where(rng.random(80) < 0.1, 0, person % 3)]
    sample = Sample(sites, sites, table, subjects=person)
    held_out = hold_out(sample, 0.3, seed)
    for labels in (
        held_out,
        site_folds(sample, 3, seed),
        shuffled_sites(sample, rng).sites,
    ):
        assert pd.Series(labels).groupby(person).nunique().max() == 1
    assert held_out.any()


def test_cross_validation_does_not_learn_a_person_from_their_other_scans():
    person = np.repeat(np.arange(12), 6)
    scans, _ = repeated_study(person, person % 2, shared=0.98)
    losses = [
        compare_n_patterns(SLACC(), candidates=[10], folds=3, **given)["cv"].item()
        for given in (scans.arguments, scans.arguments | {"subjects": None})
    ]
    assert losses[0] > losses[1]


def test_a_site_of_one_person_is_refused():
    scans, _ = repeated_study(np.repeat(np.arange(9), 3), np.repeat([0] * 8 + [1], 3))
    with pytest.raises(ValueError, match="site 'B' has one subject"):
        SLACC(3).fit(**scans.arguments)
