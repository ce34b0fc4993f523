"""Fit jobs to a cluster: to its limits on time, and to a home folder that they cannot write.

By default SLURM accepts a job that asks for more than its partition allows, and never starts it.
"""

import os
import re
import subprocess
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any


def share_cache(workflow: Any) -> None:
    """Give submitted jobs a cache in the working directory, unless the user has chosen one.

    Each job starts Snakemake anew, which fails if it cannot write its cache in the home folder.
    """
    if workflow.non_local_exec:
        os.environ.setdefault("XDG_CACHE_HOME", str(Path(".snakemake/cache").absolute()))


class TimeLimit:
    """The most minutes that a job of a Snakemake `workflow` may ask for."""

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
            if match is None:  # "infinite"
                return None
            days, hours, minutes = (int(part or 0) for part in match.groups())
            limits.append((24 * days + hours) * 60 + minutes)
    return max(limits, default=None)
