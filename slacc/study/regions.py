"""Match each file's regions to the study's, and describe them by name, network and position.

Regions are matched by name wherever the files have names, and otherwise by position.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._utils import Integers
from slacc.checking import flag, holding
from slacc.exceptions import InputError, listed, naming
from slacc.formats.atlas_table import AtlasTable
from slacc.formats.record import counting, label_value, only_counts, region_name
from slacc.formats.tables import find_column, folded, is_numeric, one_spelling, typed
from slacc.options import ReadingOptions
from slacc.study.scans import Scan

_AXES = ["x", "y", "z"]
_IMAGE = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_NETWORKS = ("network", "network_label", "network label", "community_yeo", "community")  # XCP-D


@dataclass(frozen=True)
class RegionSet:
    """The regions of a study, in order.

    Attributes
    ----------
    in_files : list of str
        The regions that the files hold.
    dropped : list of str
        The regions that are left out.
    named : bool
        Whether the regions have names. If not, `in_files` numbers the columns from 1.
    ids : list of str
        The atlas's id for each of `in_files`, if a table of region names was given.
    aliases : dict of str to str
        That table's other names for the regions, each with the name that is used here.
    positions : list of lists of float
        The centre of each of `in_files` in millimetres, if they were parcellated from images.
    """

    in_files: list[str]
    dropped: list[str]
    named: bool
    ids: list[str] = field(default_factory=list)
    aliases: dict[str, str] = field(default_factory=dict)
    positions: list[list[float]] = field(default_factory=list)

    @classmethod
    def commonest(cls, scans: Sequence[Scan], options: ReadingOptions) -> "RegionSet":
        """Take the regions that most scans have, and apply the options that name or drop them.

        With `missing="keep"`, the regions that only some scans have are added.
        """
        layouts = Counter(tuple(scan.regions) for scan in scans if scan.regions)
        count = Counter(len(scan.silent) for scan in scans).most_common(1)[0][0]
        names = list(layouts.most_common(1)[0][0]) if layouts else counting(count, 1)
        if options.missing == "keep" and layouts:
            names = _union_of_regions(layouts)
        dropped = [region_name(str(name)) for name in options.drop_regions]
        ids: list[str] = []
        aliases: dict[str, str] = {}
        if options.region_names:
            labels = names
            with naming(options.region_names):
                table = _table_of_names(options, len(labels))
                ids, names = _find_in_atlas(labels, table, dropped, options)
            aliases = table.other_names()
            if not only_counts(labels):
                triples = zip(labels, ids, names, strict=True)
                aliases |= {label: name for label, i, name in triples if label not in (i, name)}
        known = set(names).union(*(() if ids else layouts))
        dropped = [name if name in known else aliases.get(name, name) for name in dropped]
        dropped = [name if name in known else _by_number(name, names, ids) for name in dropped]
        regions = cls(names, dropped, bool(layouts or ids), ids, aliases)
        if len(regions.kept) < 3:
            raise InputError(f"At least 3 regions are needed, but there are {len(regions.kept)}.")
        if options.stated_kind == "image" and options.atlas:
            with holding():  # Reading the images has reported what is odd about the atlas.
                centres = _centres(options.atlas, regions)
            return replace(regions, positions=centres.to_numpy().tolist())
        return regions

    def renamed(self, scans: Mapping[str, Scan], options: ReadingOptions) -> dict[str, Scan]:
        """Name the regions of new scans by the table `region_names`, to match them to a model's."""
        by_value = self.named and all(label_value(name).isdecimal() for name in self.in_files)

        @cache
        def names_of(count: int, labels: tuple[str, ...]) -> list[str]:
            table = _table_of_names(options, len(self.in_files))
            if labels and (by_value or set(labels) <= set(self.in_files) - set(table.ids)):
                return [*labels]  # The model knows the regions by these very labels.
            if not labels and count == len(self.kept) < len(table.names) == len(self.in_files):
                return [name for name in table.names if name not in self.dropped]
            own = [*labels] or counting(count, 1)
            ids, names = _find_in_atlas(own, table, self.dropped, options)
            return ids if by_value else names

        with naming(options.region_names):
            return {
                name: replace(scan, regions=names_of(len(scan.silent), (*(scan.regions or ()),)))
                for name, scan in scans.items()
            }

    @cached_property
    def kept(self) -> list[str]:
        """The regions that are not dropped."""
        return [name for name in self.in_files if name not in self.dropped]

    def places(self, names: list[str] | None, count: int, orders_differ: bool = False) -> Integers:
        """Find each kept region among a scan's `count` regions, or give -1 if it is absent.

        If `orders_differ`, a scan without names is refused, because its order cannot be known.
        """
        usual = names == self.in_files or (names is None and not orders_differ)
        if usual and count == len(self.in_files) and not self.dropped:
            return np.arange(count)
        if names is None or not self.named:
            if orders_differ:
                raise InputError("The regions have no names, and the other files' orders differ.")
            if names and not only_counts(names):
                flag(
                    "reading",
                    "The model has no names for its regions, so those of the files are not used. "
                    "The regions are taken to be in the order of the model's training files.",
                )
            names = self.kept if count == len(self.kept) else self.in_files
        elif names != self.in_files and not set(names) <= set(self.in_files):
            names = self._translated(names)
        # A header that only counts the columns cannot show which region was left out.
        counts_up = names != self.kept and only_counts(names)
        if count != len(names) or (counts_up and count != len(self.in_files)):
            raise InputError(
                f"The file has {count} regions where {len(self.in_files)} are expected, and no "
                "names to match them by. If it is saved the other way round, set --orientation."
            )
        place = {name.casefold(): i for i, name in enumerate(names)}
        place |= {name: i for i, name in enumerate(names)}
        places = np.array([place.get(name, place.get(name.casefold(), -1)) for name in self.kept])
        allowed = {name.casefold() for name in [*self.in_files, *self.dropped]}
        if unexpected := [name for name in names if name.casefold() not in allowed]:
            absent = listed(np.array(self.kept)[places < 0]) or "none"
            raise InputError(
                f"The file has the unexpected region {listed(unexpected)}, and lacks {absent}."
            )
        return places

    def _translated(self, names: list[str]) -> list[str]:
        """Translate a file's labels, such as an atlas's ids, to the study's names."""
        if not only_counts(names):
            name_of = {label_value(name): name for name in self.in_files}
            if self.ids:
                name_of |= dict(zip(map(label_value, self.ids), self.in_files, strict=True))
            name_of |= self.aliases | {name: name for name in self.in_files}
            found = [name_of.get(name) or name_of.get(label_value(name), "") for name in names]
            if all(found) and len(set(found)) == len(found):
                return found
        elif not self.ids and names == [*map(label_value, self.in_files)]:
            return self.in_files
        by_place = only_counts(names) and (self.ids or only_counts(self.in_files))
        return self.in_files if by_place and len(names) == len(self.in_files) else names


