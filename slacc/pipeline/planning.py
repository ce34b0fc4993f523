"""Work out what Snakemake must know before any job runs: the scans and the cluster's limits.

The scans are listed here rather than in a checkpoint, so that a dry run can show every job.
"""

import hashlib
import math
import os
import re
import subprocess
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import yaml

from slacc._files import safe_stems
from slacc.checking import holding
from slacc.exceptions import InputError
from slacc.pipeline.config import Config

SOURCE_RECORD = "work/data.yaml"  # It says whose results a folder holds, even without a report.


class Plan:
    """The scans of an analysis, and how they are shared among jobs."""

    def __init__(self, config: Config) -> None:
        self.config = config

    @cached_property
    def subjects(self) -> dict[str, dict[str, str]]:
        """The id and files of each included scan, under a key that is safe in a path.

        Scans that no job takes singly, and that the user cannot edit, need no entry.
        """
        if self.config.source != "study" and self.config.kind != "image":
            return {}
        from slacc.pipeline.sources import scans_of  # pandas is slow to import.

        with holding():  # The job `list_scans` finds the same, and passes it on.
            scans, _ = scans_of(self.config.listing, self.config["download"], survey=False)
        files = scans.included.scans[["path", "confounds", "mask"]].query("path != ''")
        records = files.rename_axis("id").reset_index().to_dict("records")
        return dict(zip(safe_stems(files.index.tolist()), records, strict=True))

    @property
    def shards(self) -> int:
        """The number of jobs among which the scans are shared, to be read or written."""
        return max(1, math.ceil(len(self.subjects) / self.config["scans_per_job"]))

    @cached_property
    def files(self) -> list[str]:
        """The user's table and the files that it leads to."""
        own = [self.config.data.get("table"), self.config.data.get("region_names")]
        listed = (scan[role] for scan in self.subjects.values() for role in scan if role != "id")
        return [*filter(None, dict.fromkeys([*own, *listed, self.config.reading["atlas"]]))]

    @cached_property
    def megabytes(self) -> list[float]:
        """The size of each of the `files`."""
        return [path.stat().st_size / 1e6 for path in map(Path, self.files) if path.is_file()]


def fingerprint(names: Iterable[Any]) -> str:
    """Hash the names, sizes and modification times of files, so that an edit reruns a job.

    The user's files are not declared as inputs, so that all the missing ones are reported together.
    """
    digest = hashlib.sha256()
    for name in filter(None, names):
        path = Path(name).expanduser()
        stat = path.stat() if path.is_file() else None
        digest.update(repr((str(name), stat and (stat.st_size, stat.st_mtime_ns))).encode())
    return digest.hexdigest()[:16]


def check_results(config: Config, results: Path) -> None:
    """Refuse to replace the matrices, the models or the findings of another study."""
    held = ("harmonized/*/*", "models/*", "associations/*", "report.html")
    record = next(filter(Path.is_file, (results / SOURCE_RECORD, results / "config.yaml")), None)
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


def errors_since(started: float, logs: Iterable[Path]) -> list[str]:
    """Collect the distinct errors that jobs have logged since the time `started`."""
    fresh = (log for log in sorted(logs) if log.stat().st_mtime >= started - 1)
    found = (log.read_text("utf-8", "replace").partition("ERROR: ")[2].strip() for log in fresh)
    return [f"ERROR: {message}" for message in dict.fromkeys(found) if message]


def within_limits(minutes: int, partition: object, workflow: Any, most: int | None) -> int:
    """Lower a requested time to the config's limit, `most`, and to that of a SLURM partition.

    By default SLURM accepts a job that asks for more than its partition allows, and never runs it.
    """
    limits = [minutes, most]
    chosen_later = getattr(workflow.executor_settings, "partition_config", None)
    chosen_later = chosen_later or os.environ.get("SNAKEMAKE_SLURM_PARTITIONS")
    if getattr(workflow.executor_plugin, "name", None) == "slurm" and not chosen_later:
        limits.append(partition_minutes(partition and str(partition).strip("'\"")))
    return min(each for each in limits if each)


def limit_groups(workflow: Any, most: int | None) -> None:
    """Cap the time of groups too. Snakemake adds up their members', and has no such setting."""
    from snakemake.resources import GroupResources

    add_up = GroupResources.basic_layered

    def capped(*arguments: Any, **options: Any) -> Mapping[str, Any]:
        total = dict(add_up(*arguments, **options))
        if isinstance(minutes := total.get("runtime"), int):
            total["runtime"] = within_limits(minutes, total.get("slurm_partition"), workflow, most)
        return total

    GroupResources.basic_layered = capped


@cache
def partition_minutes(partition: str | None) -> int | None:
    """Ask SLURM for the time limit of a partition, by default the default one.

    Of several partitions with commas between them, the longest limit counts. None means that there
    is no limit, or that SLURM did not tell.
    """
    command = ["sinfo", "--noheader", "--all", "--format=%P %l"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    limits = []
    for line in listing.splitlines():
        name, _, limit = line.strip().partition(" ")
        if name.rstrip("*") in partition.split(",") if partition else name.endswith("*"):
            match = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):\d+", limit)
            if match is None:  # The limit is "infinite".
                return None
            days, hours, minutes = (int(part or 0) for part in match.groups())
            limits.append((24 * days + hours) * 60 + minutes)
    return max(limits, default=None)
