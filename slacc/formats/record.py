"""Read any scan's file into a `Record`, with the kind of value that the file declares.

To add a format, write a module with a function `read(path, hints)`, and list it in `FORMATS`.
"""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from importlib import import_module
from pathlib import Path

import numpy as np

from slacc import limits
from slacc._utils import Floats
from slacc.checking import flag
from slacc.exceptions import InputError, listed
from slacc.formats.tables import is_numeric, unescape
from slacc.formats.writers import MANIFEST, MANIFEST_FORMAT, REGION_LIST, STACK, listed_regions

# Each format's module in this package, with the endings of its files' names in lower case. The
# first match wins.
FORMATS = {
    "npy": (".npy", ".npz"),
    "matlab": (".mat",),
    "cifti": (".nii", ".nii.gz"),
    "gifti": (".gii", ".gii.gz"),
    "edge_table": (f"{STACK}.tsv",),
    "delimited": ("",),  # Text files and workbooks may have any name.
}

CHOOSE_VARIABLE = "Choose one with --variable (study.variable)."
# A list with one of these words in its name probably names the regions.
NAMES_REGIONS = re.compile(r"label|name|roi|region|parcel|node", re.IGNORECASE)
_ROLE = re.compile(
    r"(?P<subject>(src_?)?(subject|subj?|participant)s?[ _.]?(ids?|key|names?|list|codes?)?|"
    r"e?ids?|patient[ _.]?ids?)|"
    r"(?P<session>ses(sions?)?(_id)?)|"
    r"(?P<run>runs?(_id)?)|"
    r"(?P<entity>task|acq|dir|echo)"  # other BIDS entities that tell scans apart
)
_DEEPEST = 4  # folders between a manifest and its files, as in sub-01/ses-1/func
_SIDECAR_KEYS = ("relationshipmeasure", "measure", "connectivitymeasure", "kind")
_GIGA_CONNECTOME = re.compile(r"_(relmat|timeseries)\.tsv(\.gz)?$")

_PARTIAL = r"partial[ _.-]?(corr(elations?|s)?|nilearn)"
_TRACT_MEAN = r"mean[ _]?length(\(mm\))?|length|(dti_|mean_?)?(fa|md|ad|rd)|gfa|n?qa|iso"
_TRACT_COUNT = r"n?count2?|number of tracts"
# The ends of the names of DSI Studio's files, and of its and QSIRecon's variables.
_TRACTS = r"( r2r|([_.](pass|end))?[_.](connectivity(\.mat)?|connectogram\.txt))$"
# These names say that the values were transformed, and so are not the measure that they name.
_UNCHANGED = r"^(?!.*(?<![a-z])(z|fisher_?z?|fishz|zscored?|tangent|log)(?![a-z])).*"
_KINDS = {
    rf"(^|[_.])({_TRACT_COUNT}){_TRACTS}": "counts",
    rf"(^|[_.])({_TRACT_MEAN}){_TRACTS}": "sparse",
    r"_(full|cor|sub)-connectome\.(shape\.gii|txt)$": "counts",  # micapipe, as are the next three
    r"-edgeLengths\.(shape\.gii|txt)$": "sparse",
    r"_desc-FC\.shape\.gii$": "correlation",
    r"_GD\.shape\.gii$": "symmetric",
    rf"{_UNCHANGED}(?<![a-z]){_PARTIAL}(?![a-z])": "partial-correlation",
    rf"{_UNCHANGED}(?<![a-z])(sparse|inverse)*covariances?(?![a-z])": "covariance",
    rf"{_UNCHANGED}(^|(meas|stat|desc|kind)-)precisions?($|_(relmat|matrix)|\.)": "covariance",
}


@dataclass(frozen=True)
class Hints:
    """The reading options that a format's reader may need.

    They have the names and meanings of the fields of `ReadingOptions`. A reader ignores those that
    it has no use for.
    """

    variable: str | None = None
    encoding: str | None = None
    input: str | None = None
    stack: Path | None = None
    edge_order: str | None = None
    orientation: str | None = None
    subject_column: str = "subject"

    @property
    def limit(self) -> int:
        """The largest size of a file, in bytes."""
        return limits.STACK_BYTES if self.stack else limits.FILE_BYTES


NO_HINTS = Hints()


