"""The ABIDE I data set: its files, its cohort and the networks of its atlas.

The networks are stored in ho_networks.tsv, which benchmarks/ho_networks.py computes.

References
----------
Di Martino et al. (2014). The autism brain imaging data exchange: towards a large-scale evaluation
of the intrinsic brain architecture in autism. Molecular Psychiatry 19, 659-667.
"""

import gzip
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd

from slacc.checking import flag
from slacc.datasets.download import Source, UnavailableError
from slacc.exceptions import InputError, listed, naming
from slacc.formats.record import read_record
from slacc.formats.tables import each_row, read_table, read_text, read_tsv, typed
from slacc.limits import IMAGE_BYTES, check_file, read_bytes
from slacc.study.scan_table import ScanTable
from slacc.study.scans import Scan

PHENOTYPES = "Phenotypic_V1_0b_preprocessed1.csv"
ATLAS = "Resources/ho_roi_atlas.nii.gz"
LABELS = "Resources/ho_labels.csv"
_COLUMNS = ("FILE_ID", "SUB_ID", "SITE_ID", "AGE_AT_SCAN", "SEX", "DX_GROUP", "func_mean_fd")
_PATIENCE = 6  # seconds for the first file, so that an unreachable source is reported at once

_MISSING = ("-9999", "-9999.0", "`")  # The last is a typing error in CURRENT_MED_STATUS

_NETWORKS = Path(__file__).with_name("ho_networks.tsv")


def file_name(subject: str, pipeline: str, strategy: str, derivative: str) -> str:
    """Return a scan's path within the source. `derivative` is `rois_<atlas>` or `func_preproc`."""
    suffix = "nii.gz" if derivative == "func_preproc" else "1D"
    return f"Outputs/{pipeline}/{strategy}/{derivative}/{subject}_{derivative}.{suffix}"


def fetch_phenotypes(source: Source) -> Path:
    """Fetch the phenotype table, and return its local path."""
    try:
        return source.fetch(PHENOTYPES, _check_phenotypes, _PATIENCE)
    except UnavailableError as error:
        raise unreachable(source, str(error)) from None


def fetch_atlas(source: Source, required: bool) -> dict[str, str]:
    """Fetch the Harvard-Oxford `volume` and its `labels`, and return their local paths.

    With time series they only describe the report's regions, so a failure is then a note.
    """
    paths = {}
    for key, name, check in (("volume", ATLAS, check_image), ("labels", LABELS, _check_labels)):
        try:
            paths[key] = str(source.fetch(name, check, _PATIENCE))
        except UnavailableError as error:
            if required and key == "volume":
                raise unreachable(source, str(error)) from None
            flag("unavailable", f"The report will lack the atlas's {key}: {error}")
    return paths


def read_phenotypes(
    path: Path,
    max_mean_fd: float,
    merge_sites: Mapping[str, str],
    extra_covariates: Sequence[str],
    where: Sequence[str] = (),
) -> ScanTable:
    """List everyone in the phenotype table, and exclude those whom the table alone rules out.

    A subject is excluded for a missing file or covariate, or for a mean framewise displacement of
    `max_mean_fd` millimetres or more. `merge_sites` gives new names to sites, and
    `extra_covariates` names columns to read besides age, sex and diagnosis. The conditions in
    `where` may name any column.
    """
    with naming(path):
        table = read_table(path, ["FILE_ID"]).replace(dict.fromkeys(_MISSING, ""))
        if missing := [name for name in extra_covariates if name not in table]:
            raise InputError(f"There is no column {listed(missing)}.")
        has_file = (table["FILE_ID"] != "no_filename").to_numpy()
        ids = table["FILE_ID"].where(has_file, table["SUB_ID"].str.zfill(7))
        if (odd := ~ids.str.fullmatch(r"\w[\w.-]*") | ids.duplicated()).any():
            raise InputError(f"The FILE_ID {listed(ids[odd])} is repeated, or is not a file name.")
        table = table.set_axis(pd.Index(ids))
        covariates = pd.DataFrame(
            {
                "age": typed(table["AGE_AT_SCAN"], table),
                "sex": table["SEX"].map({"1": "male", "2": "female"}),
                "diagnosis": table["DX_GROUP"].map({"1": "autism", "2": "control"}),
                **{name: typed(table[name], table) for name in extra_covariates},
            }
        )
        motion = typed(table["func_mean_fd"], table)
    sites = table["SITE_ID"].map(lambda site: merge_sites.get(site, site))
    scan_table = ScanTable.of(pd.DataFrame({"site": sites}), covariates, cells=table)
    for excluded, reason in (
        (~has_file, "no preprocessed file"),
        (motion.isna(), "no estimate of motion"),
        (motion >= max_mean_fd, f"mean framewise displacement of {max_mean_fd} mm or more"),
        *((values.isna(), f"{name} is missing") for name, values in covariates.items()),
    ):
        scan_table = scan_table.excluding(dict.fromkeys(table.index[excluded], reason))
    roles = pd.DataFrame({"subject": table.index, "site": sites})
    chosen = scan_table.where(where, roles)
    return replace(chosen, cells=chosen.cells[["func_mean_fd"]])


