import gzip
import threading
from dataclasses import replace

import pytest
from server import FAULTS, refusing, serving, write_abide

from slacc.datasets import abide, download
from slacc.datasets.download import Source, UnavailableError

NAMES = [abide.file_name(f"S_{i:03d}", "cpac", "filt_noglobal", "rois_ho") for i in range(24)]
FIRST = NAMES[0].rpartition("/")[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_abide(tmp_path_factory.mktemp("served"))


@pytest.fixture
def server(folder):
    with serving(folder) as running:
        yield running


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    monkeypatch.setattr(download.time, "sleep", (recorded := []).append)
    return recorded


@pytest.fixture
def source(server, tmp_path):
    return Source(server.url, tmp_path, retries=2, timeout=1)


def cached(source):
    return sorted(path.name for path in source.cache.rglob("*") if path.is_file())


@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault not in (403, 404)])
def test_a_passing_fault_is_retried_with_backoff(server, source, folder, waits, fault):
    server.faults[FIRST] = [fault] * 2
    assert (
        source.fetch(NAMES[0], abide.check_series).read_bytes() == (folder / NAMES[0]).read_bytes()
    )
    assert (waits, cached(source)) == ([0.5, 1], [FIRST])


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_fault_is_named_and_the_finished_files_are_kept(server, source, fault):
    server.faults[FIRST] = [fault] * 3
    failed, *others = source.fetch_all(NAMES[:3], abide.check_series)
    assert isinstance(failed, UnavailableError)
    assert FIRST in str(failed)
    assert cached(source) == [path.name for path in others]
    assert server.requests[FIRST] == (1 if fault in (403, 404) else 3)


def test_downloads_run_in_parallel_and_show_progress(server, source, capsys):
    server.barrier = threading.Barrier(4)  # answers only when four requests wait
    paths = replace(source, timeout=20, retries=0).fetch_all(NAMES[:4], abide.check_series)
    assert all(path.is_file() for path in paths)
    assert "4/4" in capsys.readouterr().err


def test_a_second_run_needs_no_network_and_a_damaged_copy_is_replaced(server, source):
    path, _ = source.fetch_all(NAMES[:2], abide.check_series)
    whole = path.read_bytes()
    with refusing() as url:
        assert replace(source, location=url).fetch(NAMES[0], abide.check_series) == path
    path.write_bytes(whole[:100])
    assert source.fetch_all(NAMES[:2], abide.check_series)[0].read_bytes() == whole
    assert sorted(server.requests.values()) == [1, 2]


def test_a_server_that_is_down_is_given_up_on(tmp_path):
    with refusing() as url, pytest.raises(UnavailableError, match="16 downloads in a row"):
        Source(url, tmp_path).fetch_all(NAMES, abide.check_series)


def test_an_unreachable_source_names_itself_the_setting_and_the_demo(tmp_path):
    with refusing() as url:
        for location in (url, str(tmp_path / "nowhere")):
            with pytest.raises(ValueError, match=rf"(?s){location}.*abide\.source.*make demo"):
                abide.fetch_phenotypes(Source(location, tmp_path))


def test_a_cut_image_fails_its_check(folder, tmp_path):
    whole = (folder / abide.ATLAS).read_bytes()
    abide.check_image(folder / abide.ATLAS)
    (tmp_path / "cut.nii.gz").write_bytes(whole[:-4])
    with pytest.raises(ValueError, match="not a whole compressed image"):
        abide.check_image(tmp_path / "cut.nii.gz")


def test_an_image_that_the_server_calls_encoded_stays_compressed(server, source, folder):
    server.faults["ho_roi_atlas.nii.gz"] = ["called zipped"] * 3
    fetched = source.fetch(abide.ATLAS, abide.check_image).read_bytes()
    assert gzip.decompress(fetched) == gzip.decompress((folder / abide.ATLAS).read_bytes())


def test_a_series_that_is_stored_compressed_is_decoded(server, source, folder):
    server.faults[FIRST] = ["zipped again"]
    fetched = source.fetch(NAMES[0], abide.check_series)
    assert fetched.read_bytes() == (folder / NAMES[0]).read_bytes()