@dataclass(frozen=True)
class Record:
    """The numbers and labels of one file, as they were saved and before any check.

    Attributes
    ----------
    values : ndarray
        Real numbers of any type and shape, which may still be on disk. A missing value is NaN.
        For a stack, this may also be a vector of objects, with one array for each scan.
    columns, rows : list of str or None
        The labels of the columns and the rows. In a matrix, they are the regions' names.
    kind : str or None
        The kind of value, if the file declares it. A "timeseries" is then time by regions.
    labels : dict of lists of str
        The file's other lists of text, such as subject ids, by their names.
    renumbered : bool
        Whether the header counted from 0, as giga_connectome's does, whose atlases count from 1.
    variable : str or None
        The name of the array that the values come from.
    numbers : dict of lists of str
        In a stack, the lists of whole numbers, which may be ids.
    unread : sequence of str
        In a stack, the names of the objects that cannot be read, and may hold ids.
    own_names : list of lists of str, or None
        In a stack, each scan's own list of regions, if the file has one for each.
    joined : bool
        Whether `values` was put together from an array for each scan, along its first axis.
    """

    values: Floats
    columns: list[str] | None = None
    rows: list[str] | None = None
    kind: str | None = None
    labels: Mapping[str, list[str]] = field(default_factory=dict)
    renumbered: bool = False
    variable: str | None = None
    numbers: Mapping[str, list[str]] = field(default_factory=dict)
    unread: Sequence[str] = ()
    own_names: list[list[str]] | None = None
    joined: bool = False

    def names_for(self, count: int, needed: bool = True) -> list[str] | None:
        """Find the list of `count` labels that names the regions.

        The names are `needed` unless all scans are in one array, and so in one order.
        """
        fitting = {name: each for name, each in self.labels.items() if len(each) == count}
        distinct = [name for name in fitting if len(set(fitting[name])) == count]
        likely = [*filter(NAMES_REGIONS.search, distinct)]
        found = [name for name in likely if "/" not in name] or likely or distinct
        first, *others = sorted(found, key=lambda name: "name" not in name.casefold()) or [""]
        others = [name for name in others if fitting[name] != fitting[first]]
        if found and not others:
            return fitting[first]
        if likely and all(set(fitting[first]).isdisjoint(fitting[name]) for name in others):
            flag("reading", f"The regions are named by {first!r}, not by {listed(others)}.")
            return fitting[first]  # Full names match the regions as abbreviations would.
        # A list with fewer distinct labels than these gives each region's network or hemisphere.
        repeating = [name for name in fitting if 2 * len(set(fitting[name])) >= count]
        if unclear := found or [*filter(NAMES_REGIONS.search, repeating)]:
            flag(
                "regions" if needed else "reading",
                f"It is unclear which list names the regions, of {listed(unclear)}, so only their "
                "positions can match them. Save one list, with a different name for each region.",
            )
        return None


def read_record(path: Path, hints: Hints = NO_HINTS) -> Record:
    """Read a file with the reader of its format.

    The kind of value is taken from the manifest of slacc's output, the format, the variable's name,
    the sidecar or the file's name, in that order. The message of an error does not name the file,
    because the caller adds that.
    """
    module = next(name for name, endings in FORMATS.items() if path.name.lower().endswith(endings))
    written_kind, written_regions = _as_written(path)
    named = written_kind or _kind_of(path.name)
    # The kind decides whether an edge that an edge list leaves out is zero or missing.
    record: Record = import_module(f"slacc.formats.{module}").read(
        path, replace(hints, input=hints.input or named)
    )
    shape = record.values.shape
    if record.rows and record.rows != record.columns and not hints.stack:
        record = _lined_up(record)
    if written_kind:
        if not (record.columns or hints.stack) and shape == (len(written_regions),) * 2:
            record = replace(record, columns=written_regions)
    elif _GIGA_CONNECTOME.search(path.name) and record.columns == counting(shape[-1], 0):
        record = replace(record, columns=counting(shape[-1], 1), rows=None, renumbered=True)
    # The name of a time series may mention the measure that is later computed from it.
    is_series = len(shape) == len(set(shape)) > (2 if hints.stack else 1) and 1 not in shape
    if record.kind or hints.input == "timeseries" or (is_series and not written_kind):
        return record
    variable = (record.variable or "").rpartition("/")[2]
    kind = written_kind or _kind_of(variable) or _kind_of(_measure_in_sidecar(path)) or named
    return replace(record, kind=kind) if kind else record


def _lined_up(record: Record) -> Record:
    """Put a labelled matrix's rows in the order of its columns. Each row must have a column."""
    rows = record.rows or []
    columns = record.columns or []
    if sorted(rows) == sorted(columns):
        order = [rows.index(name) for name in columns]
        return replace(record, values=record.values[order], rows=columns)
    if has_text(columns) and set(columns) < set(rows):
        extra = listed(sorted(set(rows) - set(columns)))
        raise InputError(f"The file holds a matrix, but its row {extra} has no column.")
    return record


