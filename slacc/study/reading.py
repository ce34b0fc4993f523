"""Read every subject's file, line up their regions, and gather all that is wrong."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from slacc.arrays import Floats
from slacc.connectivity.conventions import AS_GIVEN
from slacc.connectivity.edges import Layout
from slacc.connectivity.representations import from_correlation
from slacc.errors import InputError, collecting, listed, naming, raise_together
from slacc.model.formula.design import Design, check_estimable, needed_columns
from slacc.model.inputs import index_sites
from slacc.progress import progress_bar
from slacc.study.matching import RegionSet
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


@dataclass(frozen=True)
class Study:
    roster: Roster
    packed: Floats  # a row for each included subject: the lower triangle, with the diagonal
    regions: RegionSet

    def without(self, reasons: dict[str, str]) -> "Study":
        kept = ~self.roster.included.subjects.index.isin(list(reasons))
        packed = self.packed if kept.all() else self.packed[kept]
        return replace(self, roster=self.roster.excluding(reasons), packed=packed)


def assemble(roster: Roster, read: Callable[[str], Scan], rules: Rules, verbose: bool) -> Study:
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


def check_fittable(roster: Roster, formula: str | None) -> None:
    """Raise all that is known to be wrong with a study, with all that would stop a fit."""
    problems, included = list(roster.problems), roster.included
    included = included.rows(included.sites != "")
    if len(included.subjects):
        with collecting(problems):
            index_sites(included.sites)
        # A column that could not be read has been reported already.
        if not problems or set(needed_columns(formula) or ()) <= set(included.covariates):
            with collecting(problems):
                matrix = Design.learn(formula, included.covariates).matrix(included.covariates)
                check_estimable(matrix, np.unique(included.sites, return_inverse=True)[1])
    raise_together(list(dict.fromkeys(problems)))


def represent(
    packed: Floats, subjects: Sequence[str], representation: str, log_offset: float, diagonal: bool
) -> Floats:
    """The edges to model, (n, p)."""
    packing = Layout.of_edges(packed.shape[1], diagonal=True)
    layout = replace(packing, diagonal=diagonal)
    edges = np.empty((len(packed), layout.n_edges))
    problems: list[str] = []
    for row, subject in enumerate(subjects):
        with collecting(problems), naming(f"Subject {subject!r}"):
            matrix = packing.matrices(packed[row])
            if representation != AS_GIVEN:
                matrix = from_correlation(matrix, representation, log_offset=log_offset)
            edges[row] = layout.edges(matrix)
    raise_together(problems)
    return edges


def _line_up(roster: Roster, scans: dict[str, Scan], regions: RegionSet, rules: Rules) -> Study:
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
    return Study(replace(roster.excluding(reasons), problems=problems), packed[:count], regions)


def diagonals(packed: Floats) -> Floats:
    """(n, V): each subject's diagonal."""
    rows, columns = Layout.of_edges(packed.shape[1], diagonal=True).pairs
    return packed[:, rows == columns]
