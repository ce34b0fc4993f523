"""Keep the warnings about a study with its results, gravest first, or stop at them."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from slacc.errors import InputError, StudyWarning
from slacc.files import write_text

WARNINGS = "warnings.txt"

# Warnings pass between jobs as lines of text, so each is ranked by a phrase that it holds.
_OTHER = 4  # the rank of a warning that holds none
_RANKS = {
    # Every result may be wrong.
    0: (
        "nothing is harmonized",
        "Harmonizing raised",
        "Refit it",
        "--input",
        "so the result is wrong",
        "--edge-order",
        "matched by position",
        "in the table's order",
    ),
    # A covariate's values are wrong, which may also be the cause of the next rank's warnings.
    1: (
        "--na-values",
        "two units",
        "another unit",
        "coded in",
        "rare spelling",
        "Spell each one way",
    ),
    # The design makes harmonizing remove biology, or keep the scanner.
    2: (
        "differs strongly",
        "nearly fixed within sites",
        "looks like a batch",
        "would be kept as an effect",
    ),
    # The results of some effects, sites or scans are doubtful.
    3: (
        "changes when the site does",
        "too few people to learn",
        "given twice",
        "same file",
        "grossly unlike",
        "extrapolates",
    ),
    # Something was read in a stated way, and is probably right.
    5: ("In the column", "is read as 89", "is not UTF-8", "The report will lack"),
}
_QUOTED = re.compile(r"(?<!\w)'[^']*'")  # users' own text


def gravest_first(messages: Iterable[str]) -> list[str]:
    """Sort warnings by the harm that they point to. Those of one rank keep their order."""
    return sorted(messages, key=_rank)


def _rank(message: str) -> int:
    text = _QUOTED.sub("", message)
    ranks = (rank for rank, phrases in _RANKS.items() if any(each in text for each in phrases))
    return next(ranks, _OTHER)


@contextmanager
def holding(messages: list[str]) -> Iterator[Callable[[], None]]:
    """Keep each distinct StudyWarning in `messages`, gravest first.

    They are shown at the end, or when the function that is yielded is called.
    """
    waiting: dict[str, tuple[object, ...]] = {}
    with warnings.catch_warnings():
        show: Callable[..., None] = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *rest: object) -> None:
            if not issubclass(category, StudyWarning):
                show(message, category, *rest)
            elif str(message) not in messages:
                messages[:] = gravest_first([*messages, str(message)])
                waiting[str(message)] = (message, category, *rest)

        def show_waiting() -> None:
            for text in gravest_first(waiting):
                show(*waiting.pop(text))

        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        try:
            yield show_waiting
        finally:
            show_waiting()


@contextmanager
def recording(messages: list[str]) -> Iterator[list[str]]:
    """Add each distinct StudyWarning to `messages`, and show them at the end."""
    with holding(messages):
        yield messages


def refuse_warnings(messages: list[str], setting: str) -> None:
    if messages:
        raise InputError(*messages, advice=f"Nothing was written, because of {setting}.")


def read_warnings(paths: Iterable[Path]) -> list[str]:
    """Read each distinct warning, gravest first, from files that `write_warnings` wrote."""
    lines = (line for path in paths for line in path.read_text("utf-8").splitlines())
    return gravest_first(dict.fromkeys(lines))


def write_warnings(messages: Sequence[str], path: Path) -> None:
    """Write one warning to a line, gravest first."""
    lines = (" ".join(each.splitlines()) + "\n" for each in gravest_first(messages))
    write_text("".join(lines), path)
