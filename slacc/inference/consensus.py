"""Find the patterns that recur when the participants are resampled.

Each subsample gives candidate patterns in two ways: by a refit of the model, and by a promax
rotation of the regions' principal axes. The rotation helps where one brain-wide mode dominates, as
in functional connectivity. There, many mixtures of patterns fit equally well, but the principal
axes span the same space in every sample. Candidates are then matched by their cosines.

The last functions draw the subsamples and refit the model. The choice of the number of patterns by
stability uses them too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from slacc._storage import by_rows, on_disk, row_blocks
from slacc._utils import Flags, Floats, Integers, progress_bar
from slacc.checking import Allow, checking, flag_all
from slacc.checks import kinds
from slacc.checks.scans import ScanSummaries
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, listed
from slacc.harmonizing.harmonizer import rows_to_fit
from slacc.kinds import AS_GIVEN
from slacc.model.data import LARGE_FIT
from slacc.model.inputs import Inputs
from slacc.model.options import ModelOptions, check_whole_number
from slacc.model.posterior import unit_columns
from slacc.model.regression import site_means_by_blocks
from slacc.model.splits import stratified_folds
from slacc.model.state import fit_state

if TYPE_CHECKING:
    from slacc.harmonizing.estimator import SLACC

_SAME_COSINE = 0.9  # two patterns that are at least this close count as the same
_DISTINCT_COSINE = 0.8  # no two reported patterns are closer
LEAST_SHARE = 1 / 2  # of the subsamples
STABLE_RULE = "with a cosine similarity of at least 0.9, in at least half"  # for the pages
_AVERAGING_STEPS = 3

_REGIONS_PER_AXIS = 4  # with many more axes than a quarter of the regions, single regions come out
_LEAST_REGIONS = 2.5  # effective regions; a pattern of one region or one edge recurs in any data
_SHRINKAGE = 0.1  # of each loading towards zero, as a share of the pattern's largest
_MOST_SWEEPS = 200
_TOLERANCE = 1e-7

_METHODS = ("auto", "refit", "rotation")
RESAMPLES = 12
_FOLDS = 3  # a subsample has two thirds of the participants; half would miss weak patterns
_ADVANTAGE = 1.25  # the rotation is chosen if its summed stability is this many times larger
_LEAD = 5  # A lead of so many patterns after three subsamples is beyond chance.

LEAST_PARTICIPANTS = 8
_WORTH_WORKERS = 2**20  # With fewer scans times edges, starting workers costs more than it saves.


@dataclass(frozen=True, eq=False)
class Consensus:
    """The patterns that recur in subsamples of a study, as `consensus_patterns` returns them.

    The most stable pattern comes first. Their number, n_stable, may be 0, and it may exceed the
    model's `n_patterns`.

    Attributes
    ----------
    patterns : ndarray of shape (n_regions, n_stable)
        Sparse loadings. Each column has unit length, and its largest loading is positive.
    stability : ndarray of shape (n_stable,)
        Proportion of the subsamples in which each pattern was found.
    selection : ndarray of shape (n_regions, n_stable)
        Proportion of those subsamples in which each loading was not zero.
    method : {"refit", "rotation"}
        The method that gave the patterns.
    model : SLACC
        The estimator that gave the settings. `associations` uses its formula.

    Examples
    --------
    >>> from slacc import SLACC, consensus_patterns, simulate
    >>> data = simulate(100, random_state=0)
    >>> stable = consensus_patterns(SLACC(5), data.connectomes, method="rotation")
    >>> always_found = stable.patterns[:, stable.stability == 1]
    >>> len(always_found)  # one row for each region
    50
    """

    patterns: Floats
    stability: Floats
    selection: Floats
    method: str
    model: Any = field(default=None, repr=False)


def consensus_patterns(
    model: "SLACC",
    X: ArrayLike,
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    n_resamples: int = RESAMPLES,
    method: str = "auto",
    random_state: int = 0,
    n_jobs: int | None = None,
    allow: Allow = None,
) -> Consensus:
    """Find the patterns that recur in random subsamples of the participants.

    A pattern is kept if at least half of the subsamples have a pattern whose cosine with
    it is 0.9 or more. The covariates do not influence the patterns, so the patterns can be
    tested against them with `associations`.

    Parameters
    ----------
    model : SLACC
        The estimator whose settings are used. It need not be fitted, unless the result is to be
        passed to `associations`.
    X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
        Connectivity matrices, or their lower triangles, before harmonization.
    sites : array-like of shape (n_scans,), default=None
        Site or scanner of each scan. Subsamples are drawn within sites. It is required if the model
        was fitted to several sites, unless its `site_column` names a column of `X`.
    covariates : DataFrame with n_scans rows, default=None
        The table that `fit` takes. Its values do not change the result.
    subjects : array-like of shape (n_scans,), default=None
        Participant of each scan. A participant's scans stay together. If None, each scan is from a
        different participant. At least 8 participants are needed.
    n_resamples : int, default=12
        Number of subsamples, each with two thirds of the participants. It must be at least 2.
        With a multiple of 3, every participant is left out equally often.
    method : {"auto", "refit", "rotation"}, default="auto"
        "refit" fits the model to each subsample. "rotation" rotates the subsample's principal axes
        into sparse patterns, which replicate much better in functional connectivity. "auto" does
        both, and reports the refits unless the rotation is clearly more stable.
    random_state : int, default=0
        Seed of the subsamples.
    n_jobs : int, default=None
        Number of subsamples to fit in parallel. None means 1, and -1 means all cores. It does not
        change the result.
    allow : str or list of str, default=None
        Stops to override, besides those of the model. The scans are checked as in `SLACC.fit`.

    Returns
    -------
    consensus : Consensus
        The stable `patterns`, of shape (n_regions, n_stable), with their `stability`, the
        `selection` frequency of each loading, and the `method` that gave them.

    Examples
    --------
    >>> from slacc import SLACC, consensus_patterns, simulate
    >>> data = simulate(100, random_state=0)
    >>> stable = consensus_patterns(SLACC(5), data.connectomes, sites=data.sites, n_resamples=3)
    >>> stable.patterns.shape  # at this sample size, three of the five true patterns recur
    (50, 3)
    """
    from slacc.harmonizing.estimator import inputs_for  # scikit-learn is slow to import.

    check_whole_number("n_resamples", n_resamples, 2)
    with checking(allow):
        options, given = inputs_for(model, X, sites, covariates, subjects)
        inputs = options.modelled(given)
        scans = ScanSummaries.of(inputs)
        with checking(model.allow):
            flag_all(scans.findings(options.measure != AS_GIVEN))
            flag_all(kinds.of_inputs(given, options.measure))
        inputs = inputs.subset(scans.learnable & rows_to_fit(options, inputs.covariates, inputs))
    found = search(options, inputs, random_state, n_jobs, n_resamples, method)
    return replace(found, model=model)


def search(
    options: ModelOptions,
    inputs: Inputs,
    seed: int,
    jobs: int | None = None,
    count: int = RESAMPLES,
    method: str = "auto",
    verbose: bool = False,
) -> Consensus:
    """Find the stable patterns of transformed inputs, in `count` subsamples."""
    found = resamples_of(options, inputs, range(count), seed, method, jobs, verbose)
    return combine_resamples(found, inputs.layout)


def resamples_of(
    options: ModelOptions,
    inputs: Inputs,
    numbers: Sequence[int],
    seed: int,
    method: str,
    jobs: int | None = None,
    verbose: bool = False,
) -> list[dict[str, Floats]]:
    """Find the patterns of each numbered subsample, without the refits that cannot matter."""
    found: list[dict[str, Floats]] = []
    first = [number for number in numbers if number < _FOLDS]
    with progress_bar("Finding the stable patterns", len(numbers), verbose) as advance:
        for part in filter(None, (first, numbers[len(first) :])):
            if len(found) == _FOLDS and _refits_are_beaten(found):
                method = "rotation"
            tasks = (delayed(resample_patterns)(options, inputs, k, seed, method) for k in part)
            for patterns in Parallel(jobs, return_as="generator")(tasks):
                found.append(patterns)
                advance()
    return found


def resample_patterns(
    options: ModelOptions, inputs: Inputs, number: int, seed: int, method: str = "auto"
) -> dict[str, Floats]:
    """Find the patterns of one numbered subsample of transformed inputs."""
    if method not in _METHODS:
        raise InputError(f"method must be one of {listed(_METHODS)}, got {method!r}.")
    options.check_for(inputs.layout.n_regions)
    part = subsample(inputs, _FOLDS, number, seed)
    centred = within_sites(part)
    if centred.has_missing:  # A missing edge adds nothing to the axes or the scores.
        centred = replace(centred, edges=by_rows(lambda _, y: np.nan_to_num(y), centred.edges))
    found = {} if method == "refit" else {"rotation": _rotated_axes(centred, options.n_patterns)}
    if method != "rotation":
        found["refit"] = _shared(refit(options, part, seed + number), centred)
    return found


def _shared(patterns: Floats, centred: Inputs) -> Floats:
    """Drop each pattern whose scores owe most of their variance to one participant.

    That participant is in two thirds of the subsamples, so such a pattern would pass for stable.
    """
    dual = centred.layout.outer(patterns) @ np.linalg.pinv(centred.layout.gram(patterns))
    scores = np.vstack([block @ dual for _, block in row_blocks(centred.edges)])
    squares = pd.DataFrame(scores**2).groupby(centred.subjects).sum().to_numpy()
    return patterns[:, squares.max(axis=0) <= squares.sum(axis=0) / 2]


def combine_resamples(resamples: Sequence[Mapping[str, Floats]], layout: Layout) -> Consensus:
    """Build the consensus from the results of `resample_patterns`, given in their order."""
    resamples = resamples or [{"refit": np.empty((layout.n_regions, 0))}]
    names = ["rotation"] if _refits_are_beaten(resamples[:_FOLDS]) else sorted(resamples[0])
    return max((_consensus_of(resamples, name) for name in names), key=_merit)


def _refits_are_beaten(first: Sequence[Mapping[str, Floats]]) -> bool:
    """Tell whether the first subsamples put the rotation so far ahead that refits are needless."""
    if len(first[0]) == 1:
        return False
    return _merit(_consensus_of(first, "rotation")) > _merit(_consensus_of(first, "refit")) + _LEAD


def _consensus_of(resamples: Sequence[Mapping[str, Floats]], method: str) -> Consensus:
    return recurring([each[method] for each in resamples], method)


def _merit(found: Consensus) -> float:
    return float(found.stability.sum()) * (_ADVANTAGE if found.method == "refit" else 1)


def recurring(fits: Sequence[Floats], method: str = "refit") -> Consensus:
    """Find the patterns that several fits have in common.

    Each fit is an array of shape (n_regions, n_patterns) with columns of unit length. Each pattern
    is moved to the average of its matches in the other fits. The one with the best support is kept,
    its matches are removed, and the search is repeated.
    """
    pool = np.zeros((len(fits), max(1, *(fit.shape[1] for fit in fits)), len(fits[0])))
    for padded, fit in zip(pool, fits, strict=True):
        padded[: fit.shape[1]] = fit.T
    least = max(2, int(np.ceil(LEAST_SHARE * len(fits) - 1e-9)))
    centres = np.hstack(fits)
    groups: list[Floats] = []
    while True:
        for _ in range(_AVERAGING_STEPS):
            matches, cosines, _ = _nearest(pool, centres)
            sums = np.einsum("rk,rkv->vk", cosines > 0, matches)
            centres = unit_columns(sums[:, cosines.any(axis=0)])
        matches, cosines, places = _nearest(pool, centres)
        found = cosines > 0
        eligible = found.sum(axis=0) >= least
        if not eligible.any():
            return _average_groups(groups, len(fits), len(fits[0]), method)
        best = int((cosines.sum(axis=0) * eligible).argmax())
        groups.append(matches[found[:, best], best])
        pool[found[:, best], places[found[:, best], best]] = 0
        centres = centres[:, eligible]


def _nearest(pool: Floats, centres: Floats) -> tuple[Floats, Floats, Integers]:
    """Find each fit's nearest pattern to each centre, its cosine or 0 if far, and its index."""
    signed = pool @ centres
    places = np.abs(signed).argmax(axis=1)
    cosines = np.take_along_axis(signed, places[:, None], axis=1)[:, 0]
    matches = pool[np.arange(len(pool))[:, None], places] * np.sign(cosines)[..., None]
    return matches, np.abs(cosines) * (np.abs(cosines) >= _SAME_COSINE), places


