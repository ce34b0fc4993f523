"""Steps that read and check the study."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc._files import atomic, read_json, sha256, write_json
from slacc._storage import write_rows
from slacc._utils import Floats
from slacc.datasets.abide import describe, with_header
from slacc.exceptions import (
    InputError,
    Problem,
    holding_warnings,
    load_warnings,
    problems_from_json,
    problems_to_json,
    warn,
)
from slacc.formats.record import write_tsv
from slacc.model.measures.representations import modelled_values
from slacc.options import ReadingOptions
from slacc.study.packed import PackedStudy
from slacc.study.read import Loaded, ScanReader, assemble, load_scans, without_missing_files
from slacc.study.regions import RegionSet, blank_regions, with_atlas, with_table
from slacc.study.scan_table import NO_FILE, ScanTable, check_fittable, complete_for
from slacc.study.scans import Scan, read_scan


def read_cohort(cohort: Path, matrices: Path | None = None) -> PackedStudy:
    """Read the study that the step `cohort` saved. Without `matrices`, it holds no values."""
    saved = read_json(cohort)
    return PackedStudy(
        scan_table=ScanTable.from_json(saved),
        kind=saved["kind"],
        regions=RegionSet(**saved["regions"]),
        packed=np.empty((0, 0)) if matrices is None else mapped(matrices),
        recipe=saved.get("recipe", {}),
    )


def read_batches(paths: list[Path]) -> list[Any]:
    """The result of each task, from jobs that ran one or more."""
    return [record for path in paths for record in read_json(path)]


def mapped(path: Path) -> Floats:
    return np.asarray(np.load(path, mmap_mode="r"))


# A share of a study's scans, as one job has read them: a run of .npy arrays in one file.


def write_shard(scans: Iterable[Loaded], path: Path) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        for each in scans:
            about = {k: v for k, v in vars(each).items() if k not in ("half", "holes")}
            about["scan"] = each.scan and vars(each.scan)
            about["problems"] = problems_to_json(each.problems)
            about["warnings"] = problems_to_json(each.warnings)
            text = json.dumps(about, default=np.ndarray.tolist).encode()
            for array in (np.frombuffer(text, np.uint8), each.half, each.holes):
                np.save(file, array)


def read_shards(paths: Iterable[Path]) -> Iterator[Loaded]:
    """One scan at a time."""
    for path in paths:
        with path.open("rb") as file:
            while file.peek(1):
                about = json.loads(np.load(file).tobytes())
                about["scan"] = about["scan"] and _scan(about["scan"])
                about["problems"] = problems_from_json(about["problems"])
                about["warnings"] = problems_from_json(about["warnings"])
                yield Loaded(**about, half=np.load(file), holes=np.load(file))


def _scan(saved: dict[str, Any]) -> Scan:
    for name in ("matrix", "silent", "coverage"):
        saved[name] = None if saved[name] is None else np.array(saved[name])
    return Scan(**saved)


# The scans of an image study, as the jobs of `parcellate` left them.


def parcellated(
    roster: ScanTable, files: dict[str, Path], sums: dict[str, str]
) -> tuple[ScanTable, ScanReader]:
    """Take over what the jobs of `parcellate` found. Their checksums are added to `sums`."""
    reasons, problems, unread = {}, list(roster.problems), {}
    excluded = roster.reasons
    for subject, file in files.items():
        with np.load(file) as saved:
            record = json.loads(str(saved["record"]))
        sums |= record["checksums"]
        reasons[subject] = record["reason"]
        if record["problems"] and not excluded.get(subject, "").startswith(NO_FILE):
            path = roster.subjects["path"][subject]
            problems += [Problem.of_scan(subject, text, path) for text in record["problems"]]
            unread[subject] = ""

    def read(subject: str) -> Scan:
        with np.load(files[subject]) as saved:
            for message in problems_from_json(json.loads(str(saved["record"]))["warnings"]):
                warn(message)
            arrays = saved["matrix"], saved["regions"].tolist(), saved["silent"], saved["coverage"]
            return Scan(*arrays, int(saved["time_points"]), int(saved["censored"]))

    return replace(roster, problems=problems).with_paths(unread).excluding(reasons), read


def warn_of_atlas(options: ReadingOptions) -> None:
    if options.atlas:
        from slacc.study.images import read_atlas  # nilearn is slow to import

        read_atlas(options.atlas)


# Steps that settle who is in the study, and what its regions are.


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
        files = dict(zip(ScanTable.from_json(saved).files.index, scans or [], strict=True))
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
    check_fittable(study.scan_table, formula)
    _check_comparable(study.scan_table.included)

    reasons = study.scan_table.subjects["reason"]
    notes = {"lacks": study.scan_table.subjects["lacks"]} if options.missing == "keep" else {}
    if not (censored := study.scan_table.subjects["censored"]).isin(["", "0"]).all():
        notes["censored"] = censored
    write_tsv(study.scan_table.table(included=reasons == "", reason=reasons, **notes), table)
    write_tsv(pd.DataFrame(sums.items(), columns=["path", "sha256"]), checksums)
    described = {"kind": study.kind, "regions": asdict(study.regions), "recipe": study.recipe}
    write_json(study.scan_table.to_json() | described, cohort)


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


def _to_read(saved: dict[str, Any], options: ReadingOptions, formula: str | None) -> ScanTable:
    listed = ScanTable.from_json(saved)
    if not options.skip_incomplete:
        return listed
    return without_missing_files(complete_for(listed, formula), options)


def _with_checksums(loading: Iterable[Loaded], roster: ScanTable) -> Iterator[Loaded]:
    """Each is taken right after the reading, while the file is still in the system's cache."""
    paths, checksum = roster.files.to_dict(), lru_cache(1)(sha256)  # a stack is everyone's file
    for each in loading:
        yield replace(each, checksum=checksum(Path(paths[each.name]))) if each.scan else each


