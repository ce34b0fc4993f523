"""Prepare the report's tables of the cohort.

This module also holds the names under which methods, representations, criteria and metrics appear
in the report and its figures. `slacc check` prints the cohort's tables too.
"""

import pandas as pd

from slacc.checks.sites import between_sites
from slacc.exceptions import listed
from slacc.model.column import Column
from slacc.study.scan_table import ScanTable

METHODS = {
    "raw": "Raw",
    "combat": "ComBat",
    "slacc-paper": "SLACC paper",
    "slacc-pooled": "SLACC pooled",
}
COMPARATORS = {"raw": "Raw", "combat": "ComBat", "covbat": "CovBat", "riemann": "Riemannian"}
CRITERIA = {"bic": "BIC", "ebic": "EBIC", "cv": "Cross-validation loss", "stability": "Stability"}
# Lower is better for each of these. An accuracy is that of a classifier that predicts the site.
METRICS = {
    "mean_f": "site means",
    "variance_f": "site variances",
    "strong_f": "strongest edges",
    "diagonal_f": "diagonal",
    "network_f": "graph measures",
    "site_accuracy": "edges",
    "logarithm_accuracy": "matrix logarithm",
    "partial_accuracy": "partial correlations",
    "spectrum_accuracy": "eigenvalues",
}

_MOST_LEVELS = 3  # the number of a category's levels that are shown
FEWEST_SHARED = 5  # participants behind a cell or a level that a page shows
_REPRESENTATIONS = {"fisher-z": "Fisher z", "matrix-log": "Matrix logarithm"}


def representation_name(key: str) -> str:
    """Name a representation for readers. One without an entry, such as a new kind, names itself."""
    return _REPRESENTATIONS.get(key, key.replace("-", " ").capitalize())


def by_site(scan_table: ScanTable) -> pd.DataFrame:
    """Count each site's listed and included scans and, if scans repeat, its participants."""
    scans = scan_table.scans.assign(included=scan_table.scans["reason"] == "")
    table = scans.groupby("site")["included"].agg(listed="size", included="sum")
    participants = scans[scans["included"]].groupby("site")["participant"].nunique()
    participants = participants.reindex(table.index, fill_value=0)
    if (participants != table["included"]).any():
        table["participants"] = participants
    return table


def balance(scan_table: ScanTable, fewest: int = 1) -> pd.DataFrame:
    """Describe the covariates at each site. The last row is their variance between sites.

    A cell or a level is withheld if it has values from fewer than `fewest` participants.
    """
    table = {}
    for name, values in scan_table.covariates.items():
        participants = scan_table.scans["participant"].where(values.notna())
        groups = values.groupby(scan_table.sites)
        column = Column.of(values)
        if column.numeric:
            cells = groups.agg(lambda x: f"{x.mean():.3g} ({x.std():.2g})")
        else:
            levels = values.value_counts().index
            common = levels[participants.groupby(values).nunique()[levels].to_numpy() >= fewest]
            shown = common[: max(min(len(levels) - 1, _MOST_LEVELS), 1)]
            cells = groups.agg(
                lambda x, shown=shown: ", ".join(f"{(x == v).mean():.0%} {v}" for v in shown)
            )
        enough = participants.groupby(scan_table.sites).nunique() >= fewest
        texts = [cell if cell and ok else "too few" for cell, ok in zip(cells, enough, strict=True)]
        share, _ = between_sites(column.matrix, scan_table.sites[column.known])
        table[name] = [*texts, f"{share:.0%}"]
    return pd.DataFrame(table, index=[*sorted(set(scan_table.sites)), "variance between sites"])


def incomplete_scans(scan_table: ScanTable) -> pd.DataFrame:
    """Count the scans that are excluded or have missing values, by reason, commonest first."""
    scans = scan_table.scans
    missing = "included with missing values: " + scans["missing"]
    what = ("excluded: " + scans["cause"]).where(scans["reason"] != "", missing)
    groups = what[(scans["reason"] != "") | (scans["missing"] != "")]
    rows = {
        text: [len(names), _at_sites(scan_table, names), listed(names, 3)]
        for text, names in groups.groupby(groups).groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["scans", "sites", "subjects"])
    return table.sort_values("scans", ascending=False, kind="stable")


def exclusion_note(scan_table: ScanTable, workflow: bool) -> str:
    """Say how many scans were left out and why, without naming one."""
    gone = scan_table.scans[scan_table.scans["reason"] != ""]
    reasons = "; ".join(
        f"{why}: {count}" for why, count in gone["cause"].value_counts()[:4].items()
    )
    keep = "missing: keep" if workflow else "--missing keep"
    lack_edges = gone["cause"].str.endswith(("in a region", "for an edge")).any()
    return (
        f"Of {len(scan_table.scans):,} scans, {len(gone):,} {'was' if len(gone) == 1 else 'were'} "
        f"left out ({reasons}). The largest loss is {_at_sites(scan_table, gone.index, 1)}. "
        f"{'cohort' if workflow else 'excluded'}.tsv lists them."
    ) + (f" To keep the scans that lack a region or an edge, use {keep}." if lack_edges else "")


def _at_sites(scan_table: ScanTable, names: pd.Index, most: int = 30) -> str:
    """Count some scans at each site, from the site with the largest share of them."""
    chosen = pd.Series(scan_table.scans.index.isin(names)).groupby(scan_table.sites)
    sites = chosen.agg(["mean", "sum", "size"]).query("sum > 0").nlargest(most, "mean")
    return ", ".join(f"{n} of {size} at {site}" for site, _, n, size in sites.itertuples())
