"""Predict an outcome at sites that were left out, from raw and from harmonized matrices.

The sites are divided into folds. For each fold, ComBat and SLACC are fitted to the other sites, and
each left-out site's effect is then learned from its own scans. The outcome has no part in either
step. A ridge regression is trained on the other sites, and predicts the left-out scans.
`prediction_scores` turns the predictions into scores with intervals.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import each_scan, edge_blocks, for_each_edge, from_scans
from slacc._utils import Flags, Floats, Integers
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.evaluation.baselines import fit_combat, matrix_power, regularized
from slacc.evaluation.compare import harmonized_entries, written_entries
from slacc.evaluation.metrics import UNCHANGED, Scale
from slacc.evaluation.statistics import ridge
from slacc.exceptions import InputError, listed, naming
from slacc.kinds import COVARIANCE, MATRIX_LOG, REPRESENTATIONS
from slacc.model.design import variables
from slacc.model.estimator import SLACC, options_of
from slacc.model.formula import parse
from slacc.model.harmonizer import Harmonizer, fit_companion, fit_representation
from slacc.model.inputs import as_text
from slacc.model.measures.representations import whole_logarithms
from slacc.model.regression import site_means
from slacc.model.splits import MOST_COMPARED, MOST_EVALUATED, Sample, stratified_folds

_FEWEST_PARTICIPANTS = 10  # with an outcome, at the training sites
_MOST_SCANS = 3000  # on each side of a fold, because the regression holds all pairs of scans
_INNER_FOLDS = 5
_PENALTIES = np.logspace(-3, 3, 13)  # as multiples of a scan's mean squared distance from the mean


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
    sizes, fold = np.zeros(folds), np.empty(len(counts), int)
    for index in np.argsort(-counts, kind="stable"):
        fold[index] = sizes.argmin()
        sizes[fold[index]] += counts[index]
    return fold[site]


def without_column(formula: str | None, name: str) -> str | None:
    """Drop from a formula every term that reads the column, including interactions."""
    if formula is None:
        return None
    kept = [term for term in parse(formula) if not any(_same(name, v) for v in variables([term]))]
    # The parser takes the braces off an expression such as {age + 1}. They do no harm to a call.
    bare = re.compile(r"[\w.]+|`[^`]+`")
    return " + ".join(
        ":".join(factor if bare.fullmatch(factor) else f"{{{factor}}}" for factor in term)
        for term in kept
    )


def predict_fold(
    study: Sample,
    outcome: Outcome,
    left_out: Flags,
    template: SLACC,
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
    template : SLACC
        An unfitted estimator. The terms that read the outcome are dropped from it.
    representation : str
        The representation in which the estimator harmonizes.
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
    sites = listed(np.unique(study.sites[left_out]))
    with naming(f"Predicting {outcome.name!r} with the site {sites} left out"):
        used = _used_scans(study, left_out, fit_on, seed)
        scans, test = study.rows(used), left_out[used]
        targets = np.where(test, np.nan, outcome.values[used])
        regression = _Regression.of(scans, targets, seed)
        methods = _harmonized(
            scans, test, fit_on[used], template, outcome.name, representation, valid
        )
        tables = []
        for method, edges in methods:
            for features, gram in _inner_products(edges, ~test, representation):
                predicted = regression.predict(gram, test)
                table = pd.DataFrame(
                    {"row": np.flatnonzero(used & left_out), "predicted": predicted}
                )
                tables.append(table.assign(method=method, features=features))
            del edges
    return pd.concat(tables, ignore_index=True)[["method", "features", "row", "predicted"]]


def scan_weights(participants: NDArray[Any]) -> Floats:
    """Weigh the scans so that each participant counts once."""
    _, participant, counts = np.unique(participants, return_inverse=True, return_counts=True)
    return 1 / counts[participant]


def home_sites(sites: NDArray[Any], participants: NDArray[Any]) -> NDArray[Any]:
    """Return for each scan the site of its participant's first scan."""
    return pd.Series(sites).groupby(participants).transform("first").to_numpy()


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
            "no site is left to train on, because a participant who was scanned at a left-out "
            "site is left out everywhere. Set prediction.outcomes to []."
        )
    train = study.at_most(MOST_COMPARED, train, seed, _MOST_SCANS)
    return train | study.at_most(MOST_EVALUATED, left_out, seed, _MOST_SCANS)


