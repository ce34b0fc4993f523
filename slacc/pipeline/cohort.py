"""Steps that settle who is in the study, and compute their connectivity."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc.abide.harvard_oxford import describe, with_header
from slacc.errors import InputError
from slacc.files import read_json, sha256, write_array, write_json
from slacc.formats.result_tables import write_tsv
from slacc.harmonizing.edges import represent
from slacc.pipeline.stored import read_cohort
from slacc.study import anatomy
from slacc.study.checks import check_fittable
from slacc.study.packed import PackedStudy
from slacc.study.reading import Rules, assemble
from slacc.study.roster import Roster
from slacc.study.scans import Scan, guess_kind, read_scan


def build_cohort(
    roster: Path,
    table: Path,
    checksums: Path,
    cohort: Path,
    matrices: Path,
    kind: str,
    rules: dict[str, Any],
    min_site_size: int,
    formula: str | None,
    harvard_oxford: bool,
    scans: list[Path] | None = None,
) -> None:
    saved = read_json(roster)
    listed, sums = Roster.from_json(saved), {saved["table"]: sha256(Path(saved["table"]))}
    paths = listed.included.subjects["path"]
    paths = paths[paths != ""]
    if kind == "image":
        study = _from_parcellated(
            listed, dict(zip(paths.index, scans or [], strict=True)), rules, sums
        )
    else:
        if kind == "auto":
            kind = guess_kind([Path(path) for path in paths])

        def read(subject: str) -> Scan:
            scan = read_scan(Path(paths[subject]), kind)
            sums[paths[subject]] = sha256(Path(paths[subject]))
            return with_header(scan) if harvard_oxford else scan

        study = assemble(listed, read, Rules(**rules), verbose=True)

    sites = study.roster.included.subjects["site"]
    small = sites.index[sites.map(sites.value_counts()) < min_site_size]
    study = study.without(dict.fromkeys(small, f"site has fewer than {min_site_size} subjects"))
    check_fittable(study.roster, formula)
    _check_comparable(study.roster.included)

    reasons = study.roster.subjects["reason"]
    write_tsv(study.roster.table(included=reasons == "", reason=reasons), table)
    write_tsv(pd.DataFrame(sums.items(), columns=["path", "sha256"]), checksums)
    write_array(study.packed, matrices)
    write_json(study.roster.to_json() | {"kind": kind, "regions": asdict(study.regions)}, cohort)


def compute_connectivity(
    cohort: Path, matrices: Path, edges: Path, representation: str, log_offset: float
) -> None:
    subjects = read_cohort(cohort).roster.included.subjects.index.tolist()
    packed = np.load(matrices, mmap_mode="r")
    write_array(represent(packed, subjects, representation, log_offset, diagonal=False), edges)


def describe_regions(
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
        described = anatomy.with_atlas(described, atlas)
    if demo is not None:
        described = anatomy.with_table(described, demo / "regions.tsv")
    if table is not None:
        described = anatomy.with_table(described, table)
    write_tsv(described.reset_index(), regions)


def _from_parcellated(
    roster: Roster, files: dict[str, Path], rules: dict[str, Any], sums: dict[str, str]
) -> PackedStudy:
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

    roster = replace(roster, problems=problems).with_paths(unread).excluding(reasons)
    return assemble(roster, read, Rules(**rules), verbose=True)


def _check_comparable(roster: Roster) -> None:
    if (count := len(set(roster.sites))) < 2:
        raise InputError(
            f"The workflow compares sites, and {count} is left after exclusions. "
            "To factor one site's connectomes, use `slacc fit`."
        )
