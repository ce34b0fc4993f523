"""Run one step of the workflow as a job, with its study and splits, and pass its results on."""

import json
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from slacc._files import Stopped, atomic, stopping_cleanly, write_text
from slacc._storage import mapped
from slacc._utils import Flags, tune_process
from slacc.checking import Checks, checking, flag_all
from slacc.exceptions import InputError, Problem
from slacc.model.inputs import Sample
from slacc.model.splits import Split
from slacc.output.folder import Run
from slacc.study.regions import RegionSet
from slacc.study.scan_table import ScanTable
from slacc.study.scans import Loaded, Scan
from slacc.study.study import Study

_Named = dict[str, Any]
_CLASSES = {each.__name__: each for each in (Loaded, Problem, RegionSet, Scan, ScanTable, Study)}
_TYPE = "__type__"


class Job:
    """A rule's named inputs, outputs and params, and the checks that collect its findings."""

    def __init__(self, inputs: _Named, outputs: _Named, params: _Named, checks: Checks) -> None:
        self.input = SimpleNamespace(**inputs)
        self.output = SimpleNamespace(**outputs)
        self.params = SimpleNamespace(**params)
        self.checks = checks
        self.run = Run(overwrite=params.get("overwrite", False), checks=checks)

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
    tune_process()
    strict = "`strict: true`" if params.get("strict") else ""
    allow = params.get("allow")
    with _logged(log), stopping_cleanly():
        with checking(allow, strict, defer=allow is None) as checks:
            flag_all(read_results(inputs.get("earlier_warnings", [])))
            result = import_step(step)(Job(inputs, outputs, params, checks))
        checks.show()
        if "result" in outputs:
            save_result(result, outputs["result"])
        if "warnings" in outputs:
            save_result(checks.findings, outputs["warnings"])


def import_step(step: str) -> Callable[[Job], Any]:
    """Import the function that a rule names. A job thus loads only the libraries that it needs."""
    module, name = step.split(".")
    return getattr(import_module(f"slacc.pipeline.{module}"), name)


def save_result(result: Any, path: Path) -> None:
    """Save a result as JSON, with any tables, arrays and objects of `_CLASSES` in it."""
    write_text(json.dumps(_plain(result)), path)


def read_result(path: Path) -> Any:
    """Read what `save_result` saved."""
    return json.loads(path.read_bytes(), object_hook=_restored)


def read_results(paths: list[Path]) -> list[Any]:
    """Join the results of jobs that each returned a list."""
    return [each for path in paths for each in read_result(path)]


def save_scans(scans: Iterable[Loaded], path: Path) -> None:
    """Save scans in one file, each as a line of JSON and a .npy array of its triangle."""
    with atomic(path) as partial, partial.open("wb") as file:
        for each in scans:
            file.write(json.dumps(_plain(replace(each, triangle=np.empty(0)))).encode() + b"\n")
            np.save(file, each.triangle)


def read_saved_scans(paths: Iterable[Path]) -> Iterator[Loaded]:
    """Yield the scans that `save_scans` saved, one at a time."""
    for path in paths:
        with path.open("rb") as file:
            while line := file.readline():
                yield replace(json.loads(line, object_hook=_restored), triangle=np.load(file))


def saved_study(study: Study) -> dict[str, Any]:
    """Describe a study without its values, or the order of its rows, which must change no file."""
    scan_table = study.scan_table.noting(row=dict.fromkeys(study.scan_table.scans.index, ""))
    return {"study": replace(study, scan_table=scan_table, packed=np.empty(0))}


def read_cohort(cohort: Path, matrices: Path | None = None) -> Study:
    """Read a study that a step saved. Without `matrices`, it holds no values."""
    study: Study = read_result(cohort)["study"]
    return study if matrices is None else replace(study, packed=mapped(matrices))


def _plain(value: Any) -> Any:
    """Convert a value to those that JSON holds. The key `_TYPE` tells `_restored` what it was."""
    if isinstance(value, pd.DataFrame):
        columns = {name: [str(each.dtype), each.tolist()] for name, each in value.items()}
        return {_TYPE: "table", "columns": columns, "rows": [value.index.name, *value.index]}
    if isinstance(value, np.ndarray):
        return {_TYPE: "array", "values": value.tolist()}
    if is_dataclass(value):
        parts = {each.name: getattr(value, each.name) for each in fields(value)}
        return {_TYPE: type(value).__name__} | _plain(parts)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [*map(_plain, value)] if isinstance(value, list | tuple) else value


def _restored(saved: dict[str, Any]) -> Any:
    """Invert `_plain`, for one mapping whose own values have been restored."""
    if (kind := saved.pop(_TYPE, None)) == "table":
        name, *rows = saved["rows"]
        columns = {k: pd.Series(v, dtype=dtype) for k, (dtype, v) in saved["columns"].items()}
        return pd.DataFrame(columns, range(len(rows))).set_axis(pd.Index(rows, name=name))
    if kind == "array":
        return np.array(saved["values"])
    return saved if kind is None else _CLASSES[kind](**saved)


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


@dataclass(frozen=True, eq=False)
class SharedSplit(Split):
    """A split in which each participant is on the same side as in the `main` analysis."""

    main: Sample

    def held_out(self, sample: Sample) -> Flags:
        """Return a mask of the held-out scans. Anyone whom `main` lacks gets a side by their id."""
        sides = dict(zip(self.main.participants, super().held_out(self.main), strict=True))
        for name in set(sample.participants) - set(sides):
            rng = np.random.default_rng([self.seed, self.number, *name.encode()])
            sides[name] = rng.random() < self.test_fraction
        return np.array([sides[name] for name in sample.participants])

    def usable(self, sample: Sample) -> Sample:
        """Drop the scans of any site or category that the training scans cannot teach.

        The main analysis moves participants to the training side instead, which no variant may do.
        """
        training = ~self.held_out(sample)
        trained = pd.Series(sample.participants).where(training).groupby(sample.sites)
        chosen = trained.transform("nunique").to_numpy() >= 2
        for _, column in sample.covariates.items():
            if column.dtype.kind not in "iuf":
                chosen &= column.isin(column[chosen & training]).to_numpy()
        return sample if chosen.all() else sample.rows(chosen)


def split_of(job: Job, number: int, sample: Sample) -> tuple[Split, Sample]:
    """Return a numbered split, and the part of the job's `sample` that it can use."""
    if job.input.main == job.input.cohort:
        return Split(number, **job.params.splitting), sample
    main = read_cohort(job.input.main)
    labels = main.sample_to_fit(np.empty((len(main.sites), 0)))
    split = SharedSplit(number, **job.params.splitting, main=labels)
    return split, split.usable(sample)
