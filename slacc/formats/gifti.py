"""Read GIFTI files that hold a matrix or a time series of regions, such as micapipe's."""

import base64
import math
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from nibabel.gifti import GiftiImage

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.record import Hints, Record
from slacc.limits import explaining_damage, read_bytes

_ELEMENTS = 20 * limits.TIME_POINTS  # of XML, enough for an array for each time point


def read(path: Path, hints: Hints) -> Record:
    """Read the file's only matrix, or its vectors as the rows of one array."""
    content = read_bytes(path)
    with explaining_damage("GIFTI file"):
        _check_arrays(content)
        image: Any = GiftiImage.from_bytes(content)
        arrays = [np.squeeze(each.data) for each in image.darrays]
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return Record(arrays[0])
    if len(arrays) > 1 and {array.shape for array in arrays} == {(arrays[0].size,)}:
        return Record(np.array(arrays))  # an array for each time point, or each row
    raise InputError("The file holds a surface or one value for each vertex, and no regions.")


def _check_arrays(content: bytes) -> None:
    """Refuse values that are too many or in another file, before nibabel would load them."""
    limits.check(content.count(b"<"), _ELEMENTS, "tags", "The file")
    total = 0
    for array in ElementTree.fromstring(content).iter("DataArray"):
        encoding = array.get("Encoding", "")
        if encoding.startswith("External"):
            raise InputError("The values are stored in another file.")
        shape = [int(size) for name, size in array.items() if name[:-1] == "Dim"]
        size = abs(math.prod(shape))
        total += size
        limits.check(total, limits.VALUES, "values or more", "The file")
        for data in array.iter("Data") if encoding not in ("ASCII", "Base64Binary") else ():
            packed = base64.b64decode(data.text or "")
            if len(zlib.decompressobj().decompress(packed, 8 * size + 1)) > 8 * size:
                raise InputError("The file holds more values than its header says.")
