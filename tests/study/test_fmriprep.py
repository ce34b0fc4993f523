"""Studies of images as fMRIPrep writes them: their spaces, their cleaning and their regions."""

import gzip
import json
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat
from nilearn.image import resample_img
from nilearn.interfaces.fmriprep import load_confounds_strategy
from nilearn.maskers import NiftiLabelsMasker
from numpy.testing import assert_allclose, assert_array_equal
from painting import fmriprep_table
from support import make_series, read, read_matrix, save

from slacc import StudyWarning, read_study
from slacc.cli.arguments import app
from slacc.connectivity.parcellation import Atlas
from slacc.formats.nifti import Image
from slacc.options import ReadingOptions
from slacc.output.folder import harmonization_of
from slacc.study.cleaning import Band
from slacc.study.images import read_atlas
from slacc.study.regions import describe_regions
from slacc.study.subjects import read_subjects

pytestmark = pytest.mark.filterwarnings("error::slacc.StudyWarning")
SHAPE = (12, 14, 12)
GRID = from_matvec(12 * np.eye(3), [-66, -78, -66])
LENGTH = 200
BAND = {"high_pass": 0.01, "low_pass": 0.1}
AREAS = [f"Area{label}" for label in range(1, 9)]


def octants(affine=GRID):
    """A ball of the size of a brain, cut into eight regions."""
    positions = apply_affine(affine, np.moveaxis(np.indices(SHAPE), 0, -1))
    labels = 1 + (positions > 0) @ [1, 2, 4]
    return (labels * (np.linalg.norm(positions, axis=-1) < 62)).astype(np.int16)


LABELS = octants()


@pytest.fixture(autouse=True)
def in_a_folder_with_the_atlas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nibabel.Nifti1Image(LABELS, GRID).to_filename("atlas.nii.gz")


def write(n=1, change=lambda i, voxels, confounds: None, spaces=("MNI152NLin6Asym",)):
    """Write a study, and return its table and its regions' own series.

    `change` edits a scan's voxels and confounds, or returns its image.
    """
    rng = np.random.default_rng(0)
    rows, truth = [], []
    for i in range(n):
        series, confounds = make_series(rng, length=LENGTH), fmriprep_table(rng, LENGTH)
        confounds["framewise_displacement"] = [np.nan, *[0.1] * (LENGTH - 1)]
        voxels = np.zeros((*SHAPE, LENGTH), np.float32)
        voxels[LABELS > 0] = 1000 + series.T[LABELS[LABELS > 0] - 1]
        image = change(i, voxels, confounds) or nibabel.Nifti1Image(voxels, GRID)
        image.header["pixdim"][4] = 2
        space = spaces[i % len(spaces)] and f"_space-{spaces[i % len(spaces)]}"
        image.to_filename(path := f"sub-{i}{space}_desc-preproc_bold.nii.gz")
        save(confounds, f"sub-{i}_desc-confounds_timeseries.tsv")
        rows.append((f"s{i}", "AB"[i % 2], path))
        truth.append(series)
    table = pd.DataFrame(rows, columns=["subject", "site", "path"])
    save(table, "t.tsv")
    return table, truth


def study(**options):
    return read_study("t.tsv", **{"atlas": "atlas.nii.gz", "confound_strategy": "none"} | options)


def bright_start(i, voxels, confounds):
    for volume, gain in enumerate([1.3, 1.05, 1.02]):
        voxels[..., volume] *= gain
        confounds[f"non_steady_state_outlier{volume:02}"] = 1 * (confounds.index == volume)


def with_global_signal(i, voxels, confounds):
    voxels[LABELS > 0] += 2 * confounds["global_signal"].to_numpy(np.float32)


