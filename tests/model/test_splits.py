import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from slacc.model.inputs import Sample
from slacc.model.splits import hold_out, site_folds

site_sizes = st.lists(st.integers(2, 60), min_size=1, max_size=8)


def labelled(sizes):
    return np.repeat(np.arange(len(sizes)), sizes), pd.DataFrame(index=range(sum(sizes)))


@given(site_sizes, st.integers(0, 99))
def test_a_split_takes_its_share_of_each_site_and_leaves_two(sizes, seed):
    sites, covariates = labelled(sizes)
    taken = np.bincount(sites, hold_out(Sample(sites, sites, covariates), 0.3, seed))
    assert (np.abs(taken - 0.3 * np.array(sizes)) < 1).all()
    assert (sizes - taken >= 2).all()
    assert min(sizes) < 4 or taken.sum() == -(-3 * sum(sizes) // 10)


@given(site_sizes, st.integers(2, 6))
def test_folds_are_even_within_sites_and_each_can_be_fitted(sizes, folds):
    sites, covariates = labelled(sizes)
    fold = site_folds(Sample(sites, sites, covariates), folds, 0)
    counts = np.array([np.bincount(sites, fold == k) for k in range(folds)])
    assert (np.ptp(counts, axis=0) <= 1).all()
    assert (sizes - counts >= 2).all()


@given(st.integers(0, 99))
def test_a_rare_category_stays_in_training(seed):
    sites, covariates = labelled([10, 10])
    assert not hold_out(
        Sample(sites, sites, covariates.assign(dx=["rare", *"ab" * 9, "a"])), 0.5, seed
    )[0]
