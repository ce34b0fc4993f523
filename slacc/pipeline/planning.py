"""What Snakemake must know of the subjects before any job runs.

Unlike a checkpoint, this lets a dry run show every job.
"""

import hashlib
import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from slacc.errors import InputError
from slacc.files import safe_stems
from slacc.pipeline.config import Config


class Plan:
    def __init__(self, config: Config) -> None:
        self.config = config

    @cached_property
    def subjects(self) -> dict[str, dict[str, str]]:
        """Each included subject's id and files, under a key that is safe in a path."""
        from slacc.pipeline import sources  # pandas is slow to import, and most runs need no plan
        from slacc.study.roster import FILES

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
