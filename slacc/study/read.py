"""Read every scan of a study, and collect all the problems in them.

`read_files` has two steps. `load_scans` reads and checks each file, in parallel if that is faster.
`assemble` then matches the regions of all scans, and packs them into one array, in memory or in a
.npy file. The workflow runs the two steps in separate jobs.
"""

import io
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from slacc._files import atomic
from slacc._storage import mapped, npy_header, take_rows, write_rows
from slacc._utils import Flags, Floats, Integers, one_thread, progress_bar
from slacc.checking import finding, flag, flag_all, holding, raise_stops
from slacc.connectivity.edges import packing
from slacc.connectivity.linalg import PERFECT
from slacc.exceptions import InputError, Problem, cause_of, listed, naming, raise_together
from slacc.formats.atlas_table import AtlasTable
from slacc.formats.record import Record, read_record, written_stacks
from slacc.options import ReadingOptions
from slacc.study.regions import RegionSet
from slacc.study.scan_table import ScanTable
from slacc.study.scans import Loaded, Scan, checked_scan, guess_kind, load, unfolded_record
from slacc.study.series import NAME_THE_FLAG, censoring_marks, check_orientation
from slacc.study.spaces import check_grids
from slacc.study.stacks import stack_entries
from slacc.study.study import Study, recipe_of
from slacc.study.vectors import UNSCALED

# From the kind of value and the number of regions, this chooses a .npy file to hold the values in
# place of memory, and the type that they are stored in.
StoreChoice = Callable[[str, int], tuple[Path | None, type]]

_PROBES = 8  # the number of files from which the kind of value is found
_WORTH_A_WORKER = 2**27  # bytes, which take two seconds to read. A process takes one to start.
_HEADER = 128  # bytes that .npy puts before a 2D array
_REMEDIES = (
    "Pass --missing keep to use the other edges, --skip-incomplete to leave the subject out, or "
    "--drop-region to leave a region out."
)


def in_memory(kind: str, n_regions: int) -> tuple[Path | None, type]:
    """Choose no file for a study's values."""
    return None, float


def read_files(
    scan_table: ScanTable,
    options: ReadingOptions,
    *,
    regions: RegionSet | None = None,
    jobs: int = 1,
    store: StoreChoice = in_memory,
    verbose: bool = False,
) -> Study:
    """Read the file of each included scan, and pack the matrices in the table's order.

    A problem with a single file is not raised. It is added to the problems of the result's scan
    table, so that the caller can report all of them together.

    Parameters
    ----------
    scan_table : ScanTable
        The scans to read.
    options : ReadingOptions
        How to read them.
    regions : RegionSet, default=None
        A fitted model's regions. If None, the regions are those that most files have.
    jobs : int, default=1
        The number of processes, or -1 for one on each core.
    store : callable, default=in_memory
        Chooses where the values are held.
    verbose : bool, default=False
        Whether to show a progress bar.
    """
    if options.skip_incomplete:
        scan_table = scan_table.skipping()
    if options.stated_kind == "image":  # They may take hours to read, which must not be in vain.
        raise_together(scan_table.problems)
        raise_stops()
    options, loading = load_scans(scan_table, options, jobs, new=regions is None)
    return assemble(scan_table, options, loading, regions, store=store, verbose=verbose)


def load_scans(
    scan_table: ScanTable,
    options: ReadingOptions,
    jobs: int = 1,
    new: bool = True,
    share: slice = slice(None),
) -> tuple[ReadingOptions, Iterator[Loaded]]:
    """Prepare to read the scans one by one, in the table's order.

    Parameters
    ----------
    scan_table, options, jobs
        As for `read_files`.
    new : bool, default=True
        Whether the study is for a new model, so that its regions are not known yet.
    share : slice, default=slice(None)
        The scans to read. The kind of value is always found from the study's first files.

    Returns
    -------
    options : ReadingOptions
        The options, with the kind of value filled in.
    loading : iterator of Loaded
        The scans, which are read as the iterator advances.
    """
    paths = {str(name): path for name, path in scan_table.files.iloc[share].items()}
    if options.stated_kind == "image":
        from slacc.study.images import image_readers  # SciPy is slow to import

        return options, _load_each(image_readers(scan_table.scans, options), paths, jobs)
    try:
        readers = _readers(scan_table, options)
        first: list[Record] = []
        for name, read in readers.items():
            if len(first) < _PROBES:
                # A file with a note or an error is read again in its turn, and reported then.
                with holding() as notes, suppress(InputError, OSError):
                    first.append(read())
                    readers[name] = read if notes else partial(replace, first[-1])
        options = replace(options, input=options.input or guess_kind(first))
        if options.input == "timeseries" and new and options.orientation is None:
            n_names = 0
            with holding(), suppress(InputError, OSError):  # The table is read again, and reported.
                if options.region_names:
                    n_names = len(AtlasTable(options.region_names, options.encoding).ids)
            check_orientation(first, n_names)
    except InputError as error:
        raise InputError(*scan_table.problems, *error.problems) from None
    marks = censoring_marks(first) if options.input == "timeseries" else {}
    checked = {name: partial(checked_scan, read, options, marks) for name, read in readers.items()}
    is_stack = options.stack or written_stacks(scan_table.files.tolist())
    return options, _load_each(checked, paths, 1 if is_stack else jobs)


