import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from slacc.formats.writers import writer_class

NAMES = ["null", "a,b", "1.0"]


def written(matrix, path):
    path.write_bytes(writer_class("tsv").encode(matrix, NAMES))
    table = pd.read_csv(path, sep="\t", index_col=0, dtype=str, na_filter=False)
    assert list(table.index) == list(table.columns) == NAMES
    return table.map(float).to_numpy()


@given(arrays(float, (3, 3), elements=st.floats(allow_infinity=False)))
def test_any_matrix_reads_back_to_twelve_digits(tmp_path_factory, matrix):
    assert_allclose(written(matrix, tmp_path_factory.getbasetemp() / "m.tsv"), matrix, 5.1e-12)


def test_the_numbers_are_those_that_printf_gives(rng, tmp_path):
    for scale in 10.0 ** np.arange(-8, 9):
        matrix = scale * rng.normal(size=(3, 3))
        expected = np.char.mod("%.12g", matrix).astype(float)
        assert_array_equal(written(matrix, tmp_path / "m.tsv"), expected)


@pytest.mark.parametrize("format", ["npz", "mat", "table"])
def test_a_stack_is_written_without_holding_its_matrices(rng, tmp_path, format):
    n_scans, size = 300, 60
    scans = pd.DataFrame({"subject": [f"s{i}" for i in range(n_scans)], "site": "A"})
    regions = [f"R{i}" for i in range(size)]

    def write(count):
        writer = writer_class(format)(scans[:count], [], regions=regions, kind="covariance")
        writer.write(lambda: (rng.random((size, size)) for _ in range(count)), tmp_path / "all")

    write(1)  # This imports the libraries.
    tracemalloc.start()
    write(n_scans)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.2 * 8 * n_scans * size**2
