"""What the formats that hold named arrays share: finding the numbers, and their labels."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from slacc.errors import InputError, listed
from slacc.formats import conn, qsirecon
from slacc.formats.record import Hints, Record, region_name, role_of

FIELD = "/"  # between a structure's name and its field's


def choose_array(variables: Mapping[str, Any], hints: Hints) -> Record:
    """The array asked for or the only one, named by the only list of text that fits it."""
    wanted = hints.variable
    squeezed = {name: _joined(np.squeeze(value)) for name, value in variables.items()}
    arrays = {name: a for name, a in squeezed.items() if a.dtype.kind in "biuf" and a.size > 1}
    lists = {name: text for name, array in squeezed.items() if (text := _as_text(array))}
    if conn.claims(arrays, lists) and wanted in (None, conn.VARIABLE):
        return conn.read(arrays, lists)
    chosen = _only(arrays, bool(hints.stack)) if wanted is None else _called(wanted, arrays)
    if hints.stack and wanted is None and _are_subjects(chosen, arrays):
        ids = [name.rpartition(FIELD)[2] for name in chosen]
        return Record(np.array([arrays[name] for name in chosen]), labels=lists | {"subject": ids})
    if len(chosen) != 1:
        shown = {name: a for name, a in arrays.items() if a.ndim > 1} or squeezed
        found = listed((f"{name} {array.shape}" for name, array in shown.items()), 60)
        which = "exactly one array" if wanted is None else f"{wanted!r} as an array"
        raise InputError(
            f"it must hold {which} of real numbers, but holds {found or 'nothing'}; choose one "
            "with --variable (study.variable)"
        )
    values = arrays[chosen[0]]
    fitting = [text for text in lists.values() if (len(text),) == values.shape[1:]]
    names = qsirecon.regions_of(chosen[0], arrays, lists)
    if not hints.stack:
        return Record(values, names or (fitting[0] if len(fitting) == 1 else None), labels=lists)
    for name, array in arrays.items():
        if array.ndim == 1 and role_of(name, hints):
            lists[name] = [f"{value:.15g}" for value in array]
    return Record(values, names, labels=lists)


def _joined(array: Any) -> Any:
    """A MATLAB cell for each subject, as one array."""
    if array.dtype != object or array.ndim != 1 or not len(array):
        return array
    cells = [np.squeeze(cell) for cell in array]
    alike = all(cell.dtype.kind in "biuf" and cell.shape == cells[0].shape for cell in cells)
    return np.array(cells) if alike and cells[0].ndim == 2 else array


def _only(arrays: Mapping[str, Any], stack: bool) -> list[str]:
    """The likeliest arrays. A structure's fields count only where nothing else does."""
    for ndim in (3, 2, 1) if stack else (2, 3, 1):
        if found := [name for name, array in arrays.items() if array.ndim == ndim]:
            return [name for name in found if FIELD not in name] or found
    return []


def _are_subjects(names: Sequence[str], arrays: Mapping[str, Any]) -> bool:
    """Whether there is an array for each subject. Ids have digits, and most other names do not."""
    shapes = {arrays[name].shape for name in names}
    alike = len(shapes) == 1 and len(shapes.pop()) < 3
    return alike and len(names) > 2 and all(any(map(str.isdigit, name)) for name in names)


def _called(wanted: str, names: Collection[str]) -> list[str]:
    def plain(name: str) -> str:
        """Versions of QSIRecon differ in the prefix, and in dots and underscores."""
        return name.casefold().removeprefix("atlas_").replace(".", "_").replace(FIELD, "_")

    return [wanted] if wanted in names else [name for name in names if plain(name) == plain(wanted)]


def _as_text(array: Any) -> list[str] | None:
    if array.ndim != 1 or array.dtype.kind not in "OUS":
        return None
    items = [np.squeeze(item) for item in array]
    if any(item.size > 1 for item in items):
        return None
    return [region_name(str(item.astype(str))) for item in items]


@contextmanager
def explaining_damage(what: str = "array of numbers") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds on a damaged file
        raise InputError(f"it is not a readable {what} ({error})") from None
