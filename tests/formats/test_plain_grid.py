"""The quick reader gives what the careful one gives, or leaves the file to it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from slacc.formats.delimited import read_grid, read_quickly
from slacc.formats.tables import each_row

SIZE = 18
ODD = ["", " ", "n/a", "nan", "-nan", "NA", "null", "inf", "-Inf", ".5", "+1", "1.", "007", "1e999"]
ODD += ["1,5", "1 000", '"1"', '"', "true", "false", "[1]", "{}", "x", "1_0", "-", "0", "17", "#"]
NAMES = [None, [*range(SIZE)], [f"R{i}" for i in range(SIZE)], [f"a {i}" for i in range(SIZE)]]
NAMES += [[f'"b, {i}"' for i in range(SIZE)]]


def assert_same(text, separator):
    """Returns whether the quick reader took it."""
    if (quick := read_quickly(text, separator)) is not None:
        careful = read_grid([*each_row(text, separator)])
        assert (quick.columns, quick.rows) == (careful.columns, careful.rows)
        assert_array_equal(quick.values, careful.values, strict=True)
    return quick is not None


@settings(max_examples=300)
@given(
    separator=st.sampled_from("\t,; "),
    header=st.sampled_from(NAMES),
    side=st.sampled_from(NAMES),
    corner=st.sampled_from([[], [""], ["Node"], ["#"]]),
    style=st.sampled_from(["{!r}", "{:.0f}", "{:.3f}", "{:16.7e}", "{:.25g}"]),
    title=st.sampled_from(["", "", "", "A title\n", "\n"]),
    edits=st.lists(
        st.tuples(
            st.sampled_from([0, 1, 2, 9, -1]),
            st.sampled_from([0, 1, 9, -1]),
            st.sampled_from(ODD) | st.floats().map(repr) | st.integers().map(str),
        ),
        max_size=3,
    ),
)
def test_both_readers_agree(separator, header, side, corner, style, title, edits):
    values = np.random.default_rng(0).normal(0, 5, (SIZE, SIZE)).tolist()
    rows = [[*map(style.format, row)] for row in values]
    rows = [[str(name), *row] for name, row in zip(side, rows, strict=True)] if side else rows
    rows = [[*corner, *map(str, header)], *rows] if header else rows
    for row, column, cell in edits:
        rows[row][column] = cell
    assert_same(title + "".join(separator.join(row) + "\n" for row in rows), separator)


@pytest.mark.parametrize("separator", "\t, ")
@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("diagonal", [1, np.inf, np.nan])
def test_ordinary_files_are_taken_and_rounded_rightly(rng, separator, labelled, diagonal):
    values = rng.normal(size=(SIZE, SIZE)) * 10.0 ** rng.integers(-300, 300, (SIZE, SIZE))
    np.fill_diagonal(values, diagonal)
    table = pd.DataFrame(values, NAMES[2], NAMES[2]).rename_axis("Node")
    text = table.to_csv(sep=separator, header=labelled, index=labelled, na_rep="n/a")
    assert assert_same(text, separator)
    assert_array_equal(read_quickly(text, separator).values, values)
