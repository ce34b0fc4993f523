"""Scans with their labels: a `Sample` of any values, and the checked `Inputs` of the model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from slacc import limits
from slacc._storage import by_rows, read_edges, row_blocks, take_rows
from slacc._utils import Flags, Floats, Integers
from slacc.connectivity.edges import Layout, matrix_problem, packing
from slacc.exceptions import InputError, listed, with_full_stop

_FRACTIONAL = (float, np.floating)

PART = 2**22  # Each block of values costs a design matrix, so small blocks are slow.
SINGLE_SITE = "all"  # the site of subjects that are given none


@dataclass(frozen=True)
class Sample:
    """Scans as rows of values, with their sites, covariates and participants.

    `Inputs` are checked, and tied to a number of regions. A sample need not be, because the
    evaluation often replaces its values: with a method's output, with another scale, or with a
    few chosen edges. `inputs` converts a sample for the estimator.

    Attributes
    ----------
    edges : ndarray of shape (n_scans, n_values)
        Usually the lower triangles in the modelled space, such as Fisher z. Where a function asks
        for packed matrices, these are the input's own values, with the diagonal. NaN is missing.
    sites : ndarray of shape (n_scans,)
        Site of each scan.
    covariates : DataFrame with n_scans rows
        The covariates, indexed by the scans' names.
    subjects : ndarray of shape (n_scans,) or None
        Participant of each scan. If None, each scan is from a different participant.
    """

    edges: Floats
    sites: NDArray[np.str_]
    covariates: pd.DataFrame
    subjects: NDArray[Any] | None = field(default=None, kw_only=True)

    def rows(self, chosen: Flags | slice) -> "Sample":
        """Return the scans that a boolean mask selects, or a slice of them without a copy."""
        edges = take_rows(self.edges, chosen)
        subjects = None if self.subjects is None else self.subjects[chosen]
        return Sample(edges, self.sites[chosen], self.covariates.iloc[chosen], subjects=subjects)

    def parts(self) -> Iterator["Sample"]:
        """Yield successive blocks of scans, without copying them."""
        return (self.rows(rows) for rows, _ in row_blocks(self.edges, least=PART))

    @property
    def packing(self) -> Layout:
        """The layout of the values, if they are packed matrices."""
        return Layout.of_edges(self.edges.shape[1], diagonal=True)

    @property
    def participants(self) -> NDArray[Any]:
        """The participant of each scan, also where `subjects` is None."""
        return np.arange(len(self.sites)) if self.subjects is None else self.subjects

    @property
    def labels(self) -> dict[str, Any]:
        """The sites, covariates and subjects, as keyword arguments."""
        return {"sites": self.sites, "covariates": self.covariates, "subjects": self.participants}

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that pass these scans to the estimator's methods."""
        subjects = {} if self.subjects is None else {"subjects": self.subjects}
        return {"X": self.edges, "sites": self.sites, "covariates": self.covariates} | subjects

    def inputs(self) -> "Inputs":
        """Check the sample, and convert it to the estimator's `Inputs`."""
        return Inputs.of(
            self.edges, self.sites, self.covariates, False, self.subjects, keep_missing=True
        )

    def one_each(self, seed: int, at_each_site: bool = True) -> Flags:
        """Draw one scan of each participant, for tests that need independent rows.

        With `at_each_site`, a travelling subject keeps one scan at every site.
        """
        keys = pd.DataFrame({"participant": self.participants, "site": at_each_site and self.sites})
        order = np.random.default_rng(seed).permutation(len(keys))
        return ~keys.iloc[order].duplicated().sort_index().to_numpy()


