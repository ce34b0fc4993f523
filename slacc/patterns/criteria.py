"""Every criterion for the number of patterns, in one table."""

from collections.abc import Iterable

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.parallel import Parallel, delayed

from slacc.model import selection
from slacc.model.estimator import SLACC
from slacc.model.internals import modelled
from slacc.patterns.resampling import check_whole_number
from slacc.patterns.stability import halving_agreements, most_stable, stability_curve


def compare_n_patterns(
    model: SLACC,
    X: ArrayLike,
    candidates: Iterable[int],
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    gamma: float = selection.EBIC_GAMMA,
    folds: int | None = None,
    stability: int | None = None,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit a copy of `model` for each candidate number of patterns.

    Parameters
    ----------
    gamma : float
        Of the extended BIC.
    folds : int, optional
        Also cross-validate, with this many folds drawn within each site by `random_state`.
    stability : int, optional
        Also compare fits to disjoint halves of the people, over this many halvings. 3 will do.
    n_jobs : int, optional
        Fits to run at once.

    Returns
    -------
    A table indexed by `n_patterns`, with the criteria `bic`, `ebic` and, given `folds`, `cv` (the
    mean loss of a fold). Lower is better, so `table["bic"].idxmin()` is the choice. It also holds
    `log_likelihood`, `degrees_of_freedom`, `zero_fraction`, `n_iter` and `converged`.

    Given `stability`, it holds the halves' mean `agreement`, from 0 to 1, and the criterion
    `stability`, where higher is better: the choice is `table["stability"].idxmax()`.
    """
    if stability is not None:
        check_whole_number("stability", stability, 1)
    inputs = modelled(model, X, sites, covariates, subjects)
    table = selection.likelihood_criteria(
        model,
        inputs,
        candidates,
        gamma=gamma,
        folds=folds,
        random_state=random_state,
        n_jobs=n_jobs,
    )
    if stability is None:
        return table
    batches = Parallel(n_jobs)(
        delayed(halving_agreements)(model, inputs, count, range(stability), random_state)
        for count in table.index
    )
    return table.join(stability_curve(record for batch in batches for record in batch))


def best(table: pd.DataFrame, rule: str) -> int:
    """The number of patterns that a criterion of that table chooses."""
    return most_stable(table) if rule == "stability" else int(table[rule].idxmin())
