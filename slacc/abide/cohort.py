"""The paper's cohort, from ABIDE's phenotype table."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from slacc.exceptions import InputError, listed, naming
from slacc.formats.tables import read_table, typed
from slacc.study.scan_table import Roster

_MISSING = ("-9999", "-9999.0", "`")  # the last is a slip in CURRENT_MED_STATUS


def read_phenotypes(
    path: Path,
    max_mean_fd: float,
    merge_sites: Mapping[str, str],
    extra_covariates: Sequence[str],
) -> Roster:
    """Everyone in the phenotype table, with the exclusions that it alone decides."""
    with naming(path):
        table = read_table(path, ["FILE_ID"]).replace(dict.fromkeys(_MISSING, ""))
        if missing := [name for name in extra_covariates if name not in table]:
            raise InputError(f"there is no column {listed(missing)}")
        has_file = (table["FILE_ID"] != "no_filename").to_numpy()
        ids = table["FILE_ID"].where(has_file, table["SUB_ID"].str.zfill(7))
        if (odd := ~ids.str.fullmatch(r"\w[\w.-]*") | ids.duplicated()).any():
            raise InputError(f"FILE_ID {listed(ids[odd])} is repeated, or is no file name")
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
    roster = Roster.of(pd.DataFrame({"site": sites}), covariates)
    for excluded, reason in (
        (~has_file, "no preprocessed file"),
        (motion.isna(), "no estimate of motion"),
        (motion >= max_mean_fd, f"mean framewise displacement of {max_mean_fd} mm or more"),
        *((values.isna(), f"{name} is missing") for name, values in covariates.items()),
    ):
        roster = roster.excluding(dict.fromkeys(table.index[excluded], reason))
    return roster.sorted()