def restless(i, voxels, confounds):
    if i == 1:
        confounds.loc[45:, "framewise_displacement"] = 0.9


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "band",
    [{}, BAND, *(pytest.param({k: v}, marks=pytest.mark.full) for k, v in BAND.items())],
    ids=str,
)
@pytest.mark.parametrize(
    "strategy",
    ["none", "scrubbing+gsr"]
    + [
        pytest.param(s, marks=pytest.mark.full)
        for s in ("simple", "simple+gsr", "scrubbing", "compcor", "compcor+gsr")
    ],
)
def test_correlations_are_those_of_nilearns_masker(rng, strategy, band):
    components = [f"a_comp_cor_{k:02}" for k in range(5)]

    def change(i, voxels, confounds):
        with_global_signal(i, voxels, confounds)
        bright_start(i, voxels, confounds)
        voxels[LABELS > 0] += rng.normal(size=voxels[LABELS > 0].shape)
        confounds.loc[[50, 51, 120], "framewise_displacement"] = 0.9
        confounds[components] = rng.normal(size=(LENGTH, 5))

    (path,) = write(change=change)[0]["path"]
    described = {name: {"Mask": "combined", "Retained": True} for name in components}
    Path("sub-0_desc-confounds_timeseries.json").write_text(json.dumps(described))
    preset, _, with_global = strategy.partition("+")
    confounds, kept = None, np.arange(3, LENGTH)
    if preset != "none":
        settings = {"global_signal": "basic"} if with_global else {}
        confounds, kept = load_confounds_strategy(str(Path(path).absolute()), preset, **settings)
    masker = NiftiLabelsMasker("atlas.nii.gz", t_r=2, reports=False, standardize=None, **band)
    expected = np.corrcoef(masker.fit_transform(path, confounds=confounds, sample_mask=kept).T)
    assert_allclose(study(confound_strategy=strategy, **band).connectomes[0], expected, atol=1e-4)


@given(st.integers(0, 10**6), st.sampled_from([1, 1.5, 2, 3]), st.booleans())
def test_labels_are_resampled_as_nilearn_resamples_them(seed, size, oblique):
    rng = np.random.default_rng(seed)
    atlas = Atlas(rng.integers(0, 9, (9, 10, 11), np.int32), np.diag([2.0, 2, 2, 1]))
    turn = euler2mat(*rng.uniform(-0.3, 0.3, 3)) if oblique else np.diag([-1, 1, 1])
    affine = from_matvec(size * turn, rng.integers([4, -2, -2], 9))
    image = nibabel.Nifti1Image(atlas.labels, atlas.affine)
    expected = resample_img(image, affine, (8, 8, 8), interpolation="nearest").dataobj
    assert_array_equal(atlas.on_grid(affine, (8, 8, 8)), expected)


def test_the_filter_keeps_its_band_and_bridges_censored_volumes():
    seconds = 2.0 * np.arange(400)
    slow, middle, fast = (np.sin(2 * np.pi * hertz * seconds) for hertz in (0.002, 0.04, 0.2))
    band = Band.of(ReadingOptions(**BAND), 2)
    found = band.filtered((slow + middle + fast)[:, None], np.arange(400))
    assert_allclose(found[150:250, 0], middle[150:250], atol=0.01)  # The ends ring for minutes.
    times = np.delete(np.arange(400), [150, 249])  # Closing a gap would shift the wave by 0.5.
    found = band.filtered((slow + middle)[times, None], times)
    assert_allclose(found[100:300, 0], middle[times][100:300], atol=0.05)


@pytest.mark.parametrize(
    ("spacing", "unit", "sidecar", "expected"),
    [
        (0.8, "sec", None, 0.8),
        (800, "msec", None, 0.8),
        (2, "sec", {"RepetitionTime": 3}, 3),
        (1, "unknown", None, "not in the image's header"),
        (2, "sec", {"RepetitionTime": 2000}, "is given as 2000"),
    ],
)
def test_the_repetition_time_comes_from_the_sidecar_or_the_header(spacing, unit, sidecar, expected):
    image = nibabel.Nifti1Image(np.zeros((2, 2, 2, 2)), GRID)
    image.header["pixdim"][4] = spacing
    image.header.set_xyzt_units("mm", unit)
    image.to_filename("a.nii.gz")
    if sidecar:
        Path("a.json").write_text(json.dumps(sidecar))
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            Image(Path("a.nii.gz")).repetition_time()
    else:
        assert Image(Path("a.nii.gz")).repetition_time() == pytest.approx(expected)


