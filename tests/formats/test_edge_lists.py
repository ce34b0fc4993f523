"""Edge lists with weights that are fractional or missing, edge vectors, and columns of remarks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import REGIONS, lower, make_series, read_scan

from slacc.exceptions import InputError, StudyWarning
from slacc.formats.record import Hints, read_record
from slacc.study.vectors import unfolded

pytestmark = pytest.mark.filterwarnings("error::slacc.StudyWarning")
SERIES = make_series(np.random.default_rng(0))
R = np.corrcoef(SERIES.T)
PAIRS = list(zip(*np.triu_indices(8, 1), strict=True))
WEIGHTS = (100 * abs(R) * (1 - np.eye(8))).round(2)
HEADERS = ["source,target,weight\n", "", "Tracts of one subject\nA,B,SIFT2\n", "0,1,2\n"]


def edge_list(folder, header, changed, regions=REGIONS):
    rows = [
        f"{regions[a]},{regions[b]},{changed.get(i, WEIGHTS[a, b])}\n"
        for i, (a, b) in enumerate(PAIRS)
    ]
    (folder / "a.csv").write_text(header + "".join(rows))
    return folder / "a.csv"


@settings(max_examples=60, derandomize=True)
@given(
    header=st.sampled_from(HEADERS),
    leading=st.integers(0, 9),
    changed=st.dictionaries(st.integers(0, 27), st.sampled_from(["", "NA", "nan"]), max_size=5),
    mark=st.sampled_from(["", "NA"]),
    kind=st.sampled_from(["counts", "sparse", "symmetric"]),
)
def test_a_missing_weight_is_missing_in_any_row(
    tmp_path_factory, header, leading, changed, mark, kind
):
    changed = changed | dict.fromkeys(range(leading), mark)
    path = edge_list(tmp_path_factory.getbasetemp(), header, changed)
    expected = WEIGHTS.copy()
    for a, b in (PAIRS[i] for i in changed):
        expected[a, b] = expected[b, a] = np.nan
    record = read_record(path, Hints(input=kind))
    assert record.columns == REGIONS
    assert_array_equal(record.values, expected)


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("row", [0, 1, 14, 27])
def test_a_weight_that_is_no_number_is_shown(tmp_path, header, row):
    with pytest.raises(InputError, match=f"'#DIV/0!' in data row {row + 1},"):
        read_record(edge_list(tmp_path, header, {row: "#DIV/0!"}), Hints(input="counts"))


@pytest.mark.parametrize("form", ["{:d}", "{:.1f}", "{:.18e}"])
def test_regions_that_are_numbered_in_any_notation(tmp_path, form):
    path = edge_list(tmp_path, "", {}, [form.format(i) for i in range(1, 9)])
    record = read_record(path, Hints(input="counts"))
    assert record.columns == list("12345678")
    assert_array_equal(record.values, WEIGHTS)


@pytest.mark.parametrize(("kind", "value"), [("counts", 0), ("sparse", 0), ("symmetric", np.nan)])
def test_a_pair_that_is_not_listed(tmp_path, kind, value):
    path = edge_list(tmp_path, HEADERS[0], {})
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    assert_array_equal(
        read_record(path, Hints(input=kind)).values[7, 5:], [WEIGHTS[7, 5], value, 0]
    )


def test_covariances_need_their_diagonal(tmp_path):
    with pytest.raises(InputError, match="need their diagonal"):
        read_record(edge_list(tmp_path, HEADERS[0], {}), Hints(input="covariance"))

    def matrix(vector):
        np.save(tmp_path / "a.npy", vector)
        hints = Hints(input="covariance", edge_order="lower")
        return unfolded(read_record(tmp_path / "a.npy"), hints).values

    covariance = np.cov(SERIES.T)
    assert_allclose(matrix(lower(covariance, True)), covariance)
    with pytest.warns(StudyWarning, match="as nilearn does"):
        scaled = np.where(np.eye(8), covariance / np.sqrt(2), covariance)
        assert_allclose(matrix(lower(scaled, True)), covariance)
    with pytest.raises(InputError, match="If the diagonal was left out"):
        matrix(lower(covariance))


@pytest.mark.parametrize("top", ["", "Edges of one subject\n"])
def test_one_row_of_edges_gets_a_hint(tmp_path, top):
    (tmp_path / "a.csv").write_text(top + ",".join(map(str, lower(R))))
    record = read_record(tmp_path / "a.csv")
    with pytest.raises(InputError, match="--edge-order"):
        unfolded(record, Hints())
    assert_allclose(lower(unfolded(record, Hints(edge_order="lower")).values), lower(R))


@pytest.mark.parametrize("size", [8, 20])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("heading", ["remarks", "QC"])
@pytest.mark.parametrize("remarks", [{}, {1: "small, noisy"}, {7: "check"}])
@pytest.mark.parametrize("usual", ["", "ok"])
def test_a_matrix_with_a_column_of_remarks(tmp_path, size, index, heading, remarks, usual):
    if not (remarks or usual or heading == "remarks"):
        usual = "fine"  # an empty column of any other name is a region without values
    names = [f"R{i}" for i in range(size)]
    matrix = np.corrcoef(make_series(np.random.default_rng(0), n_regions=size).T)
    table = pd.DataFrame(matrix, names, names)
    table[heading] = [remarks.get(i, usual) for i in range(size)]
    table.to_csv(tmp_path / "a.csv", index=index)
    scan = read_scan(tmp_path / "a.csv", "correlation")
    assert scan.regions == names
    assert_allclose(scan.matrix, matrix)


def test_a_column_of_text_in_a_series_is_not_lost_in_silence(tmp_path):
    table = pd.DataFrame(SERIES, columns=REGIONS)
    table.assign(R3="failed").to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(StudyWarning, match="'R3' holds text"):
        read_record(tmp_path / "a.csv")
    table.assign(R3="#DIV/0!").to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="#DIV/0!"):
        read_record(tmp_path / "a.csv")


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("values", [R, SERIES], ids=["matrix", "series"])
def test_a_row_of_totals_is_no_time_point(tmp_path, values, labelled):
    table = pd.DataFrame(values, REGIONS if values is R else None, REGIONS)
    table.loc["Total"] = table.sum()
    table.to_csv(tmp_path / "a.csv", index=labelled)
    with pytest.warns(StudyWarning, match="last row holds totals"):
        assert_allclose(read_record(tmp_path / "a.csv").values, values)


def test_a_matrix_that_lacks_a_column_is_no_series(tmp_path):
    pd.DataFrame(R, REGIONS, REGIONS).drop(columns="R2").to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="its row 'R2' has no column"):
        read_record(tmp_path / "a.csv")


def test_a_word_before_a_late_weight_is_named_and_does_not_choose_the_separator(tmp_path):
    rows = "A,B,0.1\nA,C,0.2\nA,D,about 0.5\nB,C,0.3\nB,D,0.4\nC,D,0.6\n"
    (tmp_path / "a.csv").write_text(f"source,target,weight\n{rows}")
    with pytest.raises(InputError, match=r"'about 0\.5' in data row 3, column 'weight'"):
        read_record(tmp_path / "a.csv", Hints(input="correlation"))


def test_a_list_without_any_weight_says_so(tmp_path):
    path = edge_list(tmp_path, HEADERS[0], dict.fromkeys(range(len(PAIRS)), ""))
    with pytest.raises(InputError, match="no column holds their weights"):
        read_record(path)
