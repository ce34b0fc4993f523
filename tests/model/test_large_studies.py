"""What only a large study sets off, here with the thresholds lowered: float32, and the disk."""

from dataclasses import replace

import numpy as np
import pytest
from designs import correlation_study, without_regions
from numpy.testing import assert_allclose, assert_equal
from support import lower, square

from slacc import SLACC, _storage
from slacc.exceptions import InputError
from slacc.harmonizing.harmonizer import modelled_values
from slacc.model import data, em


@pytest.mark.parametrize(("dtype", "offset"), [(float, 0), (np.float32, 0), (np.float32, 300)])
def test_coarse_products_give_the_exact_fit(study, monkeypatch, dtype, offset):
    arguments = study.but(edges=(study.edges + offset).astype(dtype))
    exact = SLACC(3).fit(**arguments)
    monkeypatch.setattr(data, "LARGE_FIT", 0)
    monkeypatch.setattr(em, "_SKETCHED_STAGES", 99)  # only the rounding is to differ
    coarse = SLACC(3).fit(**arguments)
    assert not np.array_equal(coarse.patterns_, exact.patterns_)
    assert_equal(coarse.patterns_ == 0, exact.patterns_ == 0)
    # The result may be in float32, whose steps are 2e-7 at a value of 2, and 3e-5 at 300.
    assert_allclose(coarse.transform(**arguments), exact.transform(**arguments), 3e-7, 2e-6)
    assert_allclose(coarse.log_likelihood_, 120 * coarse.score(**arguments), 1e-12)


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_study_on_disk_gives_what_it_gives_in_memory(tmp_path, monkeypatch, rng, mode):
    scans = correlation_study(n=80)
    edges = without_regions(scans.edges, rng.random((80, 24)) < 0.02)
    scans = replace(scans, edges=edges, subjects=np.arange(80) % 60)
    model = SLACC(3, measure="correlation", missing="keep")
    np.save(tmp_path / "edges.npy", edges)
    mapped = np.load(tmp_path / "edges.npy", mmap_mode=mode)
    if mode == "c":  # an edit that the file does not have must survive
        mapped[0] = edges[0] = 0.9 * edges[0]
    expected = model.fit_transform(**scans.arguments)
    monkeypatch.setattr(_storage, "LARGE", 0)
    assert _storage.on_disk(mapped[2:]) == (mode == "r")
    assert_allclose(
        model.fit_transform(**replace(scans, edges=mapped).arguments), expected, 0, 1e-6
    )
    assert [path.name for path in tmp_path.iterdir()] == ["edges.npy"]


def test_threads_convert_each_row_and_name_the_bad_scans_in_order(monkeypatch):
    monkeypatch.setattr(_storage, "_CACHED", 1)
    monkeypatch.setattr("slacc._utils.thread_count", lambda: 4)
    scans = correlation_study(n=80)
    packed = replace(scans, edges=lower(square(scans.edges, 24) + np.eye(24), True))
    assert_equal(modelled_values(packed, "fisher-z"), np.arctanh(scans.edges))
    packed.edges[::2, 1] = 2
    with pytest.raises(InputError) as caught:
        modelled_values(packed, "fisher-z")
    assert [each.subject for each in caught.value.problems] == [*scans.covariates.index[::2]]
