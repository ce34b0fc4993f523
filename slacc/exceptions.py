"""The error and the warning that bad input raises, and the tools that word and collect them.

A message may be a `Problem`, which also records its subject and cause. Code that summarizes or
sorts messages reads those parts, so the wording is free to change.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from slacc.causes import CAUSES

_MOST_ALIKE = 3  # Up to this many identical problems get a line each.
_MOST_DIFFERING = 8  # So do this many of one cause, if their details differ.
_MOST_NAMED = 40
_LONGEST_ITEM = 300  # characters
_WITHOUT_NUMBERS = str.maketrans("", "", "0123456789.,+-")


@dataclass(eq=False, repr=False)
class Problem(str):
    """A message that also holds its parts, so that many can be summarized truthfully.

    Attributes
    ----------
    text : str
        The message itself.
    subject : str
        The scan or file that it is about, or "" if that is not known yet.
    cause : str
        What problems of one kind have in common. For a finding, it is a name in `slacc.causes`.
        By default, it is the detail without its numbers.
    detail : str
        What is wrong with this subject.
    about : tuple of str
        The covariates, columns of the design matrix or sites that the problem is about.
    allowed : bool
        Whether it is a stop that the user has overridden.
    """

    text: str
    subject: str = ""
    cause: str = ""
    detail: str = ""
    about: Collection[str] = ()
    allowed: bool = False

    def __new__(cls, text: str, *others: Any, **parts: Any) -> "Problem":
        return super().__new__(cls, text)

    def __post_init__(self) -> None:
        self.text, self.about = str(self.text), tuple(self.about)
        self.detail = self.detail or self.text
        self.cause = self.cause or self.detail.translate(_WITHOUT_NUMBERS)

    @classmethod
    def of_scan(cls, name: str, message: str, path: str = "", **parts: Any) -> "Problem":
        """Say which scan a message is about. It keeps its other parts, unless they are given."""
        source = f"Subject {name!r}, {path}" if path else f"Subject {name!r}"
        return with_parts(_named(source, message), subject=name, **parts)


class InputError(ValueError):
    """Input that cannot be used. The message names the file, subject, site or column."""

    def __init__(self, *problems: str, advice: str = "") -> None:
        super().__init__(*problems)
        self.problems = problems
        self.advice = advice

    def __str__(self) -> str:
        lines = condensed(self.problems)
        if len(lines) > 1:
            lines.insert(0, f"{len(lines)} problems:")
        text = "\n- ".join(lines)
        return f"{text}\n{self.advice}" if self.advice else text


class StudyWarning(UserWarning):
    """A note on a result that is right, or a stop that was overridden with `allow`.

    The message names the subject, site or column. It is a subclass of `UserWarning`, so Python's
    `warnings` module can hide it or turn it into an error. Input that would make a result wrong
    raises a `ValueError` instead.

    Examples
    --------
    Stop at the first note. Here one site is small:

    >>> import warnings
    >>> import numpy as np
    >>> import slacc
    >>> X = np.random.default_rng(0).normal(size=(30, 45))
    >>> with warnings.catch_warnings(action="error", category=slacc.StudyWarning):
    ...     slacc.SLACC(2).fit(X, sites=["A"] * 25 + ["B"] * 5)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    slacc.exceptions.StudyWarning: The site 'B' has ...
    """


def with_parts(message: str, **parts: Any) -> Problem:
    """Return the message as a `Problem` that has these parts, and keeps its others."""
    own = vars(message) if isinstance(message, Problem) else {"text": message}
    return Problem(**own | parts)


def condensed(messages: Iterable[str]) -> list[str]:
    """Summarize the problems that many subjects have for one cause. Other messages stay whole."""
    groups: dict[object, list[Any]] = {}
    for number, message in enumerate(messages):
        key: object = number
        if isinstance(message, Problem) and message.subject:
            # One cause of the table has several messages, which begin with different words.
            words = message.detail.translate(_WITHOUT_NUMBERS).split()[:4]
            key = (message.cause, *words) if message.cause in CAUSES else message.cause
        groups.setdefault(key, []).append(message)
    return [line for group in groups.values() for line in _summary(group)]


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    texts = [str(item) for item in items]
    shown = [t if len(t) <= _LONGEST_ITEM else f"{t[:40]}...{t[-40:]}" for t in texts[:most]]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(repr, shown)) + rest


def raise_together(problems: Sequence[str]) -> None:
    """Raise one error for all the problems, so that the user can correct them at once."""
    if problems:
        raise InputError(*problems)


@contextmanager
def collecting(problems: list[str]) -> Iterator[None]:
    """Catch an `InputError`, add its problems to the list, and continue."""
    try:
        yield
    except InputError as error:
        problems.extend(error.problems)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file or subject in front of any error that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(*(_named(source, problem) for problem in error.problems)) from None
    except OSError as error:
        raise InputError(_named(source, str(error.strerror or error))) from None
    except UnicodeEncodeError as error:
        advice = "Set LC_ALL=C.UTF-8 or PYTHONUTF8=1."
        detail = f"The locale's encoding, {error.encoding}, cannot hold this name. {advice}"
        raise InputError(_named(source, detail)) from None


def cause_of(message: str) -> str:
    """Return a problem's cause, or "" for plain text."""
    return message.cause if isinstance(message, Problem) else ""


def _summary(group: list[Problem]) -> list[str]:
    """Condense many problems of one kind into one message that names their subjects."""
    alike = all(each.detail == group[0].detail for each in group[1:])
    if len(group) <= (_MOST_ALIKE if alike else _MOST_DIFFERING):
        return [*group]
    first = with_full_stop(group[0])
    others = listed((each.subject for each in group[1:]), _MOST_NAMED)
    similar = "A problem of the same kind, with other details, was found for"
    rest = "The same holds for" if alike else similar
    about = dict.fromkeys(name for each in group for name in each.about)
    text = f"{first} {rest} {others}: {len(group)} in all."
    return [with_parts(group[0], text=text, subject="", about=about)]


def with_full_stop(text: str) -> str:
    """End a text with one full stop, unless it is a question."""
    text = text.rstrip(".")
    return text if text.endswith("?") else f"{text}."


def _named(source: object, message: str) -> Problem:
    """Put the source before a message. A problem keeps its parts."""
    text = with_full_stop(f"{source}: {message}")
    if isinstance(message, Problem):
        return with_parts(message, text=text)
    return Problem(text, detail=message.rstrip("."))