def _average_groups(groups: list[Floats], n_fits: int, n_regions: int, method: str) -> Consensus:
    """Average each group of matches, keeping the loadings that at least half of them select."""
    groups = sorted(groups, key=len, reverse=True)
    patterns, selection = np.zeros((2, n_regions, len(groups)))
    kept: Flags = np.zeros(len(groups), dtype=bool)
    for column, group in enumerate(groups):
        selection[:, column] = (group != 0).mean(axis=0)
        mean = group.mean(axis=0) * (selection[:, column] >= 0.5)
        if np.count_nonzero(mean) >= 2:
            mean /= np.linalg.norm(mean) * np.sign(mean[np.abs(mean).argmax()])
            distinct = (np.abs(mean @ patterns[:, kept]) < _DISTINCT_COSINE).all()
            # Quite different loadings on two or three regions can still give the same edges.
            together = np.column_stack([patterns[:, kept], mean])
            kept[column] = distinct and not repeat_one_another(together, Layout(n_regions))
            patterns[:, column] = mean + 0.0  # clears -0.0
    stability = np.array([len(group) / n_fits for group in groups])
    return Consensus(patterns[:, kept], stability[kept], selection[:, kept], method)


def repeat_one_another(patterns: Floats, layout: Layout) -> bool:
    """Tell whether one pattern's edges are a weighted sum of the others'."""
    gram = layout.gram(patterns)
    cosines = gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    return bool(np.linalg.eigvalsh(cosines)[0] < 1e-12)


