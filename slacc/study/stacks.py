"""Split a stack, which is one file with the scans of all subjects.

This module finds the axis that holds the scans, and matches each entry to a row of the subjects
table. A stack with ids is matched by id. Only a stack without ids is matched by position.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from slacc import limits
from slacc._storage import release
from slacc._utils import Floats
from slacc.checking import flag
from slacc.exceptions import InputError, Problem, listed
from slacc.formats.bids import ENTITY_OF, bare
from slacc.formats.record import NAMES_REGIONS, Hints, Record, only_counts, region_name, role_of
from slacc.study.scan_table import ScanTable

# The names of lists that are plainly no ids.
_OTHER_LIST = re.compile(
    r"(?<![a-z])(roi|region|parcel|node|edge|site|scanner|date|time|age|sex|gender|group|"
    r"diagnos[ie]s|dx|condition|note|comment|remark|description)s?(?![a-z])",
    re.IGNORECASE,
)
_HEADER = "the header"
_FIRST_COLUMN = "the first column"


def stack_entries(
    record: Record, scan_table: ScanTable, hints: Hints
) -> dict[str, Callable[[], Record]]:
    """Match a stack to the scan table, and return for each scan a function that reads its entry."""
    values = record.values
    count = len(scan_table.scans)
    if values.dtype != object:
        if count == 1 and values.shape in (values.shape[:1], values.shape[:1] * 2):
            values = values[None]
        if values.ndim not in (2, 3) or not values.size:
            raise InputError(f"An array of the shape {values.shape} is not a stack.")
    axes = [0] if record.joined or values.ndim == 1 else [0, -1]
    if values.ndim == 3 and len(set(values.shape)) < 3:  # A matrix's own axes hold no scans.
        axes = [axis for axis in axes if _is_symmetric(np.moveaxis(values, axis, 0)[0])] or axes
    source, ids = _find_ids(replace(record, values=values), axes, scan_table, hints)
    if source == _FIRST_COLUMN:
        values = values[:, 1:]
    axis = _subject_axis(values.shape, axes, len(ids) or count, bool(ids), hints)
    if ids:
        places = _places(ids, record, scan_table, hints)
    else:
        order = scan_table.scans["row"].astype(int).rank().astype(int) - 1
        places = {str(name): [place] for name, place in order.items()}

    values = np.moveaxis(values, axis, 0)
    labels = {k: v for k, v in record.labels.items() if k != source and not role_of(k, hints)}
    stack = replace(record, values=values, labels=labels, rows=None)
    if axis != 0:
        stack = replace(stack, own_names=None, columns=record.columns if values.ndim == 3 else None)
    if values.ndim > 1 and len(stack.columns or ()) != values.shape[-1]:
        stack = replace(stack, columns=stack.names_for(values.shape[-1], needed=False))
    return {name: partial(_entry, stack, own) for name, own in places.items()}


def _entry(stack: Record, places: Sequence[int]) -> Record:
    """Read a scan's entry. `places` lists the entries that matched, and must have one."""
    if len(places) > 1:
        raise InputError(
            "The subject is in the stack more than once. Tell the scans apart in a column "
            "session, task or run."
        )
    if not places or not (view := np.squeeze(stack.values[places[0]])).size:
        text = "This scan is not in the stack, or its entry is empty."
        raise InputError(Problem(text, cause=limits.NO_FILE))
    limits.check(view.size, limits.VALUES, "values", "The file")
    values = np.array(view, dtype=float)
    if view.flags.forc:  # otherwise the next entry needs the same pages
        release(view)
    names = stack.own_names[places[0]] if stack.own_names else stack.columns
    if not names and stack.values.ndim == 1:  # In a cell array, the entries may differ in size.
        names = stack.names_for(values.shape[-1], needed=False)
    return replace(stack, values=values, columns=names)


def _find_ids(
    record: Record, axes: list[int], scan_table: ScanTable, hints: Hints
) -> tuple[str, list[str]]:
    """Return the name of the list that holds the subjects' ids, and those. Both may be empty."""
    values = record.values
    known = {_loose("subject", each): each for each in scan_table.participants}
    sizes = [values.shape[axis] for axis in axes]
    texts = {n: each for n, each in record.labels.items() if role_of(n, hints) in (None, "subject")}
    numbers = {n: each for n, each in record.numbers.items() if not only_counts(each)}
    if values.ndim == 2 and record.columns:
        texts[_HEADER] = record.columns
    elif values.ndim == 2 and len(known) > 2:
        numbers[_FIRST_COLUMN] = [f"{value:.15g}" for value in values[:, 0]]

    def share(labels: list[str]) -> float:
        return len(known.keys() & {_loose("subject", label) for label in labels}) / len(known)

    fitting = [name for name in texts if len(texts[name]) in sizes]
    fitting.sort(key=lambda name: (not role_of(name, hints), -share(texts[name])))
    for name, labels in ((name, texts[name]) for name in fitting):
        if role_of(name, hints):
            is_ids = share(labels) > 0
        elif only_counts(labels):  # as pandas numbers its rows
            is_ids = share(labels) == 1 and len(labels) == len(known)
        else:
            is_ids = share(labels) > 0.5
        if is_ids:
            return name, labels
        if not only_counts(labels) and share(within := _ids_within(labels, known)) == 1:
            return name, within
    for name, labels in texts.items():
        is_meant = name in (*fitting, "subject") or (share(labels) and not only_counts(labels))
        if role_of(name, hints) and is_meant:
            raise InputError(
                f"The stack's {len(labels)} ids in {name!r}, such as {listed(labels, 3)}, are not "
                f"those of the table, or do not fit its array of the shape {values.shape}. If they "
                "name arrays that each hold all subjects, choose one with --variable."
            )
    for name, labels in numbers.items():
        if share(labels) == 1 and len(set(labels)) == len(labels) in sizes:
            if name != _FIRST_COLUMN:
                flag("reading", f"The stack's numbers in {name!r} are the table's ids.")
            return name, labels

    if record.unread:
        flag(
            "ids",
            f"The stack's {listed(record.unread)} cannot be read and may hold ids, so its "
            "subjects may not be in the table's order. Save the ids as text, named `subject`.",
        )
    for name in fitting:
        if len(texts[name]) == len(scan_table.scans) and _look_like_ids(name, texts[name], values):
            raise InputError(
                f"The stack's labels in {name!r}, such as {listed(texts[name], 3)}, look like ids, "
                "but are not those of the table. Use the same ids in both. If the labels are not "
                "ids, remove them, and the entries will be matched to the table's rows in order."
            )
    return "", []


