"""What Snakemake must know of the subjects before any job runs.

Unlike a checkpoint, this lets a dry run show every job.
"""

import hashlib
import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from slacc._files import read_json, safe_stems
from slacc.exceptions import InputError
from slacc.pipeline.config import Config


class Plan:
    def __init__(self, config: Config) -> None:
        self.config = config

    @cached_property
    def subjects(self) -> dict[str, dict[str, str]]:
        """Each included subject's id and files, under a key that is safe in a path."""
        from slacc.pipeline import sources  # pandas is slow to import, and most runs need no plan
        from slacc.study.scan_table import FILES

        config = self.config
        if config.source == "abide":
            server = sources.server_of(config["abide"]["source"], config["download"])
            roster, _ = sources.abide_roster(server, config.abide_files, config.abide_rules)
        else:
            try:
                roster, _ = sources.table_roster(
                    config["study"]["table"], config.reading("roster"), ""
                )
            except InputError:
                return {}  # the roster job will say why
        files = roster.included.subjects[[*FILES]].query("path != ''")
        records = files.rename_axis("id").reset_index().to_dict("records")
        return dict(zip(safe_stems(files.index.tolist()), records, strict=True))

    @property
    def shards(self) -> int:
        """The jobs among which the scans are shared, to be read or written."""
        scans = len(self.subjects) if self.config.source == "study" else 1
        return max(1, math.ceil(scans / self.config["scans_per_job"]))

    @property
    def reading_shards(self) -> int:
        """Zero where the cohort step reads by itself, or takes the scans from `parcellate`."""
        alone = self.config.kind == "image" or self.config["study"]["stack"] or self.shards == 1
        return 0 if alone else self.shards

    def reading_megabytes(self, wildcards: Any, input: Any) -> float:
        """What a job that reads holds at once. The matrices go straight to disk."""
        saved = read_json(input.roster)
        if self.config.kind == "image":
            return 400 + 0.02 * len(saved["ids"])  # nilearn, for the atlas
        # As Python's strings, a text file's cells take many times its size.
        copies = 1 if str(self.config["study"]["stack"]).lower().endswith(".npy") else 15
        return float(copies * saved.get("file_megabytes", 0) + 0.02 * len(saved["ids"]))

    def shard_megabytes(self, wildcards: Any, input: Any) -> float:
        saved = read_json(input.roster)
        files = saved["file_megabytes"] * len(saved["ids"])
        return float(max(files, saved["matrix_megabytes"]) / self.shards)

    def state(self, key: str | None = None) -> str:
        """Changes when a user's table or files do, or with `key` when that subject's do.

        The files are not declared as inputs, so that all the missing ones are reported together.
        """
        if self.config.source != "study":
            return ""
        subjects = [self.subjects[key]] if key else self.subjects.values()
        files = [path for subject in subjects for role, path in subject.items() if role != "id"]
        tables = [self.config["study"][name] or "" for name in ("table", "region_names")]
        return _fingerprint(files if key else [*tables, *files])


def _fingerprint(names: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for name in names:
        path = Path(name).expanduser()
        stat = path.stat() if path.is_file() else None
        digest.update(repr((name, stat and (stat.st_size, stat.st_mtime_ns))).encode())
    return digest.hexdigest()[:16]
