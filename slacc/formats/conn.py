"""CONN's resultsROI_*.mat: Fisher z of sources by targets, and perhaps by subjects."""

from collections.abc import Mapping

from slacc._utils import Floats
from slacc.exceptions import InputError, listed
from slacc.formats.record import Record

VARIABLE = "Z"


def claims(arrays: Mapping[str, Floats], lists: Mapping[str, list[str]]) -> bool:
    return VARIABLE in arrays and {"names", "names2"} <= set(lists)


def read(arrays: Mapping[str, Floats], lists: Mapping[str, list[str]]) -> Record:
    """The targets may be more than the sources, and only the sources have all their edges."""
    z, sources, targets = arrays[VARIABLE], lists["names"], lists["names2"]
    if z.shape[:2] != (len(sources), len(targets)):
        raise InputError(f"its Z is {z.shape}, for {len(sources)} names and {len(targets)} names2")
    if lone := [name for name in sources if name not in targets]:
        raise InputError(f"its source {listed(lone)} is not among its targets")
    return Record(z[:, [targets.index(name) for name in sources]], sources, kind="fisher-z")