def blank_regions(regions: Sequence[str]) -> pd.DataFrame:
    """Make a table of the regions, with empty columns for the network and x, y and z."""
    index = pd.Index(regions, name="region")
    return pd.DataFrame({"name": regions, "network": "", **dict.fromkeys(_AXES, np.nan)}, index)


def with_table(regions: pd.DataFrame, path: Path, in_files: Sequence[str] = ()) -> pd.DataFrame:
    """Fill in the regions' names, networks and positions from the user's table at `path`.

    That table must list every region, and may have any of the columns. `in_files` has the regions
    of the study's files, with those that were dropped.
    """
    regions = regions.copy()
    with naming(path):
        table = AtlasTable(path, count=len(in_files))
        rows = table.rows_of(regions.index.tolist())
        order = table.rows_in_order()
        is_counting = only_counts([*in_files]) and not {*in_files} <= {*table.names}
        if is_counting and len(order) == len(in_files):  # The columns follow the indices' order.
            rows = [order[in_files.index(name)] for name in regions.index]
        if missing := [name for name, row in zip(regions.index, rows, strict=True) if row is None]:
            raise InputError(f"The table does not list the region {listed(missing)} exactly once.")
        cells = table.cells.iloc[rows].set_axis(regions.index)
        if column := find_column(cells, "name", "label"):
            regions["name"] = cells[column]
        if column := find_column(cells, *_NETWORKS):
            regions["network"] = one_spelling(cells[column].replace({"n/a": ""}))
        for column in filter(None, (find_column(cells, axis) for axis in _AXES)):
            if len(text := cells[column][~cells[column].map(is_numeric)]):
                raise InputError(
                    f"The column {column!r} must hold numbers, but has {listed(text, 3)} for "
                    f"the region {listed(text.index, 3)}."
                )
            regions[folded(column)] = typed(cells[column], cells)
    return regions


def with_atlas(regions: pd.DataFrame, path: Path, region_set: RegionSet) -> pd.DataFrame:
    """Place each region that an atlas has at its centre there."""
    return regions.assign(**_centres(path, region_set))


