"""Read the subjects table and any sessions files, and list each scan with its files and covariates.

A row of the table may stand for several scans, if a path pattern matches several sessions or runs.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from slacc import limits
from slacc._files import on_disk
from slacc.checking import flag
from slacc.exceptions import InputError, Problem, collecting, listed, naming
from slacc.formats.bids import ENTITIES, ENTITY_OF, PREFIXES, bare
from slacc.formats.nifti import fmriprep_file
from slacc.formats.tables import (
    categories,
    find_column,
    is_missing,
    is_numeric,
    one_spelling,
    read_table,
    typed,
    without_codes,
)
from slacc.options import ReadingOptions
from slacc.study.paths import Pattern, placeholders
from slacc.study.scan_table import (
    FILES,
    IMAGE_COLUMNS,
    NO_ID,
    OWN_COLUMNS,
    REPEATS,
    SIGNATURE,
    ScanTable,
)
from slacc.study.vectors import edge_columns

# A column with one of these names is more often a covariate than an entity.
_ORDINARY_WORDS = ("cohort", "sample", "scale", "label", "model", "feature", "stat", "desc")
_REPEATED = "id is repeated"

_Row = dict[str, str]  # a scan's labels and files, and any "problem" in finding them
_Patterns = dict[str, Pattern]  # by the role of their files
_BOOKKEEPING = ("acq_time", "hed")  # the standard's columns that are not covariates

_Visit = tuple[str, str]  # a participant and a session, without their prefixes


def read_subjects(
    path: Path,
    options: ReadingOptions,
    covariates: Sequence[str] | None,
    known_sites: Sequence[str] = (),
    known_levels: Mapping[str, Sequence[str]] | None = None,
    survey: bool = True,
) -> ScanTable:
    """Read the subjects table, and find the files of each scan.

    A problem with some rows is not raised. It is added to the result's `problems`, so that the
    other rows' files are checked in the same run.

    Parameters
    ----------
    path : Path
        The subjects table.
    options : ReadingOptions
        The names of its columns, and the patterns of the files.
    covariates : sequence of str or None
        The columns to read as covariates, or None for all that have no other role.
    known_sites : sequence of str, default=()
        A fitted model's sites. Their spelling is used for labels that differ only slightly.
    known_levels : dict of sequences of str, default=None
        A fitted model's categories for each covariate, which are used in the same way.
    survey : bool, default=True
        Whether to check the headers and confounds of images. A condition may need their columns.
    """
    folder = path.parent
    with naming(path):
        keys = [options.subject_column, "participant_id", SIGNATURE]
        table = read_table(path, keys, options.encoding)
        limits.check(len(table), limits.SUBJECTS, "subjects", "The file")
        is_own = {"subject", "site"} <= set(table) and "slacc" in "".join(table.get(SIGNATURE, ""))
        roles = _role_columns(table, options, is_own)
        if options.stack and _beside_table(folder, options.stack).resolve() == path.resolve():
            table = table.drop(columns=table.columns[edge_columns(tuple(table.columns))])
            if not set(roles.values()) <= set(table):
                raise InputError("The table is also the stack, but its edges have no clear names.")
    patterns = _patterns(table, roles, folder, options)
    cells = pd.DataFrame({role: table[column] for role, column in roles.items()})
    scans, problems = _list_scans(cells, patterns, folder, options)
    table = table.iloc[scans["row"].astype(int).tolist()].set_axis(scans.index)
    table.loc[(scans["reason"] == NO_ID).to_numpy()] = ""  # it may be a total or a footnote
    if "session" not in roles and any(scans["session"]):
        table = _with_sessions(table, scans, folder, options)
    if (site := roles.get("site") or find_column(table, options.site_column)) is None:
        raise InputError(f"{path}: There is no site column {options.site_column!r} in any table.")
    scans["site"] = one_spelling(table[site], known_sites)

    gained = scans[[key for key in ENTITIES if key in scans and any(scans[key])]]
    if options.stated_kind == "image" and (survey or options.where):
        from slacc.study import images  # SciPy is slow to import

        lists_confounds = "confounds" in (*roles, *patterns)
        gained = gained.join(images.survey(scans, options, lists_confounds, problems))
    gained = gained[[name for name in gained if not find_column(table, name)]]
    table = table.drop(columns=[site, *(c for role, c in roles.items() if role not in ENTITIES)])
    table = table.drop(columns=[*OWN_COLUMNS] if is_own else [], errors="ignore")
    names = covariates
    if names is None:
        names = _default_covariates(table, roles, patterns, scans["participant"].nunique(), is_own)
    table = table.join(gained).apply(without_codes, codes=options.na_values).astype(object)
    values = {}
    for name in names:
        with collecting(problems), naming(f"{path}, column {name!r}"):
            # slacc's own tables add an ending to a covariate whose name they use themselves.
            if not (found := find_column(table, name, f"{name}_covariate" if is_own else name)):
                if name.casefold() in ("site", "subject", site.lower(), roles["subject"].lower()):
                    raise InputError("Leave it out of the formula. It is in the model already.")
                raise InputError(f"There is no such covariate. The table has {listed(table, 30)}.")
            values[name] = _covariate(table[found], table, (known_levels or {}).get(name))
    scan_table = ScanTable.of(scans, pd.DataFrame(values, scans.index), problems, table)

    ids, sites = scans["participant"], scans["site"]
    labels = pd.DataFrame({roles["subject"]: ids, site: sites, "subject": ids, "site": sites})
    scan_table = scan_table.where(options.where, labels)
    if options.where and covariates is None:  # Among the controls, the group is no covariate.
        varies = scan_table.included.covariates.nunique() > 1
        scan_table = replace(scan_table, covariates=scan_table.covariates.loc[:, varies])
    sites = scan_table.included.scans["site"]
    if len(blank := sites.index[sites.str.lower().isin(["", "n/a"])]):
        scan_table.problems.append(f"The site is missing for subject {listed(blank, 50)}.")
    return scan_table


def _default_covariates(
    table: pd.DataFrame, roles: _Row, patterns: _Patterns, n_participants: int, is_own: bool
) -> list[str]:
    """List the columns that neither tell scans apart, nor name files, nor describe a run."""
    aside = [*roles.values(), *_BOOKKEEPING]
    for column in (column for each in patterns.values() for column in each.columns.values()):
        if column.nunique() > n_participants / 2 or _holds_folders(column):  # as FILE_ID does
            aside.append(str(column.name))
    if is_own and IMAGE_COLUMNS[-1] in table:
        aside += IMAGE_COLUMNS
    return [name for name in table if name.casefold() not in map(str.casefold, aside)]


def _role_columns(table: pd.DataFrame, options: ReadingOptions, is_own: bool) -> dict[str, str]:
    """Find the columns that say which scan a row is, and where its files are."""
    wanted = {
        "subject": [options.subject_column, "participant_id"],
        "site": [options.site_column],
        "path": [options.path_column],
        "confounds": ["confounds"],
    }
    roles = {}
    for role, names in wanted.items():
        # With the usual names as well, a run's options also read its output.
        if column := find_column(table, *names, *([role] if is_own else [])):
            roles[role] = column
    pattern = options.path_pattern or ""
    in_pattern = {ENTITY_OF.get(n.casefold()) for n in placeholders(pattern)} if pattern else set()
    in_pattern -= {key for key in _ORDINARY_WORDS if f"{key}-{{" not in pattern}
    # The sessions files may yet give the site.
    spared = {"site": "session" in in_pattern, "path": pattern or options.stack, "confounds": True}
    if lacking := [role for role in wanted if role not in roles and not spared.get(role)]:
        columns = ", and ".join(f"no {role} column {wanted[role][0]!r}" for role in lacking)
        other = ", nor a path pattern or a stack" if "path" in lacking else ""
        raise InputError(f"There is {columns}{other}. The table has {listed(table, 30)}.")

    # An entity's column is a covariate, unless it is in the pattern or tells scans apart.
    free = [name for name in table if name not in roles.values()]
    named = {ENTITY_OF.get(name.casefold()): name for name in reversed(free)}
    named |= {name.casefold(): name for name in free}  # before an alias
    entities = {key: named[key] for key in ENTITIES if key in named}
    entities = {k: n for k, n in entities.items() if k in REPEATS or not _holds_folders(table[n])}
    rows = table[table[roles["subject"]] != ""]
    telling = in_pattern | set(REPEATS if rows[roles["subject"]].duplicated().any() else ())
    telling |= set(table.columns[: table.columns.get_loc("site")] if is_own else ())
    found = {key: name for key, name in entities.items() if key in telling}
    # Sessions and runs come first: where they are enough, the scans' names have nothing else.
    keys = [roles["subject"], *found.values()]
    for key, name in entities.items():
        is_new = key not in found and key not in _ORDINARY_WORDS
        if is_new and rows.duplicated([*keys, name]).sum() < rows.duplicated(keys).sum():
            found[key] = name
    return roles | found


def _holds_folders(column: pd.Series) -> bool:
    """Tell whether a column holds paths, as one that is named `dir` may."""
    return any("/" in cell for cell in column if cell != "n/a")


def _covariate(column: pd.Series, others: pd.DataFrame, levels: Sequence[str] | None) -> pd.Series:
    """Convert a column to numbers or categories. `levels` are a model's categories for it."""
    if levels is not None and not all(level.lstrip("-").isdigit() for level in levels):
        return categories(column, levels)
    capped = column == "89+"  # how BIDS hides the oldest
    if capped.any() and "age" in str(column.name).lower() and column[~capped].map(is_numeric).all():
        flag("reading", f"The age '89+' is read as 89, for {listed(column.index[capped], 3)}.")
        column = column.mask(capped, "89")
    return typed(column, others)


