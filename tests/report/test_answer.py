"""What the first screen says, given made-up results."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ttest_1samp

from slacc.evaluation.metrics import OverSplits, paired_differences
from slacc.report.answer import UNKNOWN, Answer
from slacc.report.page import result_cautions


def answer(splits=8, noise=0.01, **metrics):
    """Each metric is (raw, ComBat, ours). Noise is shared by the methods, and each has a third."""
    rng = np.random.default_rng(0)
    metrics = {"mean_f": (3, 1.5, 1.1), "pseudo_f": (2, 2, 2)} | metrics
    exact = {"null_f": 1, "site_chance": 0.25, "individual_r": 0.99}
    rows = []
    for split in range(splits):
        drawn = {
            name: np.add(values, noise * (rng.normal() + rng.normal(size=3) / 3))
            for name, values in metrics.items()
        }
        drawn = {name: [value] * 3 for name, value in exact.items()} | drawn
        drawn.setdefault("pseudo_f:age", drawn["pseudo_f"])
        for name, values in drawn.items():
            for method, value in zip(("raw", "combat", "slacc-pooled"), values, strict=True):
                rows.append(("spectral", method, split, f"written_{name}", value))
    rows.append(("spectral", "slacc-pooled", 0, "mean_f", 99))  # of no written matrix
    summary = pd.DataFrame(rows, columns=["representation", "method", "split", "metric", "value"])
    return Answer(summary, paired_differences(summary), "spectral", 0.3)


@pytest.mark.parametrize(
    ("raw", "ours", "noise", "verdict"),
    [
        (3, 1.1, 0.01, "Nearly."),
        (3, 1.1, 0.2, "Mostly."),
        (3, 1.6, 0.01, "Mostly."),
        (3, 1.6, 1.0, "At least partly."),
        (3, 2.5, 0.01, "Partly."),
        (3, 2.8, 0.5, UNKNOWN),
        (3, 3.5, 0.01, "No."),
        (1.2, 1, 0.3, "No site effect was detected in the raw matrices."),
        (1, 2, 0.01, "No."),
    ],
)
def test_the_verdict_on_site_follows_the_interval_of_the_share_removed(raw, ours, noise, verdict):
    assert answer(noise=noise, mean_f=(raw, 1.5, ours)).site_verdict == verdict


def test_a_site_that_became_easier_to_find_is_not_nearly_gone():
    found = answer(logarithm_accuracy=(0.5, 1, 0.95))
    assert found.site_verdict == "Partly."
    assert "more than they did before harmonization: matrix log" in next(result_cautions(found))


@pytest.mark.parametrize(
    ("raw", "ours", "noise", "verdict"),
    [
        (2, 2, 0.01, "Yes."),
        (2, 2, 0.2, "At least mostly."),
        (1.04, 1.02, 0.05, UNKNOWN),
        (1.04, 1.02, 0.001, "Only in part."),
        (1.1, 1.0, 0.001, "No."),
    ],
)
def test_an_effect_is_what_a_pseudo_f_has_above_one(raw, ours, noise, verdict):
    assert answer(noise=noise, pseudo_f=(raw, raw, ours)).biology_verdict == verdict


def test_one_clear_term_gets_a_verdict_although_the_others_dilute_it():
    found = answer(pseudo_f=(1, 1, 1), **{"pseudo_f:age": (2, 2, 2)})
    assert found.biology_verdict == "Yes, where one was detected."


def test_a_weakened_covariate_is_a_caution():
    found = answer(noise=1e-4, pseudo_f=(2, 2, 1.5))
    assert "age fell to 50%" in next(result_cautions(found))


def test_one_split_gives_no_verdict():
    found = answer(splits=1, site_accuracy=(0.9, 0.36, 0.64))
    assert found.site_verdict == found.biology_verdict == UNKNOWN
    assert found.compared("untested") == ["mean_f", "site_accuracy"]
    assert list(result_cautions(found)) == []


def test_a_loss_to_combat_is_a_caution_only_beyond_its_uncertainty():
    assert list(result_cautions(answer(noise=0.5, mean_f=(3, 1.5, 1.6)))) == []
    (caution,) = result_cautions(answer(mean_f=(3, 1.5, 1.6)))
    assert "than ComBat leaves: site means" in caution


@given(st.integers(0, 999), st.integers(3, 12))
def test_without_overlap_the_limits_of_a_share_are_where_a_t_test_rejects(seed, splits):
    part, whole = np.random.default_rng(seed).normal([[4], [10]], 1, (2, splits))
    share = OverSplits(0).share(pd.Series(part), pd.Series(whole))
    for limit in (share.low, share.high):
        assert ttest_1samp(part - limit * whole, 0).pvalue == pytest.approx(0.05)


def test_an_interval_covers_the_truth_although_the_splits_overlap(rng):
    covered = []
    for study in rng.normal(size=(400, 100)):
        means = pd.Series([rng.permutation(study)[:30].mean() for _ in range(8)])
        estimate = OverSplits(0.3).mean(means)
        covered.append(estimate.low < 0 < estimate.high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)  # three standard errors
