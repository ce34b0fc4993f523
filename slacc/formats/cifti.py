"""Read parcellated CIFTI-2 files, .ptseries.nii and .pconn.nii, with the parcels' names."""

import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.record import Hints, Record, has_capped_diagonal, read_bytes, region_name
from slacc.formats.variables import explaining_damage

_SUFFIX = re.compile(r"\.([dp]{1,2})(tseries|conn\w*|scalar|label)\.nii(\.gz)?$", re.IGNORECASE)
_DENSE = (
    "it is a dense CIFTI file, with a value for each vertex; parcellate it first, as with "
    "`wb_command -cifti-parcellate`"
)
_DENSE_INTENTS = (3001, 3002, 3006, 3007, 3009, 3010)


def read(path: Path, hints: Hints) -> Record:
    """Read a parcellated time series or matrix. Dense files and NIfTI volumes are refused."""
    from nibabel import cifti2  # slow to import

    suffix = _SUFFIX.search(path.name)
    intent = _intent(path)
    if not (suffix or 3000 <= intent < 3100):
        raise InputError("it is an image, which needs an atlas and the input kind 'image'")
    if intent in _DENSE_INTENTS or (suffix and suffix[1].lower() != "p"):
        raise InputError(_DENSE)  # before the limit on size, which such files exceed
    content = read_bytes(path)
    with explaining_damage("CIFTI file"):
        image: Any = cifti2.Cifti2Image.from_bytes(content)
        limits.check(int(np.prod(image.shape, dtype=float)), limits.VALUES, "values", "it")
        axes = [image.header.get_axis(i) for i in range(image.ndim)]
        values = image.get_fdata()
    kinds = [type(axis).__name__.removesuffix("Axis") for axis in axes]
    names = [
        [*map(region_name, a.name.tolist())] for a in axes if isinstance(a, cifti2.ParcelsAxis)
    ]
    if kinds == ["Parcels", "Parcels"]:
        kind = "fisher-z" if has_capped_diagonal(values) else None
        return Record(values, names[1], names[0], kind)
    if sorted(kinds) == ["Parcels", "Series"]:
        return Record(values if kinds[0] == "Series" else values.T, names[0], kind="timeseries")
    if "BrainModel" in kinds:
        raise InputError(_DENSE)
    raise InputError(
        f"it holds {' by '.join(kinds).lower()}, and is not a .ptseries or .pconn file"
    )


def _intent(path: Path) -> int:
    """Read the code in a NIfTI-2 header that says what the file holds, or return 0."""
    if path.suffix.lower() == ".nii" and path.is_file():
        with suppress(OSError, struct.error), path.open("rb") as file:
            header = file.read(540)
            for order in "<>":
                if struct.unpack_from(f"{order}i", header)[0] == 540:
                    return int(struct.unpack_from(f"{order}i", header, 504)[0])
    return 0
