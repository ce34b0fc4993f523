"""The least memory and disk that a study needs, so that a hopeless run is refused at once."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from slacc.exceptions import InputError

_BYTES = {"npy": 8, "tsv": 4}  # of one written value, at the least: "0.0" and a tab
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Needs:
    scans: int
    regions: int
    sites: int

    @property
    def edge_bytes(self) -> int:
        return 4 * self.regions * (self.regions + 1)

    @property
    def store(self) -> int:
        return self.scans * self.edge_bytes

    def check_memory(self, patterns: int) -> None:
        """Scans stay on disk, but a fit holds some edge vectors for each site and pattern."""
        needed, there = self.edge_bytes * (6 * self.sites + 2 * patterns), _memory()
        if needed > there:
            raise InputError(
                f"{self._study} need at least {needed / 1e9:.1f} GB of memory, and there are "
                f"{there / 1e9:.1f} GB. Use a larger machine, fewer patterns or a coarser atlas."
            )

    def check_disk(
        self, place: Path, copies: float, formats: Sequence[str], freed: int = 0
    ) -> None:
        """For working `copies` of the edges, and a folder of matrices in each of the `formats`."""
        written = sum(_BYTES.get(each, 0) for each in formats) * self.scans * self.regions**2
        needed, free = copies * self.store + written, shutil.disk_usage(place).free + freed
        if needed > free:
            raise InputError(
                f"{self._study} need at least {needed / 1e9:.1f} GB of disk, and {place} has "
                f"{free / 1e9:.1f} GB free. Make room, or write to another disk."
            )

    @property
    def _study(self) -> str:
        return f"{self.scans:,} scans of {self.regions:,} regions at {self.sites} sites"


def _memory() -> int:
    """The machine's, or the limit of the container or the cluster job."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for name in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return int(min(limits))
