"""The representations' names and defaults. This imports nothing, since Snakemake loads it."""

from collections.abc import Sequence
from typing import Any

FISHER_Z, MATRIX_LOG, SPECTRAL = "fisher-z", "matrix-log", "spectral"
REPRESENTATIONS = (FISHER_Z, MATRIX_LOG, SPECTRAL)  # of correlations
AS_GIVEN, COUNTS, SPARSE = "as-given", "counts", "sparse"
COVARIANCE, PARTIAL_CORRELATION = "covariance", "partial-correlation"

# The kinds of value that are no correlations, each with its class in slacc/model/measures/.
# A name here is a value of `--input`, of `study.input` and of `measure=`, and a representation.
OTHER_KINDS = {
    COUNTS: "counts.Counts",
    SPARSE: "counts.Sparse",
    COVARIANCE: "covariance.Covariance",
    PARTIAL_CORRELATION: "covariance.PartialCorrelation",
}
OWN_REPRESENTATION = {"symmetric": AS_GIVEN} | {name: name for name in OTHER_KINDS}
MEASURES = {SPECTRAL: "correlation"} | {name: name for name in OTHER_KINDS}  # by representation
LOG_OFFSET = 1e-10


def space_of(representation: str) -> str:
    """Where its patterns live. Spectral differs from Fisher z only in its way back."""
    return FISHER_Z if representation == SPECTRAL else representation


def estimator_settings(representation: str) -> dict[str, Any]:
    """The paper leaves the matrix logarithm uncentred, and its map does worse otherwise."""
    measure = MEASURES.get(representation, AS_GIVEN)
    return {"measure": measure, "center": representation != MATRIX_LOG}


def recommended(representations: Sequence[str]) -> str:
    """The one whose matrices serve the most later analyses."""
    return next(name for name in (SPECTRAL, FISHER_Z, *representations) if name in representations)
