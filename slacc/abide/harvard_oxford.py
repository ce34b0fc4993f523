"""The names and networks of the regions in ABIDE's Harvard-Oxford atlas."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd

from slacc.exceptions import InputError
from slacc.formats.record import read_tsv
from slacc.formats.text import read_cells
from slacc.study.scans import Scan

_NETWORKS = Path(__file__).with_name("ho_networks.tsv")


def with_header(scan: Scan) -> Scan:
    """Some copies of the Harvard-Oxford series lack it. Their columns are the labels, ascending."""
    if scan.regions is None and len(scan.silent) == len(_networks()):
        return replace(scan, regions=_networks().index.tolist())
    return scan


@cache
def _networks() -> pd.Series:
    return read_tsv(_NETWORKS, text=("region", "network")).set_index("region")["network"]


def describe(regions: pd.DataFrame, labels: str | None) -> pd.DataFrame:
    """Give Harvard-Oxford regions their networks and, from the file `labels`, their names."""
    names = read_labels(Path(labels)) if labels else {}
    return regions.assign(
        name=[names.get(region, region) for region in regions.index],
        network=_networks().reindex(regions.index, fill_value=""),
    )


def read_labels(path: Path) -> dict[str, str]:
    """Each region's name by its id. The file is not in the order of the series' columns."""
    rows = read_cells(path, lambda rows: sum(row[0].isdigit() and len(row) == 2 for row in rows))
    labels = {row[0]: row[1] for row in rows if row[0].isdigit() and len(row) == 2}
    if not labels:
        raise InputError("it lists no regions")
    return labels
