"""Choose the number of patterns by BIC, extended BIC, cross-validation or stability.

The information criteria follow section 2.7 of Zhang, Tuzhilina and Park (2026), and the
cross-validation follows their supplement D. Stability is this package's own criterion: it measures
how well the patterns agree between disjoint halves of the participants.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from slacc._utils import Floats
from slacc.checking import Allow, checking, flag
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.inference.consensus import refit, subsample, within_sites
from slacc.model.inputs import Inputs
from slacc.model.options import ModelOptions, check_whole_number
from slacc.model.posterior import extended_bic, unit_columns
from slacc.model.splits import site_folds
from slacc.model.state import Fitted, fit_state

if TYPE_CHECKING:
    from slacc.harmonizing.estimator import SLACC

EBIC_GAMMA = 0.5

# A real pattern agrees better than this between halves, and one fitted to noise agrees less. It is
# subtracted for each pattern, so that only real patterns raise the criterion.
_LEAST_AGREEMENT = 0.6
_Row = dict[str, Any]  # of a table; jobs pass these on as JSON


def compare_n_patterns(
    model: "SLACC",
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
    allow: Allow = None,
) -> pd.DataFrame:
    """Fit the model with each candidate number of patterns, and compare the fits.

    Parameters
    ----------
    model : SLACC
        The estimator whose settings are used, apart from `n_patterns`. It is not changed.
    X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
        Connectivity matrices, or their lower triangles.
    candidates : iterable of int
        Numbers of patterns to try.
    sites : array-like of shape (n_scans,), default=None
        Site or scanner of each scan. If None, all scans come from one site.
    covariates : DataFrame with n_scans rows, default=None
        The columns that the model's formula uses.
    subjects : array-like of shape (n_scans,), default=None
        Participant of each scan. A participant's scans stay in the same fold or half. If None, each
        scan is from a different participant.
    gamma : float, default=0.5
        Weight of the extra penalty in the extended BIC. With 0, it equals the BIC.
    folds : int, default=None
        Number of cross-validation folds, which are drawn within sites. If None, there is no
        cross-validation.
    stability : int, default=None
        Number of times to split the participants into halves and compare the halves' patterns.
        Three are usually enough. If None, stability is not measured.
    random_state : int, default=0
        Seed of the folds and the halves.
    n_jobs : int, default=None
        Number of fits to run in parallel. None means 1, and -1 means all cores.
    allow : str or list of str, default=None
        Stops to override, besides those of the model. The study is checked as in `SLACC.fit`.

    Returns
    -------
    table : DataFrame
        One row for each candidate, indexed by `n_patterns`, with these columns:

        - `bic`, `ebic`: the information criteria. Lower is better.
        - `log_likelihood`, `degrees_of_freedom`: what those criteria are computed from.
        - `zero_fraction`: the proportion of loadings that are zero.
        - `n_iter`, `converged`: the number of iterations, and whether the fit converged.
        - `cv`, if `folds` is given: the negative log-likelihood of a held-out fold, averaged over
          the folds. Lower is better.
        - `agreement` and `stability`, if `stability` is given: the mean agreement between halves,
          from 0 to 1, and the sum over patterns of its excess over 0.6. Higher is better.

    Examples
    --------
    >>> from slacc import SLACC, compare_n_patterns, simulate
    >>> data = simulate(100, random_state=0)  # five true patterns
    >>> labels = {"sites": data.sites, "covariates": data.covariates}
    >>> table = compare_n_patterns(SLACC(), data.connectomes, [2, 5], **labels)
    >>> int(table["bic"].idxmin())
    5
    """
    from slacc.harmonizing.estimator import inputs_for, training_scans  # scikit-learn is slow.

    if folds is not None:
        check_whole_number("folds", folds, 2)
    if stability is not None:
        check_whole_number("stability", stability, 1)
    with checking(allow):
        inputs_for(model, X, sites, covariates, subjects)  # A fitted model must suit them.
        with checking(model.allow):
            options, inputs, _ = training_scans(model, X, sites, covariates, subjects)
    return compare_candidates(
        options, inputs, candidates, gamma, folds, stability, random_state, n_jobs
    )


def compare_candidates(
    options: ModelOptions,
    inputs: Inputs,
    candidates: Iterable[int],
    gamma: float = EBIC_GAMMA,
    folds: int | None = None,
    stability: int | None = None,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Do what `compare_n_patterns` does, for the modelled values of a study that is checked."""
    models = [replace(options, n_patterns=count) for count in sorted(set(candidates))]
    if not models:
        raise InputError("candidates is empty. Give at least one number of patterns.")
    run = Parallel(n_jobs)
    fits = run(delayed(candidate_statistics)(each, inputs) for each in models)
    if unfinished := [str(fit["n_patterns"]) for fit in fits if not fit["converged"]]:
        flag(
            "unconverged",
            f"The fit with {' or '.join(unfinished)} patterns did not converge, so its criteria "
            "are not final. Raise --max-iter (max_iter).",
        )
    tasks = product(models, range(folds or 0))
    losses = run(delayed(fold_loss)(each, inputs, k, folds, random_state) for each, k in tasks)
    halve = delayed(halving_agreements)
    halvings = run(halve(each, inputs, range(stability or 0), random_state) for each in models)
    return criteria_table(fits, gamma, losses, list(chain.from_iterable(halvings)))