def read_labels(path: Path) -> dict[str, str]:
    """Read each region's name by its id. The file is not in the order of the series' columns."""
    rows = each_row(read_text(path), ",")
    labels = {row[0]: row[1] for row in rows if row[0].isdigit() and len(row) == 2}
    if not labels:
        raise InputError("The file lists no regions.")
    return labels


def describe(regions: pd.DataFrame, labels: str | None) -> pd.DataFrame:
    """Give Harvard-Oxford regions their networks and, from the file `labels`, their names."""
    names = read_labels(Path(labels)) if labels else {}
    return regions.assign(
        name=[names.get(region, region) for region in regions.index],
        network=_networks().reindex(regions.index, fill_value=""),
    )


def with_header(scan: Scan) -> Scan:
    """Name the regions of a Harvard-Oxford series that has no header.

    The columns of such a file are in the ascending order of the atlas's labels.
    """
    if scan.regions is None and len(scan.silent) == len(_networks()):
        return replace(scan, regions=_networks().index.tolist())
    return scan


def unreachable(source: Source, problem: str) -> InputError:
    """Build the error for a source that cannot be reached, with advice on what to do."""
    return InputError(
        f"The ABIDE data cannot be fetched from {source.location}\n  ({problem})\n"
        "Set abide.source to a URL or a local folder with the same layout. To try the workflow "
        "offline on synthetic data, run `make demo` or `slacc run --demo`."
    )


def _check_labels(path: Path) -> None:
    """Raise an error unless the file is a complete table of labels."""
    _check_last_line(path)
    read_labels(path)


def check_series(path: Path) -> None:
    """Raise an error unless the file is a complete time series."""
    _check_last_line(path)
    if min(read_record(path).values.shape) < 4:
        raise InputError("The file is too small to be a time series.")


def check_image(path: Path) -> None:
    """Raise an error unless the file is a gzipped NIfTI image with the right checksum."""
    check_file(path, IMAGE_BYTES)
    try:
        with gzip.open(path) as file:
            if not re.search(rb"n\+[12]\0", file.read(352)):
                raise InputError("The file is not a NIfTI image.")
            while file.read(2**22):
                pass
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The file is not a whole compressed image ({error}).") from None


def _check_phenotypes(path: Path) -> None:
    """Raise an error unless the file is a complete phenotype table."""
    _check_last_line(path)
    if missing := set(_COLUMNS) - set(read_table(path, _COLUMNS)):
        raise InputError(f"The table has no column {listed(sorted(missing))}.")


def _check_last_line(path: Path) -> None:
    """Raise an error unless the file ends with a line break, as a whole download does."""
    if not read_bytes(path).endswith(b"\n"):
        raise InputError("The last line is cut short, or this is not a data file.")


@cache
def _networks() -> pd.Series:
    """Read the network of each Harvard-Oxford region."""
    return read_tsv(_NETWORKS, text=("region", "network")).set_index("region")["network"]
