"""Check that values look like their declared kind, both as they enter a model and as they leave."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import mean_of, row_blocks
from slacc._utils import Floats, Integers, evenly_spaced, for_each
from slacc.checking import finding
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import fisher_z, is_semidefinite
from slacc.exceptions import listed, with_parts
from slacc.kinds import AS_GIVEN, FISHER_Z, PARTIAL_CORRELATION, REPRESENTATIONS, SPECTRAL
from slacc.model.correction.pooled import REACH, PooledCorrection
from slacc.model.inputs import Inputs
from slacc.model.posterior import with_expected
from slacc.model.state import Fitted

_SCANS_PER_SITE = 3  # The kind of value is checked in this many scans of each site,
_MOST_SCANS = 90  # and in this many in all.
_ZEROS = 0.05  # A matrix looks thresholded if more than this share of its edges is zero.
_ROUNDING = 0.02  # Saving correlations with three decimals moves an eigenvalue less than this.
# Negative eigenvalues make up less than this share of the trace for absolute correlations, and
# more for thresholded ones.
_INDEFINITE = 0.12
_BLOWN_UP = 1.5  # A value has blown up at this many times that of a new fit (2.25 for counts).

# What else the values may look like, why that matters, and the kind that they then need.
_RESEMBLANCES = {
    "thresholded": (
        "have many zeros, as thresholded matrices do, and harmonizing would fill those in",
        "sparse",
    ),
    "zeros": (
        "have many zeros, which are being modelled as values and will not stay zero. If zero "
        "means that there is no edge, they need another kind (for streamlines, counts)",
        "sparse",
    ),
    "fractions": (
        "lie between 0 and 1 and their zeros stand far from their other values, as with mean "
        "FA, so they are not counts and could come back above 1",
        "sparse",
    ),
    "partial": (
        "look like partial correlations, which would be changed much if they were forced to "
        "be positive definite",
        "partial-correlation",
    ),
    "full": ("look like full correlations, which would not stay valid", "correlation"),
    "covariance": (
        "look like covariances, whose diagonal would keep the site effect, and which could "
        "come back implying correlations beyond 1",
        "covariance",
    ),
    "tangent": (
        "are not positive semidefinite and average to zero, as tangent matrices and "
        "residuals do, so they are not correlations",
        "symmetric",
    ),
    "indefinite": (
        "are far from valid correlations or covariances, and making them so would change them much",
        "symmetric",
    ),
}
# What may be wrong with one scan's result.
_BEYOND_ONE = (
    "its values lay between -1 and 1, and some harmonized ones do not. If they are correlations, "
    "pass --input correlation (measure='correlation' in Python)"
)
_NEGATIVE = (
    "its values end at zero, and some harmonized ones are negative. Fit the model again, to scans "
    "whose values all do so"
)
_INFLATED = (
    "a harmonized value has blown up, because this model from an earlier release divides it by a "
    "very small scale from its site's training scans. Refit it with this release"
)
_CHECKED = (AS_GIVEN, "correlation", PARTIAL_CORRELATION, "covariance", "counts")


def scans_to_look_at(sites: NDArray[np.str_]) -> Integers:
    """Choose a few rows of each site, since one site's files may be of another kind."""
    ordered = pd.Series(np.asarray(sites)).sort_values(kind="stable")
    return ordered.groupby(ordered).head(_SCANS_PER_SITE).index.to_numpy()[:_MOST_SCANS]


def of_inputs(inputs: Inputs, measure: str) -> Iterator[str]:
    """Check whether the estimator's input looks like its declared measure."""
    rows = scans_to_look_at(inputs.sites)
    matrices = inputs.layout.matrices(inputs.edges[rows].astype(float))
    for matrix, row in zip(matrices, rows, strict=True):
        if (diagonal := inputs.diagonals(slice(row, row + 1))) is not None:
            np.fill_diagonal(matrix, diagonal[0])
    yield from of_matrices(matrices, inputs.sites[rows], measure)


def of_matrices(
    matrices: Floats, sites: NDArray[np.str_], measure: str, only_tested: bool = False
) -> Iterator[str]:
    """Find sites most of whose matrices, (n, V, V), do not look like the measure.

    A test holds for any kind of value. If they are `only_tested`, the sites need only be alike.
    """
    if measure not in _CHECKED:
        return
    edges = Layout(matrices.shape[1]).edges(matrices)
    by_site = {site: edges[sites == site] for site in np.unique(sites).tolist()}
    unsigned = [site for site, values in by_site.items() if end_at_zero(values[values != 0])]
    if unsigned and any(np.mean(values < 0) > 0.05 for values in by_site.values()):
        yield finding(
            "kind",
            f"The values of the site {listed(unsigned)} end at zero, as absolute values do, and "
            "other sites have negative ones. Give every site the same kind of value.",
        )
    found = pd.Series(_resemblances(matrices, edges, measure))
    for name, (description, kind) in _RESEMBLANCES.items():
        most = (found == name).groupby(np.asarray(sites)).mean() > 0.5
        if most.any() and not (only_tested and most.all()):
            where = "" if most.all() else f" of the site {listed(most.index[most])}"
            python = "as-given" if kind == "symmetric" else kind
            yield finding(
                "kind",
                f"The matrices{where} {description}. If so, pass --input {kind} "
                f"(study.input in the config, measure={python!r} in Python).",
            )


