"""Who is in a study: ids, sites, files and covariates, whatever their source."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from slacc.arrays import Flags

REPEATS = ("session", "run")  # what tells one person's scans apart
FILES = ("path", "confounds", "mask")
NOTES = ("lacks", "censored")  # what reading found
FIELDS = ("person", *REPEATS, "site", *FILES, "row", "reason", *NOTES)


@dataclass(frozen=True)
class Roster:
    """A row for each scan, indexed by its name.

    That is the person's id if everyone has one scan, and otherwise like `01_ses-2_run-1`.
    """

    subjects: pd.DataFrame  # FIELDS as text; a `reason` that is not empty excludes the subject
    covariates: pd.DataFrame
    problems: list[str] = field(default_factory=list)  # held back, to be reported with the files'

    @classmethod
    def of(cls, subjects: pd.DataFrame, covariates: pd.DataFrame, problems: Any = ()) -> "Roster":
        subjects = subjects.reindex(columns=list(FIELDS), fill_value="").astype(object)
        subjects["person"] = subjects["person"].where(subjects["person"] != "", subjects.index)
        subjects["row"] = subjects["row"].map(str).astype(object)  # in the table
        return cls(subjects.rename_axis("subject"), covariates.rename_axis("subject"), [*problems])

    @property
    def included(self) -> "Roster":
        return self.rows((self.subjects["reason"] == "").to_numpy())

    @property
    def people(self) -> Any:
        """Whose each scan is, (n,)."""
        return self.subjects["person"].to_numpy(str)

    @property
    def sites(self) -> Any:
        return self.subjects["site"].to_numpy(str)

    @property
    def files(self) -> pd.Series:
        """The path of each included subject who has one."""
        paths = self.included.subjects["path"]
        return paths[paths != ""]

    @property
    def reasons(self) -> dict[str, str]:
        """Why each excluded subject is."""
        return {str(subject): why for subject, why in self.subjects["reason"].items() if why}

    def rows(self, chosen: Flags) -> "Roster":
        return replace(self, subjects=self.subjects[chosen], covariates=self.covariates[chosen])

    def sorted(self) -> "Roster":
        """By id, so that no result depends on the order of the rows."""
        subjects, covariates = self.subjects.sort_index(), self.covariates.sort_index()
        return replace(self, subjects=subjects, covariates=covariates)

    def excluding(self, reasons: dict[str, str]) -> "Roster":
        """A subject who is already excluded keeps the first reason."""
        pairs = self.subjects["reason"].items()
        merged = [reason or reasons.get(str(subject), "") for subject, reason in pairs]
        return replace(self, subjects=self.subjects.assign(reason=merged))

    def complete(self, unless: Sequence[str] = ()) -> "Roster":
        """Exclude those who lack a covariate. One that everyone lacks is left for a fit to name."""
        roster = self
        for name, lacking in self.covariates.isna().items():
            if not lacking.all() and name not in unless:
                roster = roster.excluding(
                    dict.fromkeys(lacking.index[lacking], f"{name} is missing")
                )
        return roster

    def without_small_sites(self, least: int) -> "Roster":
        """Exclude the sites that have fewer people, however many scans they have."""
        included = self.included.subjects
        small = included.index[included.groupby("site")["person"].transform("nunique") < least]
        return self.excluding(dict.fromkeys(small, f"site has fewer than {least} subjects"))

    def noting(self, **notes: dict[str, str]) -> "Roster":
        """Fill in fields, for the scans that each of the `notes` has."""
        subjects = self.subjects.copy()
        for name, note in notes.items():
            subjects[name] = [note.get(str(scan), old) for scan, old in subjects[name].items()]
        return replace(self, subjects=subjects)

    def with_paths(self, paths: dict[str, str]) -> "Roster":
        return self.noting(path=paths)

    def to_json(self) -> dict[str, Any]:
        return {
            "ids": self.subjects.index.tolist(),
            "subjects": self.subjects.to_dict("list"),
            "covariates": self.covariates.to_dict("list"),
            "problems": self.problems,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Roster":
        tables = (pd.DataFrame(saved[k], index=saved["ids"]) for k in ("subjects", "covariates"))
        return cls.of(next(tables), next(tables), saved["problems"])

    def table(self, **first: Any) -> pd.DataFrame:
        """Subject, any session and run, site, the `first` columns and the covariates."""
        repeats = [key for key in REPEATS if (self.subjects[key] != "").any()]
        front = self.subjects[["person", *repeats, "site"]].rename(columns={"person": "subject"})
        covariates = self.covariates.drop(columns=repeats, errors="ignore")
        front = front.assign(**first)
        covariates = covariates.rename(columns={name: f"{name}_covariate" for name in front})
        return front.join(covariates).reset_index(drop=True)
