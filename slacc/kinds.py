"""The names of the kinds of value and of the representations, with their defaults.

This module imports no numerical library, because Snakemake and `slacc --help` load it.
"""

from collections.abc import Sequence
from typing import Any

FISHER_Z = "fisher-z"
MATRIX_LOG = "matrix-log"
SPECTRAL = "spectral"
REPRESENTATIONS = (FISHER_Z, MATRIX_LOG, SPECTRAL)  # of correlations
AS_GIVEN = "as-given"
COUNTS = "counts"
SPARSE = "sparse"
COVARIANCE = "covariance"
PARTIAL_CORRELATION = "partial-correlation"

# The kinds of value other than correlations, each with its class in slacc/model/measures/.
# A name here is a value of `--input`, of `study.input` and of `measure=`, and a representation.
OTHER_KINDS = {
    COUNTS: "counts.Counts",
    SPARSE: "counts.Sparse",
    COVARIANCE: "covariance.Covariance",
    PARTIAL_CORRELATION: "covariance.PartialCorrelation",
}
OWN_REPRESENTATION = {"symmetric": AS_GIVEN} | {name: name for name in OTHER_KINDS}
MEASURE_OF = {SPECTRAL: "correlation"} | {name: name for name in OTHER_KINDS}  # by representation
LOG_OFFSET = 1e-10


def space_of(representation: str) -> str:
    """Return the representation whose values the patterns describe.

    Spectral differs from Fisher z only in its inverse transform.
    """
    return FISHER_Z if representation == SPECTRAL else representation


def estimator_settings(representation: str) -> dict[str, Any]:
    """Return the estimator's `measure` and `center` for a representation.

    The paper does not centre the matrix logarithm, and its method does worse if that is centred.
    """
    measure = MEASURE_OF.get(representation, AS_GIVEN)
    return {"measure": measure, "center": representation != MATRIX_LOG}


def recommended(representations: Sequence[str]) -> str:
    """Choose the representation whose matrices suit the most later analyses."""
    return next(name for name in (SPECTRAL, FISHER_Z, *representations) if name in representations)
