"""`slacc associate`: its numbers, its page's text, and what it refuses."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from planted import write_planted
from statsmodels.formula.api import ols
from support import ROOT, contents, lower, read, save, square

from slacc import edge_associations, read_study
from slacc.report import findings

QUICK = "--permutations 199 --patterns 0"


@pytest.fixture
def planted(tmp_path):
    return write_planted(tmp_path)


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the figures, which take most of the time."""
    monkeypatch.setattr(findings, "_draw", lambda term, folder: None)


def text_of(folder):
    page = re.sub(r"(?s)<style>.*</style>|<[^>]+>", "", Path(folder, "report.html").read_text())
    return " ".join(html.unescape(page).split())


def assert_edge_agrees(folder, table, values, formula="group"):
    """Compare the edge of regions 2 and 1 with statsmodels."""
    edges = read(f"{folder}/edges.tsv").set_index(["term", "region_1", "region_2"])
    fit = ols(f"y ~ site + {formula}", table.assign(y=values)).fit()
    name = "group[T.patient]"
    effect, high = edges.loc[("group", 2, 1), ["effect", "high"]]
    assert effect == pytest.approx(fit.params[name])
    assert 1.96 < (high - effect) / fit.HC2_se[name] < 2.2  # the quantile of a t distribution


def test_it_finds_the_planted_effect_at_each_level(slacc, planted):
    table, z = planted
    line = "associate subjects.tsv --formula group+age --regions regions.tsv --permutations 199"
    assert "Fisher z" in slacc(f"{line} --patterns 2 --out out")
    assert_edge_agrees("out", table, z[:, 0], "group + age")

    terms = read("out/terms.tsv").set_index("term")
    assert terms.loc["group", "n_edges":"n_patterns"].tolist() == [6, 1, 1, 1]
    assert terms.loc["group", "p_connectome"] == 1 / 200
    assert terms.loc["group", "p_overall"] < 0.05 < terms.loc["age", "p_overall"]
    edges = read("out/edges.tsv")
    assert edges["term"].tolist() == ["group"] * 66 + ["age"] * 66
    assert edges["p_fwe"][:66].is_monotonic_increasing
    assert set(edges["name_1"][:6]) == {"Area 2", "Area 3", "Area 4"}
    at_a = ols("y ~ group + age", table.assign(y=z[:, :6].mean(axis=1)).query("site == 'A'")).fit()
    sites = read("out/sites.tsv").query("term == 'group' and name == 'Net 1 - Net 1'")
    assert sites["effect"].iloc[0] == pytest.approx(at_a.params["group[T.patient]"])

    text = text_of("out")
    assert "Connectivity is associated with group." in text
    assert "In the edges within Net 1 (stronger). 6 edges are involved" in text
    assert "in patient compared with control" in text
    assert "3 of 3 sites have the same sign" in text
    assert "regressed on site, group and age" in text
    assert "at random, 199 times" in text
    assert "no site carries any of the" in text
    drawn = {path.stem for path in Path("out/figures").glob("term-1-*.pdf")}
    kinds = ("brain", "edges", "networks", "sites-networks", "sites-component")
    assert drawn == {f"term-1-{kind}" for kind in kinds}


def test_the_number_of_jobs_changes_nothing(slacc, tmp_path, undrawn):
    write_planted(tmp_path, n=30, n_regions=50)  # Its edges fill two blocks.
    for jobs in (1, 2):
        slacc(f"associate subjects.tsv {QUICK} --jobs {jobs} --out out{jobs}")
    assert contents(Path("out1"), "*") == contents(Path("out2"), "*")


@pytest.mark.full
def test_workers_find_the_same_patterns(slacc, planted, undrawn, monkeypatch):
    monkeypatch.setattr("slacc.inference.consensus._WORTH_WORKERS", 0)
    for jobs in (1, 2):
        slacc(f"associate subjects.tsv --permutations 199 --patterns 2 --jobs {jobs} --out o{jobs}")
    assert len(read("o1/stable_summary.tsv"))
    assert contents(Path("o1"), "*") == contents(Path("o2"), "*")


