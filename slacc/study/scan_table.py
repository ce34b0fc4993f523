"""The table of a study's scans, and the checks on it before a model is fitted or applied."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags
from slacc.checking import flag, holding
from slacc.checks.covariates import identifier_kind
from slacc.checks.study import explaining
from slacc.exceptions import (
    InputError,
    Problem,
    cause_of,
    collecting,
    listed,
    naming,
    raise_together,
    with_parts,
)
from slacc.formats.bids import ENTITIES
from slacc.formats.tables import find_column, typed
from slacc.limits import NO_FILE
from slacc.model.column import Column, Condition
from slacc.model.design import Design, check_estimable, needed_columns, variables
from slacc.model.inputs import index_sites

# With `NO_FILE`, these are the causes of the problems for which `skip_incomplete` leaves a row out.
NO_ID = "id is missing"
TOO_SHORT = "too few degrees of freedom"
_UNMET = "does not meet"  # This begins the reason and the cause of a scan that `where` leaves out.

SIGNATURE = "harmonized_by"  # the column that marks a table as one that slacc wrote
OWN_COLUMNS = (SIGNATURE, "validity_shift")  # They describe the run, and are not covariates.
IMAGE_COLUMNS = ("volumes", "mean_fd", "degrees_of_freedom")  # which a study of images gains

REPEATS = ("session", "run")  # the entities for which every scan table has a column
FILES = ("path", "confounds", "mask")
_MOST_SITES = 20  # that a note names for each reason
_STATUS = ("row", "reason", "cause", "missing", "censored", "unfitted")
# What is known of a scan only once it has been read.
_QUALITY = (
    *("distance", "mean_connectivity", "time_points", "missing_regions"),
    *("nearest_scan", "nearest_similarity"),
)
_COLUMNS = ("participant", *REPEATS, "site", *FILES, *_STATUS, *_QUALITY)


@dataclass(frozen=True)
class ScanTable:
    """The ids, sites, files and covariates of a study, with a row for each scan.

    Every row of the subjects table is here, whether its scan is read or left out. The index is the
    scan's name. That is the participant's id if everyone has one scan, and otherwise a name such as
    `01_ses-2_task-rest_run-1`.

    Attributes
    ----------
    scans : DataFrame
        Text columns: `participant` (the id), `site`, the files, the BIDS entities,
        `row` (in the subjects table), `reason` (why the scan is excluded, or ""), `cause` (that
        reason without its details), `missing` (its missing regions and edges), `censored` (its
        number of censored time points), `unfitted` (not empty if it fails `fit_on`, or is
        grossly unlike the others), and those of `quality`.
    covariates : DataFrame
        Numbers or categories, with the same index.
    cells : DataFrame
        The text of every column of the subjects table that is not an id, a site or a file, with the
        same index. `column` reads one of them, and `whole` all.
    problems : list of str
        The errors that were found so far. They are raised later, with those of the files.
    fit_on : str or None
        The condition, such as "group=control", for the scans that a model is fitted to.
    deferred : list of str
        The conditions of `where` that name a column of `quality`, and so wait for the files.
    """

    scans: pd.DataFrame
    covariates: pd.DataFrame
    cells: pd.DataFrame
    problems: list[str] = field(default_factory=list)
    fit_on: str | None = None
    deferred: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        scans: pd.DataFrame,
        covariates: pd.DataFrame,
        problems: Sequence[str] = (),
        cells: pd.DataFrame | None = None,
    ) -> "ScanTable":
        """Build a table, and add the columns that `scans` does not have as empty text."""
        others = [key for key in ENTITIES if key in scans and key not in _COLUMNS]
        scans = scans.reindex(columns=[*_COLUMNS, *others], fill_value="").astype(object)
        named = scans["participant"] != ""
        scans["participant"] = scans["participant"].where(named, scans.index.to_numpy())
        scans["cause"] = scans["cause"].where(scans["cause"] != "", scans["reason"])
        scans = scans.rename_axis("subject")
        cells = scans[[]] if cells is None else cells.set_axis(scans.index)
        return cls(scans, covariates.set_axis(scans.index), cells, [*problems])

    @property
    def included(self) -> "ScanTable":
        """The scans that are not excluded."""
        return self.rows((self.scans["reason"] == "").to_numpy())

    @property
    def fitted(self) -> Flags:
        """A mask of the scans that a model may be fitted to, of shape (n_scans,)."""
        return np.asarray(self.scans["unfitted"] == "")

    @property
    def participants(self) -> Any:
        """The participant's id for each scan, of shape (n_scans,)."""
        return self.scans["participant"].to_numpy(str)

    @property
    def sites(self) -> Any:
        """The site of each scan, of shape (n_scans,)."""
        return self.scans["site"].to_numpy(str)

    @property
    def entities(self) -> list[str]:
        """The BIDS entities that some scan has a label for, such as session, task and run."""
        return [key for key in ENTITIES if key in self.scans and any(self.scans[key])]

    @property
    def files(self) -> pd.Series:
        """The path of each included scan that has one."""
        paths = self.included.scans["path"]
        return paths[paths != ""]

    @property
    def reasons(self) -> dict[str, str]:
        """The reason for each excluded scan."""
        return {str(subject): why for subject, why in self.scans["reason"].items() if why}

    @property
    def time_points(self) -> pd.Series:
        """The number of each scan's time points after censoring, or NaN if that is not known."""
        return pd.to_numeric(self.scans["time_points"]).astype(float)

    @property
    def quality(self) -> pd.DataFrame:
        """The rows of quality.tsv, in the user's order. It is empty until the study is assessed."""
        scans = self.scans[self.scans["mean_connectivity"] != ""]
        scans = scans.sort_values("row", key=pd.to_numeric, kind="stable")
        table = scans[["participant", *self.entities, "site", *_QUALITY, "reason"]]
        numeric = [name for name in _QUALITY if name != "nearest_scan"]
        table = table.assign(**table[numeric].replace("", "nan").astype(float))
        table = table.astype({"time_points": "Int64", "missing_regions": "Int64"})
        table = table.rename(columns={"participant": "subject", "reason": "excluded"})
        return table.rename_axis(None)

    @cached_property
    def whole(self) -> pd.DataFrame:
        """The covariates, and then each other column that can be read as numbers or categories."""
        columns = dict(self.covariates.items())
        for name in self._other_names:
            # A column that nothing uses deserves no message about its reading.
            with holding(), suppress(InputError):
                columns[name] = self.column(name)
        # A session or a task can be confounded with site too.
        for key in self.entities:
            if key != "run" and key not in map(str.casefold, columns):
                columns[key] = self.scans[key]
        return pd.DataFrame(columns, index=self.scans.index)

    def column(self, name: str) -> pd.Series:
        """Return any column of the subjects table as numbers or categories, by its name."""
        if (found := find_column(self.covariates, name)) is not None:
            return self.covariates[found]
        if (found := find_column(self.cells, name)) is None:
            known = [*self.covariates, *self._other_names]
            raise InputError(f"There is no column {name!r}. The study has {listed(known, 30)}.")
        with naming(f"The column {found!r}"):
            return typed(self.cells[found], self.cells).rename(found)

    def for_model(self, remove: str | None, fit_on: str | None) -> "ScanTable":
        """Spell the columns to `remove` as it does, and take that of `fit_on` from the covariates.

        The latter is constant among the scans of the fit. It stays among the cells.
        """
        covariates = self.covariates
        cells = self.cells
        for name in needed_columns(remove) or ():
            if name not in covariates and not self.problems:
                column = self.column(name)
                covariates = covariates.drop(columns=column.name, errors="ignore")
                covariates = covariates.join(column.rename(name))
        if fit_on is not None:
            column = self.column(Condition.of(fit_on, "--fit-on").column)
            covariates = covariates.drop(columns=column.name, errors="ignore")
            if column.name not in cells:
                cells = cells.join(column.fillna("").astype(str))
        return replace(self, covariates=covariates, cells=cells, fit_on=fit_on)

    def rows(self, chosen: Any) -> "ScanTable":
        """Keep the scans that a boolean mask or a list of names chooses."""
        parts = {name: getattr(self, name).loc[chosen] for name in ("scans", "covariates", "cells")}
        return replace(self, **parts)

    def sorted(self) -> "ScanTable":
        """Sort the scans by name, so that no result depends on the order of the rows."""
        return self.rows(self.scans.index.sort_values())

    def excluding(self, reasons: Mapping[str, str]) -> "ScanTable":
        """Exclude scans, and forget their problems. One that is excluded keeps its first reason.

        A reason may be a `Problem` with a cause.
        """
        earlier = self.reasons
        new = {str(name): why for name, why in reasons.items() if name not in earlier}
        causes = {name: cause_of(why) or why for name, why in new.items()}
        problems = [each for each in self.problems if with_parts(each).subject not in new]
        return replace(self.noting(reason=new, cause=causes), problems=problems)

    def where(self, conditions: Sequence[str], roles: pd.DataFrame) -> "ScanTable":
        """Exclude the scans that fail any condition, or defer one on a column of `quality`.

        `roles` holds the ids, the sites and any further columns, under each name that a condition
        may give them. Only the scans that it has a row for are tested against those.
        """
        scan_table = replace(self, deferred=[])
        for condition in (Condition.of(text, "--where", any_sign=True) for text in conditions):
            is_cell = find_column(self.cells, condition.column) is not None
            role = None if is_cell else find_column(roles, condition.column)
            if not (is_cell or role) and condition.column.casefold() in _QUALITY:
                scan_table.deferred.append(str(condition))
                continue
            with naming("--where"):
                values = self.column(condition.column) if role is None else roles[role]
                if role == "time_points" and values.isna().any():
                    raise InputError("Matrices have no time points. Give a column time_points.")
                unmet = values.index[~condition.met_by(values)]
            # The cause is shown on pages, which must name no participant.
            has_ids = role == "nearest_scan" or values.equals(roles["subject"])
            shown = "a condition on the ids" if has_ids else condition
            reason = Problem(f"{_UNMET} {condition}", cause=f"{_UNMET} {shown}")
            scan_table = scan_table.excluding(dict.fromkeys(unmet, reason))
        if conditions and not len(scan_table.included.scans):
            raise InputError(f"No scan meets all of {listed(conditions)}.")
        return scan_table

    def skipping(self) -> "ScanTable":
        """Exclude the scans with no file, no id or too short an image, unless that is all."""
        reasons = {}
        others = []
        for each in self.problems:
            if isinstance(each, Problem) and each.cause in (NO_FILE, NO_ID, TOO_SHORT):
                detail = each.removeprefix(f"Subject {each.subject!r}").strip(",:. ")
                why = f"{each.cause}: {detail.partition('. Leave ')[0]}"
                reasons[each.subject] = Problem(why, cause=each.cause)
            else:
                others.append(each)
        skipped = replace(self, problems=others).excluding(reasons)
        return skipped if len(skipped.files) else self

    def complete(self, unless: Sequence[str] = ()) -> "ScanTable":
        """Exclude the incomplete scans, and those that lack a covariate not in `unless`.

        A covariate that is missing for everyone excludes nobody, because the fit reports it.
        """
        scan_table = self.skipping()  # A scan without a file has no task either, for example.
        for name, missing in self.covariates.isna().items():
            if not missing.all() and name not in unless:
                lacking = missing.index[missing]
                scan_table = scan_table.excluding(dict.fromkeys(lacking, f"{name} is missing"))
        return scan_table

    def note_exclusions(self) -> None:
        """Note the rows of the user's table that are left out: a few by name, many by counts."""
        scans = self.scans
        chosen = scans["reason"].str.startswith(_UNMET)  # The user knows of these.
        scans = scans[(scans["reason"] != "") & (scans["row"] != "") & ~chosen]
        if len(scans) <= 3:
            for name, why in scans["reason"].items():
                flag("excluded", f"Subject {name!r} is left out: {why}.")
            return
        sizes = Counter(self.sites.tolist())
        parts = []
        for cause, total in Counter(scans["cause"]).most_common():
            counts = Counter(scans["site"][scans["cause"] == cause]).most_common()
            sites = [f"{n} of {sizes[site]} at {site!r}" for site, n in counts[:_MOST_SITES]]
            if rest := counts[_MOST_SITES:]:
                sites.append(f"{sum(n for _, n in rest)} at {len(rest)} other sites")
            parts.append(f"{cause}: {total} ({', '.join(sites)})")
        flag(
            "excluded",
            f"{len(scans)} scans are left out. The reasons are {'; '.join(parts)}. Each is listed "
            "in an output folder's excluded.tsv, the workflow's cohort.tsv, and by `slacc check`.",
        )

    def without_small_sites(self, least: int) -> "ScanTable":
        """Exclude the sites with fewer than `least` participants, however many scans they have."""
        included = self.included.scans
        small = included.index[included.groupby("site")["participant"].transform("nunique") < least]
        return self.excluding(dict.fromkeys(small, f"site has fewer than {least} subjects"))

    def noting(self, **notes: Mapping[str, object]) -> "ScanTable":
        """Set values in `scans`. Each keyword is a column, with its values by scan name."""
        scans = self.scans.copy()
        for name, note in notes.items():
            scans[name] = [str(note.get(str(scan), old)) for scan, old in scans[name].items()]
        return replace(self, scans=scans)

    def table(self, every_column: bool = False, **first: Any) -> pd.DataFrame:
        """Return the subject, any entities, the site, the `first` columns and the covariates.

        With `every_column`, the rest of the subjects table follows. A covariate whose name is
        taken, in any letter case, gets the ending `_covariate`.
        """
        entities = self.entities
        front = self.scans[["participant", *entities, "site"]]
        front = front.rename(columns={"participant": "subject"}).assign(**first)
        columns = dict(self.covariates.items())
        if self.fit_on is not None:
            column = self.column(Condition.of(self.fit_on, "fit_on").column)
            columns[column.name] = column
        for name in self._other_names if every_column else ():
            # Text keeps an id's leading zeros. A decimal comma must not be kept.
            as_number = name in self.whole and any("," in cell for cell in self.cells[name])
            columns.setdefault(name, (self.whole if as_number else self.cells)[name])
        reserved = {*front, *OWN_COLUMNS}
        taken = reserved | {name.casefold() for name in columns}
        renamed = {}
        for old, column in columns.items():
            name = old
            while old.casefold() in reserved and name.casefold() in taken:
                name += "_covariate"
            if old.casefold() not in entities:
                renamed[name] = column
        return front.join(pd.DataFrame(renamed, front.index)).reset_index(drop=True)

    @property
    def _other_names(self) -> list[str]:
        """The columns of the subjects table that are not covariates."""
        return [name for name in self.cells if find_column(self.covariates, name) is None]


