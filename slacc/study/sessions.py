"""Add the covariates of BIDS sessions files, which change between a participant's visits."""

from pathlib import Path

import pandas as pd

from slacc._files import on_disk
from slacc.checking import flag
from slacc.exceptions import InputError, listed, naming
from slacc.formats.bids import bare
from slacc.formats.tables import find_column, is_missing, read_table
from slacc.options import ReadingOptions

BOOKKEEPING = ("acq_time", "hed")  # the standard's columns that are not covariates

_Visit = tuple[str, str]  # a participant and a session, without their prefixes


def with_sessions(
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
                    for heading, values in _read(path, participant, options).items():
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


def _read(path: Path, participant: str, options: ReadingOptions) -> dict[str, dict[_Visit, str]]:
    """Read the file of one `participant` or of everyone, and return each column's cells."""
    table = read_table(path, ["session_id", "session"], options.encoding, least_columns=1)
    sessions = table.pop(find_column(table, "session_id", "session"))
    column = find_column(table, "participant_id", options.subject_column)
    if not (column or participant):
        raise InputError("The table has no column 'participant_id'.")
    ids = [participant] * len(table)
    if column:
        ids = [participant or bare("subject", each) for each in table.pop(column)]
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
