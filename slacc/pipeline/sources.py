"""Steps that list a study's scans, and download or parcellate their files."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from slacc._files import read_json, sha256, write_json
from slacc.checking import flag, holding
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
from slacc.exceptions import InputError, Problem, condensed, raise_together
from slacc.formats.registry import read_record, written_stacks
from slacc.model.design import needed_columns
from slacc.options import NOT_CORRELATIONS, ReadingOptions, all_terms
from slacc.output.matrices import Needs
from slacc.study.loading import Loaded, load, save_scans
from slacc.study.read import without_unusable_files
from slacc.study.scan_table import NO_FILE, ScanTable, complete_for, unavailable
from slacc.study.subjects import read_subjects

_ALLOW = "To leave out participants whose files are unavailable, set abide.allow_missing to true."


def generate_demo(folder: Path, n_subjects: int, seed: int) -> None:
    """Write the synthetic study."""
    write_demo(folder, n_subjects, seed)


def list_scans(
    scan_list: Path,
    study: dict[str, Any] | None = None,
    abide: dict[str, Any] | None = None,
    download: dict[str, Any] | None = None,
    output: dict[str, Any] | None = None,
    connectivity: dict[str, Any] | None = None,
    images: dict[str, Any] | None = None,
) -> None:
    """List the scans of the user's `study` or of `abide`, and check that the disk has room.

    `images` has the further options with which a study of images is checked before any is read.
    """
    if study:
        study = study | {"reading": study["reading"] | (images or {})}
        scan_table, table = list_study(**study)
        options = ReadingOptions.of(**study["reading"])
        if images:
            complete = complete_for(scan_table, all_terms(study["formula"], study.get("remove")))
            usable = without_unusable_files(complete, options)
            raise_together((usable if options.skip_incomplete else scan_table).problems)
    else:
        scan_table, table = _fetch_abide(download or {}, **abide or {})
        options = ReadingOptions()
    sizes = _sizes(scan_table, options)
    if (
        output
        and connectivity
        and not options.stack
        and not written_stacks(scan_table.files.tolist())
    ):
        folders = 1 if options.input in NOT_CORRELATIONS else len(connectivity["representations"])
        _check_disk(scan_table, sizes, scan_list.parents[1], [output["format"]] * folders)
    write_json(scan_table.to_json() | {"table": str(table)} | sizes, scan_list)


def fetch_atlas(found: Path, source: str, download: dict[str, Any], required: bool) -> None:
    """Download the Harvard-Oxford atlas and its names.

    With time series they only label the report's regions, so a failure is then a note.
    """
    server = server_of(source, download)
    paths = {}
    for key, name, check in (
        ("volume", ATLAS, check_image),
        ("labels", LABELS, check_labels),
    ):
        try:
            paths[key] = str(server.fetch(name, check, PATIENCE))
        except UnavailableError as error:
            if required and key == "volume":
                raise unreachable(server, str(error)) from None
            flag("unavailable", f"The report will lack the atlas's {key}: {error}")
    write_json(paths, found)


def fetch_image(
    image: Path, name: str, source: str, download: dict[str, Any], allow_missing: bool
) -> None:
    """Put a link to one ABIDE image in the temporary folder `image`, or why it is missing."""
    server = replace(server_of(source, download), cache=image)
    path = image / "image.nii.gz"
    image.mkdir(parents=True, exist_ok=True)
    try:
        path.symlink_to(server.fetch(name, check_image))
    except UnavailableError as error:
        if not allow_missing:
            raise InputError(str(error), advice=_ALLOW) from None
        write_json(str(error), image / "reason.json")


def parcellate(
    scan: Path,
    atlas: Path,
    subject: dict[str, str],
    reading: dict[str, Any],
    image: Path | None = None,
) -> None:
    """Turn one 4D image into a matrix. Problems and warnings are saved for `cohort` to give."""
    from slacc.study.images import read_atlas, read_image_scan  # SciPy is slow to import.

    labels = read_atlas(Path(read_json(atlas)["volume"]) if image else atlas)
    path = image / "image.nii.gz" if image else Path(subject["path"])
    if image and not path.exists():
        save_scans([Loaded(subject["id"], reason=read_json(image / "reason.json"))], scan)
        return
    read = partial(read_image_scan, path, labels, subject, ReadingOptions.of(**reading))
    loaded = load(subject["id"], subject["path"], read)
    if loaded.scan is not None:
        others = filter(None, (subject["confounds"], subject["mask"]))
        loaded.checksums[subject["path"]] = sha256(path)
        loaded.checksums.update({each: sha256(Path(each)) for each in others})
    save_scans([loaded], scan)


def list_study(
    table: str,
    reading: dict[str, Any],
    formula: str | None,
    remove: str | None = None,
    fit_on: str | None = None,
) -> tuple[ScanTable, Path]:
    """Read the user's subjects table. Return its scans, sorted by id, and its full path."""
    path = Path(table).expanduser().absolute()
    scan_table = read_subjects(path, ReadingOptions.of(**reading), needed_columns(formula, remove))
    return scan_table.for_model(remove, fit_on).sorted(), path


