"""From files to the tables and the page of deviations."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browsing import assert_nothing_overflows, opened
from numpy.testing import assert_allclose
from patients import changed, controls, correlations, labels
from support import read, save

from slacc import Norms, load

pytestmark = pytest.mark.xdist_group("norms-commands")


def slacc(folder, line, fails=False):
    command = [sys.executable, "-m", "slacc", *line.split(), "--jobs", "1"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert bool(done.returncode) == fails, done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """The three commands of the manual. Of four patients, one is cut off, one tied and one poor."""
    folder, rng = tmp_path_factory.mktemp("norms"), np.random.default_rng(0)
    series, table = controls(rng, [45, 45, 19])
    series[-4:-3] = changed(series[-4:-3], [5], 0.8, rng)
    series[-3:-2] = changed(series[-3:-2], [0, 1, 2], 0.5, rng)
    series[-2] = rng.normal(size=series[-2].shape)
    for name, each in zip(table.index, series, strict=True):
        np.savetxt(folder / f"{name}.txt", each)
    table = table.assign(
        path=table.index + ".txt", group=np.where(np.arange(109) < 5, "MCI", "control")
    )
    for name, rows in {
        "reference": table[:90],
        "local": table[90:105],
        "patients": table[105:],
    }.items():
        save(rows.reset_index(), folder / f"{name}.tsv")
    regions = pd.DataFrame(rng.uniform(-45, 45, (16, 3)).round(), columns=list("xyz"))
    names = [f"<b>Area</b> {number}" for number in range(16)]
    save(
        regions.assign(region=range(1, 17), name=names, network=list("wxyz") * 4),
        folder / "regions.tsv",
    )
    line = "fit-norms reference.tsv --where group=control --formula age+sex --patterns 3"
    printed = slacc(folder, f"{line} --regions regions.tsv --out norms.npz")
    assert "Warning" not in printed + slacc(folder, "add-sites norms.npz local.tsv --out ours.npz")
    assert "'p107' is of poor quality" in slacc(
        folder, "deviations ours.npz patients.tsv --out out"
    )
    return folder, correlations(series), table


def test_the_tables_say_how_each_scan_is_unusual(clinic):
    scans, regions, group = (
        read(clinic[0] / f"out/{name}.tsv") for name in ("scans", "regions", "group")
    )
    assert (scans["p"] < 0.05).tolist() == [True, True, False, False]
    assert scans["quality"].tolist() == ["usable", "usable", "poor", "usable"]
    how = regions.set_index(["subject", "region"])["how"]
    assert how["p105", 6] == "cut off"
    assert sorted(how["p106", 1].removeprefix("tied to ").split(", ")) == [
        "<b>Area</b> 1",
        "<b>Area</b> 2",
    ]
    assert group.loc[[0, 5], ["cut_off", "tied", "scans"]].to_numpy().tolist() == [
        [0, 1, 3],
        [1, 0, 3],
    ]
    assert len(read(clinic[0] / "out/networks.tsv")) == 4 * 11


@pytest.mark.filterwarnings("ignore::slacc.StudyWarning")
def test_the_commands_and_python_agree(clinic):
    folder, X, table = clinic
    norms = Norms("age + sex", n_patterns=3).fit(
        X[5:90], **labels(table[5:90]), networks=list("wxyz") * 4
    )
    for each in (norms.add_sites(X[90:105], **labels(table[90:105])), load(folder / "ours.npz")):
        found = each.deviations(X[105:], **labels(table[105:]))
        assert_allclose(np.load(folder / "out/edge_z.npy"), found.edge_z, atol=1e-4)
        assert_allclose(read(folder / "out/scans.tsv")["p"], found.p)


@pytest.mark.full
def test_what_cannot_be_scored_stops_and_writes_nothing(clinic):
    folder = clinic[0]
    for line, message in {
        "deviations norms.npz patients.tsv": "have not seen the site 'C'",
        "deviations ours.npz local.tsv": "--allow in-reference",
        "apply ours.npz patients.tsv": "it holds a file of norms",
    }.items():
        assert message in slacc(folder, f"{line} --out nothing", fails=True)
    assert not Path(folder, "nothing").exists()
    assert "Wrote ours.npz" in slacc(folder, "add-sites norms.npz local.tsv --out ours.npz")


@pytest.mark.browser
@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_gives_the_answer_first(clinic, width):
    with opened(clinic[0] / "out/report.html", width) as page:
        assert page.get_by_text("research tool, and gives no diagnosis").bounding_box()["y"] < 200
        assert page.get_by_text("2 of 3 scans").bounding_box()["y"] < 400
        assert page.get_by_text("<b>Area</b> 5 is cut off").is_visible()
        assert page.get_by_text("of poor quality, and cannot be assessed").is_visible()
        assert page.get_by_alt_text("The centiles against age").count() == 3
        assert page.locator("b").count() == 0
        assert_nothing_overflows(page)
