"""Regions named as their tools and atlases name them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REGIONS, lower, read, save, write_study
from typer.testing import CliRunner

from slacc import read_study
from slacc.cli.arguments import app
from slacc.formats.record import counting
from slacc.options import ReadingOptions
from slacc.study.read import read_files
from slacc.study.regions import RegionSet, blank_regions, with_table
from slacc.study.subjects import read_subjects

LABELS = [3, 7, 20, 21, 22, 40, 41, 90]


def rewritten(folder, header, suffix=""):
    table, correlations = write_study(folder, n=3)
    paths = table["path"].str.replace(".tsv", f"{suffix}.tsv")
    for old, new in zip(table["path"], paths, strict=True):
        read(folder / old).to_csv(folder / new, sep="\t", index=False, header=header)
    return save(table.assign(path=paths), folder / "subjects.tsv"), correlations


def test_giga_connectomes_regions_count_from_1_as_its_atlas_does(tmp_path):
    path, expected = rewritten(tmp_path, counting(8, 0), "_timeseries")
    assert read_study(path).regions == counting(8, 1)
    assert_allclose(read_study(path, drop_regions=[1]).connectomes, expected[:, 1:, 1:])
    with pytest.raises(ValueError, match="'0', is not among '1', '2'"):
        read_study(path, drop_regions=[0])


def test_a_model_whose_regions_count_from_0_still_applies(tmp_path):
    path, expected = rewritten(tmp_path, counting(8, 0), "_timeseries")
    options, saved = ReadingOptions(), RegionSet(counting(8, 0), ["7"], True)
    study = read_files(read_subjects(path, options, []), options, regions=saved)
    assert_allclose(study.packed, lower(expected[:, :7, :7], True))
    assert read_study(rewritten(tmp_path, counting(8, 0))[0]).regions == counting(8, 0)


@pytest.mark.parametrize("header", [False, counting(8, 0), [*map(str, LABELS)], REGIONS])
@pytest.mark.parametrize("top", ["", "An atlas\n", "index\tlabel\n0\tBackground\n"])
def test_names_from_an_atlas_table(tmp_path, header, top):
    path, expected = rewritten(tmp_path, header)
    rows = [f"{label}\t{name}\n" for label, name in zip(LABELS, REGIONS, strict=True)]
    (names := tmp_path / "dseg.tsv").write_text(top + "".join(rows[::-1]))
    study = read_study(path, region_names=names, drop_regions=[3, "R7"])
    assert study.regions == REGIONS[1:7]
    assert_allclose(study.connectomes, expected[:, 1:7, 1:7])
    names.write_text(top + "".join(rows[1:]))
    with pytest.raises(ValueError, match=r"dseg.tsv: The table (lists 7 regions|does not list)"):
        read_study(path, region_names=names)


@pytest.mark.parametrize("regions", [["a", "b"], ["1", "2"], ["0", "1"]])
@pytest.mark.parametrize(
    ("text", "networks"),
    [
        ("index\tlabel\tnetwork_label\n1\ta\tVis\n2\tb\tn/a\n", ["Vis", ""]),
        ("1\ta\n2\tb\n", ["", ""]),
    ],
    ids=["XCP-D", "HALFpipe"],
)
def test_a_tools_table_describes_the_regions(tmp_path, regions, text, networks):
    (tmp_path / "dseg.tsv").write_text(text)
    table = with_table(blank_regions(regions), tmp_path / "dseg.tsv", regions)
    assert (table["name"].tolist(), table["network"].tolist()) == (["a", "b"], networks)


@pytest.mark.abide
def test_halfpipes_subjects_are_harmonized_with_their_gaps(shared, tmp_path):
    files = sorted(shared.glob("formats/halfpipe/*_timeseries.tsv.gz"))
    table = pd.DataFrame({"subject": range(10), "site": [*"AB"] * 5, "path": files})
    names = next(shared.glob("formats/halfpipe/*_dseg.tsv"))
    arguments = [save(table, tmp_path / "t.tsv"), "--out", tmp_path / "out", "--patterns", 3]
    arguments += ["--missing", "keep", "--region-names", names]
    done = CliRunner().invoke(app, ["harmonize", *map(str, arguments)])
    assert done.exit_code == 0, done.output
    matrix = read(tmp_path / "out/0.tsv").set_index("region").replace("nan", np.nan).astype(float)
    assert matrix.index[-1] == "Buckner2011_17Networks_17"
    assert (np.isnan(np.diag(matrix)) == np.isnan(np.loadtxt(files[0])[0])).all()
