"""The programs that users have open what slacc writes, and slacc reads what they write."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal
from support import REGIONS, make_series, read, save, write_study

from slacc import read_study
from slacc.formats.record import read_record

pytestmark = [pytest.mark.programs, pytest.mark.filterwarnings("ignore::slacc.StudyWarning")]
IDS = ["Zoë_1", "被试", "007", "a+b", "𠮷田"]


def run(*command):
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def octave(code):
    return run("octave-cli", "--norc", "--no-history", "--eval", code)


def test_the_bids_validator_finds_no_error(slacc, tmp_path):
    table, _ = write_study(tmp_path, ids=IDS)
    table = table.assign(sex=[1, 1, 2, 2] * 6, handedness=np.arange(24) * 8 - 92, acq="mb+x")
    table["age"] += 45
    table["session"] = "1"
    again = table[:2].assign(session="2", acq="sb")
    for row in again.index:
        save(read(table["path"][row])[:50][::-1] ** 3, f"again-{row}.tsv")
    save(pd.concat([table, again.assign(path=["again-0.tsv", "again-1.tsv"])]), "subjects.tsv")
    slacc("harmonize subjects.tsv --formula age --patterns 2 --format bids --out out")
    assert read("out/participants.tsv")["age"].max() > 89
    validator = Path(sys.executable).with_name("bids-validator-deno")
    report = json.loads(run(validator, "out", "--format", "json"))
    assert [each for each in report["issues"]["issues"] if each["severity"] == "error"] == []
    assert report["summary"]["totalFiles"] > 0


def test_octave_reads_whole_names_and_the_numbers(slacc, tmp_path):
    table, _ = write_study(tmp_path, ids=IDS)
    slacc("harmonize subjects.tsv --patterns 2 --format mat --out out")
    printed = octave(
        "load out/connectomes.mat; printf('%s\\n', subject{:}, regions{:});"
        "printf('%.17g\\n', connectomes)"
    ).split()
    assert printed[:32] == [*table["subject"], *REGIONS]
    expected = read_study("out/subjects.tsv").connectomes
    assert_array_equal(np.array(printed[32:], float).reshape(24, 8, 8), expected)


def test_octaves_own_formats_get_the_advice_that_works(slacc):
    own = ["-text", "-binary", "-hdf5", "-zip"]
    octave("x = magic(4);" + "".join(f"save {each} a{each}.mat x;" for each in [*own, "-v7"]))
    for each in own:
        with pytest.raises(ValueError, match="save -v7"):
            read_record(Path(f"a{each}.mat"))
    assert read_record(Path("a-v7.mat")).values[0].tolist() == [16, 2, 3, 13]


def test_connectome_workbench_reads_the_parcels_and_the_numbers(slacc, tmp_path, rng):
    table, _ = write_study(tmp_path)
    surface = cifti2.BrainModelAxis.from_surface(np.arange(8), 8, "CortexLeft")
    models = [(name, surface[[i]]) for i, name in enumerate(REGIONS)]
    axes = cifti2.SeriesAxis(0, 2, 60), cifti2.ParcelsAxis.from_brain_models(models)
    for row in table.index:
        cifti2.Cifti2Image(make_series(rng, row % 2), axes).to_filename(f"{row}.ptseries.nii")
    save(table.assign(path=[f"{row}.ptseries.nii" for row in table.index]), "subjects.tsv")
    slacc("harmonize subjects.tsv --patterns 2 --drop-region R3 --format cifti --out out")
    described = run("wb_command", "-file-information", "out/0000000.pconn.nii")
    assert "CIFTI - Parcel" in described
    assert [name for name in REGIONS if name not in described] == ["R3"]
    run("wb_command", "-cifti-convert", "-to-text", "out/0000000.pconn.nii", "matrix.txt")
    expected = read_study("out/subjects.tsv").connectomes[0]
    assert_allclose(np.loadtxt("matrix.txt"), expected, atol=1e-6)  # It prints six digits.
