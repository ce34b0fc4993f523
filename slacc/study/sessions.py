"""BIDS's sessions files, which say what changes between a person's visits."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from slacc.exceptions import InputError, listed, naming, warn
from slacc.formats.tables import find_column, read_table
from slacc.formats.text import is_missing
from slacc.options import ReadingOptions
from slacc.study.paths import bare, on_disk, placeholders

BOOKKEEPING = ("acq_time", "hed")  # the standard's columns that are no covariates


def with_sessions(
    table: pd.DataFrame, scans: pd.DataFrame, folder: Path, options: ReadingOptions
) -> pd.DataFrame:
    """`table`, which has a row for each of the `scans`, with their sessions' cells laid over it."""
    people = [bare("subject", person) for person in scans["person"]]
    visits = list(zip(people, (bare("session", each) for each in scans["session"]), strict=True))
    cells: dict[str, dict[tuple[str, str], str]] = {}
    for path, person in _files(folder, str(options.path_pattern), people, scans["path"].tolist()):
        with naming(path):
            for name, values in _read(path, person, options).items():
                name = next((n for n in cells if n.casefold() == name.casefold()), name)
                cells.setdefault(name, {}).update(values)
    _warn_of_unlisted(visits, {visit for values in cells.values() for visit in values})
    columns = dict(table.items())
    for name, values in cells.items():
        column = find_column(table, name) or name
        own = pd.Series([values.get(visit, "") for visit in visits], table.index, dtype=object)
        if column in table:
            unknown = own.str.lower().isin(["", "n/a"])
            if (guessed := unknown & ~table[column].map(is_missing)).any():
                warn(
                    f"The sessions files give no {column!r} for {listed(table.index[guessed], 3)}, "
                    "so the participants table's value is used."
                )
            own = own.mask(unknown, table[column])
        columns[column] = own
    return pd.DataFrame(columns, dtype=object)


def _warn_of_unlisted(visits: list[tuple[str, str]], in_files: set[tuple[str, str]]) -> None:
    """Warn where rows match no scan and scans match no row, as with ses-1 and ses-01."""
    unlisted = sorted({visit for visit in visits if visit[1]} - in_files)
    unused = sorted(in_files - set(visits))
    if unlisted and unused:
        scans, rows = (
            listed((f"sub-{person}_ses-{session}" for person, session in each), 3)
            for each in (unlisted, unused)
        )
        warn(
            f"The sessions files have no row for {scans}, while their rows for {rows} match no "
            "scan. Check that they spell subjects and sessions as the file names do."
        )


def _files(
    folder: Path, pattern: str, people: list[str], paths: list[str]
) -> Iterator[tuple[Path, str | None]]:
    """Beside the table, or where the pattern's subject folders are. The last one read wins."""
    above, *below = re.split(r"sub-\{(?:subject|sub|participant_id)\}/", pattern)
    roots = [folder / Path(on_disk(above)).expanduser()] if below else []
    if below and placeholders(above):  # as in {site}/sub-{subject}/, where each site has a folder
        parents = (parent for path in paths for parent in Path(path).parents)
        roots = [parent.parent for parent in parents if parent.name.startswith("sub-")]
    for root in dict.fromkeys([*roots, folder]):
        if (path := root / "sessions.tsv").is_file():
            yield path, None
        for person in dict.fromkeys(people):
            if (
                "/" not in person
                and (path := root / on_disk(f"sub-{person}/sub-{person}_sessions.tsv")).is_file()
            ):
                yield path, person


def _read(
    path: Path, person: str | None, options: ReadingOptions
) -> dict[str, dict[tuple[str, str], str]]:
    table = read_table(path, ["session_id", "session"], options.hints.encoding, least_columns=1)
    sessions = table.pop(find_column(table, "session_id", "session"))
    if column := find_column(table, "participant_id", options.subject_column):
        people = table.pop(column).tolist()
    elif person is None:
        raise InputError("it has no column 'participant_id'")
    visits = pd.MultiIndex.from_arrays(
        [
            [person or bare("subject", people[i]) for i in range(len(table))],
            [bare("session", session) for session in sessions],
        ]
    )
    if visits.has_duplicates:
        raise InputError(f"it lists the session {listed(sessions[visits.duplicated()])} twice")
    return dict(table.set_axis(visits).to_dict())
