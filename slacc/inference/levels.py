"""Test a formula at every level, from single edges to the whole connectome.

All levels share one set of sign flips. docs/edges.md describes the tables.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from slacc._storage import read_edges
from slacc._utils import Floats, Integers, progress_bar
from slacc.inference.contrasts import ALPHA, together
from slacc.inference.edges import Analysis, blocks_of, edge_labels
from slacc.inference.patterns import Tables
from slacc.inference.permutations import (
    distance_test,
    gower_matrix,
    label_components,
    permutation_p,
)
from slacc.inference.sites import SHOWN, Level, SiteComparison
from slacc.inference.slopes import slope_tables
from slacc.model.regression import site_means
from slacc.options import AssociationOptions

# Each level of testing, with its table and that table's column of corrected p-values.
LEVELS = {
    "edges": ("edges.tsv", "p_fwe"),
    "components": ("components.tsv", "p_fwe"),
    "networks": ("networks.tsv", "p_fwe"),
    "patterns": ("stable_associations.tsv", "q"),
    "measures": ("measure_associations.tsv", "p_fwe"),
    "connectome": ("connectome.tsv", "p_fwe"),
}


def association_tables(
    analysis: Analysis,
    regions: pd.DataFrame,
    options: AssociationOptions,
    patterns: Tables,
    graphs: pd.DataFrame | None = None,
) -> Tables:
    """Test each term at every level, and compare the sites. A level without tests has no table.

    `regions` has each region's `name` and `network`. `patterns` holds any `stable_tables`.
    `graphs` holds any graph measures, and is indexed by the columns that identify each scan.
    """
    threshold = options.threshold
    comparison = SiteComparison(analysis, threshold)

    def tested(level: str, noun: str, values: Floats, labels: pd.DataFrame) -> pd.DataFrame:
        passing = threshold if level == "edge" else None
        table = analysis.test(values, labels, noun, passing, comparison.differences)
        names = labels.iloc[:, 0].astype(str)
        if level != "measure":
            names += " - " + labels.iloc[:, 1].astype(str)
        comparison.add(Level(level, values, table.assign(name=names)))
        return table

    labels = edge_labels(analysis.inputs.layout, [*regions.index])
    edges = tested("edge", "edges", analysis.inputs.edges, labels)
    components, members, edges["component"] = _components(analysis, edges, threshold)
    if len(shown := components.query(f"p_fwe < {ALPHA} or component <= {SHOWN}")):
        members = [members[row] for row in shown.index]
        rows = shown.assign(name=shown["component"].astype(str)).reset_index()
        comparison.add(Level("component", _mean_edges(analysis, members), rows, members))
    known = {"name": regions["name"] != regions.index, "network": regions["network"] != ""}
    for column in (name for name, where in known.items() if where.any()):
        for end in "12":
            edges[f"{column}_{end}"] = edges[f"region_{end}"].map(regions[column])
    tables = {"edges.tsv": _strongest_first(edges), "components.tsv": components}

    pairs, members = _network_pairs(analysis, regions["network"])
    if members:
        found = tested("networks", "pairs of networks", _mean_edges(analysis, members), pairs)
        tables["networks.tsv"] = _strongest_first(found)
    if len(tests := patterns.get("stable_associations.tsv", pd.DataFrame())):
        scores = patterns["stable_scores.tsv"].filter(regex="^pattern_").to_numpy(float)
        rows = tests.rename(columns={"pattern": "name", "q": "p_fwe"})
        comparison.add(Level("pattern", scores, rows.set_index(pd.factorize(rows["name"])[0])))
    if graphs is not None:
        measures, by_pair = _measures(analysis, pairs, members, graphs)
        labels = pd.DataFrame({"measure": measures.columns})
        found = tested("measure", "graph measures", measures.to_numpy(), labels)
        tables["measure_associations.tsv"] = _strongest_first(found)
        tables["measures.tsv"] = pd.concat([measures, by_pair], axis=1).reset_index()
        tables |= _reliability(analysis, pd.concat([measures, by_pair], axis=1))
    if options.distance != "none":
        tables["connectome.tsv"] = _whole_connectome(analysis, options.distance, comparison)
    tables |= comparison.tables() | slope_tables(analysis, comparison.levels) | patterns
    return {"terms.tsv": _summary(analysis, tables), **tables}


def _strongest_first(table: pd.DataFrame) -> pd.DataFrame:
    """Sort each term's rows by their p-values."""
    order = np.lexsort((table["p"], table["p_fwe"], pd.factorize(table["term"])[0]))
    return table.iloc[order].reset_index(drop=True)


