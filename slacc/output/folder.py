"""Keep an output folder to exactly one run, and tell that run's files from the user's own.

The manifest records the command and its table, the model, the settings, the exclusions, the
warnings, and each file with its checksum. `harmonization_of` reads it for a later job.

A run replaces only the unchanged result of the same command on the same table, unless the user asks
to overwrite.
"""

import csv
import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from slacc import __version__
from slacc._files import (
    clear_leftovers,
    is_inside,
    read_json,
    replace_files,
    sha256,
    staging,
    write_json,
)
from slacc.checking import WARNINGS, Checks, allowed_in, write_warnings
from slacc.exceptions import InputError, Problem, cause_of, listed
from slacc.formats.tables import read_tsv, unescape, write_tsv
from slacc.formats.writers import MANIFEST, MANIFEST_FORMAT
from slacc.model import persistence
from slacc.model.state import Fitted
from slacc.study.regions import RegionSet
from slacc.study.scan_table import SIGNATURE, ScanTable
from slacc.study.study import Provenance, Study

LISTING = "subjects.tsv"
EXCLUDED = "excluded.tsv"
QUALITY = "quality.tsv"
MODEL = "model.npz"
PAGE = "report.html"

WORKFLOW = "run"  # The command that the workflow's folders record.

# Without a manifest, a folder is known by the header of one of these tables,
_MARKS = {LISTING: SIGNATURE, "terms.tsv": "p_overall"}
# and a run's files by these names.
_USUAL_NAMES = re.compile(
    r"(subjects|excluded|terms|(stable_)?(patterns|scores|associations)|stable_(selection|summary))"
    r"\.tsv|model\.npz|report\.html|(warnings|regions)\.txt|manifest\.json"
)
_OVERWRITE = "Choose another --out, or pass --overwrite (overwrite: true in the config)."
_DEEPEST = 4  # A BIDS matrix lies this many folders below the top.
_STABLE = ("stable_patterns.tsv", "stable_selection.tsv", "stable_summary.tsv")


@dataclass(frozen=True)
class Run:
    """The command that is about to write, which decides what it may replace."""

    command: str = WORKFLOW
    table: Path | None = None  # The workflow has none, since its config decides.
    participants: Collection[str] = ()
    overwrite: bool = False
    checks: Checks = field(default_factory=Checks)
    inputs: Collection[Path] = ()  # The run reads these, and must neither replace nor remove them.

    def origin(self, folder: Path) -> dict[str, Any]:
        """Identify the run within a folder. A checksum hides the table's path from readers."""
        way = self.table and os.path.relpath(self.table.resolve(), folder.resolve())
        return {
            "command": self.command,
            "table": way and hashlib.sha256(os.fsencode(way)).hexdigest()[:16],
        }

    def objection(self, record: dict[str, Any], folder: Path) -> str:
        """Say whose results a record describes, or return "" if this run may replace them."""
        if self.overwrite:
            return ""
        if "command" not in record:
            is_own = self.command == WORKFLOW and "format" in record  # of release 3
            return "" if is_own else "a run that left no record"
        if not self.origin(folder).items() <= record.items():
            other_table = " on another table" if record["command"] == self.command else ""
            return f"`slacc {record['command']}`{other_table}"
        # A file that now lists other people is another table, although it has the same name.
        earlier = set(_listed(folder, "subject") if "files" in record else ())
        is_other = self.participants and len(earlier - set(self.participants)) > len(earlier) / 2
        return "a table of other participants" if is_other else ""


