"""Steps that list a study's subjects, and fetch or parcellate their files."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slacc._files import atomic, read_json, sha256, write_json
from slacc.analysis.output import Needs
from slacc.datasets.abide import (
    ATLAS,
    LABELS,
    PATIENCE,
    check_image,
    check_labels,
    check_series,
    fetch_phenotypes,
    file_name,
    read_phenotypes,
    unreachable,
)
from slacc.datasets.download import Source, UnavailableError
from slacc.datasets.simulate import write_demo
from slacc.exceptions import (
    InputError,
    Problem,
    Severity,
    collecting,
    condensed,
    holding_warnings,
    naming,
    problems_to_json,
    warn,
)
from slacc.formats.registry import read_record
from slacc.model.design import needed_columns
from slacc.options import NOT_CORRELATIONS, ReadingOptions
from slacc.study.scan_table import NO_FILE, ScanTable
from slacc.study.subjects import read_subjects

_ALLOW = "To leave out subjects whose files cannot be had, set abide.allow_missing to true."


def generate_demo(folder: Path, n_subjects: int, seed: int) -> None:
    write_demo(folder, n_subjects, seed)


def roster(
    roster: Path,
    study: dict[str, Any] | None = None,
    abide: dict[str, Any] | None = None,
    download: dict[str, Any] | None = None,
    output: dict[str, Any] | None = None,
    connectivity: dict[str, Any] | None = None,
) -> None:
    """List the subjects of a `study`'s table, or of `abide`."""
    listed = list_study(**study) if study else _fetch_abide(download or {}, **abide or {})
    options = ReadingOptions.of(**study["reading"] if study else {})
    sizes = _sizes(listed[0], options)
    if output and connectivity and not options.stack:
        folders = 1 if options.input in NOT_CORRELATIONS else len(connectivity["representations"])
        _check_disk(listed[0], sizes, roster.parents[1], [output["format"]] * folders)
    write_json(listed[0].to_json() | {"table": str(listed[1])} | sizes, roster)


def fetch_atlas(found: Path, source: str, download: dict[str, Any], required: bool) -> None:
    """The Harvard-Oxford volume and names. With series they only serve the report's labels."""
    server, paths = server_of(source, download), {}
    for key, name, check in (
        ("volume", ATLAS, check_image),
        ("labels", LABELS, check_labels),
    ):
        try:
            paths[key] = str(server.fetch(name, check, PATIENCE))
        except UnavailableError as error:
            if required and key == "volume":
                raise unreachable(server, str(error)) from None
            warn(f"The report will lack the atlas's {key}: {error}", Severity.NOTE)
    write_json(paths, found)


def fetch_image(
    image: Path, name: str, source: str, download: dict[str, Any], allow_missing: bool
) -> None:
    """Fill the temporary folder `image` with a link to the file, or with why it is missing."""
    server, path = replace(server_of(source, download), cache=image), image / "image.nii.gz"
    image.mkdir(parents=True, exist_ok=True)
    try:
        path.symlink_to(server.fetch(name, check_image))
    except UnavailableError as error:
        if not allow_missing:
            raise InputError(str(error), advice=_ALLOW) from None
        write_json(f"{NO_FILE}: {error}", image / "reason.json")


def parcellate(
    scan: Path,
    atlas: Path,
    subject: dict[str, str],
    reading: dict[str, Any],
    image: Path | None = None,
) -> None:
    """Problems and warnings are recorded, so that the cohort step can give them all at once."""
    from slacc.study.images import (
        read_atlas,
        read_image_scan,  # nilearn is slow to import
    )

    record: dict[str, Any] = {"problems": [], "reason": "", "checksums": {}}
    arrays: dict[str, Any] = {}
    labels = read_atlas(Path(read_json(atlas)["volume"]) if image else atlas)
    path = image / "image.nii.gz" if image else Path(subject["path"])
    confounds, mask, options = subject["confounds"], subject["mask"], ReadingOptions.of(**reading)
    if image and not path.exists():
        record["reason"] = read_json(image / "reason.json")
    else:
        with (
            holding_warnings() as messages,
            collecting(record["problems"]),
            naming(f"Subject {subject['id']!r}, {subject['path']}"),
        ):
            cleaning = confounds, options.confound_columns, options.confound_strategy
            arrays = vars(read_image_scan(path, labels, *cleaning, mask))
            record["checksums"] = {subject["path"]: sha256(path)}
            record["checksums"] |= {each: sha256(Path(each)) for each in (confounds, mask) if each}
        record["warnings"] = problems_to_json(messages)
    with atomic(scan) as partial:
        np.savez(partial, record=json.dumps(record), **arrays)