def _patterns(table: pd.DataFrame, roles: _Row, folder: Path, options: ReadingOptions) -> _Patterns:
    """Read the pattern of each kind of file that has one."""
    texts = (options.path_pattern, options.confounds_pattern, options.mask_pattern)
    patterns = {}
    for role, text in zip(FILES, texts, strict=True):
        if text is not None:
            pattern = patterns[role] = Pattern(folder, text, table, roles)
            # One mask may serve everyone.
            if role != "mask" and "subject" not in pattern.entities and not pattern.columns:
                raise InputError(
                    f"The {role} pattern {text!r} must contain {{subject}}, or another column of "
                    f"the table in braces. The columns are {listed(table.columns, 30)}."
                )
    return patterns


def _list_scans(
    cells: pd.DataFrame, patterns: _Patterns, folder: Path, options: ReadingOptions
) -> tuple[pd.DataFrame, list[str]]:
    """List the scans by their names, and their problems. `cells` has a column for each role.

    Every row gives at least one scan, whose `row` says where it is in the table. One with a blank
    or repeated id has a `reason`. A path that cannot be found is left empty.
    """
    cells = cells.replace({key: {"n/a": ""} for key in ENTITIES if key in cells})
    with_file = partial(_with_file, patterns=patterns, folder=folder, options=options)
    scans: list[_Row] = []
    seen = set()
    for number, row in enumerate(cells.to_dict("records")):
        row["row"] = str(number)
        if not row["subject"] or (name := _scan_name(row)) in seen:
            reason = _REPEATED if row["subject"] else NO_ID
            scans.append(row | dict.fromkeys(FILES, "") | {"reason": reason})
            continue
        seen.add(name)
        found = [row]
        for role in FILES:
            found = [new for old in found for new in with_file(old, role)]
        scans += found

    ids = [scan["subject"] for scan in scans if "reason" not in scan]
    with_entities = len(set(ids)) < len(ids)
    names = []
    problems: list[str] = []
    for scan in scans:
        name = _scan_name(scan) if with_entities else scan["subject"]
        if "reason" in scan:
            place = f"data row {int(scan['row']) + 1}"
            name = f"{name} ({place})" if scan["subject"] else place
        if not scan["subject"]:
            problems.append(Problem(f"The subject id is missing in {name}.", name, NO_ID, NO_ID))
        elif "problem" in scan:
            problems.append(Problem.of_scan(name, scan["problem"]))
        names.append(name)
    listing = pd.DataFrame(scans, names, dtype=object).rename(columns={"subject": "participant"})
    listing = listing.reindex(columns=listing.columns.union([*REPEATS, "reason"]), fill_value="")
    listing = listing.where(listing.notna(), "").astype(object)
    # Which of two rows is right cannot be told, so this is an error even with `skip_incomplete`.
    if len(twice := listing["participant"][listing["reason"] == _REPEATED].unique()):
        problems.append(
            f"Subject {listed(twice, 50)} is listed more than once. If these are repeated scans, "
            "tell them apart in a column named session, run, task, acq or dir."
        )
    if (clashes := listing.index.duplicated()).any():
        raise InputError(f"Two scans would both be named {listed(listing.index[clashes])}.")
    return listing, problems