def _ids_within(labels: list[str], known: dict[str, str]) -> list[str]:
    """Take the `known` ids out of labels such as `data/sub-01_rest.mat`."""
    # A number within a label, as in edge_12, is too common to be an id without the prefix.
    word = "(?!)" if any(map(str.isdecimal, known)) else r"[^\W_]+"
    ids = []
    for label in labels:
        words = re.findall(r"(?<![^\W_])sub-([^\W_]+)", label) or re.findall(word, label)
        found = known.keys() & {_loose("subject", each) for each in words}
        ids.append(known[found.pop()] if len(found) == 1 else label)
    return ids


def _look_like_ids(name: str, labels: list[str], values: Floats) -> bool:
    """Tell whether labels, one for each entry of the stack, could be subjects' ids."""
    count = len(labels)
    if (
        len(set(labels)) < count
        or only_counts(labels)
        or _OTHER_LIST.search(name.rpartition("/")[2])
    ):
        return False
    if count <= 3 and not any(map(str.isdigit, "".join(labels))):
        return False  # So few words may differ by chance, as "patient" and "control" do.
    # A study may have as many regions as subjects. The sizes of its scans then show that.
    edge_counts = (count * (count - 1) // 2, count * (count + 1) // 2, count**2)
    if values.ndim == 1:
        fits_regions = any(count in scan.shape or scan.size in edge_counts for scan in values)
    else:
        fits_regions = values.ndim == 2 and values.size // count in edge_counts
    return values.shape.count(count) == 1 and not (fits_regions and NAMES_REGIONS.search(name))


def _subject_axis(
    shape: tuple[int, ...], possible: list[int], count: int, has_ids: bool, hints: Hints
) -> int:
    """Choose the axis that has an entry for each of the `count` scans."""
    if not (axes := [axis for axis in possible if shape[axis] == count]):
        raise InputError(
            f"The stack holds an array of the shape {shape}, for {count} subjects or scans. "
            "Without ids, it needs one entry for each row of the table, in that order."
        )
    is_series = len(shape) == 3 and shape[1] != count
    if len(axes) > 1 and is_series and hints.orientation:
        return 0 if hints.orientation == "time-by-regions" else -1
    if len(axes) > 1 and (is_series or not has_ids):
        flag(
            "orientation",
            f"The stack has the shape {shape}, so its first axis or its last may hold the {count} "
            "scans. For time series, pass --orientation time-by-regions for the first, or "
            "regions-by-time for the last. Otherwise save the scans first, with their ids.",
        )
    return axes[0]


def _is_symmetric(matrix: Floats) -> bool:
    """Tell whether an array is a symmetric matrix, or one triangle of it."""
    if matrix.shape != matrix.shape[::-1] or matrix.size > limits.VALUES:
        return False
    matrix = np.nan_to_num(np.array(matrix, dtype=float), posinf=0, neginf=0)
    one_triangle = not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())
    return one_triangle or np.allclose(matrix, matrix.T, atol=1e-5 * np.abs(matrix).max())


def _places(
    ids: list[str], record: Record, scan_table: ScanTable, hints: Hints
) -> dict[str, list[int]]:
    """List for each scan the entries that have its id, session, task and run."""
    in_table = {"subject": scan_table.participants.tolist()}
    in_stack = {"subject": ids}
    for name, labels in record.labels.items():
        key = ENTITY_OF.get(name.rpartition("/")[2].casefold()) or role_of(name, hints)
        if key and key in scan_table.entities and len(labels) == len(ids):
            in_table[key] = scan_table.scans[key].tolist()
            in_stack[key] = labels

    def keys(table: dict[str, list[str]], read: Callable[[str, str], str]) -> list[tuple[str, ...]]:
        return list(zip(*([read(k, each) for each in table[k]] for k in table), strict=True))

    # A spreadsheet or an array of numbers drops leading zeros, which is harmless if no ids clash.
    count = len(scan_table.scans)
    spellings = (_loose, _plain, lambda _, label: region_name(label))
    if not (safe := [each for each in spellings if len(set(keys(in_table, each))) == count]):
        raise InputError(
            "The table has repeated scans, so the stack needs the same column session, task or run."
        )
    is_plain = _plain in safe and set(keys(in_table, _plain)) <= set(keys(in_stack, _plain))
    read = _plain if is_plain else safe[0]
    places = defaultdict(list)
    for place, scan in enumerate(keys(in_stack, read)):
        places[scan].append(place)
    scans = zip(scan_table.scans.index, keys(in_table, read), strict=True)
    return {name: places[key] for name, key in scans}


def _plain(key: str, label: str) -> str:
    """Drop a label's BIDS prefix."""
    return bare(key, region_name(label))


def _loose(key: str, label: str) -> str:
    """Drop a label's BIDS prefix, letter case and leading zeros."""
    label = _plain(key, label)
    return label.lstrip("0") if label.isdigit() else label.casefold()
