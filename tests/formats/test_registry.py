"""The table of formats, and the hints that reach each reader."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

from slacc.exceptions import InputError
from slacc.formats import record as registry
from slacc.formats.record import Hints, Record, read_record


def test_a_new_format_takes_one_entry(tmp_path, monkeypatch):
    record = Record(np.eye(3), ["a", "b", "c"])
    monkeypatch.setitem(sys.modules, "slacc.formats.new", SimpleNamespace(read=lambda *_: record))
    monkeypatch.setattr(registry, "FORMATS", {"new": (".new",), **registry.FORMATS})
    np.savetxt(tmp_path / "a.other", np.eye(4))
    assert read_record(tmp_path / "a.new") is record
    assert read_record(tmp_path / "a.other").values.shape == (4, 4)


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_a_hint_chooses_among_arrays(tmp_path, name):
    arrays = {"r": np.eye(3), "z": np.ones((3, 3))}
    savemat(tmp_path / "a.mat", arrays)
    np.savez(tmp_path / "a.npz", **arrays)
    assert read_record(tmp_path / name, Hints(variable="z")).values.all()
    with pytest.raises(InputError, match=r"must hold 'x'.*'r \(3, 3\)"):
        read_record(tmp_path / name, Hints(variable="x"))


def test_a_hint_names_the_encoding(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("Łąka,Żal\n0.1,0.2\n0.3,0.4\n".encode("cp1250"))
    assert read_record(path, Hints(encoding="cp1250")).columns == ["Łąka", "Żal"]
    with pytest.raises(InputError, match="not utf-8 text"):
        read_record(path, Hints(encoding="utf-8"))


def test_an_image_needs_an_atlas(tmp_path):
    with pytest.raises(InputError, match="needs an atlas"):
        read_record(tmp_path / "bold.nii.gz")