def _harmonized(
    scans: Sample,
    test: Flags,
    fit_on: Flags,
    template: SLACC,
    outcome: str,
    representation: str,
    valid: bool,
) -> Iterator[tuple[str, Floats]]:
    """Yield each method's name, and the `harmonized_entries` of all scans after that method."""
    options = options_of(template)
    options = replace(
        options,
        formula=without_column(options.formula, outcome),
        remove=without_column(options.remove, outcome) or None,
        reference_site=None,  # It may be among those that are left out.
    )
    train, new = scans.rows(~test & fit_on), scans.rows(test & fit_on)
    if representation == MATRIX_LOG:
        fitted = fit_companion(options, train.edges, train.labels)
        added = fitted.options.inputs(whole_logarithms(new.edges), **new.labels)
    else:
        fitted = fit_representation(options, train.edges, train.labels, representation)
        added = Harmonizer(fitted, representation).inputs(new.edges, new.labels)
    harmonizer = Harmonizer(fitted.with_sites(added), representation, valid=valid)
    del train, new, added

    raw = harmonized_entries(scans, representation, np.ones(len(test), bool))
    yield "raw", raw.edges
    combat = fit_combat(raw.rows(~test & fit_on), fitted.design.kept(), Scale.of(representation))
    yield "combat", combat.with_sites(raw.rows(test & fit_on))(raw)
    del raw
    yield f"slacc-{options.harmonization}", written_entries(harmonizer, scans)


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
    usual = for_each_edge(lambda block: _means(block[train]), edges)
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
        centered = values - _means(values[train])
        centered[np.isnan(centered)] = 0
        gram += centered @ centered.T
    gram /= gram.diagonal()[train].mean()
    return gram


def _means(values: Floats) -> Floats:
    """Return the mean of each column without its missing values, or 0 if all are missing."""
    return site_means(values, np.zeros(len(values)))[0][0]


@dataclass(frozen=True)
class _Regression:
    """A ridge regression whose penalty is chosen by leaving out training sites in turn."""

    known: Flags  # the scans whose outcome it is trained on; the other arrays are of these alone
    targets: Floats
    weights: Floats
    sites: NDArray[Any]
    folds: Integers

    @classmethod
    def of(cls, scans: Sample, targets: Floats, seed: int) -> "_Regression":
        """Prepare the regression on the scans whose target is not NaN."""
        known = ~np.isnan(targets)
        sites, participants = scans.sites[known], scans.participants[known]
        if (count := len(set(participants))) < _FEWEST_PARTICIPANTS:
            raise InputError(
                f"{count} participants at the other sites have the outcome, and at least "
                f"{_FEWEST_PARTICIPANTS} are needed. Raise prediction.folds, or drop this outcome."
            )
        if not np.ptp(targets[known]):
            raise InputError("the outcome is the same for everyone at the other sites.")
        folds = site_groups(home_sites(sites, participants), _INNER_FOLDS)
        if not folds.any():
            folds = stratified_folds(sites, _INNER_FOLDS, seed, participants)
        return cls(known, targets[known], scan_weights(participants), sites, folds)

    def predict(self, gram: Floats, test: Flags) -> Floats:
        """Train on the inner products of all scans, and predict the `test` scans."""
        own = gram[np.ix_(self.known, self.known)]
        penalty = min(_PENALTIES, key=lambda penalty: self._loss(own, penalty))
        return ridge(gram, self.known, test, self.targets, self.weights, penalty)

    def _loss(self, gram: Floats, penalty: float) -> float:
        """Return the cross-validated squared error, without the mean error of each site."""
        errors = np.empty(len(gram))
        for test in (self.folds == fold for fold in np.unique(self.folds)):
            predicted = ridge(gram, ~test, test, self.targets[~test], self.weights[~test], penalty)
            errors[test] = predicted - self.targets[test]
        errors -= pd.Series(errors).groupby(self.sites).transform("mean").to_numpy()
        return float(self.weights @ errors**2)
