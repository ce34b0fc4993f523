"""Predict an outcome at sites that were left out, from raw and from harmonized matrices.

The sites are divided into folds. For each fold, ComBat and SLACC are fitted to the other sites, and
each left-out site's effect is then learned from its own scans. The outcome has no part in either
step. A ridge regression is trained on the other sites, and predicts the left-out scans.

The scores of the predictions get bootstrap intervals. A bootstrap sample draws sites, and then
participants within each drawn site. It is held as a weight for each scan, so every method is scored
on the same sample. The predictions themselves stay fixed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import each_scan, edge_blocks, for_each_edge, from_scans, mean_of
from slacc._utils import Flags, Floats, Integers
from slacc.checking import holding
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import matrix_power
from slacc.evaluation.baselines import fit_combat, regularized
from slacc.evaluation.compare import harmonized_entries
from slacc.evaluation.statistics import UNCHANGED, Scale, ridge, site_residuals
from slacc.exceptions import InputError, listed, naming
from slacc.harmonizing.harmonizer import Harmonizer, fit_for_matrices
from slacc.kinds import COVARIANCE, REPRESENTATIONS
from slacc.model.data import Participants
from slacc.model.design import formula_of, variables
from slacc.model.formula import parse
from slacc.model.inputs import Sample, as_text
from slacc.model.options import ModelOptions
from slacc.model.splits import MOST_COMPARED, MOST_EVALUATED, at_most, home_sites, stratified_folds

_FEWEST_PARTICIPANTS = 10  # with an outcome, at the training sites
_MOST_SCANS = 3000  # on each side of a fold, because the regression holds all pairs of scans
_INNER_FOLDS = 5
_PENALTIES = np.logspace(-3, 3, 13)  # as multiples of a scan's mean squared distance from the mean

_BATCH = 200  # bootstrap samples at a time

# Takes the observed and predicted values, (n,), and weights, (B, n). NaN means "not defined".
_Score = Callable[[Floats, Floats, Floats], Floats]


@dataclass(frozen=True)
class Outcome:
    """A column to predict, with a number for each scan, which is NaN where it is missing.

    An outcome with two values has `levels`, in sorted order, and its numbers are 0 and 1.
    """

    name: str
    values: Floats
    levels: list[str] | None

    @classmethod
    def of(cls, name: str, column: pd.Series, sites: NDArray[Any]) -> "Outcome":
        """Check a column of the subjects table, and code it as numbers."""
        column = column.infer_objects()
        levels = sorted(column.dropna().unique())
        if not (column.groupby(sites).nunique() > 1).any():
            raise InputError(
                f"The outcome {name!r} does not vary within any site, so it cannot be told from "
                "the site. Remove it from prediction.outcomes."
            )
        if len(levels) == 2:
            values = np.where(column.isna(), np.nan, column == levels[1])
            return cls(name, values, as_text(levels).tolist())
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(
                f"The outcome {name!r} has {len(levels)} categories ({listed(levels, 5)}), and "
                "only numbers or two categories can be predicted. Add a column with the two that "
                "you want to compare, and leave it empty for the others."
            )
        return cls(name, column.to_numpy(float), None)


def site_groups(sites: NDArray[Any], folds: int) -> Integers:
    """Put whole sites into at most `folds` folds of similar size, and return each scan's fold."""
    _, site, counts = np.unique(sites, return_inverse=True, return_counts=True)
    sizes = np.zeros(folds)
    fold = np.empty(len(counts), int)
    for index in np.argsort(-counts, kind="stable"):
        fold[index] = sizes.argmin()
        sizes[fold[index]] += counts[index]
    return fold[site]


def without_column(formula: str | None, name: str) -> str | None:
    """Drop from a formula every term that reads the column, including interactions."""
    if formula is None:
        return None
    kept = [term for term in parse(formula) if not any(_same(name, v) for v in variables([term]))]
    return formula_of(kept)


