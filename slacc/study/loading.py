"""Read each scan once, in parallel where that pays, and keep what went wrong beside it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from slacc._utils import Floats, Integers
from slacc.exceptions import InputError, collecting, holding_warnings, naming, warn
from slacc.formats.record import Hints, Record
from slacc.formats.registry import read_record
from slacc.options import ReadingOptions
from slacc.study.packed import packing
from slacc.study.roster import Roster
from slacc.study.scans import Scan, from_record
from slacc.study.settling import settled
from slacc.study.stack import entries
from slacc.study.vectors import unfolded

ScanReader = Callable[[str], Scan]  # takes a scan's name

_PROBES = 8  # files from which the unstated options are settled
_WORTH_A_WORKER = 2**25  # bytes, since a process takes a second or two to start


@dataclass(frozen=True)
class Loaded:
    """A scan, whose matrix is set apart as `half`, or the problems with it."""

    name: str
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    scan: Scan | None = None
    half: Floats = field(default_factory=lambda: np.empty(0))
    holes: Integers = field(default_factory=lambda: np.empty((0, 2), int))  # its missing edges
    checksum: str = ""  # of its file, which the workflow adds


def load_scans(
    roster: Roster,
    options: ReadingOptions,
    read: ScanReader | None = None,
    jobs: int = 1,
    new: bool = True,
    share: slice = slice(None),
) -> tuple[ReadingOptions, Iterator[Loaded]]:
    """The options with all that the files settle, and the scans in the roster's order.

    A study is `new` if no model says what its regions are. The same first files settle the options
    whichever `share` of the scans is read.
    """
    paths: dict[Any, str] = roster.files.iloc[share].to_dict()
    if read is not None:
        return options, _each(
            ((name, path, partial(read, name)) for name, path in paths.items()), paths, jobs
        )
    if options.stated_kind == "image":
        images = (task for task in _image_tasks(roster, options) if task[0] in paths)
        return options, _each(images, paths, jobs)
    records = _readers(roster, options)
    jobs = 1 if options.stack else jobs

    probed: dict[str, _Probe] = {}
    found: list[Record] = []
    for name in list(records):
        if len(found) < _PROBES:
            probed[name] = _Probe(records.pop(name))
            found += probed[name].records
    try:
        options = settled(found, options, new)
    except InputError as error:
        raise InputError(*roster.problems, *error.problems) from None

    def tasks(sources: Mapping[str, Callable[[], Record]]) -> Iterator[_Task]:
        shared = (name for name in sources if name in paths)
        return ((name, paths[name], partial(_scan, sources[name], options)) for name in shared)

    return options, chain(_each(tasks(probed), paths, 1), _each(tasks(records), paths, jobs))


_Task = tuple[str, str, Callable[[], Scan]]  # a scan's name, its path, and how to read it


def _readers(roster: Roster, options: ReadingOptions) -> dict[str, Callable[[], Record]]:
    paths, hints = roster.files, options.hints
    if not (options.stack and len(paths)):
        return {str(name): partial(_record, Path(path), hints) for name, path in paths.items()}
    problems = list(roster.problems)
    with collecting(problems), naming(paths.iloc[0]):
        found = entries(read_record(Path(paths.iloc[0]), hints), roster, hints)
        return {name: found[name] for name in paths.index}
    raise InputError(*problems)


def _record(path: Path, hints: Hints) -> Record:
    return unfolded(read_record(path, hints), hints)


class _Probe:
    """Reads a record now, and gives it, its warnings and its error when called."""

    def __init__(self, read: Callable[[], Record]) -> None:
        self.records: list[Record] = []
        with holding_warnings() as self.warnings:
            try:
                self.records.append(read())
            except (InputError, OSError) as error:
                self.error = error

    def __call__(self) -> Record:
        for message in self.warnings:
            warn(message)
        if not self.records:
            raise self.error
        return self.records.pop()


def _scan(read: Callable[[], Record], options: ReadingOptions) -> Scan:
    return from_record(read(), str(options.input), options.orientation, options.symmetrize)


def _image_tasks(roster: Roster, options: ReadingOptions) -> Iterator[_Task]:
    if options.atlas is None:
        raise InputError("Images need --atlas. For files of another kind, give --input.")
    from slacc.study.images import read_atlas, read_image_scan  # nilearn is slow to import

    atlas = read_atlas(options.atlas)
    for name, row in roster.subjects.loc[roster.files.index].iterrows():
        arguments = Path(row["path"]), atlas, row["confounds"], options.confound_columns
        more = {"strategy": options.confound_strategy, "mask": row["mask"]}
        yield str(name), row["path"], partial(read_image_scan, *arguments, **more)


def _each(tasks: Iterable[_Task], paths: Mapping[str, str], jobs: int) -> Iterator[Loaded]:
    if jobs != 1:
        import joblib

        size = sum(path.stat().st_size for path in map(Path, paths.values()) if path.is_file())
        if (jobs := min(joblib.effective_n_jobs(jobs), size // _WORTH_A_WORKER)) > 1:
            parallel = joblib.Parallel(jobs, return_as="generator")
            yield from parallel(joblib.delayed(_load)(*task) for task in tasks)
            return
    yield from (_load(*task) for task in tasks)


def _load(name: str, path: str, read: Callable[[], Scan]) -> Loaded:
    problems: list[str] = []
    source, scan = f"Subject {name!r}, {path}", None
    with holding_warnings() as said, collecting(problems), naming(source):
        scan = read()
    warnings = [f"{source}: {message.replace(path, 'it')}" for message in said]
    if scan is None:
        return Loaded(name, problems, warnings)
    half = packing(len(scan.matrix)).edges(scan.matrix)
    holes = (
        np.argwhere(np.triu(np.isnan(scan.matrix), 1))
        if np.isnan(half).any()
        else np.empty((0, 2), int)
    )
    return Loaded(name, problems, warnings, replace(scan, matrix=np.empty(0)), half, holes)
