"""giga_connectome's tables, whose header counts from 0 where its atlases count from 1."""

import re
from dataclasses import replace
from pathlib import Path

from slacc.formats.record import Record, counting

_NAME = re.compile(r"_(relmat|timeseries)\.tsv(\.gz)?$")


def claims(path: Path, record: Record) -> bool:
    header = record.columns or []
    return bool(_NAME.search(path.name) and header) and header == counting(len(header), 0)


def read(record: Record) -> Record:
    names = counting(record.values.shape[1], 1)
    rows = names if record.rows == record.columns else record.rows
    return replace(record, columns=names, rows=rows, renumbered=True)
