"""Run one step of the workflow as a job, with a log and with plain error messages."""

import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from slacc._files import save_warnings
from slacc.analysis.staging import Stopped, stopping_cleanly
from slacc.exceptions import InputError, recording, refuse_warnings

_ERROR = "ERROR: "


def run_step(step: str, arguments: dict[str, Any], log: Path) -> None:
    """Call a step, and write its warnings and any error to the job's log.

    Parameters
    ----------
    step : str
        A function of this package, as "module.function".
    arguments : dict
        The step's keyword arguments, and two optional ones that are handled here. `warnings` is
        the file for the job's warnings about the study, and `strict` makes them an error.
    log : Path
        The job's log file.
    """
    warnings_file = arguments.pop("warnings", None)
    strict = arguments.pop("strict", False)
    messages: list[str] = []
    with _logged(log), stopping_cleanly(), recording(messages):
        import_step(step)(**arguments)
        if strict:
            refuse_warnings(messages, "`strict: true`")
        if warnings_file is not None:
            save_warnings(messages, warnings_file)


def import_step(step: str) -> Callable[..., None]:
    """Import the function that a rule names. A job thus loads only the libraries that it needs."""
    module, name = step.split(".")
    function: Callable[..., None] = getattr(import_module(f"slacc.pipeline.{module}"), name)
    return function


def errors_since(started: float, logs: Path) -> list[str]:
    """Collect the distinct errors that jobs have logged since the time `started`."""
    fresh = (log for log in sorted(logs.rglob("*.log")) if log.stat().st_mtime >= started - 1)
    messages = (log.read_text("utf-8", "replace").partition(_ERROR)[2].strip() for log in fresh)
    return [_ERROR + message for message in dict.fromkeys(messages) if message]


@contextmanager
def _logged(log: Path) -> Iterator[None]:
    """Copy warnings to the log, and turn an error into a message and an exit status."""

    def tell(text: str) -> None:
        print(text, file=sys.stderr)
        with suppress(OSError), log.open("a", encoding="utf-8") as file:  # the disk may be full
            print(text, file=file)

    started = time.monotonic()
    log.write_text("")
    warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
    try:
        yield
    except (InputError, OSError) as error:
        tell(f"{_ERROR}{error}")
        sys.exit(1)
    except Stopped as stop:
        tell(
            f"{_ERROR}{stop} If the job reached its time limit on a cluster, give it more with "
            "--set-resources RULE:runtime=MINUTES, or a partition with a longer limit."
        )
        sys.exit(stop.exit_status)
    except Exception:
        tell(_ERROR + traceback.format_exc())
        sys.exit(1)
    with log.open("a", encoding="utf-8") as file:
        seconds = time.monotonic() - started
        peak = _peak_megabytes()
        print(f"Finished in {seconds:.1f} s, with a memory peak of {peak:.0f} MB.", file=file)


def _peak_megabytes() -> float:
    """Return the most memory that this process has used."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
