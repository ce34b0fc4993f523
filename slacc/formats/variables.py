"""Choose the array and its labels among the named variables of a .mat or .npz file.

The layouts of CONN and QSIRecon are recognized here too.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slacc import limits
from slacc._utils import Floats
from slacc.checking import flag
from slacc.exceptions import InputError, listed
from slacc.formats.record import CHOOSE_VARIABLE, NAMES_REGIONS, Hints, Record, region_name, role_of
from slacc.formats.tables import TAKE_REAL

FIELD = "/"  # between a structure's name and its field's
UNREAD = object()  # stands for an object of a class that cannot be read
_WIDEST_TABLE = 100  # columns of a cell that is searched for ids


def choose_array(variables: Mapping[str, Any], hints: Hints) -> Record:
    """Return the requested array or the only one, with the lists that may label it."""
    wanted = hints.variable
    unread = [name for name, value in variables.items() if is_unread(value)]
    squeezed = {n: _joined(np.squeeze(value)) for n, value in variables.items() if n not in unread}
    arrays = {name: a for name, a in squeezed.items() if _is_numbers(a) and a.size > 1}
    lists, numbers = _label_lists(squeezed, hints)
    if "Z" in arrays and wanted in (None, "Z") and {"names", "names2"} <= set(lists):
        record = _read_conn(arrays["Z"], lists.pop("names"), lists.pop("names2"))
        return replace(record, labels=lists, unread=unread)
    if hints.stack:
        arrays |= {name: array for name, array in squeezed.items() if _holds_scans(array)}
    chosen = _find_variable(wanted, arrays) if wanted else _likeliest(arrays, bool(hints.stack))
    parts = (a.flat if a.dtype == object else [a] for a in map(arrays.__getitem__, chosen))
    if chosen and all(any(map(np.iscomplexobj, each)) for each in parts):
        raise InputError(f"The file's array {chosen[0]!r} holds complex numbers. {TAKE_REAL}")
    if hints.stack and not wanted and _are_subjects(chosen, arrays):
        ids = [name.rpartition(FIELD)[2] for name in chosen]
        values = np.array([arrays[name] for name in chosen])
        return Record(values, labels=lists | {"subject": ids}, joined=True)
    if len(chosen) != 1:
        shown = {name: a for name, a in arrays.items() if a.ndim > 1} or squeezed
        found = listed([*(f"{name} {array.shape}" for name, array in shown.items()), *unread], 60)
        which = "exactly one array" if wanted is None else f"{wanted!r} as an array"
        raise InputError(
            f"The file must hold {which} of real numbers, but holds {found or 'nothing'}. "
            f"{CHOOSE_VARIABLE}"
        )
    values = arrays[name := chosen[0]]
    record = Record(values, _qsirecon_regions(name, squeezed), labels=lists, variable=name)
    if hints.stack:
        own = _own_names(values, squeezed)
        is_cell = variables[name].dtype == object
        return replace(record, numbers=numbers, unread=unread, own_names=own, joined=is_cell)
    names = record.columns or (record.names_for(values.shape[1]) if values.ndim == 2 else None)
    if not names and (lost := [*filter(NAMES_REGIONS.search, unread)]):
        flag(
            "regions",
            f"The variable {listed(lost)} may name the regions but cannot be read, so only their "
            "positions can match them. Save the names as strings or as a cell of text.",
        )
    return replace(record, columns=names)


def as_cells(items: Iterable[Any]) -> np.ndarray:
    """Put the items in a vector of objects, whatever their shapes."""
    return np.fromiter(items, object)


def is_unread(value: Any) -> bool:
    """Tell whether a variable is, or holds, an object that could not be read."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(is_unread, value.flat))
    return any(map(is_unread, value.values())) if isinstance(value, dict) else value is UNREAD


def _is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _joined(array: Any) -> Any:
    """Join a MATLAB cell of matrices that have one shape into one array."""
    if array.dtype != object or array.ndim != 1 or not len(array):
        return array
    cells = [np.squeeze(cell) for cell in array]
    alike = all(_is_numbers(cell) and cell.shape == cells[0].shape for cell in cells)
    return np.array(cells) if alike and cells[0].ndim == 2 else array


def _holds_scans(array: Any) -> bool:
    """Tell whether a cell array holds scans that cannot be joined into one array."""
    if array.dtype != object or array.ndim != 1 or not all(map(_is_numbers, array)):
        return False
    return sum(cell.size >= 6 for cell in array) > len(array) / 2


def _own_names(values: Any, variables: Mapping[str, Any]) -> list[list[str]] | None:
    """Find each scan's own list of regions, as `subjects(i).labels` beside `subjects(i).FC`."""
    for array in variables.values():
        if array.dtype != object or array.shape != values.shape[:1]:
            continue
        if any(isinstance(cell, np.ndarray) and cell.size > 2 for cell in array):
            lists = [_as_text(np.squeeze(cell)) or [] for cell in array]
            pairs = [(names, scan) for names, scan in zip(lists, values, strict=True) if scan.size]
            if all(len(set(names)) == len(names) == scan.shape[-1] for names, scan in pairs):
                return lists
    return None


