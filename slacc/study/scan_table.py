"""Who is in a study, and what must hold of them before a model is fitted or applied."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags
from slacc.exceptions import (
    Problem,
    collecting,
    problems_from_json,
    problems_to_json,
    raise_together,
)
from slacc.model.checks.covariates import Column, identifier_kind
from slacc.model.checks.study import explaining
from slacc.model.design import Design, check_estimable, needed_columns, variables
from slacc.model.inputs import index_sites
from slacc.study.paths import ENTITIES

# The causes for which `skip_incomplete` leaves a row out. Each begins the row's reason.
NO_FILE = "file unavailable"
NO_ID = "id is missing"
SKIPPABLE = (NO_FILE, NO_ID)

SIGNATURE = "harmonized_by"  # the column that marks a table as one that slacc wrote
OWN_COLUMNS = (SIGNATURE, "validity_shift")  # they describe the run, and are no covariates

REPEATS = ("session", "run")  # the entities for which every roster has a column
FILES = ("path", "confounds", "mask")
NOTES = ("lacks", "censored")  # what reading found
FIELDS = ("person", *REPEATS, "site", *FILES, "row", "reason", *NOTES)


@dataclass(frozen=True)
class ScanTable:
    """A row for each scan, indexed by its name.

    That is the person's id if everyone has one scan, and otherwise like `01_ses-2_task-rest_run-1`.
    Every row of the subjects table is here, whether its scan is read or left out.
    """

    subjects: pd.DataFrame  # FIELDS and other entities, as text; a `reason` excludes the scan
    covariates: pd.DataFrame
    problems: list[str] = field(default_factory=list)  # held back, to be reported with the files'

    @classmethod
    def of(
        cls, subjects: pd.DataFrame, covariates: pd.DataFrame, problems: Any = ()
    ) -> "ScanTable":
        others = [key for key in ENTITIES if key in subjects and key not in FIELDS]
        subjects = subjects.reindex(columns=[*FIELDS, *others], fill_value="").astype(object)
        subjects["person"] = subjects["person"].where(subjects["person"] != "", subjects.index)
        subjects["row"] = subjects["row"].map(str).astype(object)  # in the table
        return cls(subjects.rename_axis("subject"), covariates.rename_axis("subject"), [*problems])

    @property
    def included(self) -> "ScanTable":
        return self.rows((self.subjects["reason"] == "").to_numpy())

    @property
    def participants(self) -> Any:
        """Whose each scan is, (n,)."""
        return self.subjects["person"].to_numpy(str)

    @property
    def sites(self) -> Any:
        return self.subjects["site"].to_numpy(str)

    @property
    def entities(self) -> list[str]:
        """The BIDS entities that some scan has a label for, such as session, task and run."""
        return [key for key in ENTITIES if key in self.subjects and any(self.subjects[key])]

    @property
    def files(self) -> pd.Series:
        """The path of each included subject who has one."""
        paths = self.included.subjects["path"]
        return paths[paths != ""]

    @property
    def reasons(self) -> dict[str, str]:
        """Why each excluded subject is."""
        return {str(subject): why for subject, why in self.subjects["reason"].items() if why}

    def rows(self, chosen: Flags) -> "ScanTable":
        return replace(self, subjects=self.subjects[chosen], covariates=self.covariates[chosen])

    def sorted(self) -> "ScanTable":
        """By id, so that no result depends on the order of the rows."""
        subjects, covariates = self.subjects.sort_index(), self.covariates.sort_index()
        return replace(self, subjects=subjects, covariates=covariates)

    def excluding(self, reasons: dict[str, str]) -> "ScanTable":
        """A subject who is already excluded keeps the first reason."""
        pairs = self.subjects["reason"].items()
        merged = [reason or reasons.get(str(subject), "") for subject, reason in pairs]
        return replace(self, subjects=self.subjects.assign(reason=merged))

    def skipping(self) -> "ScanTable":
        """Exclude the scans that lack a file or an id, and drop those problems.

        If other problems will stop the run anyway, all stay, to be reported together.
        """
        reasons: dict[str, str] = {}
        for problem in self.problems:
            if not (isinstance(problem, Problem) and problem.cause in SKIPPABLE):
                return self
            detail = f": {problem.detail}" if problem.cause == NO_FILE else ""
            reasons.setdefault(problem.subject, problem.cause + detail)
        # This replaces an earlier reason: a scan without a file also lacks its task, for example.
        return replace(self, problems=[]).noting(reason=reasons)

    def complete(self, unless: Sequence[str] = ()) -> "ScanTable":
        """Exclude those who lack a covariate. One that everyone lacks is left for a fit to name."""
        scan_table = self
        for name, lacking in self.covariates.isna().items():
            if not lacking.all() and name not in unless:
                scan_table = scan_table.excluding(
                    dict.fromkeys(lacking.index[lacking], f"{name} is missing")
                )
        return scan_table

    def without_small_sites(self, least: int) -> "ScanTable":
        """Exclude the sites that have fewer people, however many scans they have."""
        included = self.included.subjects
        small = included.index[included.groupby("site")["person"].transform("nunique") < least]
        return self.excluding(dict.fromkeys(small, f"site has fewer than {least} subjects"))

    def noting(self, **notes: dict[str, str]) -> "ScanTable":
        """Fill in fields, for the scans that each of the `notes` has."""
        subjects = self.subjects.copy()
        for name, note in notes.items():
            subjects[name] = [note.get(str(scan), old) for scan, old in subjects[name].items()]
        return replace(self, subjects=subjects)

    def with_paths(self, paths: dict[str, str]) -> "ScanTable":
        return self.noting(path=paths)

    def to_json(self) -> dict[str, Any]:
        return {
            "ids": self.subjects.index.tolist(),
            "subjects": self.subjects.to_dict("list"),
            "covariates": self.covariates.to_dict("list"),
            "problems": problems_to_json(self.problems),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "ScanTable":
        tables = (pd.DataFrame(saved[k], index=saved["ids"]) for k in ("subjects", "covariates"))
        return cls.of(next(tables), next(tables), problems_from_json(saved["problems"]))

    def table(self, **first: Any) -> pd.DataFrame:
        """Return the subject, any entities, the site, the `first` columns and the covariates.

        A covariate whose name is taken, in any letter case, gets the ending `_covariate`.
        """
        entities = self.entities
        front = self.subjects[["person", *entities, "site"]].rename(columns={"person": "subject"})
        front = front.assign(**first)
        kept = [name for name in self.covariates if name.casefold() not in entities]
        reserved = {*front, *OWN_COLUMNS}
        taken = reserved | {name.casefold() for name in kept}
        renamed = {}
        for name in kept:
            if name.casefold() in reserved:
                renamed[name] = name
                while renamed[name].casefold() in taken:
                    renamed[name] += "_covariate"
                taken.add(renamed[name].casefold())
        return front.join(self.covariates[kept].rename(columns=renamed)).reset_index(drop=True)


def complete_for(scan_table: ScanTable, formula: str | None) -> ScanTable:
    """Exclude those who lack a covariate. Remarks and the like are left for the check to name."""
    columns = scan_table.covariates.items() if formula is None else ()
    text = (Column.of(values) for _, values in columns if values.isna().any())
    return scan_table.complete(
        [each.name for each in text if not each.numeric and identifier_kind(each)]
    )


def check_fittable(scan_table: ScanTable, formula: str | None) -> None:
    """Raise all that is known to be wrong with a study, with all that would stop a fit."""
    problems, included = list(scan_table.problems), scan_table.included
    included = included.rows(included.sites != "")
    if len(included.subjects):
        with collecting(problems):
            index_sites(included.sites, included.participants)
        # A column that could not be read has been reported already.
        if not problems or set(needed_columns(formula) or ()) <= set(included.covariates):
            with collecting(problems), explaining(included.covariates, included.sites, formula):
                matrix = Design.learn(formula, included.covariates).matrix(included.covariates)
                check_estimable(matrix, np.unique(included.sites, return_inverse=True)[1])
    raise_together(list(dict.fromkeys(problems)))


def check_applicable(scan_table: ScanTable, design: Design) -> None:
    """Raise all that is known to be wrong with a study, with all that a model's formula refuses."""
    problems, covariates = list(scan_table.problems), scan_table.included.covariates
    if set(variables(design.terms)) <= set(covariates):
        with collecting(problems):
            design.matrix(covariates)
    raise_together(problems)
