from types import SimpleNamespace

import bct
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from statsmodels.formula.api import ols

from slacc.checking import holding
from slacc.connectivity.edges import Layout
from slacc.inference.edges import Analysis, edge_associations
from slacc.inference.levels import association_tables
from slacc.inference.permutations import largest_components
from slacc.model.inputs import Inputs
from slacc.options import AssociationOptions

LAYOUT = Layout(12)
NETWORKS = ["front"] * 5 + ["back"] * 5 + ["alone", ""]


def among(regions):
    return np.isin(LAYOUT.pairs[0], regions) & np.isin(LAYOUT.pairs[1], regions)


def study(seed=0, size=1.5):
    """Patients have stronger edges among regions 0 to 3, and weaker ones among 3 to 5."""
    rng = np.random.default_rng(seed)
    sites = np.repeat(["A", "B", "C"], 40)
    covariates = pd.DataFrame({"age": rng.normal(size=120), "patient": np.arange(120) % 2})
    X = rng.normal(size=(120, 66)) + np.repeat(rng.normal(size=(3, 66)), 40, axis=0)
    X += size * np.outer(covariates["patient"], 1.0 * among([0, 1, 2, 3]) - among([3, 4, 5]))
    return {"X": X, "sites": sites, "covariates": covariates, "n_permutations": 199}


def fitted(data, y, rows=slice(None)):
    table = data["covariates"].assign(y=y, site=data["sites"])[rows]
    return ols("y ~ C(site) + age + patient", table).fit()


def tables_of(X, sites, covariates, n_permutations, subjects=None, networks="", **options):
    """Return the tables by their stems, with the edges in their own order."""
    inputs = Inputs.of(X, sites, covariates, False, subjects, keep_missing=True)
    ids = pd.RangeIndex(1, inputs.layout.n_regions + 1)
    regions = pd.DataFrame({"name": ids, "network": networks}, ids)
    options = SimpleNamespace(**vars(AssociationOptions()) | options)
    with holding():
        analysis = Analysis(inputs, None, n_flips=n_permutations)
        tables = association_tables(analysis, regions, options, {})
    order = ["term", "region_1", "region_2"]
    tables["edges.tsv"] = tables["edges.tsv"].sort_values(order, ignore_index=True)
    return SimpleNamespace(**{name[:-4]: table for name, table in tables.items()})


@pytest.fixture(scope="module")
def tables():
    return tables_of(**study(), networks=NETWORKS)


def test_the_edges_are_those_of_the_public_function(tables):
    expected = edge_associations(**study())
    pd.testing.assert_frame_equal(tables.edges[expected.columns], expected)


def test_increases_and_decreases_form_separate_components(tables):
    found = tables.components.query("p_fwe < 0.02")
    assert found.loc[:, :"n_regions"].to_numpy().tolist() == [
        ["patient", 1, "increase", 6, 4],
        ["patient", 2, "decrease", 3, 3],
    ]
    numbers = tables.edges.query("term == 'patient'")["component"]
    assert ((numbers == 1) == among([0, 1, 2, 3])).all()


def test_the_components_are_those_of_bctpy(rng):
    """In two equal groups, the robust t is the pooled one."""
    layout, patient = Layout(20), np.arange(40) < 20
    X = rng.normal(size=(40, 190)) + np.outer(patient, np.arange(190) % 23 == 0)
    found = tables_of(X, None, pd.DataFrame({"patient": patient}), 999, threshold=0.05)
    stacks = [layout.matrices(X[rows]).T for rows in (patient, ~patient)]
    _, labels, _ = bct.nbs_bct(*stacks, stats.t.isf(0.025, 38), k=1, tail="right")
    labels = layout.edges(labels)
    ours = np.where(found.edges["effect"] > 0, found.edges["component"], 0)
    assert len(set(labels)) > 2
    assert ((ours[:, None] == ours) == (labels[:, None] == labels)).all()
    assert ((ours > 0) == (labels > 0)).all()


def test_the_largest_component_of_each_permutation_is_counted_in_edges():
    # Edges 0, 1 and 2 are a triangle, and edge 9 joins regions 3 and 4.
    graph = np.array([0, 0, 0, 0, 2, 3, 3])
    edge = np.array([0, 1, 2, 9, 0, 1, 9])
    flipped = SimpleNamespace(passed=np.c_[graph, edge], maxima=np.zeros((1, 3)))
    assert largest_components(Layout(5), [flipped]).tolist() == [3, 1, 0]


def test_components_of_noise_are_seldom_significant():
    least = []
    for seed in range(20):
        found = tables_of(**study(seed, size=0), threshold=0.2, distance="none").components
        least += found.groupby("term")["p_fwe"].min().tolist()
    assert 0.4 < np.mean(least) < 0.7


def test_a_pair_of_networks_is_tested_as_the_mean_of_its_edges(tables):
    data = study()
    rows = tables.networks.query("term == 'patient'")
    assert sorted(rows[["network_1", "network_2", "n_edges"]].to_numpy().tolist()) == [
        ["alone", "back", 5],
        ["alone", "front", 5],
        ["back", "back", 10],
        ["back", "front", 25],
        ["front", "front", 10],
    ]
    fit = fitted(data, data["X"][:, among(range(5))].mean(axis=1))
    assert rows["effect"].iloc[0] == pytest.approx(fit.params["patient"])
    width = rows["high"].iloc[0] - rows["low"].iloc[0]
    assert width / fit.HC2_se["patient"] == pytest.approx(2 * stats.t.isf(0.025, 115), rel=0.01)


