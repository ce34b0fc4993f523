import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests
from support import FORMULA, make_study, modelled, square

from slacc import SLACC, StudyWarning, associations, consensus_patterns, edge_associations
from slacc.harmonizing.estimator import state_of
from slacc.inference.contrasts import contrasts
from slacc.inference.patterns import (
    _tested,
    loadings_table,
    pattern_scores,
    site_links,
    variance_inflation,
)
from slacc.inference.sandwich import Units

NUMBERS = ["effect", "low", "high", "p", "q"]


def fit(data, formula=FORMULA, count=3, **options):
    return SLACC(count, formula=formula, harmonization="paper", **options).fit(**data)


def links(model, patterns, families=None, **data):
    inputs = modelled(model, **data)
    scores = pattern_scores(state_of(model), inputs, patterns)
    return site_links(state_of(model), inputs, scores, Units.of(inputs, families))


@pytest.fixture(scope="module")
def fitted(study):
    return fit(study.arguments)


@pytest.fixture(scope="module")
def frame(study, fitted):
    """The first true pattern's scores, beside the covariates."""
    scores = pattern_scores(state_of(fitted), modelled(fitted, **study.arguments), study.patterns)
    group = np.random.default_rng(1).choice(list("abc"), len(scores))
    return study.covariates.assign(y=scores[:, 0], site=study.sites, group=group)


def first_pattern(study, covariates, formula):
    data = study.but(covariates=covariates.drop(columns="y"))
    table = associations(fit(data, formula), **data, patterns=study.patterns)
    return table[table["pattern"] == 1].set_index("term")


def test_planted_slopes_are_found(study, fitted):
    table = associations(fitted, **study.arguments, patterns=study.patterns)
    assert list(table)[:8] == ["pattern", "term", *NUMBERS, "contrast"]
    assert list(table["pattern"]) == [1, 1, 2, 2, 3, 3]
    assert list(table["contrast"][:2]) == ["per unit", "M - F"]
    age = table[table["term"] == "age"]
    standard_errors = (age["high"] - age["low"]) / 4
    assert (abs(age["effect"] - [0.2, -0.1, 0]) < 3 * standard_errors).all()
    assert list(age["q"] < 0.01) == [True, True, False]
    np.testing.assert_allclose(age["q"], multipletests(age["p"], method="fdr_bh")[1])


@pytest.mark.parametrize(
    ("formula", "term", "regression", "column"),
    [
        ("age + C(sex)", "sex", "age + sex", "sex[T.M]"),
        ("age * sex", "age", "age + sex", "age"),
        ("age * sex", "sex", "age + sex", "sex[T.M]"),
        ("age * sex", "age:sex", "age * sex", "age:sex[T.M]"),
        ("age + I(age**2) + sex", "age", "age + sex", "age"),
        ("age + I(age**2)", "I(age**2)", "age + I(age**2)", "I(age ** 2)"),
        ("bs(age, df=4) + sex", "age", "age + sex", "age"),
        ("age + group", "group[c]", "age + group", "group[T.c]"),
    ],
)
def test_each_term_is_estimated_without_those_built_on_it(
    study, frame, formula, term, regression, column
):
    expected = smf.ols(f"y ~ site + {regression}", frame).fit().params[column]
    assert first_pattern(study, frame, formula)["effect"][term] == pytest.approx(expected)


def test_a_term_of_several_columns_is_tested_as_a_whole(study, frame):
    table = first_pattern(study, frame, "ns(age, df=3) + group")
    assert list(table.index) == ["ns(age, df=3)", "age", "group", "group[b]", "group[c]"]
    assert list(table["effect"].isna()) == [True, False, True, False, False]
    assert table["p"]["ns(age, df=3)"] < 0.01 < table["p"]["group"]
    renamed = first_pattern(study, frame.replace({"group": {"a": "z"}}), "ns(age, df=3) + group")
    assert renamed["p"]["group"] == pytest.approx(table["p"]["group"])


def test_too_few_participants_stop_a_test_but_not_the_table_of_a_harmonization(study, frame):
    data = study.but(covariates=frame[["age"]].assign(rare=["y"] * 3 + ["n"] * 117))
    model = fit(data, "age + rare")
    with pytest.raises(ValueError, match="--allow clusters=rare"):
        associations(model, **data)
    with warnings.catch_warnings(action="error"):
        inputs = modelled(model, **data)
        terms = contrasts(state_of(model).design, inputs.covariates, Units.of(inputs))
        _, table = _tested(state_of(model), inputs, model.patterns_, terms)
    assert table["p"].isna().tolist() == [False, True] * 3


