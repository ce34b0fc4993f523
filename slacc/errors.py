"""The error and the warning that bad input raises, and helpers for wording them."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_EXAMPLES = 3
_QUOTED = r"""(?:(?<!\w)'[^']*'|"[^"]*")"""
_ABOUT_ONE = re.compile(rf"(?:Subject ({_QUOTED}).*?|((?:\w+:/)?/[^,]*?)): (.*)", re.DOTALL)
_PARTICULARS = re.compile(rf"(?:{_QUOTED}(?:, )?)+(?: and \d+ more)?|\S*/\S*|-?\d[\d.,e+-]*")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the file, subject, site or column."""

    def __init__(self, *problems: str, advice: str = "") -> None:
        super().__init__(*problems)
        self.problems, self.advice = problems, advice

    def __str__(self) -> str:
        lines = condensed(self.problems)
        heading = [f"{len(lines)} problems:"] if len(lines) > 1 else []
        return "\n- ".join([*heading, *lines]) + (self.advice and f"\n{self.advice}")


class StudyWarning(UserWarning):
    """Something about your data that may make a result wrong, though the work can go on.

    `warnings.simplefilter("error", slacc.StudyWarning)` turns each into an error.
    """


def warn(message: str) -> None:
    if (held := _held.get()) is None:
        warnings.warn(message, StudyWarning, stacklevel=2)
    else:
        held.append(message)


def warn_together(messages: Iterable[str]) -> None:
    """One warning for each cause."""
    for message in condensed(messages):
        warn(message)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Yield a list that takes the messages of `warn`, for the caller to pass on."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def condensed(messages: Iterable[str]) -> list[str]:
    """Messages that say the same of many subjects or files become one, with a count and examples.

    They begin "Subject 'id'" or with a path, and give the cause after a colon.
    """
    causes: dict[object, list[tuple[str, str]]] = {}
    for number, message in enumerate(messages):
        match = _ABOUT_ONE.fullmatch(message)
        cause = _PARTICULARS.sub("", match[3]) if match else number
        causes.setdefault(cause, []).append((message, match[1] or match[2] if match else ""))
    lines = []
    for group in causes.values():
        if len(group) <= _EXAMPLES:
            lines += [message for message, _ in group]
        else:
            others = " and ".join(source for _, source in group[1:_EXAMPLES])
            lines.append(f"{group[0][0].rstrip('.')}. Likewise {others}: {len(group)} in all.")
    return lines


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def raise_together(problems: Sequence[str]) -> None:
    """Raise one error for all the problems, so that one round of edits can mend them."""
    if problems:
        raise InputError(*problems)


@contextmanager
def collecting(problems: list[str]) -> Iterator[None]:
    """Add an error's problems to the list, and carry on."""
    try:
        yield
    except InputError as error:
        problems.extend(error.problems)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Say which file or subject an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{source}: {p.rstrip('.')}." for p in error.problems)) from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}.") from None