@pytest.mark.parametrize(
    ("options", "scale", "transform"),
    [
        ("--input counts", "square root of the count", np.sqrt),
        ("--input sparse", "value where it is not zero", lambda x: np.where(x == 0, np.nan, x)),
        ("--input sparse --scale as-given", "value as given", lambda x: x),
    ],
)
def test_each_kind_is_tested_on_its_own_scale(slacc, planted, undrawn, options, scale, transform):
    table, z = planted
    counts = np.round(100 * np.maximum(z - 0.08, 0))
    for row, edges in enumerate(counts):
        np.save(f"{row}.npy", square(edges, 12))
    slacc(f"associate subjects.tsv --formula group {options} {QUICK} --out out")
    assert (counts[:, 0] == 0).any()
    assert_edge_agrees("out", table, transform(counts[:, 0]))
    assert read("out/terms.tsv")["scale"].tolist() == [scale]


def test_it_reads_a_harmonized_folder_and_knows_its_model(slacc, planted, undrawn):
    table, _ = planted
    slacc("harmonize subjects.tsv --patterns 2 --formula group --remove age --format npy --out h")
    printed = slacc(f"associate h --formula group+age {QUICK} --out out")
    written = lower(read_study("h/subjects.tsv").connectomes)
    assert_edge_agrees("out", table, np.arctanh(written[:, 0]), "group + age")
    assert "The effect of 'age' was removed" in printed
    assert "The effect of 'age' was removed" in Path("out/warnings.txt").read_text()
    assert read("out/terms.tsv")["p_overall"].isna().tolist() == [False, True]
    assert set(read("out/edges.tsv")["term"]) == {"group"}
    assert "group were preserved. The effects of age were estimated in the same model" in text_of(
        "out"
    )

    # The removed slope was estimated, so it is in the model whether it is named or not.
    assert "Warning" not in slacc(f"associate h --formula group {QUICK} --out alone")
    pd.testing.assert_frame_equal(read("alone/edges.tsv"), read("out/edges.tsv"))
    assert "raw matrices" in slacc("associate h --formula age --out age", fails=True)

    assert "--strict" in slacc(f"associate h {QUICK} --strict --out strict", fails=True)
    assert not Path("strict").exists()
    assert "no such covariate" in slacc("associate h --formula iq --out out", fails=True)
    before = contents(Path("h"), "*")
    assert "--overwrite" in slacc("associate subjects.tsv --out h", fails=True)
    assert contents(Path("h"), "*") == before


@pytest.mark.parametrize(
    ("matrices", "patterns"),
    [
        ("1", None),
        ("2-report", "2-report"),
        ("3-report", "3-report"),
        ("3-workflow/harmonized/fisher-z", "3-workflow/patterns/fisher-z"),
    ],
)
def test_an_earlier_releases_folder_gives_its_model_and_its_stable_patterns(
    slacc, undrawn, matrices, patterns
):
    """The releases themselves wrote these folders. Their pages were cut or left out."""
    for name in ("older-output-folders.zip", "output-folders-format-3.zip"):
        shutil.unpack_archive(ROOT / "tests/fixtures" / name)
    slacc(f"associate {matrices} --formula sex --permutations 199 --out out")
    assert " were preserved." in text_of("out")
    assert ("age were estimated in the same model, and removed" in text_of("out")) == (
        matrices == "3-report"
    )
    if patterns:
        stable = read(f"{patterns}/stable_patterns.tsv").iloc[:, :3]  # A third recurs too seldom.
        pd.testing.assert_frame_equal(read("out/stable_patterns.tsv"), stable)


