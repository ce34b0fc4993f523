"""The scans of an image study, as the jobs of `parcellate` left them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from slacc.exceptions import Problem, warn
from slacc.options import ReadingOptions
from slacc.study.read import ScanReader
from slacc.study.scan_table import NO_FILE, Roster
from slacc.study.scans import Scan


def parcellated(
    roster: Roster, files: dict[str, Path], sums: dict[str, str]
) -> tuple[Roster, ScanReader]:
    """Take over what the jobs of `parcellate` found. Their checksums are added to `sums`."""
    reasons, problems, unread = {}, list(roster.problems), {}
    excluded = roster.reasons
    for subject, file in files.items():
        with np.load(file) as saved:
            record = json.loads(str(saved["record"]))
        sums |= record["checksums"]
        reasons[subject] = record["reason"]
        if record["problems"] and not excluded.get(subject, "").startswith(NO_FILE):
            path = roster.subjects["path"][subject]
            problems += [Problem.of_scan(subject, text, path) for text in record["problems"]]
            unread[subject] = ""

    def read(subject: str) -> Scan:
        with np.load(files[subject]) as saved:
            for message in json.loads(str(saved["record"]))["warnings"]:
                warn(message)
            arrays = saved["matrix"], saved["regions"].tolist(), saved["silent"], saved["coverage"]
            return Scan(*arrays, int(saved["time_points"]), int(saved["censored"]))

    return replace(roster, problems=problems).with_paths(unread).excluding(reasons), read


def warn_of_atlas(options: ReadingOptions) -> None:
    if options.atlas:
        from slacc.study.images import read_atlas  # nilearn is slow to import

        read_atlas(options.atlas)
