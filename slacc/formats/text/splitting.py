"""The one place where a user's text file or workbook becomes rows of text cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from slacc import limits
from slacc.exceptions import InputError, holding_warnings, warn
from slacc.formats.disk import read_bytes
from slacc.formats.text.decoding import decode
from slacc.formats.text.number_parsing import is_missing
from slacc.formats.text.workbook import Rows, read_sheets

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 40
_SAMPLE_CHARACTERS = 2**15  # fewer lines will do where they are long
_TITLE_ROWS = 1_000  # room for what stands above a table's first subject
_MOST_LINES = limits.REGIONS**2 + 100_000  # a list of every edge, in both directions
_MOST_TABLE_LINES = 1_100_000  # Excel may save a whole sheet of empty rows
_DIGIT = re.compile("[0-9]")

Score = Callable[[Rows], float]  # of a file's first rows: how well they were split


def read_cells(path: Path, score: Score, encoding: str | None = None) -> Rows:
    """Read a table's rows that are not blank, under the separator that scores highest."""
    content = read_text(path, score, encoding, most_lines=_MOST_TABLE_LINES)
    if not isinstance(content, str):
        return content
    most = limits.SUBJECTS + _TITLE_ROWS
    rows = list(islice(each_row(content, separator_of(content, score)), most + 1))
    if len(rows) > most:
        raise InputError(f"it has over {most:,} rows; the limit is {limits.SUBJECTS:,}")
    return rows


def read_text(
    path: Path,
    score: Score,
    encoding: str | None,
    limit: int = limits.FILE_BYTES,
    most_lines: int = _MOST_LINES,
) -> str | Rows:
    """Read a file's text, or for a workbook the cells of the sheet that scores highest.

    `limit` is in bytes. A file that may be larger than one scan's may have any number of lines.
    """
    content = read_bytes(path, limit)
    if content.startswith(b"PK\x03\x04"):
        return max(read_sheets(content), key=lambda rows: score(rows[:_SAMPLE_LINES]), default=[])
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old Excel file; save it as .xlsx or .csv")
    if len(content) > most_lines and limit <= limits.FILE_BYTES:
        lines = content.count(b"\n") or content.count(b"\r")
        limits.check(lines, most_lines, "lines", "it")
    text = decode(content, path, encoding)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def separator_of(text: str, score: Score) -> str:
    end = 0
    text = text.lstrip("\n")
    for line in range(_SAMPLE_LINES):
        end = text.find("\n", end) + 1 or len(text)
        if end > _SAMPLE_CHARACTERS and line >= 7:
            break
    sample = text[:end]
    present = [separator for separator in _SEPARATORS if separator in sample] or ["\t"]

    def merit(separator: str) -> float:
        try:
            return score(split(sample, separator))
        except InputError:  # a long line as one cell
            return -float("inf")

    if len(present) == 1:
        return present[0]
    with holding_warnings():  # these are only trials
        return max(present, key=merit)


def split(text: str, separator: str) -> Rows:
    return list(each_row(text, separator))


def each_row(text: str, separator: str) -> Iterator[list[str]]:
    """Yield the rows that are not blank. A stray quotation mark is text, and joins no rows."""
    if separator == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    rows = _rows_with_quotes(text, separator) if '"' in text else _plain_rows(text, separator)
    return filter(any, map(list, map(partial(map, str.strip), rows)))


