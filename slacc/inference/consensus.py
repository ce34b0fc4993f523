"""Find the patterns that recur when the participants are resampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.parallel import Parallel, delayed

from slacc._storage import row_blocks
from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import InputError, listed
from slacc.inference.resampling import check_whole_number, refit, subsample, within_sites
from slacc.inference.scores import inputs_for
from slacc.model.estimator import SLACC, options_of
from slacc.model.inputs import Inputs
from slacc.model.options import solver_settings
from slacc.model.posterior import unit_columns

# Find the patterns that several fits have in common.

_SAME = 0.9  # the cosine at which a fit has found a pattern
_DISTINCT = 0.8  # no two reported patterns are closer
_LEAST_SHARE = 1 / 3  # of the fits: a local optimum often hides a weak pattern from one
_AVERAGING_STEPS = 3


@dataclass(frozen=True)
class Recurring:
    patterns: Floats  # (V, K)
    stability: Floats  # (K,), falling
    selection: Floats  # (V, K)


def recurring(fits: Sequence[Floats]) -> Recurring:
    """From each fit's unit patterns, (V, L), where L may differ.

    Every pattern of every fit is moved to the average of its matches. The one with the best
    support is reported, its matches are taken out, and the rest go round again.
    """
    pool = np.zeros((len(fits), max(1, *(fit.shape[1] for fit in fits)), len(fits[0])))
    for padded, fit in zip(pool, fits, strict=True):
        padded[: fit.shape[1]] = fit.T
    least = max(2, int(np.ceil(_LEAST_SHARE * len(fits) - 1e-9)))
    centres = np.hstack(fits)
    groups: list[Floats] = []
    while True:
        for _ in range(_AVERAGING_STEPS):
            matches, cosines, _ = _nearest(pool, centres)
            found = cosines >= _SAME
            sums = np.einsum("rk,rkv->vk", found, matches)
            centres = unit_columns(sums[:, found.any(axis=0)])
        matches, cosines, places = _nearest(pool, centres)
        found = cosines >= _SAME
        eligible = found.sum(axis=0) >= least
        if not eligible.any():
            return _summary(groups, len(fits), len(fits[0]))
        best = int(((cosines * found).sum(axis=0) * eligible).argmax())
        groups.append(matches[found[:, best], best])
        pool[found[:, best], places[found[:, best], best]] = 0
        centres = centres[:, eligible]


def _nearest(pool: Floats, centres: Floats) -> tuple[Floats, Floats, Integers]:
    """Each fit's nearest pattern to each centre, (R, K, V), with its cosine and its index."""
    signed = pool @ centres
    places = np.abs(signed).argmax(axis=1)
    cosines = np.take_along_axis(signed, places[:, None], axis=1)[:, 0]
    matches = pool[np.arange(len(pool))[:, None], places] * np.sign(cosines)[..., None]
    return matches, np.abs(cosines), places


def _summary(groups: list[Floats], n_fits: int, n_regions: int) -> Recurring:
    """Average each group, on the loadings that at least half of it selects."""
    groups = sorted(groups, key=len, reverse=True)
    patterns, selection = np.zeros((2, n_regions, len(groups)))
    kept: Flags = np.zeros(len(groups), dtype=bool)
    for column, group in enumerate(groups):
        selection[:, column] = (group != 0).mean(axis=0)
        mean = group.mean(axis=0) * (selection[:, column] >= 0.5)
        if np.count_nonzero(mean) >= 2:
            mean /= np.linalg.norm(mean) * np.sign(mean[np.abs(mean).argmax()])
            kept[column] = (np.abs(mean @ patterns[:, kept]) < _DISTINCT).all()
            patterns[:, column] = mean + 0.0  # clears -0.0
    stability = np.array([len(group) / n_fits for group in groups])
    return Recurring(patterns[:, kept], stability[kept], selection[:, kept])


# Patterns from the regions' principal axes, rotated until each covers few regions.
#
# Where one brain-wide mode rules, as in functional connectivity, the likelihood draws every pattern
# towards it, and many mixtures fit alike. The principal axes span the same space in every sample,
# and a rotation that seeks sparseness picks the same directions within it.

_REGIONS_PER_AXIS = 4  # with many more axes than a quarter of the regions, single regions come out
_LEAST_REGIONS = 2.5  # effective: a pattern of one region or one edge recurs in any data
_SMALLEST_LOADING = 0.2  # as a share of the pattern's largest
_MOST_SWEEPS, _TOLERANCE = 200, 1e-7


def rotated_axes(centered: Inputs, count: int) -> Floats:
    """At most `count` sparse patterns, (V, K): the leading axis, then the rotated ones."""
    count = min(count, max(centered.layout.n_regions // _REGIONS_PER_AXIS, 1))
    values, vectors = np.linalg.eigh(_scatter(centered))
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][: count - 1]
    # If Y = a u u', the scatter is a^2 u u', so its fourth root is on the scale of the loadings.
    loadings = vectors[:, kept] * (values[kept] / values[-1]) ** 0.25
    # The rotation would share out a brain-wide mode among the others, so it is kept as well.
    patterns = np.column_stack([vectors[:, -1], varimax(loadings)])
    sizes = np.abs(patterns)
    patterns = unit_columns(patterns * (sizes >= _SMALLEST_LOADING * sizes.max(axis=0)))
    return patterns[:, effective_regions(patterns) >= _LEAST_REGIONS]


def effective_regions(patterns: Floats) -> Floats:
    """(K,): m, for a unit pattern with m loadings of equal size."""
    return 1 / (patterns**4).sum(axis=0)


def varimax(loadings: Floats) -> Floats:
    """The rotation of (V, K) loadings whose squares vary most within each column."""
    rotated, best = loadings, 0.0
    for _ in range(_MOST_SWEEPS if loadings.shape[1] > 1 else 0):
        gradient = loadings.T @ (rotated * (rotated**2 - (rotated**2).mean(axis=0)))
        left, lengths, right = np.linalg.svd(gradient)
        rotated = loadings @ left @ right
        if lengths.sum() <= best * (1 + _TOLERANCE):
            break
        best = lengths.sum()
    return rotated


def _scatter(centered: Inputs) -> Floats:
    """The sum of the scans' squared matrices, (V, V). A missing edge adds nothing."""
    size = centered.layout.n_regions
    scatter = np.zeros((size, size))
    for _, block in row_blocks(centered.edges):
        unfolded = centered.layout.matrices(np.nan_to_num(block.astype(float))).reshape(-1, size)
        scatter += unfolded.T @ unfolded
    return scatter


# The patterns that recur when the people are resampled.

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
    count = solver_settings(options_of(model), inputs.layout.n_regions).n_patterns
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
