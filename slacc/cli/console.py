"""What the commands share: their checks, reading the scans, and where they may write."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from slacc._files import clear_leftovers, working_folder
from slacc._storage import LARGE
from slacc.checking import Checks, checking
from slacc.connectivity import linalg
from slacc.exceptions import StudyWarning
from slacc.kinds import FISHER_Z, SPECTRAL
from slacc.model.design import Design, needed_columns, variables
from slacc.options import FitOptions, ReadingOptions, RunOptions
from slacc.output.folder import ModelFile, OutputFolder, Run
from slacc.output.matrices import Needs
from slacc.study.read import StoreChoice, read_files
from slacc.study.scan_table import FILES, ScanTable, check_applicable, check_fittable, complete_for
from slacc.study.study import Provenance, Study, following, warn_of_departures
from slacc.study.subjects import read_subjects

_COPIES_OF_A_FIT = 1.25  # The least that a fit stores, as a multiple of the matrices in float64.


@dataclass(frozen=True)
class Saved:
    """What a saved model, or saved norms, know of the scans that they take."""

    provenance: Provenance
    design: Design
    sites: list[str]


@dataclass
class Console:
    """One running command: the table that it reads, where it writes, and what it has found.

    It reads the subjects table first and the scans' files later, so that a command can refuse a bad
    --out before the slow work.
    """

    command: str
    subjects: Path
    out: Any  # a Path, or None for a check that writes nothing
    reading: ReadingOptions
    options: RunOptions
    checks: Checks
    cleanup: ExitStack

    @property
    def jobs(self) -> int:
        return self.options.jobs or cpu_count()

    def keep_missing(self) -> None:
        """Keep the scans that lack a region or an edge, unless they are to be skipped."""
        if not self.reading.skip_incomplete:
            self.reading = replace(self.reading, missing="keep")

    def table_for_fit(self, fitting: FitOptions) -> ScanTable:
        """Read the subjects table, with the columns that a model of these options needs."""
        columns = needed_columns(fitting.formula, fitting.remove)
        scans = read_subjects(self.subjects, self.reading, columns)
        return scans.for_model(fitting.remove, fitting.fit_on)

    def table_for(self, model: Saved) -> ScanTable:
        """Read the subjects table with a model's spellings, and adopt its reading options."""
        self.reading = following(self.reading, model.provenance.recipe)
        columns, levels = variables(model.design.terms), model.design.categories()
        return read_subjects(self.subjects, self.reading, columns, model.sites, levels)

    def folder(
        self, scans: ScanTable, *read: Path | None, model: Path | None = None
    ) -> OutputFolder:
        """Open the folder that the command writes, which must spare all that it has `read`."""
        return OutputFolder(self.out, self._run(scans, *read), model)

    def model_file(self, scans: ScanTable, *read: Path | None) -> ModelFile:
        """Open the model file that the command writes, which must spare all that it has `read`."""
        return ModelFile(self.out, self._run(scans, *read))

    def read_for_fit(
        self, scans: ScanTable, fitting: FitOptions, format: str = "", fits: bool = True
    ) -> Study:
        """Read the scans for a fit or a test. They are sorted, so no number depends on the rows."""
        store = self._store(scans, format, fitting if fits else None)
        if self.reading.skip_incomplete:
            scans = complete_for(scans, fitting.terms)
        study = read_files(scans.sorted(), self.reading, jobs=self.jobs, store=store, verbose=True)
        check_fittable(study.scan_table, fitting.terms)
        return study

    def read_for(self, model: Saved, scans: ScanTable, format: str = "") -> Study:
        """Read the scans in the same way as the model's training scans were read."""
        provenance = model.provenance.for_files(self.reading.stated_kind)
        study = read_files(
            scans.complete() if self.reading.skip_incomplete else scans,
            replace(self.reading, input=provenance.kind),
            regions=provenance.regions,
            jobs=self.jobs,
            store=self._store(scans, format, fitting=None),
            verbose=True,
        )
        check_applicable(study.scan_table, model.design)
        warn_of_departures(provenance.recipe, study.recipe)
        return study

    def _run(self, scans: ScanTable, *read: Path | None) -> Run:
        named = [value for value in vars(self.reading).values() if isinstance(value, Path)]
        listed = scans.scans[[*FILES]].to_numpy().ravel()
        inputs = [Path(path) for path in [self.subjects, *read, *named, *listed] if path]
        ids = set(scans.participants)
        return Run(self.command, self.subjects, ids, self.options.overwrite, self.checks, inputs)

    def _store(self, scans: ScanTable, format: str, fitting: FitOptions | None) -> StoreChoice:
        """Make a function that checks for room once the number of regions is known.

        For a large study, that function returns a temporary file for the edges. The file lies near
        `out`, since the system's temporary folder is often small or held in memory.
        """
        if (out := self.out) is not None:
            clear_leftovers(out)
        near = [] if out is None else [out, *out.absolute().parents]
        usable = (each for each in near if each.is_dir() and os.access(each, os.W_OK))
        place = next(usable, Path(tempfile.gettempdir()))
        sites = scans.included.sites

        def choose(kind: str, n_regions: int) -> tuple[Path | None, type]:
            needs = Needs(len(sites), n_regions, len(set(sites)))
            large = needs.store > LARGE
            if fitting:
                needs.check_memory(max(fitting.candidates, default=1))
            copies = _COPIES_OF_A_FIT if fitting else 1
            needs.check_disk(place, copies if large else 0, [format])
            if not large:
                return None, float
            # A null space magnifies rounding, so `spectral` may round only what it would anyway.
            own = fitting and fitting.representation_for(kind)
            is_coarse = n_regions - len(self.reading.drop_regions) >= linalg.FLOAT32_FROM
            safe = own == FISHER_Z or (own == SPECTRAL and is_coarse)
            # A file that float32 would make small keeps float64, so that it counts as on disk.
            dtype = np.float32 if safe and needs.store > 2 * LARGE else float
            work = self.cleanup.enter_context(working_folder(place, out or place))
            return work / "matrices.npy", dtype

        return choose


@contextmanager
def console(
    command: str, subjects: Path, out: Path | None, reading: ReadingOptions, options: RunOptions
) -> Iterator[Console]:
    """Collect a command's findings, limit its threads, and clean up when it ends."""
    with (
        warnings.catch_warnings(action="always", category=StudyWarning),
        checking(options.allow, "--strict" if options.strict else "") as checks,
        threadpool_limits(options.jobs),
        ExitStack() as cleanup,
    ):
        yield Console(command, subjects, out, reading, options, checks, cleanup)
