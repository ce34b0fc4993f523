"""Check what the user passes to the estimator, and bring it into one form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from slacc import limits
from slacc.arrays import Flags, Floats, Integers, blocks
from slacc.connectivity.edges import Layout, matrix_problem
from slacc.errors import InputError, listed
from slacc.model.labels import as_text, who

SINGLE_SITE = "all"  # the site of subjects that are given none


@dataclass(frozen=True)
class Inputs:
    original: Floats  # (n, V, V) or (n, p)
    edges: Floats  # (n, p)
    layout: Layout
    sites: NDArray[np.str_]
    covariates: pd.DataFrame  # indexed by the names that errors give the subjects

    @classmethod
    def of(
        cls,
        connectomes: ArrayLike,
        sites: ArrayLike | None,
        covariates: pd.DataFrame | None,
        diagonal: bool,
    ) -> "Inputs":
        array = _as_floats(connectomes)
        if array.ndim == 3:
            layout = Layout(array.shape[1], diagonal)
        else:
            layout = Layout.of_edges(array.shape[1], diagonal)
        limits.check(len(array), limits.SUBJECTS, "subjects", "The input")
        limits.check(layout.n_regions, limits.REGIONS, "regions", "The input")
        if layout.n_regions < 3:
            raise InputError(f"At least 3 regions are needed, got {layout.n_regions}.")
        table = _as_table(covariates, sites, len(array))
        labels = _as_sites(sites, table.index)
        return cls(array, _as_edges(array, layout, table.index), layout, labels, table)

    def output(self) -> Floats:
        """An array for the result. A diagonal that is not modelled passes through."""
        result = np.empty(self.original.shape, self.original.dtype)
        if result.ndim == 3:
            regions = np.arange(self.layout.n_regions)
            result[:, regions, regions] = self.original[:, regions, regions]
        return result

    def store(self, result: Floats, rows: slice, edges: Floats) -> None:
        if result.ndim == 2:
            result[rows] = edges
        else:
            first, second = self.layout.pairs
            result[rows, first, second] = result[rows, second, first] = edges


def index_sites(labels: NDArray[np.str_]) -> tuple[NDArray[np.str_], Integers]:
    """The sorted names of sites that are to be learned, and each subject's index among them."""
    names, site, counts = np.unique(labels, return_inverse=True, return_counts=True)
    limits.check(len(names), limits.SITES, "sites", "The study")
    if (counts < 2).any():
        raise InputError(
            f"The site {listed(names[counts < 2])} has one subject, whose own values cannot be "
            "told from the site's. Leave it out, or merge it with a site on the same scanner."
        )
    return names, site


def locate_sites(labels: NDArray[np.str_], known: NDArray[np.str_]) -> Integers:
    """Each subject's index among a model's sites."""
    site = pd.Index(known).get_indexer(pd.Index(labels))
    if (site < 0).any():
        raise InputError(
            f"The model has not seen the site {listed(np.unique(labels[site < 0]))}; it knows "
            f"{listed(known, 30)}. Add it with the model's add_sites, or `slacc add-sites`."
        )
    return site


def varying_edges(edges: Floats) -> Flags:
    """(p,): the edges that differ between subjects by more than rounding."""
    highest, lowest = edges.max(axis=0), edges.min(axis=0)
    return highest - lowest > 8 * np.finfo(edges.dtype).eps * np.abs(highest)


def check_sites_vary(inputs: Inputs) -> None:
    for name in np.unique(inputs.sites):
        first, *others = np.flatnonzero(inputs.sites == name)
        if all(np.array_equal(inputs.edges[first], inputs.edges[row]) for row in others):
            raise InputError(f"All the subjects of site {str(name)!r} have the same values.")


def _as_floats(connectomes: Any) -> Floats:
    try:
        array = np.asarray(connectomes)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Connectomes must be real numbers, all of one shape: {error}") from None
    square = array.ndim == 3 and array.shape[1] == array.shape[2]
    if not (array.ndim == 2 or square) or not array.size:
        raise InputError(f"Connectomes must have shape (n, V, V) or (n, p), got {array.shape}.")
    return array


def _as_table(covariates: Any, sites: Any, count: int) -> pd.DataFrame:
    if covariates is None:
        named = isinstance(sites, pd.Series) and len(sites) == count
        return pd.DataFrame(index=sites.index if named else pd.RangeIndex(count))
    if not isinstance(covariates, pd.DataFrame):
        raise InputError(f"covariates must be a DataFrame, got {type(covariates).__name__}.")
    if len(covariates) != count:
        raise InputError(f"There are {count} connectomes but {len(covariates)} rows of covariates.")
    table = covariates.rename(columns=str)
    if (repeated := table.columns.duplicated()).any():
        raise InputError(f"The covariate column {listed(table.columns[repeated])} is repeated.")
    return table


def _as_sites(sites: Any, subjects: pd.Index) -> NDArray[np.str_]:
    if sites is None:
        return np.full(len(subjects), SINGLE_SITE)
    values = np.asarray(sites, dtype=object)
    if values.shape != (len(subjects),):
        raise InputError(f"There are {len(subjects)} connectomes but sites is {values.shape}.")
    labels = as_text(values)
    if (missing := pd.isna(values) | (labels == "")).any():
        raise InputError(f"The site is missing for {who(subjects, missing)}.")
    return labels


def _as_edges(array: Floats, layout: Layout, subjects: pd.Index) -> Floats:
    def refuse(row: int, problem: str) -> InputError:
        subject = who(subjects, np.arange(len(array)) == row)
        return InputError(f"The matrix of {subject} {problem}.")

    if array.ndim == 2:
        for rows in blocks(*array.shape):
            if not (finite := np.isfinite(array[rows]).all(axis=1)).all():
                row = rows.start + int(finite.argmin())
                edge = np.isfinite(array[row]).argmin()
                raise refuse(row, f"{matrix_problem(layout.matrices(array[row]))} (edge {edge})")
        return array
    edges = np.empty((len(array), layout.n_edges), array.dtype)
    for row, original in enumerate(array):
        matrix = original.copy()
        if not layout.diagonal:
            np.fill_diagonal(matrix, 0)
        if problem := matrix_problem(matrix):
            raise refuse(row, problem)
        edges[row] = layout.edges(matrix)
    return edges
