"""Draw subsamples of a study's participants, compute site means, and refit the patterns."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel
from sklearn.exceptions import ConvergenceWarning

from slacc._storage import by_rows, on_disk, row_blocks
from slacc._utils import Floats, progress_bar
from slacc.exceptions import InputError
from slacc.model.estimator import SLACC, options_of
from slacc.model.inputs import Inputs
from slacc.model.splits import stratified_folds
from slacc.model.state import fit_state

_LEAST_PARTICIPANTS = 8
_WORTH_WORKERS = 2**20  # With fewer scans times edges, starting workers costs more than it saves.
_POOL = ""  # no real site has this name


def check_whole_number(name: str, value: Any, least: int) -> None:
    """Raise an InputError unless the argument called `name` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def can_resample(inputs: Inputs) -> bool:
    """Return whether the study has enough participants to be resampled."""
    return len(np.unique(inputs.subjects)) >= _LEAST_PARTICIPANTS


def subsample(inputs: Inputs, folds: int, number: int, seed: int) -> Inputs:
    """Leave out one of `folds` folds of each site's participants, with all their scans.

    Successive values of `number` leave out each fold in turn, and then new folds are drawn. So with
    two folds, the numbers 2k and 2k + 1 give disjoint halves.
    """
    check_whole_number("random_state", seed, 0)
    if not can_resample(inputs):
        count = len(np.unique(inputs.subjects))
        raise InputError(f"Resampling needs {_LEAST_PARTICIPANTS} participants, but got {count}.")
    draw = int(np.random.default_rng([seed, number // folds]).integers(2**62))
    chosen = stratified_folds(inputs.sites, folds, draw, inputs.subjects) != number % folds

    # A site needs two participants. Those who are alone at theirs are pooled, or else left out.
    sizes = pd.Series(inputs.subjects[chosen]).groupby(inputs.sites[chosen]).nunique()
    alone = chosen & np.isin(inputs.sites, sizes.index[sizes < 2])
    if len(np.unique(inputs.subjects[alone])) < 2:
        chosen &= ~alone
    numbers = np.unique(np.where(alone, _POOL, inputs.sites), return_inverse=True)[1]
    return replace(inputs, sites=numbers.astype(str)).subset(chosen)


def within_sites(inputs: Inputs) -> Inputs:
    """Subtract the site's mean from each edge, a block of scans at a time. NaN stays NaN."""
    names, site = np.unique(inputs.sites, return_inverse=True)
    sums, counts = np.zeros((2, len(names), inputs.layout.n_edges))
    for rows, block in row_blocks(inputs.edges):
        members = (site[rows] == np.arange(len(names))[:, None]).astype(float)
        sums += members @ np.nan_to_num(block)
        counts += members @ ~np.isnan(block)
    means = sums / np.maximum(counts, 1)
    edges = by_rows(lambda rows, block: block - means[site[rows]], inputs.edges)
    return replace(inputs, original=edges, edges=edges)


def run_refits(tasks: Sequence[Any], edges: Floats, jobs: int, description: str) -> list[Any]:
    """Run joblib's tasks, which each fit a model to some of `edges`, with a progress bar."""
    # A large study's fits use the cores themselves, and two at once would double the memory.
    if edges.size <= _WORTH_WORKERS or on_disk(edges):
        jobs = 1
    results = []
    with progress_bar(description, len(tasks), True) as advance:
        for result in Parallel(jobs, return_as="generator")(tasks):
            results.append(result)
            advance()
    return results


def refit(model: SLACC, inputs: Inputs, seed: int, **changes: Any) -> Floats:
    """Fit the model again with some settings changed, and return its patterns.

    The covariates are left out, so that they cannot shape a pattern that is later tested against
    them, and so that a subsample need not hold every level of a category.
    """
    options = options_of(model).for_patterns(formula="", **changes)
    if options.random_state is None:
        options = replace(options, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the user's own fit says so, once
        return fit_state(inputs, options).parameters.patterns
