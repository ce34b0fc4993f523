"""What a scan lacks: whole regions, and single edges."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from slacc._utils import Flags, Integers
from slacc.exceptions import listed
from slacc.study.scans import Scan

REMEDIES = (
    "pass --missing keep to use the rest, --skip-incomplete to leave the subject out, "
    "or --drop-region"
)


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