@pytest.mark.parametrize("change", [bright_start, restless, with_global_signal, "listed"])
def test_images_that_hold_their_confounds_need_a_strategy(change):
    table, _ = write(2) if change == "listed" else write(2, change)
    if change == "listed":
        save(table.assign(confounds="sub-0_desc-confounds_timeseries.tsv"), "t.tsv")
    with pytest.raises(ValueError, match=r"--confound-strategy none.*--allow confounds"):
        study(confound_strategy=None)
    assert len(study().subjects) == 2


def test_images_that_their_confounds_do_not_explain_are_read_as_they_are():
    _, (series,) = write()
    with pytest.warns(StudyWarning, match="no more than chance"):
        found = study(confound_strategy=None).connectomes[0]
    assert_allclose(found, np.corrcoef(series.T), atol=1e-4)


def test_a_confounds_file_for_only_some_images_stops_the_run(rng):
    table, _ = write(2)
    for i, path in enumerate(table["path"]):
        Path(path).rename(f"{i}.nii.gz")
    np.savetxt("c.txt", rng.normal(size=(LENGTH, 3)))
    save(table.assign(path=["0.nii.gz", "1.nii.gz"], confounds=["c.txt", ""]), "t.tsv")
    with pytest.raises(ValueError, match=r"'s1' have no confounds file.*--allow confounds"):
        study(confound_strategy=None)


def test_unsteady_volumes_are_left_out_with_fmripreps_flags_or_without():
    _, (series,) = write(change=bright_start)
    assert_allclose(study().connectomes[0], np.corrcoef(series[3:].T), atol=1e-4)
    Path("sub-0_desc-confounds_timeseries.tsv").unlink()
    with pytest.warns(StudyWarning, match="up to number 3, are not steady"):
        assert_allclose(study().connectomes[0], np.corrcoef(series[3:].T), atol=1e-4)


@pytest.mark.parametrize("band", [{}, BAND], ids=["unfiltered", "filtered"])
def test_the_step_between_joined_runs_leaves_no_trace_in_a_cleaned_series(band):
    found = []
    for step in (30, 300):

        def change(i, voxels, confounds, step=step):
            voxels[LABELS > 0, 90:] += step

        write(change=change)
        with pytest.warns(StudyWarning, match="jumps at time point 91"):
            found.append(study(confound_strategy="simple", **band).connectomes[0])
    assert_allclose(*found, atol=1e-3)
    _, (series,) = write()
    assert np.abs(found[0] - np.corrcoef(series.T)).mean() < 0.1


@pytest.mark.parametrize("left", [0, 0.05, np.nan])
@pytest.mark.parametrize("volumes", [slice(0, 2), slice(60, 63), slice(199, 200)])
def test_voxels_that_leave_the_field_of_view_count_in_no_volume(left, volumes):
    def change(i, voxels, confounds):
        voxels[:, :, 10:, volumes] *= left

    _, (series,) = write(change=change)
    assert_allclose(study().connectomes[0], np.corrcoef(series.T), atol=1e-4)
    with pytest.raises(ValueError, match="coverage below 99% in region '5', '6', '7', '8'"):
        study(min_coverage=0.99)


def test_zeros_of_a_centred_image_are_signal():
    def change(i, voxels, confounds):
        voxels[LABELS > 0] = (voxels[LABELS > 0] - 1000).round()

    _, (series,) = write(change=change)
    assert_allclose(study(min_coverage=1).connectomes[0], np.corrcoef(series.round().T), atol=1e-3)


def test_each_scans_volumes_motion_and_freedom_are_columns_but_no_covariates():
    write(2, lambda i, *scan: bright_start(i, *scan) if i else None)
    options = ReadingOptions.of(atlas="atlas.nii.gz", confound_strategy="simple", **BAND)
    scan_table = read_subjects(Path("t.tsv"), options, None)
    assert list(scan_table.covariates) == []
    # The band holds 36% of the frequencies, and there are 28 confounds and a mean.
    assert scan_table.whole.to_numpy().tolist() == [[200, 0.1, 72 - 29], [197, 0.1, 71 - 29]]
    assert study(covariates=["mean_fd"]).covariates["mean_fd"].tolist() == [0.1, 0.1]