def _noting_checksums(
    loading: Iterable[Loaded], roster: ScanTable, sums: dict[str, str]
) -> Iterator[Loaded]:
    paths = roster.files.to_dict()
    for each in loading:
        if each.checksum:
            sums[paths[each.name]] = each.checksum
        yield each


def _with_headers(roster: ScanTable) -> ScanReader:
    paths = roster.subjects["path"]
    return lambda subject: with_header(read_scan(Path(paths[subject]), "timeseries"))


def _check_comparable(roster: ScanTable) -> None:
    if (count := len(set(roster.sites))) < 2:
        raise InputError(
            f"The workflow compares sites, and {count} is left after exclusions. "
            "To factor one site's connectomes, use `slacc fit`."
        )


# Steps between the cohort and the fits.


def check(
    cohort: Path,
    matrices: Path,
    said: list[Path],
    formula: str | None,
    table: str | None,
    reading: dict[str, Any],
) -> None:
    """Repeat the warnings of the reading, and add those that a fit would give."""
    from slacc.analysis.fit import check_study  # scikit-learn is slow to import.

    for message in load_warnings(said):
        warn(message)
    study = read_cohort(cohort, matrices)
    check_study(study, formula, read_whole_table(study, table, reading, formula))


def read_whole_table(
    study: PackedStudy, table: str | None, reading: dict[str, Any], formula: str | None
) -> pd.DataFrame:
    """Join the study's covariates with the other columns of the user's `table`, if there is one."""
    from slacc.analysis.fit import other_columns, whole_table  # scikit-learn is slow to import.

    others = None
    if table is not None:
        others = other_columns(Path(table).expanduser(), ReadingOptions.of(**reading), formula)
    return whole_table(study, others)


def connectivity(cohort: Path, matrices: Path, edges: Path, space: str, log_offset: float) -> None:
    study = read_cohort(cohort, matrices)
    scans = study.scan_table.included.subjects.index
    write_rows(modelled_values(study.packed, scans, space, log_offset), edges)
