"""The subjects table: one row a subject, with a site, a file and covariates."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from slacc import limits
from slacc.errors import InputError, collecting, listed, naming
from slacc.formats.text.named_columns import (
    categories,
    find_column,
    one_spelling,
    read_table,
    typed,
)
from slacc.study.options import ReadingOptions
from slacc.study.paths import locate_files
from slacc.study.roster import Roster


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
    problems: list[str] = []
    table = _indexed(table, columns["subject"], problems)

    subjects = pd.DataFrame({"site": one_spelling(table[columns["site"]], known_sites)})
    if (blank := subjects["site"].str.lower().isin(["", "n/a"])).any():
        problems.append(f"The site is missing for subject {listed(table.index[blank], 50)}.")
    for role, pattern in (("path", options.path_pattern), ("confounds", options.confounds_pattern)):
        if pattern is not None or role in columns:
            cells = table[columns[role]] if pattern is None else None
            subjects[role] = locate_files(path.parent, table.index, cells, pattern, role, problems)

    others = table.drop(columns=list(columns.values()))
    values = pd.DataFrame(index=table.index)
    for name in others.columns if covariates is None else covariates:
        with collecting(problems), naming(f"{path}, column {name!r}"):
            if (column := find_column(others, name)) is None:
                raise InputError(f"there is no such covariate; it has {listed(others.columns, 30)}")
            levels = (known_levels or {}).get(name)
            values[name] = _covariate(others[column], others, levels)
    return Roster.of(subjects, values, problems)


def _covariate(column: pd.Series, others: pd.DataFrame, levels: Sequence[str] | None) -> pd.Series:
    if levels is not None and not all(level.lstrip("-").isdigit() for level in levels):
        return categories(column, levels)
    return typed(column, others)


def _own_columns(table: pd.DataFrame, options: ReadingOptions) -> dict[str, str]:
    found = {
        "subject": find_column(table, options.subject_column, "participant_id"),
        "site": find_column(table, options.site_column),
        "path": find_column(table, options.path_column),
        "confounds": find_column(table, "confounds"),
    }
    missing = [] if found["site"] else [f"there is no site column {options.site_column!r}"]
    if not found["path"] and options.path_pattern is None:
        missing.append(f"there is no path column {options.path_column!r}, and no path pattern")
    if missing:
        raise InputError(*(f"{text}; it has {listed(table.columns, 30)}" for text in missing))
    return {role: column for role, column in found.items() if column}


def _indexed(table: pd.DataFrame, column: str, problems: list[str]) -> pd.DataFrame:
    ids = table[column]
    if (blank := ids == "").any():
        problems.append(f"The subject id is missing in data row {listed(ids.index[blank] + 1)}.")
    if (twice := ids.duplicated() & ~blank).any():
        problems.append(
            f"Subject {listed(ids[twice].unique(), 50)} is listed more than once. "
            "The model takes subjects as independent, so keep one scan of each."
        )
    return table.set_axis(pd.Index(ids, name="subject"))[~(blank | twice).to_numpy()]
