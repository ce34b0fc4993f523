"""What the first screen says, given made-up results."""

import numpy as np
import pandas as pd
import pytest

from slacc.evaluation.metrics import paired_differences
from slacc.report.page import result_cautions, size_cautions
from slacc.report.tables import REPRESENTATION_NAMES, Answer, incomplete_scans
from slacc.study.scan_table import ScanTable, unavailable


def answer(ours, raw=3.0, combat=1.5, noise=0.01, pseudo_f=2.0):
    rng = np.random.default_rng(0)
    methods = {"raw": (raw, 2.0), "combat": (combat, 2.0), "slacc-pooled": (ours, pseudo_f)}
    rows = [
        ("spectral", method, split, f"written_{metric}", value)
        for split in range(8)
        for method, (f, kept) in methods.items()
        for metric, value in {"mean_f": rng.normal(f, noise), "pseudo_f": kept, "null_f": 1}.items()
    ]
    rows.append(("spectral", "slacc-pooled", 0, "mean_f", 99))  # of no written matrix
    summary = pd.DataFrame(rows, columns=["representation", "method", "split", "metric", "value"])
    return Answer.of(summary, paired_differences(summary), "spectral")


@pytest.mark.parametrize(
    ("ours", "raw", "verdict"),
    [(1.1, 3, "Nearly"), (1.6, 3, "Mostly"), (2.5, 3, "Partly"), (3.5, 3, "No."), (1, 1, "little")],
)
def test_the_verdict_follows_the_share_removed(ours, raw, verdict):
    assert verdict in answer(ours, raw).verdict


def test_a_loss_is_a_caution_only_beyond_its_uncertainty():
    assert answer(1.6, noise=0.3).compared("tie") == ["mean_f"]
    assert list(result_cautions(answer(1.6, noise=0.3))) == []
    assert "than ComBat leaves: site means" in next(result_cautions(answer(1.6)))
    assert answer(1.4).compared("lower") == ["mean_f"]


def test_a_weakened_covariate_is_a_caution():
    assert "fell to 75%" in next(result_cautions(answer(1.4, pseudo_f=1.5)))


def test_a_kind_of_value_needs_no_entry_in_the_table_of_names():
    assert REPRESENTATION_NAMES["partial-correlation"] == "Partial correlation"
    assert REPRESENTATION_NAMES["tract-length"] == "Tract length"


def test_a_subsample_is_owned_up_to():
    assert list(size_cautions(845, 5995, 0.3)) == []
    assert ["subsample" in each for each in size_cautions(10_000, 79_800, 0.3)] == [True, True]


def test_exclusions_are_counted_by_their_cause_and_not_by_their_wording():
    ids = list("abcd")
    scan_table = ScanTable.of(pd.DataFrame({"site": "A"}, ids), pd.DataFrame(index=ids))
    reasons = {"a": unavailable("x.tsv"), "b": unavailable("y.tsv"), "c": "IQ: verbal is missing"}
    counts = incomplete_scans(scan_table.excluding(reasons))["scans"].to_dict()
    assert counts == {"excluded: file unavailable": 2, "excluded: IQ: verbal is missing": 1}
