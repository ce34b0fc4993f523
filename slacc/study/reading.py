"""Read every subject's file, line up their regions, and gather all that is wrong."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from slacc.connectivity.edges import Layout
from slacc.errors import InputError, collecting, listed, naming
from slacc.progress import progress_bar
from slacc.study.matching import RegionSet
from slacc.study.packed import PackedStudy
from slacc.study.roster import Roster
from slacc.study.scans import Scan

MIN_COVERAGE = 0.5

_packing = cache(lambda n_regions: Layout(n_regions, diagonal=True))


@dataclass(frozen=True)
class Rules:
    """Which regions and subjects to keep."""

    drop_regions: Sequence[str] = ()
    skip_incomplete: bool = False  # exclude a subject with a silent region, in place of an error
    min_coverage: float = MIN_COVERAGE
    regions: RegionSet | None = None  # a fitted model's, in place of the files' commonest


def assemble(
    roster: Roster, read: Callable[[str], Scan], rules: Rules, verbose: bool
) -> PackedStudy:
    """`read` takes a subject's id. Problems with single files are added to the roster's."""
    problems = list(roster.problems)
    paths = roster.included.subjects["path"]
    scans: dict[str, Scan] = {}
    with progress_bar("Reading files", len(paths), verbose) as advance:
        for subject, path in paths[paths != ""].items():
            with collecting(problems), naming(f"Subject {subject!r}, {path}"):
                scan = read(str(subject))
                half = _packing(len(scan.matrix)).edges(scan.matrix)
                scans[str(subject)] = replace(scan, matrix=half)
            advance()
    if not scans:
        raise InputError(*problems or ["No subject is left in the study."])
    with collecting(problems):
        regions = rules.regions or RegionSet.commonest(
            [scans[subject] for subject in sorted(scans)], rules.drop_regions
        )
        return _line_up(replace(roster, problems=problems), scans, regions, rules)
    raise InputError(*problems)


def _line_up(
    roster: Roster, scans: dict[str, Scan], regions: RegionSet, rules: Rules
) -> PackedStudy:
    orders_differ = regions.orders_differ(list(scans.values()))
    packing, paths = _packing(len(regions.kept)), roster.subjects["path"]
    packed, count = np.empty((len(scans), packing.n_edges)), 0
    problems, reasons = list(roster.problems), {}
    silences: Counter[str] = Counter()
    for subject in list(scans):
        scan = scans.pop(subject)  # frees memory as the result fills
        with collecting(problems), naming(f"Subject {subject!r}, {paths[subject]}"):
            places = regions.places(scan, orders_differ)
            fault, poor = "no signal", scan.silent
            if scan.coverage is not None:
                fault = f"coverage below {rules.min_coverage:.0%}"
                poor = poor | (scan.coverage < rules.min_coverage)
            if silent := [regions.kept[i] for i in np.flatnonzero((places < 0) | poor[places])]:
                silences.update(silent)
                reasons[subject] = f"{fault} in region {listed(silent)}"
                if not rules.skip_incomplete:
                    raise InputError(f"{reasons[subject]}; drop it, or skip incomplete subjects")
            else:
                matrix = _packing(len(poor)).matrices(scan.matrix)
                packed[count], count = packing.edges(matrix[np.ix_(places, places)]), count + 1
    if reasons and not count:
        worst = ", ".join(
            f"{name!r} ({times} subjects)" for name, times in silences.most_common(10)
        )
        problems.append(f"No subject has signal in every region. Most often without: {worst}.")
    return PackedStudy(
        replace(roster.excluding(reasons), problems=problems), packed[:count], regions
    )
