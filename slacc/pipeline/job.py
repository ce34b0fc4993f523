"""Run one step of the workflow as a job, and pass its results on to later jobs."""

import atexit
import gc
import json
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from slacc._files import Stopped, read_json, stopping_cleanly, write_text
from slacc._storage import mapped
from slacc.checking import Checks, checking, flag_all, load_findings, save_findings
from slacc.exceptions import InputError
from slacc.model.inputs import Sample
from slacc.study.regions import RegionSet
from slacc.study.scan_table import ScanTable
from slacc.study.study import Study

_Named = dict[str, Any]


class Job:
    """A rule's named inputs, outputs and params, and the checks that collect its findings."""

    def __init__(self, inputs: _Named, outputs: _Named, params: _Named, checks: Checks) -> None:
        self.input = SimpleNamespace(**inputs)
        self.output = SimpleNamespace(**outputs)
        self.params = SimpleNamespace(**params)
        self.checks = checks

    @cached_property
    def study(self) -> Study:
        """The study of the input `cohort`. It holds values only if `matrices` is an input too."""
        return read_cohort(self.input.cohort, vars(self.input).get("matrices"))

    @cached_property
    def modelled(self) -> Sample:
        """The input `edges` of the scans that a model may be fitted to."""
        return self.study.sample_to_fit(mapped(self.input.edges))

    def share_of(self, count: int) -> slice:
        """Choose this job's share of so many scans, by the params `shard` and `shards`."""
        shard, shards = self.params.shard, self.params.shards
        return slice(count * shard // shards, count * (shard + 1) // shards)


def run_step(step: str, inputs: _Named, outputs: _Named, params: _Named, log: Path) -> None:
    """Call the function "module.function" of this package, and log its warnings and any error.

    What it returns is saved as the output `result`. It takes over the findings in the input
    `earlier_warnings`, and saves its own as the output `warnings`. Only a job with the param
    `allow` stops at a finding, so that those of several jobs are reported together.
    """
    atexit.register(gc.freeze)  # A last collection of garbage would only delay the exit.
    strict = "`strict: true`" if params.get("strict") else ""
    allow = params.get("allow")
    with _logged(log), stopping_cleanly():
        with checking(allow, strict, defer=allow is None) as checks:
            flag_all(load_findings(inputs.get("earlier_warnings", [])))
            result = import_step(step)(Job(inputs, outputs, params, checks))
        checks.show()
        if "result" in outputs:
            save_result(result, outputs["result"])
        if "warnings" in outputs:
            save_findings(checks.findings, outputs["warnings"])


def import_step(step: str) -> Callable[[Job], Any]:
    """Import the function that a rule names. A job thus loads only the libraries that it needs."""
    module, name = step.split(".")
    return getattr(import_module(f"slacc.pipeline.{module}"), name)


def save_result(result: Any, path: Path) -> None:
    """Save a result as JSON, with any tables and arrays in it."""

    def plain(value: Any) -> dict[str, Any]:
        is_table = isinstance(value, pd.DataFrame)
        return {"__table__": value.to_dict("list")} if is_table else {"__array__": value.tolist()}

    write_text(json.dumps(result, default=plain), path)


def read_result(path: Path) -> Any:
    """Read what `save_result` saved."""

    def restored(saved: dict[str, Any]) -> Any:
        if "__table__" in saved:
            return pd.DataFrame(saved["__table__"])
        return np.array(saved["__array__"]) if "__array__" in saved else saved

    return json.loads(path.read_text("utf-8"), object_hook=restored)


def read_results(paths: list[Path]) -> list[Any]:
    """Join the results of jobs that each returned a list."""
    return [each for path in paths for each in read_result(path)]


def saved_study(study: Study) -> dict[str, Any]:
    """Describe a study without its values, or the order of its rows, which must change no file."""
    scan_table = study.scan_table.noting(row=dict.fromkeys(study.scan_table.scans.index, ""))
    described = {"kind": study.kind, "regions": asdict(study.region_set), "recipe": study.recipe}
    return scan_table.to_json() | described


def read_cohort(cohort: Path, matrices: Path | None = None) -> Study:
    """Read a study that a step saved. Without `matrices`, it holds no values."""
    saved = read_json(cohort)
    return Study(
        scan_table=ScanTable.from_json(saved),
        kind=saved["kind"],
        region_set=RegionSet(**saved["regions"]),
        packed=np.empty((0, 0)) if matrices is None else mapped(matrices),
        recipe=saved["recipe"],
    )


@contextmanager
def _logged(log: Path) -> Iterator[None]:
    """Copy warnings to the log, and turn an error into a message and an exit status."""

    def tell(text: str) -> None:
        print(text, file=sys.stderr)
        with suppress(OSError), log.open("a", encoding="utf-8") as file:  # the disk may be full
            print(text, file=file)

    started = time.monotonic()
    log.write_text("")
    warnings.showwarning = lambda message, *_, **__: tell(
        " ".join(f"Warning: {message}".splitlines())
    )
    try:
        yield
    except Stopped as stop:
        tell(
            f"ERROR: {stop} If the job reached its time limit on a cluster, give it more with "
            "--set-resources RULE:runtime=MINUTES, or a partition with a longer limit."
        )
        sys.exit(stop.exit_status)
    except Exception as error:
        expected = isinstance(error, InputError | OSError)
        tell(f"ERROR: {error if expected else traceback.format_exc()}")
        sys.exit(1)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    with log.open("a", encoding="utf-8") as file:
        seconds = time.monotonic() - started
        print(f"Finished in {seconds:.1f} s, with a memory peak of {peak:.0f} MB.", file=file)
