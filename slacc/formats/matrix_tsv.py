"""Write a matrix as text, with the regions' names above and beside it."""

import csv
import io
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from slacc.arrays import Floats
from slacc.formats.result_tables import escape


def write_matrix(matrix: Floats, regions: Sequence[str], path: Path) -> None:
    labels, numbers = [_cell(name) for name in regions], "\t%.12g" * len(regions)
    rows = (
        label + numbers % tuple(row) for label, row in zip(labels, matrix.tolist(), strict=True)
    )
    path.write_text("\n".join(["\t".join(["region", *labels]), *rows, ""]), encoding="utf-8")


@cache  # every subject's file has the same names
def _cell(text: str) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t").writerow([escape(text)])
    return buffer.getvalue().removesuffix("\r\n")
