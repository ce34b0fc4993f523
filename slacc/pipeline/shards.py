"""A share of a study's scans, as one job has read them: a run of .npy arrays in one file."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from slacc._files import atomic
from slacc.exceptions import problems_from_json, problems_to_json
from slacc.study.read import Loaded
from slacc.study.scans import Scan


def write_shard(scans: Iterable[Loaded], path: Path) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        for each in scans:
            about = {k: v for k, v in vars(each).items() if k not in ("half", "holes")}
            about["scan"] = each.scan and vars(each.scan)
            about["problems"] = problems_to_json(each.problems)
            text = json.dumps(about, default=np.ndarray.tolist).encode()
            for array in (np.frombuffer(text, np.uint8), each.half, each.holes):
                np.save(file, array)


def read_shards(paths: Iterable[Path]) -> Iterator[Loaded]:
    """One scan at a time."""
    for path in paths:
        with path.open("rb") as file:
            while file.peek(1):
                about = json.loads(np.load(file).tobytes())
                about["scan"] = about["scan"] and _scan(about["scan"])
                about["problems"] = problems_from_json(about["problems"])
                yield Loaded(**about, half=np.load(file), holes=np.load(file))


def _scan(saved: dict[str, Any]) -> Scan:
    for name in ("matrix", "silent", "coverage"):
        saved[name] = None if saved[name] is None else np.array(saved[name])
    return Scan(**saved)
