"""Read parcellated CIFTI-2 files, .ptseries.nii and .pconn.nii, and write the latter."""

import re
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.cifti2 import Cifti2Image, ParcelsAxis

from slacc import limits
from slacc._utils import Floats
from slacc.exceptions import InputError, naming
from slacc.formats.record import Hints, Record, has_capped_diagonal, region_name
from slacc.formats.writers import Encoder, FileWriter
from slacc.limits import explaining_damage, read_bytes

_SUFFIX = re.compile(r"\.([dp]{1,2})(tseries|conn\w*|scalar|label)\.nii(\.gz)?$", re.IGNORECASE)
_DENSE = (
    "This is a dense CIFTI file, with a value for each vertex. Parcellate it first, for example "
    "with `wb_command -cifti-parcellate`."
)


def read(path: Path, hints: Hints) -> Record:
    """Read a parcellated time series or matrix. Dense files and NIfTI volumes are refused."""
    if not _is_cifti(path):
        raise InputError("The file is an image, which needs an atlas and the input kind 'image'.")
    if (suffix := _SUFFIX.search(path.name)) and suffix[1].lower() != "p":
        raise InputError(_DENSE)  # before the limit on size, which such files exceed
    content = read_bytes(path)
    with explaining_damage("CIFTI file"):
        image: Any = Cifti2Image.from_bytes(content)
        limits.check(int(np.prod(image.shape, dtype=float)), limits.VALUES, "values", "The file")
        axes = [image.header.get_axis(i) for i in range(image.ndim)]
        values = image.get_fdata()
    kinds = [type(axis).__name__.removesuffix("Axis") for axis in axes]
    names = [[*map(region_name, a.name.tolist())] for a in axes if isinstance(a, ParcelsAxis)]
    if kinds == ["Parcels", "Parcels"]:
        kind = "fisher-z" if has_capped_diagonal(values) else None
        return Record(values, names[1], names[0], kind)
    if sorted(kinds) == ["Parcels", "Series"]:
        return Record(values if kinds[0] == "Series" else values.T, names[0], kind="timeseries")
    if "BrainModel" in kinds:
        raise InputError(_DENSE)
    raise InputError(f"The file holds {' by '.join(kinds).lower()}, and is no .ptseries or .pconn.")


class CiftiWriter(FileWriter):
    """A .pconn.nii file for each scan, with the parcels of the file that it was read from."""

    suffix = ".pconn.nii"
    cell_bytes = 8
    _last: tuple[bytes, bytes | None] | None = None  # an input's axes as XML, and their header

    def check(self) -> None:
        """Require CIFTI input, of which at least one file has all of the study's regions."""
        start = "The format cifti takes its parcels from the input"
        if other := next((s for s in self.sources if s and not _is_cifti(Path(s))), None):
            raise InputError(f"{start}, and {other} is not a CIFTI file. Choose another format.")
        if self.regions and self._complete_header is None:
            raise InputError(f"{start}, and no file has all regions. Drop those that some lack.")

    def encoder(self, row: int) -> Encoder:
        header = self._header(self.sources[row]) or self._complete_header
        assert header is not None  # by `check`
        return partial(_with_header, header)

    @cached_property
    def _complete_header(self) -> bytes | None:
        """The first header with all regions. It serves the scans that lack a parcel."""
        return next(filter(None, map(self._header, self.sources)), None)

    def _header(self, source: str) -> bytes | None:
        """Return all that precedes the numbers in a scan's file, or None if it lacks a parcel."""
        with naming(source), explaining_damage("CIFTI file"):
            content = read_bytes(Path(source))
            # nibabel is slow with this XML, which is nearly always the same in every file.
            axes = content[content.find(b"CIFTI_INDEX_TYPE_PARCELS") : content.find(b"</CIFTI>")]
            if self._last is None or self._last[0] != axes:
                self._last = axes, self._new_header(content)
        return self._last[1]

    def _new_header(self, content: bytes) -> bytes | None:
        """Build the output's header from an input file, or return None if that lacks a region."""
        source: Any = Cifti2Image.from_bytes(content)
        axes = map(source.header.get_axis, range(source.ndim))
        parcels: Any = [axis for axis in axes if isinstance(axis, ParcelsAxis)][-1]
        assert self.locate is not None
        places = self.locate([*map(region_name, parcels.name.tolist())])
        if (places < 0).any():
            return None
        values = np.zeros((len(places), len(places)))
        image: Any = Cifti2Image(values, (parcels[places], parcels[places]))
        image.nifti_header.set_intent("ConnParcels", name="ConnParcels")
        return bytes(image.to_bytes()[: -values.nbytes])


def _with_header(header: bytes, matrix: Floats) -> bytes:
    return header + np.asarray(matrix, float).tobytes("F")


def _is_cifti(path: Path) -> bool:
    """Tell from its name or its header whether a file is CIFTI."""
    return bool(_SUFFIX.search(path.name) or Cifti2Image.path_maybe_image(path)[0])