def list_study(table: str, reading: dict[str, Any], formula: str | None) -> tuple[ScanTable, Path]:
    path = Path(table).expanduser().absolute()
    return read_subjects(path, ReadingOptions.of(**reading), needed_columns(formula)).sorted(), path


def list_abide(
    server: Source, files: dict[str, str], rules: dict[str, Any]
) -> tuple[ScanTable, Path]:
    """Its paths are the files' names at the source."""
    phenotypes = fetch_phenotypes(server)
    listed = read_phenotypes(phenotypes, **rules)
    names = {subject: file_name(subject, **files) for subject in listed.subjects.index}
    return listed.with_paths(names), phenotypes


def _fetch_abide(
    download: dict[str, Any],
    source: str,
    files: dict[str, str],
    cohort: dict[str, Any],
    allow_missing: bool,
) -> tuple[ScanTable, Path]:
    """Apply the phenotype table's rules, and fetch the series. Images are fetched one by one."""
    server = server_of(source, download)
    listed, phenotypes = list_abide(server, files, cohort)
    if files["derivative"] != "func_preproc":
        listed = _with_series(listed, server, allow_missing)
    return listed, phenotypes


def _with_series(listed: ScanTable, server: Source, allow_missing: bool) -> ScanTable:
    names = listed.included.subjects["path"]
    results = dict(zip(names.index, server.fetch_all(names.tolist(), check_series), strict=True))
    failed = {
        s: str(result) for s, result in results.items() if isinstance(result, UnavailableError)
    }
    if failed and len(failed) == len(names):
        raise unreachable(server, next(iter(failed.values())))
    problems = [Problem(why, subject, cause=NO_FILE) for subject, why in failed.items()]
    if failed and not allow_missing:
        raise InputError(*problems, advice=_ALLOW)
    for line in condensed(problems):
        warn(f"Left out: {line}")
    listed = listed.with_paths({s: str(path) for s, path in results.items() if s not in failed})
    return listed.excluding({s: f"{NO_FILE}: {why}" for s, why in failed.items()})


def _sizes(listed: ScanTable, options: ReadingOptions) -> dict[str, float]:
    """For the requests, guessed from the first file: of all the matrices, and of it."""
    files, matrices, one = listed.files, 0.0, 0.0
    with suppress(InputError, OSError, IndexError, StopIteration), holding_warnings():
        first = next(filter(Path.is_file, map(Path, files)))
        one = first.stat().st_size / 1e6
        if options.stack:
            matrices = one
        else:
            shape = read_record(first).values.shape
            shape = shape[::-1] if options.orientation == "regions-by-time" else shape
            matrices = 4e-6 * len(files) * (shape[1] ** 2 if len(shape) > 1 else 2 * shape[0])
    return {"matrix_megabytes": matrices, "file_megabytes": one}


def _check_disk(
    listed: ScanTable, sizes: dict[str, float], results: Path, formats: list[str]
) -> None:
    """An earlier run's results will be replaced, so their room counts as free."""
    scans = len(listed.files)
    regions = round((sizes["matrix_megabytes"] / 4e-6 / max(scans, 1)) ** 0.5)
    earlier = sum(path.stat().st_size for path in results.rglob("*") if path.is_file())
    Needs(scans, regions, len(set(listed.included.sites))).check_disk(results, 2, formats, earlier)


def server_of(location: str, download: dict[str, Any]) -> Source:
    return replace(Source(location, **download), cache=Path(download["cache"]).expanduser())
