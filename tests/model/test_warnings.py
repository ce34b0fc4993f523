"""Each input that would give a wrong result in silence is named, and clean ones are not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from designs import correlation_study
from support import lower, make_study, square

from slacc import SLACC, StudyWarning, load

N = 120
ROW, SITE = np.arange(N), np.resize(list("ABC"), N)
RNG = np.random.default_rng(5)
AGE, HALF = RNG.uniform(20, 40, N), RNG.random(N) < 0.5
DATES = pd.date_range("2019-01-01", periods=N)


def warned(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    assert all(each.category is StudyWarning for each in caught)
    return [str(each.message) for each in caught]


def fit_with(study, formula=None, **columns):
    table = study.covariates.assign(**{"age": AGE} | columns)
    return SLACC(3, formula=formula).fit(**study.but(covariates=table))


AT_FIT = {
    "'dx' differs strongly by site .*'C'": (
        "age",
        {"dx": np.where(HALF | (SITE == "C"), "ill", "well")},
    ),
    "'iq' differs strongly by site .*'B'": ("age", {"iq": AGE[::-1] + 8 * (SITE == "B")}),
    "'scanner' is nearly fixed": (
        None,
        {"scanner": np.where((SITE == "C") | (ROW < 2), "Prisma", "Trio")},
    ),
    "'years' is nearly fixed": (None, {"years": AGE[::-1] + 30 * (SITE == "C")}),
    "'HeadCoil' looks like a batch": (None, {"HeadCoil": np.where(HALF, 32, 64)}),
    "'age' holds -9999 for subject 's007'.*--na-values": (
        None,
        {"age": np.where(ROW == 7, -9999, AGE)},
    ),
    "'age' holds -1 for subject 's007'": (None, {"age": np.where(ROW == 7, -1, AGE)}),
    "'age' holds 999 for subject 's002', 's005'": (None, {"age": np.where(SITE == "C", 999, AGE)}),
    "'smoker' holds 9 for subject 's001'": (None, {"smoker": np.where(ROW == 1, 9, HALF)}),
    "'age' is 2345 for subject 's003'": (None, {"age": np.where(ROW == 3, 2345, AGE)}),
    "'age' seems to be in two units.*'B'": (None, {"age": AGE * np.where(SITE == "B", 12, 1)}),
    "'age' seems to be in two units.*'C'": (
        None,
        {"age": np.where(SITE == "C", (AGE - 30) / 6, AGE)},
    ),
    "'sex' seems coded in two ways": (None, {"sex": HALF + (SITE == "A") * 1}),
    "'sex' has the categories 'F', 'f'": (
        None,
        {"sex": np.where(HALF, "M", np.where(ROW < 20, "f", "F"))},
    ),
    "'day' looks like a date.*--formula": (None, {"day": DATES[ROW // 12].astype(str)}),
    "'scan_id' looks like an id.*--formula": (None, {"scan_id": ROW * 7}),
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
    "'age' lies far outside .* subject 's004' ": {"age": np.where(ROW == 4, 75, AGE)},
    "'age' seems to be in another unit: it runs from 24": {"age": AGE * 12},
    "'age' seems to be in another unit: it runs from -1": {"age": (AGE - 30) / 6},
    "'age' holds -99 for subject 's004'": {"age": np.where(ROW == 4, -99, AGE)},
    "'smoker' was 0 or 1 in training, and is 2": {"smoker": HALF + 1},
}


@pytest.mark.parametrize("message", AT_FIT)
def test_a_fit_names_the_column_once(study, message):
    formula, columns = AT_FIT[message]
    (found,) = warned(lambda: fit_with(study, formula, **columns))
    assert re.search(message, found)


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
    assert not warned(lambda: fit_with(study, "age", **columns, notes=np.where(HALF, "a b", None)))


@pytest.fixture(scope="module")
def saved(study, tmp_path_factory):
    fit_with(study, smoker=HALF * 1).save(path := tmp_path_factory.mktemp("saved") / "m.npz")
    return load(path)


@pytest.mark.parametrize("message", LATER)
def test_a_saved_model_names_values_unlike_its_training(study, saved, message):
    table = study.covariates.assign(age=AGE + 1, smoker=HALF * 1)
    assert not warned(lambda: saved.transform(**study.but(covariates=table)))
    (found,) = warned(
        lambda: saved.transform(**study.but(covariates=table.assign(**LATER[message])))
    )
    assert re.search(message, found)


def test_sites_that_land_in_y(study):
    for call in (SLACC(3).fit, SLACC(3).fit_transform):
        (found,) = warned(lambda call=call: call(study.edges, study.sites))
        assert "No sites were given" in found
    assert len(warned(lambda: SLACC(3).fit_transform(study.edges))) == 1
    assert not warned(lambda: SLACC(3).fit(study.edges))
    assert not warned(lambda: SLACC(3).fit_transform(study.edges, AGE, sites=study.sites))


@pytest.mark.parametrize("decimals", [15, 3])
def test_one_matrix_for_two_subjects(study, decimals):
    edges = study.edges.copy()
    edges[50] = edges[7].round(decimals)
    (found,) = warned(lambda: SLACC(3).fit(**study.but(edges=edges)))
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
    for work in (SLACC(3).fit, clean.transform):
        (found,) = warned(lambda work=work: work(**scans.arguments))
        assert "subject 's005' is grossly unlike" in found


def test_a_program_can_make_them_errors(study):
    with warnings.catch_warnings(action="error", category=StudyWarning), pytest.raises(UserWarning):
        SLACC(3).fit(study.edges, study.sites)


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


def test_a_hundred_clean_studies_raise_no_alarm():
    quick = {"harmonization": "paper", "max_iter": 16, "tol": 1e9}
    for seed in range(100):
        model = SLACC(2, formula=[None, "age + sex"][seed % 2], **quick)
        assert not warned(lambda model=model, seed=seed: model.fit(**clean_study(seed))), seed