def _with_file(
    scan: _Row, role: str, patterns: _Patterns, folder: Path, options: ReadingOptions
) -> list[_Row]:
    """Find a scan's file for one role. A pattern of paths may turn one row into several scans."""
    if role != "path" and not scan["path"]:
        return [scan | {role: ""}]
    if role in patterns:
        # An entity that a scan does not have is not in the names of its other files either.
        absent = {} if role == "path" else dict.fromkeys(patterns[role].entities, "")
        try:
            found = patterns[role].find(absent | scan)
        except InputError as error:
            return [scan | {role: "", "problem": error.problems[0]}]
        return [scan | labels | {role: path} for labels, path in found]
    if role == "path" and options.stack:
        return [scan | {role: str(_beside_table(folder, options.stack))}]
    if cell := on_disk(scan.get(role, "")):
        path = folder / Path(cell).expanduser() if cell[:2] == "~/" else folder / cell
        if "\\" in cell and not os.path.exists(path):  # noqa: PTH110 (it never raises)
            path = folder / cell.replace("\\", "/")
        return [scan | {role: str(path.absolute())}]
    if role == "path":
        return [scan | {"problem": Problem("The path column is empty.", cause=limits.NO_FILE)}]
    is_image = options.stated_kind == "image"
    return [scan | {role: fmriprep_file(scan["path"], role) if is_image else ""}]


