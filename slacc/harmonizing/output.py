"""Write harmonized matrices: a file for each scan, and a list of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from slacc import __version__
from slacc.arrays import Floats, Integers
from slacc.files import safe_stems, staged_folder, write_text
from slacc.formats.result_tables import write_tsv
from slacc.formats.writers import write_matrix
from slacc.harmonizing.harmonizer import Harmonizer, Labels
from slacc.progress import progress_bar
from slacc.study.packed import PackedStudy
from slacc.study.roster import Roster
from slacc.study.scans import in_kind
from slacc.warning_log import WARNINGS, write_warnings

LISTING = "subjects.tsv"
SIGNATURE = "harmonized_by"  # a column of the listing, which marks a folder as ours to rewrite
REGION_LIST = "regions.txt"  # the order of the regions, which a .npy file cannot hold
_WORTH_WORKERS, _BATCH = 2**24, 2**23  # in values written


def labels_of(roster: Roster) -> Labels:
    return {"sites": roster.sites, "covariates": roster.covariates, "subjects": roster.people}


def file_names(roster: Roster, suffix: str = "tsv", reserved: Iterable[str] = ()) -> list[str]:
    """`reserved` names the folder's other files."""
    taken = [Path(name).stem for name in (LISTING, *reserved) if name.endswith(f".{suffix}")]
    return [f"{stem}.{suffix}" for stem in safe_stems(roster.subjects.index.tolist(), taken)]


@dataclass
class Folder:
    """Where a study's harmonized matrices are being written."""

    path: Path
    harmonizer: Harmonizer
    study: PackedStudy
    names: list[str]
    moved: Floats | None = None  # how far making each matrix valid moved it
    order: Integers | None = None  # of the listing's rows, if not the study's

    def write_matrices(
        self,
        on_each: Callable[[Floats], None] = lambda matrix: None,
        rows: slice = slice(None),
        jobs: int = 1,
    ) -> Floats:
        """In the input's kind of value, or as correlations where it was series or images."""
        study, names, moved = self.study, self.names[rows], []
        labels = {key: each[rows] for key, each in labels_of(study.roster.included).items()}
        results = zip(names, self.harmonizer.matrices(study.packed[rows], labels), strict=True)
        cells = len(study.regions.kept) ** 2
        slow = self.names[0].endswith(".tsv") and len(names) * cells > _WORTH_WORKERS
        workers = Parallel(jobs if slow else 1, max_nbytes=None)
        with workers, progress_bar("Writing", len(names), show=True) as advance:
            while batch := list(islice(results, max(_BATCH // cells, jobs))):
                files = []
                for name, (matrix, shift) in batch:
                    arguments = in_kind(matrix, study.kind), study.regions.kept, self.path / name
                    files.append(delayed(write_matrix)(*arguments))
                    moved.append(shift)
                    on_each(matrix)
                for _ in workers(files):
                    advance()
        self.moved = np.array(moved)
        return self.moved

    def write_listing(self) -> None:
        if self.names[0].endswith(".npy"):
            lines = (" ".join(name.splitlines()) + "\n" for name in self.study.regions.kept)
            write_text("".join(lines), self.path / REGION_LIST)
        extra = {"validity_shift": self.moved} if self.harmonizer.valid else {}
        listing = self.study.roster.included.table(path=self.names)
        listing = listing.assign(**extra, **{SIGNATURE: f"slacc {__version__}"})
        write_tsv(listing if self.order is None else listing.iloc[self.order], self.path / LISTING)


@contextmanager
def writing(
    harmonizer: Harmonizer,
    study: PackedStudy,
    out: Path,
    suffix: str,
    warnings: Sequence[str] = (),
    reserved: Iterable[str] = (),
) -> Iterator[Folder]:
    """Yield a folder to fill, whose files all move into `out` on success, or none."""
    names = file_names(study.roster.included, suffix, reserved)
    with staged_folder(out, last=LISTING) as partial:
        yield (folder := Folder(partial, harmonizer, study, names))
        folder.write_listing()
        if warnings:
            write_warnings(warnings, partial / WARNINGS)
    if not warnings:
        (out / WARNINGS).unlink(missing_ok=True)  # an earlier run's
