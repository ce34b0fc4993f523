"""MATLAB files of both versions, and the layouts of CONN and QSIRecon."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat
from support import REGIONS, make_series

from slacc.exceptions import InputError
from slacc.formats.record import Hints, read_record

SERIES = make_series(np.random.default_rng(0))
NAMES = np.array(REGIONS, object)


def put(group, name, value):
    """As MATLAB lays a value out in HDF5."""
    if isinstance(value, dict):
        for field, each in value.items():
            put(group.require_group(name), field, each)
    elif sparse.issparse(value):
        put(group, name, {"data": value.data, "ir": value.indices, "jc": value.indptr})
        group[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, str):
        group[name] = np.array([[ord(letter)] for letter in value], np.uint16)
        group[name].attrs["MATLAB_class"] = np.bytes_("char")
    elif isinstance(value, np.ndarray) and value.dtype == object:
        store = group.file.require_group("#refs#")
        cells = [[put(store, f"{name}{i}", each).ref] for i, each in enumerate(value)]
        group.create_dataset(name, data=cells, dtype=h5py.ref_dtype)
    else:
        group[name] = value.T if isinstance(value, np.ndarray) else value
    return group[name]


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


@pytest.fixture(params=[savemat, save_73])
def record_of(request, tmp_path):
    def read(variables, variable=None):
        request.param(tmp_path / "a.mat", variables)
        return read_record(tmp_path / "a.mat", Hints(variable=variable))

    return read


def test_arrays_names_fields_and_sparse_matrices(record_of):
    record = record_of({"x": SERIES, "labels": NAMES, "tr": 2.0, "cfg": {"affine": np.eye(4)}})
    assert record.columns == REGIONS
    assert_array_equal(record.values, SERIES)
    assert_array_equal(record_of({"s": {"a": SERIES, "b": -SERIES}}, "s.b").values, -SERIES)
    assert_array_equal(record_of({"x": sparse.csc_array(np.triu(SERIES))}).values, np.triu(SERIES))


def test_conn_with_more_targets_than_sources(record_of):
    z = np.corrcoef(SERIES.T)
    record = record_of({"Z": z[:5, ::-1], "names": NAMES[:5], "names2": NAMES[::-1], "SE": z})
    assert (record.columns, record.kind) == (REGIONS[:5], "fisher-z")
    assert_array_equal(record.values, z[:5, :5])


@pytest.mark.parametrize("prefix", ["atlas_", ""])
def test_qsirecon_with_two_atlases_of_one_size(record_of, prefix):
    variables = {
        "a1_region_labels": NAMES,
        "a1_count_connectivity": np.eye(8),
        "a10_region_ids": np.arange(11, 19),
        "a10_region_labels": np.array(["same"] * 8, object),
        "a10_count_connectivity": 2 * np.eye(8),
    }
    variables = {prefix + name: value for name, value in variables.items()}
    assert record_of(variables, "atlas_a1_count_connectivity").columns == REGIONS
    assert record_of(variables, "a10_count.connectivity").columns == [*map(str, range(11, 19))]
    with pytest.raises(InputError, match=r"a10?_count_conn.*a10?_count_conn.*--variable"):
        record_of(variables)


def test_version_73_keeps_the_limit_and_reads_no_other_file(tmp_path):
    save_73(tmp_path / "other.mat", {"x": SERIES})
    save_73(tmp_path / "a.mat", {"x": h5py.ExternalLink(tmp_path / "other.mat", "x")})
    with pytest.raises(InputError, match="stored in another file"):
        read_record(tmp_path / "a.mat")
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        del file["x"]
        file.create_dataset("huge", (10**5, 10**5), float, chunks=True)
    with pytest.raises(InputError, match="the limit is"):
        read_record(tmp_path / "a.mat")


def test_a_function_handle_is_not_taken_for_unreadable_ids(tmp_path):
    path = tmp_path / "stack.mat"
    save_73(path, {"series": np.stack([SERIES] * 3), "callback": {"name": "tanh"}})
    with h5py.File(path, "r+") as file:
        file["callback"].attrs["MATLAB_object_decode"] = 1
    assert read_record(path, Hints(stack=path)).unread == []


def test_a_cell_that_holds_itself_is_refused(tmp_path):
    save_73(path := tmp_path / "a.mat", {"x": SERIES})
    with h5py.File(path, "r+") as file:
        loop = file.create_dataset("loop", (1, 1), h5py.ref_dtype)
        loop[0, 0] = loop.ref
    with pytest.raises(InputError, match="levels of cells and structures; the limit is 100"):
        read_record(path)


def test_a_sparse_matrix_of_zeros_in_version_73(tmp_path):
    save_73(path := tmp_path / "a.mat", {"x": {"jc": np.zeros(5, np.uint64)}})
    with h5py.File(path, "r+") as file:
        file["x"].attrs["MATLAB_sparse"] = np.uint64(4)
    assert_array_equal(read_record(path).values, np.zeros((4, 4)))


def test_complex_numbers_are_named_as_such(tmp_path):
    coherency = np.corrcoef(SERIES.T) * np.exp(1j * (np.arange(8) - np.arange(8)[:, None]))
    np.save(tmp_path / "a.npy", coherency)
    np.savetxt(tmp_path / "a.txt", coherency)
    np.savetxt(tmp_path / "a.csv", coherency, ",".join(["%g%+gi"] * 8))
    savemat(tmp_path / "a.mat", {"C": coherency, "frequencies": np.arange(40.0)})
    save_73(tmp_path / "b.mat", {"C": coherency.view([("real", float), ("imag", float)])})
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"complex number.*--input symmetric"):
            read_record(path)
    cells = np.fromiter([coherency, coherency[1:, 1:]], object)
    savemat(path := tmp_path / "c.mat", {"C": cells})
    with pytest.raises(InputError, match="complex numbers"):
        read_record(path, Hints(stack=path))
