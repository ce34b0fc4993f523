"""Where each subject's file is: from a column of the table, or from a pattern."""

import glob
from pathlib import Path

import pandas as pd

from slacc.errors import InputError, collecting, listed, naming


def locate_files(
    folder: Path,
    subjects: pd.Index,
    cells: pd.Series | None,
    pattern: str | None,
    role: str,
    problems: list[str],
) -> list[str]:
    """Absolute paths, with "" where there is a problem."""
    if pattern is not None and "{subject}" not in pattern:
        raise InputError(f"The {role} pattern {pattern!r} must contain {{subject}}.")
    files = dict.fromkeys(subjects, "")
    for subject in subjects:
        with collecting(problems), naming(f"Subject {subject!r}"):
            if cells is None:
                files[subject] = str(_match(folder, str(pattern), subject).absolute())
            elif not (cell := cells[subject]):
                raise InputError(f"the {role} column is empty")
            else:
                as_typed = folder / Path(cell).expanduser() if cell[:2] == "~/" else folder / cell
                found = as_typed if as_typed.exists() else folder / cell.replace("\\", "/")
                files[subject] = str(found.absolute())
    return list(files.values())


def _match(folder: Path, pattern: str, subject: str) -> Path:
    if "/" in subject or "\\" in subject or not subject.strip("."):
        raise InputError("this id cannot be part of a file name; give a path column")
    # BIDS writes the prefix both in participants.tsv and in its patterns.
    filled = pattern.replace("sub-{subject}", "sub-" + glob.escape(subject.removeprefix("sub-")))
    filled = filled.replace("{subject}", glob.escape(subject))
    matches = sorted(glob.glob(filled, root_dir=folder, recursive=True))  # noqa: PTH207
    if len(matches) != 1:
        found = f"{len(matches)} files ({listed(matches, 3)})" if matches else "no file"
        raise InputError(f"{filled!r} matches {found} in {folder}, where one is needed")
    return folder / matches[0]
