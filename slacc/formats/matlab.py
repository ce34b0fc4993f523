"""MATLAB's .mat files, before version 7.3."""

from pathlib import Path
from typing import Any

import numpy as np

from slacc import limits
from slacc.errors import InputError
from slacc.formats.disk import check_file
from slacc.formats.record import Hints, Record
from slacc.formats.variables import choose_array, explaining_damage


def claims(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def read(path: Path, hints: Hints) -> Record:
    return choose_array(load_variables(path), hints.variable)


def load_variables(path: Path) -> dict[str, Any]:
    from scipy import io, sparse  # slow to import

    check_file(path)
    with explaining_damage():
        try:
            listing = io.whosmat(path)
        except NotImplementedError:
            raise InputError("it is a MATLAB 7.3 file; save it with the option '-v7'") from None
        for name, shape, _ in listing:
            limits.check(8 * int(np.prod(shape, dtype=float)), limits.FILE_BYTES, "bytes", name)
        found = {name: v for name, v in io.loadmat(path).items() if not name.startswith("__")}
        return {name: v.toarray() if sparse.issparse(v) else v for name, v in found.items()}
