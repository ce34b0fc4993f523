"""Steps that list, fetch and read the scans, and describe the cohort and its regions.

The step `read_scans` saves the study as `cohort.json` and `matrices.npy`, from which all later jobs
start. A large study is first read in shards, and images are first parcellated one to a job.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import read_json, sha256, write_json
from slacc._storage import write_rows
from slacc.checking import flag, holding
from slacc.datasets import abide
from slacc.datasets.abide import describe, with_header
from slacc.datasets.download import Source, UnavailableError
from slacc.datasets.simulate import write_demo
from slacc.exceptions import InputError, Problem, condensed, raise_together
from slacc.formats.tables import write_tsv
from slacc.model.design import needed_columns
from slacc.options import FitOptions, ReadingOptions
from slacc.output.matrices import Needs
from slacc.pipeline.job import Job, read_result, read_saved_scans, save_scans, saved_study
from slacc.study.read import assemble, load_scans
from slacc.study.regions import blank_regions, describe_regions, with_atlas
from slacc.study.scan_table import NO_FILE, ScanTable, check_fittable, complete_for, unavailable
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
        terms = FitOptions(listing["formula"], listing["remove"]).terms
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
    return complete_for(scans, terms) if options.skip_incomplete else scans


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


def read_shard(job: Job) -> None:
    """Read one share of the scans. Their problems and warnings are saved for `read_scans`."""
    options = ReadingOptions.of(**job.params.reading)
    listed = to_read(read_result(job.input.listed)["scans"], options, job.params.terms)
    loading: Iterable[Loaded] = ()
    with suppress(InputError), holding():  # The step `read_scans` reports these.
        _, loading = load_scans(listed, options, share=job.share_of(len(listed.files)))
    save_scans(_with_checksums(loading, listed), job.output.shard)


def read_scans(job: Job) -> dict[str, Any]:
    """Decide which scans are included, and save their matrices.

    The files are read here, unless shards or parcellated scans already hold them.
    """
    params = job.params
    saved = read_result(job.input.listed)
    options = ReadingOptions.of(**params.reading)
    listed = to_read(saved["scans"], options, params.terms)
    loading: Iterable[Loaded] = read_saved_scans(job.input.parts)
    if options.input == "image":
        for path, each in zip(job.input.parts, read_saved_scans(job.input.parts), strict=True):
            if each.reason and not params.allow_missing:
                raise InputError(f"{each.reason}. To fetch the image again, delete {path}.")
            if each.reason:
                listed = listed.excluding({each.name: unavailable(each.reason)})
    else:
        options, from_files = load_scans(listed, options, new=not params.harvard_oxford)
        loading = loading if job.input.parts else _with_checksums(from_files, listed)
        if params.harvard_oxford:
            loading = (replace(each, scan=each.scan and with_header(each.scan)) for each in loading)

    def store(kind: str, n_regions: int) -> tuple[Path, type]:
        """Check that the results fit on the disk. The room of an earlier run counts as free."""
        results = job.output.matrices.parents[1]
        earlier = sum(path.stat().st_size for path in results.rglob("*") if path.is_file())
        needs = Needs(len(listed.files), n_regions, len(set(listed.included.sites)))
        needs.check_disk(results, 2, params.formats, earlier)
        return job.output.matrices, float

    sums = {saved["table"]: sha256(Path(saved["table"]))}
    loading = _included(loading, listed, sums)
    study = assemble(listed, options, loading, None, params.min_site_size, store, verbose=True)
    check_fittable(study.scan_table, params.terms)
    if (count := len(set(study.sites))) < 2:
        raise InputError(
            f"The workflow compares sites, and {count} is left after exclusions. "
            "To find the patterns of a single site, use `slacc fit`."
        )
    return saved_study(study) | {"checksums": sums, "atlas": saved["atlas"]}


def cohort(job: Job) -> None:
    """Write the table of included and excluded scans, and that of the files' checksums."""
    scan_table = job.study.scan_table
    scans = scan_table.scans
    notes = {"lacks": scans["missing"]} if job.params.keeps_missing else {}
    if not scans["censored"].isin(["", "0"]).all():
        notes["censored"] = scans["censored"]
    table = scan_table.table(included=scans["reason"] == "", reason=scans["reason"], **notes)
    write_tsv(table, job.output.table)
    sums = read_result(job.input.cohort)["checksums"]
    write_tsv(pd.DataFrame(sums.items(), columns=["path", "sha256"]), job.output.checksums)


def regions(job: Job) -> None:
    """Describe each region's name, network and position, by the atlas and then by tables."""
    region_set = job.study.region_set
    start = None
    if job.params.harvard_oxford and region_set.named:
        fetched = read_result(job.input.cohort)["atlas"]
        start = describe(blank_regions(region_set.kept), fetched.get("labels"))
        if "volume" in fetched:
            start = with_atlas(start, Path(fetched["volume"]), region_set)
    paths = [Path(each) for each in (job.params.atlas, *job.params.tables) if each]
    described = describe_regions(region_set, *paths, start=start)
    write_tsv(described.reset_index(), job.output.regions)


def connectivity(job: Job) -> None:
    """Compute the edge values that are modelled in one space, such as Fisher z."""
    write_rows(job.study.modelled(job.params.space, job.params.log_offset), job.output.edges)


def _with_checksums(loading: Iterable[Loaded], scan_table: ScanTable) -> Iterator[Loaded]:
    """Take each file's checksum just after reading, while the system still caches the file."""
    paths = scan_table.files.to_dict()
    checksum = lru_cache(1)(sha256)  # With a stack, all scans share one file.
    for each in loading:
        path = paths[each.name]
        yield replace(each, checksums={path: checksum(Path(path))}) if each.scan else each


def _included(
    loading: Iterable[Loaded], scan_table: ScanTable, sums: dict[str, str]
) -> Iterator[Loaded]:
    """Add the scans' checksums to `sums`, and pass on the scans that are not left out."""
    included = scan_table.files.index
    for each in loading:
        sums |= each.checksums
        if each.name in included:
            yield each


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