def _kind_of(name: str) -> str | None:
    """Find the kind of value that the name of a file, a variable or a measure gives."""
    return next((kind for key, kind in _KINDS.items() if re.search(key, name, re.IGNORECASE)), None)


def _measure_in_sidecar(path: Path) -> str:
    """Read the measure from the JSON file of the same name, if there is one that can be read."""
    sidecar = path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")
    with suppress(OSError, ValueError, RecursionError, AttributeError):
        for key, value in json.loads(limits.read_bytes(sidecar, 2**20)).items():
            if re.sub(r"[ _]", "", key).casefold() in _SIDECAR_KEYS:
                return str(value)
    return ""


def is_harmonized(path: Path) -> bool:
    """Tell whether slacc wrote this file of matrices."""
    return bool(_as_written(path.absolute())[0])


def written_stacks(paths: Sequence[str]) -> list[str]:
    """List the scans' files in which slacc wrote a whole study, so that they need no `stack`.

    Without its manifest, such a file is known by its name, and by being every scan's file.
    """
    distinct = dict.fromkeys(paths)
    named = [path for path in distinct if Path(path).stem == STACK]
    return [path for path in named if len(distinct) == 1 < len(paths) or is_harmonized(Path(path))]


def _as_written(path: Path) -> tuple[str | None, list[str]]:
    """Return the kind and any listed regions of a file that an output folder's manifest names."""
    for folder in path.parents[:_DEEPEST]:
        with suppress(OSError, ValueError, RecursionError, KeyError, TypeError):
            kind, files, regions = _output(folder, (folder / MANIFEST).stat().st_mtime_ns)
            if path.relative_to(folder).as_posix() in files:
                return kind, regions
    return None, []


@lru_cache(_DEEPEST)  # Every file of a folder has the same manifest.
def _output(folder: Path, modified: int) -> tuple[str | None, set[str], list[str]]:
    """Read an output folder's kind, files and regions. `modified` keeps the cache fresh."""
    fields = json.loads(limits.read_bytes(folder / MANIFEST))
    files = set(fields["files"] if fields["format"] == MANIFEST_FORMAT else ())
    return fields["input"], files, listed_regions(folder) if REGION_LIST in files else []


def role_of(name: str, hints: Hints) -> str | None:
    """Tell from its name what a column or variable identifies.

    The result is "subject", "session", "run", "entity" for another BIDS entity, or None.
    """
    if (name := name.casefold().rpartition("/")[2]) == hints.subject_column.casefold():
        return "subject"
    match = _ROLE.fullmatch(name)
    return match.lastgroup if match else None


@lru_cache(2**14)  # Every file of a study has the same labels.
def region_name(label: str) -> str:
    """Return a label as a region's name, without the # that C-PAC puts before it."""
    return unescape(label).lstrip("#").strip()


def label_value(label: str) -> str:
    """Take the label value out of a name that AFNI makes up, such as 005 or Mean_5."""
    match = re.fullmatch(r"(?:(?:NZ)?Mean_)?([0-9]+)", label)
    return (match[1].lstrip("0") or "0") if match else label


def counting(count: int, start: int) -> list[str]:
    """Return `count` consecutive numbers from `start`, as text."""
    return [str(start + i) for i in range(count)]


def only_counts(labels: list[str]) -> bool:
    """Tell whether labels only number the columns, as 0, 1, 2 or V1, V2, V3 do."""
    return any(
        all(re.sub(r"^(Var|V|X)", "", label) == str(i) for i, label in enumerate(labels, start))
        for start in (0, 1)
    )


def has_text(labels: list[str] | None) -> bool:
    """Tell whether there are labels, and some of them are not numbers."""
    return labels is not None and not all(map(is_numeric, labels))


def has_capped_diagonal(matrix: Floats) -> bool:
    """Tell whether the diagonal holds what tools write for the Fisher z of 1.

    The true value is infinite, so each tool writes a constant of its own, from 3.8 to 19.
    """
    diagonal = matrix.diagonal()
    diagonal = diagonal[~np.isnan(diagonal) & (diagonal != 0)]  # regions without signal
    if not len(diagonal) or not 3.7 < diagonal.min() <= diagonal.max() < 19:
        return False
    return bool(np.ptp(diagonal) < 1e-3 and np.nanmax(np.abs(matrix)) <= diagonal.max())