def describe_regions(
    region_set: RegionSet, *paths: Path | None, start: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Make the table of the regions' names, networks and positions.

    What the reading has shown is added to the table `start`. Each path is then a table of regions
    or an atlas image, beside which a table of the same name may lie, as in BIDS.
    """
    regions = blank_regions(region_set.kept) if start is None else start
    if region_set.positions:
        regions = regions.assign(**pd.DataFrame(region_set.positions, region_set.in_files, _AXES))
    for path in filter(None, paths):
        if not _IMAGE.search(path.name):
            regions = with_table(regions, path, region_set.in_files)
            continue
        regions = with_atlas(regions, path, region_set)
        if len(absent := regions.index[regions["x"].isna()]):
            raise InputError(
                f"The atlas {path} has no label for the region {listed(absent, 3)}. Give the "
                "files' own atlas, and its table of indices and names as --region-names."
            )
        beside = path.with_name(_IMAGE.sub(".tsv", path.name))
        with suppress(InputError):  # Nobody asked for this table, so it need not exist or fit.
            regions = with_table(regions, beside, region_set.in_files)
    return regions


def _centres(path: Path, region_set: RegionSet) -> pd.DataFrame:
    """Find the centre of each of the files' regions in an atlas, or NaN if it has no such label."""
    from slacc.study.images import read_atlas  # SciPy is slow to import

    atlas = read_atlas(path)
    centres = pd.DataFrame(atlas.centroids().round(1), atlas.regions.astype(str), _AXES)
    labels = [*map(label_value, region_set.ids or region_set.in_files)]
    if not region_set.ids and only_counts(labels):  # Tools write the regions in the labels' order.
        labels = centres.index.tolist() if len(labels) == len(centres) else [""] * len(labels)
    return centres.reindex(labels).set_axis(region_set.in_files)


def _table_of_names(options: ReadingOptions, count: int) -> AtlasTable:
    """Read the table `region_names`. The background is never a region of an image."""
    count = 0 if options.stated_kind == "image" else count
    table = AtlasTable(Path(str(options.region_names)), options.encoding, count)
    table.check_names()
    return table


def _find_in_atlas(
    labels: list[str], table: AtlasTable, dropped: list[str], options: ReadingOptions
) -> tuple[list[str], list[str]]:
    """Find the ids and names of the files' regions in an atlas's table.

    A region that is `dropped` needs no row there. An image's `labels` are label values, while
    those of another file may only count its columns.
    """
    of_images = options.stated_kind == "image"
    size = len(table.ids)
    rows = table.rows_of(labels)
    is_counting = only_counts(labels) and not set(labels) <= set(table.names)
    if is_counting and (not of_images or ("0" in table.ids and size == len(labels))):
        if len(labels) != size:
            raise InputError(f"The table lists {size} regions, but the files have {len(labels)}.")
        rows = [*table.rows_in_order()]
    # Without its last label, an atlas also fits a list that begins with the background.
    if of_images and table.counts_from_1 and str(size) not in labels:
        raise InputError(
            f"The list has {size} names for {len(labels)} labels. If the first is the "
            "background, name it Background. Otherwise give each name its index."
        )
    pairs = [*zip(labels, rows, strict=True)]
    if needed := [label for label, row in pairs if row is None and label not in dropped]:
        raise InputError(
            f"The table does not list the region {listed(needed)}. Add it there, or leave it "
            "out with --drop-region."
        )
    ids = [label if row is None else table.ids[row] for label, row in pairs]
    if len(set(ids)) < len(ids):
        raise InputError("Two of the files' regions stand for one region of the table.")
    return ids, [label if row is None else table.names[row] for label, row in pairs]


def _by_number(number: str, names: list[str], ids: list[str]) -> str:
    """Find the region to drop by its label value, or where there are none by its place from 1."""
    values = [*map(label_value, ids or names)]
    if label_value(number) in values:
        return names[values.index(label_value(number))]
    problem = f"The region to drop, {number!r}, is not among {listed(names)}."
    if number not in counting(len(names), 1):
        raise InputError(problem)
    name = names[int(number) - 1]
    if any(map(str.isdecimal, values)):
        hint = f"The regions have label values, and the one in that place is {name!r}."
        raise InputError(f"{problem} {hint}")
    flag("reading", f"The region to drop, {number}, is taken to be {name!r}, by its place.")
    return name


def _union_of_regions(layouts: Counter[tuple[str, ...]]) -> list[str]:
    """Join the files' lists of regions. A new region goes after the one before it in its file."""
    (first, _), *others = layouts.most_common()
    names = list(first)
    for layout, _ in others:
        known = {name.casefold(): name for name in names}
        new = [name for name in layout if name.casefold() not in known]
        if not new or len(new) > len(layout) / 2 or only_counts([*layout]):
            continue  # another atlas, or no names to go by: `places` will say so
        place = 0
        for name in layout:
            if name in new:
                names.insert(place, name)
            place = names.index(known.get(name.casefold(), name)) + 1
        # Two scans may lack different regions. A name in the very place of another is suspect.
        own = {name.casefold() for name in layout}
        lost = [name for name in first if name.casefold() not in own]
        for name in new:
            rivals = [each for each in first[layout.index(name) :][:1] if each in lost]
            rivals += [each for each in lost if _letters(each) == _letters(name)]
            if rivals and not all(label_value(each).isdecimal() for each in (name, *rivals)):
                flag(
                    "regions",
                    f"Some files have the region {name!r} and lack {rivals[0]!r}. If those are one "
                    "region, give it one name.",
                )
    return names


def _letters(name: str) -> str:
    """Drop a name's punctuation and letter case."""
    return "".join(filter(str.isalnum, name.casefold()))
