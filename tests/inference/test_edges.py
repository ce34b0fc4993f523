import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from slacc import StudyWarning, edge_associations
from slacc.connectivity.edges import Layout
from slacc.inference.permutations import (
    Effect,
    Shuffles,
    SignFlips,
    null_statistics,
)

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


def fitted(data, edge, formula, **options):
    table = data["covariates"].assign(y=data["X"][:, edge], site=data["sites"])
    return ols(f"y ~ C(site) + {formula}", table).fit(**options)


def assert_matches(row, fit, name):
    expected = [fit.params[name], *fit.conf_int().loc[name], fit.pvalues[name]]
    np.testing.assert_allclose(row[NUMBERS[:4]].to_numpy(float), expected, rtol=1e-7)


def test_effects_intervals_and_p_values_are_those_of_statsmodels():
    data = study()
    formula = "age + sex + group"
    table = edge_associations(**data, formula=formula, n_permutations=0)
    names = {"age": "age", "sex": "sex[T.m]", "group[b]": "group[T.b]", "group[c]": "group[T.c]"}
    terms = {term: rows.reset_index() for term, rows in table.groupby("term")}
    for edge in range(10):
        fit = fitted(data, edge, formula)
        for term, name in names.items():
            assert_matches(terms[term].loc[edge], fit, name)
        assert terms["group"]["p"][edge] == pytest.approx(anova_lm(fit, typ=2)["PR(>F)"]["group"])
    assert terms["group"]["effect"].isna().all()
    np.testing.assert_allclose(
        terms["age"]["q"], multipletests(terms["age"]["p"], 0.05, "fdr_bh")[1]
    )
    assert table["p_fwe"].isna().all()
    assert table.attrs["contrasts"]["sex"] == "m - f"


def test_terms_beside_an_interaction_have_type_ii_tests():
    data = study()
    table = edge_associations(**data, formula="age * sex", n_permutations=0)
    expected = anova_lm(fitted(data, 0, "age * sex"), typ=2)["PR(>F)"]
    for term, p in table.groupby("term")["p"].first().items():
        assert p == pytest.approx(expected[term])


def test_rows_follow_the_terms_and_then_the_edges():
    data = study(n_edges=6)
    covariates = data["covariates"][["sex", "age"]]
    table = edge_associations(data["X"], covariates=covariates, n_permutations=20)
    assert list(table.columns) == ["term", "region_1", "region_2", *NUMBERS]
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


@pytest.mark.parametrize("flip", [False, True])
def test_null_statistics_are_those_of_refitting_rearranged_residuals(flip):
    rng = np.random.default_rng(0)
    site = np.arange(30) // 15
    design = np.column_stack([site == 0, site == 1, rng.normal(size=(30, 3))])
    basis = np.linalg.qr(design)[0]
    y = rng.normal(size=(30, 1)) + design[:, 2:4].sum(axis=1, keepdims=True)
    residuals = y - basis @ (basis.T @ y)
    length = np.linalg.norm(residuals)
    effect = Effect(basis[:, 3:], basis[:, 3:].T @ y / length, np.array([25 / 2]))
    person = np.arange(30) // 3
    scheme = SignFlips(person, 5, rng) if flip else Shuffles(site, person, 5, rng)
    [(_, _, statistics, _)] = null_statistics(scheme, basis, residuals / length, [effect])

    table = pd.DataFrame(design[:, 1:], columns=[*"sabc"]).assign(y=y)
    reduced = ols("y ~ s + a", table).fit()
    for draw in range(5):
        if flip:
            moved = reduced.resid * scheme.signs[draw, person]
        else:
            moved = reduced.resid.to_numpy()[np.argsort(scheme.orders[draw])]
        fit = ols("y ~ s + a + b + c", table.assign(y=reduced.fittedvalues + moved)).fit()
        assert statistics[draw, 0] == pytest.approx(fit.f_test("b = 0, c = 0").fvalue)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9)), min_size=1, max_size=30))
def test_permutations_move_whole_participants_and_keep_each_scan_at_its_site(scans):
    site, person = (pd.factorize(np.array(each))[0] for each in zip(*scans, strict=True))
    for order in Shuffles(site, person, 5, np.random.default_rng(0)).orders:
        assert sorted(order) == list(range(len(scans)))
        assert (site[order] == site).all()
        assert len(set(zip(person, person[order], strict=True))) == len(set(person))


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
    if design in ("single", "noisy site", "missing"):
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
    elif design == "missing":
        X[(x == 0) & (rng.random(120) < 0.7), :40] = np.nan
    z = x + 2 * x.std() * rng.normal(size=len(counts))[subjects]
    X += 3 * z[:, None] + rng.normal(size=(3, 45))[sites]
    covariates = pd.DataFrame({"x": x, "z": z})
    return {"X": X, "sites": sites, "covariates": covariates, "subjects": subjects}


@pytest.mark.filterwarnings("ignore:.*robust standard errors")
@pytest.mark.parametrize(
    "design",
    ["single", "noisy site", "missing", "repeated", "travelling", "visit", "patients scanned more"],
)
def test_false_positives_are_as_rare_as_promised(design):
    rng = np.random.default_rng(0)
    tables = [
        edge_associations(**null_study(design, rng), n_permutations=49, random_state=draw)[:45]
        for draw in range(50)
    ]
    assert 0.03 < np.mean([table["p"] < 0.05 for table in tables]) < 0.07
    # The least family-wise p-value of a draw should be uniform.
    assert 0.38 < np.mean([table["p_fwe"].min() for table in tables]) < 0.66


def test_a_change_between_two_visits_is_found_as_a_paired_test_finds_it():
    from scipy.stats import ttest_rel

    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(30), 2)
    covariates = pd.DataFrame({"visit": np.tile([0, 1], 30)})
    X = 5 * rng.normal(size=(30, 45))[subjects] + rng.normal(size=(60, 45))
    X[1::2, 0] += 2
    table = edge_associations(X, covariates=covariates, subjects=subjects, n_permutations=199)
    np.testing.assert_allclose(table["p"], ttest_rel(X[1::2], X[::2]).pvalue, rtol=1e-6)
    assert table["p_fwe"][0] < 0.02


def test_a_term_that_rests_on_a_noisy_site_gets_robust_errors_and_a_warning():
    data = null_study("noisy site", np.random.default_rng(0))
    with pytest.warns(StudyWarning, match="'x'.* robust standard errors"):
        table = edge_associations(**data, n_permutations=0)
    low, high = fitted(data, 0, "x + z", cov_type="HC2").conf_int().loc["x"]
    assert 1 < (table["high"][0] - table["low"][0]) / (high - low) < 1.15  # t against normal


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariates": None}, "no term to test"),
        ({"formula": "height"}, "height"),
        ({"formula": ["age"]}, "formula must be text"),
        ({"n_permutations": -1}, "n_permutations"),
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