def test_relatives_are_one_cluster(study, fitted):
    covariates = study.covariates.assign(family_id=np.arange(120) // 2)
    table = associations(fitted, **study.but(covariates=covariates), patterns=study.patterns)
    scores = pattern_scores(state_of(fitted), modelled(fitted, **study.arguments), study.patterns)
    expected = edge_associations(
        scores, sites=study.sites, covariates=covariates, formula=FORMULA, n_permutations=0
    )
    np.testing.assert_allclose(
        table.sort_values(["term", "pattern"])["p"], expected["p"], rtol=0.01
    )  # A strong pattern is widened by 0.01%.
    given = associations(
        fitted, **study.arguments, families=covariates["family_id"], patterns=study.patterns
    )
    pd.testing.assert_frame_equal(given, table)
    assert not table["p"].equals(
        associations(fitted, **study.arguments, patterns=study.patterns)["p"]
    )


@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_units_and_row_order_change_no_p_value(study, fitted, scale, shift, seed):
    order = np.random.default_rng(seed).permutation(120)
    covariates = study.covariates.assign(age=study.covariates["age"] * scale + shift).iloc[order]
    moved = associations(
        fitted, study.edges[order], sites=study.sites[order], covariates=covariates
    )
    np.testing.assert_allclose(moved["p"], associations(fitted, **study.arguments)["p"], rtol=1e-6)


def test_copies_of_a_scan_add_no_evidence(study, fitted):
    rows = np.repeat(np.arange(120), 3)
    data = {"sites": study.sites[rows], "covariates": study.covariates.iloc[rows], "subjects": rows}
    with pytest.raises(ValueError, match="--allow copies"):
        associations(fitted, study.edges[rows], **data)
    with pytest.warns(StudyWarning, match="allowed with --allow copies"):
        copied = associations(
            fitted, study.edges[rows], **data, patterns=study.patterns, allow="copies"
        )
    once = associations(fitted, **study.arguments, patterns=study.patterns)
    pd.testing.assert_frame_equal(copied[NUMBERS], once[NUMBERS])


def test_null_tests_hold_when_the_noisy_site_has_the_information(rng):
    """Each of 45 single edges is a pattern, so one study gives 45 independent tests."""
    person = np.repeat(np.arange(60), rng.integers(1, 5, 60))
    site, regions = (person < 15).astype(int), np.eye(10)
    patterns = np.column_stack([regions[a] + regions[b] for a in range(10) for b in range(a)])
    participants = pd.DataFrame({"x": rng.normal(size=60), "group": rng.choice(list("abc"), 60)})
    covariates = participants.iloc[person].assign(x=lambda table: table["x"] * (1 + site) + site)
    data = {"sites": site, "covariates": covariates, "subjects": person}
    draws = [
        (rng.normal(size=(60, 45))[person] + rng.normal(0, 0.5, (len(site), 45)))
        * (1 + 2 * site[:, None])
        for _ in range(40)
    ]
    model = fit(data | {"X": draws[0]}, "x + group", 1)
    table = pd.concat([associations(model, X, **data, patterns=patterns) for X in draws])
    assert (table["p"] < 0.05).groupby(table["term"]).mean().between(0.025, 0.075).all()
    p = pd.concat([links(model, patterns, X=X, **data) for X in draws[:8]])["site_p"]
    assert 0.02 < (p < 0.05).mean() < 0.09


def test_only_patterns_that_fit_noise_are_widened():
    data = make_study(site_effect=0).arguments
    model = fit(data, count=6)
    scores = model.latent_scores(**data, shrunk=False)
    factors = np.sort(
        variance_inflation(state_of(model), modelled(model, **data), model.patterns_, scores)
    )
    assert factors[2] < 1.01
    assert factors[3] > 1.1
    own = associations(model, **data)
    count = model.n_patterns
    order = np.roll(np.arange(count), 2)
    lengths = np.resize([-1, 1e-3, 50], count)
    moved = associations(model, **data, patterns=model.patterns_[:, order] * lengths)
    moved["effect"] *= lengths[moved["pattern"] - 1] ** 2
    moved = moved.assign(pattern=order[moved["pattern"] - 1] + 1).sort_values(["pattern", "term"])
    np.testing.assert_allclose(moved[["effect", "p", "q"]], own[["effect", "p", "q"]], rtol=1e-6)

    table = loadings_table(model.patterns_.round(4), [f"R{i}" for i in range(len(model.patterns_))])
    np.testing.assert_allclose(
        associations(model, **data, patterns=table)["p"], own["p"], atol=2e-3
    )

    # To a model that never had the weakest pattern, that pattern is foreign.
    weakest = model.patterns_[:, [model.latent_scores(**data, shrunk=False).var(axis=0).argmin()]]
    alone, foreign = (associations(m, **data, patterns=weakest) for m in (model, fit(data)))
    np.testing.assert_allclose(alone["effect"], foreign["effect"])
    assert (alone["high"] - alone["low"] > 1.04 * (foreign["high"] - foreign["low"])).all()


def test_scans_that_lack_a_pattern_are_left_out_of_its_tests(study, fitted):
    matrices, lacking = square(study.edges, 12), study.sites == "A"
    matrices[lacking, :3], matrices[lacking, :, :3] = np.nan, np.nan
    data = study.but(edges=matrices)
    model = fit(data, missing="keep")
    scores = pattern_scores(state_of(model), modelled(model, **data), study.patterns)
    assert (np.isnan(scores) == np.outer(lacking, [1, 0, 0])).all()
    table = associations(model, **data, patterns=study.patterns)
    rest = associations(fitted, **study.rows(~lacking).arguments, patterns=study.patterns)
    whole = associations(fitted, **study.arguments, patterns=study.patterns)
    np.testing.assert_allclose(table["p"], [*rest["p"][:2], *whole["p"][2:]], rtol=1e-4)


def test_a_consensus_stands_for_the_model_or_the_patterns(study, fitted):
    stable = consensus_patterns(fitted, **study.arguments, n_resamples=3)
    expected = associations(fitted, **study.arguments, patterns=stable.patterns)
    assert associations(stable, **study.arguments).equals(expected)
    assert associations(fitted, **study.arguments, patterns=stable).equals(expected)


def test_nothing_to_test_gives_an_empty_table(study, fitted):
    none, data = np.empty((12, 0)), study.but(covariates=None)
    assert associations(fitted, **study.arguments, patterns=none).shape == (0, 12)
    assert associations(fit(data, None), **data).shape == (0, 12)
    assert links(fitted, none, **study.arguments).shape == (0, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patterns": np.ones((3, 12))}, r"shape \(12, K\)"),
        ({"patterns": "stable"}, "got str"),
        ({"patterns": np.eye(12)[:, :1]}, "has no edge"),
        ({"patterns": np.ones((12, 2))}, "repeat one another"),
        ({"sites": None}, "sites is needed"),
        ({"covariates": None}, "'age', 'sex' is needed"),
        ({"subjects": ["me"] * 120}, "one participant"),
    ],
)
def test_bad_input_is_named(study, fitted, changes, message):
    with pytest.raises(ValueError, match=message):
        associations(fitted, **study.arguments | changes)


def test_the_test_of_site_allows_for_relatives(rng):
    """Each of 45 single edges is a pattern. Twins share their site and most of their variance."""
    regions, family = np.eye(10), np.arange(120) // 2
    patterns = np.column_stack([regions[a] + regions[b] for a in range(10) for b in range(a)])
    draws = rng.normal(size=(10, 60, 45))[:, family] + rng.normal(0, 0.5, (10, 120, 45))
    data = {"sites": family % 4}
    model = fit(data | {"X": draws[0]}, "", 1, allow="copies")
    for families, low, high in [(family, 0.02, 0.08), (None, 0.12, 1)]:
        p = pd.concat([links(model, patterns, families, X=X, **data) for X in draws])["site_p"]
        assert low < (p < 0.05).mean() < high


def test_the_sites_share_is_of_what_the_covariates_leave(study, fitted, frame):
    table = links(fitted, study.patterns, **study.arguments)
    full, reduced = (smf.ols(f"y ~ {FORMULA}{more}", frame).fit() for more in ("+ site", ""))
    assert table["site_share"][0] == pytest.approx(1 - full.ssr / reduced.ssr)
