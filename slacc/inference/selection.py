"""Choose the number of patterns, by BIC, cross-validation or stability."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.inference.resampling import check_whole_number, refit, subsample, within_sites
from slacc.inference.scores import modelled_inputs
from slacc.model.estimator import SLACC, options_of
from slacc.model.inputs import Inputs
from slacc.model.posterior import extended_bic, unit_columns
from slacc.model.splits import site_folds
from slacc.model.state import Fitted, fit_state

# Choose the number of patterns, by BIC, extended BIC or site-stratified cross-validation.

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
    models = [clone(model).set_params(n_patterns=count) for count in sorted(set(candidates))]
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
    return measure_of(fit_state(inputs, options_of(model).for_patterns()))


def measure_of(fitted: Fitted) -> dict[str, Any]:
    """Gather what the criteria need to know of a fit."""
    return {
        "n_patterns": fitted.options.n_patterns,
        "size": (fitted.notes.sample_size, len(fitted.mean)),
        "log_likelihood": fitted.notes.log_likelihood,
        "degrees_of_freedom": fitted.notes.degrees_of_freedom,
        "zero_fraction": float((fitted.parameters.patterns == 0).mean()),
        "n_iter": fitted.notes.n_iter,
        "converged": fitted.notes.converged,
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
    fitted = fit_state(inputs.subset(~held_out), options_of(model).for_patterns())
    return -float(fitted.log_likelihoods(inputs.subset(held_out)).sum())


def edge_warning(chosen: int, candidates: list[int]) -> str | None:
    """Says so when a better number of patterns may lie outside those that were tried."""
    if len(candidates) < 2 or chosen == 1 or min(candidates) < chosen < max(candidates):
        return None
    side = "largest" if chosen == max(candidates) else "smallest"
    return (
        f"The chosen L = {chosen} is on the edge of the grid: it is the {side} candidate, "
        "so the criterion's minimum may lie beyond it."
    )


# Choose the number of patterns by how well they replicate between disjoint halves.

# A pattern fitted to noise agrees less than this, and a real one more. It is the price of each
# pattern, without which the fewest would always win.
_PRICE = 0.6


def halving_agreements(
    model: SLACC, inputs: Inputs, n_patterns: int, halvings: Iterable[int], seed: int
) -> list[dict[str, Any]]:
    """A record for each numbered halving of `modelled` inputs, whatever is run beside it.

    Both halves start from the fit to everyone: alone, they often miss a weak pattern through a
    local optimum. Site means are removed, or each scanner's mark would count as a pattern.
    """
    start = refit(model, within_sites(inputs), seed, n_patterns=n_patterns)
    records = []
    for halving in halvings:
        parts = (within_sites(subsample(inputs, 2, 2 * halving + side, seed)) for side in (0, 1))
        first, second = (refit(model, p, seed, n_patterns=n_patterns, init=start) for p in parts)
        mean = float(agreements(first, second, inputs.layout).mean())
        records.append({"n_patterns": int(n_patterns), "halving": int(halving), "agreement": mean})
    return records


def agreements(first: Floats, second: Floats, layout: Layout) -> Floats:
    """(L,), from 0 to 1: how much of a pattern is both its own and the same in the two fits.

    It is the inner product of what is left of each pattern's unit edge vector after regression on
    the others of its fit, with the patterns paired one to one. A near copy of another pattern thus
    gets little. For patterns that do not overlap it is about their squared cosine.
    """
    products = np.abs(_own_parts(first, layout).T @ _own_parts(second, layout))
    return products[linear_sum_assignment(products, maximize=True)]


def stability_curve(records: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """Indexed by `n_patterns`: the mean `agreement`, and `stability`, its total above the price."""
    ordered = pd.DataFrame(list(records)).sort_values(["n_patterns", "halving"])
    curve = ordered.groupby("n_patterns")[["agreement"]].mean()
    return curve.assign(stability=(curve["agreement"] - _PRICE) * curve.index.to_numpy())


def most_stable(curve: pd.DataFrame) -> int:
    """The rule's choice. Unlike the other criteria, higher is better."""
    return int(curve["stability"].idxmax())


def _own_parts(patterns: Floats, layout: Layout) -> Floats:
    edges = unit_columns(layout.outer(patterns))
    inverse = np.linalg.inv(edges.T @ edges + 1e-9 * np.eye(edges.shape[1]))
    return edges @ (inverse / inverse.diagonal())


# Every criterion for the number of patterns, in one table.


def compare_n_patterns(
    model: SLACC,
    X: ArrayLike,
    candidates: Iterable[int],
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    gamma: float = EBIC_GAMMA,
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
    inputs = modelled_inputs(model, X, sites, covariates, subjects)
    table = likelihood_criteria(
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
