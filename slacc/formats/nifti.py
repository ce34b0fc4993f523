"""NIfTI images."""

import zlib
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from slacc import limits
from slacc.arrays import Floats
from slacc.errors import InputError
from slacc.formats.disk import check_file


def read_image(path: Path) -> tuple[Floats, Floats]:
    check_file(path, limits.IMAGE_BYTES)
    try:
        image: Any = nibabel.load(path)
        size = 4 * int(np.prod(image.shape, dtype=float))
        limits.check(size, limits.IMAGE_BYTES, "bytes", "decompressed, it")
        return image.get_fdata(dtype=np.float32), image.affine
    except (
        ImageFileError,
        HeaderDataError,
        AttributeError,
        EOFError,
        OSError,
        zlib.error,
    ) as error:
        raise InputError(f"it is not a readable NIfTI image ({error})") from None
