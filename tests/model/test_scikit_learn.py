import pickle

import numpy as np
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline

from slacc import SLACC


def test_a_pipeline_is_fitted_within_each_fold(study):
    age, metadata = study.covariates["age"], {"sites": study.sites, "covariates": study.covariates}
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(SLACC(3, formula="sex"), Ridge())
        found = cross_validate(pipeline, study.edges, age, cv=KFold(3), params=metadata)
    expected = []
    for _, rows in KFold(3).split(age):
        held_out = np.isin(np.arange(len(age)), rows)
        train, test = study.rows(~held_out), study.rows(held_out)
        model = SLACC(3, formula="sex").fit(**train.arguments)
        ridge = Ridge().fit(model.transform(**train.arguments), age[~held_out])
        expected.append(ridge.score(model.transform(**test.arguments), age[held_out]))
    assert_allclose(found["test_score"], expected)


def test_a_grid_search_scores_by_held_out_likelihood(study):
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(SLACC(), {"n_patterns": [1, 3]}, cv=KFold(3), error_score="raise")
        search.fit(study.edges, sites=study.sites, covariates=study.covariates)
    assert search.best_params_ == {"n_patterns": 3}


def test_a_fitted_model_can_go_to_a_worker_process(model, study):
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.transform(**study.arguments), model.transform(**study.arguments))
