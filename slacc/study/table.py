"""The subjects table: a row a person or a scan, with a site, a file and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from slacc import limits
from slacc.exceptions import InputError, collecting, listed, naming, raise_together, warn
from slacc.formats.tables import (
    categories,
    find_column,
    one_spelling,
    read_table,
    typed,
    without_codes,
)
from slacc.formats.text import is_numeric
from slacc.options import ReadingOptions
from slacc.study.edge_names import edge_columns
from slacc.study.listing import entity_columns, list_scans
from slacc.study.paths import ENTITIES, beside_table, entity_named, placeholders
from slacc.study.roster import NO_ID, OWN_COLUMNS, SIGNATURE, Roster
from slacc.study.sessions import BOOKKEEPING, with_sessions


def read_roster(
    path: Path,
    options: ReadingOptions,
    covariates: Sequence[str] | None,
    known_sites: Sequence[str] = (),
    known_levels: Mapping[str, Sequence[str]] | None = None,
) -> Roster:
    """Read the `covariates` named, or with None every other column.

    A problem with some rows goes into the roster's `problems`, so that files get checked too.
    """
    with naming(path):
        keys = [options.subject_column, "participant_id", SIGNATURE]
        table = read_table(path, keys, options.hints.encoding)
        limits.check(len(table), limits.SUBJECTS, "subjects", "it")
        if is_own := _is_written_by_slacc(table):
            options = _with_own_column_names(table, options)
        columns = _role_columns(table, options, is_own)
        table = _without_edges(table, path, options)
    problems: list[str] = []
    scans = list_scans(table, columns, path.parent, options, problems)
    table = table.iloc[scans["row"].astype(int).tolist()].set_axis(scans.index)
    table.loc[(scans["reason"] == NO_ID).to_numpy()] = ""  # it may be a total or a footnote
    not_covariates = [*columns.values(), *_file_name_columns(table, scans, options)]
    if is_own:
        not_covariates += OWN_COLUMNS
    if "session" not in columns and (scans["session"] != "").any():
        table = with_sessions(table, scans, path.parent, options)
        not_covariates += [name for name in table if name.casefold() in BOOKKEEPING]
    entities = [key for key in ENTITIES if key in scans and any(scans[key])]
    entities = [key for key in entities if not find_column(table, key)]
    table = table.join(scans[entities])
    not_covariates += entities

    if (site := find_column(table, options.site_column)) is None:
        raise InputError(f"{path}: {_no_site(table, options)}.")
    scans["site"] = one_spelling(table[site], known_sites)
    blank = scans["site"].str.lower().isin(["", "n/a"]) & (scans["reason"] == "")
    if blank.any():
        problems.append(f"The site is missing for subject {listed(table.index[blank], 50)}.")

    others = table.drop(columns=[site, *(c for role, c in columns.items() if role not in ENTITIES)])
    if covariates is None:
        covariates = [name for name in others if name not in not_covariates]
    values = {}
    for name in covariates:
        with collecting(problems), naming(f"{path}, column {name!r}"):
            if (column := _covariate_column(others, name, is_own)) is None:
                raise InputError(f"there is no such covariate; it has {listed(others.columns, 30)}")
            levels = (known_levels or {}).get(name)
            cells = without_codes(others[column], options.na_values)
            values[name] = _covariate(cells, others, levels)
    return Roster.of(scans, pd.DataFrame(values, index=table.index), problems)


def _file_name_columns(
    table: pd.DataFrame, scans: pd.DataFrame, options: ReadingOptions
) -> list[str]:
    """Find the patterns' columns that name a person's own file or a folder, as FILE_ID does."""
    patterns = f"{options.path_pattern}/{options.confounds_pattern}/{options.mask_pattern}"
    columns = filter(None, (find_column(table, name) for name in placeholders(patterns)))
    return [
        column
        for column in columns
        if table[column].nunique() > scans["person"].nunique() / 2
        or any("/" in cell for cell in table[column] if cell != "n/a")
    ]


def _is_written_by_slacc(table: pd.DataFrame) -> bool:
    has_columns = {"subject", "site", SIGNATURE} <= set(table)
    return has_columns and any(cell.startswith("slacc") for cell in table[SIGNATURE])


def _with_own_column_names(table: pd.DataFrame, options: ReadingOptions) -> ReadingOptions:
    """Let the options of a first run serve for its output, whose columns have the usual names."""
    return replace(
        options,
        subject_column=find_column(table, options.subject_column) or "subject",
        site_column=find_column(table, options.site_column) or "site",
        path_column=find_column(table, options.path_column) or "path",
    )


def _without_edges(table: pd.DataFrame, path: Path, options: ReadingOptions) -> pd.DataFrame:
    """A wide table may be its own subjects table."""
    if (
        not options.stack
        or Path(beside_table(path.parent, options.stack)).resolve() != path.resolve()
    ):
        return table
    edges = edge_columns(table.columns.tolist())
    if len(edges) == table.shape[1]:
        raise InputError("it is also the stack, but its edges cannot be told by their names")
    return table.drop(columns=table.columns[edges])


def _covariate_column(others: pd.DataFrame, name: str, is_own: bool) -> str | None:
    """In its own tables, slacc has renamed a covariate whose name it needed."""
    if not is_own:
        return find_column(others, name)
    if name.casefold() in OWN_COLUMNS:
        return find_column(others, f"{name}_covariate", name)
    return find_column(others, name, f"{name}_covariate")


def _covariate(column: pd.Series, others: pd.DataFrame, levels: Sequence[str] | None) -> pd.Series:
    if levels is not None and not all(level.lstrip("-").isdigit() for level in levels):
        return categories(column, levels)
    capped = column == "89+"  # how BIDS hides the oldest
    if capped.any() and "age" in str(column.name).lower() and column[~capped].map(is_numeric).all():
        warn(f"The age '89+' is read as 89, for subject {listed(column.index[capped], 3)}.")
        column = column.mask(capped, "89")
    return typed(column, others)


def _role_columns(table: pd.DataFrame, options: ReadingOptions, is_own: bool) -> dict[str, str]:
    """Find the columns that say which scan a row is, and where its files are."""
    pattern = options.path_pattern or ""
    wanted = {
        "subject": find_column(table, options.subject_column, "participant_id"),
        "site": find_column(table, options.site_column),
        "path": find_column(table, options.path_column),
        "confounds": find_column(table, "confounds"),
    }
    found = {role: column for role, column in wanted.items() if column}
    if "subject" not in found:
        raise InputError(f"there is no column {options.subject_column!r}")
    if is_own:
        front = table.columns[: table.columns.tolist().index("site")]
        found |= {key: key for key in front if key in ENTITIES and key not in found.values()}
    found |= entity_columns(table, found, pattern)
    # The sessions files may yet give the site.
    has_sessions = "session" in map(entity_named, placeholders(pattern))
    missing = [] if "site" in found or has_sessions else [_no_site(table, options)]
    if "path" not in found and options.path_pattern is None and options.stack is None:
        missing.append(
            f"there is no path column {options.path_column!r}, and no path pattern or stack; "
            f"it has {listed(table.columns, 30)}"
        )
    raise_together(missing)
    return found


def _no_site(table: pd.DataFrame, options: ReadingOptions) -> str:
    return f"there is no site column {options.site_column!r}; it has {listed(table.columns, 30)}"
