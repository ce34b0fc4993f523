"""What every format's reader returns."""

from dataclasses import dataclass

from slacc.arrays import Floats
from slacc.formats.result_tables import unescape


@dataclass(frozen=True)
class Record:
    values: Floats  # 2D, with NaN where a value is missing
    columns: list[str] | None = None
    rows: list[str] | None = None


def region_name(label: object) -> str:
    """Without the # that C-PAC puts before a label."""
    return unescape(str(label)).lstrip("#").strip()
