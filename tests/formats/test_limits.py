"""Small files that would unpack into more than the limits allow."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import nibabel
import numpy as np
import openpyxl
import pytest
from scipy import sparse
from scipy.io import savemat

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.atlas_table import AtlasTable
from slacc.formats.nifti import Image
from slacc.formats.record import Hints, read_record
from slacc.formats.tables import read_table


def header_of(shape, dtype):
    file = io.BytesIO()
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


def npz(path, shape, dtype):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", header_of(shape, dtype))


def npy(path, shape):
    with path.open("wb") as file:
        file.write(header_of(shape, "|u1"))
        file.truncate(file.tell() + np.prod(shape))


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def cell(shape, content=b""):
    header = element(6, struct.pack("<II", 1, 0)) + element(5, struct.pack("<2i", *shape))
    return element(14, header + element(1, b"x") + content)


def mat(path, variable):
    packed = zlib.compress(variable)
    header = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\x00\x01IM"
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)


def doubles(shape, length):
    header = element(6, struct.pack("<II", 6, 0)) + element(5, struct.pack("<2i", *shape))
    return element(14, header + element(1, b"x") + struct.pack("<II", 9, length))


def nested(depth):
    return cell((1, 1), nested(depth - 1)) if depth else cell((0, 0))


def gifti(path, size):
    array = nibabel.gifti.GiftiDataArray(np.zeros((7, 7), np.float32))
    path.write_bytes(nibabel.GiftiImage(darrays=[array]).to_bytes().replace(b'"7"', b'"%d"' % size))


LARGE = np.zeros((3000, 3000), np.uint8)  # 72 MB as numbers
FILES = {
    "bytes.npz": lambda p: npz(p, (16000, 16000), "|u1"),
    "floats.npz": lambda p: npz(p, (10**6, 10**6), "<f8"),
    "empty text.npz": lambda p: npz(p, (10**12,), "<U0"),
    "bytes.npy": lambda p: npy(p, (16000, 16000)),
    "structure.mat": lambda p: savemat(p, {"s": dict.fromkeys("abcd", LARGE)}, do_compression=True),
    "variables.mat": lambda p: savemat(p, dict.fromkeys("abcd", LARGE), do_compression=True),
    "sparse.mat": lambda p: savemat(p, {"s": {"x": sparse.csc_array((9000, 9000))}}),
    "version 4.mat": lambda p: savemat(p, {"x": sparse.csc_array((9000, 9000))}, format="4"),
    "cells.mat": lambda p: mat(p, cell((10**5, 10**4))),
    "shape.mat": lambda p: mat(p, doubles((10**5, 10**4), 8)),
    "length.mat": lambda p: mat(p, doubles((2, 2), 2**31)),
    "deep.mat": lambda p: mat(p, nested(200)),
    "vertices.shape.gii": lambda p: gifti(p, 10000),
    "lines.txt.gz": lambda p: p.write_bytes(gzip.compress(b"1\n" * 5_000_000, 1)),
    "series.txt.gz": lambda p: p.write_bytes(gzip.compress(b"0.5 0.2 0.1\n" * 300_000, 1)),
    "one line.txt.gz": lambda p: p.write_bytes(gzip.compress(b"1," * 5_000_000, 1)),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_refused_before_it_is_unpacked(tmp_path, name):
    FILES[name](tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            read_record(tmp_path / name)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    is_unpacked = name.endswith(".gz") or name == "structure.mat"  # as far as the limit allows
    assert peak < (limits.FILE_BYTES * 1.2 if is_unpacked else 30e6)


def test_a_stack_has_a_limit_too(tmp_path):
    npz(tmp_path / "a.npz", (100, 4000, 4000), "|u1")
    with pytest.raises(InputError, match="the limit is"):
        read_record(tmp_path / "a.npz", Hints(stack=tmp_path / "a.npz"))


def test_an_image_whose_header_promises_too_much(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((500, 500, 500, 32))
    (path := tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(InputError, match="too short for the shape"):
        Image(path)


def test_gifti_values_are_held_to_their_header_and_their_file(tmp_path):
    gifti(path := tmp_path / "a.shape.gii", 2)
    with pytest.raises(InputError, match="more values than its header says"):
        read_record(path)
    path.write_bytes(path.read_bytes().replace(b"GZipBase64Binary", b"ExternalFileBinary"))
    with pytest.raises(InputError, match="stored in another file"):
        read_record(path)


@pytest.mark.parametrize("width", [4, 20])
def test_a_header_of_thousands_of_digits(tmp_path, width):
    names = ["1", "9" * 4400, *map(str, range(2, width))]
    values = np.random.default_rng(0).normal(size=(30, width))
    np.savetxt(tmp_path / "a.tsv", values, delimiter="\t", header="\t".join(names), comments="")
    assert read_record(tmp_path / "a.tsv").columns == names


def test_an_atlas_table_of_countless_lines(tmp_path):
    (tmp_path / "a.tsv").write_text("1\ta\n" * 200_000)
    with pytest.raises(InputError, match="the limit is"):
        AtlasTable(tmp_path / "a.tsv")


def workbook(path, rows):
    """Write a workbook whose only sheet has a header, and then these rows of XML."""
    book = openpyxl.Workbook()
    book.active.append(["subject", "site"])
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


@pytest.mark.parametrize(
    ("row", "times", "words"),
    [
        (b'<row r="90000000"><c><v>1</v></c></row>', 1, "rows or more; the limit is 1,100,000"),
        (b'<row><c r="XFD2"/></row>', 20_000, "cells or more"),
    ],
)
def test_a_workbook_that_skips_countless_cells_is_refused(tmp_path, monkeypatch, row, times, words):
    monkeypatch.setattr(limits, "CELLS", 10**5 if times > 1 else limits.CELLS)
    with pytest.raises(InputError, match=words):
        read_table(workbook(tmp_path / "a.xlsx", row * times), ["subject"])


def test_a_workbook_that_unpacks_to_too_much_is_refused_before_it_is_read(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", b" " * limits.ATLAS_TABLE_BYTES)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(InputError, match="decompressed, the file has"):
        AtlasTable(path)


def test_a_workbooks_empty_rows_are_not_subjects(tmp_path):
    rows = b'<row><c><v>7</v></c><c><v>1</v></c></row><row r="250000"/>'
    table = read_table(workbook(tmp_path / "a.xlsx", rows), ["subject"])
    assert table.to_dict("list") == {"subject": ["7"], "site": ["1"]}