@holding()  # The study has been checked as a whole.
def predict_fold(
    study: Sample,
    outcome: Outcome,
    left_out: Flags,
    options: ModelOptions,
    representation: str,
    fit_on: Flags,
    valid: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Predict the left-out scans, with a row for each method, set of features and scan.

    Parameters
    ----------
    study : Sample
        All scans, as packed matrices. A covariate with the outcome's name is ignored.
    outcome : Outcome
        Only its values at the training sites are read.
    left_out : ndarray of bool, of shape (n_scans,)
        The scans of the sites that are left out. Their participants' other scans are not used.
    options : ModelOptions
        The settings of the model. The terms that read the outcome are dropped from them.
    representation : str
        The representation in which the model harmonizes.
    fit_on : ndarray of bool, of shape (n_scans,)
        The scans from which the methods may learn a site. It must not depend on the outcome.
    valid : bool, default=False
        Whether each of SLACC's results is replaced by the nearest correlation matrix.
    seed : int, default=0
        Seed of the subsample of a very large study, and of the folds within a single training site.

    Returns
    -------
    predictions : DataFrame
        The columns `method`, `features`, `row` (of the scan in `study`) and `predicted`.
    """
    others = [name for name in study.covariates if not _same(outcome.name, name)]
    study = replace(study, covariates=study.covariates[others])
    options = replace(
        options,
        formula=without_column(options.formula, outcome.name),
        remove=without_column(options.remove, outcome.name) or None,
        reference_site=None,  # It may be among those that are left out.
    )
    sites = listed(np.unique(study.sites[left_out]))
    tables = []
    with naming(f"Predicting {outcome.name!r} with the site {sites} left out"):
        used = _used_scans(study, left_out, fit_on, seed)
        scans, test = study.rows(used), left_out[used]
        predict = _regression(scans, np.where(test, np.nan, outcome.values[used]), seed)
        fitted = fit_for_matrices(options, scans.rows(~test & fit_on[used]), representation)
        harmonizer = Harmonizer(fitted, representation, valid=valid)
        for method, edges in _harmonized(scans, test, fit_on[used], harmonizer):
            for features, gram in _inner_products(edges, ~test, representation):
                rows = {"row": np.flatnonzero(used & left_out), "predicted": predict(gram, test)}
                tables.append(pd.DataFrame({"method": method, "features": features} | rows))
            del edges
    return pd.concat(tables, ignore_index=True)


def _scan_weights(participants: NDArray[Any]) -> Floats:
    """Weigh the scans so that each participant counts once."""
    return 1 / Participants.of(participants).scans


def _same(name: str, other: str) -> bool:
    """Tell whether two names mean one column. The subjects table ignores letter case."""
    return name.casefold() == other.casefold()


def _used_scans(study: Sample, left_out: Flags, fit_on: Flags, seed: int) -> Flags:
    """Choose the training scans and the left-out ones, or a part of each in a very large study."""
    train = ~np.isin(study.participants, study.participants[left_out])
    # Without its travelling subjects, a training site may be too small to be learned.
    counts = pd.Series(study.participants[train & fit_on]).groupby(study.sites[train & fit_on])
    sizes = counts.nunique()
    train &= np.isin(study.sites, sizes.index[sizes > 1])
    if not train.any():
        raise InputError(
            "No site is left to train on, because a participant who was scanned at a left-out "
            "site is left out everywhere. Set prediction.outcomes to []."
        )
    train = at_most(study, MOST_COMPARED, train, seed, _MOST_SCANS)
    return train | at_most(study, MOST_EVALUATED, left_out, seed, _MOST_SCANS)


def _harmonized(
    scans: Sample, test: Flags, fit_on: Flags, harmonizer: Harmonizer
) -> Iterator[tuple[str, Floats]]:
    """Yield each method's name, and the `harmonized_entries` of all scans after that method."""
    fitted, representation = harmonizer.fitted, harmonizer.representation
    fitted = fitted.with_sites(harmonizer.inputs(scans.rows(test & fit_on)))
    raw = harmonized_entries(scans, representation, np.ones(len(test), bool))
    yield "raw", raw.edges
    combat = fit_combat(raw.rows(~test & fit_on), fitted.design.kept(), Scale.of(representation))
    yield "combat", combat.with_sites(raw.rows(test & fit_on))(raw)
    del raw
    edges = replace(harmonizer, fitted=fitted).entries(scans, representation == COVARIANCE)
    yield f"slacc-{fitted.options.harmonization}", edges


def _inner_products(
    edges: Floats, train: Flags, representation: str
) -> Iterator[tuple[str, Floats]]:
    """Yield the name of each set of features, and the scans' inner products in it."""
    yield "edges", _gram(edges, train, Scale.of(representation))
    if representation in (*REPRESENTATIONS, COVARIANCE):
        tangents = tangent_vectors(edges, train, covariances=representation == COVARIANCE)
        yield "tangent", _gram(tangents, train, UNCHANGED)


def tangent_vectors(edges: Floats, train: Flags, covariances: bool) -> Floats:
    """Return log(W (R + 0.1 I) W) for each scan, where W whitens the mean of the `train` scans."""
    layout = Layout.of_edges(edges.shape[1], diagonal=covariances)
    packing = Layout(layout.n_regions, diagonal=True)
    usual = for_each_edge(lambda block: mean_of(block[train], has_missing=True), edges)
    whitening = matrix_power(next(regularized([usual], usual, layout)), -0.5)
    weights = np.where(np.equal(*packing.pairs), np.sqrt(0.5), 1)  # an edge stands for two entries

    def vectors() -> Iterator[Floats]:
        for matrix in regularized(each_scan(edges), usual, layout):
            values, axes = np.linalg.eigh(whitening @ matrix @ whitening)
            yield weights * packing.edges(linalg.logarithm(values, axes, offset=0))

    return from_scans(vectors(), edges, (len(edges), packing.n_edges), np.float32)


def _gram(features: Floats, train: Flags, scale: Scale) -> Floats:
    """Return inner products about the training mean, which also replaces missing values."""
    gram = np.zeros((len(features), len(features)))
    for block in edge_blocks(features):
        values = scale.to_values(block)
        centered = values - mean_of(values[train], has_missing=True)
        centered[np.isnan(centered)] = 0
        gram += centered @ centered.T
    gram /= gram.diagonal()[train].mean()
    return gram


def _regression(scans: Sample, targets: Floats, seed: int) -> Callable[[Floats, Flags], Floats]:
    """Prepare a ridge regression whose penalty is chosen by leaving out training sites in turn.

    It learns from the scans whose target is not NaN. The result takes the inner products of all
    scans and a mask, and predicts the scans of that mask.
    """
    known = ~np.isnan(targets)
    targets, sites, participants = targets[known], scans.sites[known], scans.participants[known]
    if (count := len(set(participants))) < _FEWEST_PARTICIPANTS:
        raise InputError(
            f"{count} participants at the other sites have the outcome, and at least "
            f"{_FEWEST_PARTICIPANTS} are needed. Raise prediction.folds, or drop this outcome."
        )
    if not np.ptp(targets):
        raise InputError("The outcome is the same for everyone at the other sites.")
    folds = site_groups(home_sites(sites, participants), _INNER_FOLDS)
    if not folds.any():
        folds = stratified_folds(sites, _INNER_FOLDS, seed, participants)
    weights = _scan_weights(participants)

    def loss(gram: Floats, penalty: float) -> float:
        errors = -targets
        for test in (folds == fold for fold in np.unique(folds)):
            errors[test] += ridge(gram, ~test, test, targets[~test], weights[~test], penalty)
        return float(weights @ site_residuals(errors[:, None], sites)[:, 0] ** 2)

    def predict(gram: Floats, test: Flags) -> Floats:
        penalty = min(_PENALTIES, key=partial(loss, gram[np.ix_(known, known)]))
        return ridge(gram, known, test, targets, weights, penalty)

    return predict


def auc(observed: Floats, predicted: Floats, weights: Floats) -> Floats:
    """Return the area under the ROC curve, in which a tie counts as half."""
    order = np.argsort(predicted)
    starts = np.unique(predicted[order], return_index=True)[1]
    ones = np.add.reduceat((weights * observed)[:, order], starts, axis=1)
    zeros = np.add.reduceat((weights * (1 - observed))[:, order], starts, axis=1)
    right = (ones * (zeros.cumsum(axis=1) - zeros / 2)).sum(axis=1)
    return _ratio(right, ones.sum(axis=1) * zeros.sum(axis=1))


def correlation(observed: Floats, predicted: Floats, weights: Floats) -> Floats:
    """Return Pearson's correlation."""
    deviations = []
    for values in (observed, predicted):
        drawn = np.where(weights > 0, values, np.nan)
        varies = np.fmax.reduce(drawn, axis=1) > np.fmin.reduce(drawn, axis=1)
        means = _ratio(weights @ values, weights.sum(axis=1))
        deviations.append((values - means[:, None]) * varies[:, None])
    x, y = deviations
    squares = np.vecdot(weights * x, x) * np.vecdot(weights * y, y)
    return _ratio(np.vecdot(weights * x, y), np.sqrt(squares))


def absolute_error(observed: Floats, predicted: Floats, weights: Floats) -> Floats:
    """Return the mean absolute error."""
    return _ratio(weights @ np.abs(predicted - observed), weights.sum(axis=1))


@dataclass(frozen=True)
class Metric:
    """A score that is computed within groups of scans, and averaged by their participants."""

    name: str
    score: _Score
    within: str  # "site" or "fold"; each fold has a regression of its own
    higher_is_better: bool = True

    def of(self, scans: pd.DataFrame, predicted: Floats, weights: Floats) -> Floats:
        """Return the metric for each row of `weights`, over the groups in which it is defined."""
        observed = scans["observed"].to_numpy(float)
        total, size = np.zeros((2, len(weights)))
        for rows in scans.groupby(self.within).indices.values():
            scores = self.score(observed[rows], predicted[rows], weights[:, rows])
            shares = weights[:, rows].sum(axis=1) * ~np.isnan(scores)
            total += shares * np.nan_to_num(scores)
            size += shares
        return _ratio(total, size)


_Key = tuple[str, Metric, str]  # the features, the metric and the method
BINARY = (Metric("auc_within_sites", auc, "site"), Metric("auc", auc, "fold"))
CONTINUOUS = (
    Metric("r_within_sites", correlation, "site"),
    Metric("mean_absolute_error", absolute_error, "fold", higher_is_better=False),
)


def score_predictions(
    scans: pd.DataFrame, predicted: pd.DataFrame, binary: bool, bootstraps: int, seed: int
) -> dict[str, pd.DataFrame]:
    """Score the predictions of one outcome.

    Parameters
    ----------
    scans : DataFrame with n_scans rows
        The columns `subject`, `site`, `fold` and `observed`, in which no value is missing.
    predicted : DataFrame with n_scans rows
        A column for each pair of features and method. Later methods are compared with earlier ones.
    binary : bool
        Whether `observed` holds two categories, as 0 and 1.
    bootstraps : int
        Number of bootstrap samples.
    seed : int
        Seed of those samples.

    Returns
    -------
    tables : dict of DataFrame
        The tables "scores", "differences" and "sites", which docs/prediction.md describes.
    """
    metrics = BINARY if binary else CONTINUOUS
    participants = scans["subject"].to_numpy()
    keys = [(features, metric, method) for metric in metrics for features, method in predicted]

    def scored(key: _Key, weights: Floats, rows: Any = slice(None)) -> Floats:
        values = predicted[key[0], key[2]].to_numpy()
        return key[1].of(scans.iloc[rows], values[rows], weights[:, rows])

    batches = _bootstrap_weights(scans["site"].to_numpy(), participants, bootstraps, seed)
    parts = [[scored(key, weights) for key in keys] for weights in batches]
    draws = dict(zip(keys, np.hstack(parts), strict=True))
    sizes = {"participants": len(set(participants)), "sites": scans["site"].nunique()}
    scores = [_labels(key) | _interval(values) | sizes for key, values in draws.items()]
    differences = []
    for baseline, other in combinations(keys, 2):
        if baseline[:2] == other[:2]:
            interval = _interval(draws[other] - draws[baseline], "difference")
            verdict = {"verdict": _verdict(interval["low"], interval["high"], other[1])}
            differences.append(_labels(other) | {"baseline": baseline[2]} | interval | verdict)
    by_site = []
    weights = _scan_weights(participants)[None]
    for site, rows in scans.groupby("site").indices.items():
        about = {"site": site, "fold": scans["fold"].iloc[rows[0]]}
        about["participants"] = len(set(participants[rows]))
        for key in keys[: predicted.shape[1]]:  # those of the first metric
            by_site.append(about | _labels(key) | {"value": scored(key, weights, rows)[0]})
    tables = {"scores": scores, "differences": differences, "sites": by_site}
    return {name: pd.DataFrame(rows) for name, rows in tables.items()}


def _bootstrap_weights(
    sites: NDArray[Any], participants: NDArray[Any], bootstraps: int, seed: int
) -> Iterator[Floats]:
    """Yield the scans' weights in the study itself, and then in batches of bootstrap samples."""
    rng = np.random.default_rng(seed)
    _, first, participant = np.unique(participants, return_index=True, return_inverse=True)
    home = np.unique(home_sites(sites, participants)[first], return_inverse=True)[1]
    sizes = np.bincount(home)
    weights = _scan_weights(participants)
    yield weights[None]
    for start in range(0, bootstraps, _BATCH):
        count = min(_BATCH, bootstraps - start)
        copies = rng.multinomial(len(sizes), np.full(len(sizes), 1 / len(sizes)), count)
        drawn = np.empty((count, len(home)))
        for site, size in enumerate(sizes):
            chances = np.full(size, 1 / size)
            drawn[:, home == site] = rng.multinomial(size * copies[:, site], chances)
        yield drawn[:, participant] * weights


def _labels(key: _Key) -> dict[str, Any]:
    features, metric, method = key
    return {"features": features, "metric": metric.name, "method": method}


def _interval(draws: Floats, name: str = "value") -> dict[str, Any]:
    """Return the study's own value, which comes first, and the samples' 95% interval."""
    low, high = pd.Series(draws[1:]).quantile([0.025, 0.975])
    return {name: draws[0], "low": low, "high": high}


def _verdict(low: float, high: float, metric: Metric) -> str:
    """Say whether an interval shows a method to be better or worse than its baseline."""
    if low > 0 or high < 0:
        return "better" if (low > 0) == metric.higher_is_better else "worse"
    return "untested" if np.isnan(low) else "tie"


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