def test_lacking_a_strong_edge_does_not_weaken_a_network():
    data = study(size=0)
    data["X"][:, 0] += 50
    data["X"][1::4, 0] = np.nan  # in half of the patients
    rows = tables_of(**data, networks=NETWORKS).networks.query("term == 'patient'")
    rows = rows.query("network_1 == network_2 == 'front'")
    assert abs(rows["effect"].iloc[0]) < 0.2


@pytest.mark.parametrize("distance", ["euclidean", "correlation", "manhattan"])
def test_the_pseudo_f_is_that_of_the_dense_formula(distance):
    data = study()
    distances = squareform(pdist(data["X"], distance.replace("manhattan", "cityblock")))
    squares = 2 * distances if distance == "correlation" else distances**2
    centre = np.eye(120) - 1 / 120
    gower = -centre @ squares @ centre / 2
    design = fitted(data, 0.0).model.exog
    full = design @ np.linalg.pinv(design)
    reduced = design[:, :-1] @ np.linalg.pinv(design[:, :-1])
    expected = np.vdot(full - reduced, gower) / np.vdot(np.eye(120) - full, gower) * 115
    table = tables_of(**data, distance=distance).connectome.set_index("term")
    assert table["pseudo_f"]["patient"] == pytest.approx(expected)
    assert table["p"]["patient"] == 1 / 200


def test_with_one_varying_edge_the_connectome_has_about_that_edges_p():
    data = study(size=0) | {"n_permutations": 4999}
    data["X"][:, 1:] = 0
    found = tables_of(**data)
    np.testing.assert_allclose(found.connectome["p"], found.edges["p"].dropna(), atol=0.03)


def test_each_site_has_its_own_regression(tables):
    data = study()
    rows = tables.sites.query("term == 'patient' and level == 'component' and name == '1'")
    y = data["X"][:, among([0, 1, 2, 3])].mean(axis=1)
    assert rows["site"].tolist() == ["A", "B", "C"]
    for row in rows.itertuples():
        fit = fitted(data, y, data["sites"] == row.site)
        assert row.effect == pytest.approx(fit.params["patient"])
        assert (row.high - row.effect) / fit.HC2_se["patient"] == pytest.approx(2.03, abs=0.02)
        assert row.n_scans == 40


def test_each_finding_is_repeated_without_each_site(tables):
    data = study()
    rows = tables.left_out.query("term == 'patient'")
    assert not rows["carries"].any()
    found = tables.edges.query("term == 'patient' and p_fwe < 0.05")
    assert (rows["level"] == "edge").sum() == 3 * len(found)
    row = rows.query("name == '2 - 1' and site == 'B'").iloc[0]
    fit = fitted(data, data["X"][:, 0], data["sites"] != "B")
    assert row["effect"] == pytest.approx(fit.params["patient"])


def test_an_effect_at_one_site_only_is_heterogeneous_and_carried_by_that_site():
    data = study(size=0)
    data["X"][1:40:2, :6] += 3
    found = tables_of(**data)
    first = found.agreement.query("term == 'patient'").iloc[0]
    assert first["p_heterogeneity"] == first["p_sites"] == 1 / 200
    assert first["i2"] > 0.8
    carried = found.left_out.query("term == 'patient'").groupby("site")["carries"].mean()
    assert carried.to_dict() == {"A": 1, "B": 0, "C": 0}


def test_effects_that_cancel_are_found():
    data = study(size=0)
    data["X"][1:40:2, 0] += 2
    data["X"][41:80:2, 0] -= 2
    edges = tables_of(**data).edges.query("term == 'patient'").reset_index()
    assert edges["p"][0] > 0.05
    assert edges.index[edges["p_sites"] < 0.05].tolist() == [0]


def test_sites_of_unequal_variance_with_one_effect_seldom_differ():
    least, strongest = [], []
    for seed in range(80):
        data = study(seed, size=0)
        data["X"][:40] *= 3
        data["X"] += 2 * data["covariates"][["age"]].to_numpy()
        subjects = np.arange(120) // 2 if seed % 2 else None
        found = tables_of(**data, distance="none", subjects=subjects)
        least += found.edges.groupby("term")["p_sites"].min().tolist()
        strongest += found.agreement["p_heterogeneity"].tolist()
    assert 0.4 < np.mean(least) < 0.7
    assert np.mean(np.array(strongest) < 0.05) < 0.075


@pytest.mark.parametrize("subjects", [None, np.arange(120) // 2])
def test_a_site_that_lacks_a_level_still_compares_the_others(subjects):
    data = study()
    group = np.array([*"abc"])[np.arange(120) // 2 % 3]
    group[(data["sites"] == "A") & (group == "c")] = "a"
    data["covariates"] = pd.DataFrame({"group": group})
    sites = tables_of(**data, subjects=subjects).sites.query("site == 'A'")
    assert sites.groupby("term")["p"].count().clip(0, 1).to_dict() == {"group[b]": 1, "group[c]": 0}


def test_without_permutations_or_findings_the_tables_keep_their_columns(tables):
    data = study(size=0) | {"n_permutations": 0}
    empty = tables_of(**data, threshold=1e-9, distance="none")
    assert empty.components.empty
    assert not {"networks", "connectome"} & set(vars(empty))
    for name in ("components", "sites", "agreement", "left_out"):
        assert list(getattr(empty, name).columns) == list(getattr(tables, name).columns)
