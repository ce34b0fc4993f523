"""The largest inputs that slacc accepts, and the reading of a file within them.

Each limit is far above the needs of a real study. A larger input is refused early, before it can
fill the memory.
"""

import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from slacc.exceptions import InputError, Problem

NO_FILE = "file unavailable"  # the cause of the problem that a file does not exist

REGIONS = 2_000
SUBJECTS = 200_000
SITES = 1_000
TIME_POINTS = 100_000
LABELS = REGIONS**2  # in one list, which may have a label for every edge
LINES = LABELS + 100_000  # of one scan's text, which may list every edge in both directions
TABLE_LINES = 1_100_000  # of a table or a sheet, since Excel may save a whole sheet of empty rows
NESTING = 100  # of MATLAB's cells and structures, through which the libraries recurse in C
FORMULA_CHARACTERS = 2_000
DESIGN_COLUMNS = 500
PERMUTATIONS = 100_000
FILE_BYTES = 256 * 2**20  # a table, series or matrix, after any decompression
VALUES = FILE_BYTES // 8  # in one scan, whatever their data type
CELLS = FILE_BYTES // 2  # in a table: the most that a text file with complete rows can hold
STACK_BYTES = 2**30  # a file with all the scans, unless it is mapped or read by rows
MATLAB_VARIABLE_BYTES = 2**31  # what MATLAB loads from a file of version 5 to 7
MATLAB_STACK_BYTES = MATLAB_VARIABLE_BYTES + FILE_BYTES  # such a variable, and its labels
ATLAS_TABLE_BYTES = 16 * 2**20
ATLAS_TABLE_LINES = 100_000  # a colour table lists far more regions than any one atlas has
VOLUME_BYTES = 2**30  # an atlas or a mask, with 4 bytes for each voxel
IMAGE_BYTES = 32 * 2**30  # an image, after decompression
MODEL_BYTES = 32 * 2**30


def check(count: int, limit: int, unit: str, owner: object) -> None:
    """Raise an error if a count is over its limit.

    The message reads "<owner> has <count> <unit>; the limit is <limit>."
    """
    if count > limit:
        raise InputError(f"{owner} has {count:,} {unit}; the limit is {limit:,}.")


def check_file(path: Path, limit: int = FILE_BYTES) -> None:
    """Raise an error unless the path is a file of at most `limit` bytes."""
    if not path.exists():
        raise InputError(Problem("There is no such file", cause=NO_FILE))
    if not path.is_file():
        raise InputError("This is not a file.")
    check(path.stat().st_size, limit, "bytes", "The file")


def check_unpacked(size: int, limit: int) -> None:
    """Raise an error if the bytes that a file is known to unpack to are over the limit."""
    check(size, limit, "bytes or more", "When decompressed, the file")


def read_bytes(path: Path, limit: int = FILE_BYTES) -> bytes:
    """Read a file of at most `limit` bytes, and decompress it if it is gzipped."""
    check_file(path, limit)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        with explaining_damage("gzip file"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
        check_unpacked(len(content), limit)
    if not content or content.isspace():
        raise InputError("The file is empty.")
    return content


@contextmanager
def explaining_damage(what: str = "array of numbers") -> Iterator[None]:
    """Turn a library's error on a damaged file into a message that says `what` was expected."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError("There is not enough memory to read the file.") from None
    except Exception as error:  # the libraries raise many kinds on a damaged file
        raise InputError(f"The file is not a readable {what} ({error}).") from None
