"""Read every scan of a study, and gather all that is wrong with them."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, tee
from pathlib import Path
from typing import Any

import numpy as np

from slacc._utils import Flags, Floats, Integers, progress_bar
from slacc.exceptions import (
    InputError,
    Problem,
    collecting,
    holding_warnings,
    listed,
    naming,
    warn,
    warn_together,
)
from slacc.formats.record import Hints, Record
from slacc.formats.registry import read_record
from slacc.kinds import PARTIAL_CORRELATION
from slacc.options import ReadingOptions
from slacc.study.packed import PackedStudy, open_store, packing
from slacc.study.provenance import recipe_of
from slacc.study.regions import RegionSet
from slacc.study.scan_table import NO_FILE, SKIPPABLE, ScanTable
from slacc.study.scans import Scan, check_orientation, from_record, is_semidefinite
from slacc.study.stacks import entries
from slacc.study.vectors import unfolded

REMEDIES = (
    "pass --missing keep to use the rest, --skip-incomplete to leave the subject out, "
    "or --drop-region"
)

ScanReader = Callable[[str], Scan]  # takes a scan's name

_PROBES = 8  # files from which the unstated options are settled
_WORTH_A_WORKER = 2**25  # bytes, since a process takes a second or two to start

_Task = tuple[str, str, Callable[[], Scan]]  # a scan's name, its path, and how to read it

StoreChoice = Callable[[int], Path | None]  # takes the first scan's number of regions

_MOST_REASONS = 8  # shown in a warning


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


@dataclass(frozen=True)
class Gaps:
    fault: str  # what is wrong with the regions
    lacking: Flags  # for each of the study's regions
    regions: list[str]
    edges: list[str]  # between other regions

    @classmethod
    def of(
        cls, scan: Scan, holes: Integers, places: Integers, names: Sequence[str], coverage: float
    ) -> "Gaps":
        """`holes`, (k, 2), are the scan's missing edges. A place of -1 is an absent region."""
        fault, poor = "no signal", scan.silent
        if scan.coverage is not None:
            fault, poor = f"coverage below {coverage:.0%}", poor | (scan.coverage < coverage)
        lacking = (places < 0) | poor[places]
        present = {place: names[i] for i, place in enumerate(places.tolist()) if not lacking[i]}
        edges = [
            f"{present[a]} to {present[b]}"
            for a, b in holes.tolist()
            if a in present and b in present
        ]
        return cls(fault, lacking, [names[i] for i in np.flatnonzero(lacking).tolist()], edges)

    def __bool__(self) -> bool:
        return bool(self.regions or self.edges)

    def describe(self, most: int) -> str:
        """Naming at `most` so many regions."""
        regions = self.regions and f"{self.fault} in region {listed(self.regions, most)}"
        edges = self.edges and f"no value for the edge {listed(self.edges, 3)}"
        return ", and ".join(part for part in (regions, edges) if part)


def read_files(
    scan_table: ScanTable,
    options: ReadingOptions,
    *,
    regions: RegionSet | None = None,
    read: ScanReader | None = None,
    min_site_size: int = 1,
    jobs: int = 1,
    store: Path | StoreChoice | None = None,
    verbose: bool = False,
) -> PackedStudy:
    """Rows keep the roster's order. Problems with single files are added to the roster's.

    `regions` are a fitted model's, in place of the files' commonest. `read` gives the scans, where
    they come from elsewhere. Sites left with fewer than `min_site_size` people are excluded. `jobs`
    processes read, or with -1 one for each core. With `store`, `packed` is mapped from that .npy
    file, which this writes.
    """
    if options.skip_incomplete:
        scan_table = without_missing_files(scan_table, options)
    options, loading = load_scans(scan_table, options, read, jobs, new=regions is None)
    return assemble(scan_table, options, loading, regions, min_site_size, store, verbose)


