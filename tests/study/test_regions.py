"""Matching regions between files, and describing them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REGIONS, lower, make_series

from slacc import StudyWarning
from slacc.datasets.abide import with_header
from slacc.options import ReadingOptions
from slacc.study.read import assemble
from slacc.study.regions import blank_regions, with_table
from slacc.study.scan_table import ScanTable
from slacc.study.scans import from_series, load

SERIES = make_series(np.random.default_rng(0))
USUAL = from_series(SERIES, REGIONS)


def assembled(*scans, **options):
    ids = [f"s{i}" for i in range(len(scans))]
    scan_table = ScanTable.of(
        pd.DataFrame({"site": "A", "path": "file"}, ids), pd.DataFrame(index=ids)
    )
    loaded = [load(name, "file", lambda s=scan: s) for name, scan in zip(ids, scans, strict=True)]
    return assemble(scan_table, ReadingOptions("timeseries", **options), loaded)


def test_named_regions_are_put_in_one_order():
    study = assembled(
        from_series(SERIES[:, ::-1], REGIONS[::-1]), USUAL, USUAL, drop_regions=["R0"]
    )
    assert study.regions == REGIONS[1:]
    assert_allclose(study.packed, [lower(np.corrcoef(SERIES.T[1:]), True)] * 3)


def test_a_file_without_names_takes_those_of_the_rest():
    study = assembled(USUAL, from_series(SERIES, None), drop_regions=["#R3"])
    assert_allclose(study.packed[0], study.packed[1])


@pytest.mark.parametrize(
    ("scans", "words"),
    [
        ([from_series(SERIES, ["X", *REGIONS[1:]])], "unexpected region 'X', and lacks 'R0'"),
        ([from_series(SERIES[:, 1:], None)], "7 regions where 8 are expected"),
        ([from_series(SERIES[:, 1:], REGIONS[1:])], "no signal in region 'R0'"),
        ([from_series(SERIES, None), from_series(SERIES, REGIONS[::-1])], "orders differ"),
    ],
)
def test_a_mismatch_names_the_subject(scans, words):
    (problem,) = assembled(USUAL, USUAL, *scans).scan_table.problems
    assert "'s2'" in problem
    assert words in problem


def test_a_header_that_only_counts_cannot_say_which_region_is_missing():
    whole, short = (from_series(SERIES[:, :k], [str(i) for i in range(k)]) for k in (8, 7))
    (problem,) = assembled(whole, whole, short, skip_incomplete=True).scan_table.problems
    assert "no names to match them by" in problem


@pytest.mark.parametrize("prefix", ["V", "X", "Var"])
@pytest.mark.parametrize("sizes", [(8, 8, 7), (7, 7, 8)])
def test_the_headers_that_r_and_matlab_make_up_only_count_too(prefix, sizes):
    scans = (from_series(SERIES[:, :k], [f"{prefix}{i + 1}" for i in range(k)]) for k in sizes)
    (problem,) = assembled(*scans, missing="keep").scan_table.problems
    assert "'s2'" in problem
    assert "no names to match them by" in problem


def test_a_silent_region_excludes_its_subject_unless_it_is_dropped():
    dead = from_series(SERIES * (np.arange(8) != 2), REGIONS)
    study = assembled(USUAL, dead, skip_incomplete=True)
    assert study.scan_table.scans["reason"].tolist() == ["", "no signal in region 'R2'"]
    assert (len(study.packed), len(assembled(USUAL, dead, drop_regions=["R2"]).packed)) == (1, 2)
    assert "'R2' (2 subjects)" in assembled(dead, dead, skip_incomplete=True).scan_table.problems[0]


def test_harvard_oxford_series_without_a_header_get_their_labels(rng):
    regions = with_header(from_series(rng.normal(size=(9, 111)), None)).regions
    assert (regions[0], regions[82], regions[-1]) == ("10", "3455", "4802")


def test_an_unknown_region_to_drop_is_refused():
    with pytest.raises(ValueError, match="region to drop, 'R9'"):
        assembled(USUAL, drop_regions=["R9"])


def test_a_regions_table_is_joined_on_whichever_column_the_files_use(tmp_path):
    (tmp_path / "t.csv").write_text("Index;Label;Network;x\n2;b;Motor;1,5\n1;a;Visual;-3\n")
    for ids in (["a", "b"], ["1", "2"]):
        table = with_table(blank_regions(ids), tmp_path / "t.csv")
        assert table[["name", "network", "x"]].to_numpy().tolist() == [
            ["a", "Visual", -3],
            ["b", "Motor", 1.5],
        ]
    with pytest.raises(ValueError, match="does not list the region 'c'"):
        with_table(blank_regions(["a", "c"]), tmp_path / "t.csv")


def test_a_network_has_one_spelling(tmp_path):
    (tmp_path / "t.csv").write_text(
        "region,network\na,Default\nb,default\nc,Default.\nd,n/a\ne,Default"
    )
    with pytest.warns(StudyWarning, match="'default' as 'Default'"):
        table = with_table(blank_regions([*"abcde"]), tmp_path / "t.csv")
    assert table["network"].tolist() == ["Default", "Default", "Default", "", "Default"]


def test_a_place_among_label_values_is_refused_with_the_label_of_that_place():
    scan = from_series(SERIES, ["10", "11", "3455", "49", "50", "51", "52", "53"])
    with pytest.raises(ValueError, match="the one in that place is '3455'"):
        assembled(scan, drop_regions=["3"])
    assert "3455" not in assembled(scan, drop_regions=["3455"]).regions


def test_text_among_coordinates_names_its_region_and_its_column(tmp_path):
    (tmp_path / "t.csv").write_text("region,x,Y,z\na,1,2,3\nb,4,left,6\n")
    with pytest.raises(ValueError, match=r"column 'Y'.*'left' for the region 'b'"):
        with_table(blank_regions(["a", "b"]), tmp_path / "t.csv")
