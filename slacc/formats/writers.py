"""Choose a matrix's writer by its file's suffix."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slacc.arrays import Floats
from slacc.formats import matrix_tsv


def write_matrix(matrix: Floats, regions: Sequence[str], path: Path) -> None:
    if path.suffix == ".npy":
        np.save(path, matrix)
    else:
        matrix_tsv.write_matrix(matrix, regions, path)
