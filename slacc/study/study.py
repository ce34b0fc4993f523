"""`read_study`, the study that it returns, and the applying of a model to that study."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._files import PathLike
from slacc._utils import Floats
from slacc.connectivity.edges import packing
from slacc.exceptions import InputError, listed, naming, raise_together
from slacc.formats.tables import categories, find_column, one_spelling
from slacc.kinds import FISHER_Z
from slacc.model.design import variables
from slacc.model.inputs import as_text
from slacc.model.state import Fitted
from slacc.options import NOT_CORRELATIONS, ReadingOptions
from slacc.study.packed import PackedStudy, warn_of_kind
from slacc.study.provenance import Provenance, warn_of_departures
from slacc.study.read import read_files
from slacc.study.regions import RegionSet
from slacc.study.scans import Scan, in_kind
from slacc.study.subjects import read_subjects


class Study:
    """A study that has been read. It has a row for each scan that is not excluded.

    Rows are in the table's order, then by session and run.

    Attributes
    ----------
    connectomes : (n, V, V)
        In the input's kind of value: correlations for series and images, and Fisher z, with a
        diagonal of zero, for "fisher-z". It is built on first use. With `missing="keep"`,
        a missing edge is NaN, as are the row and column of a missing region.
    subjects, sites : (n,) of text
        Whose each scan is, and where it was made.
    covariates : DataFrame
        Indexed by subject, or by names like "01_ses-2_run-1" if anyone has several scans.
        A missing value is NaN.
    regions : list of V names
        They count from "1" if the files have none.
    kind : str
        What the files hold, as the option `input` names it.
    excluded : dict
        The reason for each subject who was left out.
    """

    def __init__(self, study: PackedStudy) -> None:
        included = study.scan_table.included
        self._study = study
        self.subjects: NDArray[np.str_] = included.participants
        self.sites: NDArray[np.str_] = included.sites
        self.covariates: pd.DataFrame = included.covariates.where(included.covariates.notna())
        self.regions: list[str] = list(study.regions.kept)
        self.kind: str = study.kind
        self.excluded: dict[str, str] = study.scan_table.reasons

    @cached_property
    def connectomes(self) -> Floats:
        return self._study.matrices()

    def _harmonized_by(self, fitted: Fitted, valid_correlation: bool) -> Floats:
        labels = {"sites": self.sites, "covariates": self.covariates, "subjects": self.subjects}
        return harmonize_study(fitted, self._study, self.connectomes, labels, valid_correlation)

    def __repr__(self) -> str:
        repeated = len(set(self.subjects)) < len(self.subjects)
        scans = f" ({len(self.subjects)} scans)" if repeated else ""
        return (
            f"<Study of {len(set(self.subjects))} subjects{scans} at {len(set(self.sites))} sites, "
            f"with {len(self.regions)} regions ({self._study.kind}); {len(self.excluded)} excluded>"
        )


def read_study(
    table: PathLike,
    *,
    covariates: Sequence[str] | None = None,
    n_jobs: int = 1,
    verbose: bool = False,
    **options: Any,
) -> Study:
    """Read a subjects table and the files that it lists, as the commands do.

    Parameters
    ----------
    table : path
        A row for each subject, with the columns subject, site, path and any covariates.
    covariates : list of column names
        Read only these. By default every other column, but for a `session` or `run` that tells
        scans apart.
    n_jobs : int
        How many processes read the files; -1 is one for each core.
    verbose : bool
        Show progress.
    **options
        Any reading option of `slacc fit --help`, by its name with underscores: `input="fisher-z"`,
        `path_pattern="sub-{subject}/*.tsv"`, `drop_regions=[3455]`, `skip_incomplete=True`.

    Returns
    -------
    A study with `connectomes`, `sites`, `covariates`, `subjects`, `regions` and `excluded`.
    All that is wrong with the table and the files is raised together, as one ValueError.
    """
    reading = ReadingOptions.of(**options)
    columns = [covariates] if isinstance(covariates, str) else covariates
    scan_table = read_subjects(Path(table).expanduser(), reading, columns)
    study = read_files(scan_table, reading, jobs=n_jobs, verbose=verbose)
    raise_together(study.scan_table.problems)
    warn_of_kind(study)
    return Study(study)


def harmonize_study(
    fitted: Fitted, study: PackedStudy, connectomes: Floats, labels: dict[str, Any], valid: bool
) -> Floats:
    """Harmonize `connectomes`, (n, V, V), which are the study's as the user holds them."""
    provenance = Provenance.of(fitted).for_files(study.kind)
    warn_of_departures(provenance.recipe, study.recipe)
    fitted = replace(fitted, options=fitted.options.for_arrays())
    if np.isnan(study.packed).any():  # the study was read with missing="keep"
        fitted = fitted.with_options(missing="keep")
    keep_missing = fitted.options.missing == "keep"
    packed = _in_model_regions(connectomes, study, provenance.regions, keep_missing)
    labels = _in_model_spelling(labels, fitted)
    harmonizer = provenance.harmonizer(fitted, valid)
    harmonizer.check(packed, labels)
    return np.array([in_kind(each, study.kind) for each, _ in harmonizer.matrices(packed, labels)])


def _in_model_regions(
    connectomes: Floats, study: PackedStudy, regions: RegionSet, keep_missing: bool
) -> Floats:
    """Return lower triangles as a `PackedStudy` holds them, with the model's regions in order."""
    names = study.regions.kept if study.regions.named or study.regions.dropped else None
    if names is not None and not study.regions.named and not regions.named:
        regions = replace(regions, named=True)  # both number the files' columns
    with naming("The study"):
        scan = Scan(np.empty(0), names, np.zeros(len(study.regions.kept), bool))
        places = regions.places(scan, orders_differ=False)
        absent = places < 0
        if absent.any() and not keep_missing:
            raise InputError(
                f"it lacks the model's region {listed(np.array(regions.kept)[absent])}; "
                "to go on without it, set the model's missing to 'keep'"
            )
    layout = packing(len(places))
    packed = np.empty((len(connectomes), layout.n_edges))
    for row, matrix in enumerate(connectomes):
        matrix = matrix[np.ix_(places, places)]
        if study.kind == FISHER_Z:
            matrix = np.tanh(matrix)
        if study.kind not in NOT_CORRELATIONS:
            np.fill_diagonal(matrix, np.where(np.isnan(matrix.diagonal()), np.nan, 1))
        matrix[absent] = matrix[:, absent] = np.nan
        packed[row] = layout.edges(matrix)
    return packed


def _in_model_spelling(labels: dict[str, Any], fitted: Fitted) -> dict[str, Any]:
    """Spell the sites, the columns and their categories as the model knows them."""
    design = fitted.design
    table = labels["covariates"].copy()
    for name in variables(design.terms):
        if (column := find_column(table, name)) is not None:
            table = table.rename(columns={column: name})
            if name in design.categories():
                text = pd.Series(as_text(table[name].fillna("")), table.index, object, name)
                table[name] = categories(text, design.categories()[name])
    sites = one_spelling(pd.Series(as_text(labels["sites"]), name="site"), fitted.sites.tolist())
    return labels | {"sites": sites.to_numpy(str), "covariates": table}
