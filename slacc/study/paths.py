"""Find a scan's file from a path pattern.

A pattern may have wildcards, and placeholders for the subject, for BIDS entities and for columns of
the table. If it matches nothing, the error shows a near match.
"""

import fnmatch
import glob
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property, reduce
from itertools import combinations
from pathlib import Path

import pandas as pd

from slacc._files import on_disk
from slacc.exceptions import InputError, Problem, listed
from slacc.formats.bids import ENTITIES, ENTITY_OF, INDICES, PREFIXES, bare
from slacc.formats.tables import find_column
from slacc.limits import NO_FILE

_PLACEHOLDER = re.compile(r"\{([^{}/]+?)(?::0?([0-9]{0,2})d)?\}")  # as in {site} or {subject:07d}
_ENDING = re.compile(r"\.\w+(\.gz)?$")  # A near match may have another.
_FREE = "|".join(ENTITIES)
_TOKENS = re.compile(rf"(\{{(?:{_FREE})\}}|\*\*/|\*+|\?|\[!?\]?[^\]]*\])")
_MOST_ABSENT = 3  # entities of the pattern that a file's name may omit
_MOST_HINTS = 50  # looking for a near match goes through everyone's files

_Found = dict[tuple[tuple[str, str], ...], list[str]]  # files, by their entities and labels


def placeholders(pattern: str) -> list[str]:
    """List the names that a pattern has in braces."""
    return list(dict.fromkeys(match[1] for match in _PLACEHOLDER.finditer(pattern)))


class Pattern:
    """A path with wildcards and placeholders, such as `sub-{subject}/*_task-{task}_*.tsv`.

    A placeholder is a column of `table`, the subject or an entity. Other braces are text. `roles`
    has the columns that tell the scans apart, by their entities.
    """

    def __init__(self, folder: Path, text: str, table: pd.DataFrame, roles: dict[str, str]) -> None:
        self.folder = folder
        self.columns: dict[str, pd.Series] = {}
        self.entities = []
        self.digits: dict[str, int] = {}  # to which zeros pad a placeholder's number
        for match in [*_PLACEHOLDER.finditer(text)]:
            name = match[1]
            key = ENTITY_OF.get(name.casefold())
            column = find_column(table, name)
            # The ids may come from another column than participant_id.
            is_other = name == "participant_id" and column != roles["subject"]
            if column and (is_other or key not in ("session", "run", *roles)):
                self.columns[name] = table[column]
            elif key:
                self.entities.append(key)
                name = key
            else:
                continue
            text = text.replace(match[0], f"{{{name}}}")
            if match[2] is not None:
                self.digits[name] = int(match[2] or 1)
        self.text = glob.escape(str(Path.home())) + text[1:] if text.startswith("~/") else text
        self._hints_given = 0

    def find(self, scan: Mapping[str, str]) -> list[tuple[dict[str, str], str]]:
        """Return the files of a row of the table, with the labels that the row does not give."""
        filled = self._filled(scan)
        found = self._search(filled)
        # The run 1 is the run 01, and a spreadsheet may have made it 1.0.
        indices = {key: bare(key, scan[key]) for key in INDICES if scan.get(key)}
        for digits in range(1, 5) if indices else ():
            padded = {k: n.removesuffix(".0").lstrip("0").zfill(digits) for k, n in indices.items()}
            found = found or self._search(self._filled({**scan, **padded}))
        if not found:
            text = (
                f"{filled!r} matches no file in {self.folder}{self._hint(filled, scan['subject'])}"
            )
            raise InputError(Problem(text, cause=NO_FILE))
        if matches := next((each for each in found.values() if len(each) > 1), None):
            text = (
                f"{filled!r} matches {len(matches)} files ({listed(matches, 3)}) in {self.folder}, "
                f"where one is needed. {_advice_on_narrowing(matches)}"
            )
            raise InputError(Problem(text, cause="several files"))
        paths = {labels: str((self.folder / name).absolute()) for labels, (name,) in found.items()}
        return [(dict(labels), paths[labels]) for labels in sorted(paths, key=_natural_order)]

    def _search(self, pattern: str) -> _Found:
        """Find the files, also those whose names omit an entity, as BIDS allows."""
        found = _matches(self.folder, pattern)
        optional = [key for key in ENTITIES if _without(pattern, key) != pattern]
        for count in range(1, _MOST_ABSENT + 1):
            for absent in combinations(optional, count):
                if "session" in absent and found:
                    continue
                marks = ["ses-" if key == "session" else f"_{key}-" for key in absent]
                fuller = [set(labels) for labels in found]
                shorter = reduce(_without, absent, pattern)
                for labels, matches in _matches(self.folder, shorter).items():
                    has_entity = any(mark in match for mark in marks for match in matches)
                    # Beside a file for each run, one without a run is those runs joined.
                    if not has_entity and not any(set(labels) <= each for each in fuller):
                        found[labels] = matches
        return found

    def _filled(self, scan: Mapping[str, str]) -> str:
        """Put the scan's labels and its row's cells in place of their placeholders."""
        text = self.text
        for key in (key for key in self.entities if key in scan):
            if not (label := scan[key]):
                text = _without(text, key)
                continue
            if "/" in label or "\\" in label or not label.strip("."):
                raise InputError(f"This {key} cannot be part of a file name. Give a path column.")
            prefix = PREFIXES[key]
            text = text.replace(f"{prefix}{{{key}}}", prefix + self._spelled(key, bare(key, label)))
            text = text.replace(f"{{{key}}}", self._spelled(key, label))
        for name, column in self.columns.items():
            if not (cell := column.iloc[int(scan["row"])]):
                raise InputError(Problem(f"The pattern's column {name!r} is empty.", cause=NO_FILE))
            text = text.replace(f"{{{name}}}", self._spelled(name, cell))
        return on_disk(text)

    def _spelled(self, name: str, label: str) -> str:
        """Pad a label as its placeholder asks, and let no part of it act as a wildcard."""
        if name in self.digits and label.isdecimal():
            label = label.lstrip("0").zfill(self.digits[name])
        return glob.escape(label).replace("{", "[{]")

    def _hint(self, filled: str, subject: str) -> str:
        """Say why nothing may have matched, as further sentences without the last full stop."""
        if unknown := [n for n in placeholders(self.text) if n not in (*PREFIXES, *self.columns)]:
            return f". {{{unknown[0]}}} is neither a column of the table nor a BIDS entity"
        self._hints_given += 1
        if self._hints_given > _MOST_HINTS:
            return ""
        wanted = _loosened(_ENDING.sub(".*", _widened(filled)).replace("**/", "*"))
        if not (near := fnmatch.filter(self._everyones_files, wanted)):
            return ""
        hint = f". A near match is {(name := self._everyones_files[near[0]])!r}"
        number = bare("subject", subject)
        spelled = [n for n in re.findall(r"\d+", name) if n.lstrip("0") == number.lstrip("0")]
        if spelled and number not in spelled:
            form = f"0{len(spelled[0])}d" if len(spelled[0]) > len(number) else "d"
            hint += f". To spell the ids as the files do, write {{subject:{form}}} in the pattern"
        return hint

    @cached_property
    def _everyones_files(self) -> dict[str, str]:
        """Each file that matches whatever stands in the placeholders, by its loose spelling."""
        wide = re.sub(r"\*?(\{[^{}/]+\}\*?)+", "*", _ENDING.sub(".*", self.text))
        return {_loosened(name): name for name in _glob(self.folder, on_disk(wide))}