def wrong_representation(inputs: Inputs, fitted: Fitted) -> Iterator[str]:
    """Check whether a model gets correlations where it takes their transform, or the reverse.

    This concerns models that the command line fitted. If there is no diagonal to show the kind, the
    scans are compared with the training mean, both as they are and after conversion.
    """
    representation = fitted.notes.representation
    if representation not in REPRESENTATIONS or inputs.layout.diagonal:
        return
    edges = inputs.edges[:_MOST_SCANS].astype(float)
    if np.nanmax(np.abs(edges)) >= 1:
        return
    diagonals = inputs.diagonals(slice(_MOST_SCANS))
    unit_diagonal = diagonals is not None and bool(np.mean(np.abs(diagonals - 1) < 1e-3) > 0.5)
    if representation == SPECTRAL:
        wrong = not unit_diagonal and _nearer(edges, fisher_z(edges), fitted)
        mismatch = "correlations, but X looks like Fisher z"
    else:
        wrong = unit_diagonal or _are_untransformed(edges, fitted, representation)
        mismatch = f"from_correlation(X, {representation!r}), but X looks like correlations"
    if wrong:
        yield finding(
            "kind",
            f"This {representation} model's transform takes {mismatch}, so the result would be "
            "wrong. To get what `slacc apply` writes, use model.harmonize(read_study(...)).",
        )


def of_result(fitted: Fitted, inputs: Inputs, result: Floats, space: str | None) -> Iterator[str]:
    """Check what a model returned for these scans, which it took in the representation `space`."""
    if fitted.options.harmonization == "pooled":
        yield from _blown_up(fitted, inputs)
    if fitted.measure.name != AS_GIVEN or space not in (None, AS_GIVEN):
        return
    for row, (before, after) in enumerate(zip(inputs.edges, result, strict=True)):
        diagonal = inputs.diagonals(slice(row, row + 1))
        if diagonal is not None and np.allclose(diagonal, 1) and np.nanmax(np.abs(before)) <= 1:
            if np.nanmax(np.abs(after)) > 1 + 1e-6:
                yield _of_scan("result", inputs, row, _BEYOND_ONE)
        elif np.nanmin(after) < 0 and not fitted.notes.non_negative and end_at_zero(before):
            yield _of_scan("result", inputs, row, _NEGATIVE)


def with_range(fitted: Fitted, modelled: Inputs) -> Fitted:
    """Record in a new fit that its values cannot be negative, if that is so."""
    if fitted.measure.name not in (AS_GIVEN, "correlation", PARTIAL_CORRELATION):
        return fitted
    some = modelled.edges[evenly_spaced(len(modelled.edges), 30)]
    return fitted.with_notes(non_negative=end_at_zero(some))


def end_at_zero(edges: Floats) -> bool:
    """Tell whether values cannot be negative, as absolute correlations cannot.

    None is, although so many lie just above zero that some would otherwise lie below it.
    """
    if not np.nanmin(edges, initial=np.inf) >= 0 or edges.size < 20:
        return False
    near = edges < 0.2 * np.nanstd(edges)
    return bool(near.mean() > 0.01 and near.sum() >= 20)


def are_correlations(X: Floats) -> bool:
    """Tell whether `X` holds square matrices, most of which are valid correlation matrices."""

    def is_valid(matrix: Floats) -> bool:
        if not (matrix.size and np.allclose(matrix.diagonal(), 1, atol=1e-3)):
            return False
        # Single missing edges leave only the range to go by.
        if np.isnan(matrix).any():
            return bool(np.nanmax(np.abs(matrix)) <= 1)
        return is_semidefinite(matrix, 1, _ROUNDING)

    rows = evenly_spaced(len(X), 9)
    return X.ndim == 3 and bool(np.mean([is_valid(_present(X[row])) for row in rows]) > 0.5)


def _blown_up(fitted: Fitted, inputs: Inputs) -> Iterator[str]:
    """Name the scans in which a model without a limit to its reach inflates a value."""
    old = fitted.pooled
    if not (isinstance(old, PooledCorrection) and old.reach > REACH):
        return
    data = with_expected(fitted.observe(inputs), fitted.parameters)
    new = replace(old, reach=REACH)
    spreads = np.sqrt(old.training.edge_squares.sum(axis=0) / old.training.sampling.freedom.sum())
    correctors = old.corrector(fitted.target), new.corrector(fitted.target)
    for rows, _ in row_blocks(data.edges):
        written, bounded = (correct(data.subset(rows)) for correct in correctors)
        excess = np.abs(written - bounded)
        far = excess > (_BLOWN_UP - 1) * np.abs(bounded + fitted.mean) + spreads
        if fitted.measure.name == "counts":
            far &= (data.edges[rows] > 0) & (written > bounded)
        for row in rows.start + np.flatnonzero((far & fitted.varying).any(axis=1)):
            yield _of_scan("old-model", inputs, row, _INFLATED)


