import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.formula.api import ols
from statsmodels.stats.multitest import multipletests

from slacc import StudyWarning, edge_associations
from slacc.connectivity.edges import Layout

pytestmark = pytest.mark.filterwarnings("error::slacc.StudyWarning")

NUMBERS = ["effect", "low", "high", "p", "q", "p_fwe"]


def study(n=60, n_edges=10, seed=0):
    rng = np.random.default_rng(seed)
    sites = np.array(["A", "B", "C"])[np.arange(n) % 3]
    covariates = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, n),
            "sex": rng.choice(["f", "m"], n),
            "group": rng.choice(["a", "b", "c"], n),
        }
    )
    X = rng.normal(size=(n, n_edges)) + rng.normal(size=(3, n_edges))[np.arange(n) % 3]
    return {"X": X, "sites": sites, "covariates": covariates}


def fitted(data, edge, formula):
    table = data["covariates"].assign(y=data["X"][:, edge], site=data["sites"])
    return ols(f"y ~ C(site) + {formula}", table).fit()


def assert_matches(row, fit, name):
    """Compare the effect and its HC2 error. The interval and p must share one t distribution."""
    assert row["effect"] == pytest.approx(fit.params[name])
    error = fit.HC2_se[name]
    freedom = special.stdtridf(0.975, (row["high"] - row["effect"]) / error)
    assert 4 < freedom <= fit.df_resid
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(row["effect"]) / error, freedom))


def test_effects_and_errors_are_those_of_statsmodels():
    data = study()
    formula = "age + sex + group"
    table = edge_associations(**data, formula=formula, n_permutations=0)
    names = {"age": "age", "sex": "sex[T.m]", "group[b]": "group[T.b]", "group[c]": "group[T.c]"}
    terms = {term: rows.reset_index() for term, rows in table.groupby("term")}
    for edge in range(10):
        fit = fitted(data, edge, formula)
        for term, name in names.items():
            assert_matches(terms[term].loc[edge], fit, name)
    assert terms["group"]["effect"].isna().all()
    np.testing.assert_allclose(
        terms["age"]["q"], multipletests(terms["age"]["p"], 0.05, "fdr_bh")[1]
    )
    assert table["p_fwe"].isna().all()
    assert table.attrs["contrasts"]["sex"] == "m - f"


def test_terms_beside_an_interaction_have_type_ii_tests():
    data = study()
    table = edge_associations(**data, formula="age * sex", n_permutations=0)
    first = table.groupby("term").first()
    assert_matches(first.loc["age"], fitted(data, 0, "age + sex"), "age")
    assert_matches(first.loc["sex"], fitted(data, 0, "age + sex"), "sex[T.m]")
    assert_matches(first.loc["age:sex"], fitted(data, 0, "age * sex"), "age:sex[T.m]")


def test_rows_follow_the_terms_and_then_the_edges():
    data = study(n_edges=6)
    covariates = data["covariates"][["sex", "age"]]
    table = edge_associations(data["X"], covariates=covariates, n_permutations=20)
    assert list(table.columns[:9]) == ["term", "region_1", "region_2", *NUMBERS]
    assert table["term"].tolist() == ["sex"] * 6 + ["age"] * 6
    assert table["region_1"].tolist() == [2, 3, 3, 4, 4, 4] * 2
    assert table["region_2"].tolist() == [1, 1, 2, 1, 2, 3] * 2

    matrices = Layout(4).matrices(data["X"])
    matrices[:, range(4), range(4)] = np.inf  # the Fisher z of 1
    named = edge_associations(matrices, covariates=covariates, n_permutations=20, regions=[*"wxyz"])
    pd.testing.assert_frame_equal(named[NUMBERS], table[NUMBERS])
    assert named["region_1"][:6].tolist() == [*"xyyzzz"]


