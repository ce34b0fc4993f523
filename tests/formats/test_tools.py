"""The layouts of AFNI, CONN, XCP-D, DSI Studio and micapipe, and the kinds that files declare."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from support import REGIONS, make_series, save

from slacc import StudyWarning, read_study
from slacc.exceptions import InputError
from slacc.formats.atlas_table import AtlasTable
from slacc.formats.record import Hints, read_record
from slacc.options import ReadingOptions
from slacc.study.images import read_atlas, read_image_scan
from slacc.study.read import read_files
from slacc.study.regions import blank_regions, with_table
from slacc.study.subjects import read_subjects

pytestmark = pytest.mark.filterwarnings("error::slacc.StudyWarning")
SERIES = make_series(np.random.default_rng(0))
R = np.corrcoef(SERIES.T)
COUNTS = np.where(R < 0.1, 0, (100 * R).round()) * (1 - np.eye(8))
LABELS = ["2", "3", "5", "8", "11", "12", "40", "41"]


@pytest.fixture
def study_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*paths, **options):
        table = pd.DataFrame({"subject": range(len(paths)), "site": "A", "path": paths})
        return read_study(save(table, tmp_path / "t.tsv"), **options)

    return read


def roi_stats(corner, lead, statistics=("Mean",)):
    """As 3dROIstats prints it. Each further statistic is the square of the mean."""
    text = corner + "".join(f"\t{name}_{label}  " for label in LABELS for name in statistics)
    for time, row in enumerate(SERIES):
        cells = [value ** (1 + bool(k)) for value in row for k in range(len(statistics))]
        text += "\n" + lead.format(time) + "".join(f"\t{cell:f}" for cell in cells)
    return text + "\n"


ROI_STATS = {
    "default": roi_stats("File\tSub-brick", "rest+tlrc\t{}[?]"),
    "-nobriklab": roi_stats("File\tSub-brick", "rest.nii\t{}"),
    "-1Dformat": roi_stats("#File\tSub-brick\n\t\t#", "#rest.nii\t{}[?]\n\t\t"),
    "-1DRformat": roi_stats("name\t\t", "rest.nii_{}[?]\t\t"),
    "-sigma": roi_stats("File\tSub-brick", "rest.nii\t{}", ("Mean", "NZcount", "Sigma")),
    "-nomeanout -nzmean": roi_stats("File\tSub-brick", "rest.nii\t{}", ("NZMean",)),
    "saved with commas": roi_stats("File\tSub-brick", "rest.nii\t{}").replace("\t", ","),
}


@pytest.mark.parametrize("options", ROI_STATS)
def test_3droistats(study_of, options):
    Path("a.1D").write_text(ROI_STATS[options])
    study = study_of("a.1D")
    assert study.regions == LABELS
    assert_allclose(study.connectomes[0], R)


def test_3droistats_when_quiet(study_of):
    Path("a.1D").write_text(roi_stats("", "").partition("\n")[2])
    assert_allclose(study_of("a.1D").connectomes[0], R)


def test_3droistats_with_two_averages_or_cut_short(study_of):
    Path("a.1D").write_text(text := roi_stats("File\tSub-brick", "a\t{}", ("Mean", "NZMean")))
    with pytest.warns(StudyWarning, match="'Mean' is read.*--variable"):
        assert_allclose(study_of("a.1D").connectomes[0], R)
    squares = study_of("a.1D", variable="NZMean").connectomes[0]
    assert_allclose(squares, np.corrcoef(SERIES.T**2), atol=1e-6)
    Path("a.1D").write_text(text[:-30])
    with pytest.raises(InputError, match="cut short"):
        study_of("a.1D")


def netcc(names, block="CC"):
    lines = ["# 8  # Number of network ROIs", "# 1  # Number of netcc matrices"]
    lines += ["# WITH_ROI_LABELS", "\t".join(names), "\t".join(LABELS), f"# {block}"]
    np.savetxt("a.netcc", R, delimiter="\t", header="\n".join(lines), comments="")


def test_3dnetcorrs_default_labels_are_label_values(study_of):
    netcc([label.zfill(3) for label in LABELS])
    kept = np.ix_(*[np.arange(8) != 2] * 2)
    for region in (5, "005"):
        assert_allclose(study_of("a.netcc", drop_regions=[region]).connectomes[0], R[kept])
    Path("atlas.txt").write_text("".join(map("{} {}\n".format, LABELS[::-1], REGIONS[::-1])))
    study = study_of("a.netcc", region_names="atlas.txt", drop_regions=[5])
    assert study.regions == [name for name in REGIONS if name != "R2"]
    assert_allclose(study.connectomes[0], R[kept])
    assert with_table(blank_regions(["005"]), Path("atlas.txt"))["name"].tolist() == ["R2"]
    with pytest.raises(InputError, match="region to drop, '4'"):
        study_of("a.netcc", drop_regions=[4])


def test_a_named_region_is_dropped_by_its_place_with_a_warning(study_of):
    netcc(REGIONS)
    with pytest.warns(StudyWarning, match="1, is taken to be 'R0'"):
        assert study_of("a.netcc", drop_regions=[1]).regions == REGIONS[1:]


CONN = ["FP r (Frontal Pole Right)", "aSTG l (Temporal Gyrus, anterior Left)", "Vermis 1 2"]
CONN += ["Broca region", "Brain-Stem", "Cereb1 l (Crus1 Left)", "Vermis 3", "Thalamus r"]


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(CONN),
        "\r\n".join(["name", *CONN, ""]),
        "\n".join(["My atlas", "", "name", *CONN]),
        "".join(f"\t{name}\n" for name in CONN),
        "".join(f'"{name}"\n' for name in CONN),
        "".join(f"{i} {name}\n" for i, name in enumerate(CONN, 1)),
        "".join(f"{i} {name} 20 30 40 0\n" for i, name in enumerate(CONN, 1)),
    ],
    ids=["CONN", "a header", "a title", "a margin", "quotes", "indices", "colours"],
)
def test_a_list_of_names_with_spaces(study_of, text):
    Path("atlas.txt").write_text(text)
    np.save("a.npy", R)
    assert study_of("a.npy", region_names="atlas.txt").regions == CONN


def test_names_that_look_like_a_header(tmp_path):
    (tmp_path / "a.txt").write_text("Region 1\nRegion 2\nRegion 3\n")
    assert AtlasTable(tmp_path / "a.txt").names == [f"Region {i}" for i in "123"]


def test_conns_results_put_the_atlas_before_each_name(study_of):
    Path("atlas.txt").write_text("\n".join(CONN[::-1]))
    names = np.array([f"atlas.{name}" for name in CONN], object)
    savemat("a.mat", {"Z": np.arctanh(R - np.eye(8)), "names": names, "names2": names})
    study = study_of("a.mat", region_names="atlas.txt")
    assert study.regions == CONN
    assert_allclose(study.connectomes[0], np.arctanh(R - np.eye(8)), atol=1e-12)


@pytest.mark.parametrize("column", ["cifti_label", "label_7network"])
def test_xcp_ds_table_names_the_parcels_of_its_cifti_files(study_of, column):
    parcels = [f"Parcel_{i}" for i in range(6)]
    table = {"index": range(1, 9), "label": REGIONS, column: [*parcels, "n/a", "n/a"]}
    save(pd.DataFrame(table), "dseg.tsv")
    parcels += REGIONS[6:]
    brain = nibabel.cifti2.BrainModelAxis.from_mask(np.ones(8, bool), name="CortexLeft")
    models = [(name, brain[i : i + 1]) for i, name in enumerate(parcels)]
    for name, step in (("a", 1), ("b", -1)):
        axis = nibabel.cifti2.ParcelsAxis.from_brain_models(models[::step])
        nibabel.Cifti2Image(R[::step, ::step], (axis, axis)).to_filename(f"{name}.pconn.nii")
    pd.DataFrame(R, REGIONS, REGIONS).to_csv("c.tsv", sep="\t")
    study = study_of("a.pconn.nii", "b.pconn.nii", "c.tsv", region_names="dseg.tsv")
    assert study.regions == REGIONS
    assert_allclose(study.connectomes, [R] * 3)
    assert with_table(blank_regions(parcels), Path("dseg.tsv"))["name"].tolist() == REGIONS

    # A model keeps the other names, so that later files need no table.
    scan_table = read_subjects(Path("t.tsv"), ReadingOptions(), [])
    fitted = read_files(scan_table, ReadingOptions(region_names=Path("dseg.tsv")))
    assert_allclose(
        read_files(scan_table, ReadingOptions(), regions=fitted.region_set).packed, fitted.packed
    )


def connectogram(path, matrix):
    totals = (2 * matrix.sum(axis=1)).astype(int)
    rows = [["data", "data", *totals], ["data", "data", *REGIONS]]
    rows += [[total, name, *row] for total, name, row in zip(totals, REGIONS, matrix, strict=True)]
    Path(path).write_text("".join("".join(f"{cell}\t" for cell in row) + "\n" for row in rows))


def dsi_studio(path, **arrays):
    names = np.frombuffer("".join(f"{name}\n" for name in REGIONS).encode() + b"\0", "u1")
    savemat(path, arrays | {"name": names[None]}, format="4")


@pytest.mark.parametrize(("measure", "kind"), [("count", "counts"), ("dti_fa", "sparse")])
def test_dsi_studio(study_of, measure, kind):
    dsi_studio(old := f"a.aal.{measure}.pass.connectivity.mat", connectivity=COUNTS)
    connectogram(text := f"a.aal.{measure}.pass.connectogram.txt", COUNTS)
    arrays = {"number of tracts r2r": COUNTS, "dti_fa r2r": COUNTS, "dti_fa t2r": COUNTS[:, :1]}
    dsi_studio(new := "a.aal.connectivity.mat", **arrays)
    variable = "number of tracts r2r" if kind == "counts" else "dti_fa r2r"
    for path, wanted in ((old, None), (text, None), (new, variable)):
        assert read_record(Path(path), Hints(variable=wanted)).kind == kind
        study = study_of(path, variable=wanted)
        assert study.regions == REGIONS
        assert_allclose(study.connectomes[0], COUNTS)


@pytest.mark.parametrize(
    ("name", "kind", "matrix"),
    [
        ("desc-FC", "correlation", R),
        ("desc-iFOD2-40M-SIFT2_full-connectome", "counts", COUNTS),
        ("desc-iFOD2-40M-SIFT2_full-edgeLengths", "sparse", COUNTS),
    ],
)
def test_micapipe_saves_the_upper_triangle(study_of, name, kind, matrix):
    array = nibabel.gifti.GiftiDataArray(np.triu(matrix).astype("f4"), "NIFTI_INTENT_SHAPE")
    nibabel.GiftiImage(darrays=[array]).to_filename(path := f"sub-1_atlas-a_{name}.shape.gii")
    study = study_of(path)
    assert read_record(Path(path)).kind == kind
    assert_allclose(study.connectomes[0], matrix, atol=1e-6)


def test_a_gifti_map_is_explained(study_of):
    array = nibabel.gifti.GiftiDataArray(np.ones(10, "f4"))
    nibabel.GiftiImage(darrays=[array]).to_filename("thickness.shape.gii")
    with pytest.raises(InputError, match="one value for each vertex"):
        study_of("thickness.shape.gii")


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("sub-1_meas-PartialCorrelation_relmat.tsv", "partial-correlation"),
        ("sub-1_desc-PartialNilearn_correlations.tsv", "partial-correlation"),
        ("sub-1_desc-covariance_matrix.tsv", "covariance"),
        ("sub-1_meas-precision_relmat.tsv", "covariance"),
        ("sub-1_stat-pearsoncorrelation_relmat.tsv", None),
        ("sub-1_partial_correlation_z.tsv", None),
        ("precision_mapping_1.tsv", None),
    ],
)
def test_a_files_name_declares_its_kind(tmp_path, name, kind):
    np.savetxt(tmp_path / name, R)
    assert read_record(tmp_path / name).kind == kind
    np.savetxt(tmp_path / name, SERIES)
    assert read_record(tmp_path / name).kind is None


def test_a_sidecar_a_variable_or_a_block_declares_the_kind(study_of):
    np.savetxt("a.tsv.gz", np.cov(SERIES.T))
    Path("a.json").write_text(json.dumps({"RelationshipMeasure": "Covariance"}))
    assert read_record(Path("a.tsv.gz")).kind == "covariance"
    assert_allclose(study_of("a.tsv.gz").connectomes[0], np.cov(SERIES.T))
    with pytest.warns(StudyWarning, match="covariances"):
        study = study_of("a.tsv.gz", input="symmetric", allow="kind")
    assert_allclose(study.connectomes[0], np.cov(SERIES.T))
    np.savez("b.npz", covariance=np.cov(SERIES.T))
    assert read_record(Path("b.npz")).kind == "covariance"
    netcc(REGIONS, "PC")
    assert read_record(Path("a.netcc")).kind == "partial-correlation"


@pytest.mark.parametrize(
    ("shift", "masked", "words"),
    [
        (500, False, "overlap the image"),
        (3, False, "voxels that have signal"),
        (0, True, "the mask"),
    ],
)
def test_an_atlas_that_does_not_overlap_the_image(tmp_path, shift, masked, words):
    labels = np.zeros((6, 2, 2), np.int16)
    labels[:3] = np.arange(1, 4)[:, None, None]
    volumes = np.random.default_rng(0).normal(size=(6, 2, 2, 10)) * (labels > 0)[..., None]
    moved = nibabel.affines.from_matvec(np.eye(3), [shift, 0, 0])
    nibabel.Nifti1Image(labels, moved).to_filename(tmp_path / "atlas.nii")
    nibabel.Nifti1Image(volumes, np.eye(4)).to_filename(tmp_path / "bold.nii")
    nibabel.Nifti1Image((labels == 0).astype("u1"), np.eye(4)).to_filename(tmp_path / "mask.nii")
    mask = str(tmp_path / "mask.nii") if masked else ""
    with pytest.raises(InputError, match=f"The atlas does not.*{words}"):
        read_image_scan(
            tmp_path / "bold.nii",
            read_atlas(tmp_path / "atlas.nii"),
            {"confounds": "", "mask": mask},
            ReadingOptions(),
        )