@dataclass(frozen=True)
class Choice:
    """The number of patterns that was chosen, by which rule, and any remark on the choice."""

    n_patterns: int
    rule: str
    warning: str | None  # It is no finding, since the harmonization is right with any candidate.
    table: pd.DataFrame  # The criteria of each candidate, with the column `selected`.


def choose_n_patterns(criteria: pd.DataFrame, rule: str, fixed: int | None = None) -> Choice:
    """Choose the number of patterns, and say if it is the smallest or the largest candidate.

    `criteria` is a table as `compare_n_patterns` returns it. A `fixed` number overrides the `rule`.
    """
    chosen = fixed
    warning = None
    if chosen is None:
        chosen = int(criteria[rule].idxmax() if rule == "stability" else criteria[rule].idxmin())
        ends = {criteria.index.min(): "smallest", criteria.index.max(): "largest"}
        if len(criteria) > 1 and chosen > 1 and chosen in ends:
            warning = (
                f"The chosen number of patterns, {chosen}, is on the edge of the grid: it is the "
                f"{ends[chosen]} candidate, so a better number may lie beyond it."
            )
    table = criteria.assign(selected=criteria.index == chosen).reset_index()
    return Choice(chosen, rule, warning, table)


def candidate_statistics(options: ModelOptions, inputs: Inputs) -> _Row:
    """Fit the model to transformed inputs, and return what the criteria need."""
    return fit_statistics(fit_state(inputs, options.for_patterns()))


def fit_statistics(fitted: Fitted) -> _Row:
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


def criteria_table(
    fits: list[_Row], gamma: float, losses: Sequence[_Row] = (), halvings: Sequence[_Row] = ()
) -> pd.DataFrame:
    """Tabulate the results of `candidate_statistics`, `fold_loss` and `halving_agreements`."""
    table = pd.DataFrame(fits).set_index("n_patterns").sort_index()
    parts = table[["log_likelihood", "degrees_of_freedom", "size"]].to_numpy()
    for name, weight in {"ebic": gamma, "bic": 0.0}.items():
        table.insert(0, name, [extended_bic(fit, df, size, weight) for fit, df, size in parts])
    if losses:
        table["cv"] = pd.DataFrame(losses).groupby("n_patterns")["cv"].mean()
    if halvings:
        table["agreement"] = pd.DataFrame(halvings).groupby("n_patterns")["agreement"].mean()
        table["stability"] = (table["agreement"] - _LEAST_AGREEMENT) * table.index
    return table.drop(columns="size")


def fold_loss(options: ModelOptions, inputs: Inputs, fold: int, folds: int, seed: int) -> _Row:
    """Compute the negative log-likelihood of one fold's scans under a fit to the others."""
    held_out = site_folds(inputs, folds, seed) == fold
    if not held_out.any():
        raise InputError("A fold of the cross-validation is empty. Use fewer folds.")
    fitted = fit_state(inputs.subset(~held_out), options.for_patterns())
    loss = -float(fitted.log_likelihoods(inputs.subset(held_out)).sum())
    return {"n_patterns": options.n_patterns, "cv": loss}


def halving_agreements(
    options: ModelOptions, inputs: Inputs, halvings: Sequence[int], seed: int
) -> list[_Row]:
    """Measure how well the patterns agree between halves, for each numbered halving.

    Both halves start from the fit to all participants, because a half alone often misses a weak
    pattern. Site means are removed first, or each site's effect would count as a stable pattern.
    """
    start = refit(options, within_sites(inputs), seed) if halvings else None
    records = []
    for halving in halvings:
        parts = (within_sites(subsample(inputs, 2, 2 * halving + side, seed)) for side in (0, 1))
        first, second = (refit(options, part, seed, init=start) for part in parts)
        mean = float(agreements(first, second, inputs.layout).mean())
        records.append({"n_patterns": options.n_patterns, "halving": halving, "agreement": mean})
    return records


def agreements(first: Floats, second: Floats, layout: Layout) -> Floats:
    """Pair the patterns of two fits, and return each pair's agreement, from 0 to 1.

    Each pattern's edges are first regressed on the other patterns of its fit, so that a near copy
    of another pattern scores low. The agreement is the inner product of the residuals. For patterns
    that do not overlap, it is about their squared cosine.
    """
    from scipy.optimize import linear_sum_assignment  # It is slow to import.

    products = np.abs(_own_parts(first, layout).T @ _own_parts(second, layout))
    return products[linear_sum_assignment(products, maximize=True)]


def _own_parts(patterns: Floats, layout: Layout) -> Floats:
    """Return the residuals of each pattern's edges after regression on the other patterns."""
    edges = unit_columns(layout.outer(patterns))
    inverse = np.linalg.inv(edges.T @ edges + 1e-9 * np.eye(edges.shape[1]))
    return edges @ (inverse / inverse.diagonal())
