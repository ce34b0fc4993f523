"""The splits that the variants share."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import make_study

from slacc.model.inputs import Sample
from slacc.model.splits import Split
from slacc.pipeline.job import SharedSplit

STUDY = make_study(n=60, sites=5)
IDS = np.array([f"p{row // 2}" for row in range(60)])  # Everyone is scanned at two sites.
EVERYONE = Sample(STUDY.edges, STUDY.sites, STUDY.covariates, subjects=IDS)
SUBSETS = st.sets(st.integers(0, 59), min_size=12).map(lambda rows: np.isin(range(60), [*rows]))


@given(main=SUBSETS, first=SUBSETS, second=SUBSETS, number=st.integers(0, 9))
def test_nobody_changes_sides_and_all_that_is_tested_was_learned(main, first, second, number):
    main = EVERYONE.rows(main)
    split = SharedSplit(number, 0.3, 0, main)
    sides = dict(zip(main.participants, Split(number, 0.3, 0).held_out(main), strict=True))
    for variant in map(EVERYONE.rows, (first, second)):
        for name, side in zip(variant.participants, split.held_out(variant), strict=True):
            assert sides.setdefault(name, side) == side
        usable = split.usable(variant)
        if len(usable.sites):
            train = usable.rows(~split.held_out(usable))
            assert set(train.covariates["sex"]) == set(usable.covariates["sex"])
            assert all(len({*train.participants[train.sites == s]}) >= 2 for s in usable.sites)


def test_participants_whom_the_main_analysis_lacks_are_held_out_at_the_same_rate():
    many = make_study(n=2000)
    others = Sample(
        many.edges, many.sites, many.covariates, subjects=many.covariates.index.to_numpy()
    )
    assert abs(SharedSplit(0, 0.3, 0, EVERYONE).held_out(others).mean() - 0.3) < 0.03
