"""Everyone in one file: which axis holds the subjects, and which entry is whose."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slacc.arrays import Floats
from slacc.errors import InputError, listed, warn
from slacc.formats.record import Hints, Record, only_counts, role_of
from slacc.storage import release
from slacc.study.edge_names import edge_columns
from slacc.study.paths import bare
from slacc.study.roster import REPEATS, Roster
from slacc.study.vectors import unfolded


def entries(record: Record, roster: Roster, hints: Hints) -> dict[str, Callable[[], Record]]:
    """How to get each scan's record. A stack without ids follows the table."""
    count = len(roster.subjects)
    if count == 1 and record.values.shape in (record.values.shape[:1] * k for k in (1, 2)):
        record = replace(record, values=record.values[None])
    if record.values.ndim not in (2, 3):
        raise InputError(f"it holds an array of the shape {record.values.shape}, which is no stack")
    record, ids = _with_ids(record, roster, hints)
    axis = _subject_axis(record.values, len(ids) if ids else count, bool(ids))
    stack = _Stack.of(record, axis, ids, hints)
    if ids is None:
        order = roster.subjects["row"].astype(int).rank().astype(int) - 1
        return {str(name): partial(stack.entry, [place]) for name, place in order.items()}
    found = _places(ids, record, roster, hints)
    return {name: partial(stack.entry, places) for name, places in found.items()}


@dataclass(frozen=True)
class _Stack:
    record: Record  # with the subjects first
    hints: Hints
    columns: slice | np.ndarray

    @classmethod
    def of(cls, record: Record, axis: int, ids: list[str] | None, hints: Hints) -> "_Stack":
        values = np.moveaxis(record.values, axis, 0)
        labels = {k: v for k, v in record.labels.items() if v != ids and not role_of(k, hints)}
        record = replace(record, values=values, labels=labels, rows=None)
        if values.ndim == 3:
            fitting = len(record.columns or ()) == values.shape[2] and record.columns != ids
            names = record.columns if fitting else record.names_for(values.shape[2])
            return cls(replace(record, columns=names), hints, slice(None))
        names = record.columns if axis == 0 and record.columns else None
        if not (names := names or record.names_for(values.shape[1])):
            return cls(replace(record, columns=None), hints, slice(None))
        columns = edge_columns(names)
        return cls(replace(record, columns=[names[i] for i in columns]), hints, columns)

    def entry(self, places: Sequence[int]) -> Record:
        if len(places) != 1:
            repeated = "it is there more than once; tell scans apart in a column session or run"
            raise InputError(repeated if places else "this subject or scan is not in it")
        view = self.record.values[places[0]]
        values = np.array(view[self.columns], dtype=float)
        if view.flags.forc:  # otherwise the next entry needs the same pages
            release(view)
        return unfolded(replace(self.record, values=values), self.hints)


def _with_ids(record: Record, roster: Roster, hints: Hints) -> tuple[Record, list[str] | None]:
    """The labels that are the subjects' ids, which may also be a first column of numbers."""
    values, people = record.values, {_loose("subject", each) for each in roster.people}

    def known(labels: list[str]) -> int:
        return len(people & {_loose("subject", label) for label in labels})

    sizes = (values.shape[0], values.shape[-1])
    lists = {name: labels for name, labels in record.labels.items() if len(labels) in sizes}
    if named := [labels for name, labels in lists.items() if role_of(name, hints) == "subject"]:
        if not known(ids := max(named, key=known)):
            raise InputError(
                f"its ids, such as {listed(ids, 3)}, are not those of the table; if they name "
                "arrays that each hold everyone, choose one with --variable (study.variable)"
            )
        return record, ids
    others = [labels for name, labels in lists.items() if not role_of(name, hints)]
    others += [record.columns] if record.columns and values.ndim == 2 else []
    # 0, 1, 2 are the numbers that pandas gives its rows, and ids only if the table's are the same.
    others = [
        each for each in others if not only_counts(each) or known(each) == len(each) == len(people)
    ]
    if others and known(ids := max(others, key=known)) > len(people) / 2:
        return record, ids
    if values.ndim == 2 and not record.columns:
        first = [f"{value:.15g}" for value in values[:, 0]]
        if known(first) == len(people) > 2:
            return replace(record, values=values[:, 1:]), first
    for name, labels in lists.items():
        distinct = len(set(labels)) == len(labels) == len(roster.subjects)
        if distinct and not only_counts(labels) and values.shape.count(len(labels)) == 1:
            warn(
                f"The stack's labels in {name!r}, such as {listed(labels, 3)}, are not the table's "
                "ids, so its subjects are taken to be in the table's order."
            )
    return record, None


def _subject_axis(values: Floats, count: int, has_ids: bool) -> int:
    shape = values.shape
    axes = [axis for axis in (0, -1) if shape[axis] == count]
    if values.ndim == 3 and len(set(shape)) < 3:  # matrices, unless these are series by chance
        rest = {axis: np.moveaxis(values, axis, 0)[0] for axis in (0, -1)}
        if symmetric := [axis for axis in rest if _is_symmetric(rest[axis])]:
            axes = [axis for axis in axes if axis in symmetric]
    if not axes:
        advice = "Without ids, it needs one entry for each row of the table, in that order"
        raise InputError(
            f"it holds an array of the shape {shape}, for {count} subjects or scans. "
            + (advice if not has_ids else "Its ids do not fit it")
        )
    if len(axes) > 1 and not has_ids:
        warn(f"The stack has the shape {shape}, and its first axis is taken to be the subjects.")
    return axes[0]


def _is_symmetric(matrix: Floats) -> bool:
    if matrix.shape != matrix.shape[::-1]:
        return False
    matrix = np.nan_to_num(np.array(matrix, dtype=float), posinf=0, neginf=0)
    one_triangle = not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())
    return one_triangle or np.allclose(matrix, matrix.T, atol=1e-5 * np.abs(matrix).max())


def _places(ids: list[str], record: Record, roster: Roster, hints: Hints) -> dict[str, list[int]]:
    """Each scan's entries, which should be one."""
    ours, theirs = {"subject": roster.people.tolist()}, {"subject": ids}
    for name, labels in record.labels.items():
        key = role_of(name, hints)
        if key in REPEATS and len(labels) == len(ids) and (roster.subjects[key] != "").any():
            ours[key], theirs[key] = roster.subjects[key].tolist(), labels

    def keys(table: dict[str, list[str]], read: Callable[[str, str], str]) -> list[tuple[str, ...]]:
        return list(zip(*([read(k, each) for each in table[k]] for k in table), strict=True))

    if len(set(keys(ours, bare))) < len(roster.subjects):
        raise InputError("the table has repeated scans, so it needs the same column session or run")
    # A spreadsheet or an array of numbers drops leading zeros, which is harmless if no ids clash.
    read = _loose if len(set(keys(ours, _loose))) == len(roster.subjects) else bare
    if set(keys(ours, bare)) <= set(keys(theirs, bare)):
        read = bare
    places = defaultdict(list)
    for place, scan in enumerate(keys(theirs, read)):
        places[scan].append(place)
    return {
        name: places[key] for name, key in zip(roster.subjects.index, keys(ours, read), strict=True)
    }


def _loose(key: str, label: str) -> str:
    label = bare(key, label)
    return label.lstrip("0") if label.isdigit() else label.casefold()
