import numpy as np
import pandas as pd
import pytest
from support import modelled

from slacc import SLACC, compare_n_patterns, simulate
from slacc.connectivity.edges import Layout
from slacc.inference.selection import agreements, halving_agreements
from slacc.model.options import ModelOptions


def test_the_true_number_beats_both_fewer_and_more():
    study = simulate(300, random_state=0)
    table = compare_n_patterns(
        SLACC(), study.connectomes, [2, 5, 9], sites=study.sites, stability=2
    )
    assert table["stability"].idxmax() == 5
    assert table["agreement"].idxmax() == 2


def test_separate_jobs_give_the_same_curve(study):
    inputs = modelled(SLACC(), **study.arguments)
    jobs = [
        halving_agreements(ModelOptions(count), inputs, [k], 7) for k in (1, 0) for count in (3, 2)
    ]
    table = compare_n_patterns(
        SLACC(), candidates=[2, 3], **study.arguments, stability=2, random_state=7
    )
    means = pd.DataFrame([row for job in jobs for row in job]).groupby("n_patterns").mean()
    np.testing.assert_allclose(table["agreement"], means["agreement"])
    np.testing.assert_allclose(table["stability"], (means["agreement"] - 0.6) * [2, 3])


def test_a_near_copy_of_another_pattern_earns_little(study, rng):
    patterns, layout = study.patterns, Layout(12)
    np.testing.assert_allclose(agreements(patterns, -patterns[:, ::-1], layout), 1)
    copied = np.column_stack([patterns, patterns[:, 0] + rng.normal(0, 0.02, 12)])
    assert list(agreements(copied, copied, layout) > 0.1) == [False, True, True, False]


def test_stability_only_adds_columns(study):
    arguments = {**study.arguments, "candidates": [2, 3], "folds": 2}
    plain = compare_n_patterns(SLACC(), **arguments)
    table = compare_n_patterns(SLACC(), **arguments, stability=1)
    pd.testing.assert_frame_equal(table.drop(columns=["agreement", "stability"]), plain)
    with pytest.raises(ValueError, match="stability must be a whole number"):
        compare_n_patterns(SLACC(), candidates=[2], **study.arguments, stability=True)
