"""The subjects table: a row a person or a scan, with a site, a file and covariates."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from slacc import limits
from slacc.errors import InputError, collecting, listed, naming, raise_together, warn
from slacc.formats.text.named_columns import (
    categories,
    find_column,
    one_spelling,
    read_table,
    typed,
    without_codes,
)
from slacc.formats.text.number_parsing import is_numeric
from slacc.study.edge_names import edge_columns
from slacc.study.listing import list_scans
from slacc.study.options import ReadingOptions
from slacc.study.paths import beside_table
from slacc.study.roster import REPEATS, Roster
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
        table = read_table(path, [options.subject_column, "participant_id"], options.hints.encoding)
        limits.check(len(table), limits.SUBJECTS, "subjects", "it")
        columns = _own_columns(table, options)
        table = _without_edges(table, path, options)
    problems: list[str] = []
    scans = list_scans(table, columns, path.parent, options, problems)
    table = table.iloc[scans["row"].tolist()].set_axis(scans.index)
    not_covariates = [*columns.values()]
    if "session" not in columns and (scans["session"] != "").any():
        table = with_sessions(table, scans, path.parent, options)
        not_covariates += [name for name in table if name.casefold() in BOOKKEEPING]
    for key in REPEATS:
        if (scans[key] != "").any() and not find_column(table, key):
            table[key] = scans[key]
            not_covariates.append(key)

    if (site := find_column(table, options.site_column)) is None:
        raise InputError(f"{path}: {_no_site(table, options)}.")
    scans["site"] = one_spelling(table[site], known_sites)
    if (blank := scans["site"].str.lower().isin(["", "n/a"])).any():
        problems.append(f"The site is missing for subject {listed(table.index[blank], 50)}.")

    others = table.drop(columns=[site, *(c for role, c in columns.items() if role not in REPEATS)])
    if covariates is None:
        covariates = [name for name in others if name not in not_covariates]
    values = pd.DataFrame(index=table.index)
    for name in covariates:
        with collecting(problems), naming(f"{path}, column {name!r}"):
            if (column := find_column(others, name)) is None:
                raise InputError(f"there is no such covariate; it has {listed(others.columns, 30)}")
            levels = (known_levels or {}).get(name)
            cells = without_codes(others[column], options.na_values)
            values[name] = _covariate(cells, others, levels)
    return Roster.of(scans, values, problems)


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


def _covariate(column: pd.Series, others: pd.DataFrame, levels: Sequence[str] | None) -> pd.Series:
    if levels is not None and not all(level.lstrip("-").isdigit() for level in levels):
        return categories(column, levels)
    capped = column == "89+"  # how BIDS hides the oldest
    if capped.any() and "age" in str(column.name).lower() and column[~capped].map(is_numeric).all():
        warn(f"The age '89+' is read as 89, for subject {listed(column.index[capped], 3)}.")
        column = column.mask(capped, "89")
    return typed(column, others)


def _own_columns(table: pd.DataFrame, options: ReadingOptions) -> dict[str, str]:
    """The columns that say which scan a row is, and where its files are."""
    pattern = options.path_pattern or ""
    found = {
        "subject": find_column(table, options.subject_column, "participant_id"),
        "site": find_column(table, options.site_column),
        "path": find_column(table, options.path_column),
        "confounds": find_column(table, "confounds"),
    }
    ids = table[found["subject"]]
    for key in REPEATS:
        # Otherwise such a column tells no scans apart, and is a covariate like any other.
        if ids[ids != ""].duplicated().any() or f"{{{key}}}" in pattern:
            column = find_column(table, key, f"{key}_id")
            found[key] = None if column == found["site"] else column
    # The sessions files may yet give the site.
    missing = [] if found["site"] or "{session}" in pattern else [_no_site(table, options)]
    if not found["path"] and options.path_pattern is None and options.stack is None:
        missing.append(
            f"there is no path column {options.path_column!r}, and no path pattern or stack; "
            f"it has {listed(table.columns, 30)}"
        )
    raise_together(missing)
    return {role: column for role, column in found.items() if column}


def _no_site(table: pd.DataFrame, options: ReadingOptions) -> str:
    return f"there is no site column {options.site_column!r}; it has {listed(table.columns, 30)}"
