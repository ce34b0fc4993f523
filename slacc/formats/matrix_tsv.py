"""Write a matrix as text, with the regions' names above and beside it."""

import csv
import io
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import orjson

from slacc._utils import Floats
from slacc.formats.result_tables import escape

_DIGITS = 12
_TO_TABS = bytes.maketrans(b",", b"\t")
_POWERS = np.array([float(10**power) for power in range(23)])  # those that a float holds exactly


def write_matrix(matrix: Floats, regions: Sequence[str], path: Path) -> None:
    """JSON's numbers are a table's too, and orjson writes them ten times faster than Python."""
    (labels, header), gaps = _labels(tuple(regions)), np.isnan(matrix).any()
    lines = [header]
    for label, row in zip(labels, _rounded(matrix), strict=True):
        numbers = orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].translate(_TO_TABS)
        lines.append(label + b"\t" + (numbers.replace(b"null", b"nan") if gaps else numbers))
    path.write_bytes(b"\n".join([*lines, b""]))


def _rounded(matrix: Floats) -> Floats:
    """To 12 significant digits, so that the shortest text which reads back has no more."""
    matrix = np.ascontiguousarray(matrix, float)
    with np.errstate(divide="ignore"):
        powers = _DIGITS - 1 - np.floor(np.log10(np.abs(matrix)))
    usual = (powers >= 0) & (powers < len(_POWERS))
    scales = _POWERS[np.where(usual, powers, 0).astype(np.intp)]
    return np.where(usual, np.rint(matrix * scales) / scales, matrix)


@cache  # every subject's file has the same names
def _labels(regions: tuple[str, ...]) -> tuple[list[bytes], bytes]:
    labels = [_cell(name).encode() for name in regions]
    return labels, b"\t".join([b"region", *labels])


def _cell(text: str) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t").writerow([escape(text)])
    return buffer.getvalue().removesuffix("\r\n")
