"""Run one step as a job: with a log, and with a plain message in place of a traceback."""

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

from slacc.analysis.staging import Stopped, stopping_cleanly
from slacc.exceptions import InputError, recording, refuse_warnings, write_warnings

# Find a rule's step: the function of the same name. A job imports only that one's module.

_STEPS_BY_MODULE = {
    "sources": ("generate_demo", "roster", "fetch_atlas", "fetch_image", "parcellate"),
    "read_steps": ("read_shard", "cohort", "regions", "check", "connectivity"),
    "fit_steps": (
        *("fit_candidate", "validate_candidate", "select"),
        *("fit_everyone", "write_shard", "harmonize_everyone", "resample", "consensus"),
    ),
    "evaluate_steps": (*("evaluate_split", "judge_split", "paper_tests", "plant_effect"),),
    "summary_steps": ("summarize", "summarize_planted", "simulate_batch", "summarize_simulation"),
    "report_steps": ("figures", "report"),
}
STEPS = {step: module for module, steps in _STEPS_BY_MODULE.items() for step in steps}


def step_of(rule: str) -> Callable[..., None]:
    """A workflow that loads this one as a module may have added a prefix or a suffix."""
    fitting = [step for step in STEPS if rule.endswith(step)]
    fitting = fitting or [step for step in STEPS if rule.startswith(step)]
    if not fitting:
        raise InputError(f"The rule {rule!r} is not named after any step in {__name__}.")
    name = max(fitting, key=len)
    step: Callable[..., None] = getattr(import_module(f"slacc.pipeline.{STEPS[name]}"), name)
    return step


# Run one step as a job: with a log, and with a plain message in place of a traceback.

_ERROR = "ERROR: "


def run_step(rule: str, arguments: dict[str, Any], log: Path) -> None:
    """The output `warnings` and the setting `strict`, where a rule has them, are served here."""
    kept, strict = arguments.pop("warnings", None), arguments.pop("strict", False)
    with _logged(log), stopping_cleanly(), recording([]) as messages:
        step_of(rule)(**arguments)
        if strict:
            refuse_warnings(messages, "`strict: true`")
        if kept is not None:
            write_warnings(messages, kept)


def errors_since(started: float, logs: Path) -> list[str]:
    """The distinct error messages that jobs have logged, for the end of Snakemake's output."""
    fresh = (log for log in sorted(logs.rglob("*.log")) if log.stat().st_mtime >= started - 1)
    messages = (log.read_text("utf-8", "replace").partition(_ERROR)[2].strip() for log in fresh)
    return [_ERROR + message for message in dict.fromkeys(messages) if message]


@contextmanager
def _logged(log: Path) -> Iterator[None]:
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
        seconds, peak = time.monotonic() - started, _peak_megabytes()
        print(f"Finished in {seconds:.1f} s, with a memory peak of {peak:.0f} MB.", file=file)


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