def _beside_table(folder: Path, path: Path) -> Path:
    """Resolve a path from the table's folder, or from the working folder if only that exists."""
    path = path.expanduser()
    is_here = path.exists() and not (folder / path).exists()
    return (path if is_here else folder / path).absolute()


def _scan_name(scan: _Row) -> str:
    """Name a scan by its id and its entities, as in `01_ses-2_run-1`."""
    labels = [f"_{PREFIXES[key]}{bare(key, scan[key])}" for key in ENTITIES if scan.get(key)]
    return scan["subject"] + "".join(labels)


def _with_sessions(
    table: pd.DataFrame, scans: pd.DataFrame, folder: Path, options: ReadingOptions
) -> pd.DataFrame:
    """Add the columns of the sessions files to `table`, which has a row for each scan.

    Those files are in `folder`, or where the scans' own subject folders are. Where both have a
    value, the sessions file's value is used. The participant's own value does not fill a gap among
    several visits, if the column changes between visits.
    """
    participants = [bare("subject", participant) for participant in scans["participant"]]
    visits = [*zip(participants, (bare("session", each) for each in scans["session"]), strict=True)]
    parents = (parent for path in scans["path"] for parent in Path(path).parents)
    roots = [parent.parent for parent in parents if parent.name.startswith("sub-")]
    names = {"sessions.tsv": ""} | {f"sub-{p}/sub-{p}_sessions.tsv": p for p in participants}
    cells: dict[str, dict[_Visit, str]] = {}
    for root in dict.fromkeys([*roots, folder.absolute()]):
        for name, participant in names.items():  # Later files override earlier ones.
            if "/" not in participant and (path := root / on_disk(name)).is_file():
                with naming(path):
                    for heading, values in _read_sessions(path, participant, options).items():
                        known = (each for each in cells if each.casefold() == heading.casefold())
                        cells.setdefault(next(known, heading), {}).update(values)
    _check_unlisted(set(visits), {visit for values in cells.values() for visit in values})

    revisits = scans.groupby("participant")["session"].transform("nunique") > 1
    columns = dict(table.items())
    for name, values in cells.items():
        own = pd.Series([values.get(visit, "") for visit in visits], table.index, dtype=object)
        if column := find_column(table, name):
            unknown = own.str.lower().isin(["", "n/a"])
            given = ~table[column].map(is_missing)
            varies = (own != table[column])[given & ~unknown].any()
            if (gaps := unknown & given & revisits & varies).any():
                flag(
                    "reading",
                    f"The sessions files give no {column!r} for {listed(table.index[gaps], 3)}. It "
                    "changes between visits, so it counts as missing there.",
                )
            own = own.mask(unknown & ~gaps, table[column])
        columns[column or name] = own
    return pd.DataFrame(columns, dtype=object)


def _read_sessions(
    path: Path, participant: str, options: ReadingOptions
) -> dict[str, dict[_Visit, str]]:
    """Read the file of one `participant` or of everyone, and return each column's cells."""
    table = read_table(path, ["session_id", "session"], options.encoding, least_columns=1)
    sessions = table.pop(find_column(table, "session_id", "session"))
    column = find_column(table, "participant_id", options.subject_column)
    if not (column or participant):
        raise InputError("The table has no column 'participant_id'.")
    named = table.pop(column) if column else [participant] * len(table)
    ids = [participant or bare("subject", each) for each in named]
    visits = pd.MultiIndex.from_arrays([ids, [bare("session", each) for each in sessions]])
    if (twice := visits.duplicated()).any():
        raise InputError(f"The table lists the session {listed(sessions[twice])} twice.")
    return dict(table.set_axis(visits).to_dict())


def _check_unlisted(visits: set[_Visit], in_files: set[_Visit]) -> None:
    """Stop if a participant has a row without a scan and a scan without a row: ses-1, ses-01."""
    left = [{visit for visit in visits if visit[1]} - in_files, in_files - visits]
    if in_files & visits:
        both = set.intersection(*({who.lstrip("0").casefold() for who, _ in each} for each in left))
        left = [{v for v in each if v[0].lstrip("0").casefold() in both} for each in left]
    if all(left):
        scans, rows = (listed((f"sub-{p}_ses-{s}" for p, s in sorted(each)), 3) for each in left)
        flag(
            "ids",
            f"The sessions files have no row for {scans}, while their rows for {rows} match no "
            "scan. Spell subjects and sessions as the file names do.",
        )
