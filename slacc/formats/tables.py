"""Read text files and workbooks as rows, cells and numbers, and write slacc's own tables.

Cells are read as text. Numbers may have decimal commas, thousands separators and marks for missing
values, as people type them. A table's columns are found by name in any letter case.
"""

import csv
import io
import json
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, dropwhile, islice
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._files import PathLike, atomic
from slacc._utils import Floats
from slacc.checking import flag
from slacc.exceptions import InputError, listed

Rows = list[list[str]]
TAKE_REAL = "Save a real measure, such as the magnitude of coherency, and pass --input symmetric."

_SAMPLE = 40  # lines, from which the separator or the sheet is chosen
_TITLE_ROWS = 1_000  # room for what stands above a table's first subject
_GARBLED = re.compile(r"\ufffd|[^\x00-\x7f]{4,}")  # no word of Western Europe has so many accents
_QUOTED = re.compile(r'"(?<![^\s;|,]")(?:[^"]++|"")*+"(?![^\s;|,])')  # a cell, with any separator
_DECIMAL_COMMA = re.compile(r"(?<![^\s;|])[^\s,;|]*\d,\d[\deE+-]*(?![^\s;|])")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would evaluate

_MISSING = {"", "n/a", "na", "nan", "-nan", "null", "#n/a", "<na>", ".", "-", "?"}
_ALSO_LABELS = {"na", ".", "-", "?"}  # as in an amyloid status of + or -; R's NA is none
_PLAIN = re.compile(
    r"[+-]?((\d++(\.\d*+)?|\.\d++)(e[+-]?\d++)?|inf|infinity)", re.IGNORECASE | re.ASCII
)
_FROM_FULL_WIDTH = {0xFF01 + i: 0x21 + i for i in range(94)} | {ord("\u2212"): ord("-")}
_SWAP_MARKS = str.maketrans(",.", ".,")
_SPACES = re.compile(r"(?<=\d)[ \u202f'](?=\d{3}(?!\d))")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_STRAY_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # "1 2" is not "12"
_STRAY_MARKS = ' ."\u3002'  # the last is the full stop of Chinese and Japanese


