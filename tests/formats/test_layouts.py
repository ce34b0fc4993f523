"""Series and matrices in each layout that users bring."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import savemat
from support import REGIONS, make_series, read_scan

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.record import read_record
from slacc.study.scans import guess_kind

SERIES = make_series(np.random.default_rng(0))
CORRELATION = np.corrcoef(SERIES.T)
IDS = ["10", "11", "49", "101", "102", "201", "3455", "4802"]
COUNTING = [str(i) for i in range(8)]


def text(values, names=None, index=None, corner=None, **options):
    frame = pd.DataFrame(values, columns=names, index=index)
    options = {"sep": "\t", "na_rep": "n/a", "index_label": corner} | options
    return frame.to_csv(header=names is not None, index=index is not None, **options)


def labelled_last(values, names, header):
    frame = pd.DataFrame(values, columns=names).assign(label=names)
    return frame.to_csv(index=False, header=header, na_rep="NA")


def grouped(values, names=None, index=None):
    """As pandas writes regions within networks."""
    both = pd.MultiIndex.from_arrays([["Visual"] * 4 + ["Motor"] * 4, REGIONS], names=names)
    return pd.DataFrame(values, both if index == "both" else index, both).to_csv()


def second_header(values, cells):
    return text(values, REGIONS).replace("\n", "\n" + "\t".join(cells) + "\n", 1)


def written(folder, content, name="file.txt"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


SERIES_LAYOUTS = {
    "C-PAC": (lambda x: text(x, [f"#{i}" for i in IDS]), IDS),
    "C-PAC with CRLF": (lambda x: text(x, [f"#{i}" for i in IDS], lineterminator="\r\n"), IDS),
    "C-PAC with a blank line and no header": (lambda x: "\n" + text(x), None),
    "XCP-D": (lambda x: text(x, REGIONS), REGIONS),
    "giga_connectome": (lambda x: text(x, COUNTING), COUNTING),
    "label values as a header": (lambda x: text(x, IDS[::-1]), IDS[::-1]),
    "HALFpipe": (lambda x: text(x, na_rep="nan"), None),
    "pandas with an index": (lambda x: text(x, REGIONS, range(60), sep=",", na_rep=""), REGIONS),
    "spaces": (lambda x: "  " + text(x, sep=" ").replace(" ", "   "), None),
    "a commented header": (lambda x: "# " + text(x, REGIONS, sep=" "), REGIONS),
    "decimal commas": (lambda x: text(x, REGIONS, sep=";", decimal=","), REGIONS),
    "a title": (lambda x: "Run 1 of 2\n\n" + text(x, REGIONS, sep=","), REGIONS),
    "a padded title": (lambda x: "Run 1,,,,,,,\n,,,,,,,\n" + text(x, REGIONS, sep=","), REGIONS),
    "networks above the names": (grouped, REGIONS),
    "networks below the names": (lambda x: second_header(x, "VVVVMMMM"), REGIONS),
    "label values below the names": (lambda x: second_header(x, IDS), REGIONS),
    "trailing tabs": (lambda x: text(x, REGIONS).replace("\n", "\t\n"), REGIONS),
    "UTF-16": (lambda x: text(x, REGIONS).encode("utf-16"), REGIONS),
    "a byte-order mark": (lambda x: text(x).encode("utf-8-sig"), None),
    "gzip": (lambda x: gzip.compress(text(x, REGIONS).encode()), REGIONS),
    "a region to a row": (lambda x: text(x.T, index=REGIONS), REGIONS),
}
MATRIX_LAYOUTS = {
    "XCP-D": (lambda x: text(x, REGIONS, REGIONS, "Node"), REGIONS),
    "giga_connectome": (lambda x: text(x, COUNTING), COUNTING),
    "HALFpipe": (lambda x: text(x, na_rep="nan"), None),
    "pandas' default labels": (lambda x: text(x, COUNTING, COUNTING, sep=","), COUNTING),
    "R's write.table": (lambda x: text(x, REGIONS, REGIONS, False, sep=" "), REGIONS),
    "row labels alone": (lambda x: text(x, index=REGIONS), REGIONS),
    "rows in another order": (lambda x: text(x[::-1], REGIONS, REGIONS[::-1]), REGIONS),
    "decimal commas": (lambda x: text(x, IDS, IDS, sep=";", decimal=","), IDS),
    "labels in the last column": (lambda x: labelled_last(x, REGIONS, header=True), REGIONS),
    "label values in the last column": (lambda x: labelled_last(x, IDS, header=True), IDS),
    "a last column of labels alone": (lambda x: labelled_last(x, REGIONS, header=False), REGIONS),
    "networks above the names": (lambda x: grouped(x, index=REGIONS), REGIONS),
    "networks above and beside": (lambda x: grouped(x, index="both"), REGIONS),
    "named levels": (lambda x: grouped(x, ["network", "region"], "both"), REGIONS),
    "the lower triangle": (lambda x: text(np.tril(x)), None),
    "the upper triangle": (
        lambda x: text(np.triu(x) + np.tril(x * np.nan, -1), REGIONS, REGIONS, na_rep=""),
        REGIONS,
    ),
    "a zero diagonal": (lambda x: text(x - np.eye(8)), None),
}


@pytest.mark.parametrize("layout", SERIES_LAYOUTS)
@pytest.mark.parametrize("dead", [None, 0.0, np.nan])
@pytest.mark.parametrize("region", [0, 7])
def test_series(tmp_path, layout, dead, region):
    write, regions = SERIES_LAYOUTS[layout]
    alive = (np.arange(8) != region) | (dead is None)
    scan = read_scan(
        written(tmp_path, write(np.where(alive, SERIES, 0.0 if dead is None else dead))),
        "timeseries",
    )
    assert (scan.regions, scan.silent.tolist()) == (regions, (~alive).tolist())
    assert_allclose(scan.matrix[alive][:, alive], CORRELATION[alive][:, alive], atol=1e-12)


@pytest.mark.parametrize("layout", MATRIX_LAYOUTS)
@pytest.mark.parametrize("dead", [None, 0, 3])
def test_matrices(tmp_path, layout, dead):
    write, regions = MATRIX_LAYOUTS[layout]
    alive = np.arange(8) != dead
    path = written(tmp_path, write(np.where(alive & alive[:, None], CORRELATION, np.nan)))
    scan = read_scan(path, "correlation")
    assert (scan.regions, scan.silent.tolist()) == (regions, (~alive).tolist())
    assert_allclose(scan.matrix[alive][:, alive], CORRELATION[alive][:, alive], atol=1e-12)


@pytest.mark.parametrize(("kind", "values"), [("timeseries", SERIES), ("correlation", CORRELATION)])
def test_binary_files_and_guessing_their_kind(tmp_path, kind, values):
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", anything=values)
    savemat(tmp_path / "a.mat", {"data": values, "tr": 2.0, "names": np.array(REGIONS, object)})
    pd.DataFrame(values, columns=REGIONS).to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    for suffix, regions in {"npy": None, "npz": None, "mat": REGIONS, "xlsx": REGIONS}.items():
        scan = read_scan(tmp_path / f"a.{suffix}", kind)
        assert_allclose(scan.matrix, CORRELATION, atol=1e-12)
        assert scan.regions == regions
        assert guess_kind([read_record(tmp_path / f"a.{suffix}")]) == kind


def test_fisher_z_with_an_infinite_diagonal(tmp_path):
    z = np.arctanh(CORRELATION - np.diag(CORRELATION.diagonal())) + np.diag([np.inf] * 8)
    path = written(tmp_path, text(z))
    assert_allclose(read_scan(path, "fisher-z").matrix, CORRELATION)
    with pytest.raises(InputError, match="kind cannot be told"):
        guess_kind([read_record(path)])


@pytest.mark.parametrize("kind", ["symmetric", "counts"])
def test_counts_are_taken_as_they_are(tmp_path, kind):
    counts = np.array([[5, 12, 7, 0], [12, 0, 300, 0], [7, 300, 1, 0], [0, 0, 0, 0]])
    scan = read_scan(written(tmp_path, text(counts)), kind)
    assert np.array_equal(scan.matrix, counts)
    assert not scan.silent.any()


def edited(values, *cells):
    values = values.astype(object)
    for *place, value in cells:
        values[tuple(place)] = value
    return text(values, REGIONS)


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("timeseries", edited(SERIES, (4, 2, np.nan)), "Time point 5 of region 'R2' is missing"),
        ("timeseries", edited(SERIES, (4, 2, np.inf)), "Time point 5 of region 'R2'"),
        ("timeseries", edited(SERIES, (4, 2, "oops")), "'oops' in data row 5, column 'R2'"),
        ("timeseries", text(SERIES, REGIONS)[:-30], "row 60 has 6 values.*cut short"),
        ("timeseries", text(SERIES, ["a", "a", *REGIONS[2:]]), "region 'a' more than once"),
        ("timeseries", text(CORRELATION), "symmetric matrix, not a time series"),
        ("timeseries", "a,b,c,d\n" + "0.5 L,1,2,3\n" * 5, "'0.5 L' in data row 1, column 'a'"),
        ("timeseries", "", "empty"),
        ("timeseries", "<!DOCTYPE html><html>Sign in</html>", "web page"),
        ("timeseries", b"\x89PNG\r\n\x1a\n\0\0", "not text"),
        ("correlation", edited(CORRELATION, (1, 2, 1.3), (2, 1, 1.3)), "1.3.*Fisher z"),
        ("correlation", edited(CORRELATION, (1, 2, 0.01)), "not symmetric: row 'R1', column 'R2'"),
        ("correlation", edited(CORRELATION, (1, 2, np.inf)), "infinite.*row 'R1', column 'R2'"),
        ("correlation", text(CORRELATION / 2), "diagonal holds 0.5"),
        ("counts", edited(CORRELATION, (1, 2, -3), (2, 1, -3)), "negative value -3"),
        ("correlation", text(SERIES), "60 rows and 8 columns"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_explained(tmp_path, kind, content, message):
    with pytest.raises(InputError, match=message):
        read_scan(written(tmp_path, content), kind)


def test_pickles_and_ambiguous_archives_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    savemat(tmp_path / "a.mat", {"r": CORRELATION, "z": CORRELATION})
    with pytest.raises(InputError, match="not a readable array"):
        read_scan(tmp_path / "a.npy", "correlation")
    with pytest.raises(InputError, match=r"exactly one.*'r \(8, 8\).*'z "):
        read_scan(tmp_path / "a.mat", "correlation")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.tsv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="the limit is"):
        read_scan(tmp_path / "huge.tsv", "timeseries")


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("kind", ["timeseries", "correlation"])
@given(st.binary(max_size=30) | st.text('01.,;\t\n "#an', max_size=40).map(str.encode))
def test_any_content_is_read_or_refused_in_words(tmp_path_factory, kind, content):
    try:
        matrix = read_scan(written(tmp_path_factory.getbasetemp(), content), kind).matrix
    except InputError as error:
        assert str(error)
    else:
        assert not np.isinf(matrix).any()


@pytest.mark.parametrize("corner", ["", "Node"])
def test_label_values_around_whole_numbers_are_no_counts(tmp_path, corner):
    counts = np.add.outer(np.arange(8), np.arange(8)) * 7 * (1 - np.eye(8, dtype=int))
    scan = read_scan(written(tmp_path, text(counts, IDS, IDS, corner)), "counts")
    assert (scan.regions, scan.matrix.tolist()) == (IDS, counts.tolist())
    blank = np.where(np.eye(8), "", counts.astype(str))  # Its first row and column look the same.
    assert read_scan(written(tmp_path, text(blank)), "counts").matrix[1, 0] == 7