@dataclass(frozen=True, kw_only=True)
class Inputs(Sample):
    """The checked arguments of one of the estimator's methods, with a known number of regions."""

    subjects: NDArray[Any]
    original: Floats  # (n, V, V) or (n, p)
    layout: Layout
    has_missing: bool = False
    variances: Floats | None = None  # (n, V): the diagonal of covariances, kept apart from `edges`

    @classmethod
    def of(
        cls,
        connectomes: ArrayLike,
        sites: ArrayLike | None,
        covariates: pd.DataFrame | None,
        diagonal: bool,
        subjects: ArrayLike | None = None,
        keep_missing: bool = False,
    ) -> "Inputs":
        """Check the arguments. `diagonal` says whether edge vectors hold the diagonal."""
        array = _as_floats(connectomes)
        if array.ndim == 3:
            layout = Layout(array.shape[1], diagonal)
        else:
            layout = Layout.of_edges(array.shape[1], diagonal)
        limits.check(len(array), limits.SUBJECTS, "subjects", "The input")
        limits.check(layout.n_regions, limits.REGIONS, "regions", "The input")
        if layout.n_regions < 3:
            found = f"{layout.n_regions} (n_features={layout.n_edges})"
            raise InputError(f"At least 3 regions are needed, got {found}.")
        table = _as_table(covariates, sites, len(array))
        labels = np.full(len(array), SINGLE_SITE)
        if sites is not None:
            labels = _as_labels(sites, table.index, "sites", "site")
        participants = np.arange(len(array))
        if subjects is not None:
            participants = _as_labels(subjects, table.index, "subjects", "id")
        inputs = cls(array, labels, table, subjects=participants, original=array, layout=layout)
        return inputs._checked(keep_missing)

    def _checked(self, keep: bool) -> "Inputs":
        """Check each matrix, and take out the edge vectors. With `keep`, they may hold NaN."""
        array, layout = self.original, self.layout

        def check(row: int, matrix: Floats, place: str = "") -> bool:
            if not layout.diagonal:
                np.fill_diagonal(matrix, 0)
            missing = np.isnan(matrix)
            if keep and np.isnan(layout.edges(matrix)).all():
                raise self.refusal(row, "has no edge that is not missing")
            known = np.where(missing & missing.T, 0, matrix) if keep else matrix
            if problem := matrix_problem(known):
                hint = '. To use the other edges, set missing="keep"' if not keep else ""
                raise self.refusal(row, problem + place + (hint if missing.any() else ""))
            return bool(missing.any())

        if array.ndim == 3:
            lacking = [check(row, matrix.copy()) for row, matrix in enumerate(array)]
            edges = by_rows(lambda _, block: layout.edges(block), array, width=layout.n_edges)
            return replace(self, edges=edges, has_missing=any(lacking))
        lacking = []
        for rows, block in row_blocks(array):
            for row in rows.start + np.flatnonzero(~np.isfinite(block).all(axis=1)):
                place = f" (edge {np.isfinite(array[row]).argmin()})"
                lacking.append(check(row, layout.matrices(array[row]), place))
        return replace(self, has_missing=any(lacking))

    def subset(self, rows: Flags) -> "Inputs":
        """Select some of the scans. Unless that is all of them, they become edge vectors."""
        if rows.all():
            return self
        part = self.rows(rows)
        variances = None if self.variances is None else self.variances[rows]
        return replace(self, **vars(part), original=part.edges, variances=variances)

    def with_diagonal_apart(self) -> "Inputs":
        """Take the diagonal out of the edges, and keep it as `variances`."""
        on_diagonal = np.equal(*self.layout.pairs)
        layout = Layout(self.layout.n_regions)
        edges = by_rows(lambda _, x: x.compress(~on_diagonal, 1), self.edges, width=layout.n_edges)
        variances = read_edges(self.edges, np.flatnonzero(on_diagonal))
        return replace(self, edges=edges, layout=layout, variances=variances)

    def check_size(self, n_regions: int, n_edges: int) -> None:
        """Refuse inputs whose number of regions is not the model's."""
        if (self.layout.n_regions, self.layout.n_edges) != (n_regions, n_edges):
            raise InputError(
                f"The model has {n_regions} regions ({n_edges} edges), but X of the shape "
                f"{self.original.shape} has {self.layout.n_regions}."
            )

    def who(self, rows: Flags | list[int]) -> str:
        """Name the subjects of some scans, for a message."""
        return who(self.covariates.index, rows)

    def refusal(self, row: int, problem: str) -> InputError:
        """Return an error about one scan. `problem` completes "The matrix of subject ..."."""
        return InputError(with_full_stop(f"The matrix of {self.who([row])} {problem}"))

    def diagonals(self, rows: slice) -> Floats | None:
        """Return the diagonals, (n, V), if the input has them and `edges` does not."""
        if self.variances is not None:
            return self.variances[rows]
        if self.original.ndim == 2 or self.layout.diagonal:
            return None
        return self.original[rows].diagonal(axis1=1, axis2=2)

    def store(self, result: Floats, rows: slice, edges: Floats, diagonals: Floats | None) -> None:
        """Write some scans into `result`, which has the shape of the input."""
        layout = self.layout
        if diagonals is not None:
            layout = packing(layout.n_regions)
            row_ends = np.arange(layout.n_regions).cumsum()  # Row i of the triangle has i edges.
            edges = np.insert(edges, row_ends, diagonals, axis=1)
        result[rows] = layout.matrices(edges) if result.ndim == 3 else edges


def as_text(values: Iterable[object]) -> NDArray[np.str_]:
    """Convert labels to text. 1, 1.0 and "1" are one label, because pandas changes types."""
    if isinstance(values, pd.Series):
        values = values.tolist()
    whole = (int(v) if isinstance(v, _FRACTIONAL) and v.is_integer() else v for v in values)
    return np.array([str(value) for value in whole], dtype=str)