def read_text(
    path: Path,
    encoding: str | None = None,
    limit: int = limits.FILE_BYTES,
    most_lines: int = limits.TABLE_LINES,
    begins: Callable[[list[str]], bool] = any,
) -> str | Rows:
    """Read a file's text, or the cells of one sheet of a workbook. Either may be gzipped.

    `encoding` is that of text that is not Unicode. `begins` tells whether a row may be the first
    of the data, and the first sheet that has many rows after such a row is read.
    """
    content = limits.read_bytes(path, limit)
    if content.startswith(b"PK\x03\x04"):
        sheets = _read_sheets(content, min(limit, limits.FILE_BYTES))
        return max(
            sheets, key=lambda rows: len([*dropwhile(lambda row: not begins(row), rows[:_SAMPLE])])
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old Excel file. Save it as .xlsx or .csv.")
    if len(content) > most_lines:
        limits.check(content.count(b"\n") or content.count(b"\r"), most_lines, "lines", "The file")
    text = _normalized(_decoded(content, path, encoding))
    if "\0" in text:
        raise InputError("The file is not text, an .xlsx workbook, or a .npy or .mat array.")
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError("The file is a web page, not data.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decoded(content: bytes, path: Path, encoding: str | None) -> str:
    """Decode a file's bytes as Unicode, or else in the stated encoding or Windows-1252."""
    with suppress(UnicodeDecodeError):
        return content.decode(json.detect_encoding(content))  # UTF-8, UTF-16 or UTF-32
    text = content.decode(encoding or "cp1252", errors="replace")
    if encoding and "\ufffd" in text:
        raise InputError(f"The file is not {encoding} text.")
    if not encoding and "\0" not in text:
        is_mixed = not content.decode(errors="ignore").isascii()  # Some of it is UTF-8.
        flag(
            "encoding" if is_mixed or _GARBLED.search(text) else "reading",
            f"{path} is not UTF-8, so it is read as Windows-1252. If it is not Western "
            "European text, name its encoding with --encoding (study.encoding). If it was "
            "joined from files in several encodings, save it again as UTF-8.",
        )
    return text


def _normalized(text: str) -> str:
    """Remove invisible characters, and give each accented letter one form."""
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", text).replace("\xa0", " ")
    return unicodedata.normalize("NFC", text.removesuffix("\x1a"))


def _read_sheets(content: bytes, limit: int) -> list[Rows]:
    """Read each sheet of an .xlsx workbook as rows of text cells, without those that are blank."""
    import openpyxl  # slow to import

    sheets = []
    cells = 0
    with limits.explaining_damage(".xlsx workbook"), warnings.catch_warnings(action="ignore"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        limits.check_unpacked(sum(member.file_size for member in members), limit)
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
            sheet.reset_dimensions()  # Writers often record a wrong size.
            rows: Rows = []
            for line, row in enumerate(sheet.iter_rows(), 1):  # with those that the file skips
                cells += len(row) or 32  # An empty row takes time too.
                limits.check(line, limits.TABLE_LINES, "rows or more", "One sheet of the workbook")
                limits.check(cells, limits.CELLS, "cells or more", "The file")
                if any(shown := [*map(_shown, row)]):
                    rows.append(shown)
            width = max(map(len, rows), default=0)
            limits.check(len(rows) * width, limits.CELLS, "cells", "The file")
            sheets.append([row + [""] * (width - len(row)) for row in rows])
    return sheets or [[]]


def _shown(cell: Any) -> str:
    """Return a cell as the spreadsheet shows it, so that the id 0050003 keeps its zeros."""
    if cell.value is None:
        return ""
    if type(cell.value) is int and set(cell.number_format) == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))
    return _normalized(str(cell.value)).strip()


def separator_of(text: str) -> str:
    """Return the sign that the first lines have most regularly, or a space if they have none."""
    lines = [_DECIMAL_COMMA.sub("", line) if "," in line else line for line in _sample(text, 200)]
    counts = {sign: [n for line in lines if (n := line.strip().count(sign))] for sign in "\t;|, "}

    def merit(sign: str) -> int:
        usual = mode(counts[sign] or [0])
        return len(counts[sign]) + counts[sign].count(usual) * min(usual, 2)

    best = max("\t;|,", key=merit)
    is_usual = len(counts[best]) > len(lines) / 2 or len(counts[best]) >= len(counts[" "])
    return best if is_usual else " "


def _sample(text: str, width: int | None = None) -> list[str]:
    """Return the first lines, cut to `width`, with a letter in place of each quoted cell."""
    starts = "\n".join(line.strip(" ")[:width] for line in islice(lines_of(text), _SAMPLE))
    return [line for line in _QUOTED.sub("x", starts).split("\n") if line.strip()]


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines that are not empty. For long lines, `find` is much faster than `split`."""
    start = 0
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if end > start:
            yield text[start:end]
        start = end + 1


def each_row(content: str | Rows, separator: str | None = None) -> Iterator[list[str]]:
    """Yield the rows of a text or a sheet that are not blank, as lists of cells."""
    if not isinstance(content, str):
        yield from content
        return
    separator = separator or separator_of(content)
    lines = content.split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    counts = [line.count(separator) for line in _sample(content)] if '"' in content else []
    usual = mode([*filter(None, counts)] or [1])
    number = 0
    while number < len(lines):
        cells = lines[number].split(separator.strip(" ") or None)
        n_lines = 1
        if '"' in lines[number]:
            cells, n_lines = _quoted_row(lines, number, separator, usual) or (cells, 1)
        number += n_lines
        if any(row := [*map(str.strip, cells)]) and not row[0].startswith("```"):  # Markdown
            yield row


def _quoted_row(
    lines: list[str], start: int, separator: str, usual: int
) -> tuple[list[str], int] | None:
    """Read the row that begins in a line with quotation marks, and count the lines that it takes.

    Return None if the marks are ordinary text, as in the note `"moved a lot`, which would swallow
    the rows below it. `usual` is the number of separators in a row.
    """
    padding = re.compile(r'" +(?=[\t;|,]|$)')  # The strict reader would refuse it.
    rest = (padding.sub('"', lines[i]) + "\n" for i in range(start, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    taken = lines[start : start + reader.line_num]
    # A line of a note may have many commas, but seldom the digits that a row has as well.
    digits = [any(map(str.isdigit, line)) for line in taken if 2 * line.count(separator) > usual]
    holds_row = any("\n" in cell and cell.count(separator) >= usual - 1 for cell in cells)
    joins_rows = holds_row and max(digits.count(False), digits.count(True)) > 1
    joins_cells = len(taken) == 1 and len(cells) <= usual == taken[0].count("\t")
    if not (joins_rows or joins_cells):
        return cells, len(taken)
    flag(
        "reading",
        f"The quotation mark in line {start + 1} would join several cells or rows of the table "
        "into one cell, so it was read as ordinary text. Remove it if it is a mistake.",
    )
    return None


def read_table(
    path: Path, keys: Sequence[str], encoding: str | None = None, least_columns: int = 2
) -> pd.DataFrame:
    """Read a table, with every cell as text.

    Its header is the first row that has one of the names in `keys`, and `least_columns` cells.
    """
    wanted = {folded(key) for key in keys}

    def is_header(row: list[str]) -> bool:
        return sum(map(bool, row)) >= least_columns and any(folded(cell) in wanted for cell in row)

    most = limits.SUBJECTS + _TITLE_ROWS
    rows = [*islice(each_row(read_text(path, encoding, begins=is_header)), most + 1)]
    limits.check(len(rows), most, "rows or more", "The table")
    start = next((i for i, row in enumerate(rows) if is_header(row)), None)
    if start is None:
        begins = listed(rows[0]) if rows else "nothing"
        raise InputError(
            f"No header with the column {keys[0]!r} was found. The file begins with {begins}."
        )
    header = [unescape(cell) for cell in rows[start]]
    body = [row for row in rows[start + 1 :] if row != rows[start]]
    if not body:
        raise InputError("The table has a header but no rows.")
    if all(len(row) == len(header) + 1 and row[-1] for row in body) and body[0][0] == "1":
        header = ["", *header]  # R's row names
    width = max(i + 1 for i, name in enumerate(header) if name)
    limits.check(len(body) * width, limits.CELLS, "cells", "The file")
    if long := next((row for row in body if any(row[width:])), None):
        raise InputError(
            f"The row that begins {long[0]!r} has more cells than the header's {width}. "
            "Is there a decimal comma or a separator without quotes?"
        )
    counts = Counter(name.casefold() for name in header if name)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"The column {listed(repeated)} is there more than once.")
    cells = [[*map(unescape, (row + [""] * width)[:width])] for row in body]
    table = pd.DataFrame(cells, columns=header[:width], dtype=object)
    return table.loc[:, table.columns != ""]


def find_column(table: pd.DataFrame, *names: str) -> str | None:
    """Return the table's own spelling of the first of `names` that it has, or None."""
    spelled = {folded(column): column for column in table.columns.tolist()}
    return next((spelled[key] for key in map(folded, names) if key in spelled), None)


def folded(text: str) -> str:
    """Drop the differences of letter case and of width, which full-width letters have."""
    return unicodedata.normalize("NFKC", text).casefold()


def is_missing(cell: str) -> bool:
    """Tell whether the cell marks a missing value in a column of numbers."""
    return cell.lower() in _MISSING


def is_numeric(cell: str) -> bool:
    """Tell whether the cell is a number with either decimal mark, or a missing value."""
    return is_missing(cell) or bool(_readings(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that the cells show, or None if they allow both."""
    for cell in cells:
        if len(marks := [*_readings(cell)]) == 1:
            return marks[0]
    return None


def to_number(cell: str, mark: str | None) -> float | None:
    """Convert a cell to a number. Return NaN for a missing value, and None for text.

    `mark` is the decimal mark. If it is None, an ambiguous cell such as 1,234 is an error.
    """
    if is_missing(cell):
        return float("nan")
    if len(readings := _readings(cell)) < 2:
        return next(iter(readings.values()), None)
    if mark is None and "," in cell:
        raise InputError(
            f"{cell!r} may be {readings[',']:g} or {readings['.']:g}. Save the file with decimal "
            "points and without thousands separators."
        )
    return readings[mark or "."]


def _readings(cell: str) -> dict[str, float]:
    """Convert a cell to a number with each decimal mark that makes it one."""
    text = _SPACES.sub("", cell if cell.isascii() else cell.translate(_FROM_FULL_WIDTH))
    readings = {}
    for mark, other in ((".", ","), (",", ".")):
        plain = text.replace(other, "").replace(mark, ".")
        if (other not in text or _GROUPED[mark].fullmatch(text)) and _PLAIN.fullmatch(plain):
            readings[mark] = float(plain)
    return readings


def numbers(
    rows: Rows, columns: list[str] | None = None, first_row: int = 1, sample: Rows | None = None
) -> Floats:
    """Convert cells to an array, or raise an error that names the cell that is not a number.

    `columns` has the columns' names and `first_row` the number of the first row, for that message.
    The decimal mark is that of the rows, or else that of a `sample` of the file.
    """
    with suppress(ValueError):
        return np.array(rows, dtype=float)
    mark = decimal_mark(cell for row in chain(rows, sample or ()) for cell in row)
    values = np.empty((len(rows), len(rows[0])))
    for i, row in enumerate(rows):
        with suppress(ValueError):  # This is quicker, and enough for decimal commas and gaps.
            plain = [cell.translate(_SWAP_MARKS) for cell in row] if mark == "," else row
            values[i] = np.array(["nan" if is_missing(cell) else cell for cell in plain], float)
            continue
        for j, cell in enumerate(row):
            if (number := to_number(cell, mark)) is None:
                column = repr(columns[j]) if columns else j + 1
                place = f"data row {i + first_row}, column {column}"
                if re.search(r"\d[ij]\)?$", cell):
                    raise InputError(f"{cell!r} in {place} is a complex number. {TAKE_REAL}")
                raise InputError(f"{cell!r} in {place} is not a number")
            values[i, j] = number
    return values


def check_width(row: list[str], width: int, name: str) -> None:
    """Refuse a row that does not have `width` cells. The message begins with its `name`."""
    if len(row) != width:
        raise InputError(
            f"{name} has {len(row)} values where {width} are expected. Is the file cut short?"
        )


def aligned(header: list[str], width: int) -> list[str]:
    """Put a header above its columns. R leaves out the corner, and NumPy writes a # before it."""
    if len(header) == width + 1 and header[0] == "#":
        return header[1:]
    return [""] * (width - len(header)) + header


def typed(column: pd.Series, others: pd.DataFrame) -> pd.Series:
    """Convert a column of text to numbers if it holds numbers, and otherwise to categories.

    If the column does not show its decimal mark, the table `others` decides it.
    """
    mark = decimal_mark(column)
    if mark is None and any("," in cell or "." in cell for cell in column):
        mark = decimal_mark(others.to_numpy().ravel())
    numbers = [to_number(cell, mark) for cell in column]
    text = np.array([number is None for number in numbers])
    if not text.any():
        return pd.Series(numbers, index=column.index, dtype=float)
    distinct = {number for number in numbers if number is not None and number == number}
    if len(distinct) > column[text].nunique() or (distinct and text.mean() < 0.1):
        raise InputError(
            f"The column holds numbers, but also {listed(column[text].unique())} for subject "
            f"{listed(column.index[text])}."
        )
    return categories(column)


def without_codes(column: pd.Series, codes: Sequence[str]) -> pd.Series:
    """Empty the cells that hold one of the missing-value codes, as text or as the same number."""
    texts = {part.strip().casefold() for code in codes for part in code.split(",")}
    numbers = {to_number(text, ".") for text in texts} - {None}
    mark = decimal_mark(column) or "."
    coded = [c for c in column.unique() if c.casefold() in texts or to_number(c, mark) in numbers]
    return column.mask(column.isin(coded), "")


def categories(column: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """Return text with missing values as None, and one spelling for each label.

    A mark such as "-" or "?" is a label, unless the `known` labels of a model are without it.
    """
    labels = set(column)
    marks = {label for label in labels if is_missing(label) and label not in known}
    doubtful = set() if known else {mark for mark in marks - {"NA"} if mark.lower() in _ALSO_LABELS}
    missing = marks - doubtful
    if any("+" in label for label in labels):
        doubtful.discard("-")
    if doubtful:
        flag(
            "values",
            f"In the column {column.name!r}, {listed(sorted(doubtful))} would be a category. If "
            "it marks a missing value, say so with --na-values (study.na_values).",
            column.name,
        )
    return one_spelling(column.mask(column.isin(missing), ""), known).replace({"": None})


def one_spelling(column: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """Merge labels that are plainly the same, and note it.

    They differ only in letter case, full-width letters, white space, or a full stop or quotation
    mark at either end. The `known` spelling wins, and otherwise the commonest of the tidy ones.
    """
    counts = Counter(column)
    ranked = sorted(counts, key=lambda label: (_tidied(label) != label, -counts[label], label))
    preferred = {_essence(label): label for label in reversed([*known, *ranked])}
    spellings = {label: preferred[_essence(label)] for label in counts if label not in known}
    changes = {old: new for old, new in spellings.items() if new != old}
    if changes:
        pairs = ", ".join(f"{old!r} as {new!r}" for old, new in list(changes.items())[:20])
        rest = f", and {len(changes) - 20} more spellings likewise" if len(changes) > 20 else ""
        flag("reading", f"In the column {column.name!r}, read {pairs}{rest}.")
    return column.map(lambda label: changes.get(label, label)).astype(object)


def _tidied(label: str) -> str:
    """Remove extra spaces, and stray marks at either end of a label."""
    text = " ".join(unicodedata.normalize("NFKC", label).split()).rstrip(_STRAY_MARKS)
    if not text.lstrip(".")[:1].isdigit():  # ".5" is not "5"
        text = text.lstrip(_STRAY_MARKS)
    return text or label


def _essence(label: str) -> str:
    """Return what all the spellings of a label have in common."""
    return _STRAY_SPACE.sub("", _tidied(label).casefold())


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    return f"'{text}" if _FORMULA.match(text) and not re.fullmatch(r"-[\d.]+", text) else text


def unescape(text: str) -> str:
    """Remove the apostrophe that `escape` adds."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_tsv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table with tabs, so that a spreadsheet evaluates none of its text as a formula."""

    def cell(value: object) -> object:
        if isinstance(value, bool):
            return str(value).lower()
        return escape(value) if isinstance(value, str) else value

    safe = table.copy()
    for name in table.select_dtypes(exclude="number"):
        safe[name] = table[name].astype(object).map(cell)
    with atomic(path) as partial:
        safe.rename(columns=cell).to_csv(partial, sep="\t", index=False, lineterminator="\n")


def read_tsv(path: PathLike, text: tuple[str, ...] = ()) -> pd.DataFrame:
    """Read a table that `write_tsv` wrote. The columns in `text` are never read as numbers."""
    return pd.read_csv(
        path,
        sep="\t",
        converters=dict.fromkeys(text, unescape),
        keep_default_na=False,
        na_values=[""],
    )