def test_each_edge_is_tested_in_the_scans_that_have_it():
    data = study(n=90)
    X = data["X"]
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    X[data["sites"] == "B", 1] = np.nan
    X[data["covariates"]["sex"] == "m", 2] = np.nan
    table = edge_associations(**data, formula="age + sex", n_permutations=50)
    assert_matches(table.loc[0], fitted(data, 0, "age + sex"), "age")
    assert_matches(table.loc[13], fitted(data, 3, "age + sex"), "sex[T.m]")
    for edge, formula in [(1, "age + sex"), (2, "age")]:
        rows = ~np.isnan(X[:, edge])
        part = {name: values[rows] for name, values in data.items()}
        assert_matches(table.loc[edge], fitted(part, edge, formula), "age")
    assert table.index[table["p_fwe"].isna()].tolist() == [12]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("subjects", [None, np.arange(60) // 2])
def test_edges_that_cannot_be_tested_are_nan_and_cost_the_others_nothing(dtype, subjects):
    data = study() | {"subjects": subjects, "formula": "age", "n_permutations": 50}
    X = data.pop("X").astype(dtype)
    alone = edge_associations(X[:, :6], **data)
    X[:, 6] = 0
    X[:, 7] = 0.1
    X[:, 8] = np.where(data["sites"] == "A", 0.3, 0.7)
    X[:, 9] = np.nan
    table = edge_associations(X, **data)
    assert table.loc[6:, NUMBERS].isna().all(axis=None)
    pd.testing.assert_frame_equal(table[:6], alone)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_edge_that_separates_the_groups_perfectly_is_reported(dtype):
    data = study()
    data["X"][:, 0] = data["covariates"]["sex"] == "m"
    data["X"] = data["X"].astype(dtype)
    first = (
        edge_associations(**data, formula="sex + age", n_permutations=199).groupby("term").nth(0)
    )
    assert first["effect"][0] == pytest.approx(1)
    assert 0 < first["p"][0] <= first["q"][0] < 1e-100
    assert first["p_fwe"][0] == 1 / 200
    assert np.isnan(first["p"][10])  # Sex leaves nothing for age to explain.


@pytest.mark.filterwarnings("ignore::slacc.StudyWarning")
@given(st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_the_unit_of_one_edge_changes_no_p_value(scale, shift):
    data = study() | {"formula": "age + group", "n_permutations": 99}
    expected = edge_associations(**data)
    data["X"][:, 3] = (data["X"][:, 3] + shift) * scale
    table = edge_associations(**data, allow=["copies", "region-order"])
    np.testing.assert_allclose(table[["p", "p_fwe"]], expected[["p", "p_fwe"]], rtol=1e-6)


def test_the_result_is_the_same_for_any_number_of_jobs_and_from_disk(tmp_path, capsys):
    data = study(n=120, n_edges=Layout(70).n_edges) | {"formula": "age", "n_permutations": 100}
    table = edge_associations(**data)
    np.save(tmp_path / "edges.npy", data.pop("X"))
    mapped = np.load(tmp_path / "edges.npy", mmap_mode="r")
    again = edge_associations(mapped, **data, n_jobs=2, verbose=True)
    pd.testing.assert_frame_equal(again, table, check_exact=True)
    assert "3/3" in capsys.readouterr().err
    assert not edge_associations(mapped, **data, random_state=1)["p_fwe"].equals(table["p_fwe"])


def test_a_planted_effect_is_found_family_wise():
    rng = np.random.default_rng(0)
    sites = np.arange(400) % 4
    group = 1.0 * (rng.random(400) < np.where(sites % 2, 0.8, 0.2))
    X = rng.normal(size=(400, 780)) + rng.normal(size=(4, 780))[sites]
    X[:, :20] += 0.7 * group[:, None]
    covariates = pd.DataFrame({"group": group})
    table = edge_associations(X, sites=sites, covariates=covariates, n_permutations=499)
    assert (table["p_fwe"][:20] < 0.05).mean() >= 0.7
    assert (table["p_fwe"][20:] < 0.05).sum() <= 1


def null_study(design, rng):
    """Return a study in which `x` has no effect, and `z` has a large one."""
    counts = rng.integers(1, 5, 60)
    if design in ("single", "noisy site", "missing", "small group", "twins"):
        counts = np.ones(120, int)
    subjects = np.repeat(np.arange(len(counts)), counts)
    sites = rng.integers(3, size=len(subjects)) if design == "travelling" else subjects % 3
    x = 1.0 * (rng.random(len(counts))[subjects] < np.where(subjects % 3, 0.2, 0.8))
    X = rng.normal(size=(len(subjects), 45)) + 2 * rng.normal(size=(len(counts), 45))[subjects]
    if design == "visit":
        x = 1.0 * pd.Series(subjects).duplicated().to_numpy()
    elif design == "patients scanned more":
        x = 1.0 * (counts[subjects] > 2)
    elif design == "noisy site":
        x = rng.normal(size=120) * np.where(sites, 1, 3)
        X[sites == 0] *= 3
    elif design == "small group":
        x = 1.0 * (subjects < 15)
        X[:15] *= 2
    elif design == "twins":
        sites, x = sites[subjects // 2], x[subjects // 2]
        X += 3 * rng.normal(size=(60, 45))[subjects // 2]
    elif design == "missing":
        X[(x == 0) & (rng.random(120) < 0.7), :40] = np.nan
    z = x + 2 * x.std() * rng.normal(size=len(counts))[subjects]
    X += 3 * z[:, None] + rng.normal(size=(3, 45))[sites]
    covariates = pd.DataFrame({"x": x, "z": z})
    if design == "twins":
        covariates["family_id"] = subjects // 2
    return {"X": X, "sites": sites, "covariates": covariates, "subjects": subjects}


@pytest.mark.filterwarnings("ignore::slacc.StudyWarning")
@pytest.mark.parametrize(
    "design",
    [
        *("single", "noisy site", "small group", "twins", "missing"),
        *("repeated", "travelling", "visit", "patients scanned more"),
    ],
)
def test_false_positives_are_as_rare_as_promised(design):
    rng = np.random.default_rng(0)
    tables = [
        edge_associations(
            **null_study(design, rng),
            n_permutations=49,
            random_state=draw,
            allow=["copies", "coding", "values"],
        )[:45]
        for draw in range(30)
    ]
    assert 0.03 < np.mean([table["p"] < 0.05 for table in tables]) < 0.07
    # The least family-wise p-value of a draw should be uniform. The bounds are 3 standard errors.
    assert 0.35 < np.mean([table["p_fwe"].min() for table in tables]) < 0.68


def two_visits(rng):
    """60 participants, of whom the 40 with the strongest first edge return. Also returns who."""
    own = 5 * rng.normal(size=(60, 45))
    own = own[np.argsort(-own[:, 0])]
    subjects, visit = np.r_[:60, :40], np.repeat([0, 1], [60, 40])
    age = rng.uniform(20, 60, 60)[subjects] + 2 * visit
    covariates = pd.DataFrame({"visit": visit, "age": age, "group": subjects % 2})
    X = own[subjects] + 2 * rng.normal(size=(100, 45))
    return {"X": X, "covariates": covariates, "subjects": subjects, "n_permutations": 199}


@pytest.mark.parametrize("formula", ["visit", "visit + group"])
def test_with_dropouts_a_change_is_found_as_a_paired_test_finds_it(rng, formula):
    data = two_visits(rng)
    X = data["X"]
    X[60:, 1] += 3
    data["covariates"] = data["covariates"][formula.split(" + ")]
    table = edge_associations(**data)[:45]
    np.testing.assert_allclose(table["p"], stats.ttest_rel(X[60:], X[:40]).pvalue, rtol=1e-6)
    assert table.index[table["p_fwe"] < 0.05].tolist() == [1]
    assert table.attrs["estimated"]["visit"] == "within participants"


def test_a_visit_is_adjusted_for_the_age_that_rises_with_it(rng):
    data = two_visits(rng)
    data["X"] += 3 * data["covariates"][["age"]].to_numpy()
    table = edge_associations(**data)
    assert table.groupby("term")["effect"].mean()[["visit", "age"]].tolist() == pytest.approx(
        [0, 3], abs=0.2
    )
    assert table.query("term == 'visit'")["p_fwe"].min() > 0.05


def test_a_group_is_not_confounded_by_who_came_back_nor_by_the_visit(rng):
    data = two_visits(rng)
    table = data["covariates"].assign(group=1 * (data["subjects"] % 3 == 0))
    X = data["X"] + 50 * table[["visit"]].to_numpy()
    found = edge_associations(**data | {"X": X, "covariates": table[["group", "visit"]]})
    y = X[:, 0] - (X[60:, 0] - X[:40, 0]).mean() * table["visit"]
    means = table.assign(y=y).groupby(data["subjects"]).mean()
    assert found["effect"][0] == pytest.approx(
        ols("y ~ group", means).fit().params["group"], abs=1e-3
    )


def test_if_only_patients_come_back_their_first_scans_are_compared_with_the_controls(rng):
    data = two_visits(rng)
    table = data["covariates"].assign(group=1 * (data["subjects"] < 40))[["group", "visit"]]
    X = rng.normal(size=(100, 45))
    found = edge_associations(**data | {"X": X, "covariates": table})[:45]
    first = edge_associations(X[:60], covariates=table[["group"]][:60])
    # The slope of the visit is estimated too, and the intervals must allow for that.
    np.testing.assert_allclose(found[["low", "high"]], first[["low", "high"]], atol=0.005)


def test_age_has_one_effect_within_participants_and_another_between_them(rng):
    data = two_visits(rng)
    table = data["covariates"] = data["covariates"][["age"]]
    table = table.assign(y=data["X"][:, 0], person=data["subjects"])
    within = edge_associations(**data)
    assert within["effect"][0] == pytest.approx(
        ols("y ~ C(person) + age", table).fit().params["age"]
    )
    between = edge_associations(**data, between=["age"])
    assert_matches(between.loc[0], ols("y ~ age", table.groupby("person").mean()).fit(), "age")
    assert between.attrs["estimated"] == {"age": "between participants"}

    # Days later, nobody has aged enough to show it.
    data["covariates"] = table[["age"]] - 1.99 * (np.arange(100) >= 60)[:, None]
    assert edge_associations(**data).attrs["estimated"] == between.attrs["estimated"]
    assert edge_associations(**data, within=["age"]).attrs["estimated"] == within.attrs["estimated"]


def test_twins_who_share_a_term_count_as_one_and_their_column_is_used_unasked():
    data = study()
    pairs = data["covariates"][["age"]][:30]
    X, family = data["X"], np.tile(np.arange(30), 2)
    twins = pairs.iloc[family].reset_index(drop=True)
    expected = edge_associations((X[:30] + X[30:]) / 2, covariates=pairs, n_permutations=0)
    given = edge_associations(X, covariates=twins, families=family, n_permutations=0)
    # A standardized effect is in the spread of single participants, and not in that of pairs.
    pd.testing.assert_frame_equal(given[NUMBERS], expected[NUMBERS])
    for name in ("Family_ID", "Mother_ID"):
        named = edge_associations(X, covariates=twins.assign(**{name: family}), n_permutations=0)
        pd.testing.assert_frame_equal(named, given)


def test_participants_without_a_family_are_unrelated():
    data = study() | {"formula": "age", "n_permutations": 99}
    table = edge_associations(**data, families=[None, "", np.nan] * 20)
    pd.testing.assert_frame_equal(table, edge_associations(**data))


@pytest.mark.parametrize("name", ["family", "family_history"])
def test_a_category_is_not_taken_for_the_families(name):
    data = study()
    data["covariates"] = data["covariates"][["sex"]].set_axis([name], axis=1)
    assert set(edge_associations(**data, n_permutations=0)["term"]) == {name}


def test_too_few_clusters_are_a_stop():
    data = study() | {"formula": "age + rare", "n_permutations": 99}
    data["covariates"]["rare"] = np.arange(60) < 9
    edge_associations(**data)
    data["families"] = np.where(np.arange(60) < 9, np.arange(60) // 3, np.arange(60))
    with pytest.raises(ValueError, match=r"Too few independent .*'rare'.* --allow clusters=rare"):
        edge_associations(**data)
    with pytest.warns(StudyWarning, match="allowed with --allow clusters=rare"):
        assert edge_associations(**data, allow="clusters=rare")["p"].notna().all()


def test_the_covariates_and_the_scans_are_checked():
    data = study(n_edges=190) | {"formula": "age", "n_permutations": 0}
    data["covariates"].loc[:2, "age"] = -9999
    data["X"][7] = data["X"][8]
    with pytest.raises(ValueError, match=r"(?s)--allow copies.*--allow values=age"):
        edge_associations(**data)


def test_an_unusual_scan_gets_a_note_that_is_true_of_a_test():
    data = study(n_edges=190) | {"formula": "age", "n_permutations": 0}
    data["X"][7] *= 30
    with pytest.warns(StudyWarning, match="row 7 is grossly unlike .* It is tested with them"):
        table = edge_associations(**data)
    assert table["effect"][0] == pytest.approx(fitted(data, 0, "age").params["age"])


def test_a_column_that_differs_with_a_term_gets_a_note_unless_site_explains_that(rng):
    data = study(n=120) | {"formula": "sex + age", "n_permutations": 0}
    table = data["covariates"]
    table["age"] += 20 * (data["sites"] == "A")
    table["months"] = (table["age"] * 12).round()
    table["code"] = 1 + (table["sex"] == "m")
    table["mean_fd"] = rng.gamma(6, 0.012, 120) + 0.1 * (data["sites"] == "A")
    edge_associations(**data)
    table["mean_fd"] += 0.05 * (table["sex"] == "m")
    with pytest.warns(StudyWarning, match=r"Head motion \('mean_fd'\) differs with 'sex'"):
        edge_associations(**data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariates": None}, "no term to test"),
        ({"formula": "height"}, "height"),
        ({"formula": ["age"]}, "formula must be text"),
        ({"n_permutations": -1}, "n_permutations"),
        ({"n_permutations": 10**9}, "the limit is 100,000"),
        ({"families": [1, 2]}, "families has 2 entries"),
        ({"between": ["iq"]}, "between names 'iq'"),
        ({"between": ["age"], "within": ["age"]}, "in both"),
        ({"formula": "age", "within": ["age"]}, "nothing to test: 'age'"),
        ({"random_state": 0.5}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"regions": ["a", "b"]}, "2 names, but X has 5 regions"),
        ({"subjects": ["s"] * 60}, "one participant"),
        ({"covariates": pd.DataFrame({"coil": np.arange(60) % 3})}, "fixed within each site"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        edge_associations(**study() | change)


def test_the_docstring_example_runs():
    import doctest

    from slacc.inference import edges

    result = doctest.testmod(edges)
    assert result.attempted
    assert not result.failed