def who(subjects: pd.Index, chosen: Flags | list[int]) -> str:
    """Name the chosen subjects by their ids, or failing that by their rows."""
    if subjects.dtype.kind in "iu" and subjects.name is None:
        return f"the subject in row {listed(subjects[chosen])}".replace("'", "")
    return f"subject {listed(subjects[chosen])}"


def index_sites(
    labels: NDArray[np.str_], subjects: NDArray[Any]
) -> tuple[NDArray[np.str_], Integers]:
    """Return the sorted names of the sites to be learned, and each scan's index among them."""
    names, site = np.unique(labels, return_inverse=True)
    limits.check(len(names), limits.SITES, "sites", "The study")
    counts = pd.Series(subjects).groupby(site).nunique().to_numpy()
    if (counts < 2).any():
        raise InputError(
            f"The site {listed(names[counts < 2])} has one subject, whose own values cannot be "
            "told from the site's. Leave it out, or merge it with a site on the same scanner."
        )
    return names, site


def locate_sites(labels: NDArray[np.str_], known: NDArray[np.str_]) -> Integers:
    """Return each scan's index among a model's sites, or refuse an unknown site."""
    site = pd.Index(known).get_indexer(pd.Index(labels))
    if (site < 0).any():
        raise InputError(
            f"The model has not seen the site {listed(np.unique(labels[site < 0]))}. It knows "
            f"{listed(known, 30)}. Add the site with `slacc add-sites` or the model's add_sites, "
            "or set unknown_sites='learn' in Python."
        )
    return site


def varying_edges(edges: Floats) -> Flags:
    """Return a mask, (p,), of the edges that differ between scans by more than rounding."""
    highest = lowest = np.full(edges.shape[1], np.nan, edges.dtype)
    for _, block in row_blocks(edges):
        highest = np.fmax(highest, np.fmax.reduce(block))
        lowest = np.fmin(lowest, np.fmin.reduce(block))
    return highest - lowest > 8 * np.finfo(edges.dtype).eps * np.abs(highest)


def check_sites_vary(inputs: Inputs) -> None:
    """Refuse a site whose scans are all identical."""
    for name in np.unique(inputs.sites):
        first, *others = np.flatnonzero(inputs.sites == name)
        if all(
            np.array_equal(inputs.edges[first], inputs.edges[row], equal_nan=True) for row in others
        ):
            raise InputError(f"All the subjects of site {str(name)!r} have the same values.")


def _as_floats(connectomes: Any) -> Floats:
    """Convert X to an array of floats, and check that it holds matrices or edge vectors."""
    if sparse.issparse(connectomes):
        raise InputError("X must be a dense array, and not a sparse one.")
    try:
        array = np.asarray(connectomes)
        if array.dtype.kind == "c":
            raise TypeError("Complex data not supported")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must hold real numbers, all of one shape: {error}") from None
    square = array.ndim == 3 and array.shape[1] == array.shape[2]
    if not (array.ndim == 2 or square) or not array.size:
        hint = " Reshape your data: a single scan is X[None]." if array.ndim == 1 else ""
        raise InputError(
            "X must have the shape (n_scans, n_regions, n_regions) or (n_scans, n_edges), got "
            f"{array.shape}.{hint}"
        )
    return array


def _as_table(covariates: Any, sites: Any, count: int) -> pd.DataFrame:
    """Check the covariates. Without any, return an empty table whose index names the scans."""
    if covariates is None:
        named = isinstance(sites, pd.Series) and len(sites) == count
        return pd.DataFrame(index=sites.index if named else pd.RangeIndex(count))
    if not isinstance(covariates, pd.DataFrame):
        raise InputError(f"covariates must be a DataFrame, got {type(covariates).__name__}.")
    if len(covariates) != count:
        raise InputError(f"covariates has {len(covariates)} rows, but X has {count} scans.")
    table = covariates.rename(columns=str)
    if (repeated := table.columns.duplicated()).any():
        raise InputError(f"The covariate column {listed(table.columns[repeated])} is repeated.")
    return table


def _as_labels(given: Any, scans: pd.Index, argument: str, noun: str) -> Any:
    """Check that there is one label for each scan, and convert the labels to text."""
    values = np.asarray(given, dtype=object)
    if values.shape != (len(scans),):
        found = f"{len(values)} entries" if values.ndim == 1 else f"the shape {values.shape}"
        raise InputError(f"{argument} has {found}, but X has {len(scans)} scans.")
    labels = as_text(values)
    if (missing := pd.isna(values) | (labels == "")).any():
        raise InputError(f"The {noun} is missing for {who(scans, missing)}.")
    return labels
