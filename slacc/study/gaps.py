"""What a scan lacks: whole regions, and single edges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slacc.arrays import Floats, Integers
from slacc.errors import listed
from slacc.study.scans import Scan

REMEDIES = (
    "pass --missing keep to use the rest, --skip-incomplete to leave the subject out, "
    "or --drop-region"
)


@dataclass(frozen=True)
class Gaps:
    fault: str  # what is wrong with the regions
    regions: list[str]
    edges: list[str]  # between other regions

    @classmethod
    def marked_in(
        cls, matrix: Floats, scan: Scan, places: Integers, names: Sequence[str], min_coverage: float
    ) -> "Gaps":
        """Set them to NaN in `matrix`, which holds the scan's `places`; -1 is an absent region."""
        fault, poor = "no signal", scan.silent
        if scan.coverage is not None:
            fault = f"coverage below {min_coverage:.0%}"
            poor = poor | (scan.coverage < min_coverage)
        lacking = (places < 0) | poor[places]
        single = np.argwhere(np.triu(np.isnan(matrix) & ~lacking & ~lacking[:, None], 1))
        matrix[lacking] = matrix[:, lacking] = np.nan
        edges = [f"{names[row]} to {names[column]}" for row, column in single]
        return cls(fault, [names[i] for i in np.flatnonzero(lacking).tolist()], edges)

    def __bool__(self) -> bool:
        return bool(self.regions or self.edges)

    def describe(self, most: int) -> str:
        """Naming at `most` so many regions."""
        regions = self.regions and f"{self.fault} in region {listed(self.regions, most)}"
        edges = self.edges and f"no value for the edge {listed(self.edges, 3)}"
        return ", and ".join(part for part in (regions, edges) if part)
