"""From the files that a roster lists to one packed study, with all that is wrong gathered."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import tee
from pathlib import Path

import numpy as np

from slacc.arrays import Floats, Integers
from slacc.errors import InputError, collecting, listed, naming, warn, warn_together
from slacc.progress import progress_bar
from slacc.study.gaps import REMEDIES, Gaps, common_gaps
from slacc.study.loading import Loaded, ScanReader, load_scans
from slacc.study.matching import RegionSet
from slacc.study.options import ReadingOptions
from slacc.study.packed import PackedStudy, packing
from slacc.study.recipe import recipe_of
from slacc.study.roster import Roster
from slacc.study.scans import Scan
from slacc.study.store import open_store

StoreChoice = Callable[[int], Path | None]  # takes the first scan's number of regions


def read_files(
    roster: Roster,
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
    options, loading = load_scans(roster, options, read, jobs, new=regions is None)
    return assemble(roster, options, loading, regions, min_site_size, store, verbose)


def assemble(
    roster: Roster,
    options: ReadingOptions,
    loading: Iterable[Loaded],
    regions: RegionSet | None = None,
    min_site_size: int = 1,
    store: Path | StoreChoice | None = None,
    verbose: bool = False,
) -> PackedStudy:
    """The rest of `read_files`, for what `load_scans` gave in this process or in others."""
    if not options.stack:
        _warn_of_shared_files(roster)
    if callable(store):
        loading, ahead = tee(loading)
        first = next((each.scan for each in ahead if each.scan is not None), None)
        store = None if first is None else store(len(first.silent))
        del ahead  # or it would hold every scan
    problems, warnings, scans, holes = list(roster.problems), [], {}, {}
    layouts: dict[tuple[str, ...], list[str] | None] = {}  # one list of names serves many scans
    with open_store(store) as values:
        with progress_bar("Reading files", len(roster.files), verbose) as advance:
            for each in loading:
                problems += each.problems
                warnings += each.warnings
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
            with collecting(problems), naming(f"Subject {name!r}, {roster.subjects['path'][name]}"):
                places[name] = regions.places(scan, orders_differ)
                gaps[name] = Gaps.of(
                    scan, holes[name], places[name], regions.kept, options.min_coverage
                )
        roster = _with_gaps(replace(roster, problems=problems), gaps, options)
        roster = roster.noting(
            censored={n: str(s.censored) for n, s in scans.items() if s.time_points}
        )
        roster = roster.without_small_sites(min_site_size)
        kept = [name for name in roster.included.subjects.index if name in gaps]
        changes = {
            name: partial(_lined_up, scans[name], places[name], gaps[name])
            for name in kept
            if gaps[name].regions
            or not np.array_equal(places[name], np.arange(len(scans[name].silent)))
        }
        values.rewrite(kept, packing(len(regions.kept)).n_edges, changes)
    recipe = recipe_of(options, roster)
    return PackedStudy(roster, str(options.stated_kind), regions, values.array(store), recipe)


def _with_gaps(roster: Roster, gaps: dict[str, Gaps], options: ReadingOptions) -> Roster:
    """Note who lacks what, or set them aside."""
    if options.missing == "keep":
        return roster.noting(
            lacks={n: each.describe(len(each.lacking)) for n, each in gaps.items()}
        )
    problems, paths = list(roster.problems), roster.subjects["path"]
    reasons = {name: each.describe(8) for name, each in gaps.items() if each}
    if not options.skip_incomplete:
        problems += [f"Subject {n!r}, {paths[n]}: {why}; {REMEDIES}." for n, why in reasons.items()]
    if advice := common_gaps(gaps.values()):
        if options.skip_incomplete and len(reasons) < len(gaps):
            warn(advice)
        else:
            problems.append(advice)
    elif options.skip_incomplete and gaps and len(reasons) == len(gaps):
        problems.append("Every subject lacks an edge. To use the rest, pass --missing keep.")
    return replace(roster, problems=problems).excluding(reasons)


def _lined_up(scan: Scan, places: Integers, gaps: Gaps, half: Floats) -> Floats:
    """With the study's regions in its order, and NaN for those that the scan lacks."""
    matrix = packing(len(scan.silent)).matrices(half)[np.ix_(places, places)]
    matrix[gaps.lacking] = matrix[:, gaps.lacking] = np.nan
    return packing(len(places)).edges(matrix)


def _warn_of_shared_files(roster: Roster) -> None:
    owners = defaultdict(list)
    for name, path in roster.files.items():
        with suppress(OSError, ValueError):
            status = Path(path).stat()
            # Some network file systems number every file 0.
            owners[status.st_dev, status.st_ino or Path(path).resolve()].append(name)
    warn_together(
        f"Subject {first!r}, {roster.subjects['path'][first]}: the same file is given for "
        f"{listed(others, 3)}."
        for first, *others in owners.values()
        if others
    )
