"""Keep an output folder to exactly one run, and tell that run's files from the user's own.

The manifest records the command and its table, the model, the settings, the exclusions, the
warnings, and each file with its checksum.

A run replaces only the unchanged result of the same command on the same table, unless the user asks
to overwrite.
"""

import csv
import hashlib
import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from slacc import __version__
from slacc._files import read_json, sha256, write_json
from slacc.checking import WARNINGS, Checks, allowed_in, write_warnings
from slacc.exceptions import InputError, cause_of, listed
from slacc.formats.tables import unescape, write_tsv
from slacc.formats.writers import MANIFEST, MANIFEST_FORMAT
from slacc.model import persistence
from slacc.model.state import Fitted
from slacc.output.staging import clear_leftovers, is_inside, replace_files, staging
from slacc.study.scan_table import SIGNATURE, ScanTable

LISTING = "subjects.tsv"
EXCLUDED = "excluded.tsv"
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


@dataclass(frozen=True)
class Run:
    """The command that is about to write, which decides what it may replace."""

    command: str = WORKFLOW
    table: Path | None = None  # The workflow has none, since its config decides.
    participants: Collection[str] = ()
    overwrite: bool = False
    checks: Checks = field(default_factory=Checks)

    def origin(self, folder: Path) -> dict[str, Any]:
        """Identify the run within a folder. A checksum hides the table's path from readers."""
        way = self.table and os.path.relpath(self.table.resolve(), folder.resolve())
        return {
            "command": self.command,
            "table": way and hashlib.sha256(os.fsencode(way)).hexdigest()[:16],
        }

    def objection(self, recorded: dict[str, Any], folder: Path) -> str:
        """Say whose results a record describes, or return "" if this run may replace them."""
        own = self.origin(folder)
        if self.overwrite or own.items() <= recorded.items():
            return ""
        if "command" not in recorded:
            return "" if self.command == WORKFLOW and recorded else "a run that left no record"
        other_table = " on another table" if recorded["command"] == self.command else ""
        return f"`slacc {recorded['command']}`{other_table}"