def list_abide(
    server: Source, files: dict[str, str], rules: dict[str, Any]
) -> tuple[ScanTable, Path]:
    """List ABIDE's scans by their file names at the source, and return the phenotypes' path."""
    phenotypes = fetch_phenotypes(server)
    listed = read_phenotypes(phenotypes, **rules)
    names = {subject: file_name(subject, **files) for subject in listed.scans.index}
    return listed.noting(path=names), phenotypes


def server_of(location: str, download: dict[str, Any]) -> Source:
    """Make the source of ABIDE's files, with the config's `download` settings."""
    return replace(Source(location, **download), cache=Path(download["cache"]).expanduser())


def _fetch_abide(
    download: dict[str, Any],
    source: str,
    files: dict[str, str],
    cohort: dict[str, Any],
    allow_missing: bool,
    fit_on: str | None = None,
) -> tuple[ScanTable, Path]:
    """Apply the phenotype table's rules, and fetch the series. Images are fetched one by one."""
    server = server_of(source, download)
    listed, phenotypes = list_abide(server, files, cohort)
    listed = listed.for_model(None, fit_on)
    if files["derivative"] != "func_preproc":
        listed = _with_series(listed, server, allow_missing)
    return listed, phenotypes


def _with_series(listed: ScanTable, server: Source, allow_missing: bool) -> ScanTable:
    """Download the time series, and put their local paths in the scan table."""
    names = listed.included.scans["path"]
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
        flag("excluded", f"Participants whose files are unavailable are left out. {line}")
    listed = listed.noting(path={s: str(path) for s, path in results.items() if s not in failed})
    return listed.excluding({s: unavailable(why) for s, why in failed.items()})


def _sizes(listed: ScanTable, options: ReadingOptions) -> dict[str, float]:
    """Estimate the size of one file and of all matrices from the first file, for job requests."""
    files = listed.files
    matrices = 0.0
    first_megabytes = 0.0
    with suppress(InputError, OSError, IndexError, StopIteration), holding():
        first = next(filter(Path.is_file, map(Path, files)))
        first_megabytes = first.stat().st_size / 1e6
        if options.stack or written_stacks(listed.files.tolist()):
            matrices = first_megabytes
        else:
            shape = read_record(first).values.shape
            shape = shape[::-1] if options.orientation == "regions-by-time" else shape
            matrices = 4e-6 * len(files) * (shape[1] ** 2 if len(shape) > 1 else 2 * shape[0])
    return {"matrix_megabytes": matrices, "file_megabytes": first_megabytes}


def _check_disk(
    listed: ScanTable, sizes: dict[str, float], results: Path, formats: list[str]
) -> None:
    """Check that the results fit on the disk. The room of an earlier run counts as free."""
    scans = len(listed.files)
    regions = round((sizes["matrix_megabytes"] / 4e-6 / max(scans, 1)) ** 0.5)
    earlier = sum(path.stat().st_size for path in results.rglob("*") if path.is_file())
    Needs(scans, regions, len(set(listed.included.sites))).check_disk(results, 2, formats, earlier)
