"""From the rows of a subjects table to a row for each scan, with its name and its files."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from slacc.errors import InputError, collecting, listed, naming
from slacc.formats import fmriprep
from slacc.study.options import ReadingOptions
from slacc.study.paths import PREFIXES, bare, beside_table, from_cell, from_pattern
from slacc.study.roster import REPEATS


def list_scans(
    table: pd.DataFrame,
    columns: Mapping[str, str],
    folder: Path,
    options: ReadingOptions,
    problems: list[str],
) -> pd.DataFrame:
    """Indexed by the scans' names. `row` says where each is in `table`.

    `columns` gives the table's column for each role. A path with a problem is left empty.
    """
    patterns = {"path": options.path_pattern, "confounds": options.confounds_pattern}
    for role, pattern in patterns.items():
        if pattern is not None and "{subject}" not in pattern:
            raise InputError(f"The {role} pattern {pattern!r} must contain {{subject}}.")
    patterns["mask"] = options.mask_pattern  # one mask may serve everyone
    cells = pd.DataFrame({role: table[column] for role, column in columns.items()})
    keys = [key for key in PREFIXES if key in cells]
    for key in keys[1:]:
        cells[key] = cells[key].replace({"n/a": ""})

    stack = options.stack and beside_table(folder, options.stack)

    def locate(role: str, row: Mapping[str, str], known: list[str]) -> list[dict[str, str]]:
        with collecting(problems), naming(f"Subject {row['subject']!r}"):
            if role == "path" and stack:
                return [{"path": stack}]
            if (pattern := patterns[role]) is not None:
                return from_pattern(folder, pattern, {key: row.get(key, "") for key in known})
            return [{"path": from_cell(folder, row[role], role) if role in row else ""}]
        return [{"path": ""}]

    scans = []
    for number, row in _distinct(cells, keys, problems).to_dict("index").items():
        for found in locate("path", row, keys):
            scan = row | found
            for role in ("confounds", "mask"):
                scan[role] = locate(role, scan, [*PREFIXES])[0]["path"]
                if role == "mask" or options.confound_columns or options.confound_strategy:
                    scan[role] = scan[role] or fmriprep.beside(scan["path"], role)
            scans.append(scan | {"row": number})
    listing = pd.DataFrame(scans, columns=["subject", *REPEATS, *patterns, "row"], dtype=object)
    listing = listing.where(listing.notna(), "")
    names = _names(listing) if listing["subject"].duplicated().any() else listing["subject"]
    if names.duplicated().any():
        raise InputError(f"Two scans would both be named {listed(names[names.duplicated()])}.")
    return listing.rename(columns={"subject": "person"}).set_axis(pd.Index(names))


def _distinct(cells: pd.DataFrame, keys: list[str], problems: list[str]) -> pd.DataFrame:
    ids = cells["subject"]
    if (blank := ids == "").any():
        problems.append(f"The subject id is missing in data row {listed(ids.index[blank] + 1)}.")
    if (twice := _names(cells[keys]).duplicated() & ~blank).any():
        problems.append(
            f"Subject {listed(ids[twice].unique(), 50)} is listed more than once. If these are "
            "repeated scans, tell them apart in a column named session or run."
        )
    return cells[~(blank | twice)]


def _names(scans: pd.DataFrame) -> pd.Series:
    names = scans["subject"]
    for key in (key for key in REPEATS if key in scans):
        entities = [label and f"_{PREFIXES[key]}{bare(key, label)}" for label in scans[key]]
        names = names + pd.Series(entities, scans.index, dtype=object)
    return names
