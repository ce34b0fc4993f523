"""Everyone in one file, edge vectors and edge lists."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from support import lower, make_series, run_cohort, save

from slacc import StudyWarning, read_study
from slacc.study.vectors import _named_edges

pytestmark = pytest.mark.filterwarnings("error::slacc.StudyWarning")
NAMES = [f"{area}_{side}" for area in ("Front_Sup", "Front", "Left-Ins", "V1") for side in "LR"]
IDS = ["007", "003", "010", "001", "012", "005"]
SERIES = np.array([make_series(np.random.default_rng(i)) for i in range(8)])
R = np.array([np.corrcoef(series.T) for series in SERIES])
UPPER = np.triu_indices(8, 1)
PAIRS = [(NAMES[a], NAMES[b]) for a, b in zip(*UPPER, strict=True)]
WIDE = pd.DataFrame(R[:6, *UPPER], pd.Index(IDS, name="subject"), [f"{a}-{b}" for a, b in PAIRS])
LONG = pd.DataFrame(PAIRS, columns=["source", "target"])


@pytest.fixture
def study_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(ids=IDS, columns=None, **options):
        table = pd.DataFrame({"subject": ids, "site": "A", **(columns or {})})
        return read_study(save(table, tmp_path / "t.tsv"), **{"input": "correlation"} | options)

    return read


def cells(items):
    return np.fromiter(items, object)


def in_long_form():
    return pd.concat(LONG.assign(r=row.array, subject=name) for name, row in WIDE[::-1].iterrows())


STACKS = {
    "first.npy": lambda p: np.save(p, R[:6]),
    "last.npy": lambda p: np.save(p, R[:6].T),
    "whole.txt": lambda p: np.savetxt(p, R[:6].reshape(6, -1)),
    "titled.txt": lambda p: np.savetxt(
        p,
        R[:6].reshape(6, -1),
        delimiter=",",
        newline=",\n",
        header="Netmats" + "," * 63,
        comments="",
    ),
    "with diagonal.npy": lambda p: np.save(p, lower(R[:6], True)),
    "edges by subjects.npy": lambda p: np.save(p, R[:6, *np.triu_indices(8)].T),
    "ids.npz": lambda p: np.savez(p, r=R[5::-1], who=IDS[::-1], regions=NAMES),
    "an array each.npz": lambda p: np.savez(
        p, **{f"sub-{IDS[i]}": R[i] for i in (2, 0, 5, 4, 1, 3)}, regions=NAMES
    ),
    "numbers.mat": lambda p: savemat(p, {"r": R[5::-1].T, "ids": [*map(int, IDS[::-1])]}),
    "cells.mat": lambda p: savemat(p, {"r": cells(R[:6]), "xyz": np.ones((8, 3))}),
    "wide.csv": lambda p: WIDE[::-1].to_csv(p),
    "no corner.csv": lambda p: WIDE[::-1].rename_axis(None).to_csv(p),
    "commas.csv": lambda p: WIDE[::-1].to_csv(p, sep=";", decimal=","),
    "wide.xlsx": lambda p: WIDE[::-1].to_excel(p),
    "no ids.csv": lambda p: WIDE.reset_index(drop=True).to_csv(p),
    "covariates.csv": lambda p: WIDE[::-1].assign(site="A-1", mean_fd=0.1, age=9).to_csv(p),
    "turned.csv": lambda p: WIDE[::-1].T.to_csv(p),
    "long.csv": lambda p: in_long_form().to_csv(p, index=False),
}


@pytest.mark.parametrize("name", STACKS)
def test_stacks(study_of, name):
    STACKS[name](name)
    study = study_of(stack=name)
    assert_allclose(study.connectomes, R[:6])
    assert (study.regions == NAMES) == (name.endswith((".csv", ".xlsx", ".npz")))


@pytest.mark.parametrize("values", [R, R.T, SERIES[:, :20]], ids=["first", "last", "series"])
def test_as_many_subjects_as_regions(study_of, values):
    np.save("s.npy", values)
    if values.shape[1] == 20:
        with pytest.raises(ValueError, match=r"first axis or its last.*--allow orientation"):
            study_of(range(8), stack="s.npy", input=None)
        for orientation, array in {"time-by-regions": values, "regions-by-time": values.T}.items():
            np.save("s.npy", array)
            study = study_of(range(8), stack="s.npy", input=None, orientation=orientation)
            assert_allclose(study.connectomes, [np.corrcoef(each.T) for each in values])
    else:
        assert_allclose(study_of(range(8), stack="s.npy", input=None).connectomes, R)


def test_a_variable_for_each_subject(study_of):
    ids = [f"s{number}" for number in range(8)]
    savemat("s.mat", {"series": dict(zip(ids, SERIES, strict=True))})
    assert_allclose(study_of(ids[::-2], stack="s.mat", input=None).connectomes, R[::-2])


@pytest.mark.parametrize("names", [("full", "partial", "tangent"), ("run1", "run2", "run3")])
def test_arrays_that_each_hold_everyone_are_not_taken_for_subjects(study_of, names):
    np.savez("s.npz", **dict.fromkeys(names, R[:3].reshape(3, -1)))
    with pytest.raises(ValueError, match=f"{names[2]}.*--variable"):
        study_of(IDS[:3], stack="s.npz")
    assert_allclose(study_of(IDS[:3], stack="s.npz", variable=names[1]).connectomes, R[:3])


def test_sorting_and_exclusions_shift_nobody(tmp_path):
    np.save(tmp_path / "s.npy", R[:6])
    table = pd.DataFrame({"subject": IDS, "site": [*"ABABAA"], "age": [None, 1, 2, 4, 8, 5]})
    save(table, tmp_path / "subjects.tsv")
    with pytest.warns(StudyWarning, match="'007' is left out: age is missing"):
        _, matrices = run_cohort(tmp_path, stack="s.npy", skip_incomplete=True)
    assert_allclose(matrices, lower(R[[3, 1, 5, 2, 4]], True))


def test_a_wide_table_may_be_its_own_subjects_table(tmp_path):
    WIDE.assign(site="A", age=range(6)).to_csv(tmp_path / "all.csv")
    study = read_study(tmp_path / "all.csv", stack="all.csv", input="correlation")
    assert list(study.covariates) == ["age"]
    assert_allclose(study.connectomes, R[:6])


def test_repeated_scans_are_matched_by_session(study_of):
    ids, sessions = [*"aabbcc"], {"session": [1, 2] * 3}
    wide = WIDE.set_axis(pd.Index(ids, name="subject"))
    wide.assign(**sessions)[::-1].to_csv("w.csv")
    assert_allclose(study_of(ids, sessions, stack="w.csv").connectomes, R[:6])
    wide.to_csv("w.csv")
    with pytest.raises(ValueError, match="needs the same column session"):
        study_of(ids, sessions, stack="w.csv")


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda p: WIDE[1:].to_csv(p), "'007'.*not in the stack"),
        (lambda p: WIDE.iloc[[0, *range(6)]].to_csv(p), "'007'.*more than once"),
        (lambda p: WIDE.rename("x{}".format).to_csv(p), "'x007'.*not those of the table"),
        (lambda p: np.savetxt(p, WIDE[1:]), r"shape \(5, 28\), for 6 subjects"),
        (lambda p: np.savetxt(p, WIDE), "--edge-order"),
        (lambda p: np.savetxt(p, WIDE.iloc[:, 1:]), "27 values are neither"),
        (lambda p: WIDE.iloc[:, :-1].to_csv(p), "no value for the edge 'V1_L to V1_R'"),
    ],
)
def test_a_stack_that_does_not_fit_is_explained(study_of, write, words):
    write("s.csv")
    with pytest.raises(ValueError, match=words):
        study_of(stack="s.csv")


def test_the_order_of_edges_is_checked(study_of):
    WIDE.set_axis([f"edge_{i}" for i in range(28)], axis=1).assign(age=3).to_csv("s.csv")
    assert_allclose(study_of(stack="s.csv", edge_order="upper").connectomes, R[:6])
    with pytest.raises(ValueError, match=r"only with --edge-order upper.*--allow edge-order"):
        study_of(stack="s.csv", edge_order="lower")
    np.save("s.npy", lower(R[:6], True))
    with pytest.raises(ValueError, match="order is lower, not upper"):
        study_of(stack="s.npy", edge_order="upper")


def test_strong_edges_between_neighbours_are_no_diagonal(study_of, rng):
    counts = rng.poisson(9, (6, 40, 40)) + 100 * np.eye(40, k=-1) * (np.arange(40) % 2 == 0)
    np.save("s.npy", lower(counts))
    study = study_of(stack="s.npy", input="symmetric", edge_order="lower")
    assert_allclose(lower(study.connectomes), lower(counts))


def test_a_diagonal_that_varies_is_pointed_out_and_can_be_stated(study_of):
    covariances = np.array([np.cov(series.T) for series in SERIES[:6]])
    np.save("s.npy", lower(covariances, True))
    with pytest.raises(ValueError, match=r"lower-with-diagonal.*--allow edge-order"):
        study_of(stack="s.npy", input="symmetric", edge_order="lower")
    study = study_of(stack="s.npy", input="covariance", edge_order="lower-with-diagonal")
    assert_allclose(study.connectomes, covariances)


@pytest.mark.parametrize("form", ["{}_{}", "{}--{}", "{} to {}", "('{}', '{}')", "r_{}.{}"])
@pytest.mark.parametrize("names", [NAMES, [*"12345678"], [f"ROI_{i}" for i in range(8)]])
def test_names_of_edges(form, names):
    _, regions, ends = _named_edges(
        tuple(form.format(names[a], names[b]) for a, b in zip(*UPPER, strict=True))
    )
    assert (regions, ends.T.tolist()) == (names, np.array(UPPER).tolist())


EDGES = LONG.assign(weight=R[0][UPPER])
MELTED = pd.DataFrame(R[0], NAMES, NAMES).stack().rename_axis(["a", "b"]).rename("r")
NUMBERED = np.column_stack([*UPPER, R[0][UPPER]])
FILES = {
    "row.txt": lambda p: np.savetxt(p, lower(R[:1])),
    "column.txt": lambda p: np.savetxt(p, lower(R[0])),
    "named.csv": lambda p: WIDE.iloc[0].rename("r").to_csv(p),
    "list.csv": lambda p: EDGES.to_csv(p),
    "spaces.csv": lambda p: EDGES.replace("_", " ", regex=True).to_csv(p, index=False),
    "commas.csv": lambda p: EDGES.to_csv(p, sep=";", decimal=",", index=False),
    "tabs.txt": lambda p: save(EDGES.replace({n: f"ROI {i}" for i, n in enumerate(NAMES)}), p),
    "reordered.csv": lambda p: EDGES.assign(remarks="seen").iloc[:, [0, 2, 3, 1]].to_csv(p),
    "networkx.txt": lambda p: Path(p).write_text(
        "".join(f"{a} {b} {{'weight': {r}}}\n" for a, b, r in EDGES.to_numpy())
    ),
    "bare.txt": lambda p: EDGES.to_csv(p, sep=" ", header=False, index=False),
    "melted.csv": lambda p: MELTED.to_csv(p),
    "numbered.txt": lambda p: np.savetxt(p, NUMBERED[::-1], "%d %d %.17g"),
}


@pytest.mark.parametrize("name", FILES)
def test_vectors_and_edge_lists(study_of, name):
    FILES[name](name)
    assert_allclose(study_of(["a"], {"path": name}, edge_order="lower").connectomes, R[:1])


def test_an_edge_lists_gaps_repeats_and_columns(study_of):
    def matrix(table, **options):
        table.to_csv("e.csv", index=False)
        return study_of(["a"], {"path": "e.csv"}, **options).connectomes[0]

    assert matrix(EDGES[:-1].assign(weight=3), input="counts")[-1, -3:].tolist() == [3, 0, 0]
    assert_allclose(matrix(EDGES.assign(p=0.5), variable="weight"), R[0])
    for table, words in [
        (EDGES[:-1], "no value for the edge"),
        (EDGES.assign(p=0.5), "'weight', 'p'. Choose one with --variable"),
        (pd.concat([EDGES, EDGES[:1].assign(weight=0)]), "twice, with different values"),
    ]:
        with pytest.raises(ValueError, match=words):
            matrix(table)


@pytest.mark.parametrize("form", ["wide", "long"])
def test_a_persons_scans_are_matched_by_task(study_of, form):
    ids, tasks = [*"aabbcc"], {"task": ["rest", "recall"] * 3}
    table = WIDE.set_axis(pd.Index(ids, name="subject")).assign(**tasks)
    if form == "long":
        scans = zip(ids, tasks["task"], R[:6, *UPPER], strict=True)
        table = pd.concat(LONG.assign(r=r, subject=name, task=task) for name, task, r in scans)
    table[::-1].to_csv("w.csv", index=form == "wide")
    study = study_of(ids, tasks, stack="w.csv")
    order = [study.regions.index(name) for name in NAMES]
    assert_allclose(study.connectomes[:, order][:, :, order], R[:6])


def test_a_subject_who_is_not_in_the_stack_can_be_skipped(study_of):
    WIDE[1:].to_csv("w.csv")
    with pytest.warns(StudyWarning, match="'007' is left out"):
        study = study_of(stack="w.csv", skip_incomplete=True)
    assert list(study.excluded) == IDS[:1]
    assert_allclose(study.connectomes, R[1:6])


OTHER_IDS = [f"P{number}" for number in (31, 17, 52, 44, 28, 69)]
WITH_OTHER_IDS = {
    "list.npz": lambda p: np.savez(p, r=R[:6], who=OTHER_IDS),
    "words.npz": lambda p: np.savez(p, r=R[:6], names=["ann", "bo", "cy", "di", "ed", "flo"]),
    "files.mat": lambda p: savemat(p, {"r": R[:6].T, "files": [f"{i}.nii" for i in OTHER_IDS]}),
    "column.csv": lambda p: WIDE.set_axis(pd.Index(OTHER_IDS, name="code")).to_csv(p),
    "header.csv": lambda p: WIDE.set_axis(OTHER_IDS).T.to_csv(p),
}


@pytest.mark.parametrize("name", WITH_OTHER_IDS)
def test_a_stack_with_other_ids_is_not_matched_by_position(study_of, name):
    WITH_OTHER_IDS[name](name)
    with pytest.raises(ValueError, match=rf"{name}.*look like ids, but are not those of the table"):
        study_of(stack=name)


@pytest.mark.parametrize("name", ["scan_date", "scanner"])
def test_labels_whose_name_says_that_they_are_no_ids_leave_the_stack_in_order(study_of, name):
    np.savez("s.npz", r=R[:6], **{name: OTHER_IDS})
    assert_allclose(study_of(stack="s.npz").connectomes, R[:6])


def test_nilearns_factor_is_not_undone_in_only_some_covariances(study_of):
    covariances = np.array([np.cov(series.T) for series in SERIES[:6]])
    scaled = covariances * np.where(np.eye(8), 0.5**0.5, 1)
    np.save("s.npy", lower(scaled, True))
    invalid = (np.linalg.eigvalsh(scaled)[:, 0] < 0).sum()
    with pytest.raises(ValueError, match=rf"{invalid} of 6 vectors.*--allow kind"):
        study_of(stack="s.npy", input="covariance", edge_order="lower")
