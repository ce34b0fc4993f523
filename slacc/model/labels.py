"""Sites, categories and subjects as text."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Flags
from slacc.exceptions import listed

_FRACTIONAL = (float, np.floating)


def as_text(values: Iterable[object]) -> NDArray[np.str_]:
    """Labels as text. 1, 1.0 and "1" are one label, since pandas changes types freely."""
    if isinstance(values, pd.Series):
        values = values.tolist()
    whole = (int(v) if isinstance(v, _FRACTIONAL) and v.is_integer() else v for v in values)
    return np.array([str(value) for value in whole], dtype=str)


def who(subjects: pd.Index, chosen: Flags) -> str:
    """Name the chosen subjects by their ids, or failing that by their rows."""
    if subjects.dtype.kind in "iu" and subjects.name is None:
        return f"the subject in row {listed(subjects[chosen])}".replace("'", "")
    return f"subject {listed(subjects[chosen])}"
