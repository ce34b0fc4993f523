"""The comparison gives the same numbers in blocks and from disk, and ComBat is neuroHarmonize's."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from designs import correlation_study, count_study, without_regions
from neuroCombat.neuroCombat import aprior, bprior, it_sol
from neuroHarmonize import harmonizationLearn
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from support import lower, make_study, square

from slacc import _storage
from slacc.evaluation.baselines import fit_combat
from slacc.evaluation.compare import comparators
from slacc.evaluation.metrics import written_metrics
from slacc.evaluation.statistics import ridge
from slacc.model.design import Design


def study_of(kind, rng):
    if kind in ("counts", "sparse"):
        return replace(count_study(n=60), subjects=np.arange(60) % 30)
    scans = correlation_study(n=60, regions=12, lengths=(20, 40, 60))
    if kind == "covariance":
        matrices = (square(scans.edges, 12) + np.eye(12)) * rng.uniform(1, 2, (60, 1, 1))
        return replace(scans, edges=lower(matrices, True))
    return replace(scans, edges=without_regions(scans.edges, rng.random((60, 12)) < 0.02))


@pytest.mark.parametrize("kind", ["spectral", "covariance", "counts", "sparse"])
def test_blocks_of_a_float32_file_give_the_numbers_of_one_array(kind, rng, tmp_path, monkeypatch):
    scans = study_of(kind, rng)
    np.save(tmp_path / "edges.npy", scans.edges.astype(np.float32))
    design = Design.learn("age", scans.covariates)

    def results(edges):
        sample = replace(scans, edges=edges)
        methods = comparators(sample.rows(np.arange(60) < 45), kind, design)
        harmonized = {name: method(sample) for name, method in methods.items()}
        return harmonized, written_metrics(harmonized["covbat"], sample, kind, design, 0)

    whole, whole_metrics = results(np.load(tmp_path / "edges.npy").astype(float))
    monkeypatch.setattr(_storage, "BLOCK_VALUES", 1000)
    monkeypatch.setattr(_storage, "LARGE", 0)
    parts, metrics = results(np.load(tmp_path / "edges.npy", mmap_mode="r"))
    for name, edges in parts.items():
        assert _storage.on_disk(edges)
        # A file in float32 is harmonized in float32, and neuroHarmonize rounds covariates to it.
        assert_allclose(edges, whole[name], 0, 1e-6 * np.nanmax(np.abs(edges)))
    assert metrics == pytest.approx(whole_metrics, rel=1e-5, abs=1e-6, nan_ok=True)


def test_the_comparator_is_fitted_by_neuroharmonize(study, monkeypatch):
    learn = Mock(wraps=harmonizationLearn)
    monkeypatch.setattr("neuroHarmonize.harmonizationLearn", learn)
    fit_combat(study, Design.learn("age", study.covariates))
    assert learn.call_count == 1


@pytest.mark.parametrize("most", [0, 10**9], ids=["in blocks", "in memory"])
def test_combat_is_neuroharmonizes_and_learns_a_new_site_as_neurocombat_would(most, monkeypatch):
    monkeypatch.setattr("slacc.evaluation.baselines._MOST_IN_MEMORY", most)
    study = make_study(sites=4)
    train, new = study.rows(study.sites != "D"), study.rows(study.sites == "D")
    table = train.covariates[["age"]].assign(SITE=train.sites)
    model, expected = harmonizationLearn(train.edges, table)
    combat = fit_combat(train, Design.learn("age", train.covariates))
    assert_allclose(combat(train), expected, atol=1e-6)

    fixed = model["stand_mean"][:, 0] + np.outer(new.covariates["age"], model["B_hat"][-1])
    spreads = np.sqrt(model["var_pooled"][:, 0])
    z = (new.edges - fixed) / spreads
    means, variances = z.mean(axis=0), z.var(axis=0, ddof=1)
    priors = means.mean(), means.var(ddof=1), aprior(variances), bprior(variances)
    shifts, squares = it_sol(z.T, means, variances, *priors)
    expected = fixed + spreads * (z - shifts) / np.sqrt(squares)
    assert_allclose(combat.with_sites(new)(new), expected, atol=1e-6)


def test_the_ridge_of_inner_products_is_scikit_learns(rng):
    features, targets = rng.normal(1, 1, (30, 50)), rng.normal(3, 1, (20, 2))
    train, weights = np.arange(30) < 20, rng.uniform(0.2, 2, 20)
    expected = Ridge(7).fit(features[train], targets, weights).predict(features[~train])
    assert_allclose(ridge(features @ features.T, train, ~train, targets, weights, 7), expected)
