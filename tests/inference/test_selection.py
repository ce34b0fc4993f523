import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from designs import series_study

from slacc import SLACC, StudyWarning, compare_n_patterns, consensus_patterns, simulate
from slacc.inference.selection import choose_n_patterns
from slacc.model.splits import site_folds


def test_every_criterion_finds_the_planted_number():
    drawn = simulate(400, random_state=0)
    model = SLACC(include_diagonal=True, center=False)
    data = {"sites": drawn.sites, "covariates": drawn.covariates}
    table = compare_n_patterns(model, drawn.connectomes, [8, 3, 5], folds=3, **data)
    assert table[["bic", "ebic", "cv"]].idxmin().tolist() == [5, 5, 5]


def test_the_table_holds_what_separate_fits_give(study):
    table = compare_n_patterns(SLACC(), candidates=[2], folds=2, gamma=1, **study.arguments)
    fold = site_folds(study, 2, 0)
    fits = [SLACC(2).fit(**study.rows(fold != k).arguments) for k in (0, 1)]
    losses = [-60 * fits[k].score(**study.rows(fold == k).arguments) for k in (0, 1)]
    assert table.loc[2, "cv"] == pytest.approx(np.mean(losses))
    assert table.loc[2, "ebic"] == pytest.approx(SLACC(2).fit(**study.arguments).bic(1))


def test_a_choice_on_the_edge_is_reported():
    def boundary_warning(best, candidates):
        criteria = pd.DataFrame({"bic": [each != best for each in candidates]}, candidates)
        return choose_n_patterns(criteria, "bic").warning

    assert "largest" in boundary_warning(30, [10, 20, 30])
    assert "smallest" in boundary_warning(10, [10, 20, 30])
    assert boundary_warning(20, [10, 20, 30]) is None


SEARCHES = {
    "number": partial(compare_n_patterns, candidates=[2]),
    "stable": lambda *given, **others: consensus_patterns(*given, n_resamples=2, **others).patterns,
}


@pytest.fixture(params=SEARCHES)
def search(request):
    return SEARCHES[request.param]


def test_correlations_are_recognized_as_in_a_fit(search):
    series, sites = series_study(regions=12)
    X = np.array([np.corrcoef(each.T) for each in series])
    with warnings.catch_warnings(action="error"):
        found = search(SLACC(2), X, sites=sites)
    assert found.size
    np.testing.assert_array_equal(found, search(SLACC(2, measure="correlation"), X, sites=sites))


def test_a_copy_stops_the_search_unless_it_is_allowed(search, study):
    data = study.but(edges=study.edges[[3, *range(1, 120)]])
    with pytest.raises(ValueError, match="--allow copies"):
        search(SLACC(2), **data)
    for model, allow in ((SLACC(2), "copies"), (SLACC(2, allow="copies"), None)):
        with pytest.warns(StudyWarning, match="allowed"):
            search(model, **data, allow=allow)


def test_nothing_is_learned_from_an_unusual_scan(search, study, rng):
    edges = study.edges.copy()
    edges[7] = rng.normal(0, 100, 66)
    with pytest.warns(StudyWarning, match="s007"):
        found = search(SLACC(2), **study.but(edges=edges))
    np.testing.assert_array_equal(
        found, search(SLACC(2), **study.rows(np.arange(120) != 7).arguments)
    )


def test_a_code_for_a_missing_age_stops_the_comparison(study):
    covariates = study.covariates.assign(age=[-9999, *study.covariates["age"][1:]])
    with pytest.raises(ValueError, match="--allow values=age"):
        compare_n_patterns(SLACC(), candidates=[2], **study.but(covariates=covariates))


def test_only_the_fit_to_the_whole_study_says_that_it_did_not_converge(study):
    with warnings.catch_warnings(record=True, action="always") as given:
        compare_n_patterns(
            SLACC(max_iter=1), candidates=[3], folds=2, stability=1, **study.arguments
        )
    assert [each.category for each in given] == [StudyWarning]
