"""Settle from a study's first files what the options leave open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slacc._utils import Floats
from slacc.exceptions import InputError
from slacc.formats.record import Record
from slacc.kinds import PARTIAL_CORRELATION
from slacc.options import ReadingOptions
from slacc.study.matrices import is_semidefinite
from slacc.study.series import check_orientation


def settled(records: Sequence[Record], options: ReadingOptions, new: bool) -> ReadingOptions:
    """A study is `new` if no model says what its regions are."""
    kind = options.input or guess_kind(records)
    if kind == "timeseries" and new and options.orientation is None:
        check_orientation(records)
    return replace(options, input=kind)


def guess_kind(records: Sequence[Record]) -> str:
    """What the format says, or else time series or correlations where the values leave no doubt."""
    said = [each.kind for each in records if each.kind]
    if len(said) > len(records) / 2:
        return max(said, key=said.count)
    square = [each.values for each in records if each.values.shape == each.values.shape[:1] * 2]
    if len(square) <= len(records) / 2:
        return "timeseries"
    diagonals = np.concatenate([values.diagonal() for values in square])
    if np.isclose(diagonals, 1).mean() > 0.5 or _have_own_diagonals(square):
        return "correlation"
    if np.isclose(diagonals, -1).mean() > 0.5:
        return PARTIAL_CORRELATION
    raise InputError(
        "The files hold square matrices whose diagonal is not 1, so their kind cannot be told. "
        "Set the input kind (--input, study.input) to correlation, fisher-z, partial-correlation, "
        "covariance, counts, sparse, symmetric or timeseries."
    )


def _have_own_diagonals(matrices: list[Floats]) -> bool:
    """As giga_connectome's: valid correlations but for the diagonal, and no covariances with it."""
    return all(
        np.allclose(each, each.T, atol=1e-5)
        and len(np.unique(each.diagonal())) > 2
        and np.mean(each == 0) < 0.05
        and is_semidefinite(each, 1, 1e-3)
        for each in matrices
    ) and not all(is_semidefinite(each, each.diagonal()) for each in matrices)
