"""Steps that list a study's scans, and download or parcellate their files."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from slacc._files import read_json, sha256, write_json
from slacc.checking import flag
from slacc.datasets import abide
from slacc.datasets.download import Source, UnavailableError
from slacc.datasets.simulate import write_demo
from slacc.exceptions import InputError, Problem, condensed, raise_together
from slacc.model.design import needed_columns
from slacc.options import ReadingOptions, all_terms
from slacc.pipeline.job import Job, save_scans
from slacc.study.scan_table import NO_FILE, ScanTable, complete_for, unavailable
from slacc.study.scans import Loaded, load
from slacc.study.subjects import read_subjects

_ALLOW = "To leave out participants whose files are unavailable, set abide.allow_missing to true."


def generate_demo(job: Job) -> None:
    """Write the synthetic study."""
    write_demo(job.output.folder, job.params.n_subjects, job.params.seed)


def list_scans(job: Job) -> dict[str, Any]:
    """List the scans, and fetch ABIDE's series and atlas. Its images are fetched one by one."""
    listing = job.params.listing
    scans, table = scans_of(listing, job.params.download)
    resources = {}
    if "table" not in listing:
        source = Source.of(listing["source"], **job.params.download)
        if listing["input"] != "image":
            scans = _with_series(scans, source, job.params.allow_missing)
        if listing["atlas"] == "ho":
            resources = abide.fetch_atlas(source, required=listing["input"] == "image")
    elif listing["reading"]["input"] == "image":  # Hours of parcellation must not be in vain.
        options = ReadingOptions.of(**listing["reading"])
        terms = all_terms(listing["formula"], listing["remove"])
        raise_together(to_read(scans, options, terms).problems)
    return {"scans": scans, "table": str(table), "atlas": resources}


def scans_of(
    listing: dict[str, Any], download: dict[str, Any], survey: bool = True
) -> tuple[ScanTable, Path]:
    """Return the scans that `Config.listing` describes, sorted by id, and their table's path."""
    if "table" in listing:
        table = Path(listing["table"]).expanduser().absolute()
        columns = needed_columns(listing["formula"], listing["remove"])
        options = ReadingOptions.of(**listing["reading"])
        scans = read_subjects(table, options, columns, survey=survey)
    else:
        table = abide.fetch_phenotypes(Source.of(listing["source"], **download))
        scans = abide.read_phenotypes(table, **listing["cohort"])
        names = {each: abide.file_name(each, **listing["files"]) for each in scans.scans.index}
        scans = scans.noting(path=names)
    return scans.for_model(listing.get("remove"), listing["fit_on"]).sorted(), table


def to_read(scans: ScanTable, options: ReadingOptions, terms: str | None) -> ScanTable:
    """Leave out the incomplete scans, if those are to be skipped."""
    if not options.skip_incomplete:
        return scans
    return complete_for(scans, terms)


def fetch_image(job: Job) -> None:
    """Put a link to one ABIDE image in a temporary folder, or why the image is missing."""
    folder = job.output.image
    folder.mkdir(parents=True, exist_ok=True)
    source = replace(Source.of(job.params.source, **job.params.download), cache=folder)
    try:
        (folder / "image.nii.gz").symlink_to(source.fetch(job.params.name, abide.check_image))
    except UnavailableError as error:
        if not job.params.allow_missing:
            raise InputError(str(error), advice=_ALLOW) from None
        write_json(str(error), folder / "reason.json")


def parcellate(job: Job) -> None:
    """Turn one 4D image into a matrix. Problems and warnings are saved for a later job to give."""
    from slacc.study.images import read_atlas, read_image_scan  # SciPy is slow to import.

    subject, fetched = job.params.subject, job.input.image
    path = fetched / "image.nii.gz" if fetched else Path(subject["path"])
    if fetched and not path.exists():
        loaded = Loaded(subject["id"], reason=read_json(fetched / "reason.json"))
    else:
        options = ReadingOptions.of(**job.params.parcellation["reading"])
        atlas = read_atlas(job.params.parcellation["atlas"])
        read = partial(read_image_scan, path, atlas, subject, options)
        loaded = load(subject["id"], subject["path"], read)
    if loaded.scan is not None:
        others = filter(None, (subject["confounds"], subject["mask"]))
        loaded.checksums[subject["path"]] = sha256(path)
        loaded.checksums.update({each: sha256(Path(each)) for each in others})
    save_scans([loaded], job.output.scan)


def _with_series(scans: ScanTable, source: Source, allow_missing: bool) -> ScanTable:
    """Download the time series, and put their local paths in the scan table."""
    names = scans.files
    results = dict(zip(names.index, source.fetch_all([*names], abide.check_series), strict=True))
    failed = {s: str(each) for s, each in results.items() if isinstance(each, UnavailableError)}
    if failed and len(failed) == len(names):
        raise abide.unreachable(source, next(iter(failed.values())))
    problems = [Problem(why, subject, cause=NO_FILE) for subject, why in failed.items()]
    if failed and not allow_missing:
        raise InputError(*problems, advice=_ALLOW)
    for line in condensed(problems):
        flag("excluded", f"Participants whose files are unavailable are left out. {line}")
    scans = scans.noting(path={s: str(path) for s, path in results.items() if s not in failed})
    return scans.excluding({s: unavailable(why) for s, why in failed.items()})
