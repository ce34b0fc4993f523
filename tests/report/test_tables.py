"""The tables of the cohort, and the cautions that need no results."""

import pandas as pd

from slacc.report.page import size_cautions
from slacc.report.tables import balance, incomplete_scans, representation_name
from slacc.study.scan_table import ScanTable, unavailable


def test_a_shared_table_of_balance_counts_participants_and_not_scans():
    participants = [*"abcdef", *"gghhii"]
    scans = pd.DataFrame({"site": [*"AAAAAABBBBBB"], "participant": participants})
    covariates = pd.DataFrame({"age": [20.0, 40] * 6, "dx": ["rare", *["usual"] * 10, "odd"]})
    scan_table = ScanTable.of(scans, covariates)
    shared = balance(scan_table, 5)
    assert shared.loc["A"].tolist() == ["30 (11)", "83% usual"]
    assert shared.loc["B"].tolist() == ["too few"] * 2
    assert balance(scan_table).loc["B", "age"] == "30 (11)"


def test_a_kind_of_value_needs_no_entry_in_the_table_of_names():
    assert representation_name("partial-correlation") == "Partial correlation"
    assert representation_name("tract-length") == "Tract length"


def test_a_subsample_is_owned_up_to():
    assert list(size_cautions(845, 5995, 0.3)) == []
    assert ["subsample" in each for each in size_cautions(10_000, 79_800, 0.3)] == [True, True]


def test_exclusions_are_counted_by_their_cause_and_not_by_their_wording():
    ids = list("abcd")
    scan_table = ScanTable.of(pd.DataFrame({"site": "A"}, ids), pd.DataFrame(index=ids))
    reasons = {"a": unavailable("x.tsv"), "b": unavailable("y.tsv"), "c": "IQ: verbal is missing"}
    counts = incomplete_scans(scan_table.excluding(reasons))["scans"].to_dict()
    assert counts == {"excluded: file unavailable": 2, "excluded: IQ: verbal is missing": 1}
