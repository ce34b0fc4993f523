"""The error and the warning that bad input raises, and helpers for wording them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. The message names the file, subject, site or column."""

    def __init__(self, *problems: str, advice: str = "") -> None:
        super().__init__(*problems)
        self.problems, self.advice = problems, advice

    def __str__(self) -> str:
        heading = [f"{len(self.problems)} problems:"] if len(self.problems) > 1 else []
        return "\n- ".join([*heading, *self.problems]) + (self.advice and f"\n{self.advice}")


class StudyWarning(UserWarning):
    """Something about your data that may make a result wrong, though the work can go on.

    `warnings.simplefilter("error", slacc.StudyWarning)` turns each into an error.
    """


def warn(message: str) -> None:
    warnings.warn(message, StudyWarning, stacklevel=2)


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
