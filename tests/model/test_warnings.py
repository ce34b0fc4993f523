"""Each input that would give a wrong result in silence is named, and clean ones are not."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import correlation_study
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hypergeom
from support import lower, make_study, square

from slacc import SLACC, StudyWarning, load
from slacc.checks.covariates import rare_spellings
from slacc.checks.sites import exact_tail
from slacc.checks.study import of_table
from slacc.exceptions import InputError

N = 120
ROW, SITE = np.arange(N), np.resize(list("ABC"), N)
RNG = np.random.default_rng(5)
AGE, HALF = RNG.uniform(20, 40, N), RNG.random(N) < 0.5
DATES = pd.date_range("2019-01-01", periods=N)


def said(work):
    """The stops, each of which ends with its flag, or else the notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            work()
        except InputError as error:
            return list(error.problems)
    assert all(each.category is StudyWarning for each in caught)
    return [str(each.message) for each in caught]


def fit_with(study, formula=None, **columns):
    table = study.covariates.assign(**{"age": AGE} | columns)
    return SLACC(3, formula=formula).fit(**study.but(covariates=table))


SCANNER = np.where((SITE == "C") | (ROW < 2), "Prisma", "Trio")
SCALE = RNG.integers(1, 7, N)
ILL_AT_C = np.where(HALF | (SITE == "C"), "ill", "well")
# What is said, up to the flag if it is a stop; the formula; and the columns.
AT_FIT = {
    "'dx' differs strongly by site .*'C'.* left-out=dx$": ("age", {"dx": ILL_AT_C}),
    "left-out=has_ADHD$": ("age", {"has_ADHD": 1 * (ILL_AT_C == "ill")}),
    "'arm' differs strongly .* left-out=arm$": (
        "age",
        {"arm": np.where(ILL_AT_C == "ill", "ASD", "healthy control")},
    ),
    "'iq' differs strongly by site .*'B'.*formula.$": (
        "age",
        {"iq": AGE[::-1] + 8 * (SITE == "B")},
    ),
    "'age_group' differs .*formula.$": ("age", {"age_group": ILL_AT_C}),
    "'subtype' differs .*formula.$": (
        "dx",
        {"dx": ILL_AT_C, "subtype": np.where(SITE == "C", "severe", ILL_AT_C)},
    ),
    "'scanner' seems to describe .* confounded=scanner$": (None, {"scanner": SCANNER}),
    "'years' is nearly fixed.*usual.$": ("years", {"years": AGE[::-1] + 30 * (SITE == "C")}),
    "'HeadCoil' looks like a batch": (None, {"HeadCoil": np.where(HALF, 32, 64)}),
    "'age' holds -9999 for subject 's007'.*--na-values.* values=age$": (
        None,
        {"age": np.where(ROW == 7, -9999, AGE)},
    ),
    "'age' holds -1 for subject 's007'": (None, {"age": np.where(ROW == 7, -1, AGE)}),
    "'age' holds 999 for subject 's002', 's005'": (None, {"age": np.where(SITE == "C", 999, AGE)}),
    "'smoker' holds 9 for subject 's001'": (None, {"smoker": np.where(ROW == 1, 9, HALF)}),
    "--na-values=777,999 ": (None, {"income": np.where(ROW < 4, 777 + 222 * (ROW % 2), SCALE)}),
    "--na-values=-3,-1 ": (None, {"alcohol": np.where(ROW < 8, 2 * (ROW % 2) - 3, SCALE)}),
    "'days' holds -3 and -1": (None, {"days": np.where(ROW < 8, 2 * (ROW % 2) - 3, SCALE - 1)}),
    "'pain' holds -1 ": (None, {"pain": np.where(ROW < 8, -1, SCALE - 1)}),
    "'bmi' holds -4 ": (None, {"bmi": np.where(ROW < 3, -4, AGE[::-1])}),
    "'mood' holds 9 ": (None, {"mood": np.where(ROW < 6, 9, np.minimum(SCALE, 5))}),
    "'age' is 2345 for subject 's003'.* values=age$": (
        None,
        {"age": np.where(ROW == 3, 2345, AGE)},
    ),
    "'age' is 240 for": (None, {"age": np.where(ROW == 3, 240, AGE)}),
    "'rating' is 55 for": (None, {"rating": np.where(ROW == 3, 55, SCALE)}),
    "'age' seems to be in two units.*'B'.* coding=age$": (
        None,
        {"age": AGE * np.where(SITE == "B", 12, 1)},
    ),
    "'age' seems to be in two units.*'C'": (
        None,
        {"age": np.where(SITE == "C", (AGE - 30) / 6, AGE)},
    ),
    "'sex' seems coded in two ways.* coding=sex$": (None, {"sex": HALF + (SITE == "A") * 1}),
    "'sex' has the categories 'F', 'f'.* spelling=sex$": (
        None,
        {"sex": np.where(HALF, "M", np.where(ROW < 20, "f", "F"))},
    ),
    "'sex' has a rare spelling.*'Femal' .1 of them. beside 'Female'": (
        None,
        {"sex": np.where(ROW == 3, "Femal", np.where(HALF, "Male", "Female"))},
    ),
    "'icv' differs strongly by site: at 'B'": ("icv", {"icv": AGE[::-1] + 10 * (SITE == "B")}),
    "'marker' differs strongly by site: at 'C'": (
        "marker",
        {"marker": AGE[::-1] - 10 * (SITE == "C")},
    ),
    "'day' looks like a date.*--formula": (None, {"day": DATES[ROW // 12].astype(str)}),
    "'scan_id' looks like an id.* identifier=scan_id$": (None, {"scan_id": ROW * 7}),
    r"Write C\(dx\).* categories=dx$": ("age + dx", {"dx": SCALE % 3}),
    "level 'HD' of 'dx' .* few=dx$": ("dx", {"dx": np.where(ROW < 2, "HD", "well")}),
    "level 'a:F' of 'kind:sex'": (
        "kind * sex",
        {
            "kind": np.where(ROW < 9, "a", "b"),
            "sex": np.where((ROW > 1) & HALF | (ROW > 1) & (ROW < 9), "M", "F"),
        },
    ),
    "of 'dose' has fewer than 3": ("dose", {"dose": np.where(ROW < 2, ROW + 1, 0)}),
}
CLEAN = {
    "numbered groups without a formula": (None, {"dx": SCALE % 3}),
    "numbered groups as categories": ("C(dx)", {"dx": SCALE % 3}),
    "two numbered groups": ("dx", {"dx": 1 + HALF}),
    "a graded severity": ("disease_stage", {"disease_stage": SCALE}),
    "other patients at each site": ("C(dx)", {"dx": HALF * (1 + ROW % 3)}),
    "a symmetric scale": ("mood", {"mood": SCALE % 5 - 2}),
    "a symmetric scale without zero": ("mood", {"mood": np.array([-2, -1, 1, 2])[SCALE % 4]}),
    "effect coding": ("arm", {"arm": SCALE % 3 - 1}),
    "a few left-handers": ("hand", {"hand": np.where(ROW < 5, -100, 40 + 10 * SCALE)}),
    "a long tail": ("crp", {"crp": RNG.lognormal(0, 1.5, N)}),
}
REFUSED = {
    "'when' looks like a date": {"when": DATES},
    "'code' looks like an id or remarks": {"code": [f"x{i}" for i in ROW]},
    "'notes' looks like remarks": {"notes": np.where(ROW < 4, "moved a lot", None)},
    "'sex' seems coded in two ways": {
        "sex": np.where(SITE == "A", np.where(HALF, "w", "h"), np.where(HALF, "F", "M"))
    },
}
LATER = {
    "'age' lies far outside .* subject 's004' .*range=age$": {"age": np.where(ROW == 4, 75, AGE)},
    "'age' lies far outside .* subjects.$": {"age": np.where(ROW == 4, 55, AGE)},
    "'age' seems to be in another unit: it runs from 24": {"age": AGE * 12},
    "'age' seems to be in another unit: it runs from -1": {"age": (AGE - 30) / 6},
    "'age' holds -99 for subject 's004'": {"age": np.where(ROW == 4, -99, AGE)},
    "'smoker' was 0 or 1 in training, and is 2": {"smoker": HALF + 1},
}


@pytest.mark.parametrize("message", AT_FIT)
def test_a_fit_names_the_column_once(study, message):
    formula, columns = AT_FIT[message]
    (found,) = said(lambda: fit_with(study, formula, **columns))
    assert re.search(message, found)


@pytest.mark.parametrize("design", CLEAN)
def test_an_ordinary_column_raises_no_alarm(study, design):
    formula, columns = CLEAN[design]
    assert not said(lambda: fit_with(study, formula, **columns))


def test_numbered_groups_are_categories_by_default(study):
    assert fit_with(study, dx=SCALE % 3).covariate_names_[-2:] == ["C(dx)[1]", "C(dx)[2]"]


def test_a_stop_can_be_allowed_and_the_model_does_not_keep_that(study, tmp_path):
    arguments = study.but(covariates=study.covariates.assign(age=np.where(ROW == 3, 345, AGE)))
    with pytest.warns(StudyWarning, match="allowed with --allow values=age"):
        SLACC(3, allow="values=age").fit(**arguments).save(tmp_path / "m.npz")
    assert load(tmp_path / "m.npz").allow is None


@pytest.mark.parametrize("y", [AGE, np.log(AGE), AGE > 30, HALF, np.column_stack([ROW, HALF])])
def test_an_outcome_may_not_be_kept(study, y):
    arguments = study.but(covariates=pd.DataFrame({"age": AGE, "ill": np.where(HALF, "y", "n")}))
    (found,) = said(lambda: SLACC(3).fit(**arguments, y=y))
    assert "--allow outcome=" in found
    assert not said(lambda: SLACC(3, formula="").fit(**arguments, y=y))


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(study, message):
    with pytest.raises(ValueError, match=f"^The column {message}"):
        fit_with(study, **REFUSED[message])


def test_columns_that_are_left_out_rightly_raise_no_alarm(study):
    columns = {
        "scanner": np.where(SITE == "C", "Prisma", "Trio"),
        "when": DATES,
        "iq": -9999 * HALF,
    }
    assert not said(lambda: fit_with(study, "age", **columns, notes=np.where(HALF, "a b", None)))


@pytest.fixture(scope="module")
def saved(study, tmp_path_factory):
    fit_with(study, smoker=HALF * 1).save(path := tmp_path_factory.mktemp("saved") / "m.npz")
    return load(path)


@pytest.mark.parametrize("message", LATER)
def test_a_saved_model_names_values_unlike_its_training(study, saved, message):
    table = study.covariates.assign(age=AGE + 1, smoker=HALF * 1)
    assert not said(lambda: saved.transform(**study.but(covariates=table)))
    (found,) = said(lambda: saved.transform(**study.but(covariates=table.assign(**LATER[message]))))
    assert re.search(message, found)


def test_sites_that_land_in_y(study):
    for call in (SLACC(3).fit, SLACC(3).fit_transform):
        (found,) = said(lambda call=call: call(study.edges, study.sites))
        assert "No sites were given" in found
    assert len(said(lambda: SLACC(3).fit_transform(study.edges))) == 1
    assert not said(lambda: SLACC(3).fit(study.edges).latent_scores(study.edges))
    (found,) = said(lambda: SLACC(3).fit(study.edges).transform(study.edges))
    assert "No sites were given" in found
    assert not said(lambda: SLACC(3).fit_transform(study.edges, AGE, sites=study.sites))


@pytest.mark.parametrize("decimals", [15, 3])
def test_one_matrix_for_two_subjects(study, decimals):
    edges = study.edges.copy()
    edges[50] = edges[7].round(decimals)
    (found,) = said(lambda: SLACC(3).fit(**study.but(edges=edges)))
    assert "given twice: for subject 's007', 's050'" in found


CORRUPT = {
    "noise": lambda edges: np.random.default_rng(0).normal(0, 2, len(edges)),
    "another unit": lambda edges: 100 * edges,
    "one wild edge": lambda edges: np.where(np.arange(len(edges)) == 9, 50, edges),
    "empty": lambda edges: 0 * edges,
    "shuffled regions": lambda edges: lower(
        square(edges, 24)[np.ix_(*[np.arange(24) * 5 % 24] * 2)]
    ),
}


@pytest.mark.parametrize("fault", CORRUPT)
def test_a_scan_unlike_the_rest(fault):
    scans = correlation_study(n=90, lengths=(150, 200, 250))
    clean = SLACC(3).fit(**scans.arguments)
    scans.edges[5] = CORRUPT[fault](scans.edges[5])
    model = SLACC(3)
    for work in (model.fit, clean.transform):
        (found,) = said(lambda work=work: work(**scans.arguments))
        assert "subject 's005' is grossly unlike" in found
    others = scans.rows(np.arange(90) != 5).arguments
    np.testing.assert_array_equal(model.transform(**others), SLACC(3).fit_transform(**others))


def test_a_program_can_make_them_errors(study):
    with warnings.catch_warnings(action="error", category=StudyWarning), pytest.raises(UserWarning):
        SLACC(3).fit(study.edges, sites=np.where(ROW < 5, "small", SITE))


def clean_study(seed):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(sites := rng.integers(3, 21)), rng.integers(8, 30, sites))
    n, base = len(site), make_study(n=len(site), sites=1, seed=seed)
    table = base.covariates.assign(
        age=(base.covariates["age"] + rng.normal(0, 3, sites)[site]).clip(lower=5).round(1),
        iq=rng.normal(100, 15, n).round(),
        motion=rng.lognormal(-2, 0.5, n),
        hand=rng.choice(["left", "right"], n, p=[0.15, 0.85]),
        episodes=rng.poisson(2, n),
    )
    edges = (
        base.edges * rng.uniform(0.8, 1.25, sites)[site, None]
        + rng.normal(0, 0.2, (sites, 66))[site]
    )
    return {"X": edges, "sites": site, "covariates": table}


@pytest.mark.full
def test_a_hundred_clean_studies_raise_no_alarm():
    quick = {"harmonization": "paper", "max_iter": 16, "tol": 1e9}
    for seed in range(100):
        model = SLACC(2, formula=[None, "age + sex"][seed % 2], **quick)
        assert not said(lambda model=model, seed=seed: model.fit(**clean_study(seed))), seed


def test_sites_that_recruit_differently_raise_no_alarm(study):
    assert not said(lambda: fit_with(study, age=AGE + 10 * (SITE == "B")))
    narrow_band = np.where(SITE == "B", 38 + AGE[::-1] / 10, AGE[::-1])
    assert not said(lambda: fit_with(study, "score", score=narrow_band))
    assert not said(lambda: fit_with(study, "age", session=ROW % np.where(SITE == "B", 10, 2)))
    assert said(lambda: fit_with(study, "age", session=1 + (SITE == "B")))


def test_one_biased_scanner_among_many_is_named(rng):
    sites = np.repeat(np.arange(16), 25).astype(str)
    table = pd.DataFrame({"eTIV": rng.normal(1500, 100, 400) + 170 * (sites == "11")})
    (found,) = of_table(table, sites, np.arange(400), "eTIV")
    assert "'eTIV' differs strongly by site: at '11'" in found


@given(st.lists(st.integers(0, 200), min_size=4, max_size=4).filter(any))
def test_the_exact_test_is_fishers(cells):
    found, total, drawn = cells[0], cells[0] + cells[1], cells[0] + cells[2]
    exact = hypergeom(sum(cells), total, drawn)
    expected = min(exact.cdf(found), exact.sf(found - 1))
    assert exact_tail(found, sum(cells), total, drawn) == pytest.approx(expected, rel=1e-9)


def test_left_out_columns_share_one_note_with_the_biological_ones_first(study):
    columns = {f"func_qc{k}": AGE[::-1] + (20 + k) * (SITE == "A") for k in range(10)}
    columns |= {"iq": AGE[::-1] + 8 * (SITE == "B"), "X": np.argsort(np.argsort(SITE))}
    (found,) = said(lambda: fit_with(study, "age", **columns))
    assert re.search(r"column 'iq' .* holds for 'func_qc.* and 7 more columns", found)


@pytest.mark.parametrize(
    ("rare", "common", "alike"),
    [
        *((rare, "Female", True) for rare in ("Femal", "Femael", "Famale", "F", "fem", "Female,")),
        ("F.", "F", True),
        ("Controls", "Control", True),
        ("NYUU", "NYU", True),
        ("Zurich", "Zürich", True),
        ("Male", "Female", False),
        ("F", "M", False),
        ("EMCI", "MCI", False),
        ("amyloid+", "amyloid-", False),
        ("SiteB", "SiteA", False),
        ("CMU_b", "CMU_a", False),
        ("Leuven_2", "Leuven_1", False),
        ("Bipolar II", "Bipolar I", False),
        ("atypical", "typical", False),
    ],
)
def test_a_rare_spelling_is_told_from_another_category(rare, common, alike):
    assert bool(list(rare_spellings([rare] + 20 * [common], "It"))) == alike
    assert not list(rare_spellings(15 * [rare] + 20 * [common], "It"))


def test_a_rare_spelling_of_a_site_comes_ahead_of_its_small_size(study):
    sites = np.where(ROW < 2, "Bostn", np.where(HALF, "Boston", "Leiden"))
    spelling, small = said(lambda: SLACC(3).fit(**study.but(sites=sites)))
    assert "'site' has a rare spelling" in spelling
    assert small.endswith("--allow few=Bostn")


def test_a_small_site_is_counted_in_people_unless_they_travel():
    table, sites = pd.DataFrame(index=range(40)), np.repeat(["A", "B"], 20)
    (found,) = of_table(table, sites, np.append(np.arange(20), 20 + np.arange(20) % 4), None)
    assert "'B' has few participants to learn from (4)" in found
    assert not list(of_table(table, sites, np.arange(40) % 4, None))


NEW = SITE == "C"
ILL = np.where(HALF, "patient", "control")
# The formula, a column's name, and its values at the training sites (if any) and at the new site.
NEW_SITES = {
    "patients after controls": ("", "group", "control", "patient"),
    "patients after both": ("", "group", ILL, "patient"),
    "patients as a number": ("", "dx", 0, 1),
    "a third group as a number": ("", "dx", HALF + 1, 3),
    "patients after no such column": ("", "diagnosis", None, "ASD"),
    "children, left out": ("", "age", AGE, AGE / 2),
    "children, in the formula": ("age", "age", AGE, 10 + AGE / 5),
    "older people, far beyond the range": ("age", "age", AGE, 35 + AGE / 1.5),
    "a scanner that measures heads too large": ("icv", "icv", AGE, AGE + 8),
}


def model_and_new_site(study, folder, formula, name, before, after):
    table = pd.DataFrame({name: np.where(NEW, after, after if before is None else before)})
    train = replace(study, covariates=table.iloc[:, : int(before is not None)]).rows(~NEW)
    SLACC(3, formula=formula, unknown_sites="learn").fit(**train.arguments).save(folder / "m.npz")
    return load(folder / "m.npz"), replace(study, covariates=table).rows(NEW).arguments


@pytest.mark.parametrize("design", NEW_SITES)
def test_a_new_site_unlike_the_training_is_named(study, tmp_path, design):
    model, new = model_and_new_site(study, tmp_path, *NEW_SITES[design])
    for work in (model.add_sites, model.transform):
        (found,) = said(lambda work=work: work(**new))
        assert repr(NEW_SITES[design][1]) in found
        assert "'C'" in found


@pytest.mark.parametrize(
    "design",
    [
        ("", "group", "control", "Control"),
        ("", "group", ILL, ILL),
        ("group", "group", ILL, "patient"),
        ("", "diagnosis", None, "healthy control"),
        ("", "scanner", "Trio", "Prisma"),
        ("", "age", AGE, AGE),
        ("age", "age", AGE, 33 + AGE / 10),
    ],
)
def test_a_new_site_that_can_be_learned_raises_no_alarm(study, tmp_path, design):
    model, new = model_and_new_site(study, tmp_path, *design)
    assert not said(lambda: model.add_sites(**new))


def test_a_new_site_of_few_people_is_named(study):
    model = SLACC(3).fit(**study.rows(~NEW).arguments)
    (found,) = said(lambda: model.add_sites(**study.rows(NEW & (ROW < 15)).arguments))
    assert "'C' has few participants to learn from (5)" in found


def test_a_model_remembers_no_subjects_value(study, tmp_path):
    columns = {"weight": 2.5 * AGE, "code": [f"x{i}y" for i in ROW]}
    columns["illness"] = np.where(ROW < 6, "porphyria", "asthma")
    model = SLACC(3, formula="").fit(
        study.edges, covariates=pd.DataFrame(columns), subjects=np.where(ROW < 6, 0, ROW)
    )
    model.save(tmp_path / "m.npz")
    remembered = json.loads(str(np.load(tmp_path / "m.npz")["header"]))["profiles"]["columns"]
    assert remembered == {
        "weight": {"count": N, "mean": round(2.5 * AGE.mean()), "sd": round(2.5 * AGE.std())},
        "illness": {"count": N, "levels": {"asthma": 114}},
    }


def test_a_model_holds_no_ones_value_as_a_knot(study, tmp_path):
    odd = replace(study, covariates=pd.DataFrame({"age": AGE})).rows(ROW > 2)
    SLACC(3, formula="bs(age, df=6)").fit(**odd.arguments).save(tmp_path / "m.npz")
    (knots,) = json.loads(str(np.load(tmp_path / "m.npz")["header"]))["design"]["states"].values()
    assert not np.isin(knots, AGE).any()
    assert knots[0][0] < AGE[3:].min() < AGE[3:].max() < knots[0][-1]


def test_explaining_one_column_keeps_the_error_of_another_with_a_similar_name(study):
    with pytest.raises(ValueError, match="'note' looks like remarks") as raised:
        fit_with(study, note="no problem", note_count=np.ones(N) * np.nan)
    assert "'note_count' is missing" in str(raised.value)
    assert "constant" not in str(raised.value)


@pytest.mark.parametrize(("name", "lowest"), [("age", 20), ("age", 0.5), ("pack_years", 20)])
def test_zero_is_a_code_only_where_it_cannot_be_meant(study, name, lowest):
    values = np.random.default_rng(0).uniform(lowest, 60, 120).round(1)
    values[[3, 50, 70]] = 0
    arguments = study.but(covariates=pd.DataFrame({name: values}))
    if (name, lowest) == ("age", 20):
        with pytest.raises(ValueError, match="holds 0 for"):
            SLACC(3).fit(**arguments)
    else:
        assert SLACC(3).fit(**arguments).coef_.size
