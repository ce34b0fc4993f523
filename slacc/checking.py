"""Collect what the checks find, and then stop or give notes.

A check calls `flag` with a cause from `slacc.causes`. Within `checking`, findings wait until they
are settled, so that all stops are reported together. Outside it, they take effect at once.
"""

import difflib
import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from slacc._files import write_text
from slacc.causes import CAUSES, STOPS
from slacc.exceptions import (
    InputError,
    Problem,
    StudyWarning,
    cause_of,
    condensed,
    listed,
    with_full_stop,
    with_parts,
)

WARNINGS = "warnings.txt"

Allow = str | Iterable[str] | None  # entries such as "copies" or "values=age"

_open: ContextVar[list[Problem] | None] = ContextVar("findings", default=None)
_outermost: ContextVar["Checks | None"] = ContextVar("checks", default=None)


def finding(cause: str, text: str, *about: object) -> Problem:
    """Word a finding. `about` holds the columns or sites that `--allow CAUSE=NAME` may name."""
    assert cause in CAUSES, cause
    return Problem(text, cause=cause, about=[*map(str, about)])


def flag(cause: str, text: str, *about: object) -> None:
    """Report one finding, which is a stop or a note according to its cause."""
    flag_all([finding(cause, text, *about)])


def flag_all(findings: Iterable[str]) -> None:
    """Report findings that `finding` has worded."""
    found = [with_parts(each) for each in findings]
    if (waiting := _open.get()) is not None:
        waiting += found
    else:
        Checks(found=found).settle()


def raise_stops() -> None:
    """Raise the stops so far, ahead of work that takes too long to wait for the later ones."""
    if (checks := _outermost.get()) is not None and (stops := checks.stops):
        raise InputError(*stops)


@contextmanager
def holding() -> Iterator[list[Problem]]:
    """Collect findings in the list that is yielded, and act on none of them."""
    found: list[Problem] = []
    token = _open.set(found)
    try:
        yield found
    finally:
        _open.reset(token)


@dataclass
class Checks:
    """The findings of one command, job or call, and the stops that the user has overridden."""

    allow: list[tuple[str, str]] = field(default_factory=list)  # a cause, and a name or ""
    strict: str = ""  # the setting that makes notes stop the run too, if it is set
    found: list[Problem] = field(default_factory=list)
    passing: bool = False  # whether an enclosing block settles the findings instead
    shown: set[str] = field(default_factory=set)

    @property
    def findings(self) -> list[Problem]:
        """Each distinct finding, in the order of the table, with the overridden stops marked."""
        distinct = dict.fromkeys(map(self._marked, self.found))
        return sorted(distinct, key=lambda each: [*CAUSES, each.cause].index(each.cause))

    @property
    def stops(self) -> list[str]:
        """The messages of the stops that stand. Each ends with the flag that overrides it."""
        return [
            f"{with_full_stop(each)} To go on regardless (allow in Python and in the config), "
            f"pass {_flags(each)}"
            for each in condensed(each for each in self.findings if _stands(each))
        ]

    @property
    def messages(self) -> list[str]:
        """The notes and the overridden stops, with one message for many scans of one cause."""
        return [
            with_parts(each, text=f"{with_full_stop(each)} This was allowed with {_flags(each)}.")
            if cause_of(each) in STOPS
            else each
            for each in condensed(each for each in self.findings if not _stands(each))
        ]

    def settle(self) -> None:
        """Raise all stops together, or else show the new notes. Call it before slow work."""
        if self.passing:
            return
        if stops := self.stops:
            raise InputError(*stops)
        notes = condensed(each for each in self.findings if each.cause not in STOPS)
        if self.strict and notes:
            raise InputError(*notes, advice=f"Nothing was written, because of {self.strict}.")
        self.show()

    def show(self) -> None:
        """Give each message that has not been shown yet as a `StudyWarning`."""
        for message in self.messages:
            if message not in self.shown:
                self.shown.add(message)
                warnings.warn(message, StudyWarning, stacklevel=2)

    def _marked(self, found: Problem) -> Problem:
        """Mark a stop as allowed if each of its names is, or else keep the names that are not."""
        if not _stands(found):
            return found
        names = {name for cause, name in self.allow if cause == found.cause}
        rest = [name for name in found.about if name.casefold() not in names]
        if "" in names or (found.about and not rest):
            return with_parts(found, allowed=True)
        return with_parts(found, about=rest)


@contextmanager
def checking(allow: Allow = None, strict: str = "", defer: bool = False) -> Iterator[Checks]:
    """Collect the findings of a block, and settle them at its end.

    An error in the block is raised together with the stops so far. Within another `checking` or
    `holding`, the findings pass to that one instead. With `defer`, the caller settles them.
    """
    outer = _open.get()
    with holding() as found:
        checks = Checks(allowances(allow), strict, found, passing=outer is not None)
        token = _outermost.set(_outermost.get() if checks.passing or defer else checks)
        try:
            yield checks
        except InputError as error:
            stops = [] if outer is not None else checks.stops
            problems = dict.fromkeys([*stops, *error.problems])
            raise InputError(*problems, advice=error.advice) from None
        finally:
            _outermost.reset(token)
            if outer is not None:
                outer += checks.findings
    if not defer:
        checks.settle()


def allowances(allow: Allow) -> list[tuple[str, str]]:
    """Split each entry of `allow` into its cause and name, and refuse an unknown cause."""
    pairs = []
    for entry in [allow] if isinstance(allow, str) else allow or ():
        cause, _, name = (part.strip() for part in str(entry).partition("="))
        if cause not in STOPS:
            close = difflib.get_close_matches(cause, STOPS, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"They are {listed(STOPS, 50)}."
            raise InputError(f"{cause!r} is not among the stops that can be allowed. {hint}")
        pairs.append((cause, name.casefold()))
    return pairs


def allowed_in(messages: Iterable[str]) -> list[str]:
    """List the entries of `allow` that these messages needed, for a manifest."""
    stops = (with_parts(each) for each in messages if cause_of(each) in STOPS)
    return list(dict.fromkeys(entry for each in stops for entry in _entries(each)))


def for_sharing(messages: Iterable[str]) -> list[str]:
    """Reword messages for a page that others may read.

    A message that may hold an id, a path or one person's value gives way to its cause's sentence.
    """
    lines = []
    for message in messages:
        name = cause_of(message)
        cause = CAUSES.get(name, CAUSES["reading"])
        if cause.shareable:
            lines.append(str(message))
        else:
            outcome = f"This was allowed with --allow {name}." if name in STOPS else cause.response
            lines.append(f"{cause.found} {outcome} The details are in {WARNINGS}.")
    return list(dict.fromkeys(lines))


def write_warnings(messages: Iterable[str], path: Path) -> None:
    """Write one message to a line."""
    write_text("".join(" ".join(each.splitlines()) + "\n" for each in messages), path)


def _stands(found: Problem) -> bool:
    return found.cause in STOPS and not found.allowed


def _entries(found: Problem) -> list[str]:
    """Spell the entries of `allow` that override a stop."""
    return [f"{found.cause}={name}" for name in found.about] or [found.cause]


def _flags(found: str) -> str:
    return " ".join(f"--allow {shlex.quote(entry)}" for entry in _entries(with_parts(found)))