def test_a_scan_with_too_little_left_is_incomplete_before_any_image_is_read():
    table, _ = write(3, restless)
    for path in map(Path, table["path"][:2]):
        sound = path.read_bytes()
        path.write_bytes(sound[: len(sound) // 2])
    with pytest.raises(
        ValueError, match=r"^Subject 's1'.*keeps 45 of 200.* 10 degrees.*cleaning\.$"
    ):
        study(confound_strategy="scrubbing")
    save(table[1:], "t.tsv")
    with pytest.warns(StudyWarning, match="'s1' is left out: too few degrees of freedom"):
        assert study(confound_strategy="scrubbing", skip_incomplete=True).subjects == ["s2"]


def test_missing_files_are_reported_before_any_image_is_read():
    table, _ = write(4)
    Path("sub-1_desc-confounds_timeseries.tsv").unlink()
    Path(table["path"][2]).unlink()
    damaged = Path(table["path"][3])
    damaged.write_bytes(damaged.read_bytes()[:-8] + bytes(8))
    with pytest.raises(ValueError, match=r"^2 problems:\n.*no confounds file.*\n.*no such file\.$"):
        study(confound="csf")


@pytest.mark.parametrize(
    ("spaces", "atlas", "words"),
    [
        (["T1w"], "atlas", "own space, 'T1w'"),
        ([""], "atlas", "own space, 'boldref'"),
        (["MNI152NLin6Asym", "MNI152NLin2009cAsym"], "atlas", "'MNI152NLin6Asym' at the site 'A'"),
        (["MNIInfant_cohort-1", "MNIInfant_cohort-2"], "atlas", "more than one template"),
        (["MNI152NLin6Asym"], "tpl-MNI152NLin2009cAsym_dseg", "2009cAsym' for the atlas"),
    ],
)
def test_names_that_give_another_space_stop_the_run(spaces, atlas, words):
    write(2, spaces=spaces)
    Path("atlas.nii.gz").rename(f"{atlas}.nii.gz")
    with pytest.raises(ValueError, match=f"{words}.*--allow space"):
        study(atlas=f"{atlas}.nii.gz")


def test_one_participants_own_space_and_a_templates_short_name_are_accepted():
    write(spaces=["T1w"])
    assert len(study().subjects) == 1
    write(2, spaces=["MNI152NLin6Asym", "MNI152"])
    assert len(study().subjects) == 2


@pytest.mark.parametrize(
    ("other", "codes", "words"),
    [
        (np.diag([-1, 1, 1, 1]), ("mni", "scanner"), "mirror images"),
        (from_matvec(np.eye(3), [0, 30, 0]), ("aligned", "mni"), "30 mm apart"),
        (from_matvec(np.eye(3), [0, 30, 0]), ("mni", "scanner"), None),
    ],
)
def test_the_two_orientations_must_agree_unless_one_is_the_scanners(other, codes, words):
    def change(i, voxels, confounds):
        image = nibabel.Nifti1Image(voxels, GRID)
        image.set_sform(GRID, codes[0])
        image.set_qform(other @ GRID, codes[1])
        return image

    _, (series,) = write(change=change)
    if words is None:
        assert_allclose(study().connectomes[0], np.corrcoef(series.T), atol=1e-4)
    else:
        with pytest.raises(ValueError, match=f"^Subject 's0'.*qform.*{words}.*--allow space$"):
            study()


def test_a_displaced_brain_is_told_from_a_small_field_of_view():
    moved = from_matvec(np.eye(3), [0, 0, 36]) @ GRID
    write(change=lambda i, voxels, _: nibabel.Nifti1Image(voxels, moved))
    with pytest.raises(ValueError, match=r"36 mm apart.*--allow space") as caught:
        study()
    assert "--missing keep" not in str(caught.value)
    write(change=lambda i, voxels, _: nibabel.Nifti1Image(voxels[:, :, :7], GRID))
    with pytest.raises(ValueError, match="--missing keep") as caught:
        study()
    assert "space" not in str(caught.value).replace("_space-", "")


def test_heads_that_each_lie_differently_are_in_native_space_whatever_their_names(rng):
    def turned(i, voxels, confounds):
        turn = from_matvec(euler2mat(*rng.uniform(-0.1, 0.1, 3)))
        return nibabel.Nifti1Image(voxels, turn @ GRID)

    def cropped(i, voxels, confounds):
        image = nibabel.Nifti1Image(voxels, GRID).slicer[i % 2 :, i // 4 :]
        return image.as_reoriented(np.array([[0, 1], [1, 1], [2, (-1) ** (i // 2)]]))

    write(8, turned)
    with pytest.raises(ValueError, match=r"site 'A'.*native space.*--allow space"):
        study()
    _, truth = write(8, cropped)
    assert_allclose(study().connectomes, [np.corrcoef(each.T) for each in truth], atol=1e-4)


@pytest.mark.parametrize("name", ["atlas.nii.gz", "sub-0_space-MNI_desc-preproc_bold.nii.gz"])
def test_a_compressed_file_is_read_to_its_checksum(name):
    write(spaces=["MNI"])
    sound = Path(name).read_bytes()
    Path(name).write_bytes(gzip.compress(gzip.decompress(sound) + bytes(10**5))[:-8] + sound[-8:])
    with pytest.raises(ValueError, match="CRC check failed"):
        study()


def test_a_header_that_claims_gigabytes_takes_no_memory(rng):
    header = nibabel.Nifti1Header()
    header.set_data_shape((500, 500, 500, 6))
    Path("a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4) + rng.bytes(2**22), 1))
    tracemalloc.start()
    with pytest.raises(ValueError, match="too short for the shape"):
        next(Image(Path("a.nii.gz")).volumes())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


def test_whole_numbers_with_a_scale_factor_are_read():
    def change(i, voxels, confounds):
        return nibabel.Nifti1Image(voxels, GRID, dtype=np.int16)

    _, (series,) = write(change=change)
    nibabel.Nifti1Image(LABELS.astype(float), GRID, dtype=np.uint8).to_filename("atlas.nii.gz")
    assert nibabel.load("atlas.nii.gz").dataobj.slope < 0.1
    assert_array_equal(read_atlas(Path("atlas.nii.gz")).labels, LABELS)
    assert_allclose(study().connectomes[0], np.corrcoef(series.T), atol=1e-3)
    nibabel.Nifti1Image(LABELS / 2, GRID, dtype=np.uint8).to_filename("atlas.nii.gz")
    with pytest.raises(ValueError, match="must be whole numbers"):
        study()


@pytest.mark.parametrize("lost", [None, 1, 7, 8])
@pytest.mark.parametrize("stray", [False, True])
@pytest.mark.parametrize(
    "lines",
    [
        AREAS,
        ["Background", *AREAS],
        ["Unknown", *AREAS],
        [f"{a[-1]}\t{a}" for a in AREAS],
        ["index,name", *(f"{a[-1]}.0,{a}" for a in AREAS)],
    ],
    ids=["list", "background", "unknown", "table", "decimals"],
)
def test_each_region_gets_its_own_name(lines, lost, stray):
    write()
    labels = LABELS * (lost != LABELS)
    labels[0, 0, 0] = 3455 * stray
    nibabel.Nifti1Image(labels, GRID).to_filename("atlas.nii.gz")
    Path("names.txt").write_text("\n".join(lines))
    options = {"region_names": "names.txt", "drop_regions": [3455] * stray}
    if lines == AREAS and lost == 8:  # The first name could be that of the background.
        with pytest.raises(ValueError, match="name it Background"):
            study(**options)
    else:
        assert study(**options).regions == [name for name in AREAS if name != f"Area{lost}"]


def slacc(command):
    app(f"{command} --jobs 1".split(), standalone_mode=False)


@pytest.mark.filterwarnings("default")
def test_a_model_remembers_its_filter_and_follows_the_names_that_it_is_given():
    table, _ = write(6, with_global_signal)
    Path("names.txt").write_text("\n".join(AREAS))
    reading = "t.tsv --atlas atlas.nii.gz --region-names names.txt"
    cleaning = "--confound global_signal --high-pass 0.01 --low-pass 0.1"
    slacc(f"harmonize {reading} {cleaning} --patterns 2 --out first")
    assert read("first/subjects.tsv")["degrees_of_freedom"].tolist() == [70] * 6
    slacc(f"apply first/model.npz {reading} --out again")
    assert_allclose(read_matrix("again/s0.tsv"), read_matrix("first/s0.tsv"), atol=1e-5)
    with pytest.raises(ValueError, match=r"low-pass filter at 0.2 Hz.*--allow processing"):
        slacc(f"apply first/model.npz {reading} --low-pass 0.2 --out other")

    order = [1, 0, *range(2, 8)]
    raw = study(confound="global_signal", **BAND).connectomes
    for i, matrix in enumerate(raw):
        np.savetxt(f"{i}.txt", matrix[np.ix_(order, order)])
    save(table.assign(path=[f"{i}.txt" for i in range(6)]), "t.tsv")
    Path("names.txt").write_text("\n".join(np.take(AREAS, order)))
    options = "--input correlation --region-names names.txt --allow processing"
    slacc(f"apply first/model.npz t.tsv {options} --out swapped")
    assert_allclose(read_matrix("swapped/s0.tsv"), read_matrix("first/s0.tsv"), atol=1e-5)


CENTRES = np.array(
    [apply_affine(GRID, np.argwhere(label == LABELS)).mean(0) for label in range(1, 9)]
)


@pytest.mark.filterwarnings("default")
def test_a_model_of_images_knows_where_its_regions_lie():
    write(6)
    Path("names.txt").write_text("\n".join(AREAS))
    reading = "--atlas atlas.nii.gz --region-names names.txt --confound-strategy none"
    slacc(f"harmonize t.tsv {reading} --drop-region 1 --patterns 2 --out out")
    earlier = harmonization_of(Path("out/s0.tsv"))
    table = describe_regions(earlier.regions_of(read_study("out/subjects.tsv")))
    assert table["name"].tolist() == AREAS[1:]
    assert_allclose(table[["x", "y", "z"]], CENTRES[1:], atol=0.05)


@pytest.mark.parametrize(
    ("header", "names"),
    [(False, None), ("values", None), ("values", "names.csv"), ("names", "names.csv")],
)
def test_an_atlas_and_its_labels_describe_the_regions_of_any_files(rng, header, names):
    nibabel.Nifti1Image(10 * LABELS, GRID).to_filename("dseg.nii.gz")
    values = [str(10 * label) for label in range(1, 9)]
    Path("names.csv").write_text("".join(map("{},{}\n".format, values[::-1], AREAS[::-1])))
    order = np.arange(8)[:: -1 if header else 1]
    labels = header and np.take(values if header == "values" else AREAS, order).tolist()
    pd.DataFrame(make_series(rng)).to_csv("a.csv", header=labels, index=False)
    Path("t.tsv").write_text("subject\tsite\tpath\n1\tA\ta.csv\n")
    regions = read_study("t.tsv", region_names=names).region_set
    table = describe_regions(regions, Path("dseg.nii.gz"))
    assert_allclose(table[["x", "y", "z"]], CENTRES[order], atol=0.05)
    save(pd.DataFrame({"index": values, "name": AREAS, "network": [*"VM"] * 4}), "dseg.tsv")
    table = describe_regions(regions, Path("dseg.nii.gz"))
    assert table["name"].tolist() == np.take(AREAS, order).tolist()
    assert table["network"].tolist() == np.take([*"VM"] * 4, order).tolist()
    nibabel.Nifti1Image(LABELS * (LABELS < 8), GRID).to_filename("other.nii")
    with pytest.raises(ValueError, match="has no label for the region"):
        describe_regions(regions, Path("other.nii"))
