"""What is known of each region beyond its id: a name, a network and a position."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from slacc.exceptions import InputError, listed, naming
from slacc.formats.atlas_table import KEYS, OTHER_NAMES, read_atlas_table
from slacc.formats.record import counting, label_value, region_name
from slacc.formats.tables import find_column, typed
from slacc.formats.text import is_missing

_TEXT, _AXES = ("name", "network"), ("x", "y", "z")
_ALSO = {
    "name": ["label"],
    "network": ["network_label", "network label", "community_yeo", "community"],
}  # XCP-D's


def blank_regions(regions: Sequence[str]) -> pd.DataFrame:
    """Indexed by region, with the columns name, network, x, y and z."""
    index = pd.Index(regions, name="region")
    return pd.DataFrame({"name": regions, "network": "", **dict.fromkeys(_AXES, np.nan)}, index)


def with_table(regions: pd.DataFrame, path: Path, in_files: Sequence[str] = ()) -> pd.DataFrame:
    """Take over whichever of the columns the table has. It must list every region."""
    with naming(path):
        table = read_atlas_table(path)
        candidates = _candidates(table, regions.index, [*in_files])
        ids = max(candidates, key=lambda column: column.isin(regions.index).sum())
        if missing := regions.index.difference(pd.Index(ids)).tolist():
            raise InputError(f"it does not list the region {listed(missing)}")
        if (twice := ids.duplicated()).any():
            raise InputError(f"it lists the region {listed(ids[twice])} more than once")
        table, regions = table.set_axis(pd.Index(ids)).loc[regions.index], regions.copy()
        for name in (*_TEXT, *_AXES):
            if column := find_column(table, name, *_ALSO.get(name, ())):
                regions[name] = table[column] if name in _TEXT else typed(table[column], table)
                if name == "network":
                    regions[name] = regions[name].replace({"n/a": ""})
                if name in _AXES and regions[name].dtype != float:
                    raise InputError(f"the column {column!r} must hold numbers")
    return regions


def _candidates(table: pd.DataFrame, regions: pd.Index, in_files: list[str]) -> list[pd.Series]:
    """List the columns by which the files may name their regions, spelled as the files do."""
    keys = [key for name in KEYS if (key := find_column(table, name))]
    columns = [_as_in(table[key].map(region_name), in_files) for key in keys]
    names = table[find_column(table, "name", "label") or keys[0]]
    for name in OTHER_NAMES:
        if key := find_column(table, name):
            columns.append(table[key].mask(table[key].map(is_missing), names).map(region_name))
    # AFNI writes the label 5 as 005, and CONN puts the atlas's name and a full stop before a name.
    spelled = {region.partition(".")[2]: region for region in regions if "." in region}
    spelled |= {label_value(region): region for region in regions}
    return columns + [column.map(lambda cell: spelled.get(cell, cell)) for column in columns]


def _as_in(ids: pd.Series, in_files: list[str]) -> pd.Series:
    """One of the two may count from 0, and the other from 1."""
    numberings = [counting(len(in_files), start) for start in (0, 1)]
    if in_files in numberings and ids.tolist() in numberings:
        return pd.Series(in_files, ids.index)
    return ids


def with_atlas(regions: pd.DataFrame, path: Path, ids: Mapping[str, str]) -> pd.DataFrame:
    """Place each region at the centroid of its label. `ids` has the labels of named regions."""
    from slacc.study.images import read_atlas  # nilearn is slow to import

    atlas = read_atlas(path)
    centroids = pd.DataFrame(atlas.centroids().round(1), atlas.regions.astype(str), list(_AXES))
    centroids = centroids.rename(index={label: name for name, label in ids.items()})
    return regions.assign(**{axis: centroids[axis] for axis in _AXES})
