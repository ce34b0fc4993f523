"""Sites that are too small to learn from, and new sites whose people are unlike the training's.

For the second, a model remembers a summary of each column. It holds no subject's value or id: only
rounded means and spreads, and the counts of categories that several people share.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Integers
from slacc.exceptions import listed
from slacc.model.audit import codes, confounding, identifiers
from slacc.model.audit.column import Column
from slacc.model.audit.confounding import Imbalance
from slacc.model.labels import as_text

Summary = dict[str, Any]  # holds only what JSON can

FEWEST_PEOPLE = 8  # docs/warnings.md has the measurement
_FEWEST_SUMMARIZED = 5  # people behind any number that a model remembers
_CONTROLS = {"control", "controls", "ctrl", "ctl", "con", "healthy", "normal", "hc", "cn", "nc"}
_CONTROLS |= {"td", "tdc", "none", "no", "false", "0"}


def too_small(sites: Any, subjects: Any) -> Iterator[str]:
    """Warn of sites with few people. Each scan of a travelling subject counts as a person."""
    scans = pd.DataFrame({"site": sites, "person": subjects})
    travels = scans.groupby("person")["site"].transform("nunique") > 1
    sizes = scans[travels | ~scans.duplicated()].groupby("site").size()
    small = sizes[sizes < FEWEST_PEOPLE].sort_values(kind="stable")
    if len(small):
        people = scans[scans["site"] == small.index[0]]["person"].nunique()
        count = people if len(small) == 1 else f"as few as {people}"
        yield (
            f"The site {listed(small.index)} has too few people to learn from ({count}). With "
            f"fewer than {FEWEST_PEOPLE}, most of a site's effect stays in its later scans, and "
            "part of these people's own differences is removed in its place. Add scans (about 20 "
            "people do well), or merge it with a site on the same scanner."
        )


def summaries(table: pd.DataFrame, subjects: Any) -> dict[str, Summary]:
    """Summarize each column that could describe the people, under its name in lower case."""
    found = {}
    for column in _describing_people(table):
        person = pd.factorize(np.asarray(subjects)[column.known])[0]
        if len(set(person)) < _FEWEST_SUMMARIZED:
            continue
        summary: Summary = {"count": len(column.values)}
        if column.numeric and len(column.levels) > 2:
            # The tails are clipped, so that one wild value does not rule the summary.
            values = np.clip(column.values, *np.quantile(column.values, [0.01, 0.99]))
            if spread := float(f"{values.std():.2g}"):
                decimals = 1 - int(np.floor(np.log10(spread)))
                summary |= {"mean": round(float(values.mean()), decimals), "sd": spread}
        if "sd" not in summary:
            groups = pd.Series(person).groupby(_categories(column))
            shared = groups.size()[groups.nunique() >= _FEWEST_SUMMARIZED]
            summary["levels"] = {str(level): int(count) for level, count in shared.items()}
        found[column.name.casefold()] = summary
    return found


def unlike_training(
    table: pd.DataFrame, sites: Any, used: list[str], trained: dict[str, Summary]
) -> Iterator[str]:
    """Compare the people of new sites with the `summaries` of the training's."""
    names, site = np.unique(sites, return_inverse=True)
    imbalances = []
    for column in _describing_people(table):
        summary = trained.get(column.name.casefold())
        parts = _by_site(column, site, names)
        if column.name in used:
            if summary and "sd" in summary:
                yield from _protected(column.name, parts, summary)
            continue
        gaps = {name: _gap(part, summary) for name, part in parts.items()}
        worst = max(gaps, key=gaps.__getitem__)
        if gaps[worst]:
            imbalances.append(Imbalance(column, worst, gaps[worst]))
    yield from confounding.left_out_message(imbalances, new_sites=True)


def _describing_people(table: pd.DataFrame) -> Iterator[Column]:
    """Yield the columns that are no ids, dates, remarks or batches, without missing-value codes."""
    for _, series in table.items():
        column = Column.of(series)
        if len(column.values) and not identifiers.kind_of(column):
            column = column.without(codes.missing_codes(column))
            if not confounding.looks_like_batch(column):
                yield column


def _by_site(column: Column, site: Integers, names: Any) -> dict[str, Column]:
    own = site[column.known]
    return {str(names[index]): column.without(own != index) for index in np.unique(own)}


def _categories(column: Column) -> Any:
    return np.char.lower(np.char.strip(as_text(column.values)))


def _gap(column: Column, trained: Summary | None) -> float:
    """Return how far a site lies from the training, in SDs, or 0 unless that is far and certain."""
    size = len(column.values)
    if trained is None:
        # The training table of a study of controls often has no column for the diagnosis.
        words = set(_categories(column)[0].replace("_", " ").split())
        one_group = len(column.levels) == 1 and not words & _CONTROLS
        return float(one_group and confounding.names_a_diagnosis(column))
    if "sd" in trained:
        if not column.numeric:
            return 0.0
        scores = np.clip((column.values - trained["mean"]) / trained["sd"], -3, 3)
        return confounding.certain_gap(abs(scores.mean()), size, trained["count"])
    if not trained["levels"]:
        return 0.0
    own = _categories(column)
    here = np.array([(own == level).sum() for level in trained["levels"]])
    there = np.array(list(trained["levels"].values()))
    # The last category holds all that the training had seldom or never.
    here = np.append(here, size - here.sum())
    there = np.append(there, trained["count"] - there.sum())
    return confounding.certain_gap_in_shares(here, there)


def _protected(name: str, parts: dict[str, Column], trained: Summary) -> Iterator[str]:
    shifted = []
    for site, part in parts.items():
        if part.numeric and len(part.values) > 2:
            gap = abs(part.values.mean() - trained["mean"]) / trained["sd"]
            ratio = part.values.std(ddof=1) / trained["sd"]
            if confounding.may_be_the_scanner(part, gap, ratio, len(part.values), trained["count"]):
                shifted.append((gap, site))
    if shifted:
        gap, site = max(shifted)
        yield confounding.shifted_message(name, site, gap)
