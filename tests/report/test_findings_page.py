"""The page of `slacc associate`, in a browser."""

import subprocess
import sys

import pytest
from browsing import assert_nothing_overflows, opened
from planted import write_planted

pytestmark = pytest.mark.browser
AWKWARD = '<b>$x^$</b>&"' + "W" * 40 + " {}"
# Each study, the command's options, and the number of figures in the section of `group`.
CASES = {
    "awkward names": (
        {"label": AWKWARD, "sites": [AWKWARD.format(k) for k in "ABC"]},
        "--regions regions.tsv --patterns 2",
        6,
    ),
    "one site and no regions": ({"sites": ["A"]}, "--patterns 0", 1),
    "no finding": ({"effect": 0}, "--regions regions.tsv --patterns 0", 2),
    "no finding and no regions": ({"effect": 0}, "--patterns 0", 1),
    "weak finding": ({"effect": 0.018}, "--regions regions.tsv --patterns 0", 3),
    "weak finding and no regions": ({"effect": 0.033}, "--patterns 0", 2),
    "no regions": ({}, "--patterns 2 --measures", 4),
    "400 regions": ({"n": 45, "n_regions": 400}, "--regions regions.tsv --patterns 0", 5),
}


@pytest.mark.parametrize("case", CASES)
def test_the_page_opens_with_the_answer_and_fits(tmp_path, case):
    study, options, n_figures = CASES[case]
    write_planted(tmp_path, **study)
    line = f"associate subjects.tsv --formula group --permutations 199 --out out {options}"
    subprocess.run([sys.executable, "-m", "slacc", *line.split()], cwd=tmp_path, check=True)
    with opened(tmp_path / "out/report.html", 1280) as page:
        verdict = page.locator(".verdict")
        answers = {
            "no finding": "No term is clearly",
            "weak finding": "evidence for group is weak.",
        }
        expected = answers.get(case.removesuffix(" and no regions"), "associated with group.")
        assert expected in verdict.inner_text()
        assert page.locator("#terms article").bounding_box()["y"] < 400
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        drawn = page.evaluate("[...document.images].map(i => i.naturalWidth > 0 && i.alt !== '')")
        assert drawn == [True] * n_figures
        has_forest = page.locator("img[alt^='A forest plot']").count() > 0
        assert has_forest == (not case.startswith(("no finding", "one site")))
        assert has_forest == page.locator(".selection").is_visible()
        assert page.locator("b").count() == 0
        if case == "awkward names":
            assert AWKWARD.format("Net 1") in page.locator("#terms article").inner_text()
        assert_nothing_overflows(page)
        page.set_viewport_size({"width": 375, "height": 800})
        assert verdict.bounding_box()["y"] < 800
        assert_nothing_overflows(page)


@pytest.mark.parametrize("slope", [0.015, 0])
def test_an_interaction_shows_each_groups_slope(tmp_path, slope):
    table, _ = write_planted(tmp_path)
    write_planted(tmp_path, effect=slope * (table[["age"]].to_numpy() - 40))
    line = "associate subjects.tsv --formula group*age --permutations 199 --patterns 0 --out out"
    subprocess.run([sys.executable, "-m", "slacc", *line.split()], cwd=tmp_path, check=True)
    with opened(tmp_path / "out/report.html", 375) as page:
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.locator("#term-3 img[alt^='A plot of the scans']").is_visible()
        rows = page.locator("#term-3 table", has_text="slopes.tsv").locator("tbody tr")
        assert [row.split()[0] for row in rows.all_inner_texts()] == ["control", "patient"]
        assert ("+0.01" in rows.last.inner_text()) == bool(slope)
        assert_nothing_overflows(page)
