"""Each output format holds what the default one does, for other programs and for slacc."""

import hashlib
import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from support import REGIONS, contents, make_series, read, save, square, write_study

from slacc import __version__, read_study

pytestmark = pytest.mark.filterwarnings("ignore::slacc.exceptions.StudyWarning")

FORMATS = ["txt", "npy", "npz", "mat", "table", "bids"]
STACKS = {"npz": "connectomes.npz", "mat": "connectomes.mat", "table": "connectomes.tsv"}
IDS = ["=1+1", "007", "7", "Zoë", "Zoe", "被试", "a_b", "ab", "AB", "sub-ab", 'x "y"', "../x"]
NAMES = ["@a", "007", "Insula é", "a,b", "-L", "null", 'q"r', "x__y"]


def opened(folder, format):
    """The matrices and the regions' names in the order of the listing, read without slacc."""
    folder = Path(folder)
    paths = [folder / path for path in read(folder / "subjects.tsv")["path"]]
    if format in ("tsv", "bids"):
        missing = "nan" if format == "tsv" else "n/a"
        tables = [
            pd.read_table(path, index_col=0, keep_default_na=False, na_values=missing)
            for path in paths
        ]
        return np.array(tables), [name.removeprefix("'") for name in tables[0].columns]
    if format == "npz":
        with np.load(paths[0]) as archive:
            return archive["connectomes"], archive["regions"].tolist()
    if format == "mat":
        variables = loadmat(paths[0], simplify_cells=True)
        return np.moveaxis(variables["connectomes"], -1, 0), variables["regions"].tolist()
    if format == "cifti":
        images = [nib.load(path) for path in paths]
        return np.array([each.dataobj for each in images]), list(images[0].header.get_axis(0).name)
    lines = (folder / "regions.txt").read_text("utf-8").splitlines()
    assert not any(line.startswith(tuple("=+-@")) for line in lines)  # formulas, to a spreadsheet
    regions = [line.removeprefix("'") for line in lines]
    if format != "table":
        return np.array([*map(np.loadtxt if format == "txt" else np.load, paths)]), regions
    size = len(regions)
    matrices = square(pd.read_table(paths[0]).iloc[:, -size * (size - 1) // 2 :].to_numpy(), size)
    return matrices, regions


def assert_same_as_default(folder, format, default="tsv"):
    expected, regions = opened(default, "tsv")
    found, names = opened(folder, format)
    assert names == regions
    if format == "table":
        expected = np.where(np.eye(len(regions)), 0, expected)
    assert_allclose(found, expected, 1e-10, 1e-12)

    usual, study = (
        read_study(f"{each}/subjects.tsv", missing="keep") for each in (default, folder)
    )
    assert (study.kind, study.regions) == (usual.kind, usual.regions)
    assert_array_equal(study.subjects, usual.subjects)
    assert_array_equal(study.sites, usual.sites)
    pd.testing.assert_frame_equal(study.covariates, usual.covariates)
    assert_allclose(study.connectomes, usual.connectomes, 1e-6, 1e-6)
    return study


def write_matrices(matrices, names=REGIONS, **columns):
    """Save a study of labelled matrices at two sites, in an order that is not sorted."""
    Path("in").mkdir(exist_ok=True)
    n = len(matrices)
    for i, matrix in enumerate(matrices):
        pd.DataFrame(matrix, names, names).to_csv(f"in/{i}.csv")
    table = {"subject": [f"{99 - i:03d}" for i in range(n)], "site": ["A", "B"] * (n // 2)}
    table |= {"path": [f"in/{i}.csv" for i in range(n)], "age": np.arange(n) * 7 % 31 + 20.5}
    save(pd.DataFrame(table | columns), "subjects.tsv")


def correlations(n=24):
    rng = np.random.default_rng(0)
    return np.array([np.corrcoef(make_series(rng, i % 2).T) for i in range(n)])


def test_awkward_text_repeated_scans_and_missing_values_survive_each_format(slacc):
    matrices = correlations()
    matrices[3, 1, 2] = matrices[3, 2, 1] = matrices[5, 4] = matrices[5, :, 4] = np.nan
    write_matrices(
        matrices,
        NAMES,
        subject=IDS * 2,
        session=["01"] * 12 + ["follow-up"] * 12,
        group=["=cmd()", "=cmd()", "+b", "+b"] * 6,
    )
    reading = "subjects.tsv --missing keep --drop-region a,b"
    slacc(f"harmonize {reading} --patterns 2 --out tsv")
    assert np.isnan(opened("tsv", "tsv")[0]).any()
    for format in FORMATS:
        slacc(f"apply tsv/model.npz subjects.tsv --missing keep --format {format} --out {format}")
        study = assert_same_as_default(format, format)
        assert study.regions == [name for name in NAMES if name != "a,b"]
        for path in Path(format).rglob("*.tsv"):
            cells = pd.read_table(path, header=None, dtype=str).stack().dropna()
            assert not cells.str.match(r"[=+@]|-\D").any(), path

    listing = read("npz/subjects.tsv")
    ids = listing["subject"].str.removeprefix("'").tolist()
    assert sorted(ids) == sorted(IDS * 2)
    for variables in (
        np.load("npz/connectomes.npz"),
        loadmat(f"mat/{STACKS['mat']}", squeeze_me=True),
    ):
        assert variables["subject"].tolist() == ids
        assert variables["session"].tolist() == listing["session"].tolist()
    front = read("table/connectomes.tsv").iloc[:, :5]
    pd.testing.assert_frame_equal(front, listing[["subject", "session", "site", "age", "group"]])

    paths = read("bids/subjects.tsv")["path"]
    valid = r"(sub-[+0-9a-zA-Z]+)/(ses-[^\W_]+)/func/\1_\2_desc-slacc_relmat\.tsv"
    assert all(re.fullmatch(valid, path, re.ASCII) for path in paths)
    assert paths.str.casefold().is_unique
    participants = read("bids/participants.tsv")
    assert sorted(participants["participant_id"]) == sorted({p.split("/")[0] for p in paths})
    assert {"sub-007", "sub-7", "sub-Zoe"} < set(participants["participant_id"])
    assert sorted(participants["subject"].str.removeprefix("'")) == sorted(IDS)


@pytest.mark.parametrize(
    ("kind", "other"),
    [
        ("fisher-z", "mat"),
        ("counts", "bids"),
        ("sparse", "npz"),
        ("covariance", "txt"),
        ("partial-correlation", "bids"),
        ("symmetric", "bids"),
    ],
)
def test_each_kind_of_value_is_read_back_as_itself(slacc, kind, other):
    r = correlations()
    spread = np.random.default_rng(1).uniform(1, 2, (24, 8))
    values = {
        "fisher-z": np.arctanh(r - np.eye(8)),
        "counts": np.rint(100 * r.clip(0)),
        "sparse": r * (r > 0.3),
        "covariance": r * spread[:, None] * spread[:, :, None],
        "partial-correlation": r / 4 - 1.25 * np.eye(8),
        "symmetric": 5 * r - 7 * np.eye(8),
    }
    write_matrices(values[kind])
    slacc(f"harmonize subjects.tsv --input {kind} --patterns 2 --out tsv")
    for format in ("table", other):  # Only the table treats the kinds differently.
        slacc(f"apply tsv/model.npz subjects.tsv --format {format} --out {format}")
        assert assert_same_as_default(format, format).kind == kind


@pytest.mark.parametrize(
    ("representation", "format"),
    [("matrix-log", "npz"), ("fisher-z", "table"), ("spectral", "mat")],
)
def test_a_stack_follows_the_table_and_can_be_used_in_part(slacc, representation, format):
    write_matrices(correlations())
    line = f"harmonize subjects.tsv --patterns 2 --representation {representation}"
    slacc(f"{line} --out tsv")
    slacc(f"{line} --format {format} --out out")
    whole = assert_same_as_default("out", format)
    assert_array_equal(whole.subjects, read("subjects.tsv")["subject"])
    assert "24 scans of 24 subjects at 2 sites, with 8 regions" in slacc("check out/subjects.tsv")

    for n_scans in (1, 8):  # With as many scans as regions, the shape does not show the axes.
        save(read("subjects.tsv")[:n_scans], "some.tsv")
        slacc(f"apply out/model.npz some.tsv --format {format} --out some")
        some = read_study("some/subjects.tsv")
        assert_allclose(some.connectomes, whole.connectomes[:n_scans], atol=1e-5)

    save(read("out/subjects.tsv").iloc[[7, 2, 4]], "out/few.tsv")
    assert_array_equal(read_study("out/few.tsv").connectomes, whole.connectomes[[7, 2, 4]])
    Path("out/manifest.json").unlink()
    assert_array_equal(read_study("out/subjects.tsv").connectomes, whole.connectomes)


def test_a_table_that_was_saved_again_is_read_or_explained(slacc, files):
    slacc("harmonize subjects.tsv --patterns 2 --format table --out out")
    expected = read_study("out/subjects.tsv").connectomes
    text = (path := Path("out/connectomes.tsv")).read_bytes()
    header, *rows = text.splitlines()
    for lines, end in ([header, *rows], b"\r"), ([header, b" ", *rows[::-1]], b"\r\n"):
        path.write_bytes(end.join(lines))
        assert_array_equal(read_study("out/subjects.tsv").connectomes, expected)
    path.write_bytes(text[:-100])
    with pytest.raises(ValueError, match=r"connectomes.tsv: Data row 24 has .* cut short"):
        read_study("out/subjects.tsv")


def test_a_run_in_another_format_leaves_nothing_of_the_last(slacc, files):
    slacc("fit subjects.tsv --patterns 2 --out m.npz")
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    for format in ("table", "bids", "mat", "txt"):
        shutil.rmtree("fresh", ignore_errors=True)
        for folder in ("out", "fresh"):
            slacc(f"apply m.npz subjects.tsv --format {format} --out {folder}")
        out, fresh = (
            {p.relative_to(each).as_posix(): p.is_dir() or p.read_bytes() for p in each.rglob("*")}
            for each in (Path("out"), Path("fresh"))
        )
        assert out == fresh | {"notes.txt": b"mine"}
        listed = json.loads(fresh["manifest.json"])["files"]
        assert {*listed, "manifest.json"} == {name for name in fresh if fresh[name] is not True}


@pytest.mark.parametrize(
    ("format", "name"), [("mat", "connectomes.mat"), ("bids", "participants.tsv")]
)
def test_a_file_of_the_user_stops_the_run_before_the_fit(slacc, files, monkeypatch, format, name):
    monkeypatch.delattr("slacc.cli.commands.harmonize_study")
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    message = slacc(f"harmonize subjects.tsv --format {format} --out out", fails=True)
    assert f"would overwrite '{name}'" in message
    assert contents(Path("out"), "*") == {name: b"mine"}


def test_a_format_that_cannot_hold_the_study_is_refused_before_the_fit(slacc, files, monkeypatch):
    monkeypatch.delattr("slacc.cli.commands.harmonize_study")
    monkeypatch.setattr("slacc.formats.matlab.MatlabWriter.most_bytes", 20 * 8 * 8**2 + 100)
    line = "harmonize subjects.tsv --out out --format"
    assert "20 scans of 8 regions, and the study has 24" in slacc(f"{line} mat", fails=True)
    assert "takes its parcels from the input" in slacc(f"{line} cifti", fails=True)
    assert not Path("out").exists()


@pytest.mark.full
@pytest.mark.parametrize("format", ["bids", "npy"])
def test_workers_write_the_same_files(slacc, files, monkeypatch, format):
    monkeypatch.setattr("slacc.output.matrices._WORTH_WORKERS", 0)
    monkeypatch.setattr("slacc.output.matrices._BATCH", 5 * 8**2)
    slacc("fit subjects.tsv --patterns 2 --out m.npz")
    for jobs in "12":
        slacc(f"apply m.npz subjects.tsv --format {format} --jobs {jobs} --out {jobs}")
    assert contents(Path("1"), "**/*.*") == contents(Path("2"), "**/*.*")
    for name, checksum in json.loads(Path("2/manifest.json").read_text())["files"].items():
        assert hashlib.sha256(Path("2", name).read_bytes()).hexdigest() == checksum


def test_bids_keeps_the_entities_and_records_its_sources(slacc, tmp_path):
    table, _ = write_study(tmp_path)
    ending = "task-rest_acq-mb+x_run-01_space-fsLR_seg-4S156Parcels_stat-{}.tsv"
    for row, subject in table["subject"].items():
        path = Path(f"xcp d/sub-{subject}/ses-1/func/sub-{subject}_ses-1_{ending}")
        path.parent.mkdir(parents=True)
        table.loc[row, "path"] = str(
            Path(table["path"][row]).rename(str(path).format("mean_timeseries"))
        )
    Path("xcp d/dataset_description.json").write_text("{}")
    save(table.assign(motion=np.arange(24) % 5), "subjects.tsv")
    design = "--remove motion --fit-on sex=F"
    slacc(f"harmonize subjects.tsv --patterns 2 {design} --format bids --out out")

    start = "sub-0000003/ses-1/func/sub-0000003_ses-1_"
    name = start + ending.format("pearsoncorrelation_desc-slacc_relmat")
    assert Path("out", name).read_text().startswith("Node\tR0\t")
    sidecar = json.loads(Path("out", name).with_suffix(".json").read_text())
    required = {"Directed", "RelationshipMeasure", "Software", "ValidDiagonal", "Weighted"}
    assert required < set(sidecar)
    assert sidecar["Sources"] == [f"bids:source1:{start}{ending.format('mean_timeseries')}"]
    description = json.loads(Path("out/dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["DatasetLinks"] == {"source1": "../xcp%20d"}
    assert str(tmp_path) not in str(description)
    (generator,) = description["GeneratedBy"]
    assert generator["Version"] == __version__
    expected = {
        "n_patterns": 2,
        "representation": "spectral",
        "remove": "motion",
        "fit_on": "sex=F",
    }
    assert expected.items() <= generator["Settings"].items()


def test_cifti_has_the_parcels_of_the_input(slacc, tmp_path, rng):
    table, _ = write_study(tmp_path)
    surface = cifti2.BrainModelAxis.from_surface(np.arange(16), 16, "CortexLeft")
    models = [(name, surface[2 * i : 2 * i + 2]) for i, name in enumerate(REGIONS)]
    parcels = cifti2.ParcelsAxis.from_brain_models(models)
    for row in table.index:
        order = {2: np.arange(8)[::-1], 5: np.arange(1, 8)}.get(row, np.arange(8))
        axes = cifti2.SeriesAxis(0, 2, 60), parcels[order]
        cifti2.Cifti2Image(make_series(rng, row % 2)[:, order], axes).to_filename(
            f"{row}.ptseries.nii"
        )
    save(table.assign(path=[f"{row}.ptseries.nii" for row in table.index]), "subjects.tsv")
    line = "harmonize subjects.tsv --patterns 2 --missing keep --drop-region R3"
    slacc(f"{line} --out tsv")
    slacc(f"{line} --format cifti --out out")
    assert_same_as_default("out", "cifti")
    for path in read("out/subjects.tsv")["path"]:
        image = nib.load(Path("out", path))
        assert path.endswith(".pconn.nii")
        assert image.nifti_header.get_intent()[0] == "ConnParcels"
        assert image.header.get_axis(0) == image.header.get_axis(1) == parcels[np.arange(8) != 3]


@pytest.mark.parametrize("reference", ["", "--reference-site A"])
def test_text_has_the_digits_of_a_correction_in_float32(slacc, files, monkeypatch, reference):
    for module in ("connectivity.linalg", "harmonizing.harmonizer"):
        monkeypatch.setattr(f"slacc.{module}.FLOAT32_FROM", 0)
    slacc(f"harmonize subjects.tsv --patterns 2 --out text {reference}")
    slacc(f"harmonize subjects.tsv --patterns 2 --out arrays --format npy {reference}")
    text, arrays = (read_study(f"{name}/subjects.tsv").connectomes for name in ("text", "arrays"))
    assert_allclose(text, arrays, 1e-11 if reference else 2e-7)
    assert np.allclose(text, arrays, 1e-11, 0) == bool(reference)
