"""The prediction's steps, from the subjects table to the files that a user reads."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from steps import call
from support import (
    checked_config,
    read,
    run_cohort,
    save,
    small_config,
    snakemake,
    write_study,
)

from slacc.exceptions import InputError
from slacc.pipeline import evaluate_steps

NAME = "+group {$x$}"


def write_outcomes(folder):
    table, correlations = write_study(folder, n=60, sites="ABC")
    strength = pd.Series(correlations[:, 0, 1]).groupby(table["site"]).rank(pct=True)
    table[NAME] = np.where(strength > 0.5, "patient", "control")
    table.loc[:3, NAME] = ""
    save(table, folder / "subjects.tsv")
    return table


def run_steps(folder, name, **study):
    """Predict one outcome, with more folds than sites. Returns the tables by name."""
    run_cohort(folder, **study)
    config = checked_config({"source": "study", "study": {"table": "subjects.tsv", **study}})
    saved = {name: folder / "work" / name for name in ("cohort", "matrices")}
    params = {"outcome": name, "folds": 4, "representation": "fisher-z", "n_patterns": 2, "seed": 0}
    params |= {"model": config.final_model("fisher-z"), "valid_correlation": False}
    results = [folder / f"work/{fold}.json" for fold in range(4)]
    for fold, result in enumerate(results):
        call(evaluate_steps.predict_fold, saved, {"result": result}, fold=fold, **params)
    tables = [folder / f"{name}.tsv" for name in ("scores", "differences", "sites", "predictions")]
    inputs, outputs = saved | {"results": results}, {"tables": tables, "pdf": folder / "figure.pdf"}
    call(evaluate_steps.summarize_predictions, inputs, outputs, bootstraps=100, seed=0)
    return {path.stem: read(path) for path in tables}


def test_the_scores_follow_from_the_written_predictions(tmp_path):
    table = write_outcomes(tmp_path)
    found = run_steps(tmp_path, NAME, formula="age + sex")
    keys = ["features", "method"]
    predictions = found["predictions"]
    assert len(predictions) == 60 * 6
    assert predictions["outcome"].str.fullmatch(r"'\+group \{\$x\$\}").all()
    observed = predictions.groupby("subject")["observed"].first().fillna("")
    assert observed.tolist() == table[NAME].tolist()

    scores = found["scores"].query("metric == 'auc_within_sites'").set_index(keys)
    for key, rows in predictions.dropna().groupby(keys):
        sites = [own for _, own in rows.groupby("site")]
        areas = [roc_auc_score(own["observed"] == "patient", own["predicted"]) for own in sites]
        expected = np.average(areas, weights=list(map(len, sites)))
        assert scores.loc[key, "value"] == pytest.approx(expected)
        assert found["sites"].groupby(keys).get_group(key)["value"].tolist() == pytest.approx(areas)
    assert (scores["participants"] == 56).all()
    assert scores["low"].min() > 0.5
    assert (tmp_path / "figure.png").exists()

    # Fitting to the controls would let the outcome choose the scans, so it is not done.
    again = run_steps(tmp_path, NAME, formula="age + sex", fit_on=f"{NAME}=control")
    assert again["predictions"].equals(predictions)


def test_an_unknown_outcome_is_named(tmp_path):
    write_study(tmp_path)
    with pytest.raises(InputError, match="There is no column 'iq'"):
        run_steps(tmp_path, "iq")


@pytest.mark.full
def test_the_workflow_predicts_and_a_new_outcome_repeats_no_other(tmp_path):
    write_outcomes(tmp_path)
    config = small_config("subjects.tsv", prediction={"outcomes": [NAME], "folds": 2})
    config["study"]["formula"] = "age + sex"
    snakemake(tmp_path, config, "prediction")
    differences = read(tmp_path / "results/study/prediction/differences.tsv")
    assert len(differences) == 12
    assert differences["difference"].between(differences["low"], differences["high"]).all()
    config["prediction"]["outcomes"].append("age")
    assert snakemake(tmp_path, config, "--dry-run").count("rule predict_fold:") == 2
