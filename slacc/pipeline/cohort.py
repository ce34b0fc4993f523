"""Steps that settle who is in the study, and what its regions are."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc.abide.harvard_oxford import describe, with_header
from slacc.errors import InputError
from slacc.files import read_json, sha256, write_json
from slacc.formats.result_tables import write_tsv
from slacc.pipeline.stored import read_cohort
from slacc.study import anatomy
from slacc.study.checks import check_fittable, complete_for
from slacc.study.loading import ScanReader
from slacc.study.options import ReadingOptions
from slacc.study.reading import read_files
from slacc.study.roster import Roster
from slacc.study.scans import Scan, read_scan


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
) -> None:
    saved = read_json(roster)
    listed, options = Roster.from_json(saved), ReadingOptions.of(**reading)
    read, sums = None, {saved["table"]: sha256(Path(saved["table"]))}
    if options.input == "image":
        listed, read = _parcellated(listed, scans or [], sums)
    elif harvard_oxford:
        read = _with_headers(listed)
    if options.skip_incomplete:
        listed = complete_for(listed, formula)
    study = read_files(
        listed, options, read=read, min_site_size=min_site_size, store=matrices, verbose=True
    )
    check_fittable(study.roster, formula)
    _check_comparable(study.roster.included)

    if study.kind != "image":
        sums |= {path: sha256(Path(path)) for path in listed.files.unique()}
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
    described = anatomy.blank_regions(region_set.kept)
    if abide_atlas is not None and region_set.named:
        found = read_json(abide_atlas)
        atlas = found.get("volume") and Path(found["volume"])
        described = describe(described, found.get("labels"))
    if atlas is not None:
        described = anatomy.with_atlas(
            described, atlas, dict(zip(region_set.in_files, region_set.ids, strict=False))
        )
    if demo is not None:
        described = anatomy.with_table(described, demo / "regions.tsv")
    if table is not None:
        described = anatomy.with_table(described, table, region_set.in_files)
    write_tsv(described.reset_index(), regions)


def _with_headers(roster: Roster) -> ScanReader:
    paths = roster.subjects["path"]
    return lambda subject: with_header(read_scan(Path(paths[subject]), "timeseries"))


def _parcellated(
    roster: Roster, scans: list[Path], sums: dict[str, str]
) -> tuple[Roster, ScanReader]:
    """Take over what the jobs of `parcellate` found. Their checksums are added to `sums`."""
    files = dict(zip(roster.files.index, scans, strict=True))
    reasons, problems, unread = {}, list(roster.problems), {}
    for subject, file in files.items():
        with np.load(file) as saved:
            record = json.loads(str(saved["record"]))
        sums |= record["checksums"]
        reasons[subject] = record["reason"]
        if record["problems"]:
            problems += record["problems"]
            unread[subject] = ""

    def read(subject: str) -> Scan:
        with np.load(files[subject]) as saved:
            return Scan(
                saved["matrix"], saved["regions"].tolist(), saved["silent"], saved["coverage"]
            )

    return replace(roster, problems=problems).with_paths(unread).excluding(reasons), read


def _check_comparable(roster: Roster) -> None:
    if (count := len(set(roster.sites))) < 2:
        raise InputError(
            f"The workflow compares sites, and {count} is left after exclusions. "
            "To factor one site's connectomes, use `slacc fit`."
        )