def _resemblances(matrices: Floats, edges: Floats, measure: str) -> Iterator[str]:
    """Yield the key of `_RESEMBLANCES` that describes each matrix, or "" for none."""
    observed = ~np.isnan(edges)
    edges = edges if observed.all() else np.nan_to_num(edges)
    if measure == "counts":
        yield from ["fractions" if _are_fractions(edges[observed]) else ""] * len(edges)
        return
    # An edge that is zero in every scan is masked out, and stays as it is.
    zeros = (edges == 0) & observed & (edges.any(axis=0) | (measure != AS_GIVEN))
    centred = len(edges) > 3 and (edges.mean(axis=0) ** 2).mean() < 2 * edges.var() / len(edges)

    def resemblance(scan: int) -> str:
        values, zero = edges[scan], zeros[scan]
        # Coarse rounding makes zeros too, but no more of them than of the other values.
        if zero.mean() > _ZEROS and (zero.sum() > 2 * _commonest(values) or values.min() == 0):
            return "zeros" if measure == AS_GIVEN else "thresholded"
        return _by_eigenvalues(_present(matrices[scan]), measure, centred)

    yield from for_each(resemblance, range(len(edges)))


def _present(matrix: Floats) -> Floats:
    """Return a copy of a matrix without the regions that have no edge."""
    present = (~np.isnan(matrix)).sum(axis=0) > 1
    return matrix.copy() if present.all() else matrix[np.ix_(present, present)]


def _commonest(values: Floats) -> int:
    """Count how often the commonest value other than zero occurs."""
    return int(np.unique(values[values != 0], return_counts=True)[1].max(initial=0))


def _are_fractions(values: Floats) -> bool:
    """Tell whether values lie between 0 and 1, with a gap between zero and the others."""
    if values.max() > 1 or not (values == 0).any() or (values == values.round()).all():
        return False
    low, middle = np.quantile(values[values > 0], [0.05, 0.5])
    return bool(low > middle / 3)


def _by_eigenvalues(matrix: Floats, measure: str, centred: bool) -> str:
    """Classify one matrix by the eigenvalues that it has with a unit diagonal."""
    diagonal = matrix.diagonal().copy()
    if measure in ("as-given", "covariance"):
        if not (np.isfinite(diagonal) & (diagonal > 0)).all():
            return ""
        matrix = matrix / np.sqrt(np.outer(diagonal, diagonal))
    np.fill_diagonal(matrix, 1)
    if len(matrix) < 3 or np.isnan(matrix).any():
        return ""
    if measure == "correlation" and is_semidefinite(matrix, 1, _ROUNDING):
        return ""
    eigenvalues = np.linalg.eigvalsh(matrix)
    semidefinite = eigenvalues[0] > -_ROUNDING
    if measure == "as-given":
        return "covariance" if semidefinite and not np.allclose(diagonal, 1, atol=1e-3) else ""
    if measure == "partial-correlation":
        return "full" if semidefinite and eigenvalues[-1] > 3 else ""
    # Partial correlations are 2 I minus a scaled precision, so no eigenvalue reaches 2.
    if measure == "correlation" and eigenvalues[-1] < 2 + _ROUNDING:
        return "partial"
    if measure == "correlation" and centred:
        return "tangent"
    return "indefinite" if np.maximum(-eigenvalues, 0).mean() > _INDEFINITE else ""


def _are_untransformed(edges: Floats, fitted: Fitted, representation: str) -> bool:
    """Tell whether values that should have been transformed are still plain correlations."""
    if representation == FISHER_Z:
        return _nearer(fisher_z(edges), edges, fitted)
    # A logarithm has large negative eigenvalues, which no unit diagonal makes up for.
    layout = Layout.of_edges(edges.shape[1])
    matrices = layout.matrices(np.nan_to_num(edges[:_SCANS_PER_SITE])) + np.eye(layout.n_regions)
    eigenvalues = np.linalg.eigvalsh(matrices)
    return bool(eigenvalues[:, 0].min() > -1e-6 and np.median(eigenvalues[:, -1]) > 3)


def _nearer(edges: Floats, others: Floats, fitted: Fitted) -> bool:
    """Tell whether `edges` average clearly nearer to the training mean than `others` do."""
    own, other = (mean_of(each - fitted.mean, has_missing=True) for each in (edges, others))
    return bool(np.linalg.norm(own) < 0.7 * np.linalg.norm(other))


def _of_scan(cause: str, inputs: Inputs, row: int, detail: str) -> str:
    """Word a finding about the scan in this row."""
    found = finding(cause, f"For {inputs.who([row])}, {detail}.")
    return with_parts(found, subject=str(inputs.covariates.index[row]), detail=detail)
