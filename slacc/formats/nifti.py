"""Read NIfTI images a volume at a time, and find the files that fMRIPrep writes beside them.

An image holds voxels rather than regions, so `study.images` reads it together with an atlas.
"""

import gzip
import json
import math
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from slacc import limits
from slacc._utils import Floats
from slacc.checking import flag
from slacc.exceptions import InputError, naming
from slacc.limits import check_file, explaining_damage, read_bytes

_BEST_COMPRESSION = 1100  # gzip cannot shrink anything by more
_PIECE = 2**24  # bytes that are asked for at once, whatever the header claims
_SECONDS = {"sec": 1, "msec": 1e-3, "usec": 1e-6}
_LONGEST_REPETITION = 30  # seconds; a larger number is in milliseconds

_IMAGE = re.compile(r"(.*)_desc-preproc_bold\.nii(\.gz)?")
_OF_SPACE = re.compile(r"_(space|cohort|res|den)-[^_]+")


class Image:
    """An image whose header has been read, and whose voxels are still on disk.

    Attributes
    ----------
    shape : tuple of int
        The sizes of its axes, of which the first three are those of space.
    affine : ndarray of shape (4, 4)
        The map from a voxel's indices to millimetres.
    step : float
        The difference between two neighbouring values, if they are stored as whole numbers.
    """

    def __init__(self, path: Path, limit: int = limits.IMAGE_BYTES) -> None:
        import nibabel  # slow to import

        check_file(path, limits.IMAGE_BYTES)
        with explaining_damage("NIfTI image"):
            image: Any = nibabel.load(path)
            stored = image.dataobj
            if type(stored) is not nibabel.arrayproxy.ArrayProxy or stored.dtype.kind not in "iuf":
                raise TypeError("it does not hold real numbers in NIfTI's layout")
            self.path = path
            self.shape: tuple[int, ...] = tuple(map(int, image.shape))
            self.affine: Floats = image.affine
            self.step = abs(stored.slope) if stored.dtype.kind in "iu" else 0.0
            self._header = image.header
            self._stored = stored
            size = math.prod(self.shape)
            limits.check(4 * size, limit, "bytes", "When decompressed, the file")
            limits.check(4 * math.prod(self.shape[:3]), limits.VOLUME_BYTES, "bytes", "A volume")
            self._file = Path(stored.file_like)
            self._zipped = self._file.name.lower().endswith((".gz", ".mgz"))
            room = self._file.stat().st_size * (_BEST_COMPRESSION if self._zipped else 1)
            if size * stored.dtype.itemsize > room:
                raise self._too_short()
            if len(self.shape) < 3 or min(self.shape) < 1:
                raise ValueError(f"its header gives the shape {self.shape}")
            if not np.isfinite(self.affine).all() or not np.linalg.det(self.affine):
                raise ValueError("its affine is not valid")

    def volumes(self) -> Iterator[Floats]:
        """Yield each volume as a flat array, in Fortran order. The checksum follows the last."""
        stored = self._stored
        size = math.prod(self.shape[:3]) * stored.dtype.itemsize
        pieces = [min(_PIECE, size - start) for start in range(0, size, _PIECE)]
        opener: Any = gzip.open if self._zipped else open
        with explaining_damage("NIfTI image"), opener(self._file, "rb") as file:
            file.seek(stored.offset)
            for _ in range(math.prod(self.shape[3:])):
                if len(content := b"".join(map(file.read, pieces))) < size:
                    raise self._too_short()
                volume: Any = np.frombuffer(content, stored.dtype)
                if (stored.slope, stored.inter) != (1, 0):
                    volume = volume * np.float32(stored.slope) + np.float32(stored.inter)
                yield volume.astype(np.float32, copy=False)
            while self._zipped and file.read(_PIECE):
                pass

    def only_volume(self) -> Floats:
        """Read a 3D image, such as an atlas or a mask."""
        if math.prod(self.shape[3:]) != 1:
            raise InputError(f"The file must be a 3D image, but has the shape {self.shape}.")
        (volume,) = self.volumes()
        return volume.reshape(self.shape[:3], order="F")

    def check_orientation(self, owner: str = "The file") -> None:
        """Stop unless the header's two orientations, its sform and qform, say where the voxels lie.

        They may differ if the sform leads from the scanner's space on to a template.
        """
        sform_code = self._header.get("sform_code")
        qform_code = self._header.get("qform_code")
        how = ""
        if sform_code == 0 and qform_code == 0:
            how = "has no orientation, since its qform and sform codes are 0"
        elif sform_code and qform_code:
            with explaining_damage("NIfTI image"):
                sform = self._header.get_sform()
                qform = self._header.get_qform()
            corners = np.array([*product(*((0, size - 1) for size in self.shape[:3]), [1])])
            apart = np.linalg.norm(corners @ (sform - qform).T, axis=1).max()
            if np.linalg.det(sform) * np.linalg.det(qform) < 0:
                how = "has a qform and an sform that are mirror images"
            elif qform_code >= sform_code and apart > np.linalg.norm(sform[:3, :3], axis=0).min():
                how = f"has a qform and an sform that are up to {apart:.0f} mm apart"
        if how:
            flag(
                "space",
                f"{owner} {how}. Its place in space is unclear, and left and right may be swapped. "
                "Save it with the right affine in both, as `fslorient -copyqform2sform` does.",
            )

    def repetition_time(self) -> float:
        """Return the seconds between two volumes, from the JSON sidecar or else from the header."""
        sidecar = self.path.with_name(re.sub(r"\.\w+(\.gz)?$", "", self.path.name) + ".json")
        seconds = None
        if sidecar.is_file():
            with naming(sidecar), explaining_damage("JSON sidecar"):
                seconds = json.loads(read_bytes(sidecar)).get("RepetitionTime")
        if seconds is None and hasattr(self._header, "get_xyzt_units"):
            with explaining_damage("NIfTI image"):
                unit = self._header.get_xyzt_units()[1]
            spacing = float(str(self._header.get_zooms()[3]))  # 0.8, and not 0.800000012
            # Without a unit, 1 is what a program writes that knows of no repetition time.
            seconds = spacing * _SECONDS.get(unit, spacing != 1)
        if not (isinstance(seconds, int | float) and 0 < seconds <= _LONGEST_REPETITION):
            found = f"is given as {seconds!r}" if seconds else "is not in the image's header"
            raise InputError(
                f"The filter needs the repetition time in seconds, which {found}. Give it as "
                "RepetitionTime in a JSON file beside the image, with the same name."
            )
        return float(seconds)

    def _too_short(self) -> EOFError:
        return EOFError(f"it is too short for the shape {self.shape} that its header gives")


def template_of(image: str) -> str:
    """Return the space that a file's BIDS name gives, with any cohort, or "" if it gives none."""
    name = Path(image).name
    labels = dict(re.findall(r"(?<![^_])(space|tpl|cohort)-([^_.]+)", name))
    space = labels.get("space") or labels.get("tpl") or ""
    if not space and fmriprep_file(image, "confounds"):
        return "boldref"  # fMRIPrep names no space for the scan's own
    return f"{space}+{labels['cohort']}" if space and "cohort" in labels else space


def fmriprep_file(image: str, role: str) -> str:
    """Find fMRIPrep's "mask" or "confounds" file for an image, or return "" if there is none."""
    if not (match := _IMAGE.fullmatch(Path(image).name)):
        return ""
    if role == "mask":
        names = [f"{match[1]}_desc-brain_mask.nii{end}" for end in (".gz", "")]
    else:
        run = _OF_SPACE.sub("", match[1])
        names = [f"{run}_desc-confounds_{end}.tsv" for end in ("timeseries", "regressors")]
    return next((str(path) for path in map(Path(image).with_name, names) if path.is_file()), "")
