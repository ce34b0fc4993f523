"""The tables that this project writes. Text in them never turns into a spreadsheet formula."""

import re

import pandas as pd

from slacc._files import PathLike, atomic

_ACTIVE = re.compile(r"'*[=+\-@\t\r]")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    return f"'{text}" if _ACTIVE.match(text) and not re.fullmatch(r"-[\d.]+", text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _ACTIVE.match(text) else text


def write_tsv(table: pd.DataFrame, path: PathLike) -> None:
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
    """Read back what `write_tsv` wrote. The `text` columns stay text, whatever they look like."""
    return pd.read_csv(
        path,
        sep="\t",
        converters=dict.fromkeys(text, unescape),
        keep_default_na=False,
        na_values=[""],
    )
