import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, make_study

from slacc import simulate
from slacc.evaluation import paper
from slacc.evaluation.compare import Methods, compare, compare_shuffled
from slacc.evaluation.metrics import paired_differences
from slacc.evaluation.paper import planted_replicate
from slacc.model.options import ModelOptions
from slacc.model.posterior import Parameters


def test_the_comparison_sees_a_site_effect_and_none_once_sites_are_shuffled():
    study, template = make_study(n=400, sites=4), ModelOptions(3, formula=FORMULA)
    train, test = study.rows(np.arange(400) < 280), study.rows(np.arange(400) >= 280)
    methods = Methods.fit(template, train)
    found = compare(methods.harmonizers, methods.design, test, 0)
    assert found["raw"]["site_accuracy"] > 0.8
    assert compare_shuffled(template, train, test, 0)["raw"]["site_accuracy"] < 0.4
    assert found["slacc-pooled"]["site_r2"] < found["raw"]["site_r2"] / 3
    assert found["slacc-pooled"]["pseudo_f:age"] > 3
    assert found["raw"]["individual_r"] == pytest.approx(1)


def test_differences_are_paired_by_split():
    rows = [("combat", 0, 1.0), ("combat", 1, 5.0), ("raw", 1, 4.0), ("raw", 0, 4.0)]
    summary = pd.DataFrame(rows, columns=["method", "split", "value"])
    row = paired_differences(summary.assign(representation="r", metric="m")).iloc[0]
    assert row[["mean", "min", "max", "splits_lower", "splits"]].tolist() == [1, -1, 3, 1, 2]


def test_a_planted_effect_survives_and_unremoved_site_effects_give_false_positives():
    study = make_study(n=600, sites=4)
    table = pd.concat(
        [planted_replicate(ModelOptions(3, formula=FORMULA), study, [k]) for k in range(4)]
    )
    means = table.groupby(["method", "balance", "analysis"]).mean(numeric_only=True)
    assert_allclose(means.loc["slacc-pooled", "recovered"], 1, atol=0.15)
    assert means.loc["slacc-pooled", "false_positive_rate"].xs("with site", level=1).max() < 0.09
    assert means.loc[("raw", "unbalanced", "without site"), "false_positive_rate"] > 0.2


@pytest.mark.parametrize(("scenario", "share", "overlap"), [(1, 0.2, False), (2, 0.4, True)])
def test_the_simulator_follows_the_papers_design(scenario, share, overlap):
    drawn, other = (simulate(100, scenario=scenario, random_state=seed) for seed in (0, 1))
    assert (drawn.patterns != 0).mean() == share
    assert ((drawn.patterns != 0).sum(axis=1) > 1).any() == overlap
    assert np.array_equal(drawn.patterns, other.patterns)
    noise = drawn.connectomes - np.einsum("nl,vl,wl->nvw", drawn.scores, *[drawn.patterns] * 2)
    assert_allclose([noise[:50].var(), noise[50:].var()], [1.2, 0.8], 0.03)


def test_alignment_is_optimal_where_a_greedy_match_is_not():
    estimate = np.array([[0.7, -0.6], [0.65, 0.1], [0.3, 0.8]])
    parameters = Parameters(estimate, np.array([[1.0, 2]]), np.ones((1, 2)), np.ones(1))
    matched = paper.aligned(parameters, np.eye(3)[:, :2])
    assert_allclose(matched.patterns, estimate[:, ::-1] * [-1, 1])
    assert matched.coef.tolist() == [[2, 1]]


@pytest.mark.full
def test_batching_changes_no_replicate_and_errors_split_into_bias_and_variance():
    def run(*batches):
        records = [
            r for batch in batches for r in paper.run_replicates("estimation", batch, [100], 0)
        ]
        return paper.summarize_replicates("estimation", records)

    table = run([0, 1])
    assert table.equals(run([1], [0]))
    assert_allclose(table["coef_mse"], table["coef_bias2"] + table["coef_variance"])
    by_method = table.groupby("method").mean()
    assert by_method.loc["SLACC-True", "patterns_mse"] < 1e-20
    assert by_method["specificity"].round().tolist() == [1, 0, 1]