class OutputFolder:
    """A folder in which a run is about to take the place of any earlier one.

    Parameters
    ----------
    path : Path
        The folder, which need not exist. What killed runs left there is cleared at once.
    inputs : iterable of Path
        Files that the run reads, and so must neither replace nor remove.
    model : Path, optional
        The model that the run applies. If the earlier run wrote it, it passes to the new run.
    run : Run, optional
        The run that will write. By default it is the workflow.
    """

    def __init__(
        self,
        path: Path,
        inputs: Iterable[Path] = (),
        model: Path | None = None,
        run: Run | None = None,
    ) -> None:
        if path.is_symlink() and not path.exists():
            path = Path(os.path.realpath(path))
        for each in (path, *path.parents):
            if each.exists() and not each.is_dir():
                raise InputError(f"{each} is a file, and --out must be a folder.")
        clear_leftovers(path)
        self.path = path
        self.run = run or Run()
        self._inputs = {_identity(each) for each in inputs}
        self._model_path = model
        self._model = model and _identity(model)
        self._checksums: dict[tuple[object, ...], str] = {}

    def check(self, names: Iterable[str]) -> list[str]:
        """Refuse to write `names` if that would harm a file. Return the earlier run's files."""
        names = dict.fromkeys([*names, MANIFEST])
        earlier = self.earlier_files()
        for name in dict.fromkeys([*names, *earlier]):
            path = self.path / name
            identity = _identity(path)
            if identity is None:
                continue
            if identity in self._inputs or (identity == self._model and name in names):
                harm = "overwritten" if name in names else "removed with the earlier run"
                raise InputError(f"{path} is an input, and would be {harm}. Choose another --out.")
        if earlier and (whose := self._objection()):
            raise InputError(
                f"{self.path} holds the results of {whose}, which this run would remove. "
                f"{_OVERWRITE}"
            )
        ours = set(earlier)
        taken = [name for name in names if name not in ours and self._is_taken(name)]
        if self.run.overwrite:
            recorded = (read_manifest(self.path) or {}).get("files")
            known = (recorded if recorded is not None else taken) if earlier else ()
            edited = [name for name in taken if name in known and _is_plain_file(self.path, name)]
            earlier += edited
            taken = [name for name in taken if name not in edited]
        if taken:
            raise InputError(
                f"This run would overwrite {listed(taken)} in {self.path}, which slacc did not "
                "write or which changed since. Choose another --out, or move or rename what is "
                "in the way."
            )
        return earlier

    def earlier_files(self) -> list[str]:
        """List the files that an earlier run wrote and that nobody is known to have changed."""
        manifest = read_manifest(self.path)
        if manifest is None:
            return _files_without_manifest(self.path)
        recorded = manifest["files"]
        names = [name for name in recorded if _is_plain_file(self.path, name)]
        found = self._checksums_of(self.path, names)
        return [*(name for name in names if found[name] == recorded[name]), MANIFEST]

    @contextmanager
    def replacing(
        self, scans: ScanTable | None = None, kind: str | None = None, settings: Any = None
    ) -> Iterator[Path]:
        """Yield an empty folder. On success its files, however nested, replace the earlier run.

        The exclusions among `scans` and the run's warnings are added. `kind` is the value of
        --input that reads the written matrices.
        """
        with staging(self.path) as staged:
            yield staged
            messages = self.run.checks.messages
            if messages:
                write_warnings(messages, staged / WARNINGS)
            causes: Counter[str] = Counter()
            if scans is not None and scans.reasons:
                excluded = scans.rows((scans.scans["reason"] != "").to_numpy())
                write_tsv(excluded.table(reason=[*scans.reasons.values()]), staged / EXCLUDED)
                causes.update(excluded.scans["cause"])
            paths = (path for path in sorted(staged.rglob("*")) if path.is_file())
            names = [path.relative_to(staged).as_posix() for path in paths]
            checksums = self._checksums_of(staged, names)
            earlier = self.check(names)
            kept = [name for name in earlier if _identity(self.path / name) == self._model]
            checksums |= self._checksums_of(self.path, kept)
            content = {
                "format": MANIFEST_FORMAT,
                "version": __version__,
                **self.run.origin(self.path),
                "input": kind,
                "model": self._model_record(checksums),
                "settings": json.loads(json.dumps(settings, default=_plain)),
                "excluded": dict(causes),
                "allowed": allowed_in(messages),
                "warnings": [{"text": each, "cause": cause_of(each)} for each in messages],
                "files": checksums,
            }
            write_json(content | {"checksum": _digest(content)}, staged / MANIFEST)
            old = [name for name in earlier if name not in kept]
            replace_files(staged, old, [*sorted(names, key=LISTING.__eq__), MANIFEST])

    def remember(self, path: Path, checksum: str) -> None:
        """Take the checksum of a file that has just been written, so that it need not be read."""
        self._checksums[_state(path)] = checksum

    def _model_record(self, checksums: dict[str, str]) -> dict[str, str] | None:
        """Say where the run's model is, as seen from the folder."""
        if MODEL in checksums:
            return {"path": MODEL, "sha256": checksums[MODEL]}
        if self._model_path is None:
            return None
        way = os.path.relpath(self._model_path.resolve(), self.path.resolve())
        return {"path": way, "sha256": sha256(self._model_path)}

    def _objection(self) -> str:
        """Say whose results the folder holds, or return "" if this run may replace them."""
        run = self.run
        manifest = read_manifest(self.path) or {}
        if manifest and not any(_is_plain_file(self.path, name) for name in manifest["files"]):
            return ""
        if whose := run.objection(manifest, self.path):
            return whose
        # A file that now lists other people is another table, although it has the same name.
        earlier = set(_listed(self.path, "subject"))
        replaced = run.participants and len(earlier - set(run.participants)) > len(earlier) / 2
        return "a table of other participants" if replaced and not run.overwrite else ""

    def _is_taken(self, name: str) -> bool:
        """Tell whether this name exists, or a file or a link is where its folder would be."""
        parents = [self.path / parent for parent in Path(name).parents[:-1]]
        blocked = any(parent.is_symlink() or parent.is_file() for parent in parents)
        return blocked or os.path.lexists(self.path / name)

    def _checksums_of(self, folder: Path, names: list[str]) -> dict[str, str]:
        """Read each file once, though the folder is checked both before and after the work."""

        def checksum(name: str) -> str:
            state = _state(folder / name)
            if state not in self._checksums:
                self._checksums[state] = sha256(folder / name)
            return self._checksums[state]

        with ThreadPoolExecutor(4) as pool:
            return dict(zip(names, pool.map(checksum, names), strict=True))