def _without(pattern: str, key: str) -> str:
    """Remove an entity and its placeholder from a pattern."""
    entity = f"{PREFIXES[key]}{{{key}}}"
    return pattern.replace(f"/{entity}/", "/").replace(f"_{entity}", "")


def _widened(pattern: str) -> str:
    """Replace each entity's placeholder by a wildcard."""
    return re.sub(rf"\**(\{{({_FREE})\}}\**)+", "*", pattern)


def _loosened(name: str) -> str:
    """Drop what ids often differ by: letter case, the prefix sub- and leading zeros."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("sub-", "")
    return re.sub(r"(?<!\d)0+(?=\d)", "", name).replace("_", "-")


def _glob(folder: Path, pattern: str) -> list[str]:
    return sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207


def _matches(folder: Path, pattern: str) -> _Found:
    """Find the files that match a pattern, grouped by their entities' labels."""
    matches = _glob(folder, _widened(pattern))
    if _widened(pattern) == pattern or not matches:
        return {(): matches} if matches else {}
    # A label of BIDS has only letters, digits and plus signs. Any other stops at the next entity.
    strict = _expression(pattern, r"(?:[^\W_]|\+)++")
    loose = _expression(pattern, "(?:(?!_[a-z]+-)[^/])+?")
    found = defaultdict(list)
    for name in matches:
        if match := strict.fullmatch(name) or loose.fullmatch(name):
            found[tuple(sorted(match.groupdict().items()))].append(name)
    return dict(found)


def _expression(pattern: str, label: str) -> re.Pattern[str]:
    """Translate a pattern to a regular expression, with a group for each entity's `label`."""
    expression = ""
    for i, token in enumerate(_TOKENS.split(re.sub("/+", "/", pattern))):
        if i % 2 == 0:
            expression += re.escape(token)
        elif token[0] == "{":
            key = token[1:-1]
            expression += f"(?P={key})" if f"(?P<{key}>" in expression else f"(?P<{key}>{label})"
        elif token[0] == "*":
            expression += "(?:.*/)?" if token == "**/" else "[^/]*?"
        else:  # one character, which the search has checked
            expression += "[^/]"
    return re.compile(expression)


def _advice_on_narrowing(matches: list[str]) -> str:
    """Advise how to change a pattern that matches several files."""
    parts = [set(re.split(r"[/_.]", match)) for match in matches]
    differing = sorted(set.union(*parts) - set.intersection(*parts))
    keys = [key for key in ENTITIES if any(part.startswith(PREFIXES[key]) for part in differing)]
    every = f" To read them all, put {PREFIXES[keys[0]]}{{{keys[0]}}} in it." if keys else ""
    return f"Put one of {listed(differing)} in the pattern.{every}"


def _natural_order(labels: tuple[tuple[str, str], ...]) -> list[list[str | int]]:
    """Sort by each entity in turn, with run 2 before run 10."""
    given = dict(labels)
    pieces = (re.split(r"([0-9]+)", given[key]) if key in given else [] for key in ENTITIES)
    return [[int(part) if i % 2 else part for i, part in enumerate(each)] for each in pieces]
