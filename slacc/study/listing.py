"""From the rows of a subjects table to a row for each scan, with its name and its files."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from slacc.exceptions import InputError, Problem, listed
from slacc.formats import nifti
from slacc.formats.tables import find_column
from slacc.options import ReadingOptions
from slacc.study.paths import (
    ALIASES,
    ENTITIES,
    PREFIXES,
    NoFileError,
    Pattern,
    bare,
    beside_table,
    entity_named,
    from_cell,
    placeholders,
)
from slacc.study.roster import FILES, NO_FILE, NO_ID, REPEATS

# A column with one of these names is more often a covariate than an entity.
_ORDINARY_WORDS = ("cohort", "sample", "scale", "label", "model", "feature", "stat", "desc")
_REPEATED = "id is repeated"

Scan = dict[str, str]  # a scan's labels and files, as text


def entity_columns(table: pd.DataFrame, roles: Mapping[str, str], pattern: str) -> dict[str, str]:
    """Find the table's column for each entity that is in the pattern or tells scans apart.

    Any other column with an entity's name is a covariate. `roles` has the columns that are taken.
    """
    columns = {}
    for key in ENTITIES:
        column = find_column(table, key, *(name for name in ALIASES if ALIASES[name] == key))
        if column is None or column in roles.values():
            continue
        if key in REPEATS or not any("/" in cell for cell in table[column] if cell != "n/a"):
            columns[key] = column  # a column `dir` may also hold folders

    in_pattern = {entity_named(name) for name in placeholders(pattern)}
    in_pattern -= {key for key in _ORDINARY_WORDS if f"{key}-{{" not in pattern}
    rows = table[table[roles["subject"]] != ""]
    repeats = REPEATS if rows[roles["subject"]].duplicated().any() else ()
    found = {key: column for key, column in columns.items() if key in in_pattern or key in repeats}

    # Sessions and runs come first: where they are enough, the scans' names have nothing else.
    telling = [roles["subject"], *found.values()]
    distinct = len(rows[telling].drop_duplicates())
    for key, column in columns.items():
        if key in found or key in _ORDINARY_WORDS:
            continue
        if len(rows[[*telling, column]].drop_duplicates()) > distinct:
            found[key] = column
    return found


def list_scans(
    table: pd.DataFrame,
    columns: Mapping[str, str],
    folder: Path,
    options: ReadingOptions,
    problems: list[str],
) -> pd.DataFrame:
    """List the scans, indexed by their names. Every row of `table` gives at least one.

    `columns` has the table's column for each role. In the result, `row` says where a scan is in
    `table`, and a row with a blank or repeated id has a `reason`. A path that cannot be found is
    left empty, and why is added to `problems`.
    """
    cells = pd.DataFrame({role: table[column] for role, column in columns.items()})
    for key in (key for key in ENTITIES if key in cells):
        cells[key] = cells[key].replace({"n/a": ""})
    finder = _Finder(table, columns, folder, options)

    scans: list[Scan] = []
    faults: list[tuple[int, str, str]] = []  # a place in `scans`, a detail and a cause
    seen = set()
    rows: list[Scan] = cells.to_dict("records")
    for number, row in enumerate(rows):
        row["row"] = str(number)
        if not row["subject"] or (name := _name(row)) in seen:
            reason = _REPEATED if row["subject"] else NO_ID
            scans.append(row | dict.fromkeys(FILES, "") | {"reason": reason})
            continue
        seen.add(name)
        for scan, errors in finder.scans_of(row):
            faults += [(len(scans), detail, cause) for detail, cause in errors]
            scans.append(scan)

    names = _names(scans)
    problems += _problems_with_ids(scans, names)
    problems += [Problem.of_scan(names[i], detail, cause=cause) for i, detail, cause in faults]
    fields = ["subject", *REPEATS, *FILES, "row", "reason"]
    present = {key for scan in scans for key in scan}
    fields += [key for key in ENTITIES if key in present and key not in fields]
    values = [[scan.get(key, "") for key in fields] for scan in scans]
    listing = pd.DataFrame(values, index=pd.Index(names), columns=fields, dtype=object)
    return listing.rename(columns={"subject": "person"})


class _Finder:
    """Finds the files of each row of a table."""

    def __init__(
        self, table: pd.DataFrame, columns: Mapping[str, str], folder: Path, options: ReadingOptions
    ) -> None:
        self.folder = folder
        self.stack = options.stack and beside_table(folder, options.stack)
        self.needs_confounds = bool(options.confound_columns or options.confound_strategy)
        self.cells: dict[str, list[str]] = {}  # of the columns that stand in a pattern
        self.patterns: dict[str, Pattern] = {}
        texts = (options.path_pattern, options.confounds_pattern, options.mask_pattern)
        for role, text in zip(FILES, texts, strict=True):
            if text is None:
                continue
            for name in placeholders(text):
                key = entity_named(name)
                is_label = key == "subject" or key in REPEATS or key in columns
                if name == "participant_id" and columns["subject"].casefold() != name:
                    is_label = False
                if not is_label and (column := find_column(table, name)):
                    self.cells[name] = table[column].tolist()
            pattern = self.patterns[role] = Pattern(folder, text, self.cells)
            # One mask may serve everyone.
            if role != "mask" and "subject" not in pattern.entities and not pattern.columns:
                raise InputError(
                    f"The {role} pattern {text!r} must contain {{subject}}, or another column of "
                    f"the table in braces. The columns are {listed(table.columns, 30)}."
                )

    def scans_of(self, row: Scan) -> list[tuple[Scan, list[tuple[str, str]]]]:
        """Return each of a row's scans, with the detail and cause of each of its problems."""
        try:
            found = [{"path": self.stack}] if self.stack else self._find("path", row)
        except InputError as error:
            cause = NO_FILE if isinstance(error, NoFileError) else "several files, or a bad name"
            return [(row | dict.fromkeys(FILES, ""), [(str(error), cause)])]
        return [self._with_companions(row | each) for each in found]

    def _with_companions(self, scan: Scan) -> tuple[Scan, list[tuple[str, str]]]:
        errors = []
        for role in ("confounds", "mask"):
            try:
                scan[role] = self._find(role, dict.fromkeys(REPEATS, "") | scan)[0]["path"]
            except InputError as error:
                scan[role] = ""
                errors.append((str(error), f"no single {role} file"))
            if role == "mask" or self.needs_confounds:
                scan[role] = scan[role] or nifti.fmriprep_file(scan["path"], role)
        return scan, errors

    def _find(self, role: str, scan: Scan) -> list[Scan]:
        if role not in self.patterns:
            return [{"path": from_cell(self.folder, scan[role], role) if role in scan else ""}]
        pattern = self.patterns[role]
        known = {key: label for key, label in scan.items() if key in PREFIXES}
        if role != "path":  # what the scan's own name lacks, its other files' names lack too
            known = dict.fromkeys(pattern.entities, "") | known
        return pattern.find(known, {n: self.cells[n][int(scan["row"])] for n in pattern.columns})