def _likeliest(arrays: Mapping[str, Any], stack: bool) -> list[str]:
    """List the arrays that most likely hold the data. A structure's fields are the last choice."""
    ranks = {name: array.ndim if _is_numbers(array) else "cell" for name, array in arrays.items()}
    for rank in (3, 2, "cell", 1) if stack else (2, 3, 1):
        if found := [name for name in arrays if ranks[name] == rank]:
            return [name for name in found if FIELD not in name] or found
    return []


def _are_subjects(names: Sequence[str], arrays: Mapping[str, Any]) -> bool:
    """Tell whether there is an array for each subject. Ids have digits, unlike most names."""
    shapes = {arrays[name].shape for name in names}
    alike = len(shapes) == 1 and len(shapes.pop()) < 3
    return alike and len(names) > 2 and all(any(map(str.isdigit, name)) for name in names)


def _find_variable(wanted: str, names: Collection[str]) -> list[str]:
    """Find a variable by its name, however that is spelled, or else by its field's name alone."""

    def plain(name: str) -> str:
        """Drop the prefix and the punctuation, in which versions of QSIRecon differ."""
        return name.casefold().removeprefix("atlas_").replace(".", "_").replace(FIELD, "_")

    if wanted in names:
        return [wanted]
    whole = [name for name in names if plain(name) == plain(wanted)]
    return whole or [name for name in names if plain(name.rpartition(FIELD)[2]) == plain(wanted)]


def _label_lists(
    variables: Mapping[str, Any], hints: Hints
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Gather the lists of labels, and for a stack the lists of whole numbers, which may be ids."""
    vectors = {}
    for name, array in variables.items():
        if array.ndim == 1:
            vectors[name] = array
        elif array.ndim == 2 and array.dtype.kind in "OUS" and min(array.shape) <= _WIDEST_TABLE:
            lines = array.T if array.shape[0] >= array.shape[1] else array
            vectors |= {f"{name}({i})": line for i, line in enumerate(lines, 1)}
    lists = {}
    numbers = {}
    for name, vector in vectors.items():
        if vector.dtype == object and all(_is_numbers(cell) and cell.size == 1 for cell in vector):
            vector = np.array([cell.item() for cell in vector])
        if text := _as_text(vector):
            lists[name] = text
        elif hints.stack and vector.dtype.kind in "biuf" and 0 < len(vector) <= limits.SUBJECTS:
            if role_of(name, hints):
                lists[name] = [*map(_as_label, vector)]
            elif (vector == np.round(vector.astype(float))).all():
                numbers[name] = [*map(_as_label, vector)]
    return lists, numbers


def _as_text(array: Any) -> list[str] | None:
    """Return a vector of text as a list of labels, and None for any other array."""
    if array.ndim != 1 or array.dtype.kind not in "OUS":
        return None
    limits.check(len(array), limits.LABELS, "items", "A list in the file")
    if array.dtype == object and any(isinstance(c, dict) or np.size(c) > 1 for c in array):
        return None
    return [*map(_as_label, array.tolist())]


def _as_label(item: Any) -> str:
    """Convert one item of a list to text."""
    while isinstance(item, np.ndarray | np.generic):
        item = item.item() if item.size == 1 else ""
    if isinstance(item, float):
        return "" if np.isnan(item) else f"{item:.15g}"
    return region_name(item.decode(errors="replace") if isinstance(item, bytes) else str(item))


def _read_conn(z: Floats, sources: list[str], targets: list[str]) -> Record:
    """Read the Fisher z of CONN's resultsROI_*.mat: sources by targets, and perhaps by subjects.

    There may be more targets than sources. Only the sources have all their edges, and are kept.
    """
    if z.shape[:2] != (len(sources), len(targets)) or not set(sources) <= set(targets):
        raise InputError(
            f"The array Z of the shape {z.shape} needs a row for each of the {len(sources)} names "
            f"and a column for each of the {len(targets)} names2, which must include the names."
        )
    return Record(z[:, [targets.index(name) for name in sources]], sources, kind="fisher-z")


def _qsirecon_regions(variable: str, variables: Mapping[str, Any]) -> list[str] | None:
    """Find the labels or ids of the atlas that begins a QSIRecon variable's name."""
    for suffix in ("region_labels", "region_ids"):
        for end in range(len(variable), 0, -1):
            if (found := variables.get(variable[:end] + suffix)) is not None and found.ndim == 1:
                labels = [*map(_as_label, found)]
                if len(set(labels)) == len(labels) == len(variables[variable]):
                    return labels
    return None
