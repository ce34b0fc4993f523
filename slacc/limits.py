"""Sizes beyond which input is refused at once, all far above real use."""

from slacc.exceptions import InputError

REGIONS = 2_000
SUBJECTS = 200_000
SITES = 1_000
TIME_POINTS = 100_000
LABELS = REGIONS**2  # in one list, which may name every edge
FORMULA_CHARACTERS = 2_000
DESIGN_COLUMNS = 500
FILE_BYTES = 256 * 2**20  # a table, series or matrix, after any decompression
VALUES = FILE_BYTES // 8  # in one scan, however few bytes each is saved in
CELLS = FILE_BYTES // 2  # in a table: the most that a text file with complete rows can hold
STACK_BYTES = 2**30  # everyone in one file, unless that is .npy
ATLAS_TABLE_BYTES = 16 * 2**20
ATLAS_TABLE_LINES = 100_000  # a colour table lists far more regions than any one atlas has
VOLUME_BYTES = 2**30  # an atlas or a mask, with 4 bytes for each voxel
IMAGE_BYTES = 32 * 2**30  # an image, after decompression
MODEL_BYTES = 32 * 2**30


def check(count: int, limit: int, unit: str, owner: object) -> None:
    if count > limit:
        raise InputError(f"{owner} has {count:,} {unit}; the limit is {limit:,}.")
