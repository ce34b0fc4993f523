"""Score the predictions at left-out sites, with bootstrap intervals for the paired differences.

A bootstrap sample draws sites, and then participants within each drawn site. It is held as a weight
for each scan, so every method is scored on the same sample. The predictions themselves stay fixed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Floats
from slacc.evaluation.prediction import home_sites, scan_weights

_BATCH = 200  # bootstrap samples at a time

# Takes the observed and predicted values, (n,), and weights, (B, n). NaN means "not defined".
_Score = Callable[[Floats, Floats, Floats], Floats]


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
    batches = _bootstrap_weights(scans["site"].to_numpy(), participants, bootstraps, seed)
    parts: dict[tuple[Metric, str, str], list[Floats]] = {}
    for weights in batches:
        for metric in metrics:
            for (features, method), values in predicted.items():
                found = metric.of(scans, values.to_numpy(), weights)
                parts.setdefault((metric, features, method), []).append(found)
    draws = {key: np.concatenate(each) for key, each in parts.items()}

    sizes = {"participants": len(set(participants)), "sites": scans["site"].nunique()}
    scores = [
        {"features": features, "metric": metric.name, "method": method} | _interval(values) | sizes
        for (metric, features, method), values in draws.items()
    ]
    differences = []
    for baseline, other in combinations(draws, 2):
        if baseline[:2] == other[:2]:
            metric, features, method = other
            labels = {"features": features, "metric": metric.name, "method": method}
            interval = _interval(draws[other] - draws[baseline], "difference")
            verdict = {"verdict": _verdict(interval["low"], interval["high"], metric)}
            differences.append(labels | {"baseline": baseline[2]} | interval | verdict)
    return {
        "scores": pd.DataFrame(scores),
        "differences": pd.DataFrame(differences),
        "sites": pd.DataFrame(_by_site(scans, predicted, metrics[0])),
    }


def _bootstrap_weights(
    sites: NDArray[Any], participants: NDArray[Any], bootstraps: int, seed: int
) -> Iterator[Floats]:
    """Yield the scans' weights in the study itself, and then in batches of bootstrap samples."""
    rng = np.random.default_rng(seed)
    _, first, participant = np.unique(participants, return_index=True, return_inverse=True)
    home = np.unique(home_sites(sites, participants)[first], return_inverse=True)[1]
    sizes, weights = np.bincount(home), scan_weights(participants)
    yield weights[None]
    for start in range(0, bootstraps, _BATCH):
        count = min(_BATCH, bootstraps - start)
        copies = rng.multinomial(len(sizes), np.full(len(sizes), 1 / len(sizes)), count)
        drawn = np.empty((count, len(home)))
        for site, size in enumerate(sizes):
            drawn[:, home == site] = rng.multinomial(
                size * copies[:, site], np.full(size, 1 / size)
            )
        yield drawn[:, participant] * weights


def _by_site(
    scans: pd.DataFrame, predicted: pd.DataFrame, metric: Metric
) -> Iterator[dict[str, Any]]:
    """Yield a row with the metric for each site, set of features and method."""
    weights = scan_weights(scans["subject"].to_numpy())[None]
    for site, rows in scans.groupby("site").indices.items():
        own = scans.iloc[rows]
        about = {
            "site": site,
            "fold": own["fold"].iloc[0],
            "participants": own["subject"].nunique(),
        }
        for (features, method), values in predicted.iloc[rows].items():
            value = metric.of(own, values.to_numpy(), weights[:, rows])[0]
            labels = {"features": features, "metric": metric.name, "method": method}
            yield about | labels | {"value": value}


def _interval(draws: Floats, name: str = "value") -> dict[str, Any]:
    """Return the study's own value, which comes first, and the samples' 95% interval."""
    low, high = pd.Series(draws[1:]).quantile([0.025, 0.975])
    return {name: draws[0], "low": low, "high": high}


def _verdict(low: float, high: float, metric: Metric) -> str:
    """Say whether an interval shows a method to be better or worse than its baseline."""
    if low > 0 or high < 0:
        return "better" if (low > 0) == metric.higher_is_better else "worse"
    return "tie"


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
