"""`read_study`, and the study that it returns."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._files import PathLike
from slacc._utils import Floats
from slacc.exceptions import raise_together
from slacc.options import ReadingOptions
from slacc.study.packed import PackedStudy, warn_of_kind
from slacc.study.reading import read_files
from slacc.study.table import read_roster

if TYPE_CHECKING:
    from slacc.model.estimator import SLACC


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
        included = study.roster.included
        self._study = study
        self.subjects: NDArray[np.str_] = included.people
        self.sites: NDArray[np.str_] = included.sites
        self.covariates: pd.DataFrame = included.covariates.where(included.covariates.notna())
        self.regions: list[str] = list(study.regions.kept)
        self.kind: str = study.kind
        self.excluded: dict[str, str] = study.roster.reasons

    @cached_property
    def connectomes(self) -> Floats:
        return self._study.matrices()

    def _harmonized_by(self, model: "SLACC", valid_correlation: bool) -> Floats:
        from slacc.study.applying import harmonize_study  # scikit-learn is slow to import

        labels = {"sites": self.sites, "covariates": self.covariates, "subjects": self.subjects}
        return harmonize_study(model, self._study, self.connectomes, labels, valid_correlation)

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
    roster = read_roster(Path(table).expanduser(), reading, columns)
    study = read_files(roster, reading, jobs=n_jobs, verbose=verbose)
    raise_together(study.roster.problems)
    warn_of_kind(study)
    return Study(study)
