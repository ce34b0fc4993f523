"""The report and the tables of metrics hold no participant, and name the tables that do."""

import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import yaml
from support import ROOT, make_series, read, save, small_config, snakemake

from slacc.cli import main
from slacc.report.page import shareable_settings

AGES = ("71.5", "83.5", "77.25")  # of the three participants at the site Tiny
THEIR_MEAN = "77.4"


def write_untidy_study(folder):
    """Two scans each, one unlike all others, one without a file and one without an age."""
    rng = np.random.default_rng(0)
    rows = []
    for person, site in enumerate([*"AB" * 14, *["Tiny"] * 3]):
        age = AGES[person - 28] if site == "Tiny" else rng.integers(20, 70)
        for session in (1, 2):
            series = make_series(rng, site == "B", length=300)
            if (person, session) == (4, 1):
                series += 30 * rng.normal(size=(300, 1)) * np.resize([1, -1], 8)
            path = folder / f"MRN{person:03d}-{session}.txt"
            if (person, session) != (5, 2):
                np.savetxt(path, series)
            rows.append((f"MRN{person:03d}", session, site, path, "" if person == 6 else age))
    table = pd.DataFrame(rows, columns=["subject", "session", "site", "path", "age"])
    return save(table, folder / "subjects.tsv")


def assert_holds_nobody(results, private):
    page = re.sub(r'base64,[^"]*|="[\d.]+%"', "", (results / "report.html").read_text())
    assert not re.search("|".join(map(re.escape, ["MRN", private.name, *AGES, THEIR_MEAN])), page)
    # The unusual scan's own pattern has alternating signs.
    (path,) = results.glob("**/stable_patterns.tsv")
    for patterns in (read(path), read(path.with_name("patterns.tsv"))):
        loadings = patterns.drop(columns="region").to_numpy()
        assert np.abs(np.resize([1, -1], 8) / np.sqrt(8) @ loadings).max() < 0.9
    assert "excluded: file unavailable" in page
    for name in ("warnings.txt", "largest_changes.tsv"):
        assert name in page
        assert "MRN" in (results / name).read_text()
    assert "MRN004" in (results / "warnings.txt").read_text()
    return page


def test_the_page_of_the_command(tmp_path, monkeypatch):
    line = ["harmonize", write_untidy_study(tmp_path), "--out", tmp_path / "out", "--report"]
    line += ["--formula", "age", "--skip-incomplete", "--patterns", 2, "--jobs", 1]
    monkeypatch.setattr(sys, "argv", ["slacc", *map(str, line)])
    with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
        main()
    assert not stopped.value.code
    assert "excluded.tsv" in assert_holds_nobody(tmp_path / "out", tmp_path)


@pytest.mark.full
def test_the_page_and_the_metrics_of_the_workflow(tmp_path):
    table = write_untidy_study(tmp_path)
    copies = read(table)
    copies.loc[20, "path"] = copies.loc[0, "path"]
    config = small_config(save(copies, table), allow=["copies", "values=MRN001"])
    config["study"] |= {"formula": "age", "skip_incomplete": True}
    snakemake(tmp_path, config, cores=1)
    results = tmp_path / "results/study"
    page = assert_holds_nobody(results, tmp_path)
    assert "Allowed: <code>copies</code>" in page
    assert not re.search(r"\btie\b", page)
    assert str(table) in (results / "config.yaml").read_text()
    for name in ("summary.tsv", "differences.tsv"):
        assert "MRN" not in (results / name).read_text()


def test_no_setting_that_takes_a_path_or_an_id_is_shown():
    settings = yaml.safe_load((ROOT / "config/config.yaml").read_text())
    settings |= {"regions": "/private", "allow": ["few=private"], "new": {"key": ["private"]}}
    for key in ("table", "path_pattern", "stack", "region_names", "variable"):
        settings["study"][key] = "private"
    for key in ("atlas", "confounds_pattern", "mask_pattern"):
        settings["images"][key] = "private"
    settings["abide"]["source"] = "private"
    shown = shareable_settings(settings)
    assert "private" not in str(shown)
    assert shown["abide"] | {"source": "private"} == settings["abide"]
    assert shown["selection"] == settings["selection"]
