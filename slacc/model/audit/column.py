"""One column of the table, in the forms that the checks share."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats, Integers
from slacc.model.labels import who


@dataclass(frozen=True)
class Column:
    """Without its missing values."""

    name: str
    values: Any  # floats, or text
    known: Flags  # which of the table's rows these are
    scans: pd.Index  # all of the table's

    @classmethod
    def of(cls, series: pd.Series) -> "Column":
        if series.dtype == object:
            series = series.infer_objects()
        if series.dtype.kind in "iuf":
            values = series.to_numpy(float, na_value=np.nan)
            known = np.isfinite(values)
        else:
            values = series.to_numpy(object).astype(str)
            known = series.notna().to_numpy() & (values != "")
        return cls(str(series.name), values[known], known, series.index)

    def without(self, rows: Flags) -> "Column":
        known = self.known.copy()
        known[known] = ~rows
        return Column(self.name, self.values[~rows], known, self.scans)

    @property
    def numeric(self) -> bool:
        return bool(self.values.dtype.kind == "f")

    @cached_property
    def coded(self) -> tuple[Any, Integers]:
        """The distinct values, sorted, and each row's index among them."""
        return np.unique(self.values, return_inverse=True)

    @property
    def levels(self) -> Any:
        return self.coded[0]

    @property
    def matrix(self) -> Floats:
        """(n, 1) for numbers, and an indicator for each level of a category."""
        return self.values[:, None] if self.numeric else np.eye(len(self.levels))[self.coded[1]]

    @cached_property
    def words(self) -> set[str]:
        """Of its name, which may be written as ScanDate or as scan_date."""
        return set(re.findall(r"[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", self.name).lower()))

    def who(self, rows: Flags) -> str:
        chosen = self.known.copy()
        chosen[chosen] = rows
        return who(self.scans, chosen)