def _readers(scan_table: ScanTable, options: ReadingOptions) -> dict[str, Callable[[], Record]]:
    """Return for each scan a function that reads its file, or its entry of a stack."""
    paths = scan_table.files
    hints = options.hints
    readers: dict[str, Callable[[], Record]] = {
        str(name): partial(read_record, Path(path), hints) for name, path in paths.items()
    }
    for path in paths[:1] if options.stack else written_stacks(paths.tolist()):
        rows = scan_table if options.stack else scan_table.rows(scan_table.scans["path"] == path)
        own = hints if options.stack else replace(hints, stack=Path(path), variable=None)
        with naming(path):
            readers |= stack_entries(read_record(Path(path), own), rows, own)
    return {name: partial(unfolded_record, readers[name], hints) for name in map(str, paths.index)}


def _load_each(
    readers: Mapping[str, Callable[[], Scan]], paths: Mapping[str, str], jobs: int
) -> Iterator[Loaded]:
    """Read the scans in order, in several processes if the files are large enough."""
    import joblib

    size = sum(path.stat().st_size for path in map(Path, paths.values()) if path.is_file())
    jobs = max(min(joblib.effective_n_jobs(jobs), size // _WORTH_A_WORKER), 1)
    tasks = (joblib.delayed(load)(name, path, readers[name]) for name, path in paths.items())
    yield from joblib.Parallel(jobs, return_as="generator", max_nbytes=None)(tasks)


def assemble(
    scan_table: ScanTable,
    options: ReadingOptions,
    loading: Iterable[Loaded],
    regions: RegionSet | None = None,
    min_site_size: int = 1,
    store: StoreChoice = in_memory,
    verbose: bool = False,
) -> Study:
    """Match the regions of the scans that `load_scans` gave, and pack them into a study.

    `loading` has the scans in the order of `scan_table`. A site that is left with fewer than
    `min_site_size` participants is excluded. The other parameters are those of `read_files`.
    """
    if not options.stack:
        _check_shared_files(scan_table)
    ahead = []  # the scans up to the first that could be read
    path, dtype = in_memory("", 0)
    for each in (loading := iter(loading)):
        ahead.append(each)
        if each.scan is not None:
            path, dtype = store(str(options.input), len(each.scan.silent))
            break
    problems = list(scan_table.problems)
    with ExitStack() as files:
        # A file is written in the plain way, since a memory map would count as a job's memory.
        memory = io.BytesIO()
        file: BinaryIO = memory
        if path:
            file = files.enter_context(files.enter_context(atomic(path)).open("w+b"))
        triangles = _Triangles(file, np.dtype(dtype))
        scans = _gather(chain(ahead, loading), triangles, problems, scan_table, verbose)
        try:
            if regions is None:
                regions = RegionSet.commonest([scans[name] for name in sorted(scans)], options)
            elif options.region_names:
                scans = regions.renamed(scans, options)
        except InputError as error:
            raise InputError(*problems, *error.problems) from None

        paths = scan_table.scans["path"].to_dict()
        orders = {tuple(scan.regions) for scan in scans.values() if scan.regions}
        orders_differ = len(orders) > len(set(map(frozenset, orders)))
        places = {}
        for name, scan in scans.items():
            try:
                places[name] = regions.places(scan.regions, len(scan.silent), orders_differ)
            except InputError as error:
                problems += [Problem.of_scan(name, text, paths[name]) for text in error.problems]
        lacking = triangles.reorder(places, scans, options.min_coverage)
        scan_table = replace(scan_table, problems=problems)
        if options.skip_incomplete:
            scan_table = scan_table.skipping()
        scan_table = _with_missing(scan_table, lacking, regions.kept, options)
        series = {name: scan for name, scan in scans.items() if scan.time_points}
        scan_table = scan_table.noting(
            censored={name: scan.censored for name, scan in series.items()},
            time_points={name: scan.time_points - scan.censored for name, scan in series.items()},
            missing_regions={name: missing.sum() for name, (missing, _) in lacking.items()},
        ).without_small_sites(min_site_size)
        if options.skip_incomplete:
            scan_table.note_exclusions()
        included = scan_table.included.scans.index
        if not scan_table.problems and len(lost := included.difference([*places])):
            raise InputError(f"Nothing was read for {listed(lost, 30)}.")
        shape = triangles.keep([name for name in included if name in places], len(regions.kept))
    packed = mapped(path) if path else np.ndarray(shape, dtype, memory.getbuffer(), _HEADER)
    recipe = recipe_of(options, scan_table)
    study = Study(scan_table, str(options.stated_kind), regions, packed, recipe)
    if scan_table.deferred and not scan_table.problems:
        return _meeting_deferred(study.assessed(), min_site_size, path)
    return study


def _meeting_deferred(study: Study, min_site_size: int, store: Path | None) -> Study:
    """Exclude the scans that fail a condition on their quality, also from the file `store`."""
    scan_table = study.scan_table.where(study.scan_table.deferred, study.scan_table.quality)
    scan_table = scan_table.without_small_sites(min_site_size)
    packed = take_rows(study.packed, ~study.included.scans.index.isin(scan_table.reasons))
    if store:
        write_rows(packed, store)
    return replace(study, scan_table=scan_table, packed=mapped(store) if store else packed)


def _gather(
    loading: Iterable[Loaded],
    triangles: "_Triangles",
    problems: list[str],
    scan_table: ScanTable,
    verbose: bool,
) -> dict[str, Scan]:
    """Store each scan's triangle, add its problems, and check what only all scans together show."""
    scans = {}
    found = []
    layouts: dict[tuple[str, ...], list[str] | None] = {}  # one list of names serves many scans
    # A scan's products are small, and further threads would only spin between them.
    with progress_bar("Reading files", len(scan_table.files), verbose) as advance, one_thread():
        for each in loading:
            problems += each.problems
            found += each.warnings
            if "confounds" in map(cause_of, each.warnings):  # Every image would be read again.
                flag_all(each.warnings)
                raise_stops()
            if (scan := each.scan) is not None:
                names = layouts.setdefault(tuple(scan.regions or ()), scan.regions)
                scans[each.name] = replace(scan, regions=names)
                triangles.append(each.name, each.triangle)
            advance()
    if lattices := {name: scan.lattice for name, scan in scans.items() if scan.lattice}:
        found += check_grids(lattices, scan_table.scans)
    flag_all(found)
    if "space" in map(cause_of, found):  # That is why regions are missing, if any are.
        raise_stops()
    if not scans:
        raise InputError(*problems or ["No subject is left in the study."])
    if 0 < (unscaled := sum(UNSCALED in each for each in found)) < len(scans):
        flag(
            "kind",
            f"{unscaled} of {len(scans)} vectors are covariances only if their diagonal was "
            "divided by the square root of 2, as nilearn does. The others could be read either "
            "way, so save whole matrices.",
        )
    shares = defaultdict(list)
    for name, scan in scans.items():
        if scan.flagged:
            shares[scan_table.scans["site"][name]].append(scan.censored / scan.time_points)
    for site, share in shares.items():
        if len(share) >= 3 and np.median(share) > 0.5:
            flag(
                "censoring",
                f"A column of flags censors {np.mean(share):.0%} of the time points of the site "
                f"{site!r}, so its 0 and 1 may have the opposite meaning. {NAME_THE_FLAG}",
            )
    return scans


class _Triangles:
    """The scans' triangles. They become a .npy array in place, and so are never held twice."""

    def __init__(self, file: BinaryIO, dtype: np.dtype) -> None:
        self._file = file
        self._dtype = dtype
        self._spans: dict[str, tuple[int, int]] = {}  # the start and the length, in values
        self._with_gaps: set[str] = set()
        self._end = 0

    def append(self, name: str, triangle: Floats) -> None:
        """Add a scan's triangle at the end."""
        self._write(name, self._end, triangle)
        self._end += len(triangle)
        if np.isnan(triangle).any():
            self._with_gaps.add(name)

    def reorder(
        self, places: Mapping[str, Integers], scans: Mapping[str, Scan], coverage: float
    ) -> dict[str, tuple[Flags, Integers]]:
        """Put each scan's regions in the study's order, with NaN for those that are missing.

        `places` has each region's index in the scan, or -1. Return for each scan which regions are
        missing, and the missing edges between the others.
        """
        lacking = {}
        # A triangle may grow. Starting from the last, each then moves into room that is free.
        sizes = {name: len(each) * (len(each) + 1) // 2 for name, each in places.items()}
        shift = sum(max(size - self._spans[name][1], 0) for name, size in sizes.items())
        for name, own in reversed([*places.items()]):
            scan = scans[name]
            poor = scan.silent | (scan.coverage is not None and scan.coverage < coverage)
            missing = (own < 0) | poor[own]
            lacking[name] = missing, np.empty((0, 2), int)
            is_usual = not missing.any() and np.array_equal(own, np.arange(len(poor)))
            if shift or not is_usual or name in self._with_gaps:
                start, length = self._spans[name]
                shift -= max(sizes[name] - length, 0)
                matrix = packing(len(poor)).matrices(self._read(name))[np.ix_(own, own)]
                gaps = np.isnan(matrix) & ~missing & ~missing[:, None]
                lacking[name] = missing, np.argwhere(np.triu(gaps, 1))
                matrix[missing] = matrix[:, missing] = np.nan
                self._write(name, start + shift, packing(len(own)).edges(matrix))
        return dict(reversed(lacking.items()))

    def keep(self, names: list[str], n_regions: int) -> tuple[int, int]:
        """Close the gaps between these scans, drop the others, and return the array's shape."""
        width = packing(n_regions).n_edges
        for number, name in enumerate(names):
            if self._spans[name][0] != number * width:
                self._write(name, number * width, self._read(name))
        self._file.truncate(_HEADER + self._dtype.itemsize * len(names) * width)
        self._file.seek(0)
        self._file.write(npy_header((len(names), width), self._dtype))
        return len(names), width

    def _read(self, name: str) -> Floats:
        start, length = self._spans[name]
        self._file.seek(_HEADER + self._dtype.itemsize * start)
        return np.frombuffer(self._file.read(self._dtype.itemsize * length), self._dtype)

    def _write(self, name: str, start: int, triangle: Floats) -> None:
        self._spans[name] = start, len(triangle)
        self._file.seek(_HEADER + self._dtype.itemsize * start)
        values = np.ascontiguousarray(triangle, self._dtype)
        if values.dtype != triangle.dtype:  # Rounding must make no correlation perfect.
            values[(np.abs(values) == 1) & (np.abs(triangle) <= PERFECT)] *= np.float32(1 - 2**-24)
        self._file.write(values.data)


def _with_missing(
    scan_table: ScanTable,
    lacking: Mapping[str, tuple[Flags, Integers]],
    regions: list[str],
    options: ReadingOptions,
) -> ScanTable:
    """Record the missing regions and edges, or exclude the scans that have any."""
    names = np.array(regions)
    cause = (
        f"coverage below {options.min_coverage:.0%}"
        if options.stated_kind == "image"
        else "no signal"
    )
    most = len(regions) if options.missing == "keep" else 8
    reasons = {}
    for name, (missing, gaps) in lacking.items():
        parts = [f"{cause} in region {listed(names[missing], most)}"] if missing.any() else []
        if len(gaps):
            parts.append(f"no value for the edge {listed(map(' to '.join, names[gaps]), 3)}")
        if parts:
            kind = f"{cause} in a region" if missing.any() else "no value for an edge"
            reasons[name] = Problem(", and ".join(parts), cause=kind)
    if options.missing == "keep" or not reasons:
        return scan_table.noting(missing=dict(reasons))

    paths = scan_table.scans["path"]
    scan_table = scan_table.excluding(reasons)
    problems: list[str] = []
    if not options.skip_incomplete or len(reasons) == len(lacking):
        for name, why in reasons.items():
            text = f"There is {why}. {_REMEDIES}"
            problems.append(Problem.of_scan(name, text, paths[name], cause="missing values"))
    counts = Counter(name for missing, _ in lacking.values() for name in names[missing].tolist())
    worst = counts.most_common(10)
    if worst and (worst[0][1] > max(len(lacking) / 2, 1) or len(reasons) == len(lacking)):
        shown = ", ".join(f"{name!r} ({times} subjects)" for name, times in worst)
        advice = (
            f"Most subjects lack a region. Those most often missing are {shown}. Drop a region, as "
            f"with --drop-region {worst[0][0]} (in the workflow, drop_regions: [{worst[0][0]}]), "
            "or use what each subject has with --missing keep (study.missing: keep)."
        )
        if problems:
            problems.insert(0, advice)
        else:
            flag("excluded", advice)
    return replace(scan_table, problems=[*scan_table.problems, *problems])


def _check_shared_files(scan_table: ScanTable) -> None:
    """Stop if one file is given for several scans, even under different names."""
    owners = defaultdict(list)
    files = scan_table.files
    for name, path in files[~files.isin(written_stacks(files.tolist()))].items():
        with suppress(OSError, ValueError):
            status = Path(path).stat()
            # Some network file systems number every file 0.
            owners[status.st_dev, status.st_ino or Path(path).resolve()].append(str(name))
    text = "The same file is given for {}. Correct the table's paths."
    flag_all(
        Problem.of_scan(first, finding("copies", text.format(listed(others, 3))), files[first])
        for first, *others in owners.values()
        if others
    )
