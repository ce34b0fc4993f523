"""One column of the subjects table: what it holds, and conditions on it such as "age>18"."""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats, Integers
from slacc.checking import finding
from slacc.exceptions import InputError, listed
from slacc.model.inputs import as_text, who

_DIAGNOSIS_WORDS = {
    *("case", "diagnosis", "diagnoses", "diag", "disease", "disorder", "dx", "group", "grp"),
    *("patient", "subtype"),
}
_DISORDERS = {
    *("adhd", "asd", "autism", "schizophrenia", "scz", "psychosis", "bipolar", "depression", "mdd"),
    *("ocd", "ptsd", "epilepsy", "stroke", "dementia", "alzheimer", "ad", "mci", "parkinson", "pd"),
}
_NOT_A_DIAGNOSIS = {
    *("age", "onset", "duration", "years", "months", "severity", "stage", "score", "grade"),
    *("count", "n", "num", "number", "income", "education", "edu", "bmi", "iq", "ethnic", "blood"),
    *("scan", "scanner", "site", "batch", "motion", "handedness", "sex", "race"),
}
_UNORDERED_WORDS = {"race", "ethnicity", "ethnic", "scanner", "manufacturer", "vendor"}
CONTROLS = {"control", "controls", "ctrl", "ctl", "con", "healthy", "hc", "cn", "nc", "td", "tdc"}
_MOTION = {"fd", "meanfd", "motion", "movement", "displacement", "dvars", "rms", "meanrms"}
AGE_OR_SEX = {"age", "sex", "gender", "male", "female"}
_MOST_GROUPS = 16
_SIZES = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISON = re.compile(r"\s*(.+?)\s*(!=|<=|>=|=|<|>)\s*([^=\s].*?)\s*")
_EQUALITY = re.compile(r"\s*([^=]+?)\s*(?<![!<>])(=)\s*([^=\s].*?)\s*")


@dataclass(frozen=True)
class Column:
    """One column of the subjects table, without its missing values."""

    name: str
    values: Any  # floats, or text
    known: Flags  # which of the table's rows these are
    scans: pd.Index  # all of the table's

    @classmethod
    def of(cls, series: pd.Series) -> "Column":
        """Read a column as numbers if its type is numeric, and otherwise as text."""
        if series.dtype == object:
            series = series.infer_objects()
        if series.dtype.kind in "iuf":
            values = series.to_numpy(float, na_value=np.nan)
            known = np.isfinite(values)
        else:
            values = series.to_numpy(object).astype(str)
            known = series.notna().to_numpy() & (values != "")
        return cls(str(series.name), values[known], known, series.index)

    @classmethod
    def all_of(cls, table: pd.DataFrame) -> Iterator["Column"]:
        """Read each column of a table."""
        return (cls.of(series) for _, series in table.items())

    def without(self, rows: Flags) -> "Column":
        """Return the column with these of its values marked as missing."""
        known = self.known.copy()
        known[known] = ~rows
        return Column(self.name, self.values[~rows], known, self.scans)

    @property
    def numeric(self) -> bool:
        return bool(self.values.dtype.kind == "f")

    @cached_property
    def coded(self) -> tuple[Any, Integers]:
        """The sorted distinct values, and each row's index among them."""
        return np.unique(self.values, return_inverse=True)

    @property
    def levels(self) -> Any:
        return self.coded[0]

    @property
    def matrix(self) -> Floats:
        """The numbers as one column, (n, 1), or an indicator for each level of a category."""
        return self.values[:, None] if self.numeric else np.eye(len(self.levels))[self.coded[1]]

    @cached_property
    def words(self) -> set[str]:
        """The words of the column's name, which may be written as ScanDate or scan_date."""
        return set(re.findall(r"[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", self.name).lower()))

    @property
    def is_diagnosis(self) -> bool:
        """Whether its name, or a category such as "control", marks it as a diagnosis."""
        if len(self.levels) > _MOST_GROUPS or self.words & _NOT_A_DIAGNOSIS:
            return False
        if len(self.levels) <= 2 and "".join(self.words - {"has", "is", "status"}) in _DISORDERS:
            return True
        labels = [] if self.numeric else re.findall(r"[a-z]+", " ".join(self.levels).lower())
        return bool(self.words & _DIAGNOSIS_WORDS or {*CONTROLS, "patient"} & set(labels))

    @property
    def is_motion(self) -> bool:
        """Whether its name marks it as a measure of head motion."""
        return bool(self.words & _MOTION)

    @property
    def is_numbered_category(self) -> bool:
        """Whether it holds three or more groups that have numbers for names, and no order."""
        levels = self.levels
        if not self.numeric or not 2 < len(levels) <= _MOST_GROUPS or (levels % 1).any():
            return False
        return self.is_diagnosis or bool(self.words & _UNORDERED_WORDS)

    def who(self, rows: Flags) -> str:
        """Name the subjects of these values, for a message."""
        return who(self.scans[self.known], rows)

    def by_site(self, sites: Any) -> tuple[Any, Integers]:
        """Return the sites that have a value, and each value's index among them."""
        return np.unique(sites[self.known], return_inverse=True)

    @property
    def term(self) -> str:
        """The column as a formula must name it."""
        name = self.name if self.name.isidentifier() else f"`{self.name}`"
        return f"C({name})" if self.is_numbered_category else name

    def finding(self, cause: str, text: str, noun: str = "column") -> str:
        """Word a finding about the column. `text` continues "The column 'age' ..."."""
        return finding(cause, f"The {noun} {self.name!r} {text}", self.name)


@dataclass(frozen=True)
class Condition:
    """A column, a comparison, and the value or the values to compare it with."""

    column: str
    sign: str
    value: str

    @classmethod
    def of(cls, text: object, option: str, any_sign: bool = False) -> "Condition":
        """Read a condition. `option` names it in an error."""
        found = (_COMPARISON if any_sign else _EQUALITY).fullmatch(str(text))
        if not found or found[1][-1] in "=!<>":
            others = ", site!=A,B or age>=18" if any_sign else ""
            raise InputError(f"{option} must be like group=control{others}, got {text!r}.")
        return cls(*found.groups())

    def __str__(self) -> str:
        return f"{self.column}{self.sign}{self.value}"

    def met_by(self, values: pd.Series) -> Flags:
        """Mark the values that meet the condition. A missing one meets only `!=`."""
        labels = as_text(values.astype(object).where(values.notna(), ""))
        holds = f"The column {self.column!r} holds {listed(sorted(set(labels) - {''}), 10)}."
        wanted = [self.value] if self.value in labels else re.split(r"\s*,\s*", self.value)
        numbers = pd.to_numeric(pd.Series(wanted), errors="coerce")
        is_numeric = values.dtype.kind in "iuf" and numbers.notna().all()
        if self.sign in _SIZES:
            if not is_numeric or len(wanted) > 1:
                raise InputError(f"{self} must compare numbers with one number. {holds}")
            chosen = _SIZES[self.sign](values.to_numpy(), numbers[0])
        elif is_numeric:
            chosen = values.isin(numbers).to_numpy()
        else:
            chosen = np.zeros(len(labels), bool)
            for each in wanted:
                exact = labels == each
                alike = exact if exact.any() else np.char.lower(labels) == each.lower()
                if not (each and alike.any()):  # A misspelt site must not stay in the study.
                    raise InputError(f"No scan has {self.column}={each}. {holds}")
                chosen |= alike
        chosen = ~chosen if self.sign == "!=" else chosen
        if not chosen.any():
            raise InputError(f"No scan has {self}. {holds}")
        return np.asarray(chosen)
