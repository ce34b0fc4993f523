"""Steps that read the scans, and describe the cohort and its regions.

The step `read_scans` saves the study as `cohort.json` and `matrices.npy`, from which all later jobs
start. A large study is first read in shards, and images are first parcellated one to a job.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import sha256
from slacc._storage import write_rows
from slacc.checking import holding
from slacc.datasets.abide import describe, with_header
from slacc.exceptions import InputError
from slacc.formats.tables import write_tsv
from slacc.options import ReadingOptions
from slacc.output.matrices import Needs
from slacc.pipeline.job import Job, read_result, read_saved_scans, save_scans, saved_study
from slacc.pipeline.sources import to_read
from slacc.study.read import assemble, load_scans
from slacc.study.regions import blank_regions, describe_regions, with_atlas
from slacc.study.scan_table import ScanTable, check_fittable, unavailable
from slacc.study.scans import Loaded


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