@dataclass
class OutputFolder:
    """A folder in which a run is about to take the place of any earlier one.

    Parameters
    ----------
    path : Path
        The folder, which need not exist. What killed runs left there is cleared at once.
    run : Run, optional
        The run that will write. By default it is the workflow.
    model : Path, optional
        The model that the run applies. If the earlier run wrote it, it passes to the new run.
    """

    path: Path
    run: Run = field(default_factory=Run)
    model: Path | None = None

    def __post_init__(self) -> None:
        if self.path.is_symlink() and not self.path.exists():
            self.path = Path(os.path.realpath(self.path))
        for each in (self.path, *self.path.parents):
            if each.exists() and not each.is_dir():
                raise InputError(f"{each} is a file, and --out must be a folder.")
        clear_leftovers(self.path)
        self._inputs = {_identity(each) for each in self.run.inputs}
        self._model = self.model and _identity(self.model)

    def check(self, names: Iterable[str]) -> list[str]:
        """Refuse to write `names` if that would harm a file. Return the earlier run's files."""
        names = dict.fromkeys([*names, MANIFEST])
        record = record_of(self.path)
        earlier = unchanged_files(self.path, record)
        for name in [*names, *earlier]:
            identity = _identity(path := self.path / name)
            is_model = identity == self._model and name in names  # The earlier run's own may stay.
            if identity and (identity in self._inputs or is_model):
                harm = "overwritten" if name in names else "removed with the earlier run"
                raise InputError(f"{path} is an input, and would be {harm}. Choose another --out.")
        present = [name for name in record["files"] if _is_plain_file(self.path, name)]
        if present and (whose := self.run.objection(record, self.path)):
            raise InputError(f"{self.path} holds the results of {whose}. {_OVERWRITE}")
        if present and self.run.overwrite:  # It may also replace a result that was edited.
            own = names.keys() & present if "format" in record else names
            earlier += [name for name in own if _is_plain_file(self.path, name)]
        if taken := [name for name in names.keys() - earlier if _is_taken(self.path, name)]:
            raise InputError(
                f"This run would overwrite {listed(sorted(taken))} in {self.path}, which slacc did "
                "not write or which changed since. Choose another --out, or move those files."
            )
        return [*dict.fromkeys(earlier)]

    @contextmanager
    def replacing(
        self,
        scans: ScanTable | None = None,
        kind: str | None = None,
        settings: Any = None,
        checksums: dict[str, str] | None = None,
    ) -> Iterator[Path]:
        """Yield an empty folder. On success its files, however nested, replace the earlier run.

        The exclusions among `scans` and the run's warnings are added. `kind` is the value of
        --input that reads the written matrices. The caller may add the `checksums` of files that
        it writes, which then need not be read.
        """
        with staging(self.path) as staged:
            yield staged
            messages = self.run.checks.messages
            if messages:
                write_warnings(messages, staged / WARNINGS)
            causes: Counter[str] = Counter()
            if scans is not None and scans.reasons:
                excluded = scans.rows([*scans.reasons])
                write_tsv(excluded.table(reason=[*scans.reasons.values()]), staged / EXCLUDED)
                causes.update(excluded.scans["cause"])
            paths = (path for path in sorted(staged.rglob("*")) if path.is_file())
            names = [path.relative_to(staged).as_posix() for path in paths]
            files = {name: (checksums or {}).get(name) or sha256(staged / name) for name in names}
            earlier = self.check(names)
            kept = [name for name in earlier if _identity(self.path / name) == self._model]
            files |= {name: sha256(self.path / name) for name in kept}
            model = {"path": MODEL, "sha256": files[MODEL]} if MODEL in files else None
            if self.model and not model:
                way = os.path.relpath(self.model.resolve(), self.path.resolve())
                model = {"path": way, "sha256": sha256(self.model)}
            content = {
                "format": MANIFEST_FORMAT,
                "version": __version__,
                **self.run.origin(self.path),
                "input": kind,
                "model": model,
                "settings": json.loads(json.dumps(settings, default=_plain)),
                "excluded": dict(causes),
                "allowed": allowed_in(messages),
                "warnings": [{"text": each, "cause": cause_of(each)} for each in messages],
                "files": files,
            }
            write_json(content | {"checksum": _digest(content)}, staged / MANIFEST)
            old = [name for name in earlier if name not in kept]
            replace_files(staged, old, [*sorted(names, key=LISTING.__eq__), MANIFEST])


@dataclass(frozen=True)
class ModelFile:
    """A file in which a run is about to save a model. It may not be an input or another's file."""

    path: Path
    run: Run

    def __post_init__(self) -> None:
        path = self.path
        if not path.exists() or (path.is_file() and path.stat().st_size == 0):
            return
        if _identity(path) in map(_identity, self.run.inputs):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another --out.")
        if not (header := persistence.header_of(path)):
            raise InputError(f"{path} exists, and slacc did not write it. Choose another --out.")
        if whose := self.run.objection(header.get("origin", {}), path.parent):
            raise InputError(f"{path} is a model from {whose}, and would be replaced. {_OVERWRITE}")

    def write(self, fitted: Fitted) -> None:
        """Save the model. If it replaces an output folder's, that run's other files go too."""
        origin = self.run.origin(self.path.parent)
        folder = self.path.parent
        if self.path.name == MODEL and MODEL in unchanged_files(folder, record_of(folder)):
            with OutputFolder(folder, self.run).replacing() as staged:
                persistence.write(staged / MODEL, fitted, origin)
        else:
            persistence.write(self.path, fitted, origin)


def record_of(folder: Path) -> dict[str, Any]:
    """Read a folder's manifest, if it is just as slacc wrote it.

    Otherwise the record has only `files`, without checksums. They are those that a run seems to
    have written, if the folder has one of slacc's tables.
    """
    with suppress(OSError, ValueError, RecursionError, AttributeError, TypeError):
        content: dict[str, Any] = read_json(folder / MANIFEST)
        if content.pop("checksum", None) == _digest(content) and _is_plain_file(folder, MANIFEST):
            return content
    if not any(_listed(folder, column, name) for name, column in _MARKS.items()):
        return {"files": {}}
    usual = [path.name for path in folder.iterdir() if _USUAL_NAMES.fullmatch(path.name)]
    return {"files": dict.fromkeys([*usual, *_listed(folder, "path")])}


