"""Keep the warnings about a study with its results, or stop at them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from slacc.errors import InputError, StudyWarning
from slacc.files import write_text

WARNINGS = "warnings.txt"


@contextmanager
def recording(messages: list[str]) -> Iterator[list[str]]:
    """Add each distinct StudyWarning to `messages`, and show it once."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *rest: object) -> None:
            ours = issubclass(category, StudyWarning)
            if not (ours and str(message) in messages):
                messages.extend([str(message)] * ours)
                show(message, category, *rest)  # type: ignore[arg-type]

        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield messages


def refuse_warnings(messages: list[str], setting: str) -> None:
    if messages:
        raise InputError(*messages, advice=f"Nothing was written, because of {setting}.")


def read_warnings(paths: Iterable[Path]) -> list[str]:
    """Each distinct one, from files that `write_warnings` wrote."""
    lines = (line for path in paths for line in path.read_text("utf-8").splitlines())
    return list(dict.fromkeys(lines))


def write_warnings(messages: Sequence[str], path: Path) -> None:
    """One to a line."""
    write_text("".join(" ".join(each.splitlines()) + "\n" for each in messages), path)
