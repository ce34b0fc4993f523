"""The error that bad input raises, and helpers for wording it."""

from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Input that cannot be used. The message names the file, subject, site or column."""


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def raise_together(problems: Sequence[str]) -> None:
    """Raise one error for all the problems, so that one round of edits can mend them."""
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        raise InputError("\n- ".join([f"{len(problems)} problems:", *problems]))