def without_missing_files(scan_table: ScanTable, options: ReadingOptions) -> ScanTable:
    """Leave out the table's rows that lack a file or an id, unless that is all of them."""
    scans = scan_table.included.subjects
    # ABIDE's scans come from no row of a user's table, and have a setting of their own for this.
    paths = scans["path"][(scans["path"] != "") & (scans["row"] != "")]
    absent = [
        Problem.of_scan(str(name), f"{path} does not exist", cause=NO_FILE)
        for name, path in paths.items()
        if not options.stack and not os.path.exists(path)  # noqa: PTH110 (it never raises)
    ]
    skipped = replace(scan_table, problems=[*scan_table.problems, *absent]).skipping()
    return skipped if len(skipped.files) and not skipped.problems else scan_table


def load_scans(
    scan_table: ScanTable,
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
    paths: dict[Any, str] = scan_table.files.iloc[share].to_dict()
    if read is not None:
        return options, _each(
            ((name, path, partial(read, name)) for name, path in paths.items()), paths, jobs
        )
    if options.stated_kind == "image":
        images = (task for task in _image_tasks(scan_table, options) if task[0] in paths)
        return options, _each(images, paths, jobs)
    hints = options.hints
    readers = _readers(scan_table, options)
    records = {name: partial(_record, reader, hints) for name, reader in readers.items()}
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
        raise InputError(*scan_table.problems, *error.problems) from None

    def tasks(sources: Mapping[str, Callable[[], Record]]) -> Iterator[_Task]:
        shared = (name for name in sources if name in paths)
        return ((name, paths[name], partial(_scan, sources[name], options)) for name in shared)

    return options, chain(_each(tasks(probed), paths, 1), _each(tasks(records), paths, jobs))


def assemble(
    scan_table: ScanTable,
    options: ReadingOptions,
    loading: Iterable[Loaded],
    regions: RegionSet | None = None,
    min_site_size: int = 1,
    store: Path | StoreChoice | None = None,
    verbose: bool = False,
) -> PackedStudy:
    """The rest of `read_files`, for what `load_scans` gave in this process or in others."""
    if not options.stack:
        _warn_of_shared_files(scan_table)
    if callable(store):
        loading, ahead = tee(loading)
        first = next((each.scan for each in ahead if each.scan is not None), None)
        store = None if first is None else store(len(first.silent))
        del ahead  # or it would hold every scan
    problems, warnings, scans, holes = list(scan_table.problems), [], {}, {}
    paths = scan_table.subjects["path"].to_dict()
    layouts: dict[tuple[str, ...], list[str] | None] = {}  # one list of names serves many scans
    with open_store(store) as values:
        with progress_bar("Reading files", len(scan_table.files), verbose) as advance:
            for each in loading:
                path = paths[each.name]
                problems += [Problem.of_scan(each.name, text, path) for text in each.problems]
                warnings += [Problem.of_scan(each.name, text, path) for text in each.warnings]
                if (scan := each.scan) is not None:
                    names = layouts.setdefault(tuple(scan.regions or ()), scan.regions)
                    scans[each.name], holes[each.name] = replace(scan, regions=names), each.holes
                    values.append(each.name, each.half)
                advance()
        warn_together(warnings)
        if not scans:
            raise InputError(*problems or ["No subject is left in the study."])
        try:
            regions = regions or RegionSet.commonest([scans[s] for s in sorted(scans)], options)
        except InputError as error:
            raise InputError(*problems, *error.problems) from None

        places, gaps = {}, {}
        orders_differ = regions.orders_differ(list(scans.values()))
        for name, scan in scans.items():
            try:
                places[name] = regions.places(scan, orders_differ)
            except InputError as error:
                problems += [Problem.of_scan(name, text, paths[name]) for text in error.problems]
                continue
            gaps[name] = Gaps.of(
                scan, holes[name], places[name], regions.kept, options.min_coverage
            )
        scan_table = replace(scan_table, problems=problems)
        if options.skip_incomplete:
            scan_table = scan_table.skipping()
            _warn_of_reasons(
                {name: why for name, why in scan_table.reasons.items() if why.startswith(SKIPPABLE)}
            )
        scan_table = _with_gaps(scan_table, gaps, options)
        scan_table = scan_table.noting(
            censored={n: str(s.censored) for n, s in scans.items() if s.time_points}
        )
        scan_table = scan_table.without_small_sites(min_site_size)
        kept = [name for name in scan_table.included.subjects.index if name in gaps]
        _check_everyone_is_read(scan_table, kept)
        changes = {
            name: partial(_lined_up, scans[name], places[name], gaps[name])
            for name in kept
            if gaps[name].regions
            or not np.array_equal(places[name], np.arange(len(scans[name].silent)))
        }
        values.rewrite(kept, packing(len(regions.kept)).n_edges, changes)
    recipe = recipe_of(options, scan_table)
    return PackedStudy(scan_table, str(options.stated_kind), regions, values.array(store), recipe)


def warn_of_exclusions(scan_table: ScanTable) -> None:
    """Warn of those who lack a region, an edge or a covariate. Reading has warned of the rest."""
    _warn_of_reasons(
        {name: why for name, why in scan_table.reasons.items() if not why.startswith(SKIPPABLE)}
    )


def settled(records: Sequence[Record], options: ReadingOptions, new: bool) -> ReadingOptions:
    """A study is `new` if no model says what its regions are."""
    kind = options.input or guess_kind(records)
    if kind == "timeseries" and new and options.orientation is None:
        check_orientation(records)
    return replace(options, input=kind)


def guess_kind(records: Sequence[Record]) -> str:
    """What the format says, or else time series or correlations where the values leave no doubt."""
    said = [each.kind for each in records if each.kind]
    if len(said) > len(records) / 2:
        return max(said, key=said.count)
    square = [each.values for each in records if each.values.shape == each.values.shape[:1] * 2]
    if len(square) <= len(records) / 2:
        return "timeseries"
    diagonals = np.concatenate([values.diagonal() for values in square])
    if np.isclose(diagonals, 1).mean() > 0.5 or _have_own_diagonals(square):
        return "correlation"
    if np.isclose(diagonals, -1).mean() > 0.5:
        return PARTIAL_CORRELATION
    raise InputError(
        "The files hold square matrices whose diagonal is not 1, so their kind cannot be told. "
        "Set the input kind (--input, study.input) to correlation, fisher-z, partial-correlation, "
        "covariance, counts, sparse, symmetric or timeseries."
    )


def _have_own_diagonals(matrices: list[Floats]) -> bool:
    """As giga_connectome's: valid correlations but for the diagonal, and no covariances with it."""
    return all(
        np.allclose(each, each.T, atol=1e-5)
        and len(np.unique(each.diagonal())) > 2
        and np.mean(each == 0) < 0.05
        and is_semidefinite(each, 1, 1e-3)
        for each in matrices
    ) and not all(is_semidefinite(each, each.diagonal()) for each in matrices)


def _readers(scan_table: ScanTable, options: ReadingOptions) -> dict[str, Callable[[], Record]]:
    """Return for each scan a function that reads its file, or its entry of the stack."""
    paths = scan_table.files
    hints = options.hints
    if not (options.stack and len(paths)):
        return {str(name): partial(read_record, Path(path), hints) for name, path in paths.items()}
    problems = list(scan_table.problems)
    with collecting(problems), naming(paths.iloc[0]):
        found = entries(read_record(Path(paths.iloc[0]), hints), scan_table, hints)
        return {name: found[name] for name in paths.index}
    raise InputError(*problems)


def _record(read: Callable[[], Record], hints: Hints) -> Record:
    """Read a record, and turn a vector of edges into its matrix."""
    record = read()
    return unfolded(record, hints) if record.is_vector else record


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


def _image_tasks(scan_table: ScanTable, options: ReadingOptions) -> Iterator[_Task]:
    if options.atlas is None:
        raise InputError("Images need --atlas. For files of another kind, give --input.")
    from slacc.study.images import (
        read_atlas,
        read_image_scan,  # nilearn is slow to import
    )

    atlas = read_atlas(options.atlas)
    for name, row in scan_table.subjects.loc[scan_table.files.index].iterrows():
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


def common_gaps(gaps: Collection[Gaps]) -> str:
    """Advice on the regions that cost a study most of its subjects, if there are any."""
    counts = Counter(region for each in gaps for region in each.regions).most_common()
    common = [name for name, times in counts if times > max(len(gaps) / 2, 1)]
    if not (counts and all(gaps)) and not common:
        return ""
    worst = ", ".join(
        f"{name!r} ({times} subjects)" for name, times in counts[: min(len(common) or 10, 10)]
    )
    who = "No subject has signal in every region" if all(gaps) else "Most subjects lack a region"
    first = counts[0][0]
    return (
        f"{who}. Most often without: {worst}. Drop each, as with --drop-region {first} (in the "
        f"workflow, drop_regions: [{first}]), or use what each subject has with --missing keep "
        "(study.missing: keep)."
    )


def _check_everyone_is_read(scan_table: ScanTable, read: list[str]) -> None:
    """Refuse a study in which a scan has no matrix, and neither a reason nor an error says why."""
    lost = scan_table.included.subjects.index.difference(read)
    if len(lost) and not scan_table.problems:
        raise InputError(
            f"Of {len(scan_table.subjects)} scans, {len(read)} were read and "
            f"{len(scan_table.reasons)} "
            f"were left out. Nothing was read for {listed(lost, 30)}."
        )


def _warn_of_reasons(reasons: dict[str, str]) -> None:
    """Give one warning, in which each subject who is named has their own reason."""
    if len(reasons) <= 3:
        for name, why in reasons.items():
            warn(f"Subject {name!r} is left out: {why}.")
        return
    groups = defaultdict(list)
    for name, why in reasons.items():
        groups[why].append(name)
    shown = sorted(groups, key=lambda why: -len(groups[why]))[:_MOST_REASONS]
    parts = [f"{listed(groups[why])} ({why})" for why in shown]
    if rest := [name for name, why in reasons.items() if why not in shown]:
        parts.append(f"and {listed(rest, 30)} (other reasons)")
    warn(f"{len(reasons)} subjects are left out: {'; '.join(parts)}.")


def _with_gaps(scan_table: ScanTable, gaps: dict[str, Gaps], options: ReadingOptions) -> ScanTable:
    """Note who lacks what, or set them aside."""
    if options.missing == "keep":
        return scan_table.noting(
            lacks={n: each.describe(len(each.lacking)) for n, each in gaps.items()}
        )
    problems, paths = list(scan_table.problems), scan_table.subjects["path"]
    reasons = {name: each.describe(8) for name, each in gaps.items() if each}
    if not options.skip_incomplete:
        problems += [
            Problem.of_scan(name, f"{why}; {REMEDIES}", paths[name], cause="missing values")
            for name, why in reasons.items()
        ]
    if advice := common_gaps(gaps.values()):
        if options.skip_incomplete and len(reasons) < len(gaps):
            warn(advice)
        else:
            problems.append(advice)
    elif options.skip_incomplete and gaps and len(reasons) == len(gaps):
        problems.append("Every subject lacks an edge. To use the rest, pass --missing keep.")
    return replace(scan_table, problems=problems).excluding(reasons)


def _lined_up(scan: Scan, places: Integers, gaps: Gaps, half: Floats) -> Floats:
    """With the study's regions in its order, and NaN for those that the scan lacks."""
    matrix = packing(len(scan.silent)).matrices(half)[np.ix_(places, places)]
    matrix[gaps.lacking] = matrix[:, gaps.lacking] = np.nan
    return packing(len(places)).edges(matrix)


def _warn_of_shared_files(scan_table: ScanTable) -> None:
    owners = defaultdict(list)
    for name, path in scan_table.files.items():
        with suppress(OSError, ValueError):
            status = Path(path).stat()
            # Some network file systems number every file 0.
            owners[status.st_dev, status.st_ino or Path(path).resolve()].append(name)
    warn_together(
        Problem.of_scan(
            str(first),
            f"the same file is given for {listed(others, 3)}",
            scan_table.subjects["path"][first],
            cause="shared file",
        )
        for first, *others in owners.values()
        if others
    )
