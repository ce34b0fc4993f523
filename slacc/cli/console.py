"""What every command does about warnings and threads, and how it speaks."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from slacc.cli.options import RunOptions
from slacc.warning_log import recording, refuse_warnings


@dataclass(frozen=True)
class Console:
    options: RunOptions
    warnings: list[str]
    cleanup: ExitStack

    @property
    def jobs(self) -> int:
        return self.options.jobs or cpu_count()

    def stop_if_strict(self) -> None:
        """Call it ahead of any long work, and again before anything is written."""
        if self.options.strict:
            refuse_warnings(self.warnings, "--strict")


@contextmanager
def console(options: RunOptions) -> Iterator[Console]:
    with recording([]) as messages, threadpool_limits(options.jobs), ExitStack() as cleanup:
        yield Console(options, messages, cleanup)


def say(text: str) -> None:
    print(text, file=sys.stderr)
