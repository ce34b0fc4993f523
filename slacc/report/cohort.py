"""Tables that describe who is in a study, for the page and for `slacc check`."""

import numpy as np
import pandas as pd

from slacc.exceptions import listed
from slacc.model.checks.covariates import Column
from slacc.model.checks.sites import between_sites
from slacc.study.scan_table import Roster

_MOST_LEVELS = 3  # shown of a category


def by_site(roster: Roster) -> pd.DataFrame:
    scans = roster.subjects.assign(included=roster.subjects["reason"] == "")
    table = scans.groupby("site")["included"].agg(listed="size", included="sum")
    people = scans[scans["included"]].groupby("site")["person"].nunique()
    table["people"] = people.reindex(table.index, fill_value=0)
    return table if (table["people"] != table["included"]).any() else table.drop(columns="people")


def balance(roster: Roster) -> pd.DataFrame:
    """A row for each site, and a last one with each covariate's share of variance between them."""
    table = {}
    for name, values in roster.covariates.items():
        groups, column = values.groupby(roster.sites), Column.of(values)
        if column.numeric:
            cells = groups.agg(lambda x: f"{x.mean():.3g} ({x.std():.2g})")
        else:
            shown = values.value_counts().index[: max(min(len(column.levels) - 1, _MOST_LEVELS), 1)]
            cells = groups.agg(
                lambda x, shown=shown: ", ".join(f"{(x == v).mean():.0%} {v}" for v in shown)
            )
        table[name] = [*cells, f"{share_between_sites(column, roster):.0%}"]
    return pd.DataFrame(table, index=[*sorted(set(roster.sites)), "variance between sites"])


def share_between_sites(column: Column, roster: Roster) -> float:
    site = np.unique(roster.sites, return_inverse=True)[1]
    return between_sites(column.matrix, site[column.known])[0]


def lacking(roster: Roster) -> pd.DataFrame:
    """Who is excluded and why, and who lacks what; the commonest first."""
    scans = roster.subjects
    # The details after the first colon, or after "in region", differ from subject to subject.
    reasons = scans["reason"].str.replace(r":.*", "", regex=True)
    reasons = reasons.str.replace(r" in region .*", " in a region", regex=True)
    what = ("excluded: " + reasons).where(reasons != "", "kept, lacks " + scans["lacks"])
    groups = what[(reasons != "") | (scans["lacks"] != "")]
    rows = {
        text: {"scans": len(names), "who": listed(names, 3)}
        for text, names in groups.groupby(groups).groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["scans", "who"])
    return table.sort_values("scans", ascending=False, kind="stable")
