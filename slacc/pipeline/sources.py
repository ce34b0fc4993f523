"""Steps that list a study's subjects, and fetch or parcellate their files."""

import json
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slacc.data import abide
from slacc.data.demo import write_demo
from slacc.data.download import Source, UnavailableError
from slacc.data.grids import read_grid
from slacc.data.roster import Roster
from slacc.data.subjects import TableLayout, read_subjects
from slacc.errors import InputError, collecting, naming
from slacc.files import atomic, read_json, sha256, write_json
from slacc.model.formula.design import needed_columns

_ALLOW = "To leave out subjects whose files cannot be had, set abide.allow_missing to true."


def generate_demo(folder: Path, n_subjects: int, seed: int) -> None:
    write_demo(folder, n_subjects, seed)


def list_table(roster: Path, table: str, layout: dict[str, Any], formula: str | None) -> None:
    path = Path(table).expanduser().absolute()
    listed = read_subjects(path, TableLayout(**layout), needed_columns(formula))
    _write_roster(listed.sorted(), path, roster)


def list_abide(
    roster: Path,
    source: str,
    download: dict[str, Any],
    files: dict[str, str],
    cohort: dict[str, Any],
    allow_missing: bool,
) -> None:
    """Apply the phenotype table's rules, and fetch the series. Images are fetched one by one."""
    server = _source(source, download)
    phenotypes = abide.fetch_phenotypes(server)
    listed = abide.read_roster(phenotypes, **cohort)
    paths = {name: abide.file_name(name, **files) for name in listed.included.subjects.index}
    if files["derivative"] != "func_preproc":
        fetched = server.fetch_all(list(paths.values()), abide.check_series)
        results = {subject: fetched[name] for subject, name in paths.items()}
        failed = {s: str(r) for s, r in results.items() if isinstance(r, UnavailableError)}
        if failed and len(failed) == len(paths):
            raise abide.unreachable(server, next(iter(failed.values())))
        if failed and not allow_missing:
            raise InputError(*failed.values(), advice=_ALLOW)
        for problem in failed.values():
            warnings.warn(f"Left out: {problem}", stacklevel=1)
        listed = listed.excluding({s: f"file unavailable: {why}" for s, why in failed.items()})
        paths = {s: str(path) for s, path in results.items() if s not in failed}
    subjects = listed.subjects.assign(path=[paths.get(s, "") for s in listed.subjects.index])
    _write_roster(replace(listed, subjects=subjects), phenotypes, roster)


def fetch_atlas(found: Path, source: str, download: dict[str, Any], required: bool) -> None:
    """The Harvard-Oxford volume and names. With series they only serve the report's labels."""
    server, paths = _source(source, download), {}
    for key, name, check in (
        ("volume", abide.ATLAS, abide.check_image),
        ("labels", abide.LABELS, abide.check_labels),
    ):
        try:
            paths[key] = str(server.fetch(name, check, abide.PATIENCE))
        except UnavailableError as error:
            if required and key == "volume":
                raise abide.unreachable(server, str(error)) from None
            warnings.warn(f"The report will lack the atlas's {key}: {error}", stacklevel=1)
    write_json(paths, found)


def fetch_image(
    image: Path, name: str, source: str, download: dict[str, Any], allow_missing: bool
) -> None:
    """Fill the temporary folder `image` with the file or a link to it, or with why it is missing."""
    server, path = replace(_source(source, download), cache=image), image / "image.nii.gz"
    image.mkdir(parents=True, exist_ok=True)
    try:
        path.symlink_to(server.fetch(name, abide.check_image))
    except UnavailableError as error:
        if not allow_missing:
            raise InputError(str(error), advice=_ALLOW) from None
        write_json(f"file unavailable: {error}", image / "reason.json")


def parcellate(
    scan: Path,
    atlas: Path,
    subject: dict[str, str],
    confound_columns: list[str],
    image: Path | None = None,
) -> None:
    """A problem with one image is recorded, so that the cohort step can report them all at once."""
    from slacc.data.images import read_atlas, read_image_scan  # nilearn is slow to import

    record: dict[str, Any] = {"problems": [], "reason": "", "checksums": {}}
    arrays: dict[str, Any] = {}
    labels = read_atlas(Path(read_json(atlas)["volume"]) if image else atlas)
    path = image / "image.nii.gz" if image else Path(subject["path"])
    confounds = Path(subject["confounds"]) if subject["confounds"] else None
    if image and not path.exists():
        record["reason"] = read_json(image / "reason.json")
    else:
        with (
            collecting(record["problems"]),
            naming(f"Subject {subject['id']!r}, {subject['path']}"),
        ):
            arrays = vars(read_image_scan(path, labels, confounds, confound_columns))
            record["checksums"] = {subject["path"]: sha256(path)}
            record["checksums"] |= {str(confounds): sha256(confounds)} if confounds else {}
    with atomic(scan) as partial:
        np.savez(partial, record=json.dumps(record), **arrays)


def _write_roster(listed: Roster, table: Path, path: Path) -> None:
    """With the size of the study's matrices, guessed from one file, for the memory request."""
    files, size = listed.included.subjects["path"], 0.0
    with suppress(InputError, OSError, IndexError):
        size = 4e-6 * len(files) * read_grid(Path(files.iloc[0])).values.shape[1] ** 2
    write_json(listed.to_json() | {"table": str(table), "matrix_megabytes": size}, path)


def _source(location: str, download: dict[str, Any]) -> Source:
    return Source(location, **download | {"cache": Path(download["cache"]).expanduser()})
