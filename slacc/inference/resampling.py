"""Random parts of a study, and cheap fits to them."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from slacc._storage import row_blocks, scratch
from slacc._utils import Floats
from slacc.exceptions import InputError
from slacc.model.estimator import SLACC, options_of
from slacc.model.inputs import Inputs
from slacc.model.splits import stratified_folds
from slacc.model.state import fit_state

_LEAST_PEOPLE = 8
_POOL = ""  # no real site has this name


def check_whole_number(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def can_resample(inputs: Inputs) -> bool:
    return len(np.unique(inputs.subjects)) >= _LEAST_PEOPLE


def subsample(inputs: Inputs, folds: int, number: int, seed: int) -> Inputs:
    """All but one of `folds` folds of each site's people, with all their scans.

    Successive numbers leave out each fold in turn, and then the folds are drawn anew. So with two
    folds, 2k and 2k + 1 are disjoint halves.
    """
    check_whole_number("random_state", seed, 0)
    if not can_resample(inputs):
        participants = len(np.unique(inputs.subjects))
        raise InputError(
            f"{participants} people are too few to resample; {_LEAST_PEOPLE} are needed."
        )
    draw = int(np.random.default_rng([seed, number // folds]).integers(2**62))
    chosen = stratified_folds(inputs.sites, folds, draw, inputs.subjects) != number % folds

    # A site needs two people. Those who are left alone share one, or else are left out.
    heads = pd.Series(inputs.subjects[chosen]).groupby(inputs.sites[chosen]).nunique()
    alone = chosen & np.isin(inputs.sites, heads.index[heads < 2])
    if len(np.unique(inputs.subjects[alone])) < 2:
        chosen &= ~alone
    numbers = np.unique(np.where(alone, _POOL, inputs.sites), return_inverse=True)[1]
    return replace(inputs, sites=numbers.astype(str)).subset(chosen)


def within_sites(inputs: Inputs) -> Inputs:
    """Each edge less its site's mean. What is missing stays missing."""
    names, site = np.unique(inputs.sites, return_inverse=True)
    sums, counts = np.zeros((2, len(names), inputs.layout.n_edges))
    for rows, block in row_blocks(inputs.edges):
        members = (site[rows] == np.arange(len(names))[:, None]).astype(float)
        sums += members @ np.nan_to_num(block)
        counts += members @ ~np.isnan(block)
    means = sums / np.maximum(counts, 1)
    edges = scratch(inputs.edges, inputs.edges.shape, inputs.edges.dtype)
    for (rows, block), (_, target) in zip(row_blocks(inputs.edges), row_blocks(edges), strict=True):
        target[:] = block - means[site[rows]]
    return replace(inputs, original=edges, edges=edges)


def refit(model: SLACC, inputs: Inputs, seed: int, **changes: Any) -> Floats:
    """The patterns, (V, L), of a copy of `model`.

    The covariates are left out. So none can shape a pattern that is later tested against it, and
    a subsample need not hold every category.
    """
    options = options_of(model).for_patterns(formula="", **changes)
    if options.random_state is None:
        options = replace(options, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the user's own fit says so, once
        return fit_state(inputs, options).parameters.patterns
