"""The output folder holds exactly one run, and whatever the user keeps there."""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from commands import outputs
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ROOT, read, save, write_study

from slacc import load, read_study
from slacc._files import write_text
from slacc.checking import flag
from slacc.exceptions import InputError
from slacc.harmonizing.harmonizer import Harmonizer
from slacc.output.folder import OutputFolder

HARMONIZE = "harmonize subjects.tsv --out out --patterns 3 --jobs 1"
TABLES = {"quality.tsv", "model.npz", "patterns.tsv", "scores.tsv", "associations.tsv"}
LISTS = {"subjects.tsv", "manifest.json"}


@pytest.fixture
def table(tmp_path):
    return write_study(tmp_path)[0]


def visible(folder="out"):
    """Read every file that can be opened, but for those in working folders."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    found = {path.relative_to(folder).as_posix(): path for path in paths}
    return {name: path.read_bytes() for name, path in found.items() if ".slacc-" not in name}


def names(folder="out"):
    return {path.name for path in Path(folder).iterdir()} - {"warnings.txt"}


def matrices(table, suffix="tsv"):
    return {f"{subject}.{suffix}" for subject in table["subject"]}


def test_the_manifest_lists_every_file_with_its_checksum(slacc, table):
    slacc(HARMONIZE)
    written = visible()
    manifest = json.loads(written.pop("manifest.json"))
    assert manifest["input"] == "correlation"
    assert manifest["files"] == {k: hashlib.sha256(v).hexdigest() for k, v in written.items()}


def test_nothing_of_an_earlier_run_stays_whichever_command_wrote_it(slacc, table):
    slacc(f"{HARMONIZE} --format npy")
    save(table[2:22], "subjects.tsv")
    slacc(HARMONIZE)
    assert names() == matrices(table[2:22]) | TABLES | LISTS

    model = Path("out/model.npz").read_bytes()
    slacc("apply out/model.npz subjects.tsv --out out --overwrite")
    assert names() == matrices(table[2:22]) | {"model.npz"} | LISTS
    assert Path("out/model.npz").read_bytes() == model

    slacc("fit subjects.tsv --out other.npz --patterns 2")
    slacc("apply other.npz subjects.tsv --out out")
    assert names() == matrices(table[2:22]) | LISTS


@pytest.mark.parametrize("name", ["report.html", "excluded.tsv", "regions.txt", "a/model.npz"])
def test_a_users_file_whose_name_is_not_needed_is_left_alone(slacc, table, name):
    slacc(HARMONIZE)
    write_text("mine", Path("out", name))
    write_text("edited", "out/0000000.tsv")
    save(table[2:], "subjects.tsv")
    slacc(HARMONIZE)
    assert (visible()[name], visible()["0000000.tsv"]) == (b"mine", b"edited")
    assert "0000001.tsv" not in names()


@pytest.mark.parametrize("name", ["manifest.json", "model.npz", "subjects.tsv", "0000003.tsv"])
@pytest.mark.parametrize("earlier_run", [False, True])
def test_a_users_file_in_the_way_stops_the_run_early(slacc, table, name, earlier_run):
    if earlier_run:
        slacc(HARMONIZE)
    write_text('{"files": {}}', Path("out", name))
    before = visible()
    Path("files/0.tsv").write_text("would be refused, if it were read")
    assert "Choose another --out" in slacc(HARMONIZE, fails=True)
    assert visible() == before


@pytest.mark.parametrize(
    "other",
    [
        "apply out/model.npz subjects.tsv --out out",
        "harmonize copy.tsv --out out",
        "fit subjects.tsv --out out/model.npz",
        "associate subjects.tsv --out out --permutations 100 --patterns 0",
    ],
)
def test_the_result_of_another_command_or_table_goes_only_on_request(slacc, table, other):
    save(table, "copy.tsv")
    slacc(HARMONIZE)
    before = visible()
    assert "--overwrite" in slacc(other, fails=True)
    assert visible() == before
    slacc(f"{other} --overwrite")
    slacc(other)
    assert "--overwrite" in slacc(HARMONIZE, fails=True)


def test_a_table_that_now_lists_other_people_is_another_table(slacc, table):
    slacc("fit subjects.tsv --out m.npz")
    for batch, fails in [(table[:12], False), (table[12:], True), (table[:18], False)]:
        save(batch, "new.tsv")
        slacc("apply m.npz new.tsv --out out", fails=fails)
    assert names() == matrices(table[:18]) | LISTS


def test_a_model_is_replaced_only_by_the_command_that_wrote_it(slacc, table):
    save(table, "copy.tsv")
    slacc("fit subjects.tsv --out m.npz")
    slacc("fit subjects.tsv --out m.npz --patterns 2")
    assert "on another table" in slacc("fit copy.tsv --out m.npz", fails=True)
    load("m.npz").save("m.npz")
    assert "--overwrite" in slacc("fit subjects.tsv --out m.npz", fails=True)
    assert str(Path.cwd()) not in str(np.load("m.npz")["header"])


def test_overwrite_replaces_an_edited_result_but_never_a_file_of_the_users(slacc, table):
    save(table[1:], "subjects.tsv")
    slacc(HARMONIZE)
    write_text("edited", "out/0000003.tsv")
    slacc(f"{HARMONIZE} --overwrite")
    assert visible()["0000003.tsv"] != b"edited"
    write_text("mine", "out/0000000.tsv")
    save(table, "subjects.tsv")
    assert "would overwrite '0000000.tsv'" in slacc(f"{HARMONIZE} --overwrite", fails=True)


def test_the_folder_is_itself_a_study(slacc, table):
    slacc(HARMONIZE)
    study = read_study("out/subjects.tsv")
    assert list(study.covariates) == ["age", "sex"]
    assert_allclose(study.connectomes, outputs(), atol=1e-10)
    assert "Warnings: none" in slacc("check out/subjects.tsv")


def test_a_model_saved_over_a_runs_own_takes_the_place_of_that_run(slacc, table):
    slacc(HARMONIZE)
    slacc("fit subjects.tsv --out out/model.npz --patterns 2 --overwrite")
    assert names() == {"model.npz", "manifest.json"}
    assert load("out/model.npz").n_patterns == 2


def test_an_earlier_runs_matrices_are_not_removed_when_they_are_the_input(slacc, table):
    slacc(HARMONIZE)
    save(table.assign(path="out/" + table["subject"] + ".tsv"), "subjects.tsv")
    assert "is an input, and would be removed" in slacc(f"{HARMONIZE} --format npy", fails=True)


@pytest.mark.parametrize("out", [".", "link", "dangling"])
def test_the_folder_may_be_the_current_one_hold_the_inputs_or_be_a_link(slacc, table, out):
    Path("subjects.tsv").rename("people.tsv")
    Path("link").symlink_to("files")
    Path("dangling").symlink_to("elsewhere")
    inputs = visible("files")
    slacc(f"harmonize people.tsv --out {out} --patterns 3")
    inode = Path(out).stat().st_ino
    slacc(f"harmonize people.tsv --out {out} --patterns 3 --format npy")
    assert {name for name in names(out) if name.startswith("000")} == matrices(table, "npy")
    assert inputs.items() <= visible("files").items()
    assert Path(out).stat().st_ino == inode


@pytest.mark.parametrize("release", ["1", "2-report", "2-npy"])
def test_a_folder_that_an_older_release_wrote_is_read_and_replaced_only_on_request(
    slacc, table, release
):
    """The releases themselves wrote these. Only the pictures were cut from the page."""
    with zipfile.ZipFile(ROOT / "tests/fixtures/older-output-folders.zip") as archive:
        archive.extractall("old")
    shutil.move(f"old/{release}", "out")
    mine = {"mean.tsv": Path("out/0000001.tsv").read_text(), "0000099.tsv": "mine"}
    for name, text in mine.items():
        write_text(text, Path("out", name))
    save(table[4:], "subjects.tsv")
    before = visible()
    assert "--overwrite" in slacc(HARMONIZE, fails=True)
    assert visible() == before
    assert len(read_study("out/subjects.tsv").connectomes) > 20
    slacc(f"{HARMONIZE} --overwrite")
    # Release 2 did not list the matrices that were left from a run before its last.
    unlisted = matrices(table[:4]) if release == "2-npy" else set()
    assert names() == matrices(table[4:]) | TABLES | LISTS | set(mine) | unlisted
    assert {name: visible()[name].decode() for name in mine} == mine
    assert b"9999" not in visible().get("warnings.txt", b"")


def test_those_left_out_are_listed_and_counted(slacc, table):
    table.loc[3, "age"] = None
    save(table, "subjects.tsv")
    save(read("files/8.tsv").assign(R4=0), "files/8.tsv")
    printed = slacc(f"{HARMONIZE} --skip-incomplete")
    assert "Wrote 22 harmonized matrices" in printed
    assert "Left out 2 of 24 scans" in printed
    excluded = read("out/excluded.tsv")
    assert list(excluded) == ["subject", "site", "reason", "age", "sex"]
    assert excluded["subject"].tolist() == ["0000003", "0000008"]
    assert excluded["reason"].tolist() == ["age is missing", "no signal in region 'R4'"]


def test_a_lost_matrix_stops_the_run_without_a_traceback(slacc, table, monkeypatch):
    monkeypatch.setattr("slacc.output.matrices.write_file", lambda *arguments: None)
    message = slacc(HARMONIZE, fails=True)
    assert "Of 24 scans, 0 were harmonized" in message
    assert "SLACC_TRACEBACK=1" in message
    assert not Path("out").exists()
    monkeypatch.setenv("SLACC_TRACEBACK", "1")
    with pytest.raises(RuntimeError, match="24 scans"):
        slacc(HARMONIZE)


@pytest.mark.parametrize("line", [HARMONIZE, "apply m.npz subjects.tsv --out out"])
def test_a_warning_during_the_writing_is_kept_or_stops_the_run(slacc, table, monkeypatch, line):
    def warning(*arguments):
        yield from usual(*arguments)
        flag("reading", "A value left its range.")

    slacc("fit subjects.tsv --out m.npz --patterns 3")
    usual = Harmonizer.matrices
    monkeypatch.setattr(Harmonizer, "matrices", warning)
    assert "A value left its range." in slacc(f"{line} --strict", fails=True)
    assert not Path("out").exists()
    write_text("mine", "out/warnings.txt")
    assert "would overwrite 'warnings.txt'" in slacc(line, fails=True)
    assert visible() == {"warnings.txt": b"mine"}
    Path("out/warnings.txt").unlink()
    slacc(line)
    assert "A value left its range." in Path("out/warnings.txt").read_text()


@pytest.mark.parametrize(("form", "limit", "name"), [
    ("tsv", 300, "0000000.tsv"), ("npy", 300, "0000000.npy"), ("tsv", 3000, "model.npz"),
])  # fmt: skip
def test_a_full_disk_names_its_file_and_leaves_the_old_result(slacc, table, form, limit, name):
    import resource

    slacc(HARMONIZE)
    before = visible()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))  # writes fail as on a full disk
    try:
        message = slacc(f"{HARMONIZE} --format {form}", fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert message.startswith(f"Error: out/{name} could not be written")
    assert visible() == before
    assert not list(Path("out").glob(".*"))


def write_run(folder, files):
    with OutputFolder(folder).replacing() as staged:
        for name, text in files.items():
            write_text(text, staged / name)


# A rerun that fails at its first change to the disk, another that fails at its second, and so on.
FAULTS = """
import errno, itertools, os, shutil, signal, sys
from pathlib import Path
from slacc._files import write_text
from slacc.output.folder import OutputFolder
from slacc._files import stopping_cleanly