def unavailable(detail: str) -> Problem:
    """Word the reason for leaving out a scan whose file is missing or cannot be fetched."""
    return Problem(f"{NO_FILE}: {detail}", cause=NO_FILE)


def complete_for(scan_table: ScanTable, formula: str | None) -> ScanTable:
    """Exclude the scans with a missing covariate.

    Without a formula, a column of remarks or ids excludes nobody. `check_fittable` reports it.
    """
    columns = scan_table.covariates.items() if formula is None else ()
    text = (Column.of(values) for _, values in columns if values.isna().any())
    return scan_table.complete(
        [each.name for each in text if not each.numeric and identifier_kind(each)]
    )


def check_fittable(scan_table: ScanTable, formula: str | None) -> None:
    """Raise one error for the table's problems and everything that would stop a fit."""
    problems = list(scan_table.problems)
    included = scan_table.included
    included = included.rows(included.sites != "")
    if len(included.scans):
        with collecting(problems):
            index_sites(included.sites, included.participants)
        # A column that could not be read has been reported already.
        needed = set(needed_columns(formula) or ())
        if needed <= set(included.covariates):
            with collecting(problems), explaining(included.covariates, included.sites, formula):
                matrix = Design.learn(formula, included.covariates).matrix(included.covariates)
                check_estimable(matrix, np.unique(included.sites, return_inverse=True)[1])
    raise_together(list(dict.fromkeys(problems)))


def check_applicable(scan_table: ScanTable, design: Design) -> None:
    """Raise one error for the table's problems and the covariates that a model cannot use."""
    problems = list(scan_table.problems)
    covariates = scan_table.included.covariates
    if set(variables(design.terms)) <= set(covariates):
        with collecting(problems):
            design.matrix(covariates)
    raise_together(problems)
