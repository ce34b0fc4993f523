"""Reading each file once, into one buffer."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import lower, read, save, write_study

from slacc import read_study
from slacc.formats.record import read_record
from slacc.options import ReadingOptions
from slacc.study.read import assemble, load_scans, read_files
from slacc.study.subjects import read_subjects


@pytest.mark.parametrize("options", [{}, {"missing": "keep"}, {"drop_regions": ["R2", "R5"]}])
@pytest.mark.parametrize("name", [None, "store.npy"])
def test_rows_of_several_widths_end_up_in_order(tmp_path, options, name):
    table, expected = write_study(tmp_path, n=12)
    for i in (0, 7):
        save(read(tmp_path / table["path"][i]).drop(columns="R2"), tmp_path / table["path"][i])
        expected[i, 2] = expected[i, :, 2] = np.nan
    if "drop_regions" in options:
        expected = np.delete(np.delete(expected, [2, 5], 1), [2, 5], 2)
    elif not options:
        expected = np.delete(expected, [0, 7], 0)
    reading = ReadingOptions(skip_incomplete=True, **options)
    scan_table = read_subjects(tmp_path / "subjects.tsv", reading, None)
    study = read_files(scan_table, reading, store=lambda *_: (name and tmp_path / name, float))
    assert_allclose(np.load(tmp_path / name) if name else study.packed, lower(expected, True))


def test_each_file_is_read_once(tmp_path, monkeypatch):
    write_study(tmp_path, n=12)
    seen, original = [], read_record
    monkeypatch.setattr(
        "slacc.study.read.read_record", lambda *a: seen.append(a[0]) or original(*a)
    )
    read_study(tmp_path / "subjects.tsv")
    assert len(seen) == len(set(seen)) == 12


@pytest.mark.full
def test_a_worker_does_not_load_the_model():
    code = "import sys, slacc.study.scans; print('slacc.model.state' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.full
def test_processes_give_the_same_values_and_problems(tmp_path, monkeypatch):
    _, correlations = write_study(tmp_path, n=12)
    monkeypatch.setattr("slacc.study.read._WORTH_A_WORKER", 1)
    assert_allclose(read_study(tmp_path / "subjects.tsv", n_jobs=2).connectomes, correlations)
    (tmp_path / "files/11.tsv").write_text("")
    with pytest.raises(ValueError, match=r"0000011.*is empty"):
        read_study(tmp_path / "subjects.tsv", n_jobs=2)


@pytest.mark.parametrize(("name", "copies"), [(None, 1.5), ("store.npy", 0.4)])
def test_the_study_is_held_at_most_once(tmp_path, rng, name, copies):
    table, _ = write_study(tmp_path, n=2)
    table = table.iloc[[0] * 100].assign(subject=range(100), path=[f"{i}.npy" for i in range(100)])
    for path in table["path"]:
        np.save(tmp_path / path, rng.normal(size=(10, 200)))
    reading = ReadingOptions("timeseries", drop_regions=["1"], orientation="time-by-regions")
    scan_table = read_subjects(save(table, tmp_path / "t.tsv"), reading, None)
    tracemalloc.start()
    study = read_files(scan_table, reading, store=lambda *_: (name and tmp_path / name, float))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < copies * study.packed.nbytes


def test_small_sites_are_counted_in_participants(tmp_path):
    table, _ = write_study(tmp_path, n=4)
    save(table.assign(subject=[*"abac"], session=[1, 1, 2, 1]), tmp_path / "t.tsv")
    scan_table = read_subjects(tmp_path / "t.tsv", ReadingOptions(), None)
    study = assemble(scan_table, *load_scans(scan_table, ReadingOptions()), min_site_size=2)
    assert (study.scan_table.included.participants.tolist(), len(study.packed)) == (["b", "c"], 2)


def test_float32_makes_no_correlation_perfect_that_was_not(tmp_path):
    exact = np.eye(4)
    exact[np.tril_indices(4, -1)] = [1, 1 - 1e-10, -1 + 1e-10, -1, np.nan, 0.3]
    exact += np.tril(exact, -1).T
    np.save(tmp_path / "scan.npy", exact)
    (tmp_path / "t.csv").write_text("subject,site,path\na,A,scan.npy")
    reading = ReadingOptions("correlation", missing="keep")
    scan_table = read_subjects(tmp_path / "t.csv", reading, None)
    study = read_files(scan_table, reading, store=lambda *_: (tmp_path / "all.npy", np.float32))
    assert study.packed.dtype == np.float32
    assert_allclose(study.connectomes[0], exact, atol=6e-8)
    assert (np.abs(study.connectomes[0]) == 1).tolist() == (np.abs(exact) == 1).tolist()