def unchanged_files(folder: Path, record: dict[str, Any]) -> list[str]:
    """List the files of a folder's record that nobody is known to have changed."""

    def is_unchanged(name: str) -> bool:
        checksum = record["files"][name]
        if not _is_plain_file(folder, name):
            return False
        status = (folder / name).stat()
        state = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return checksum is None or checksum == _checksum(folder / name, state)

    return [*filter(is_unchanged, record["files"]), *([MANIFEST] if "format" in record else [])]


@cache
def _checksum(path: Path, state: object) -> str:
    """Read a file in one state only once, though a folder is checked before and after the work."""
    return sha256(path)


def _is_taken(folder: Path, name: str) -> bool:
    """Tell whether this name exists, or a file or a link is where its folder would be."""
    parents = [folder / parent for parent in Path(name).parents[:-1]]
    return any(p.is_symlink() or p.is_file() for p in parents) or os.path.lexists(folder / name)


def _plain(value: Any) -> Any:
    """Convert an array or a path among the settings to a value that JSON can hold."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _digest(content: dict[str, Any]) -> str:
    """Compute the checksum that shows whether a manifest has been edited."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what all names of one file share, or None if there is no such file."""
    try:
        stat = path.stat()
    except (OSError, ValueError):
        return None
    return stat.st_dev, stat.st_ino


def _is_plain_file(folder: Path, name: str) -> bool:
    """Tell whether a name is that of a file within the folder, and not of a link."""
    path = folder / name
    exists_inside = _identity(path) is not None and is_inside(folder, name)
    return exists_inside and path.is_file() and not path.is_symlink()


def _listed(folder: Path, column: str, name: str = LISTING) -> list[str]:
    """Read a column of one of slacc's own tables, or nothing if there is no such table."""
    with (
        suppress(OSError, csv.Error),
        (folder / name).open(encoding="utf-8", errors="replace") as file,
    ):
        rows = csv.DictReader(file, delimiter="\t")
        if {column, _MARKS[name]} <= set(rows.fieldnames or ()):
            return [unescape(row[column] or "") for row in rows]
    return []


@dataclass(frozen=True)
class Harmonization:
    """What is known of how a study's matrices were harmonized."""

    model: Fitted | None = None
    patterns: Path | None = None  # the folder of its stable patterns, if it found any
    messages: Sequence[str] = ()  # of its checks
    settings: Mapping[str, Any] = field(default_factory=dict)  # as its manifest records them
    excluded: Mapping[str, int] = field(default_factory=dict)  # the number of scans for each cause
    n_scans: int = 0  # that it wrote

    def regions_of(self, study: Study) -> RegionSet:
        """Return the model's regions if they are the study's, since it knows their atlas."""
        known = Provenance.of(self.model).regions if self.model else study.region_set
        return known if known.kept == study.regions else study.region_set


def harmonization_of(matrix: Path) -> Harmonization | None:
    """Describe the run that wrote this file of matrices, or return None if slacc did not."""
    matrix = matrix.absolute()
    for folder in matrix.parents[:_DEEPEST]:
        if matrix.relative_to(folder).as_posix() in (manifest := record_of(folder))["files"]:
            break
    else:
        return None
    # Up to release 3, the model lay beside the matrices, or in the workflow's folder of models.
    places = [folder / MODEL, folder / f"../../models/{folder.name}.npz"]
    checksum = manifest["files"].get(MODEL)
    if recorded := manifest.get("model"):
        places, checksum = [folder / recorded["path"]], recorded["sha256"]
    found = (path for path in places if path.is_file() and checksum in (None, sha256(path)))
    model = next(found, None)
    beside = [model.parent, model.parent / f"../patterns/{model.stem}"] if model else []
    left_out = _count_rows(folder / EXCLUDED)  # Older manifests do not count the causes.
    return Harmonization(
        model=persistence.read(model) if model else None,
        patterns=next(filter(_has_stable_patterns, beside), None),
        messages=[Problem(**each) for each in manifest.get("warnings", ())],
        settings=manifest.get("settings") or {},
        excluded=manifest.get("excluded", {"for various reasons": left_out} if left_out else {}),
        n_scans=_count_rows(folder / LISTING),
    )


def _count_rows(table: Path) -> int:
    return len(read_tsv(table)) if table.is_file() else 0


def _has_stable_patterns(folder: Path) -> bool:
    """Tell whether a folder holds stable patterns that nobody is known to have changed."""
    record = record_of(folder)
    if not all((folder / name).is_file() for name in _STABLE):
        return False
    checksums = {name: sha256(folder / name) for name in _STABLE}
    return "format" not in record or checksums.items() <= record["files"].items()