fault = sys.argv[1]
CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "os.symlink"}

def strike(event, arguments):
    if event in CHANGES or (event == "open" and "w" in str(arguments[1])):
        number = next(count)
        if number == step:
            os.write(pipe, b"x")
        if number >= step and fault == "full" and event not in ("os.remove", "os.rmdir"):
            raise OSError(errno.ENOSPC, "No space left on device")
        if number == step and fault != "full":
            os.kill(os.getpid(), getattr(signal, fault))

for step in itertools.count():
    folder = Path(shutil.copytree("old", f"steps/{step}"))
    struck, pipe = os.pipe()
    if not os.fork():
        try:
            count = itertools.count()
            sys.addaudithook(strike)
            with stopping_cleanly(), OutputFolder(folder).replacing() as staged:
                for name in ("subjects.tsv", "both.tsv", "new.tsv", "sub-2/func/new.tsv"):
                    write_text("new", staged / name)
        finally:
            os._exit(0)
    os.close(pipe)
    os.wait()
    if not os.read(struck, 1):
        break
"""


@pytest.mark.full
@pytest.mark.parametrize("fault", ["SIGKILL", "SIGTERM", "full"])
def test_a_fault_at_each_step_leaves_one_whole_result_and_the_users_files(tmp_path, fault):
    mine = {"notes.txt": b"mine", "sub-1/notes.txt": b"mine", ".partial-notes/a": b"mine"}
    old = ("subjects.tsv", "both.tsv", "old.tsv", "sub-1/func/old.tsv")
    write_run(tmp_path / "old", dict.fromkeys(old, "old"))
    for name in mine:
        write_text("mine", tmp_path / "old" / name)
    subprocess.run([sys.executable, "-c", FAULTS, fault], cwd=tmp_path, check=True)
    steps = sorted(tmp_path.glob("steps/*"), key=lambda path: int(path.name))
    whole = [visible(tmp_path / "old"), visible(steps[-1])]
    assert len(steps) > 20
    assert set(whole[1]) == {"both.tsv", "new.tsv", "sub-2/func/new.tsv", *LISTS, *mine}
    for folder in steps:
        found = visible(folder)
        assert mine.items() <= found.items()
        # A kill can leave a part, which then lacks its manifest until the next run.
        assert found in whole or "manifest.json" not in found
        if fault == "SIGTERM":
            assert found in whole
            assert not list(folder.glob(".slacc-*"))
        OutputFolder(folder)
        assert visible(folder) in whole
        write_run(folder, {"subjects.tsv": "third"})
        left = {path.relative_to(folder).as_posix() for path in folder.rglob("*")}
        assert left == {*LISTS, *mine, "sub-1", ".partial-notes"}


NAMES = st.sampled_from(["a.tsv", "b c.tsv", "é.npy", "x/a.tsv", "x/y/a.tsv", "warnings.txt"])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.sets(NAMES, max_size=3)), max_size=6))
def test_any_history_leaves_the_last_run_and_all_that_the_user_wrote(tmp_path_factory, history):
    folder = tmp_path_factory.mktemp("out")
    mine = {}
    run = {}
    for number, (by_user, chosen) in enumerate(history):
        files = dict.fromkeys(chosen, str(number))
        if by_user:
            mine |= files
            for name, text in files.items():
                write_text(text, folder / name)
        elif chosen & set(mine):
            with pytest.raises(InputError, match="would overwrite"):
                write_run(folder, files)
        else:
            write_run(folder, files)
            run = files
        found = {name: text.decode() for name, text in visible(folder).items()}
        found.pop("manifest.json", None)
        assert found == run | mine


def test_a_second_run_does_not_disturb_one_that_is_writing(tmp_path):
    with OutputFolder(tmp_path).replacing() as staged:
        write_text("first", staged / "a.tsv")
        with pytest.raises(InputError, match="Another run"):
            write_run(tmp_path, {"a.tsv": "second"})
    assert visible(tmp_path)["a.tsv"] == b"first"


# The command with its edges on disk and two workers, which waits once the matrices are written.
# With --report it waits while a worker evaluates, which needs the edges in memory.
WAITING = """
import signal, sys, time
from pathlib import Path
import slacc.analysis.evaluate, slacc.cli.console, slacc.output.matrices, slacc._storage

