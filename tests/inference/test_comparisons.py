"""Reference levels, pairs of levels, standardized effects, and each group's slope."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.multitest import multipletests

from slacc import StudyWarning, edge_associations
from slacc.checking import holding
from slacc.inference.contrasts import Choices
from slacc.inference.edges import Analysis
from slacc.inference.levels import association_tables
from slacc.model.inputs import Inputs
from slacc.options import AssociationOptions

LEVELS = ["AD", "HC", "MCI"]


def study(seed=0, n=90, levels=LEVELS):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"group": np.resize(levels, n), "age": rng.uniform(50, 80, n)})
    table["sex"] = rng.choice(["f", "m"], n)
    return {"X": rng.normal(size=(n, 15)), "sites": np.arange(n) * 2 // n, "covariates": table}


def fitted(data, formula, edge=0):
    table = data["covariates"].assign(y=data["X"][:, edge], site=data["sites"])
    return ols(f"y ~ C(site) + {formula}", table).fit(cov_type="HC2")


def tables_of(data, formula, graphs=None, subjects=None, **choices):
    inputs = Inputs.of(data["X"], data["sites"], data["covariates"], False, subjects, True)
    regions = pd.DataFrame({"name": range(6), "network": [*"aaabbb"]})
    with holding():
        analysis = Analysis(inputs, formula, None, Choices(**choices), 199)
        return association_tables(analysis, regions, AssociationOptions(), {}, graphs)


def test_each_pair_is_the_contrast_of_statsmodels():
    data = study()
    table = edge_associations(
        **data, formula="group + age", reference={"GROUP": "hc"}, pairwise=True, n_permutations=0
    )
    assert table.attrs["contrasts"] == {
        "group": "all 2 columns",
        "group[AD]": "AD - HC",
        "group[MCI]": "MCI - HC",
        "group[MCI - AD]": "MCI - AD",
        "age": "per unit",
    }
    first = table.groupby("term").first()
    fit = fitted(data, "group + age")
    for term, weights in {"AD": [-1, 0], "MCI": [-1, 1], "MCI - AD": [0, 1]}.items():
        expected = fit.t_test([0, 0, *weights, 0])
        row = first.loc[f"group[{term}]"]
        assert [row["effect"], row["statistic"]] == pytest.approx(
            [expected.effect.item(), expected.tvalue.item()]
        )
        assert row["standardized"] == pytest.approx(row["effect"] / np.sqrt(fit.scale))
    per_sd = fit.params["age"] * data["covariates"]["age"].std() / np.sqrt(fit.scale)
    assert first["standardized"]["age"] == pytest.approx(per_sd)
    cohens_f = np.sqrt(fitted(data, "age").ssr / fit.ssr - 1)
    assert first["standardized"]["group"] == pytest.approx(cohens_f)
    np.testing.assert_allclose(
        table["p"],
        stats.f.sf(
            table["statistic"] ** np.where(table["term"] == "group", 1, 2),
            table["df_effect"],
            table["df_error"],
        ),
    )
    pairs = table[table["term"].str.contains("[", regex=False)]
    np.testing.assert_allclose(pairs["q"], multipletests(pairs["p"], method="fdr_bh")[1])


@given(st.sampled_from(LEVELS), st.sampled_from(["group", "group * age", "sex * group"]))
def test_with_all_pairs_the_reference_changes_no_p_value(reference, formula):
    data = study() | {"formula": formula, "pairwise": True, "n_permutations": 99}
    tables = edge_associations(**data), edge_associations(**data, reference={"group": reference})
    for column in ("p", "q", "p_fwe"):
        np.testing.assert_allclose(*(np.sort(each[column]) for each in tables), rtol=1e-6)


def test_categories_without_main_effects_are_compared_with_the_first_cell():
    data = study()
    table = edge_associations(**data, formula="sex:group", n_permutations=0)
    assert table.attrs["contrasts"]["sex[m]:group[HC]"] == "in m, in HC - f:AD"
    data["covariates"]["cell"] = data["covariates"]["sex"] + data["covariates"]["group"]
    expected = fitted(data, "cell").params["cell[T.mHC]"]
    assert table.groupby("term")["effect"].first()["sex[m]:group[HC]"] == pytest.approx(expected)


def test_a_terms_comparisons_are_corrected_together():
    """The least p-value of 10 pairs should be uniform. Corrected apart, its mean is about 0.12."""
    options = {"formula": "group", "pairwise": True, "n_permutations": 99}
    draws = (edge_associations(**study(seed, 100, [*"abcde"]), **options) for seed in range(40))
    least = [table.query("term != 'group'")["p_fwe"].min() for table in draws]
    assert np.mean(least) == pytest.approx(0.5, abs=0.14)  # 3 standard errors
    tables = tables_of(study(0, 100, [*"abcde"]), "group", pairwise=True)
    connectome = tables["connectome.tsv"]
    np.testing.assert_allclose(
        connectome["p_fwe"], np.minimum(connectome["p"] * [1, *[10] * 10], 1)
    )


def test_each_groups_slope_is_that_of_statsmodels():
    data = study()
    table = data["covariates"]
    data["X"][:, 0] += 0.2 * table["age"] * (table["group"] == "MCI")
    tables = tables_of(data, "group * age + sex", reference={"group": "HC"})
    slopes = tables["slopes.tsv"].query("term == 'group[MCI]:age' and name == '1 - 0'")
    fit = fitted(data, "group + group:age + sex")
    assert slopes["group"].tolist() == ["HC", "AD", "MCI"]
    names = [f"group[{group}]:age" for group in slopes["group"]]
    np.testing.assert_allclose(slopes["effect"], fit.params[names], rtol=1e-6)
    np.testing.assert_allclose(slopes["statistic"], fit.tvalues[names], rtol=1e-6)

    points = tables["slope_points.tsv"].query("term == 'group:age' and level == 'edge'")
    for group, own in points.groupby("group"):
        line = np.polyfit(own["x"].astype(float), own[["adjusted", "fitted"]], 1)
        np.testing.assert_allclose(line[:, 0], line[:, 1], rtol=1e-5)
        assert line[0, 0] == pytest.approx(fit.params[f"group[{group}]:age"])


@pytest.mark.parametrize("visits", [[1, 2], ["first", "second"]])
def test_each_groups_change_is_its_paired_difference(rng, visits):
    person = np.tile(np.arange(40), 2)
    table = pd.DataFrame({"visit": np.repeat(visits, 40), "ill": person % 2})
    X = 3 * rng.normal(size=(40, 15))[person] + rng.normal(size=(80, 15))
    X[41::2, 0] += 5
    data = {"X": X, "sites": person // 20, "covariates": table}
    slopes = tables_of(data, "visit * ill", subjects=person)["slopes.tsv"].query("name == '1 - 0'")
    change = X[40:, 0] - X[:40, 0]
    assert slopes["group"].tolist() == ["0", "1"]
    np.testing.assert_allclose(slopes["effect"], [change[::2].mean(), change[1::2].mean()])


@pytest.mark.parametrize("formula", ["group * I(age > 60)", "group * bs(age)", "age * sex * group"])
def test_only_a_product_of_two_plain_columns_has_slopes(formula):
    slopes = tables_of(study(), formula).get("slopes.tsv", {"term": []})
    assert {term.count(":") for term in slopes["term"]} == ({1} if "sex" in formula else set())


def icc_of(rng, person):
    """The participants have a variance of 3 and their scans of 1, whatever the sites add."""
    sites = person % 3
    y = 3**0.5 * rng.normal(size=600)[person] + rng.normal(size=len(person)) + 10 * sites
    graphs = pd.DataFrame({"y": y, "lacking": np.where(sites, y, np.nan)})
    table = pd.DataFrame({"age": rng.normal(size=600)[person]})
    data = {"X": rng.normal(size=(len(person), 15)), "sites": sites, "covariates": table}
    icc = tables_of(data, "age", graphs, person)["reliability.tsv"].set_index("measure")["icc"]
    return icc, graphs.assign(site=sites, person=person)


def test_the_icc_is_that_of_a_nested_analysis_of_variance(rng):
    icc, table = icc_of(rng, np.repeat(np.arange(30), 2))
    for name in ("y", "lacking"):
        site, person = (
            ols(f"{name} ~ C({by})", table.dropna(subset=name)).fit() for by in ("site", "person")
        )
        between = (site.ssr - person.ssr) / (site.df_resid - person.df_resid)
        assert icc[name] == pytest.approx((between - person.scale) / (between + person.scale))
    icc, _ = icc_of(rng, np.repeat(np.arange(600), rng.integers(1, 5, 600)))
    assert icc["y"] == pytest.approx(0.75, abs=0.05)


def test_a_category_of_many_levels_is_only_adjusted_for():
    data = study(n=200, levels=[f"school {k}" for k in range(25)]) | {"n_permutations": 0}
    with pytest.warns(StudyWarning, match="'group' has 24 columns"):
        table = edge_associations(**data, formula="group + age")
    assert table["effect"][0] == pytest.approx(fitted(data, "group + age").params["age"])
    assert set(table["term"]) == {"age"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": {"group": "CN"}}, "'CN', but 'group' has 'AD', 'HC', 'MCI'"),
        ({"reference": {"age": 60}}, r"categories are 'group', 'sex'.* C\(age\)"),
        ({"reference": "HC"}, "reference must be like"),
        ({"formula": "C(group, Treatment('HC'))"}, "--reference group=HC"),
        ({"formula": "C(group, Treatment(reference='HC'))"}, "--reference group=HC"),
        ({"formula": "relevel(factor(group), ref='HC')"}, "--reference group=HC"),
        ({"formula": "group + (1|subject)"}, "in the model already"),
        ({"formula": "group + Site"}, "Leave 'Site' out: it is in the model already"),
        (study(levels=[*"abcdefghijk"]) | {"pairwise": True}, "55 comparisons .* limit is 45"),
    ],
)
def test_bad_input_gets_the_remedy(change, message):
    with pytest.raises(ValueError, match=message):
        edge_associations(**study() | change)
