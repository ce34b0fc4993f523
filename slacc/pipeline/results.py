"""Keep a results folder to what the present config gives, and spare the user's own files.

Snakemake's record of the files that it wrote tells them from the user's, and its graph of jobs
tells which are up to date. A few folders have files that no rule can declare, such as the matrices.
One output stands for each of those.
"""

import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from snakemake.io import IOFile

from slacc._files import read_json, write_text
from slacc.checking import WARNINGS, write_warnings
from slacc.exceptions import InputError
from slacc.pipeline.config import ALL_REPRESENTATIONS, Config
from slacc.pipeline.planning import figures_in

_SOURCE = "work/data.yaml"  # It says whose results a folder holds, even without a report.
# Only this workflow's rules have such a param. Some of release 3's name a module `sources`.
_STEP = re.compile(r"'(sources|\w+_steps)\.\w+'")
_SIMULATED = re.compile(r"(work/)?simulations/|logs/\w*simulat")
_LOG = re.compile(r"^(ERROR: |Finished in .* MB\.$)", re.MULTILINE)


def check_source(config: Config, results: Path) -> None:
    """Refuse to replace the matrices, the models or the findings of another study."""
    held = ("harmonized/*/*", "models/*", "associations/*", "report.html")
    record = next(filter(Path.is_file, (results / _SOURCE, results / "config.yaml")), None)
    if config["overwrite"] or not record or not any(any(results.glob(each)) for each in held):
        return

    def data_of(values: dict[str, Any]) -> object:
        table = values["source"] == "study" and Path(values["study"]["table"])
        return table.expanduser().resolve() if table else values["source"]

    if (earlier := data_of(yaml.safe_load(record.read_text("utf-8")))) != data_of(config.values):
        raise InputError(
            f"{results} holds the results of {earlier}, which this run would replace. "
            "Give this study a `name` of its own, or set `overwrite: true`."
        )


def record_source(config: Config, results: Path) -> None:
    """Record whose results the folder holds, since a run may end before it has a report."""
    data = {"source": config.source, "study": {"table": config["study.table"]}}
    write_text(yaml.safe_dump(data), results / _SOURCE)


def forget_incomplete(analysis: Path) -> None:
    """Remove the output that stands for a folder which lacks a file, so that its job runs again."""
    for folder, output in _with_manifests(analysis).items():
        with suppress(OSError, ValueError, LookupError):
            names = read_json(folder / "manifest.json")["files"]
            if all((folder / name).exists() for name in names):
                continue
        output.unlink(missing_ok=True)


def remove_outdated(workflow: Any, results: Path, wanted: Iterable[str]) -> None:
    """Remove what earlier runs wrote, unless it is up to date and leads to a `wanted` file.

    The simulations stay, since they do not depend on the study.
    """
    written = {path for path in results.rglob("*") if _is_ours(workflow, path)}
    kept = _products(workflow.dag.jobs)
    if others := written - kept:
        graph = jobs_for(workflow, others & _products(jobs_for(workflow, wanted).jobs))
        kept |= _products(job for job in graph.jobs if not graph.needrun(job))
    outdated = [*written - kept]
    variants = set(results.glob("variants/*")) & {each for path in written for each in path.parents}
    for analysis in (results, *variants):
        outdated += _undeclared(analysis, lambda output: output not in kept)
        logs = set(analysis.glob("logs/**/*.log")) - kept
        outdated += [log for log in logs if _LOG.search(log.read_text("utf-8", "replace"))]
    outdated = [path for path in outdated if not _SIMULATED.match(str(path.relative_to(results)))]
    for path in written.intersection(outdated):
        workflow.persistence.cleanup_metadata(IOFile(str(path)))
    _remove(outdated, results)
    if outdated:
        print(f"Removed {len(set(outdated))} files of an earlier config.", file=sys.stderr)


def remove_undeclared(workflow: Any, analysis: Path, dry_run: bool) -> None:
    """Complete --delete-all-output, with the files that its outputs stand for."""
    if files := _undeclared(analysis, _products(workflow.dag.jobs).__contains__):
        verb = "Would delete" if dry_run else "Deleting"
        print(f"{verb} {len(files)} further files in {analysis}", file=sys.stderr)
        _remove([] if dry_run else files, analysis)


def gather_warnings(analysis: Path) -> None:
    """Write each note that a job has logged, with those of the report first and in its order."""
    if (analysis / "logs/cohort.log").is_file():  # Otherwise the user has removed the logs.
        logs = sorted(analysis.glob("logs/**/*.log"), key=lambda log: (log.stem != "report", log))
        text = "\n".join(log.read_text("utf-8", "replace") for log in logs)
        write_warnings(dict.fromkeys(re.findall("^Warning: (.*)", text, re.M)), analysis / WARNINGS)


def errors_since(started: float, logs: Iterable[Path]) -> list[str]:
    """Collect the distinct errors that jobs have logged since the time `started`."""
    fresh = (log for log in sorted(logs) if log.stat().st_mtime >= started - 1)
    found = (log.read_text("utf-8", "replace").partition("ERROR: ")[2].strip() for log in fresh)
    return [f"ERROR: {message}" for message in dict.fromkeys(found) if message]


def jobs_for(workflow: Any, files: Iterable[object]) -> Any:
    """Build Snakemake's graph of the jobs that make these files. It knows which need to run."""
    from snakemake.dag import DAG  # It can be imported only after the rest of Snakemake.

    workflow.iocache.deactivate()
    graph = DAG(
        workflow,
        workflow.rules,
        targetfiles={*map(str, files)},
        targetrules=set(),
        ignore_incomplete=True,
    )
    workflow.async_run(graph.init())
    return graph


def _products(jobs: Iterable[Any]) -> set[Path]:
    return {Path(name) for job in jobs for name in (*job.output, *job.log)}


def _is_ours(workflow: Any, path: Path) -> bool:
    """Tell whether a rule of this workflow wrote a file. Another workflow may include this one."""
    record = workflow.persistence.metadata(IOFile(str(path))) if path.is_file() else None
    params = record and record.params
    return bool(record) and (path.match("work/fixed/*") or any(map(_STEP.fullmatch, params or ())))


def _with_manifests(analysis: Path) -> dict[Path, Path]:
    """Pair each folder that lists its own files with the output that stands for it."""
    names = {f"harmonized/{name}": f"written-{name}" for name in ALL_REPRESENTATIONS}
    names |= {"associations": "associations", "norms/deviations": "norms"}
    return {analysis / k: analysis / f"work/warnings/{name}.txt" for k, name in names.items()}


def _undeclared(analysis: Path, chosen: Callable[[Path], bool]) -> list[Path]:
    """List the files that the `chosen` outputs stand for."""
    from slacc.output.folder import record_of, unchanged_files  # pandas is slow to import.

    files = [*analysis.glob(WARNINGS)] if chosen(analysis / "cohort.tsv") else []
    for folder, output in _with_manifests(analysis).items():
        if chosen(output) and folder.is_dir():
            files += [folder / name for name in unchanged_files(folder, record_of(folder))]
    for name in (*ALL_REPRESENTATIONS, "stable"):
        shown = "report.html" if name == "stable" else f"figures/{name}/comparison.png"
        files += figures_in(analysis / "figures" / name) if chosen(analysis / shown) else []
    return files


def _remove(files: Iterable[Path], top: Path) -> None:
    """Remove files, and the folders below `top` that this leaves empty."""
    for path in [*files]:
        path.unlink(missing_ok=True)
        with suppress(OSError):
            for parent in path.relative_to(top).parents[:-1]:
                (top / parent).rmdir()
