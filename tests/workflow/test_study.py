"""The workflow on a user's own study: its results, its reruns, and its faults."""

import hashlib
import os
import re
import resource
import shutil
import signal
import subprocess
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from steps import jobs_in
from support import (
    contents,
    read,
    save,
    small_config,
    snakemake,
    snakemake_command,
    write_study,
)

from slacc.pipeline.config import merged

# They share one finished run, so they go to one worker.
pytestmark = pytest.mark.xdist_group("study")

RESULTS = "results/study"
TARGETS = [f"{RESULTS}/summary.tsv", f"{RESULTS}/harmonized/fisher-z"]
NUMBERS = [f"{RESULTS}/{name}" for name in ("summary.tsv", "models/*", "harmonized/*/*")]


def test_the_results_are_complete(finished):
    results = finished[0] / RESULTS
    summary, cohort = read(results / "summary.tsv"), read(results / "cohort.tsv")
    assert list(summary) == ["representation", "method", "split", "metric", "value"]
    assert set(summary["method"]) == {
        "raw",
        "combat",
        "covbat",
        "riemann",
        "slacc-paper",
        "slacc-pooled",
    }
    assert {"mean_f", "variance_f", "site_accuracy", "shuffled_mean_f"} <= set(summary["metric"])
    assert np.isfinite(summary["value"]).all()
    assert list(cohort) == ["subject", "site", "included", "reason", "age", "sex"]
    assert "'=1+1" in set(cohort["subject"])
    assert len(list(results.glob("figures/fisher-z/*.pdf"))) == 5
    assert read(results / "quality.tsv")["subject"].tolist() == cohort["subject"].tolist()
    sums = read(results / "checksums.tsv").set_index("path")["sha256"]
    file = finished[0] / "data/files/5.tsv"
    assert (len(sums), sums[str(file)]) == (43, hashlib.sha256(file.read_bytes()).hexdigest())


def test_the_page_warns_escapes_and_says_nothing_of_abide(finished):
    page = re.sub(r"base64,[^\"]*", "", (finished[0] / RESULTS / "report.html").read_text())
    assert "partly removed: &#39;$1$&#39;, &#39;&lt;b&gt;x&lt;/b&gt;&#39;" in page
    assert "<b>x" not in page
    assert not re.search("abide|harvard|diagnosis|synthetic", page, re.IGNORECASE)


REPORT = "figures report"
EVALUATED = f"evaluate_split summarize {REPORT}"
EVERYONE = f"fit_everyone consensus harmonize_everyone {EVALUATED}"
SELECTED = f"select paper_tests resample {EVERYONE}"
CHECKED = "cohort regions check_study describe_study"
READ = f"list_scans read_scans {CHECKED} connectivity fit_candidate {SELECTED}"
PUBLISHED = f"{CHECKED} select fit_everyone consensus harmonize_everyone {REPORT}"
VARIANT = f"{PUBLISHED} paper_tests summarize compare_variants"


