"""What the commands share: their checks, reading the scans, and where they may write."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from slacc._files import clear_leftovers, working_folder
from slacc._storage import LARGE, file_of
from slacc.checking import Checks, checking
from slacc.connectivity import linalg
from slacc.exceptions import StudyWarning
from slacc.kinds import FISHER_Z, OWN_REPRESENTATION, SPECTRAL
from slacc.model.design import Design, variables
from slacc.model.state import Fitted
from slacc.options import FitOptions, ReadingOptions, RunOptions
from slacc.output.folder import ModelFile, OutputFolder, Run
from slacc.output.matrices import Needs
from slacc.study.read import StoreChoice, in_float32, read_files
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

    @classmethod
    def of(cls, fitted: Fitted) -> "Saved":
        return cls(Provenance.of(fitted), fitted.design, fitted.sites.tolist())

    def table(self, path: Path, reading: ReadingOptions) -> tuple[ScanTable, ReadingOptions]:
        """Read a subjects table with the model's spellings, and with its reading options."""
        reading = following(reading, self.provenance.recipe)
        known = self.sites, self.design.categories()
        return read_subjects(path, reading, variables(self.design.terms), *known), reading


@dataclass(frozen=True)
class Console:
    """The state of one running command: its options, its findings and what it must clean up."""

    command: str
    options: RunOptions
    checks: Checks
    cleanup: ExitStack

    @property
    def jobs(self) -> int:
        return self.options.jobs or cpu_count()

    def folder(
        self,
        out: Path,
        table: Path,
        scans: ScanTable,
        reading: ReadingOptions,
        regions: Path | None = None,
        model: Path | None = None,
    ) -> OutputFolder:
        """Open the folder that the command writes, which must spare all that it reads."""
        inputs = _files_read(scans, reading, table, regions)
        return OutputFolder(out, inputs, model, self._run(table, scans))

    def model_file(
        self,
        out: Path,
        table: Path,
        scans: ScanTable,
        reading: ReadingOptions,
        model: Path | None = None,
    ) -> ModelFile:
        """Open the model file that the command writes, which must spare all that it reads."""
        return ModelFile(out, _files_read(scans, reading, table, model), self._run(table, scans))

    def read_for_fit(
        self,
        scans: ScanTable,
        reading: ReadingOptions,
        fitting: FitOptions,
        out: Path | None = None,
        format: str = "",
        fits: bool = True,
    ) -> Study:
        """Read the scans for a fit or a test. They are sorted, so no number depends on the rows."""
        patterns = max(fitting.candidates, default=1) if fits else 0
        store = self._store(scans, out, format, patterns)
        if reading.skip_incomplete:
            scans = complete_for(scans, fitting.terms)
        study = read_files(scans.sorted(), reading, jobs=self.jobs, store=store, verbose=True)
        check_fittable(study.scan_table, fitting.terms)
        return _compacted(study, fitting) if fits else study

    def read_for_model(
        self, scans: ScanTable, reading: ReadingOptions, model: Saved, out: Path, format: str = ""
    ) -> Study:
        """Read the scans in the same way as the model's training scans were read."""
        provenance = model.provenance.for_files(reading.stated_kind)
        store = self._store(scans, out, format, patterns=0)
        study = read_files(
            scans.complete() if reading.skip_incomplete else scans,
            replace(reading, input=provenance.kind),
            regions=provenance.regions,
            jobs=self.jobs,
            store=store,
            verbose=True,
        )
        check_applicable(study.scan_table, model.design)
        warn_of_departures(provenance.recipe, study.recipe)
        return study

    def _run(self, table: Path, scans: ScanTable) -> Run:
        participants = set(scans.participants)
        return Run(self.command, table, participants, self.options.overwrite, self.checks)

    def _store(self, scans: ScanTable, out: Path | None, format: str, patterns: int) -> StoreChoice:
        """Make a function that checks for room once the number of regions is known.

        For a large study, that function returns a temporary file for the edges. The file lies near
        `out`, since the system's temporary folder is often small or held in memory.
        """
        if out is not None:
            clear_leftovers(out)
        near = [] if out is None else [out, *out.absolute().parents]
        usable = (each for each in near if each.is_dir() and os.access(each, os.W_OK))
        place = next(usable, Path(tempfile.gettempdir()))
        sites = scans.included.sites

        def choose(n_regions: int) -> Path | None:
            needs = Needs(len(sites), n_regions, len(set(sites)))
            large = needs.store > LARGE
            if patterns:
                needs.check_memory(patterns)
            copies = _COPIES_OF_A_FIT if patterns else 1
            needs.check_disk(place, copies if large else 0, [format])
            if not large:
                return None
            return self.cleanup.enter_context(working_folder(place, out or place)) / "matrices.npy"

        return choose


@contextmanager
def console(command: str, options: RunOptions) -> Iterator[Console]:
    """Collect a command's findings, limit its threads, and clean up when it ends."""
    with (
        warnings.catch_warnings(action="always", category=StudyWarning),
        checking(options.allow, "--strict" if options.strict else "") as checks,
        threadpool_limits(options.jobs),
        ExitStack() as cleanup,
    ):
        yield Console(command, options, checks, cleanup)


def _files_read(scans: ScanTable, reading: ReadingOptions, *others: Path | None) -> list[Path]:
    """List every file that a command reads."""
    named = [value for value in vars(reading).values() if isinstance(value, Path)]
    listed = scans.scans[[*FILES]].to_numpy().ravel()
    return [Path(path) for path in [*others, *named, *listed] if path]


def _compacted(study: Study, fitting: FitOptions) -> Study:
    """Halve the working file of a large study, if float32 is safe for its values."""
    path = file_of(study.packed)
    representation = OWN_REPRESENTATION.get(study.kind, fitting.representation or SPECTRAL)
    # A null space magnifies rounding, so `spectral` may round only what it would round anyway.
    safe = representation == FISHER_Z or (
        representation == SPECTRAL and len(study.regions) >= linalg.FLOAT32_FROM
    )
    # A file that would be small afterwards is left alone, so that it still counts as on disk.
    if path is None or not safe or study.packed.nbytes <= 2 * LARGE:
        return study
    return replace(study, packed=in_float32(study.packed, path))
