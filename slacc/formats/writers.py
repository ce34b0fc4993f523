"""Write a matrix in the format that its file's suffix names."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slacc._files import writing_to
from slacc._utils import Floats
from slacc.formats import delimited


def write_matrix(matrix: Floats, regions: Sequence[str], path: Path) -> None:
    """Write a matrix as a .npy array, or for any other suffix as text with the regions' names."""
    with writing_to(path):
        if path.suffix == ".npy":
            # Given a file, NumPy can pass over a full disk in silence when the array is small.
            buffer = io.BytesIO()
            np.save(buffer, matrix)
            path.write_bytes(buffer.getbuffer())
        else:
            delimited.write_labelled(matrix, regions, path)
