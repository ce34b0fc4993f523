"""Steps that settle who is in the study, and what its regions are."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import read_json, sha256, write_json
from slacc.datasets.abide import describe, with_header
from slacc.exceptions import InputError, holding_warnings
from slacc.formats.record import write_tsv
from slacc.options import ReadingOptions
from slacc.pipeline.parcellated import parcellated, warn_of_atlas
from slacc.pipeline.shards import read_shards, write_shard
from slacc.pipeline.stored import read_cohort
from slacc.study.read import Loaded, ScanReader, assemble, load_scans, without_missing_files
from slacc.study.regions import blank_regions, with_atlas, with_table
from slacc.study.scan_table import Roster, check_fittable, complete_for
from slacc.study.scans import read_scan


def read_shard(
    roster: Path,
    shard: Path,
    number: int,
    n_shards: int,
    reading: dict[str, Any],
    formula: str | None,
) -> None:
    """Problems and warnings are kept with their scans, for the cohort step to give all at once."""
    options = ReadingOptions.of(**reading)
    listed = _to_read(read_json(roster), options, formula)
    share = slice(*(len(listed.files) * end // n_shards for end in (number, number + 1)))
    loading: Iterable[Loaded] = ()
    with suppress(InputError), holding_warnings():  # the cohort step settles the options too
        _, loading = load_scans(listed, options, share=share)
    write_shard(_with_checksums(loading, listed), shard)


def cohort(
    roster: Path,
    table: Path,
    checksums: Path,
    cohort: Path,
    matrices: Path,
    reading: dict[str, Any],
    min_site_size: int,
    formula: str | None,
    harvard_oxford: bool,
    scans: list[Path] | None = None,
    shards: list[Path] | None = None,
) -> None:
    saved, options = read_json(roster), ReadingOptions.of(**reading)
    listed = _to_read(saved, options, formula)
    read, sums = None, {saved["table"]: sha256(Path(saved["table"]))}
    if options.input == "image":
        files = dict(zip(Roster.from_json(saved).files.index, scans or [], strict=True))
        listed, read = parcellated(listed, files, sums)
        warn_of_atlas(options)
    elif harvard_oxford:
        read = _with_headers(listed)
    options, loading = load_scans(listed, options, read)
    if shards:
        loading = read_shards(shards)
    elif options.input != "image":
        loading = _with_checksums(loading, listed)
    loading = _noting_checksums(loading, listed, sums)
    study = assemble(listed, options, loading, None, min_site_size, matrices, verbose=True)
    check_fittable(study.roster, formula)
    _check_comparable(study.roster.included)

    reasons = study.roster.subjects["reason"]
    notes = {"lacks": study.roster.subjects["lacks"]} if options.missing == "keep" else {}
    if not (censored := study.roster.subjects["censored"]).isin(["", "0"]).all():
        notes["censored"] = censored
    write_tsv(study.roster.table(included=reasons == "", reason=reasons, **notes), table)
    write_tsv(pd.DataFrame(sums.items(), columns=["path", "sha256"]), checksums)
    described = {"kind": study.kind, "regions": asdict(study.regions), "recipe": study.recipe}
    write_json(study.roster.to_json() | described, cohort)


def regions(
    cohort: Path,
    regions: Path,
    table: Path | None = None,
    atlas: Path | None = None,
    abide_atlas: Path | None = None,
    demo: Path | None = None,
) -> None:
    """Names, networks and positions, from the atlas and then from the user's own table."""
    region_set = read_cohort(cohort).regions
    described = blank_regions(region_set.kept)
    if abide_atlas is not None and region_set.named:
        found = read_json(abide_atlas)
        atlas = found.get("volume") and Path(found["volume"])
        described = describe(described, found.get("labels"))
    if atlas is not None:
        described = with_atlas(
            described, atlas, dict(zip(region_set.in_files, region_set.ids, strict=False))
        )
    if demo is not None:
        described = with_table(described, demo / "regions.tsv")
    if table is not None:
        described = with_table(described, table, region_set.in_files)
    write_tsv(described.reset_index(), regions)


def _to_read(saved: dict[str, Any], options: ReadingOptions, formula: str | None) -> Roster:
    listed = Roster.from_json(saved)
    if not options.skip_incomplete:
        return listed
    return without_missing_files(complete_for(listed, formula), options)


def _with_checksums(loading: Iterable[Loaded], roster: Roster) -> Iterator[Loaded]:
    """Each is taken right after the reading, while the file is still in the system's cache."""
    paths, checksum = roster.files.to_dict(), lru_cache(1)(sha256)  # a stack is everyone's file
    for each in loading:
        yield replace(each, checksum=checksum(Path(paths[each.name]))) if each.scan else each


def _noting_checksums(
    loading: Iterable[Loaded], roster: Roster, sums: dict[str, str]
) -> Iterator[Loaded]:
    paths = roster.files.to_dict()
    for each in loading:
        if each.checksum:
            sums[paths[each.name]] = each.checksum
        yield each


def _with_headers(roster: Roster) -> ScanReader:
    paths = roster.subjects["path"]
    return lambda subject: with_header(read_scan(Path(paths[subject]), "timeseries"))


def _check_comparable(roster: Roster) -> None:
    if (count := len(set(roster.sites))) < 2:
        raise InputError(
            f"The workflow compares sites, and {count} is left after exclusions. "
            "To factor one site's connectomes, use `slacc fit`."
        )
