"""Settle from a study's first files what the options leave open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slacc.errors import InputError
from slacc.formats.record import Record
from slacc.study.options import ReadingOptions


def settled(records: Sequence[Record], options: ReadingOptions, new: bool) -> ReadingOptions:
    return replace(options, input=options.input or guess_kind(records))


def guess_kind(records: Sequence[Record]) -> str:
    """Time series or correlations, where the files leave no doubt."""
    square = [each.values for each in records if each.values.shape == each.values.shape[:1] * 2]
    if len(square) <= len(records) / 2:
        return "timeseries"
    diagonals = np.concatenate([values.diagonal() for values in square])
    if np.isclose(diagonals, 1).mean() > 0.5:
        return "correlation"
    raise InputError(
        "The files hold square matrices whose diagonal is not 1, so their kind cannot be told. "
        "Set the input kind to correlation, fisher-z, symmetric, counts or timeseries."
    )
