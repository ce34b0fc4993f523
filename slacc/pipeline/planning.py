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
from typing import TYPE_CHECKING, Any

from slacc import __version__
from slacc._files import safe_stems
from slacc.checking import holding
from slacc.exceptions import InputError, naming, raise_together
from slacc.pipeline.config import Config

if TYPE_CHECKING:
    from slacc.study.scan_table import ScanTable

_FIGURE = re.compile(r"(selection|comparison|latent_f|loadings|brain|network_f|S\d+)\.(pdf|png)")
_AFTER_PARCELLATION = ("atlas", "min_coverage", "confounds_pattern", "mask_pattern")


class Plan:
    """The scans of an analysis, and how they are shared among jobs."""

    def __init__(self, config: Config) -> None:
        self.config = config

    @cached_property
    def scans(self) -> "ScanTable":
        """The scans that the table lists."""
        from slacc.pipeline.read_steps import scans_of  # pandas is slow to import.

        with holding():  # The job `list_scans` finds the same, and passes it on.
            return scans_of(self.config.listing, self.config["download"], survey=False)[0]

    @cached_property
    def subjects(self) -> dict[str, dict[str, str]]:
        """The id and files of each included scan, under a name that changes when they do.

        Other analyses give the scan the same name. Scans that no job takes singly, and that the
        user cannot edit, need no entry.
        """
        if self.config.source != "study" and self.config.kind != "image":
            return {}
        subjects = {}
        files = self.scans.included.scans[["path", "confounds", "mask"]].query("path != ''")
        for name, own in files.to_dict("index").items():
            state = self.config.data.get("source") or fingerprint(own.values())
            subjects[f"{safe_stems([name])[0]}-{digest([name, own, state])}"] = {"id": name, **own}
        return subjects

    @cached_property
    def parcellation(self) -> dict[str, Any]:
        """The atlas and the options that shape an image's matrix. No other edit repeats it."""
        from slacc.datasets.abide import ATLAS, Source

        config = self.config
        keys = (key for key in config["images"] if key not in _AFTER_PARCELLATION)
        reading = {key: config.reading[key] for key in keys if key in config.reading}
        if config.source == "abide":
            atlas = Source.of(config["abide.source"], **config["download"]).path(ATLAS)
        else:
            atlas = Path(config["images.atlas"]).expanduser().resolve()
        return {"atlas": atlas, "reading": reading}

    @cached_property
    def setup(self) -> str:
        """A name for the `parcellation`, which changes with the atlas's file and the package."""
        return digest([self.parcellation, fingerprint([self.config.reading["atlas"]]), __version__])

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

    def check(self) -> None:
        """Refuse a file or a column that the config names and that does not exist."""
        from slacc.model.column import Condition
        from slacc.model.design import needed_columns

        config = self.config
        for path in (config.reading["atlas"], config["regions"], config.data.get("region_names")):
            if path and not Path(path).expanduser().is_file():
                raise InputError(f"{path}: There is no such file.")
        scans = self._columns()
        kept = needed_columns(config.data["formula"], config.data["remove"]) or []
        if unknown := [name for name in kept if name not in scans.covariates]:
            raise_together(scans.problems)
            raise InputError(
                f"{config.source}.formula or remove: There is no covariate {unknown[0]!r}. Use "
                "age, sex, diagnosis, or a column of the table that abide.extra_covariates lists."
            )
        conditions = [*filter(None, [config.data["fit_on"], config["norms.controls"]])]
        conditions += config["where"] if config.source == "demo" else []
        named = {
            "A condition": [Condition.of(each, "It", any_sign=True).column for each in conditions],
            "associations.formula": needed_columns(config["associations.formula"]) or [],
            "associations.family": {config["associations.family"]} - {None, "none"},
            "norms.formula": needed_columns(config["norms.formula"]) or [],
            "prediction.outcomes": config["prediction.outcomes"],
        }
        own = {"subject", *scans.scans}  # These include the site and the measures of quality.
        for setting, names in named.items():
            with naming(setting), holding():
                for name in (name for name in names if name.casefold() not in own):
                    scans.column(name)

    def _columns(self) -> "ScanTable":
        """Return the scans, or only their columns if the table is yet to be made or downloaded."""
        import pandas as pd

        from slacc.study.scan_table import ScanTable

        config, data = self.config, self.config.data
        is_local = not str(data.get("source")).startswith(("http://", "https://"))
        needed = is_local or config["where"] or data["extra_covariates"] or config.kind == "image"
        if config.source != "demo" and needed:
            return self.scans
        covariates = pd.DataFrame(columns=["age", "sex", "diagnosis"])
        cells = pd.DataFrame(columns=["func_mean_fd"] if config.source == "abide" else [])
        return ScanTable.of(pd.DataFrame(), covariates, cells=cells)


def figures_in(folder: Path) -> list[Path]:
    """List the workflow's own figures in a folder. Which of them are drawn depends on the study."""
    return [path for path in folder.glob("*") if _FIGURE.fullmatch(path.name)]


def digest(value: object) -> str:
    """Hash plain values."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def fingerprint(names: Iterable[Any]) -> str:
    """Hash the names, sizes and modification times of files, so that an edit reruns a job.

    The user's files are not declared as inputs, so that all the missing ones are reported together.
    """
    paths = (Path(name).expanduser().absolute() for name in names if name)
    stats = ((path, path.is_file() and path.stat()) for path in paths)
    return digest([(path, stat and (stat.st_size, stat.st_mtime_ns)) for path, stat in stats])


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
