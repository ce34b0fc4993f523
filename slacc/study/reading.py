"""From the files that a roster lists to one packed study, with all that is wrong gathered."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from slacc.errors import InputError, collecting, naming
from slacc.progress import progress_bar
from slacc.study.gaps import REMEDIES, Gaps
from slacc.study.matching import RegionSet
from slacc.study.options import ReadingOptions
from slacc.study.packed import PackedStudy, packing
from slacc.study.roster import Roster
from slacc.study.scans import Scan, guess_kind, read_scan

ScanReader = Callable[[str], Scan]  # takes a subject's id


def read_files(
    roster: Roster,
    options: ReadingOptions,
    *,
    regions: RegionSet | None = None,
    read: ScanReader | None = None,
    verbose: bool = False,
) -> PackedStudy:
    """Rows keep the roster's order. Problems with single files are added to the roster's.

    `regions` are a fitted model's, in place of the files' commonest. `read` stands in for
    `scan_reader`, where the scans come from elsewhere.
    """
    paths = roster.files
    kind = options.stated_kind or guess_kind([Path(path) for path in paths], options.hints)
    read = read or scan_reader(roster, kind, options)
    problems, scans = list(roster.problems), {}
    with progress_bar("Reading files", len(roster.included.subjects), verbose) as advance:
        for subject, path in paths.items():
            with collecting(problems), naming(f"Subject {subject!r}, {path}"):
                scan = read(str(subject))
                half = packing(len(scan.matrix)).edges(scan.matrix)
                scans[str(subject)] = replace(scan, matrix=half)
            advance()
    if not scans:
        raise InputError(*problems or ["No subject is left in the study."])
    with collecting(problems):
        regions = regions or RegionSet.commonest(
            [scans[subject] for subject in sorted(scans)],
            options.drop_regions,
            options.missing == "keep",
        )
        return _line_up(replace(roster, problems=problems), kind, scans, regions, options)
    raise InputError(*problems)


def scan_reader(roster: Roster, kind: str, options: ReadingOptions) -> ScanReader:
    paths, confounds, hints = roster.subjects["path"], roster.subjects["confounds"], options.hints
    if kind != "image":
        return lambda subject: read_scan(Path(paths[subject]), kind, hints)
    if options.atlas is None:
        raise InputError("Images need --atlas. For files of another kind, give --input.")
    from slacc.study.images import read_atlas, read_image_scan  # nilearn is slow to import

    atlas = read_atlas(options.atlas)
    return lambda subject: read_image_scan(
        Path(paths[subject]), atlas, confounds[subject], options.confound_columns
    )


def _line_up(
    roster: Roster, kind: str, scans: dict[str, Scan], regions: RegionSet, options: ReadingOptions
) -> PackedStudy:
    """Put each scan's regions in the study's order, and set aside those that lack some."""
    orders_differ = regions.orders_differ(list(scans.values()))
    layout, paths = packing(len(regions.kept)), roster.subjects["path"]
    packed, count = np.empty((len(scans), layout.n_edges)), 0
    problems, reasons, lacks = list(roster.problems), {}, {}
    silences: Counter[str] = Counter()
    for subject in list(scans):
        scan = scans.pop(subject)  # frees memory as the result fills
        with collecting(problems), naming(f"Subject {subject!r}, {paths[subject]}"):
            places = regions.places(scan, orders_differ)
            matrix = packing(len(scan.silent)).matrices(scan.matrix)[np.ix_(places, places)]
            gaps = Gaps.marked_in(matrix, scan, places, regions.kept, options.min_coverage)
            if gaps and options.missing != "keep":
                silences.update(gaps.regions)
                reasons[subject] = gaps.describe(8)
                if not options.skip_incomplete:
                    raise InputError(f"{reasons[subject]}; {REMEDIES}")
            else:
                lacks[subject] = gaps.describe(len(matrix))
                packed[count], count = layout.edges(matrix), count + 1
    if silences and not count:
        worst = ", ".join(
            f"{name!r} ({times} subjects)" for name, times in silences.most_common(10)
        )
        problems.append(
            f"No subject has signal in every region. Most often without: {worst}. "
            "To use what each subject has, pass --missing keep (study.missing: keep)."
        )
    subjects = roster.subjects.assign(lacks=[lacks.get(name, "") for name in roster.subjects.index])
    roster = replace(roster, subjects=subjects, problems=problems).excluding(reasons)
    return PackedStudy(roster, kind, regions, packed[:count])
