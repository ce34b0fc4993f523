"""Write a study's harmonized matrices, and check beforehand that there is room for them.

An output folder has a file for each scan, a listing of those files, and a list of the scans that
were left out. `slacc.analysis.manifest` decides what such a folder may replace.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from joblib import Parallel, delayed

from slacc import __version__
from slacc._files import safe_stems, write_text, write_warnings
from slacc._utils import Floats, Integers, progress_bar
from slacc.analysis.manifest import EXCLUDED, LISTING, REGION_LIST, SIGNATURE, OutputFolder
from slacc.exceptions import WARNINGS, InputError
from slacc.formats.record import write_tsv
from slacc.formats.writers import write_matrix
from slacc.model.harmonizer import Harmonizer
from slacc.study.packed import PackedStudy
from slacc.study.scan_table import ScanTable
from slacc.study.scans import in_kind

_BYTES = {"npy": 8, "tsv": 4}  # One value takes at least this much. As text, it is "0.0" and a tab.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_WORTH_WORKERS = 2**24  # With fewer values to write, workers cost more time than they save.
_BATCH = 2**23  # This many harmonized values are held in memory at once.


@dataclass
class Folder:
    """Where a study's harmonized matrices are being written."""

    path: Path
    harmonizer: Harmonizer
    study: PackedStudy
    names: list[str]
    moved: Floats | None = None  # How far --valid-correlation moved each matrix.
    order: Integers | None = None  # This sorts the listing's rows.
    warnings: Sequence[str] = field(default_factory=list)  # These go into warnings.txt.

    def write_matrices(
        self,
        on_each: Callable[[Floats], None] = lambda matrix: None,
        rows: slice = slice(None),
        jobs: int = 1,
    ) -> Floats:
        """Harmonize and write the scans in `rows`, and return how far each was moved to be valid.

        The files hold the input's kind of value, or correlations for time series and images.
        `on_each` is called with each harmonized matrix.
        """
        study = self.study
        names = self.names[rows]
        moved = []
        labels = {key: each[rows] for key, each in labels_of(study.scan_table.included).items()}
        results = zip(names, self.harmonizer.matrices(study.packed[rows], labels), strict=True)
        cells = len(study.regions.kept) ** 2
        slow = self.names[0].endswith(".tsv") and len(names) * cells > _WORTH_WORKERS
        workers = Parallel(jobs if slow else 1, max_nbytes=None)
        with workers, progress_bar("Writing", len(names), show=True) as advance:
            while batch := list(islice(results, max(_BATCH // cells, jobs))):
                files = []
                for name, (matrix, shift) in batch:
                    values = in_kind(matrix, study.kind)
                    files.append(
                        delayed(write_matrix)(values, study.regions.kept, self.path / name)
                    )
                    moved.append(shift)
                    on_each(matrix)
                for _ in workers(files):
                    advance()
        self.moved = np.array(moved)
        return self.moved

    def write_listing(self) -> None:
        """Write the table that lists each scan with its file."""
        if self.names[0].endswith(".npy"):
            lines = (" ".join(name.splitlines()) + "\n" for name in self.study.regions.kept)
            write_text("".join(lines), self.path / REGION_LIST)
        extra = {"validity_shift": self.moved} if self.harmonizer.valid else {}
        listing = self.study.scan_table.included.table(path=self.names)
        listing = listing.assign(**extra, **{SIGNATURE: f"slacc {__version__}"})
        write_tsv(listing if self.order is None else listing.iloc[self.order], self.path / LISTING)

    def write_excluded(self) -> None:
        """List each scan that was left out, with the reason."""
        scan_table = self.study.scan_table
        excluded = scan_table.rows(scan_table.subjects.index.isin(list(scan_table.reasons)))
        if len(excluded.subjects):
            table = excluded.table(reason=excluded.subjects["reason"].tolist())
            write_tsv(table, self.path / EXCLUDED)

    def check_counts(self, n_scans: int) -> None:
        """Make sure that each of the table's scans was either written or left out."""
        written = sum((self.path / name).is_file() for name in set(self.names))
        left_out = len(self.study.scan_table.reasons)
        if written + left_out != n_scans:
            raise RuntimeError(
                f"The table has {n_scans} scans, but {written} were harmonized and {left_out} "
                "left out, so nothing was written."
            )


@contextmanager
def writing(
    harmonizer: Harmonizer,
    study: PackedStudy,
    out: OutputFolder,
    suffix: str,
    n_scans: int,
    reserved: Iterable[str] = (),
) -> Iterator[Folder]:
    """Yield a folder to fill, which replaces the earlier run in `out` on success.

    `n_scans` counts the scans in the subjects table. No matrix gets one of the `reserved` names.
    """
    names = file_names(study.scan_table.included, suffix, reserved)
    with out.replacing(_written_kind(study.kind)) as staged:
        folder = Folder(staged, harmonizer, study, names)
        yield folder
        folder.check_counts(n_scans)
        folder.write_listing()
        folder.write_excluded()
        if folder.warnings:
            write_warnings(folder.warnings, staged / WARNINGS)


def file_names(
    scan_table: ScanTable, suffix: str = "tsv", reserved: Iterable[str] = ()
) -> list[str]:
    """Name each scan's file. No scan gets one of the `reserved` names."""
    others = (LISTING, EXCLUDED, *reserved)
    taken = [Path(name).stem for name in others if name.endswith(f".{suffix}")]
    return [f"{stem}.{suffix}" for stem in safe_stems(scan_table.subjects.index.tolist(), taken)]


def planned_files(
    scan_table: ScanTable, suffix: str, warnings: Sequence[str] = (), reserved: Iterable[str] = ()
) -> list[str]:
    """List the files that `writing` will write, as far as is known yet."""
    names = [LISTING, *file_names(scan_table.included, suffix, reserved)]
    if suffix == "npy":
        names.append(REGION_LIST)
    if scan_table.reasons:
        names.append(EXCLUDED)
    if warnings:
        names.append(WARNINGS)
    return names


def labels_of(scan_table: ScanTable) -> dict[str, Any]:
    """Gather the sites, covariates and participants, under the estimator's argument names."""
    return {
        "sites": scan_table.sites,
        "covariates": scan_table.covariates,
        "subjects": scan_table.participants,
    }


@dataclass(frozen=True)
class Needs:
    """The least memory and disk that a study needs, so that a hopeless run is refused at once."""

    scans: int
    regions: int
    sites: int

    @property
    def edge_bytes(self) -> int:
        """The size of one scan's lower triangle with its diagonal, as 8-byte numbers."""
        return 4 * self.regions * (self.regions + 1)

    @property
    def store(self) -> int:
        """The size of all scans, in bytes."""
        return self.scans * self.edge_bytes

    def check_memory(self, patterns: int) -> None:
        """Raise an error unless memory can hold a fit's edge vectors for each site and pattern."""
        needed = self.edge_bytes * (6 * self.sites + 2 * patterns)
        available = _memory()
        if needed > available:
            raise InputError(
                f"{self._study} need at least {needed / 1e9:.1f} GB of memory, but only "
                f"{available / 1e9:.1f} GB are available. Use a larger machine, fewer patterns "
                "or a coarser atlas."
            )

    def check_disk(
        self, place: Path, copies: float, formats: Sequence[str], freed: int = 0
    ) -> None:
        """Raise an error unless the disk at `place` has room.

        It must hold working `copies` of the edges, and a folder of matrices in each of the
        `formats`. `freed` counts the bytes of files that will be replaced.
        """
        written = sum(_BYTES.get(each, 0) for each in formats) * self.scans * self.regions**2
        needed = copies * self.store + written
        free = shutil.disk_usage(place).free + freed
        if needed > free:
            raise InputError(
                f"{self._study} need at least {needed / 1e9:.1f} GB of disk, and {place} has "
                f"{free / 1e9:.1f} GB free. Make room, or write to another disk."
            )

    @property
    def _study(self) -> str:
        return f"{self.scans:,} scans of {self.regions:,} regions at {self.sites} sites"


def _memory() -> int:
    """Return the machine's memory, or the limit of the container or cluster job, in bytes."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for name in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return int(min(limits))


def _written_kind(kind: str) -> str:
    """Return the kind of value that is written for a kind of input."""
    return "correlation" if kind in ("timeseries", "image") else kind