def _name(scan: Scan) -> str:
    labels = [f"_{PREFIXES[key]}{bare(key, scan[key])}" for key in ENTITIES if scan.get(key)]
    return scan["subject"] + "".join(labels)


def _names(scans: list[Scan]) -> list[str]:
    """Name the scans by their ids alone if everyone has one scan, and otherwise with entities."""
    ids = [scan["subject"] for scan in scans if "reason" not in scan]
    repeated = len(set(ids)) < len(ids)
    names = []
    for scan in scans:
        name = _name(scan) if repeated else scan["subject"]
        if "reason" in scan:
            place = f"data row {int(scan['row']) + 1}"
            name = f"{name} ({place})" if scan["subject"] else place
        names.append(name)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two scans would both be named {listed(twice)}.")
    return names


def _problems_with_ids(scans: list[Scan], names: list[str]) -> list[str]:
    problems: list[str] = [
        Problem(f"The subject id is missing in {name}.", name, NO_ID, detail=NO_ID)
        for scan, name in zip(scans, names, strict=True)
        if scan.get("reason") == NO_ID
    ]
    # Which of two rows is right cannot be told, so this is an error even with `skip_incomplete`.
    twice = dict.fromkeys(scan["subject"] for scan in scans if scan.get("reason") == _REPEATED)
    if twice:
        problems.append(
            f"Subject {listed(twice, 50)} is listed more than once. If these are repeated scans, "
            "tell them apart in a column named session, run, task, acq or dir."
        )
    return problems
