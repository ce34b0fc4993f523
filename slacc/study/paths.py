"""Where a scan's file is: from a cell of the table, or from a pattern."""

import glob
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from slacc.errors import InputError, listed

PREFIXES = {"subject": "sub-", "session": "ses-", "run": "run-"}  # as BIDS writes them
Labels = Mapping[str, str]  # a subject, and perhaps a session and a run

_TOKENS = re.compile(r"(\{session\}|\{run\}|\*\*/|\*+|\?|\[!?\]?[^\]]*\])")
_WILDCARDS = {"**/": "(?:.*/)?", "?": "[^/]"}


def from_cell(folder: Path, cell: str, role: str) -> str:
    if not cell:
        raise InputError(f"the {role} column is empty")
    as_typed = folder / Path(cell).expanduser() if cell[:2] == "~/" else folder / cell
    return str((as_typed if as_typed.exists() else folder / cell.replace("\\", "/")).absolute())


def beside_table(folder: Path, path: Path) -> str:
    """Or, if only that exists, where a shell's completion would have found it."""
    path = path.expanduser()
    return str(
        (path if path.exists() and not (folder / path).exists() else folder / path).absolute()
    )


def bare(key: str, label: str) -> str:
    """BIDS writes the prefix both in its tables and in its file names."""
    return label.removeprefix(PREFIXES[key])


def from_pattern(folder: Path, pattern: str, known: Labels) -> list[dict[str, str]]:
    """Each scan's `path`, with the labels that were not `known`, by session and run."""
    filled = _filled(pattern, known)
    found = _search(folder, filled)
    # BIDS leaves an entity out where there is just one session or run.
    if not found and (shorter := _without(filled, "session")) != filled:
        found = {k: v for k, v in _search(folder, shorter).items() if "ses-" not in v[0]}
    if (shorter := _without(filled, "run")) != filled:
        sessions = {session for session, _ in found}
        for scan, matches in _search(folder, shorter).items():
            if scan[0] not in sessions and not any("_run-" in match for match in matches):
                found[scan] = matches
    if not found:
        raise InputError(f"{filled!r} matches no file in {folder}, where one is needed")
    scans = []
    for (session, run), matches in sorted(found.items(), key=lambda x: [*map(_natural, x[0])]):
        if len(matches) > 1:
            raise InputError(
                f"{filled!r} matches {len(matches)} files ({listed(matches, 3)}) in {folder}, "
                f"where one is needed; {_narrowing(matches)}"
            )
        labels = {key: label for key, label in (("session", session), ("run", run)) if label}
        scans.append(labels | {"path": str((folder / matches[0]).absolute())})
    return scans


def _filled(pattern: str, known: Labels) -> str:
    if pattern.startswith("~/"):
        pattern = glob.escape(str(Path.home())) + pattern[1:]
    for key, label in known.items():
        if f"{{{key}}}" not in pattern:
            continue
        if not label:
            pattern = _without(pattern, key)
            continue
        if "/" in label or "\\" in label or not label.strip("."):
            what = "id" if key == "subject" else key
            raise InputError(f"this {what} cannot be part of a file name; give a path column")
        entity = PREFIXES[key]
        pattern = pattern.replace(f"{entity}{{{key}}}", entity + glob.escape(bare(key, label)))
        pattern = pattern.replace(f"{{{key}}}", glob.escape(label))
    return pattern


def _without(pattern: str, key: str) -> str:
    entity = f"{PREFIXES[key]}{{{key}}}"
    return pattern.replace(f"/{entity}/", "/").replace(f"_{entity}", "")


def _search(folder: Path, pattern: str) -> dict[tuple[str, str], list[str]]:
    """The matching files, by their session and run."""
    wide = re.sub(r"\**(\{(session|run)\}\**)+", "*", pattern)
    matches = sorted(glob.glob(wide, root_dir=folder, recursive=True))  # noqa: PTH207
    if wide == pattern:
        return {("", ""): matches} if matches else {}
    # A label is letters and digits, as in BIDS, wherever the name allows that reading.
    readings = [_expression(pattern, label) for label in (r"[^\W_]+(?![^\W_])", "[^/]+?")]
    found = defaultdict(list)
    for name in matches:
        if match := readings[0].fullmatch(name) or readings[1].fullmatch(name):
            labels = match.groupdict()
            found[labels.get("session", ""), labels.get("run", "")].append(name)
    return dict(found)


def _expression(pattern: str, label: str) -> re.Pattern[str]:
    parts, seen = [], set()
    for i, token in enumerate(_TOKENS.split(re.sub("/+", "/", pattern))):
        if i % 2 == 0:
            parts.append(re.escape(token))
        elif token[0] == "{":
            key = token[1:-1]
            parts.append(f"(?P={key})" if key in seen else f"(?P<{key}>{label})")
            seen.add(key)
        elif token[0] == "[":
            negated = token[1] == "!"
            members = re.escape(token[1 + negated : -1]).replace(r"\-", "-")
            parts.append(f"[{'^' * negated}{members}]")
        else:
            parts.append(_WILDCARDS.get(token, "[^/]*?"))
    return re.compile("".join(parts))


def _narrowing(matches: list[str]) -> str:
    parts = [set(re.split(r"[/_.]", match)) for match in matches]
    differing = sorted(set.union(*parts) - set.intersection(*parts))
    for key in ("session", "run"):
        if any(part.startswith(PREFIXES[key]) for part in differing):
            return f"to read them all, put {PREFIXES[key]}{{{key}}} in the pattern"
    return f"put one of {listed(differing)} in the pattern"


def _natural(label: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", label))]
