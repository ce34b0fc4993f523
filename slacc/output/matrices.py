"""Write a study's harmonized matrices, and check beforehand that there is room for them.

An output folder has the matrices in one of the formats of `slacc.formats.writers`, a listing of the
scans with their files, and a list of the scans that were left out. `slacc.output.folder`
decides what such a folder may replace.

A format with all scans in one file is written in two passes. The harmonized triangles first go to
working files, in the order in which they are computed and by as many jobs as there are. They are
then copied in the order of the listing.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from joblib import Parallel, delayed

from slacc import __version__
from slacc._files import link_or_copy, read_json, write_json, writing_to
from slacc._utils import Floats, Integers, progress_bar
from slacc.checking import WARNINGS, flag_all, holding
from slacc.connectivity.edges import packing
from slacc.exceptions import InputError, Problem
from slacc.formats.tables import write_tsv
from slacc.formats.writers import FileWriter, StackWriter, Writer, write_file, writer_class
from slacc.harmonizing.harmonizer import Harmonizer
from slacc.output.folder import EXCLUDED, LISTING, QUALITY
from slacc.study.scan_table import SIGNATURE, ScanTable
from slacc.study.scans import in_kind
from slacc.study.study import Study

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_WORTH_WORKERS = 2**24  # With fewer values to write, workers cost more time than they save.
_BATCH = 2**22  # This many values are harmonized while as many others are being written.
_MOST_KEPT = 2**24  # values, which take 130 MB
_PART = ".triangles"
_NOTES = "notes.json"
_UNRECORDED = ("verbose", "profiles", "columns", "regions", "reading")  # among a model's settings


@dataclass
class Folder:
    """Where a study's harmonized matrices are being written."""

    path: Path
    harmonizer: Harmonizer
    study: Study
    writer: Writer
    moved: list[float] = field(default_factory=list)  # how far --valid-correlation moved each
    checksums: dict[str, str] = field(default_factory=dict)  # of the scans' own files
    parts: list[Path] = field(default_factory=list)  # a stack's working files, in the scans' order
    kept: list[Floats] | None = None  # A list here receives a small study's results, packed.

    @property
    def order(self) -> Integers:
        """The order of the scans in the user's table."""
        rows = self.study.included.scans["row"].replace("", "0").astype(int)
        return np.argsort(rows.to_numpy(), kind="stable")

    def write_matrices(
        self,
        on_learned: Callable[[Floats], None] = lambda matrix: None,
        rows: slice = slice(None),
        jobs: int = 1,
    ) -> None:
        """Harmonize and write the scans in `rows`, and record how far each was moved to be valid.

        The files hold the input's kind of value, or correlations for time series and images.
        `on_learned` is called with the harmonized matrix of each scan that a model may learn from.
        """
        study = self.study
        numbers = range(len(study.packed))[rows]
        # Text takes half the time without the digits that a correction in float32 does not have.
        dtype = np.float32 if self.writer.is_text and self.harmonizer.works_in_float32 else float

        def triangles() -> Iterator[Floats]:
            matrices = self.harmonizer.matrices(study.sample().rows(rows))
            for (matrix, shift), learned in zip(matrices, study.included.fitted[rows], strict=True):
                self.moved.append(float(shift))
                if learned:
                    on_learned(matrix)
                if self.kept is not None and study.packed.size <= _MOST_KEPT:
                    self.kept.append(packing(len(matrix)).edges(matrix))
                triangle = packing(len(matrix)).edges(in_kind(matrix, study.kind))
                yield triangle.astype(dtype, copy=False)
                advance()

        with progress_bar("Writing", len(numbers), show=True) as advance:
            if isinstance(self.writer, FileWriter):
                self._write_files(self.writer, numbers, triangles(), jobs)
            else:
                part = self.path / _PART
                with writing_to(self.path / self.writer.paths[0]), part.open("wb") as file:
                    file.writelines(each.data for each in triangles())
                self.parts.append(part)

    def write_shard(self, rows: slice) -> None:
        """Write some of the scans, with notes from which another process can take them over."""
        self.path.mkdir(parents=True, exist_ok=True)
        with holding() as found:
            self.write_matrices(rows=rows)
        notes = {"moved": self.moved, "checksums": self.checksums, "findings": [*map(vars, found)]}
        write_json(notes, self.path / _NOTES)

    def take_over(self, shards: Sequence[Path]) -> None:
        """Add the shards' matrices, and repeat their findings. The shards stay for a retry."""
        for shard in shards:
            notes = read_json(shard / _NOTES)
            flag_all(Problem(**each) for each in notes["findings"])
            for name in notes["checksums"]:
                with writing_to(path := self.path / name):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    link_or_copy(shard / name, path)
            self.checksums |= notes["checksums"]
            self.parts += shard.glob(_PART)
            self.moved += notes["moved"]

    def finish(self, destination: Path) -> None:
        """Write any stack, the files that describe the matrices, and the listing of the scans."""
        scans = self.study.included
        writer = self.writer
        order = self.order
        size = 8 * self.study.packed.shape[1]
        places = [(p, start) for p in self.parts for start in range(0, p.stat().st_size, size)]
        written = len(places) + sum((self.path / name).is_file() for name in self.checksums)
        if written != len(order):
            raise RuntimeError(
                f"Of {len(order)} scans, {written} were harmonized, so none is kept."
            )
        if isinstance(writer, StackWriter):
            layout = packing(len(self.study.regions))

            def matrices() -> Iterator[Floats]:
                for part, start in (places[row] for row in order):
                    yield layout.matrices(np.fromfile(part, count=layout.n_edges, offset=start))

            with writing_to(path := self.path / writer.paths[0]):
                replace(writer, scans=writer.scans.iloc[order]).write(matrices, path)
            (self.path / _PART).unlink(missing_ok=True)
        writer.write_other_files(self.path, destination)
        if len(quality := self.study.scan_table.quality):
            write_tsv(quality, self.path / QUALITY)
        listing = scans.table(every_column=True, path=writer.paths)
        extra = {"validity_shift": self.moved} if self.harmonizer.valid else {}
        listing = listing.assign(**extra, **{SIGNATURE: f"slacc {__version__}"})
        write_tsv(listing.iloc[order], self.path / LISTING)

    def _write_files(
        self, writer: FileWriter, rows: range, triangles: Iterator[Floats], jobs: int
    ) -> None:
        """Write a file for each scan. Workers write one batch while the next is harmonized."""
        cells = len(self.study.regions) ** 2
        if len(rows) * cells <= _WORTH_WORKERS:
            jobs = 1
        folder = self.path if jobs == 1 else self.path.absolute()  # A worker may stand elsewhere.
        tasks = (
            delayed(write_file)(writer.encoder(row), triangle, folder / writer.paths[row])
            for row, triangle in zip(rows, triangles, strict=True)
        )
        # The settings are those of the reading, so that its processes need not start again.
        backend = "loky" if writer.is_text else "threading"
        workers = Parallel(
            jobs, backend, return_as="generator", pre_dispatch="all", max_nbytes=None
        )
        checksums = []
        running: Iterable[str | OSError] = ()
        try:
            while True:
                batch = list(islice(tasks, max(_BATCH // cells, jobs)))
                for result in running:
                    if isinstance(result, OSError):
                        raise result
                    checksums.append(result)
                if not batch:
                    break
                running = workers(batch)
        finally:
            with suppress(Exception):  # After an error, no worker may write while the folder goes.
                list(running)
        self.checksums |= zip((writer.paths[row] for row in rows), checksums, strict=True)


def settings_of(harmonizer: Harmonizer, study: Study) -> dict[str, Any]:
    """Gather what a folder records of how its matrices were read and harmonized."""
    model = vars(harmonizer.fitted.options) | vars(harmonizer.fitted.notes)
    return {name: value for name, value in model.items() if name not in _UNRECORDED} | {
        "sites": harmonizer.fitted.sites.tolist(),
        "representation": harmonizer.representation,
        "valid_correlation": harmonizer.valid,
        "reading": {**study.recipe, "dropped_regions": study.region_set.dropped},
    }


def writer_for(study: Study, format: str, reserved: Iterable[str] = ()) -> Writer:
    """Return the writer for a study, or raise an error if the format cannot hold it."""
    writer = _writer(study.scan_table, format, reserved)
    writer.regions = study.regions
    writer.kind = "correlation" if study.kind in ("timeseries", "image") else study.kind
    writer.locate = lambda names: study.region_set.places(names, len(names))
    writer.check()
    return writer


def planned_files(scan_table: ScanTable, format: str, reserved: Iterable[str] = ()) -> list[str]:
    """List the files of the scans in a table, or raise an error if the format cannot hold them."""
    writer = _writer(scan_table, format, reserved)
    writer.check()
    return [LISTING, *dict.fromkeys(writer.paths), *writer.other_files()]


def _writer(scan_table: ScanTable, format: str, reserved: Iterable[str]) -> Writer:
    """Make a format's writer for the included scans."""
    scans = scan_table.included.scans
    table = scan_table.included.table().set_axis(scans.index)
    reserved = (LISTING, EXCLUDED, QUALITY, WARNINGS, *reserved)
    return writer_class(format)(table, [*scans["path"]], reserved)


@dataclass(frozen=True)
class Needs:
    """The least memory and disk that a study needs, so that a hopeless run is refused at once."""

    scans: int
    regions: int
    sites: int

    @property
    def store(self) -> int:
        """The size of all scans' lower triangles with their diagonals, as 8-byte numbers."""
        return self.scans * 4 * self.regions * (self.regions + 1)

    def check_memory(self, patterns: int) -> None:
        """Raise an error unless memory can hold a fit's edge vectors for each site and pattern."""
        needed = 4 * self.regions * (self.regions + 1) * (6 * self.sites + 2 * patterns)
        self._check(needed, _memory(), "memory", "Use a larger machine or a coarser atlas.")

    def check_disk(
        self, place: Path, copies: float, formats: Sequence[str], freed: int = 0
    ) -> None:
        """Raise an error unless the disk at `place` has room.

        It must hold working `copies` of the edges, and a folder of matrices in each of the
        `formats`. `freed` counts the bytes of files that will be replaced.
        """
        cell_bytes = sum(writer_class(each).cell_bytes for each in formats if each)
        needed = copies * self.store + cell_bytes * self.scans * self.regions**2
        free = shutil.disk_usage(place).free + freed
        self._check(needed, free, f"disk at {place}", "Make room, or write to another disk.")

    def _check(self, needed: float, available: int, what: str, remedy: str) -> None:
        if needed > available:
            raise InputError(
                f"{self.scans:,} scans of {self.regions:,} regions at {self.sites} sites need at "
                f"least {needed / 1e9:.1f} GB of {what}, but only {available / 1e9:.1f} GB are "
                f"available. {remedy}"
            )


def _memory() -> int:
    """Return the machine's memory, or the limit of the container or cluster job, in bytes."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for name in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return int(min(limits))
