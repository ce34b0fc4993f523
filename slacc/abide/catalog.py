"""The files that an ABIDE source holds, and how to tell that each came whole."""

import gzip
import re
import zlib
from pathlib import Path

from slacc.abide.download import Source, UnavailableError
from slacc.abide.harvard_oxford import read_labels
from slacc.exceptions import InputError, listed
from slacc.formats.record import check_file, read_bytes
from slacc.formats.registry import read_record
from slacc.formats.tables import read_table
from slacc.limits import IMAGE_BYTES

PHENOTYPES = "Phenotypic_V1_0b_preprocessed1.csv"
ATLAS, LABELS = "Resources/ho_roi_atlas.nii.gz", "Resources/ho_labels.csv"
_COLUMNS = ("FILE_ID", "SUB_ID", "SITE_ID", "AGE_AT_SCAN", "SEX", "DX_GROUP", "func_mean_fd")
PATIENCE = 6  # seconds for the first file, so that an unreachable source is reported at once


def file_name(subject: str, pipeline: str, strategy: str, derivative: str) -> str:
    """`derivative` is `rois_<atlas>` or `func_preproc`."""
    suffix = "nii.gz" if derivative == "func_preproc" else "1D"
    return f"Outputs/{pipeline}/{strategy}/{derivative}/{subject}_{derivative}.{suffix}"


def unreachable(source: Source, problem: str) -> InputError:
    return InputError(
        f"The ABIDE data cannot be had from {source.location}\n  ({problem})\n"
        "Set abide.source to a URL or a local folder with the same layout. To try the workflow "
        "offline on synthetic data, run `make demo` or `slacc run --demo`."
    )


def fetch_phenotypes(source: Source) -> Path:
    try:
        return source.fetch(PHENOTYPES, _check_phenotypes, PATIENCE)
    except UnavailableError as error:
        raise unreachable(source, str(error)) from None


def check_labels(path: Path) -> None:
    _check_last_line(path)
    read_labels(path)


def check_series(path: Path) -> None:
    _check_last_line(path)
    if min(read_record(path).values.shape) < 4:
        raise InputError("it is too small to be a time series")


def check_image(path: Path) -> None:
    """Read the compressed stream to its checksum."""
    check_file(path, IMAGE_BYTES)
    try:
        with gzip.open(path) as file:
            if not re.search(rb"n\+[12]\0", file.read(352)):
                raise InputError("it is not a NIfTI image")
            while file.read(2**22):
                pass
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it is not a whole compressed image ({error})") from None


def _check_phenotypes(path: Path) -> None:
    _check_last_line(path)
    if missing := set(_COLUMNS) - set(read_table(path, _COLUMNS)):
        raise InputError(f"it lacks the column {listed(sorted(missing))}")


def _check_last_line(path: Path) -> None:
    if not read_bytes(path).endswith(b"\n"):
        raise InputError("its last line is cut short, or it is not a data file")
