"""The patterns that recur when the people are resampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.parallel import Parallel, delayed

from slacc._utils import Floats
from slacc.exceptions import InputError, listed
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.state import solver_settings
from slacc.patterns.recurrence import recurring
from slacc.patterns.resampling import check_whole_number, refit, subsample, within_sites
from slacc.patterns.rotation import rotated_axes
from slacc.patterns.scores import inputs_for

METHODS = ("auto", "refit", "rotation")
RESAMPLES = 12
_FOLDS = 3  # a resample is two thirds of the people: a half too often misses a weak pattern
_ADVANTAGE = 1.25  # in summed stability, at which the rotation displaces the model's own refits


@dataclass(frozen=True, eq=False)
class Consensus:
    """The K patterns that recur, most stable first. K may be 0."""

    patterns: Floats  # (V, K), sparse and of unit norm, with the largest loading positive
    stability: Floats  # (K,): the share of resamples that found each
    selection: Floats  # (V, K): the share of those resamples in which the loading is not zero
    method: str  # "refit" or "rotation"
    model: SLACC = field(repr=False)


def consensus_patterns(
    model: SLACC,
    X: ArrayLike,
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    n_resamples: int = RESAMPLES,
    method: str = "auto",
    random_state: int = 0,
    n_jobs: int | None = None,
) -> Consensus:
    """Find patterns in random two thirds of each site's people, and keep those that recur.

    `model` gives the settings, and need not be fitted. The covariates shape no pattern.

    Parameters
    ----------
    n_resamples : int
        Each three of them leave every person out once.
    method : "auto", "refit" or "rotation"
        "refit" fits the model to each resample. "rotation" turns its principal axes into sparse
        patterns, which replicate far better on functional connectivity. "auto" does both, and
        reports the refits unless clearly more recurs under the rotation.
    n_jobs : int, optional
        Resamples to run at once. The result does not depend on it.

    Returns
    -------
    An object with `patterns` (V, K), of unit norm; `stability` (K,), falling, the share of
    resamples that found each; `selection` (V, K), the share of those that selected each loading;
    and the `method` that they came from. K may be 0, or exceed L. `associations` takes it.
    """
    check_whole_number("n_resamples", n_resamples, 2)
    inputs = inputs_for(model, X, sites, covariates, subjects)
    resamples = Parallel(n_jobs)(
        delayed(resample_patterns)(model, inputs, number, random_state, method)
        for number in range(n_resamples)
    )
    return combine_resamples(model, resamples)


def resample_patterns(
    model: SLACC, inputs: Inputs, number: int, seed: int, method: str = "auto"
) -> dict[str, Floats]:
    """One resample's patterns, (V, at most L), by each method. `inputs` are `modelled`."""
    if method not in METHODS:
        raise InputError(f"method must be one of {listed(METHODS)}, got {method!r}.")
    count = solver_settings(model.get_params(), inputs.layout.n_regions).n_patterns
    part, found = subsample(inputs, _FOLDS, number, seed), {}
    if method != "rotation":
        found["refit"] = refit(model, part, seed + number)
    if method != "refit":
        found["rotation"] = rotated_axes(within_sites(part), count)
    return found


def combine_resamples(model: SLACC, resamples: Sequence[Mapping[str, Floats]]) -> Consensus:
    """From what `resample_patterns` gave, in the order of their numbers."""
    if not resamples:
        none = model.patterns_[:, :0]
        return Consensus(none, np.empty(0), none, "refit", model)
    found = {method: recurring([each[method] for each in resamples]) for method in resamples[0]}
    weights = {"refit": _ADVANTAGE, "rotation": 1.0}
    method = max(sorted(found), key=lambda name: weights[name] * found[name].stability.sum())
    best = found[method]
    return Consensus(best.patterns, best.stability, best.selection, method, model)
