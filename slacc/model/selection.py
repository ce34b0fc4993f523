"""Choose the number of patterns, by BIC, extended BIC or site-stratified cross-validation."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

from slacc._utils import Flags
from slacc.exceptions import InputError
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.internals import plain_copy, sample_size
from slacc.model.posterior import extended_bic
from slacc.model.splits import site_folds

EBIC_GAMMA = 0.5


def likelihood_criteria(
    model: SLACC,
    inputs: Inputs,
    candidates: Iterable[int],
    *,
    gamma: float = EBIC_GAMMA,
    folds: int | None = None,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The table of `slacc.compare_n_patterns` without stability, for `modelled` inputs."""
    models = [plain_copy(model).set_params(n_patterns=count) for count in sorted(set(candidates))]
    if not models:
        raise InputError("candidates is empty.")
    run = Parallel(n_jobs)
    table = criteria_table(run(delayed(measure_fit)(each, inputs) for each in models), gamma)
    if folds is not None:
        fold = site_folds(inputs.sites, inputs.covariates, folds, random_state, inputs.subjects)
        losses = run(
            delayed(validation_loss)(each, inputs, fold == k)
            for each in models
            for k in range(folds)
        )
        table["cv"] = np.reshape(losses, (len(models), folds)).mean(axis=1)
    return table


def measure_fit(model: SLACC, inputs: Inputs) -> dict[str, Any]:
    """Fit to `modelled` inputs, and keep what the criteria need."""
    return measure_of(plain_copy(model).fit(**inputs.arguments))


def measure_of(model: SLACC) -> dict[str, Any]:
    return {
        "n_patterns": model.n_patterns,
        "size": (sample_size(model), len(model.mean_)),
        "log_likelihood": model.log_likelihood_,
        "degrees_of_freedom": model.degrees_of_freedom_,
        "zero_fraction": float((model.patterns_ == 0).mean()),
        "n_iter": model.n_iter_,
        "converged": model.converged_,
    }


def criteria_table(fits: list[dict[str, Any]], gamma: float) -> pd.DataFrame:
    """Section 2.7's criteria, for what `measure_fit` gave."""
    table = pd.DataFrame(fits).drop(columns="size")
    for position, (name, weight) in enumerate({"bic": 0.0, "ebic": gamma}.items(), 1):
        values = [
            extended_bic(f["log_likelihood"], f["degrees_of_freedom"], f["size"], weight)
            for f in fits
        ]
        table.insert(position, name, values)
    return table.set_index("n_patterns").sort_index()


def validation_loss(model: SLACC, inputs: Inputs, held_out: Flags) -> float:
    """Supplement D: the held-out subjects' negative log-likelihood under a fit to the rest."""
    if not held_out.any():
        raise InputError("A fold of the cross-validation is empty. Use fewer folds.")
    model = plain_copy(model).fit(**inputs.subset(~held_out).arguments)
    return -model.score(**inputs.subset(held_out).arguments) * int(held_out.sum())


def edge_warning(chosen: int, candidates: list[int]) -> str | None:
    """Says so when a better number of patterns may lie outside those that were tried."""
    if len(candidates) < 2 or chosen == 1 or min(candidates) < chosen < max(candidates):
        return None
    side = "largest" if chosen == max(candidates) else "smallest"
    return (
        f"The chosen L = {chosen} is on the edge of the grid: it is the {side} candidate, "
        "so the criterion's minimum may lie beyond it."
    )