def _summary(analysis: Analysis, tables: Tables) -> pd.DataFrame:
    """Count each term's findings at each level, and test whether it has an effect at any level.

    Each level has a false positive rate of 5%, so that of "any level" would be higher. `p_overall`
    is the smallest corrected p-value, times the number of levels. So is `p_sites`.
    """
    terms = pd.DataFrame(index=pd.Index([each.term for each in analysis.contrasts], name="term"))
    smallest = pd.DataFrame(index=terms.index)
    found = {}
    for level, (name, column) in LEVELS.items():
        if name in tables and (len(tables[name]) or level == "components"):
            p = tables[name].set_index("term")[column].astype(float)
            smallest[level] = p.groupby("term").min()
            if level == "connectome":
                found["p_connectome"] = smallest[level]
            else:
                found[f"n_{level}"] = terms.index.map([*p.index[p < ALPHA]].count)
    compared = [tables[name] for name, _ in LEVELS.values() if "p_sites" in tables.get(name, ())]
    return terms.assign(
        contrast=[each.meaning for each in analysis.contrasts],
        p_overall=(smallest.min(axis=1) * smallest.shape[1]).clip(upper=1),
        **found,
        p_sites=(pd.concat(compared).groupby("term")["p_sites"].min() * len(compared)).clip(0, 1),
        carried_by=_carriers(tables["left_out.tsv"]),
        scale="",  # which the caller knows
        df=[each.df for each in analysis.contrasts],
        estimated=[each.estimated for each in analysis.contrasts],
        within_share=[each.within_share for each in analysis.contrasts],
    ).reset_index()


def _carriers(left_out: pd.DataFrame) -> pd.Series:
    """Name for each term the site, if any, that carries most findings. Each level counts alike."""
    rows = left_out.astype({"carries": float})
    by_level = rows.groupby(["term", "site", "level"])["carries"].mean()
    shares = by_level.groupby(["term", "site"]).mean().sort_values(ascending=False, kind="stable")
    return shares[shares > 0.5].reset_index().groupby("term")["site"].first()


def _components(
    analysis: Analysis, edges: pd.DataFrame, threshold: float
) -> tuple[pd.DataFrame, list[Integers], Integers]:
    """Find and test each term's connected sets of edges (Zalesky, Fornito and Bullmore 2010).

    Increases and decreases form separate sets, and the p-values allow for both. Returns their
    table, the edges of each, and for each row of `edges` the number of its set, or 0.
    """
    layout = analysis.inputs.layout
    numbers = np.zeros((len(analysis.terms), layout.n_edges), int)
    rows = []
    members = []
    for term, numbered in zip(analysis.terms, numbers, strict=True):
        passed = edges[(edges["term"] == term.term) & (edges["p"] < threshold)]
        edge = passed.index.to_numpy()
        labels = label_components(layout, (passed["effect"] < 0).to_numpy(int), edge)
        sets = sorted((edge[labels == each] for each in np.unique(labels)), key=len, reverse=True)
        p = permutation_p(np.array([len(own) for own in sets]), analysis.largest[term.term])
        for number, own in enumerate(sets, 1):
            numbered[own] = number
            sign = np.sign(passed["effect"][own[0]])
            direction = {1: "increase", -1: "decrease"}.get(sign, "any")
            n_regions = len(np.union1d(layout.pairs[0][own], layout.pairs[1][own]))
            size = passed["standardized"][own].mean()
            rows.append((term.term, number, direction, len(own), n_regions, p[number - 1], size))
        members += sets
    columns = ["term", "component", "direction", "n_edges", "n_regions", "p_fwe", "standardized"]
    return pd.DataFrame(rows, columns=columns), members, numbers.ravel()


def _network_pairs(analysis: Analysis, networks: pd.Series) -> tuple[pd.DataFrame, list[Integers]]:
    """List the pairs of networks that have edges, and the edges of each."""
    codes, names = pd.factorize(networks.mask(networks == ""))
    low, high = np.sort([codes[regions] for regions in analysis.inputs.layout.pairs], axis=0)
    pairs = np.unique(np.column_stack([high, low])[low >= 0], axis=0)
    members: list[Integers] = [np.flatnonzero((high == a) & (low == b)) for a, b in pairs]
    labels = pd.DataFrame(names.to_numpy()[pairs], columns=["network_1", "network_2"])
    return labels.assign(n_edges=[len(own) for own in members]), members


