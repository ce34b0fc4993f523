"""The error and the warning that bad input raises, and the tools that collect and order them.

A message may be a `Problem`, which also records its subject, cause and severity. Code that
summarizes or sorts messages reads those parts, so the wording is free to change.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import Any

_MOST_ALIKE = 3  # Up to this many identical problems get a line each.
_MOST_DIFFERING = 8  # So do this many of one cause, if their details differ.
_MOST_NAMED = 40
_LONGEST_ITEM = 300  # characters
_WITHOUT_NUMBERS = str.maketrans("", "", "0123456789.,+-")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)

WARNINGS = "warnings.txt"


class Severity(IntEnum):
    """How much harm a warning points to. Warnings are shown in this order, most serious first."""

    ALL_RESULTS = 0  # Every result may be wrong.
    COVARIATE_VALUES = 1  # A covariate's values look wrong, which may also spoil the design.
    DESIGN = 2  # The design makes harmonization remove biology, or keep a scanner effect.
    SOME_RESULTS = 3  # The results of some effects, sites or scans are doubtful.
    DEFAULT = 4  # Any other warning.
    NOTE = 5  # Something was read in a stated way, which is probably right.


class Problem(str):
    """A message that also holds its parts, so that many can be summarized truthfully.

    Attributes
    ----------
    subject : str
        The scan or file that it is about, or "" if that is not known yet.
    cause : str
        What problems of one kind have in common. By default, the detail without its numbers.
    detail : str
        What is wrong with this subject.
    severity : Severity
        Where the problem stands among the warnings about a study.
    columns : tuple of str
        The covariates, or columns of the design matrix, that the problem is about.
    """

    subject: str
    cause: str
    detail: str
    severity: Severity
    columns: tuple[str, ...]

    def __new__(
        cls,
        text: str,
        subject: str = "",
        cause: str = "",
        detail: str = "",
        severity: Severity = Severity.DEFAULT,
        columns: Iterable[str] = (),
    ) -> "Problem":
        problem = super().__new__(cls, text)
        problem.subject = subject
        problem.detail = detail or str(text)
        problem.cause = cause or problem.detail.translate(_WITHOUT_NUMBERS)
        problem.severity = Severity(severity)  # JSON gives a plain number.
        problem.columns = tuple(columns)
        return problem

    @classmethod
    def of_scan(cls, name: str, message: str, path: str = "", **parts: Any) -> "Problem":
        """Say which scan a message is about. It keeps its cause and severity, unless given."""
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
    """A warning about data that may give a wrong result, although the work can continue.

    The message names the subject, site or column, and says what to check. It is a subclass of
    `UserWarning`, so Python's `warnings` module can hide it or turn it into an error.

    Examples
    --------
    Stop at the first warning. Here the sites were forgotten:

    >>> import warnings
    >>> import numpy as np
    >>> import slacc
    >>> X = np.random.default_rng(0).normal(size=(30, 45))
    >>> with warnings.catch_warnings(action="error", category=slacc.StudyWarning):
    ...     slacc.SLACC(2).fit_transform(X)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    slacc.exceptions.StudyWarning: No sites were given, so nothing is harmonized...ignored.
    """


def warn(message: str, severity: Severity | None = None) -> None:
    """Give a `StudyWarning`. If no severity is given, a `Problem` keeps its own."""
    if severity is not None:
        message = with_parts(message, severity=severity)
    if (held := _held.get()) is None:
        warnings.warn(message, StudyWarning, stacklevel=2)
    else:
        held.append(message)


def warn_together(messages: Iterable[str]) -> None:
    """Give one warning for each cause among the messages."""
    for message in condensed(messages):
        warn(message)


def with_parts(message: str, **parts: Any) -> Problem:
    """Return the message as a `Problem` that has these parts, and keeps its others."""
    own = vars(message) if isinstance(message, Problem) else {}
    return Problem(message, **(own | parts))


def severity_of(message: str) -> Severity:
    """Return a problem's severity, or the default for plain text."""
    return message.severity if isinstance(message, Problem) else Severity.DEFAULT


def problems_to_json(problems: Iterable[str]) -> list[Any]:
    """Convert problems to values that JSON can store, with all of their parts."""
    return [{"text": p, **vars(p)} if isinstance(p, Problem) else p for p in problems]


def problems_from_json(saved: Iterable[Any]) -> list[str]:
    """Restore the problems that `problems_to_json` converted."""
    return [Problem(**each) if isinstance(each, dict) else each for each in saved]


def message_of(warning: Warning | str) -> str:
    """Return the message of a caught warning. Unlike `str`, this keeps its severity."""
    if isinstance(warning, Warning) and warning.args and isinstance(warning.args[0], Problem):
        return warning.args[0]
    return str(warning)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in the list that is yielded, and do not show them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def condensed(messages: Iterable[str]) -> list[str]:
    """Summarize the problems that many subjects have for one cause. Other messages stay whole."""
    groups: dict[object, list[Any]] = {}
    for number, message in enumerate(messages):
        has_subject = isinstance(message, Problem) and message.subject
        groups.setdefault(cause_of(message) if has_subject else number, []).append(message)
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


def by_severity(messages: Iterable[str]) -> list[str]:
    """Sort warnings by the harm that they point to. Those of one rank keep their order."""
    return sorted(messages, key=severity_of)


@contextmanager
def recording(messages: list[str]) -> Iterator[Callable[[], None]]:
    """Keep each distinct StudyWarning in `messages`, most serious first.

    They are shown at the end, or when the function that is yielded is called.
    """
    waiting: dict[str, tuple[object, ...]] = {}
    with warnings.catch_warnings():
        show: Callable[..., None] = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *rest: object) -> None:
            if not issubclass(category, StudyWarning):
                show(message, category, *rest)
            elif str(message) not in messages:
                text = message_of(message)
                messages[:] = by_severity([*messages, text])
                waiting[text] = (message, category, *rest)

        def show_waiting() -> None:
            for text in by_severity(waiting):
                show(*waiting.pop(text))

        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        try:
            yield show_waiting
        finally:
            show_waiting()


def refuse_warnings(messages: list[str], setting: str) -> None:
    """Raise the warnings as an error. `setting` names the option that asked for this."""
    if messages:
        raise InputError(*messages, advice=f"Nothing was written, because of {setting}.")


def cause_of(message: str) -> str:
    """Return a problem's cause, or "" for plain text."""
    return message.cause if isinstance(message, Problem) else ""


def _summary(group: list[Problem]) -> list[str]:
    """Condense many problems of one kind into one message that names their subjects."""
    if len(group) <= _MOST_ALIKE:
        return [*group]
    first = with_full_stop(group[0])
    others = listed((each.subject for each in group[1:]), _MOST_NAMED)
    if all(each.detail == group[0].detail for each in group):
        rest = "The same holds for"
    elif len(group) > _MOST_DIFFERING:
        rest = "A problem of the same kind, with other details, was found for"
    else:
        return [*group]
    severity = min(map(severity_of, group))
    return [Problem(f"{first} {rest} {others}: {len(group)} in all.", severity=severity)]


def with_full_stop(text: str) -> str:
    """End a text with one full stop, unless it is a question."""
    text = text.rstrip(".")
    return text if text.endswith("?") else f"{text}."


def _named(source: object, message: str) -> Problem:
    """Put the source before a message. A problem keeps its parts."""
    text = with_full_stop(f"{source}: {message}")
    if isinstance(message, Problem):
        return Problem(text, **vars(message))
    return Problem(text, detail=message.rstrip("."))
