import numpy as np
import pytest

from slacc import SLACC, compare_n_patterns, simulate
from slacc.inference.selection import boundary_warning
from slacc.model.splits import site_folds


def test_every_criterion_finds_the_planted_number():
    drawn = simulate(400, random_state=0)
    model = SLACC(include_diagonal=True, center=False)
    data = {"sites": drawn.sites, "covariates": drawn.covariates}
    table = compare_n_patterns(model, drawn.connectomes, [8, 3, 5], folds=3, **data)
    assert table[["bic", "ebic", "cv"]].idxmin().tolist() == [5, 5, 5]


def test_the_table_holds_what_separate_fits_give(study):
    table = compare_n_patterns(SLACC(), candidates=[2], folds=2, gamma=1, **study.arguments)
    fold = site_folds(study.sites, study.covariates, 2, 0)
    fits = [SLACC(2).fit(**study.rows(fold != k).arguments) for k in (0, 1)]
    losses = [-60 * fits[k].score(**study.rows(fold == k).arguments) for k in (0, 1)]
    assert table.loc[2, "cv"] == pytest.approx(np.mean(losses))
    assert table.loc[2, "ebic"] == pytest.approx(SLACC(2).fit(**study.arguments).bic(1))


def test_a_choice_on_the_edge_is_reported():
    assert "largest" in boundary_warning(30, [10, 20, 30])
    assert "smallest" in boundary_warning(10, [10, 20, 30])
    assert boundary_warning(20, [10, 20, 30]) is None