def wait(*arguments, **options):
    Path("waiting").touch()
    time.sleep(600)

slacc.output.matrices._WORTH_WORKERS = slacc.inference.consensus._WORTH_WORKERS = 1
if "--report" in sys.argv:
    slacc.analysis.evaluate.search = wait
else:
    slacc.cli.console.LARGE = slacc._storage.LARGE = 1
    slacc.analysis.harmonize.write_tables = wait
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
slacc.cli.main()
"""


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "flags"), [("SIGTERM", []), ("SIGINT", []), ("SIGTERM", ["--report"])]
)
def test_a_signal_leaves_no_working_file_no_worker_and_no_traceback(table, tmp_path, name, flags):
    number = getattr(signal, name)
    command = [sys.executable, "-c", WAITING, *HARMONIZE.split()[:-1], "2", *flags]
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, cwd=tmp_path, **options) as process:
        while process.poll() is None and not (tmp_path / "waiting").exists():
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children()
        working = list(tmp_path.rglob(".slacc-*"))
        send = os.killpg if name == "SIGINT" else os.kill  # a terminal signals the whole group
        send(process.pid, number)
        # The pipe closes only when every worker has ended too.
        message = process.communicate(timeout=60)[1]
    assert (len(workers) >= 2, len(working)) == (True, 1 if flags else 2)
    assert process.returncode == 128 + number
    assert message.endswith(f"Stopped by {name}.\n")
    assert "Traceback" not in message
    assert "Warning" not in message
    assert names(tmp_path) == {"files", "subjects.tsv", "waiting"}


@pytest.mark.full
def test_accents_under_an_ascii_locale(table, tmp_path):
    (tmp_path / "files/0.tsv").rename(tmp_path / "files/Zoë.tsv")
    table.loc[0, ["subject", "path"]] = ["Zoë", "files/Zoë.tsv"]
    save(table, tmp_path / "subjects.tsv")
    locale = {"LC_ALL": "C"}
    command = [sys.executable, "-m", "slacc", *HARMONIZE.split()]
    subprocess.run(command, cwd=tmp_path, env=os.environ | locale, check=True)
    assert names(tmp_path / "out") == matrices(table) | TABLES | LISTS