@dataclass(frozen=True)
class ModelFile:
    """A file in which a run is about to save a model. It may not be an input or another's file."""

    path: Path
    inputs: Collection[Path]
    run: Run

    def __post_init__(self) -> None:
        path = self.path
        if not path.exists() or (path.is_file() and path.stat().st_size == 0):
            return
        if _identity(path) in map(_identity, self.inputs):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another --out.")
        if not (path.is_file() and _is_model(path)):
            raise InputError(f"{path} exists, and slacc did not write it. Choose another --out.")
        if whose := self.run.objection(persistence.origin_of(path), path.parent):
            raise InputError(f"{path} is a model from {whose}, and would be replaced. {_OVERWRITE}")

    def write(self, fitted: Fitted) -> None:
        """Save the model. If it replaces an output folder's, that run's other files go too."""
        origin = self.run.origin(self.path.parent)
        if self.path.name == MODEL and self.path.exists():
            folder = OutputFolder(self.path.parent, self.inputs, run=self.run)
            if MODEL in folder.earlier_files():
                with folder.replacing() as staged:
                    persistence.write(staged / MODEL, fitted, origin)
                return
        persistence.write(self.path, fitted, origin)


def _is_model(path: Path) -> bool:
    """Tell whether a file is a model that any release of slacc saved."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "model.patterns.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Read a folder's manifest, or return None unless it is just as slacc wrote it."""
    path = folder / MANIFEST
    if not _is_plain_file(folder, MANIFEST):
        return None
    try:
        content = read_json(path)
    except (ValueError, RecursionError):
        return None
    if not isinstance(content, dict) or content.pop("checksum", None) != _digest(content):
        return None
    return content


def _plain(value: Any) -> Any:
    """Convert an array or a path among the settings to a value that JSON can hold."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _digest(content: dict[str, Any]) -> str:
    """Compute the checksum that shows whether a manifest has been edited."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _state(path: Path) -> tuple[object, ...]:
    """Return what changes when a file does."""
    stat = path.stat()
    return path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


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
    if _identity(path) is None or not is_inside(folder, name):
        return False
    return path.is_file() and not path.is_symlink()


def _files_without_manifest(folder: Path) -> list[str]:
    """List the files that a run seems to have written, if the folder has one of slacc's tables."""
    if not any(_listed(folder, column, name) for name, column in _MARKS.items()):
        return []
    usual = [path.name for path in folder.iterdir() if _USUAL_NAMES.fullmatch(path.name)]
    names = dict.fromkeys([*usual, *listed_matrices(folder)])
    return [name for name in names if _is_plain_file(folder, name)]


def listed_matrices(folder: Path) -> list[str]:
    """Name the files of matrices that a folder's listing holds, if slacc wrote it."""
    return _listed(folder, "path")


def _listed(folder: Path, column: str, name: str = LISTING) -> list[str]:
    """Read a column of one of slacc's own tables, or nothing if there is no such table."""
    if not _is_plain_file(folder, name):
        return []
    with suppress(csv.Error), (folder / name).open(encoding="utf-8", errors="replace") as file:
        rows = csv.DictReader(file, delimiter="\t")
        if {column, _MARKS[name]} <= set(rows.fieldnames or ()):
            return [unescape(row[column] or "") for row in rows]
    return []
