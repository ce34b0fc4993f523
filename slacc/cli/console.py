"""What every command does about warnings and threads, and how it speaks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from slacc.exceptions import holding, refuse_warnings
from slacc.options import RunOptions


@dataclass(frozen=True)
class Console:
    options: RunOptions
    warnings: list[str]
    cleanup: ExitStack
    show_warnings: Callable[[], None]  # those not yet shown, gravest first

    @property
    def jobs(self) -> int:
        return self.options.jobs or cpu_count()

    def stop_if_strict(self) -> None:
        """Show the warnings so far. Call it ahead of long work, and before anything is written."""
        self.show_warnings()
        if self.options.strict:
            refuse_warnings(self.warnings, "--strict")


@contextmanager
def console(options: RunOptions) -> Iterator[Console]:
    messages: list[str] = []
    with holding(messages) as show, threadpool_limits(options.jobs), ExitStack() as cleanup:
        yield Console(options, messages, cleanup, show)


def say(text: str) -> None:
    print(text, file=sys.stderr)