def test_binary_matrices_are_tested_as_they_are(slacc, planted, undrawn):
    table, _ = planted
    present = np.random.default_rng(0).random((len(table), 66)) < 0.5
    present[:, 0] = table["group"] == "patient"
    for path, edges in zip(table["path"], present, strict=True):
        np.save(path, square(edges, 12))
    assert "Warning" not in slacc(f"associate subjects.tsv --input symmetric {QUICK} --out out")
    found = read("out/edges.tsv").query("p_fwe < 0.05 and term == 'group'")
    assert found[["region_1", "region_2", "effect"]].to_numpy() == pytest.approx(np.c_[2, 1, 1])


def test_the_column_of_fit_on_is_a_stop(slacc, planted, undrawn):
    slacc("harmonize subjects.tsv --patterns 2 --fit-on group=control --format npy --out h")
    line = f"associate h {QUICK} --out out"
    assert "--allow harmonized=group" in slacc(f"{line} --formula group", fails=True)
    slacc(f"associate subjects.tsv {QUICK} --out raw")
    assert "harmonized=group" in slacc("associate h --formula group --out raw", fails=True)
    assert "Warning" not in slacc(f"{line} --formula age")
    assert "Here it gets no p-value" in slacc(line)
    assert read("out/terms.tsv").set_index("term")["p_overall"].isna().tolist() == [False, True]
    slacc(f"{line} --formula group --allow harmonized")
    assert "so its results may be wrong. Allowed: harmonized." in text_of("out")


def test_a_harmonized_folder_gives_its_models_columns_its_families_and_its_motion(
    slacc, planted, undrawn
):
    table, _ = planted
    table["family_id"] = [f"F{row // 6}{site}" for row, site in enumerate(table["site"])]
    table["mean_fd"] = np.random.default_rng(0).gamma(6, 0.012, 90) + 0.08 * (
        table["group"] == "patient"
    )
    table["stage"] = np.arange(90) // 3 % 3
    save(table, "subjects.tsv")
    slacc("harmonize subjects.tsv --patterns 2 --formula group+C(stage) --format npy --out h")
    assert "('mean_fd') differs with 'group'" in slacc(f"associate h {QUICK} --out out")
    assert read("out/terms.tsv")["term"].tolist() == ["group", "stage", "stage[1]", "stage[2]"]
    assert "family_id groups the participants into 45 families" in text_of("out")
    assert "Motion changes connectivity" in text_of("out")

    # A column that the harmonization did not know keeps its effect, since site is in the model.
    slacc(f"associate h --formula group+mean_fd {QUICK} --out out")
    slacc(f"associate subjects.tsv --formula group+mean_fd {QUICK} --out raw")
    ours, raw = (
        read(f"{name}/edges.tsv").set_index(["term", "region_1", "region_2"]).sort_index()
        for name in ("out", "raw")
    )
    assert (abs(ours["effect"] - raw["effect"]) / (raw["high"] - raw["low"]) * 4).mean() < 0.2


