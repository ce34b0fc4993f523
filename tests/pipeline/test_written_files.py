"""The workflow's steps that write matrices, with and without shards."""

import numpy as np
import pytest
from steps import call
from support import contents, run_cohort, write_study

from slacc.checking import checking, flag
from slacc.exceptions import InputError
from slacc.harmonizing.harmonizer import Harmonizer, fit_representation
from slacc.model import persistence
from slacc.model.options import ModelOptions
from slacc.pipeline.fit_steps import harmonize_everyone, write_shard
from slacc.pipeline.job import read_cohort
from slacc.study.study import Provenance


@pytest.fixture
def fitted(tmp_path):
    """The files of a cohort and of its model, under the steps' argument names."""
    write_study(tmp_path)
    run_cohort(tmp_path)
    files = {name: tmp_path / "work" / name for name in ("cohort", "matrices")}
    study = read_cohort(**files)
    model = fit_representation(ModelOptions(3), study.sample(), "fisher-z")
    model = Provenance(study.kind, "fisher-z", 1e-10, study.region_set).recorded_in(model)
    persistence.write(tmp_path / "model.npz", model)
    return files | {"fitted": tmp_path / "model.npz"}


def write_shards(folder, fitted, count, format):
    shards = [folder / f"shard-{number}" for number in range(count)]
    for k, shard in enumerate(shards):
        output = {"format": format, "valid_correlation": False}
        call(write_shard, fitted, {"folder": shard}, output=output, shard=k, shards=count)
    return shards


def write(folder, fitted, shards, format, checks=None):
    params = {"folder": folder, "output": {"format": format}, "overwrite": False}
    call(harmonize_everyone, fitted | {"shards": shards}, {}, checks, **params)
    return folder


def write_joined_and_whole(folder, fitted, format):
    shards = write_shards(folder, fitted, 5, format)
    return write(folder / "joined", fitted, shards, format), write(
        folder / "whole", fitted, [], format
    )


@pytest.mark.parametrize("format", ["bids", "mat", "table"])
def test_shards_give_the_files_that_one_job_gives(tmp_path, fitted, format, monkeypatch):
    # BLAS rounds a row according to its place in a block. With one scan in each block, both ways
    # do the same arithmetic on any processor, so every byte can be compared.
    def one_at_a_time(array, **_):
        return ((slice(row, row + 1), array[row : row + 1]) for row in range(len(array)))

    monkeypatch.setattr("slacc.harmonizing.harmonizer.row_blocks", one_at_a_time)
    joined, whole = write_joined_and_whole(tmp_path, fitted, format)
    assert contents(joined, "**/*.*") == contents(whole, "**/*.*")


def test_the_blocks_of_shards_change_only_the_rounding(tmp_path, fitted):
    joined, whole = (
        [np.load(path) for path in sorted(folder.glob("0*.npy"))]
        for folder in write_joined_and_whole(tmp_path, fitted, "npy")
    )
    assert len(whole) == 24
    np.testing.assert_allclose(joined, whole, rtol=0, atol=1e-13)


@pytest.mark.parametrize("n_shards", [0, 2])
def test_a_warning_about_written_values(tmp_path, fitted, monkeypatch, n_shards):
    def warning(*arguments):
        yield from usual(*arguments)
        flag("reading", "A value left its range.")

    usual = Harmonizer.matrices
    monkeypatch.setattr(Harmonizer, "matrices", warning)
    shards = write_shards(tmp_path, fitted, n_shards, "tsv")
    with pytest.raises(InputError, match="A value left its range"), checking(strict="x") as checks:
        write(tmp_path / "out", fitted, shards, "tsv", checks)
    assert not (tmp_path / "out").exists()
    with pytest.warns(UserWarning), checking() as checks:
        write(tmp_path / "out", fitted, shards, "tsv", checks)
    assert (tmp_path / "out/warnings.txt").read_text() == "A value left its range.\n"
    assert len(list(tmp_path.glob("out/0*.tsv"))) == 24
