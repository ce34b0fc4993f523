"""Write harmonized matrices: a labelled table for each subject, and a list of the subjects."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slacc import __version__
from slacc.arrays import Floats, blocks
from slacc.connectivity.conventions import AS_GIVEN
from slacc.connectivity.edges import Layout
from slacc.connectivity.representations import to_correlation
from slacc.connectivity.unit_diagonal import nearest_correlation
from slacc.errors import InputError
from slacc.files import safe_stems, staged_folder
from slacc.formats.matrix_tsv import write_matrix
from slacc.formats.result_tables import write_tsv
from slacc.harmonizing.provenance import Provenance
from slacc.model.estimator import SLACC
from slacc.progress import progress_bar
from slacc.study.roster import Roster
from slacc.study.scans import in_kind

LISTING = "subjects.tsv"
SIGNATURE = "harmonized_by"  # a column of the listing, which marks a folder as ours to rewrite


def file_names(roster: Roster) -> list[str]:
    stems = safe_stems(roster.subjects.index.tolist(), reserved=[Path(LISTING).stem])
    return [f"{stem}.tsv" for stem in stems]


def write_harmonized(
    model: SLACC,
    provenance: Provenance,
    edges: Floats,
    diagonals: Floats,
    roster: Roster,
    folder: Path,
    *,
    valid: bool,
    verbose: bool,
) -> Floats:
    """Write matrices of the input's kind, or correlations where it was series or images.

    `diagonals`, (n, V), are the input's. Returns how far making each matrix valid moved it, as the
    root mean square change of its correlations.
    """
    kind, representation = str(provenance.kind), str(provenance.representation)
    if valid and representation == AS_GIVEN:
        raise InputError("Only correlations can be made valid, and the input kind is 'symmetric'.")
    names, moved = file_names(roster), np.zeros(len(edges))
    with (
        staged_folder(folder, last=LISTING) as partial,
        progress_bar("Writing", len(edges), verbose) as advance,
    ):
        for row, matrix in enumerate(_harmonized(model, edges, roster)):
            if representation != AS_GIVEN:
                matrix, moved[row] = _as_kind(matrix, representation, kind, valid)
            elif not model.include_diagonal:
                np.fill_diagonal(matrix, diagonals[row])
            write_matrix(matrix, provenance.regions.kept, partial / names[row])
            advance()
        extra = {"validity_shift": moved} if valid else {}
        listing = roster.table(path=names).assign(**extra, **{SIGNATURE: f"slacc {__version__}"})
        write_tsv(listing, partial / LISTING)
    return moved


def _harmonized(model: SLACC, edges: Floats, roster: Roster) -> Iterator[Floats]:
    layout = Layout(len(model.patterns_), model.include_diagonal)
    for rows in blocks(*edges.shape):
        covariates = roster.covariates.iloc[rows]
        for result in model.transform(edges[rows], sites=roster.sites[rows], covariates=covariates):
            yield layout.matrices(result)


def _as_kind(matrix: Floats, representation: str, kind: str, valid: bool) -> tuple[Floats, float]:
    correlation, moved = to_correlation(matrix, representation), 0.0
    if valid and representation == "fisher-z":
        nearest, size = nearest_correlation(correlation), len(matrix)
        moved = float(np.linalg.norm(nearest - correlation) / np.sqrt(size * (size - 1)))
        correlation = nearest
    return in_kind(correlation, kind), moved
