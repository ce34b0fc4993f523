"""A study as the package holds it: half of each subject's matrix, in one array."""

from dataclasses import dataclass, field

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.edges import Layout, packing
from slacc.exceptions import warn_together
from slacc.kinds import OWN_REPRESENTATION
from slacc.model.checks import scans
from slacc.study.matching import RegionSet
from slacc.study.recipe import Recipe
from slacc.study.roster import Roster
from slacc.study.scans import in_kind


@dataclass(frozen=True)
class PackedStudy:
    roster: Roster
    kind: str  # what the files held. `packed` holds correlations, but for NOT_CORRELATIONS.
    regions: RegionSet
    packed: Floats  # a row for each included subject: the lower triangle, with the diagonal
    recipe: Recipe = field(default_factory=dict)

    def matrices(self) -> Floats:
        """(n, V, V), in the files' kind of value."""
        size = len(self.regions.kept)
        matrices = np.empty((len(self.packed), size, size))
        for row, half in enumerate(self.packed):
            matrices[row] = in_kind(packing(size).matrices(half), self.kind)
        return matrices


def warn_of_kind(study: PackedStudy) -> None:
    """Warn if the matrices do not look like the kind that they were read as."""
    if study.kind in ("timeseries", "image") or not len(study.packed):
        return  # their correlations were computed here
    sites = study.roster.included.sites
    rows = scans.scans_to_look_at(sites)
    matrices = packing(len(study.regions.kept)).matrices(study.packed[rows])
    measure = OWN_REPRESENTATION.get(study.kind, "correlation")
    warn_together(scans.of_matrices(matrices, sites[rows], measure))


def diagonals(packed: Floats) -> Floats:
    """(n, V): each subject's diagonal."""
    rows, columns = Layout.of_edges(packed.shape[1], diagonal=True).pairs
    return packed[:, rows == columns]
