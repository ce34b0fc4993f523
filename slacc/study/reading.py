"""From the files that a roster lists to one packed study, with all that is wrong gathered."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import tee
from pathlib import Path

import numpy as np

from slacc._utils import Floats, Integers, progress_bar
from slacc.exceptions import InputError, Problem, listed, warn, warn_together
from slacc.options import ReadingOptions
from slacc.study.gaps import REMEDIES, Gaps, common_gaps
from slacc.study.loading import Loaded, ScanReader, load_scans
from slacc.study.matching import RegionSet
from slacc.study.packed import PackedStudy, packing
from slacc.study.recipe import recipe_of
from slacc.study.roster import NO_FILE, SKIPPABLE, Roster
from slacc.study.scans import Scan
from slacc.study.store import open_store

StoreChoice = Callable[[int], Path | None]  # takes the first scan's number of regions

_MOST_REASONS = 8  # shown in a warning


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
    if options.skip_incomplete:
        roster = without_missing_files(roster, options)
    options, loading = load_scans(roster, options, read, jobs, new=regions is None)
    return assemble(roster, options, loading, regions, min_site_size, store, verbose)


def without_missing_files(roster: Roster, options: ReadingOptions) -> Roster:
    """Leave out the table's rows that lack a file or an id, unless that is all of them."""
    scans = roster.included.subjects
    # ABIDE's scans come from no row of a user's table, and have a setting of their own for this.
    paths = scans["path"][(scans["path"] != "") & (scans["row"] != "")]
    absent = [
        Problem.of_scan(str(name), f"{path} does not exist", cause=NO_FILE)
        for name, path in paths.items()
        if not options.stack and not os.path.exists(path)  # noqa: PTH110 (it never raises)
    ]
    skipped = replace(roster, problems=[*roster.problems, *absent]).skipping()
    return skipped if len(skipped.files) and not skipped.problems else roster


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
    paths = roster.subjects["path"].to_dict()
    layouts: dict[tuple[str, ...], list[str] | None] = {}  # one list of names serves many scans
    with open_store(store) as values:
        with progress_bar("Reading files", len(roster.files), verbose) as advance:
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
        roster = replace(roster, problems=problems)
        if options.skip_incomplete:
            roster = roster.skipping()
            _warn_of_reasons(
                {name: why for name, why in roster.reasons.items() if why.startswith(SKIPPABLE)}
            )
        roster = _with_gaps(roster, gaps, options)
        roster = roster.noting(
            censored={n: str(s.censored) for n, s in scans.items() if s.time_points}
        )
        roster = roster.without_small_sites(min_site_size)
        kept = [name for name in roster.included.subjects.index if name in gaps]
        _check_everyone_is_read(roster, kept)
        changes = {
            name: partial(_lined_up, scans[name], places[name], gaps[name])
            for name in kept
            if gaps[name].regions
            or not np.array_equal(places[name], np.arange(len(scans[name].silent)))
        }
        values.rewrite(kept, packing(len(regions.kept)).n_edges, changes)
    recipe = recipe_of(options, roster)
    return PackedStudy(roster, str(options.stated_kind), regions, values.array(store), recipe)


def _check_everyone_is_read(roster: Roster, read: list[str]) -> None:
    """Refuse a study in which a scan has no matrix, and neither a reason nor an error says why."""
    lost = roster.included.subjects.index.difference(read)
    if len(lost) and not roster.problems:
        raise InputError(
            f"Of {len(roster.subjects)} scans, {len(read)} were read and {len(roster.reasons)} "
            f"were left out. Nothing was read for {listed(lost, 30)}."
        )


def warn_of_exclusions(roster: Roster) -> None:
    """Warn of those who lack a region, an edge or a covariate. Reading has warned of the rest."""
    _warn_of_reasons(
        {name: why for name, why in roster.reasons.items() if not why.startswith(SKIPPABLE)}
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


def _with_gaps(roster: Roster, gaps: dict[str, Gaps], options: ReadingOptions) -> Roster:
    """Note who lacks what, or set them aside."""
    if options.missing == "keep":
        return roster.noting(
            lacks={n: each.describe(len(each.lacking)) for n, each in gaps.items()}
        )
    problems, paths = list(roster.problems), roster.subjects["path"]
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
        Problem.of_scan(
            str(first),
            f"the same file is given for {listed(others, 3)}",
            roster.subjects["path"][first],
            cause="shared file",
        )
        for first, *others in owners.values()
        if others
    )