def _rotated_axes(centered: Inputs, count: int) -> Floats:
    """Return at most `count` sparse patterns: the leading principal axis, and rotated axes."""
    count = min(count, max(centered.layout.n_regions // _REGIONS_PER_AXIS, 1))
    values, vectors = np.linalg.eigh(_scatter(centered))
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][: count - 1]
    # If Y = a u u', the scatter is a^2 u u', so its fourth root is on the scale of the loadings.
    loadings = vectors[:, kept] * (values[kept] / values[-1]) ** 0.25
    # The rotation would share out a brain-wide mode among the others, so it is kept as well.
    patterns = np.column_stack([vectors[:, -1], _promax(loadings)])
    # A hard threshold would make a borderline loading jump from one subsample to the next.
    least = _SHRINKAGE * np.abs(patterns).max(axis=0)
    patterns = unit_columns(patterns - patterns.clip(-least, least))
    # This effective number of regions is m for m equal loadings.
    return patterns[:, 1 / (patterns**4).sum(axis=0) >= _LEAST_REGIONS]


def _promax(loadings: Floats) -> Floats:
    """Rotate by varimax, and then move each column, within their span, towards its signed square.

    Networks overlap, so an orthogonal rotation gives each one side lobes that vary between samples.
    """
    rotated = loadings
    best = 0.0
    for _ in range(_MOST_SWEEPS if loadings.shape[1] > 1 else 0):
        gradient = loadings.T @ (rotated * (rotated**2 - (rotated**2).mean(axis=0)))
        left, lengths, right = np.linalg.svd(gradient)
        rotated = loadings @ left @ right
        if lengths.sum() <= best * (1 + _TOLERANCE):
            break
        best = lengths.sum()
    return rotated @ np.linalg.lstsq(rotated, rotated * np.abs(rotated), rcond=None)[0]


def _scatter(centered: Inputs) -> Floats:
    """Sum the squares of the scans' matrices.

    Each scan is first scaled to unit length, so that a few unusual ones cannot decide the axes.
    """
    size = centered.layout.n_regions
    scatter = np.zeros((size, size))
    dtype = np.float32 if centered.edges.size >= LARGE_FIT else float
    for _, block in row_blocks(centered.edges, float):
        lengths = np.sqrt(np.vecdot(block, block)).clip(np.finfo(float).tiny)
        edges = (block / lengths[:, None]).astype(dtype)
        unfolded = centered.layout.matrices(edges).reshape(-1, size)
        scatter += unfolded.T @ unfolded
    return scatter


def can_resample(inputs: Inputs) -> bool:
    """Return whether the study has enough participants to be resampled."""
    return len(np.unique(inputs.subjects)) >= LEAST_PARTICIPANTS


def subsample(inputs: Inputs, folds: int, number: int, seed: int) -> Inputs:
    """Leave out one of `folds` folds of each site's participants, with all their scans.

    Successive values of `number` leave out each fold in turn, and then new folds are drawn. So with
    two folds, the numbers 2k and 2k + 1 give disjoint halves.
    """
    check_whole_number("random_state", seed, 0)
    if not can_resample(inputs):
        count = len(np.unique(inputs.subjects))
        raise InputError(f"Resampling needs {LEAST_PARTICIPANTS} participants, but got {count}.")
    draw = int(np.random.default_rng([seed, number // folds]).integers(2**62))
    chosen = stratified_folds(inputs.sites, folds, draw, inputs.subjects) != number % folds

    # A site needs two participants. Those who are alone at theirs are pooled, or else left out.
    sizes = pd.Series(inputs.subjects[chosen]).groupby(inputs.sites[chosen]).nunique()
    alone = chosen & np.isin(inputs.sites, sizes.index[sizes < 2])
    if len(np.unique(inputs.subjects[alone])) < 2:
        chosen &= ~alone
    numbers = np.unique(np.where(alone, "", inputs.sites), return_inverse=True)[1]
    return replace(inputs, sites=numbers.astype(str)).subset(chosen)


def within_sites(inputs: Inputs) -> Inputs:
    """Subtract the site's mean from each edge, a block of scans at a time. NaN stays NaN."""
    site = np.unique(inputs.sites, return_inverse=True)[1]
    means = site_means_by_blocks(row_blocks(inputs.edges), site)
    edges = by_rows(lambda rows, block: block - means[site[rows]], inputs.edges)
    return replace(inputs, original=edges, edges=edges)


def workers_for(edges: Floats, jobs: int) -> int:
    """Return the number of processes for tasks that each fit a model to some of `edges`."""
    # A large study's fits use the cores themselves, and two at once would double the memory.
    return 1 if edges.size <= _WORTH_WORKERS or on_disk(edges) else jobs


def refit(options: ModelOptions, inputs: Inputs, seed: int, **changes: Any) -> Floats:
    """Fit the model again with some settings changed, and return its patterns.

    The covariates are left out, so that they cannot shape a pattern that is later tested against
    them, and so that a subsample need not hold every level of a category.
    """
    options = options.for_patterns(formula="", remove=None, **changes)
    seed = seed if options.random_state is None else options.random_state
    return fit_state(inputs, replace(options, random_state=seed)).parameters.patterns