def _mean_edges(analysis: Analysis, members: Sequence[Integers]) -> Floats:
    """Average each set of edges in each scan, to an array of shape (n_scans, n_sets).

    A scan is averaged as its deviations from its site's means. Otherwise a scan that is missing a
    strong edge would seem to be weakly connected.
    """
    edges = analysis.inputs.edges
    sizes = [len(each) for each in members]
    cells = (np.concatenate(members), np.repeat(np.arange(len(members)), sizes))
    membership = sparse.csr_array((np.ones(sum(sizes)), cells), (edges.shape[1], len(members)))
    typical, deviations, n_known, n_present = np.zeros((4, len(edges), len(members)))
    for block in blocks_of(edges.shape[1]):
        values = read_edges(edges, block)
        known = ~np.isnan(values)
        means = site_means(values, analysis.units.site)[analysis.units.site]
        typical += means @ membership[block]
        deviations += np.where(known, values - means, 0) @ membership[block]
        n_known += known @ membership[block]
        n_present += known.any(axis=0) @ membership[block]
    return typical / np.maximum(n_present, 1) + deviations / np.where(n_known, n_known, np.nan)


def _measures(
    analysis: Analysis, pairs: pd.DataFrame, members: list[Integers], graphs: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Put the mean edges beside the graph measures, and apart those of single pairs of networks.

    Segregation is that of Chan et al. (2014), but negative edges count as they are.
    """
    own = (pairs["network_1"] == pairs["network_2"]).to_numpy()
    sets = {"mean_connectivity": np.arange(analysis.inputs.layout.n_edges)}
    if own.any() and not own.all():
        sets["within_networks"] = np.concatenate(list(compress(members, own)))
        sets["between_networks"] = np.concatenate(list(compress(members, ~own)))
    values = _mean_edges(analysis, [*sets.values(), *members])
    means = pd.DataFrame(values[:, : len(sets)], graphs.index, list(sets))
    if "within_networks" in means:
        within = means["within_networks"]
        means["segregation"] = 1 - means["between_networks"] / within.where(within > 0)
    ends = pairs[["network_1", "network_2"]].to_numpy()
    names = [f"within_{a}" if a == b else f"between_{a}_{b}" for a, b in ends]
    by_pair = pd.DataFrame(values[:, len(sets) :], graphs.index, names)
    return pd.concat([means, graphs], axis=1), by_pair


def _reliability(analysis: Analysis, measures: pd.DataFrame) -> Tables:
    """Estimate each measure's one-way intraclass correlation, with participants nested in sites."""
    units = analysis.units
    cells = measures.reset_index(drop=True).groupby([units.site, units.participant])
    counts = cells.count()
    if counts.max(axis=None) < 2:
        return {}
    at_site = counts.groupby(level=0).transform("sum")
    means = cells.mean()
    deviations = means - (counts * means).groupby(level=0).transform("sum") / at_site
    freedom = (counts > 0).sum() - (counts.groupby(level=0).sum() > 0).sum()
    between = (counts * deviations**2).sum() / freedom
    within = (cells.var() * (counts - 1)).sum() / (counts - 1).clip(lower=0).sum()
    typical = (counts.sum() - (counts**2 / at_site).sum()) / freedom  # scans of a participant
    icc = (between - within) / (between + (typical - 1) * within)
    table = pd.DataFrame({"icc": icc, "n_repeated": (counts > 1).sum()})
    return {"reliability.tsv": table.rename_axis("measure").reset_index()}


def _whole_connectome(
    analysis: Analysis, distance: str, comparison: SiteComparison
) -> pd.DataFrame:
    """Test each term by multivariate distance matrix regression (Shehzad et al. 2014)."""
    rows = []
    terms = analysis.terms
    with progress_bar("Testing the whole connectome", len(terms), analysis.verbose) as advance:
        gower = gower_matrix(analysis.inputs, distance)
        for own in together(terms):
            for each in own:
                pseudo_f, share, p = distance_test(analysis.flips, each.model, gower)
                corrected = np.minimum(p * len(own), 1)
                rows.append((each.term, distance, each.df, pseudo_f, share, p, corrected))
                if corrected < ALPHA:
                    comparison.add_connectome(each, gower, pseudo_f)
                advance()
    columns = ["term", "distance", "df", "pseudo_f", "partial_r2", "p", "p_fwe"]
    return pd.DataFrame(rows, columns=columns)