def test_the_column_of_families_is_chosen_and_is_no_term(slacc, planted, undrawn):
    table, z = planted
    table["family_id"] = np.arange(90) // 2
    for option, families in {
        "": np.arange(90) // 2,
        "--formula group+age --family HOME": np.arange(90) // 3,
        "--formula group+age --family none": None,
    }.items():
        save(table.assign(home=np.arange(90) // 3) if option else table, "subjects.tsv")
        slacc(f"associate subjects.tsv {option} {QUICK} --out out")
        labels = {"sites": table["site"], "covariates": table[["group", "age"]]}
        expected = edge_associations(z, **labels, families=families, n_permutations=199)
        found = read("out/edges.tsv").sort_values(
            ["term", "region_1", "region_2"], ascending=[False, True, True]
        )
        np.testing.assert_allclose(found[["p", "p_fwe"]], expected[["p", "p_fwe"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("effects", "answer"),
    [
        ([0, 0.3, 0], "associated with group. The finding for group rests on the site B."),
        ([0.15, -0.15, 0], "The effect of group differs between sites, and has opposite signs."),
    ],
)
def test_the_answer_says_how_the_sites_disagree(slacc, tmp_path, undrawn, effects, answer):
    write_planted(tmp_path, effect=np.tile(effects, 30)[:, None])
    slacc(f"associate subjects.tsv --formula group {QUICK} --out out")
    assert answer in text_of("out")[:800]
    assert read("out/terms.tsv")["p_sites"][0] < 0.05
    assert ("stronger at A, and weaker at B" in text_of("out")) == ("opposite" in answer)


def test_the_page_holds_nothing_of_one_participant(slacc, planted, tmp_path, undrawn):
    table, _ = planted
    table.loc[3, "age"], table.loc[5, "age"] = 4321.5, np.nan
    save(table, "subjects.tsv")
    np.save("7.npy", np.load("8.npy"))
    Path("9.npy").unlink()
    options = f"--regions {tmp_path}/regions.tsv --skip-incomplete {QUICK}"
    allowed = "--allow copies --allow values --allow clusters"
    slacc(f"associate {tmp_path}/subjects.tsv {options} {allowed} --out out")
    assert not re.search(rf"s0\d\d|4321|4,321|{re.escape(str(tmp_path))}", text_of("out"))
    assert "Allowed: copies, values" in text_of("out")
    assert "s007" in Path("out/warnings.txt").read_text()


def test_a_second_run_replaces_only_its_own_files(slacc, planted, undrawn):
    slacc(f"associate subjects.tsv --regions regions.tsv {QUICK} --out out")
    Path("out/notes.txt").write_text("mine")
    slacc(f"associate subjects.tsv --distance none {QUICK} --out out")
    assert not {"networks.tsv", "connectome.tsv"} & {path.name for path in Path("out").iterdir()}
    assert Path("out/notes.txt").read_text() == "mine"
    assert "number of levels, 2 (Bonferroni)" in text_of("out")
    Path("out/edges.tsv").write_text("edited")
    assert "'edges.tsv'" in slacc(f"associate subjects.tsv {QUICK} --out out", fails=True)
    assert Path("out/edges.tsv").read_text() == "edited"


def test_one_site_without_an_effect_and_with_an_incomplete_scan(slacc, tmp_path, undrawn):
    table, _ = write_planted(tmp_path, n=40, sites=["A"], effect=0)
    save(table.assign(age=table["age"].mask(table.index == 5)), "subjects.tsv")
    slacc(f"associate subjects.tsv --skip-incomplete {QUICK} --out out")
    assert read("out/excluded.tsv")[["subject", "reason"]].values.tolist() == [
        ["s005", "age is missing"]
    ]
    text = text_of("out")
    assert "No term is clearly associated with connectivity." in text
    assert "39 participants from 1 site" in text
    assert "within sites" not in text


def test_repeated_scans_and_a_category_of_three_levels(slacc, planted, undrawn):
    table, _ = planted
    table["group"] = table["group"].mask(table.index % 10 == 0, "relative")
    again = table.head(30).assign(session=2, path=table["path"].tail(30).to_numpy())
    save(pd.concat([table.head(60).assign(session=1), again]), "subjects.tsv")
    slacc(f"associate subjects.tsv --formula group {QUICK} --out out")
    terms = read("out/terms.tsv")
    assert terms["term"].tolist() == ["group", "group[patient]", "group[relative]"]
    assert "60 participants with 90 scans" in text_of("out")
    assert "clustered by participant" in text_of("out")
    assert "were estimated from each participant's mean" in text_of("out")

    slacc(f"associate subjects.tsv --formula group+session {QUICK} --out out")
    assert read("out/terms.tsv")["estimated"].tolist()[-1] == "within participants"
    assert "Within participants: it is the change" in text_of("out")


def test_numbered_groups_and_a_group_of_one_are_stops(slacc, planted, undrawn):
    table, _ = planted
    save(table.assign(dx=np.arange(90) // 3 % 4, rare=["x", *["y"] * 89]), "subjects.tsv")
    line = f"associate subjects.tsv {QUICK} --out out --formula"
    assert "C(dx)" in slacc(f"{line} dx", fails=True)
    assert "The level 'x' of 'rare'" in slacc(f"{line} rare", fails=True)
    slacc(f"{line} C(dx) --reference dx=2")
    assert read("out/terms.tsv")["contrast"].tolist()[1:] == ["0 - 2", "1 - 2", "3 - 2"]
    assert "in dx 0 compared with dx 2" in text_of("out")


def test_the_measures_are_written_for_each_scan_and_tested(slacc, planted, undrawn):
    table, z = planted
    slacc(f"associate subjects.tsv --regions regions.tsv --measures {QUICK} --out out")
    measures = read("out/measures.tsv")
    assert measures["subject"].tolist() == table["subject"].tolist()
    first, second = np.tril_indices(12, -1)
    within, between = (z[:, (first // 4 == second // 4) == same].mean(axis=1) for same in (1, 0))
    np.testing.assert_allclose(measures["segregation"], (within - between) / within)
    np.testing.assert_allclose(measures["within_Net 1"], z[:, :6].mean(axis=1))
    tests = read("out/measure_associations.tsv").set_index(["term", "measure"])
    fit = ols("clustering ~ site + group + age", table.join(measures["clustering"])).fit()
    assert tests["effect"]["group", "clustering"] == pytest.approx(fit.params["group[T.patient]"])
    assert tests["p_fwe"]["group", "within_networks"] < 0.05
    assert "averaged over densities of 10%, 15%, 20%, 25% and 30%" in text_of("out")
    assert not Path("out/reliability.tsv").exists()


def test_the_page_keeps_the_harmonizations_exclusions_and_notes(slacc, planted, undrawn):
    table, _ = planted
    table["age"] = table["age"].mask(table.index < 2)
    table["site"] = table["site"].mask(table.index >= 84, "D")
    save(table.assign(mean_fd=np.where(table.index % 20 == 9, 0.6, 0.1)), "subjects.tsv")
    options = "--formula group+age --skip-incomplete --where mean_fd<0.5 --patterns 2 --format npy"
    slacc(f"harmonize subjects.tsv {options} --out h")
    slacc(f"associate h --where site!=D {QUICK} --out out")
    text = text_of("out")
    assert "12 further scans were excluded." in text[:400]
    assert "In the harmonization: The site 'D' has" in text
    assert (
        "Of 90 listed scans, 7 were excluded before harmonization (not meeting the condition that "
        "mean fd was below 0.5: 5; age is missing: 2). Of 83 remaining scans, 5 were excluded (not "
        "meeting the condition that site was not D)."
    ) in text
    assert "For the spectral correction, correlations were modelled as Fisher z, with 2" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("empty", "empty is a folder without a subjects.tsv"),
        ("nothing.tsv", "nothing.tsv"),
        ("subjects.tsv --formula iq", "'iq'"),
        ("subjects.tsv --formula 1", "no term to test"),
        ("subjects.tsv --permutations 10", "--permutations must be 100 or more"),
        ("subjects.tsv --permutations 1000000000", "the limit is 100,000"),
        ("subjects.tsv --formula group+site", "in the model already"),
        ("subjects.tsv --formula group+(1|subject)", "in the model already"),
        ("subjects.tsv --reference control", "--reference must be like group=control"),
        ("subjects.tsv --reference group=HC", "'group' has 'control', 'patient'"),
        ("subjects.tsv --family kin", "--family names 'kin'"),
        ("subjects.tsv --threshold 3.1", "--threshold must be a p-value"),
        ("subjects.tsv --patterns 12", "--patterns must be below the 12 regions"),
    ],
)
def test_bad_input_gets_a_clear_error(slacc, planted, line, message):
    Path("empty").mkdir()
    assert message in slacc(f"associate {line} --out out", fails=True)
    assert not Path("out").exists()


def test_the_page_says_that_it_withholds_small_cells(slacc, planted, undrawn):
    slacc(f"associate subjects.tsv --formula group {QUICK} --out out")
    assert "with fewer than 5 participants is not shown" in text_of("out")