def _plain_rows(text: str, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read ({error})") from None


def _rows_with_quotes(text: str, separator: str) -> Iterator[list[str]]:
    """Use the quick csv module up to the first row whose quotation marks may be stray."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    lines_read = 0
    width = 0
    with suppress(csv.Error):
        for row in reader:
            if reader.line_num > lines_read + 1:
                break
            if len(row) != width:
                if len(row) < width and "\t" in "".join(row):
                    break
                width = max(width, len(row))
            lines_read += 1
            yield row
        else:
            return
    yield from _QuotedText(text, separator).rows(lines_read)


class _QuotedText:
    """Text in which each quotation mark either opens a quoted cell or is part of a cell.

    The csv module takes every mark at the start of a cell for an opening one, so that a note such
    as `"moved a lot` swallows the rows below it.
    """

    def __init__(self, text: str, separator: str) -> None:
        self.text = text
        self.separator = separator
        ends = re.escape(separator) + "\n"
        padding = "" if separator == " " else " *"
        self.quoted = re.compile(rf' *+"((?:[^"]++|"")*+)"{padding}(?=[{ends}]|\Z)')
        self.partly_quoted = re.compile(rf' *+"([^"{ends}]*+)"([^{ends}]*+)')
        self.unquoted = re.compile(rf" *+([^{ends}]*+)")
        self.warned = False

    def rows(self, first_line: int) -> Iterator[list[str]]:
        """Yield the rows from that line on, counting from 0."""
        position = 0
        for _ in range(first_line):
            position = self.text.index("\n", position) + 1
        while position < len(self.text):
            row = []
            row_ended = False
            while not row_ended:
                cell, end = self._cell(position)
                row.append(cell)
                row_ended = self.text[end : end + 1] != self.separator
                position = end + 1
            yield row

    def _cell(self, position: int) -> tuple[str, int]:
        """Return the cell that starts there, and where it ends."""
        if (match := self.quoted.match(self.text, position)) and not self._is_stray(match):
            return match[1].replace('""', '"'), match.end()
        match = self.partly_quoted.match(self.text, position)
        match = match or self.unquoted.match(self.text, position)
        assert match is not None  # an unquoted cell may be empty
        return "".join(match.groups()), match.end()

    def _is_stray(self, match: re.Match[str]) -> bool:
        """Tell whether two marks that would make a quoted cell enclose other cells or rows."""
        cell = match[1]
        # Commas and spaces are common in a quoted cell, but tabs are not.
        if self.separator not in cell or ("\n" not in cell and self.separator != "\t"):
            return False
        start = self.text.rfind("\n", 0, match.start()) + 1
        end = self.text.find("\n", match.end())
        first, *later = self.text[start : end if end >= 0 else None].split("\n")
        if later:
            enough = cell.count(self.separator) >= self._width - 2
            stray = enough and any(map(self._is_like_a_row, later))
        else:
            stray = first.count("\t") + 1 == self._width and first.count('"') == 2
        if stray and not self.warned:
            self.warned = True
            line = self.text.count("\n", 0, start) + 1
            warn(
                f"The quotation mark in line {line} would join several cells or rows of the table "
                "into one cell, so it was read as ordinary text. Remove it if it is a slip."
            )
        return stray

    def _is_like_a_row(self, line: str) -> bool:
        """Tell whether a line has about the usual number of cells, with digits where rows do."""
        cells = line.split(None if self.separator == " " else self.separator)
        shortest = min(map(len, self._examples), default=self._width)
        if len(cells) < max(min(shortest, self._width - 1), 2):
            return False
        agreeing = [
            is_missing(cell.strip()) or bool(_DIGIT.search(cell))
            for cell, *others in zip(cells, *self._examples, strict=False)
            if others and all(map(_DIGIT.search, others))
        ]
        return 2 * sum(agreeing) >= len(agreeing)

    @cached_property
    def _sample(self) -> Rows:
        """The first rows that have several cells, with every quotation mark taken at its word."""
        lines = io.StringIO(self.text[: 4 * _SAMPLE_CHARACTERS - 1])  # the csv module's limit
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        return list(islice((row for row in reader if len(row) > 1 and any(row)), _SAMPLE_LINES))

    @cached_property
    def _width(self) -> int:
        """The commonest number of cells in a row."""
        counts = Counter(map(len, self._sample))
        return max(counts, key=lambda width: (counts[width], width), default=2)

    @cached_property
    def _examples(self) -> Rows:
        """Rows of data. Those of the sample's first half may be titles or the header."""
        later = self._sample[(len(self._sample) + 1) // 2 :]
        return [row for row in later if 2 * len(row) > self._width]
