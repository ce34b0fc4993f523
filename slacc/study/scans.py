"""Turn the numbers of one file into a checked connectivity matrix, and pass it between processes.

A saved matrix is made symmetric, and checked against its kind of value. A time series is cleared of
censored time points and of jumps between runs, and then correlated. Each worker imports this
module, so it does not import the model, which is slow to load.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from slacc import limits
from slacc._utils import Flags, Floats
from slacc.checking import flag, holding
from slacc.connectivity.edges import matrix_problem, packing
from slacc.connectivity.linalg import ROUNDING, fisher_z, is_semidefinite, pearson
from slacc.exceptions import (
    InputError,
    Problem,
    collecting,
    listed,
    naming,
    with_parts,
)
from slacc.formats.record import Hints, Record, counting, has_capped_diagonal, has_text
from slacc.kinds import COUNTS, COVARIANCE, FISHER_Z, PARTIAL_CORRELATION, SPARSE
from slacc.options import NOT_CORRELATIONS, ReadingOptions
from slacc.study.series import censored_rows, joined_runs, names_its_rows, without_flags
from slacc.study.vectors import unfolded

_LEAST_TIME_POINTS = 4
_STATE_THE_KIND = (
    "Set the input kind (--input, study.input): correlation, fisher-z for Fisher z, "
    "partial-correlation, covariance for covariances or precisions, counts, sparse, or symmetric "
    "for any other measure, such as a tangent matrix."
)


@dataclass(frozen=True)
class Scan:
    """The checked connectivity matrix of one scan, with its regions in the file's order.

    Attributes
    ----------
    matrix : ndarray of shape (n_regions, n_regions)
        Correlations, or the file's values for a kind in `NOT_CORRELATIONS`. A missing edge is
        NaN, and the edges of a region without signal are zero.
    regions : list of str or None
        The regions' names, if the file has any.
    silent : ndarray of bool, of shape (n_regions,)
        Which regions have no signal.
    coverage : ndarray of shape (n_regions,) or None
        For an image, the share of each region's voxels that have signal.
    lattice : str
        For an image, where its voxels lie, as `spaces.lattice_of` describes it.
    time_points, censored : int
        For a series, the number of all its time points, and of the censored ones.
    flagged : bool
        Whether a column of the file marked the censored time points.
    """

    matrix: Floats
    regions: list[str] | None
    silent: Flags
    coverage: Floats | None = None
    lattice: str = ""
    time_points: int = 0
    censored: int = 0
    flagged: bool = False


@dataclass(frozen=True)
class Loaded:
    """The result of reading one scan, which can be passed between processes.

    Attributes
    ----------
    name : str
        The scan's name in the scan table.
    problems, warnings : list of str
        What was found while reading it.
    scan : Scan or None
        The scan without its matrix, or None if it could not be read.
    triangle : ndarray of shape (n_regions * (n_regions + 1) / 2,)
        The lower triangle of its matrix, with the diagonal.
    checksums : dict of str to str
        The checksum of each of its files, which only the workflow adds.
    reason : str
        Why its file could not be downloaded, if it could not.
    """

    name: str
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    scan: Scan | None = None
    triangle: Floats = field(default_factory=lambda: np.empty(0))
    checksums: dict[str, str] = field(default_factory=dict)
    reason: str = ""


def load(name: str, path: str, read: Callable[[], Scan]) -> Loaded:
    """Read one scan, and keep its problems and warnings beside it."""
    errors: list[str] = []
    scan = None
    with holding() as found, collecting(errors), naming(f"Subject {name!r}, {path}"):
        scan = read()
    warnings: list[str] = []
    for each in found:  # They are worded alike for every file, so that many can be summarized.
        text = each.replace(path, "The file")
        warnings.append(Problem.of_scan(name, with_parts(each, text=text, detail=text), path))
    if scan is None:
        return Loaded(name, [with_parts(each, subject=name) for each in errors], warnings)
    triangle = packing(len(scan.matrix)).edges(scan.matrix)
    return Loaded(name, [], warnings, replace(scan, matrix=np.empty(0)), triangle)


def guess_kind(records: Sequence[Record]) -> str:
    """Return the kind that most files declare, or else the one that their values clearly show."""
    declared = [each.kind for each in records if each.kind]
    if len(declared) > len(records) / 2:
        return max(declared, key=declared.count)
    square = [each.values for each in records if each.values.shape == each.values.shape[:1] * 2]
    if len(square) <= len(records) / 2:
        return "timeseries"
    diagonals = np.concatenate([values.diagonal() for values in square])
    if np.isclose(diagonals, 1).mean() > 0.5 or _have_own_diagonals(square):
        return "correlation"
    if np.isclose(diagonals, -1).mean() > 0.5:
        return PARTIAL_CORRELATION
    raise InputError(
        "The files hold square matrices whose diagonal is not 1, so their kind cannot be told. "
        + _STATE_THE_KIND
    )


def _have_own_diagonals(matrices: list[Floats]) -> bool:
    """Tell whether these are correlations with other values on the diagonal.

    giga_connectome writes such matrices. They must not also be valid as covariances.
    """
    return all(
        np.allclose(each, each.T, atol=1e-5)
        and len(np.unique(each.diagonal())) > 2
        and np.mean(each == 0) < 0.05
        and is_semidefinite(each, 1, 1e-3)
        for each in matrices
    ) and not all(is_semidefinite(each, each.diagonal()) for each in matrices)


def from_record(
    record: Record,
    kind: str,
    orientation: str | None = None,
    symmetrize: bool = False,
    marks: Mapping[str, int] | None = None,
) -> Scan:
    """Check a file's values as a time series or a matrix, according to `kind`.

    `orientation` and `symmetrize` are the reading options of those names. `marks` is the study's
    result of `censoring_marks`.
    """
    values = np.asarray(record.values, dtype=float)
    record = replace(record, values=values)
    if values.ndim != 2:
        advice = " If it holds all subjects, give it as --stack." if values.ndim == 3 else ""
        raise InputError(f"The file holds an array of the shape {values.shape}.{advice}")
    _check_declared_kind(record, kind)
    if kind != "timeseries":
        return _from_matrix(record, kind, symmetrize)
    if values.shape[0] == values.shape[1] and np.allclose(values, values.T, atol=0, equal_nan=True):
        raise InputError(f"The file holds a symmetric matrix, not a time series. {_STATE_THE_KIND}")
    by_rows = orientation == "regions-by-time" if orientation else names_its_rows(record)
    if by_rows and not record.kind:
        return from_series(values.T, record.rows)
    series, regions = without_flags(record, marks or {})
    return replace(from_series(series, regions), flagged=regions != record.columns)


def from_series(series: Floats, regions: list[str] | None) -> Scan:
    """Compute the Pearson correlations of a series of shape (n_time_points, n_regions).

    A region that is constant, or missing at every time point, is marked as having no signal.
    """
    limits.check(len(series), limits.TIME_POINTS, "time points", "The file")
    _check_regions(series.shape[1], regions)
    length = len(series)
    times = np.flatnonzero(~censored_rows(series))
    if len(times) < _LEAST_TIME_POINTS:
        which = " that are not censored" if len(times) < length else ""
        raise InputError(f"The series has only {len(times)} time points{which}.")
    series = series[times] if len(times) < length else series
    silent = np.isnan(series).all(axis=0)
    if (bad := ~np.isfinite(series) & ~silent).any():
        time, column = np.argwhere(bad)[0]
        region = repr(regions[column]) if regions else column + 1
        raise InputError(f"Time point {times[time] + 1} of region {region} is missing or infinite.")
    silent |= np.ptp(series, axis=0) == 0
    if starts := joined_runs(series[:, ~silent] if silent.any() else series, times):
        series = np.vstack([run - run.mean(axis=0) for run in np.split(series, starts)])
    scan = correlated(series, regions, silent)
    return replace(scan, time_points=length, censored=length - len(times))


def correlated(series: Floats, regions: list[str] | None, silent: Flags) -> Scan:
    """Correlate the regions of a clean series, apart from those that are `silent`."""
    if not silent.any():
        return Scan(pearson(np.asfortranarray(series)), regions, silent)
    matrix: Floats = np.eye(len(silent))
    matrix[np.ix_(~silent, ~silent)] = pearson(series[:, ~silent])
    return Scan(matrix, regions, silent)


def in_kind(matrix: Floats, kind: str) -> Floats:
    """Convert a scan's matrix back to its files' kind of value. Only Fisher z changes."""
    if kind != "fisher-z":
        return matrix
    return fisher_z(matrix - np.eye(len(matrix)))


def _check_declared_kind(record: Record, stated: str) -> None:
    """Stop at a stated kind that is not what the file itself says it holds."""
    held = record.kind or stated
    # Any matrix may be modelled as it is, or after a threshold.
    is_vague = held == "symmetric" or stated in ("symmetric", SPARSE)
    if held == stated or (is_vague and "timeseries" not in (held, stated)):
        return
    if (held, stated) == (COVARIANCE, "correlation") and np.allclose(record.values.diagonal(), 1):
        return  # the covariances of standardized series
    problem = f"The file holds {held}, and not {stated}. Pass --input {held}."
    if held not in NOT_CORRELATIONS or stated == "timeseries":
        raise InputError(problem)
    flag("kind", problem)


def _check_regions(count: int, regions: list[str] | None) -> None:
    """Refuse too many regions, or a name that is used twice."""
    limits.check(count, limits.REGIONS, "regions", "The file")
    if repeated := [name for name, times in Counter(regions or []).items() if times > 1]:
        raise InputError(f"The file names the region {listed(repeated)} more than once.")


def _from_matrix(record: Record, kind: str, symmetrize: bool) -> Scan:
    """Check a saved matrix. `read_record` has put its rows in the order of its columns."""
    n_rows, n_columns = record.values.shape
    if n_rows != n_columns:
        raise InputError(
            f"The file has {n_rows} rows and {n_columns} columns of numbers, so it is not a square "
            "matrix. Is it a time series, or is it cut short?"
        )
    regions = record.columns or record.rows
    if regions and record.rows and record.rows != regions and has_text(record.rows):
        if not has_text(regions):
            regions = record.rows
        elif set(record.rows) & set(regions):
            unmatched = sorted(set(record.rows) ^ set(regions))
            raise InputError(f"The rows and columns name different regions: {listed(unmatched)}.")
    _check_regions(n_rows, regions)
    diagonal = record.values.diagonal()
    if kind == "correlation" and (record.renumbered or record.kind == kind):
        diagonal = np.ones(n_rows)  # The file is known to hold correlations.
    matrix, silent = _symmetric(record.values, regions, kind, symmetrize)
    edges = np.nan_to_num(matrix) if np.isnan(matrix).any() else matrix
    if kind == COVARIANCE:
        silent = silent | ((diagonal == 0) & ~edges.any(axis=0))
    if misfit := _misfit(edges, np.where(silent & (kind == COVARIANCE), 1, diagonal), kind):
        raise InputError(f"{misfit}, so it cannot be read as {kind}. {_STATE_THE_KIND}")
    if kind == FISHER_Z:
        _check_fisher_z(edges, diagonal)
        matrix = np.tanh(matrix)
    np.fill_diagonal(matrix, diagonal if kind in NOT_CORRELATIONS else 1)
    return Scan(matrix, regions, silent)


def _symmetric(
    matrix: Floats, regions: list[str] | None, kind: str, symmetrize: bool
) -> tuple[Floats, Flags]:
    """Return a symmetric copy with a diagonal of zero, and which regions have no signal."""
    matrix = matrix.copy()
    np.fill_diagonal(matrix, 0)
    silent = np.zeros(len(matrix), bool)
    # Nearly every matrix is whole, and then it needs few passes.
    if not (np.isfinite(matrix).all() and matrix[0, 1:].all() and matrix[1:, 0].all()):
        matrix, silent = _completed(matrix, kind)
    elif (matrix - (mean := (matrix + matrix.T) / 2)).max() <= 1e-6 * abs(mean[-1, 0]):
        return mean, silent
    known = np.where(np.isnan(matrix) | np.isnan(matrix.T), 0, matrix)
    if problem := matrix_problem(known, regions or counting(len(matrix), 1)):
        if np.isinf(known).any():
            raise InputError(f"The matrix {problem}.")
        difference = np.linalg.norm(known - known.T)
        total = np.linalg.norm(known + known.T)
        if total < 0.01 * difference:
            raise InputError(
                "The matrix is antisymmetric, as a signed or directed measure is, and its "
                "triangles would average to 0. Save absolute values, or an undirected measure."
            )
        if not symmetrize:
            raise InputError(
                f"The matrix {problem}. To average the two triangles, as for probabilistic "
                "tractography, pass --symmetrize (study.symmetrize)."
            )
        if difference > 0.5 * total:
            flag(
                "triangles",
                "The matrix's two triangles differ too much to be estimates of the same edges, so "
                "their average means little. Save one undirected measure in both.",
            )
    return (matrix + matrix.T) / 2, silent


def _completed(matrix: Floats, kind: str) -> tuple[Floats, Flags]:
    """Mirror a matrix that has only one triangle, and find and zero the regions without signal."""
    diagonal = np.eye(len(matrix), dtype=bool)
    lower = np.tri(len(matrix), k=-1, dtype=bool)
    empty = np.isnan(matrix) | (matrix == 0)
    for half in (lower, lower.T):
        if empty[half].all() and not empty[half.T].all():
            matrix = np.where(half, matrix.T, matrix)
    # A count of streamlines may well be zero, but a whole row of correlations may not.
    absent = np.isnan(matrix) if kind in NOT_CORRELATIONS else np.isnan(matrix) | (matrix == 0)
    silent = np.asarray((absent & absent.T | diagonal).all(axis=0))
    return np.where(~silent & ~silent[:, None], matrix, 0), silent


def _misfit(edges: Floats, diagonal: Floats, kind: str) -> str:
    """Say what rules out that a matrix is of this kind, if anything does, and flag what is odd."""
    if kind == COUNTS and (least := np.nanmin([edges.min(), *diagonal])) < 0:
        return f"The matrix has the negative value {least:.3g}"
    if kind == COVARIANCE:
        if not (usable := np.isfinite(diagonal) & (diagonal > 0)).all():
            return f"The matrix's diagonal holds {diagonal[~usable][0]:.3g}"
        if (largest := np.abs(edges / np.sqrt(np.outer(diagonal, diagonal))).max()) > 1 - 1e-12:
            return f"The matrix implies a correlation of {largest:.3g} between two regions"
    largest = max(edges.max(), -edges.min())
    if kind in ("correlation", PARTIAL_CORRELATION) and largest > 1 + ROUNDING:
        return f"The matrix has an entry of size {largest:.3g}"
    diagonal = np.nan_to_num(diagonal, nan=0, posinf=np.inf)
    if kind in NOT_CORRELATIONS or (np.minimum(abs(diagonal), abs(diagonal - 1)) < 1e-3).all():
        return ""
    filled = diagonal[diagonal != 0]
    odd = ""
    if np.mean(diagonal < -1e-3) > 0.2 and len(np.unique(diagonal)) > 2:
        odd = "Much of the diagonal is negative, as in a tangent matrix or a matrix logarithm"
    elif kind == "correlation" and np.allclose(filled, -1, atol=1e-3):
        odd = "The diagonal is -1, as in partial correlations"
    elif kind == "correlation":  # giga_connectome puts each parcel's own mean correlation there.
        is_covariance = is_semidefinite(edges, diagonal)
        signs = [filled.max() > 1 + 1e-3, np.allclose(filled, filled[0]), is_covariance]
        if sum(signs) > 1 or np.isinf(filled).any():
            return f"The matrix's diagonal holds {filled.max():.3g}"
        if is_covariance:
            odd = "The diagonal is not 1, and fits the edges as the variances of covariances do"
    if odd:
        flag("kind", f"{odd}. {_STATE_THE_KIND}")
    return ""


def _check_fisher_z(matrix: Floats, diagonal: Floats) -> None:
    """Refuse z statistics. Their noise alone has an SD of 1, while Fisher z has about 0.3."""
    largest = max(matrix.max(), -matrix.min())
    if largest <= 2.5:
        return
    edges = matrix[matrix != 0]
    if not ((edges.std() > 0.9 and largest > 3) or np.mean(np.abs(edges) > 2.5) > 0.5):
        return
    problem = (
        f"The values reach {largest:.3g}, which as Fisher z is a correlation of 1. They look like "
        "z statistics, which FSLNets writes by default, and which grow with a scan's length. Save "
        "correlations, or pass --input symmetric to model them as they are."
    )
    # A capped diagonal is also the mark of real Fisher z, so the user may allow that file.
    if not has_capped_diagonal(matrix + np.diag(diagonal)):
        raise InputError(problem)
    if np.mean(np.abs(edges) > 2.5) > 0.05:
        flag("kind", problem)


def unfolded_record(read: Callable[[], Record], hints: Hints) -> Record:
    """Read a record, and turn a vector of edges into its matrix."""
    return unfolded(read(), hints)


def checked_scan(
    read: Callable[[], Record], options: ReadingOptions, marks: Mapping[str, int]
) -> Scan:
    """Read a record, and turn it into a checked matrix."""
    return from_record(read(), str(options.input), options.orientation, options.symmetrize, marks)