@pytest.mark.parametrize(
    ("edit", "rules"),
    [
        ({"download": {"retries": 1}, "abide": {"max_mean_fd": 1}, "overwrite": True}, ""),
        ({"evaluation": {"distance": "correlation"}}, f"paper_tests {REPORT}"),
        ({"evaluation": {"splits": 2}}, EVALUATED),
        ({"output": {"valid_correlation": True}}, f"harmonize_everyone {EVALUATED}"),
        ({"output": {"reference_site": "NA"}}, EVERYONE),
        ({"regions": None}, f"regions describe_study {REPORT}"),
        ({"selection": {"rule": "ebic"}}, SELECTED),
        # A dry run cannot know that the choice will stay the same.
        ({"selection": {"candidates": [2, 3]}}, f"fit_candidate {SELECTED}"),
        ({"consensus": {"method": "refit"}}, "resample consensus report"),
        ({"model": {"tau": 0.1}}, f"fit_candidate {SELECTED}"),
        ({"where": ["age>12"]}, READ),
        ({"variants": {"a": {"where": ["age>12"]}}}, f"{READ} compare_variants"),
        ({"variants": {"a": {"output": {"format": "npy"}}}}, VARIANT),
        (
            {"variants": {"a": {"model": {"tau": 0.1}}}},
            f"{VARIANT} fit_candidate resample evaluate_split",
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_an_edit_reruns_just_what_depends_on_it(finished, edit, rules):
    folder, config = finished
    assert jobs_in(snakemake(folder, merged(config, edit), "--dry-run")) == Counter(rules.split())


def test_the_matrices_of_a_fixed_number_need_no_candidate_and_no_evaluation(finished):
    config = finished[1] | {"selection": {"fixed": 2}}
    found = jobs_in(snakemake(finished[0], config, "matrices", "--dry-run"))
    assert found == Counter(["fix_patterns", "fit_everyone", "harmonize_everyone", "matrices"])


def test_a_repeated_check_hides_no_other_edit(finished):
    config = finished[1] | {"strict": True, "model": {"tau": 0.1}}
    expected = {"check_study", "fit_candidate", "fit_everyone"}
    assert expected <= {*jobs_in(snakemake(finished[0], config, "--dry-run"))}


def test_an_edited_data_file_is_read_again(finished):
    file = finished[0] / "data/files/5.tsv"
    stat = file.stat()
    os.utime(file)
    try:
        assert {"read_scans", "fit_everyone"} <= {*jobs_in(snakemake(*finished, "--dry-run"))}
    finally:
        os.utime(file, ns=(stat.st_atime_ns, stat.st_mtime_ns))


@pytest.mark.full
def test_a_rerun_spares_the_users_files_among_the_matrices(tmp_path):
    table, _ = write_study(tmp_path, n=30)
    config, folder = small_config("subjects.tsv"), tmp_path / TARGETS[1]
    config["study"]["skip_incomplete"] = True
    snakemake(tmp_path, config, TARGETS[1])
    (folder / "notes.txt").write_text("mine")
    (folder / "0000005.tsv").write_text("edited")
    before = contents(folder, "*")
    table.loc[1, "age"] = None
    save(table[1:], tmp_path / "subjects.tsv")
    output = snakemake(tmp_path, config, TARGETS[1], "--show-failed-logs", succeeds=False)
    assert "would overwrite '0000005.tsv'" in output[-1500:]
    assert "Traceback" not in output
    assert contents(folder, "*") == before

    (folder / "0000005.tsv").unlink()
    snakemake(tmp_path, config, TARGETS[1])
    assert (folder / "notes.txt").read_text() == "mine"
    assert {path.stem for path in folder.glob("0*")} == set(table["subject"][2:])
    assert read(folder / "excluded.tsv")["reason"].tolist() == ["age is missing"]
    shutil.copy(tmp_path / "subjects.tsv", tmp_path / "other.tsv")
    said = snakemake(tmp_path, small_config("other.tsv"), TARGETS[1], succeeds=False)
    assert "Give this study a `name` of its own" in said
    shutil.rmtree(folder)
    assert {*jobs_in(snakemake(tmp_path, config, TARGETS[1], "--dry-run"))} == {
        "harmonize_everyone",
        "harmonized",
    }


@pytest.mark.full
def test_kills_a_full_disk_row_order_and_cores_change_no_result(finished, tmp_path):
    table = read(finished[0] / "data/subjects.tsv").sample(frac=1, random_state=0)
    save(table.assign(path=f"{finished[0]}/data/" + table["path"]), tmp_path / "shuffled.tsv")
    config, resume = small_config("shuffled.tsv"), [*TARGETS, "--rerun-incomplete", "--nolock"]
    expected = contents(finished[0], *NUMBERS)

    def assert_nothing_is_partial():
        for name, content in expected.items():
            assert not (tmp_path / name).exists() or (tmp_path / name).read_bytes() == content

    def kill_at(pattern):
        command = snakemake_command(tmp_path, config, *resume, cores=1)
        process = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
        while process.poll() is None and not any(tmp_path.glob(f"{RESULTS}/{pattern}")):
            time.sleep(0.002)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
        assert_nothing_is_partial()

    def cap_files():  # writes then fail as they do on a full disk; the model is the first too large
        resource.setrlimit(resource.RLIMIT_FSIZE, (cap, cap))

    kill_at("cohort.tsv")
    kill_at("logs/fit_candidate/*")
    snakemake(tmp_path, config, f"{RESULTS}/selection/fisher-z.tsv", *resume[2:], cores=1)
    cap = len(expected[f"{RESULTS}/models/fisher-z.npz"]) - 1
    output = snakemake(tmp_path, config, *resume[1:], succeeds=False, preexec_fn=cap_files)
    assert "fisher-z.npz could not be written" in output
    assert not list(tmp_path.glob(f"{RESULTS}/models/*"))
    kill_at("harmonized/fisher-z")
    snakemake(tmp_path, config, *resume, cores=1)
    assert contents(tmp_path, *NUMBERS) == expected


def test_a_studys_problems_come_together_last_and_before_any_fit(tmp_path):
    table, _ = write_study(tmp_path)
    table.loc[7, "site"] = None
    save(table, tmp_path / "subjects.tsv")
    (tmp_path / "files/12.tsv").unlink()
    output = snakemake(tmp_path, small_config("subjects.tsv"), succeeds=False)
    assert re.search(r"(?s)2 problems.*'0000007'.*12.tsv: There is no such file", output[-1500:])
    assert "fit_candidate" not in jobs_in(output)
    assert "Traceback" not in output
