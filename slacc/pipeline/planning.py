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

from slacc._files import read_json, safe_stems
from slacc.checking import holding
from slacc.exceptions import InputError
from slacc.options import ReadingOptions
from slacc.pipeline.config import Config


class Plan:
    """The scans of a run, and how they are shared among jobs."""

    def __init__(self, config: Config) -> None:
        self.config = config

    @cached_property
    def subjects(self) -> dict[str, dict[str, str]]:
        """The id and files of each included scan, under a key that is safe in a path."""
        from slacc.pipeline import sources  # pandas is slow to import.
        from slacc.study.scan_table import FILES
        from slacc.study.subjects import read_subjects

        config = self.config
        if config.source == "abide":
            server = sources.server_of(config["abide"]["source"], config["download"])
            scan_table, _ = sources.list_abide(server, config.abide_files, config.abide_rules)
        else:
            try:
                with holding():  # The job `list_scans` finds the same, and passes it on.
                    options = ReadingOptions.of(**config.reading())
                    table = Path(config["study"]["table"]).expanduser().absolute()
                    scan_table = read_subjects(table, options, [], survey=False).sorted()
            except InputError:
                return {}  # The job `list_scans` will report the error.
        files = scan_table.included.scans[[*FILES]].query("path != ''")
        records = files.rename_axis("id").reset_index().to_dict("records")
        return dict(zip(safe_stems(files.index.tolist()), records, strict=True))

    @property
    def shards(self) -> int:
        """The number of jobs among which the scans are shared, to be read or written."""
        scans = len(self.subjects) if self.config.source == "study" else 1
        return max(1, math.ceil(scans / self.config["scans_per_job"]))

    @property
    def reading_shards(self) -> int:
        """The number of `read_shard` jobs. It is zero if `cohort` needs none."""
        alone = self.config.kind == "image" or self.config["study"]["stack"] or self.shards == 1
        return 0 if alone else self.shards

    @property
    def image_checks(self) -> dict[str, Any]:
        """The params with which `list_scans` stops a study of images before any is parcellated."""
        if (self.config.source, self.config.kind) != ("study", "image"):
            return {}
        reading = self.config.reading()
        images = {name: reading[name] for name in ("atlas", "skip_incomplete")}
        return {"images": images, "allow": self.config["allow"]}

    def reading_megabytes(self, wildcards: Any, input: Any) -> float:
        """Estimate what a reading job holds in memory. The matrices go straight to disk."""
        saved = read_json(input.scan_list)
        if self.config.kind == "image":
            return 400 + 0.02 * len(saved["ids"])  # SciPy is loaded to read the atlas.
        # As Python's strings, a text file's cells take many times its size.
        copies = 1 if str(self.config["study"]["stack"]).lower().endswith(".npy") else 15
        return float(copies * saved.get("file_megabytes", 0) + 0.02 * len(saved["ids"]))

    def shard_megabytes(self, wildcards: Any, input: Any) -> float:
        """Estimate the size of the data that one shard reads."""
        saved = read_json(input.scan_list)
        files = saved["file_megabytes"] * len(saved["ids"])
        return float(max(files, saved["matrix_megabytes"]) / self.shards)

    def state(self, key: str | None = None) -> str:
        """Return a text that changes when the user's table or files do, or one scan's with `key`.

        The files are not declared as inputs, so that all the missing ones are reported together.
        """
        if self.config.source != "study":
            return ""
        subjects = [self.subjects[key]] if key else self.subjects.values()
        files = [path for subject in subjects for role, path in subject.items() if role != "id"]
        tables = [self.config["study"][name] or "" for name in ("table", "region_names")]
        return _fingerprint(files if key else [*tables, *files])


def _fingerprint(names: Iterable[str]) -> str:
    """Hash the names, sizes and modification times of files."""
    digest = hashlib.sha256()
    for name in names:
        path = Path(name).expanduser()
        stat = path.stat() if path.is_file() else None
        digest.update(repr((name, stat and (stat.st_size, stat.st_mtime_ns))).encode())
    return digest.hexdigest()[:16]


def share_cache(workflow: Any) -> None:
    """Give submitted jobs a cache in the working directory, unless the user has chosen one.

    Each job starts Snakemake anew, which fails if it cannot write its cache in the home folder.
    """
    if workflow.non_local_exec:
        os.environ.setdefault("XDG_CACHE_HOME", str(Path(".snakemake/cache").absolute()))


class TimeLimit:
    """The longest time that a job of a Snakemake `workflow` may request.

    By default SLURM accepts a job that requests more than its partition allows, and never starts
    it.
    """

    def __init__(self, workflow: Any, max_minutes: int | None) -> None:
        self._workflow = workflow
        self._max_minutes = max_minutes

    def for_rule(self, minutes: int, rule: str) -> int:
        """Cap the request of one job."""
        setting = self._workflow.get_rule(rule).resources.get("slurm_partition")
        partition = setting.raw if setting.is_evaluable() else setting.value
        return self._capped(minutes, partition)

    def apply_to_groups(self) -> None:
        """Cap the requests of groups. Snakemake adds up their members', and has no such setting."""
        from snakemake.resources import GroupResources

        add_up = GroupResources.basic_layered

        def capped(*arguments: Any, **options: Any) -> Mapping[str, Any]:
            total = dict(add_up(*arguments, **options))
            if isinstance(total.get("runtime"), int):
                total["runtime"] = self._capped(total["runtime"], total.get("slurm_partition"))
            return total

        GroupResources.basic_layered = capped

    def _capped(self, minutes: int, partition: object) -> int:
        """Lower a requested time to the config's limit and to the partition's."""
        if self._max_minutes is not None:
            minutes = min(minutes, self._max_minutes)
        if self._partition_is_known():
            name = None if partition is None else str(partition).strip("'\"")
            minutes = min(minutes, partition_minutes(name) or minutes)
        return minutes

    def _partition_is_known(self) -> bool:
        """Tell whether jobs go to SLURM, and the plugin does not choose partitions by itself."""
        plugin = self._workflow.executor_plugin
        if plugin is None or plugin.name != "slurm":
            return False
        chooses = getattr(self._workflow.executor_settings, "partition_config", None)
        return not chooses and "SNAKEMAKE_SLURM_PARTITIONS" not in os.environ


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
