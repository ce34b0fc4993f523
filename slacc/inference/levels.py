"""Test a formula at every level: edges, connected sets, pairs of networks and the connectome."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial.distance import pdist, squareform

from slacc._storage import read_edges
from slacc._utils import Floats, Integers, progress_bar
from slacc.exceptions import InputError, listed
from slacc.inference.contrasts import contrasts
from slacc.inference.edges import Analysis, LinearModel, TermTests
from slacc.inference.permutations import (
    distance_test,
    label_components,
    largest_components,
    permutation_p,
)
from slacc.model.inputs import Inputs
from slacc.model.regression import site_means
from slacc.options import DISTANCES

_SHOWN = 5  # outcomes of each term and level that are also estimated site by site
_OUTCOME = ["term", "level", "name"]
_SITE_COLUMNS = [*_OUTCOME, "site", "n_scans", "effect", "low", "high", "p"]
_AGREEMENT_COLUMNS = [
    *_OUTCOME,
    *("effect", "low", "high", "p_fwe", "n_sites", "n_same_sign", "i2", "p_heterogeneity"),
]


@dataclass(frozen=True)
class AssociationTables:
    """The results of `association_tables`. Each table begins with the column `term`.

    Attributes
    ----------
    terms : DataFrame
        How each term was tested: its `contrast`, `df`, the `errors` of its edges ("classical" or
        "robust") and its `resampling` ("permutation" or "sign flip").
    edges : DataFrame
        The table of `edge_associations`, and each edge's `component`, or 0 if it is in none.
    components : DataFrame
        The network-based statistic: `component` (from 1, largest first), `direction` ("increase",
        "decrease", or "any" for a term of several columns), `n_edges`, `n_regions` and `p_fwe`.
    networks : DataFrame or None
        `network_1`, `network_2`, `n_edges`, and the edges' columns for the mean of those edges.
    connectome : DataFrame
        Distance matrix regression: `distance`, `df`, `pseudo_f`, `partial_r2` and `p`.
    sites : DataFrame
        For the strongest outcomes of each term of one column: `level` ("edge", "component" or
        "networks"), `name`, and each `site`'s own `n_scans`, `effect`, `low`, `high` and `p`.
    agreement : DataFrame
        For the same outcomes: the whole study's `effect`, `low`, `high` and `p_fwe`, the `n_sites`
        that have an estimate, the `n_same_sign` of them that agree with the study, Higgins and
        Thompson's `i2`, and `p_heterogeneity` from Welch's test.
    """

    terms: pd.DataFrame
    edges: pd.DataFrame
    components: pd.DataFrame
    networks: pd.DataFrame | None
    connectome: pd.DataFrame
    sites: pd.DataFrame
    agreement: pd.DataFrame


@dataclass(frozen=True)
class _Outcome:
    """An edge or a mean of edges, which is to be estimated site by site for one term."""

    term: int
    level: str
    name: str
    p_fwe: float
    robust: bool
    values: Floats


def association_tables(
    analysis: Analysis,
    networks: Sequence[str | None] | None = None,
    threshold: float = 0.001,
    distance: str | None = "euclidean",
) -> AssociationTables:
    """Test each term of a formula at every level, with one set of permutations.

    Parameters
    ----------
    analysis : Analysis
        The study, its formula and its permutations.
    networks : sequence of n_regions names, default=None
        Network of each region. None, NaN or "" leaves a region out of the networks.
    threshold : float, default=0.001
        The two-sided p-value that an edge must pass to join a component.
    distance : {"euclidean", "correlation", "manhattan"} or None, default="euclidean"
        Distance between scans, for the test of the whole connectome. None skips that test, which
        holds about four arrays of shape (n_scans, n_scans).
    """
    if distance is not None and distance not in DISTANCES:
        raise InputError(f"distance must be one of {listed(DISTANCES)}, got {distance!r}.")
    if not 0 < threshold < 1:
        raise InputError(f"threshold must be a p-value between 0 and 1, got {threshold!r}.")
    inputs = analysis.inputs
    labels = analysis.edge_labels
    pairs, members = _network_pairs(inputs, networks)
    results = analysis.run(inputs.edges, "edges", threshold)
    edges = analysis.table(results, labels)
    outcomes = _strongest(analysis, "edge", labels, edges, inputs.edges, results)

    parts = []
    numbers = []
    for term, tests in enumerate(results):
        part, number = _components(analysis, term, tests, threshold)
        parts.append(part)
        numbers.append(number)
        outcomes += _largest(analysis, term, part, number, tests.robust)
    edges["component"] = np.concatenate(numbers)

    network_table = None
    if members:
        means = _mean_edges(analysis, members)
        network_results = analysis.run(means, "pairs of networks")
        network_table = analysis.table(network_results, pairs)
        outcomes += _strongest(analysis, "networks", pairs, network_table, means, network_results)

    by_site, agreement = _site_by_site(analysis, sorted(outcomes, key=lambda each: each.term))
    return AssociationTables(
        terms=_terms(analysis, results),
        edges=edges,
        components=pd.concat(parts, ignore_index=True),
        networks=network_table,
        connectome=_whole_connectome(analysis, distance),
        sites=by_site,
        agreement=agreement,
    )


def _terms(analysis: Analysis, results: list[TermTests]) -> pd.DataFrame:
    """Describe how each term was tested."""
    return pd.DataFrame(
        {
            "term": [each.term for each in analysis.terms],
            "contrast": [each.meaning for each in analysis.terms],
            "df": [axes.shape[1] for axes in analysis.axes],
            "errors": ["robust" if tests.robust else "classical" for tests in results],
            "resampling": [scheme.name for scheme in analysis.schemes],
        }
    )


def _components(
    analysis: Analysis, term: int, tests: TermTests, threshold: float
) -> tuple[pd.DataFrame, Integers]:
    """Find and test a term's connected sets of edges, and give each edge its set's number.

    Increases and decreases form separate sets, and the p-values allow for both.
    """
    layout = analysis.inputs.layout
    passed = np.flatnonzero(tests.statistic > analysis.critical_value(term, threshold))
    decreased = tests.columns["effect"].to_numpy()[passed] < 0
    labels = label_components(layout, decreased.astype(int), passed)
    number = np.zeros(layout.n_edges, int)
    sizes = np.bincount(labels)
    directions = []
    n_regions = []
    for rank, label in enumerate(np.argsort(-sizes, kind="stable"), start=1):
        own = passed[labels == label]
        number[own] = rank
        n_regions.append(len(np.union1d(layout.pairs[0][own], layout.pairs[1][own])))
        if analysis.axes[term].shape[1] > 1:
            directions.append("any")
        else:
            directions.append("decrease" if decreased[labels == label][0] else "increase")

    graph, edge = np.concatenate([np.empty((0, 2), np.int32), *tests.passed]).T
    null = largest_components(layout, graph, edge, len(tests.maxima))
    sizes = np.sort(sizes)[::-1]
    table = pd.DataFrame(
        {
            "term": analysis.terms[term].term,
            "component": np.arange(1, len(sizes) + 1),
            "direction": np.array(directions, str),
            "n_edges": sizes,
            "n_regions": np.array(n_regions, int),
            "p_fwe": permutation_p(sizes, null),
        }
    )
    return table, number


def _network_pairs(
    inputs: Inputs, networks: Sequence[str | None] | None
) -> tuple[pd.DataFrame, list[Integers]]:
    """List the pairs of networks that have edges, and the edges of each."""
    if networks is None:
        return pd.DataFrame(), []
    count = inputs.layout.n_regions
    if len(networks) != count:
        raise InputError(f"networks has {len(networks)} entries, but X has {count} regions.")
    given = pd.Series(list(networks), dtype=object)
    codes, names = pd.factorize(given.where(given != ""))
    ends = np.sort([codes[regions] for regions in inputs.layout.pairs], axis=0)
    rows = []
    members: list[Integers] = []
    for first, second in zip(*np.tril_indices(len(names)), strict=True):
        own = np.flatnonzero((ends[1] == first) & (ends[0] == second))
        if len(own):
            rows.append((names[first], names[second], len(own)))
            members.append(own)
    return pd.DataFrame(rows, columns=["network_1", "network_2", "n_edges"]), members


def _mean_edges(analysis: Analysis, members: list[Integers]) -> Floats:
    """Average each set of edges in each scan, to an array of shape (n_scans, n_sets).

    A scan is averaged as its deviations from its site's means. Otherwise a scan that is missing a
    strong edge would seem to be weakly connected.
    """
    edges = analysis.inputs.edges
    sizes = [len(each) for each in members]
    cells = (np.concatenate(members), np.repeat(np.arange(len(members)), sizes))
    membership = sparse.csr_array((np.ones(sum(sizes)), cells), (edges.shape[1], len(members)))
    totals = np.zeros((3, len(edges), len(members)))
    n_present = np.zeros(len(members))
    for block in analysis.blocks(edges.shape[1]):
        used = np.flatnonzero(membership[block].sum(axis=1))
        if not len(used):
            continue
        own = membership[block][used]
        values = read_edges(edges, block, None)[:, used]
        known = ~np.isnan(values)
        means = site_means(values, analysis.model.site)[analysis.model.site]
        totals[0] += means @ own
        totals[1] += np.where(known, values - means, 0) @ own
        totals[2] += known @ own
        n_present += known.any(axis=0) @ own
    typical, deviations, n_known = totals
    n_known[n_known == 0] = np.nan
    return typical / np.maximum(n_present, 1) + deviations / n_known


def _whole_connectome(analysis: Analysis, distance: str | None) -> pd.DataFrame:
    """Test each term by multivariate distance matrix regression (Shehzad et al. 2014)."""
    rows = []
    if distance is not None:
        terms = list(zip(analysis.terms, analysis.axes, analysis.schemes, strict=True))
        with progress_bar("Testing the whole connectome", len(terms), analysis.verbose) as advance:
            gower = _gower(analysis, distance)
            for each, axes, scheme in terms:
                numbers = distance_test(scheme, analysis.model.basis, axes, gower)
                rows.append((each.term, distance, axes.shape[1], *numbers))
                advance()
    return pd.DataFrame(rows, columns=["term", "distance", "df", "pseudo_f", "partial_r2", "p"])


def _gower(analysis: Analysis, distance: str) -> Floats:
    """Return minus half the squared distances, up to constants that the intercepts remove.

    A missing value is taken as its site's mean. The correlation distance is sqrt(2 (1 - r)).
    """
    edges = analysis.inputs.edges
    total = np.zeros((len(edges), len(edges)))
    sums = np.zeros(len(edges))
    count = 0
    for block in analysis.blocks(edges.shape[1]):
        values = read_edges(edges, block).copy()
        missing = np.isnan(values)
        if missing.any():
            means = site_means(values, analysis.model.site)[analysis.model.site]
            values = np.where(missing, means, values)[:, ~missing.all(axis=0)]
        if distance == "manhattan":
            total += squareform(pdist(np.ascontiguousarray(values), "cityblock"))
            continue
        if distance == "euclidean":
            values -= values.mean(axis=0)
        total += values @ values.T
        sums += values.sum(axis=1)
        count += values.shape[1]

    if distance == "manhattan":
        return -(total**2) / 2
    if distance == "correlation":
        squares = total.diagonal().copy()
        total -= np.outer(sums, sums / count)
        if (flat := total.diagonal() <= 1e-12 * squares).any():
            raise analysis.inputs.refusal(
                int(flat.argmax()), "has one value in all edges, so it has no correlation distance"
            )
        spreads = np.sqrt(total.diagonal())
        total /= np.outer(spreads, spreads)
    return total


def _strongest(
    analysis: Analysis,
    level: str,
    labels: pd.DataFrame,
    table: pd.DataFrame,
    values: Floats,
    results: list[TermTests],
) -> list[_Outcome]:
    """Choose the outcomes with the largest statistics, for each term of one column."""
    corrected = table["p_fwe"].to_numpy().reshape(len(results), -1)
    outcomes = []
    for term, tests in enumerate(results):
        if analysis.axes[term].shape[1] > 1:
            continue
        for column in pd.Series(tests.statistic).dropna().nlargest(_SHOWN).index:
            name = f"{labels.iloc[column, 0]} - {labels.iloc[column, 1]}"
            p_fwe = corrected[term, column]
            outcomes.append(_Outcome(term, level, name, p_fwe, tests.robust, values[:, column]))
    return outcomes


def _largest(
    analysis: Analysis, term: int, components: pd.DataFrame, number: Integers, robust: bool
) -> list[_Outcome]:
    """Choose the largest components of a term of one column, each as the mean of its edges."""
    chosen = components.head(_SHOWN)
    if chosen.empty or analysis.axes[term].shape[1] > 1:
        return []
    means = _mean_edges(analysis, [np.flatnonzero(number == each) for each in chosen["component"]])
    return [
        _Outcome(term, "component", str(each), p_fwe, robust, values)
        for each, p_fwe, values in zip(chosen["component"], chosen["p_fwe"], means.T, strict=True)
    ]


def _site_by_site(
    analysis: Analysis, outcomes: list[_Outcome]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Estimate each outcome's effect at each site alone, and test whether the sites agree."""
    model = analysis.model
    site_rows = []
    agreement_rows = []
    for term in dict.fromkeys(each.term for each in outcomes):
        own = [each for each in outcomes if each.term == term]
        values = np.column_stack([each.values for each in own])
        estimates = [_at_site(analysis, site, term, values) for site in np.unique(model.site)]
        whole = LinearModel(model.basis, [model.weights[term]], model.site, model.participant)
        for column, outcome in enumerate(own):
            key = {"term": analysis.terms[term].term, "level": outcome.level, "name": outcome.name}
            sites = pd.DataFrame([table.iloc[column] for table in estimates])
            sites = sites.assign(**key, site=analysis.site_names)
            site_rows += sites.to_dict("records")
            (found,), _ = whole.estimate(values[:, [column]], [outcome.robust])
            overall = {name: numbers[0] for name, numbers in found.columns().items()}
            agreement = _agreement(sites.dropna(subset="p"), overall["effect"])
            agreement_rows.append(key | overall | {"p_fwe": outcome.p_fwe} | agreement)
    by_site = pd.DataFrame(site_rows, columns=_SITE_COLUMNS).astype({"n_scans": int})
    return by_site, pd.DataFrame(agreement_rows, columns=_AGREEMENT_COLUMNS)


def _at_site(analysis: Analysis, site: int, term: int, values: Floats) -> pd.DataFrame:
    """Estimate a term from one site's scans, with a row for each column of `values`."""
    model = analysis.model
    rows = model.site == site
    n_scans = (~np.isnan(values[rows])).sum(axis=0)
    repeated = len(np.unique(model.participant[rows])) < rows.sum()
    covariates = analysis.inputs.covariates[rows]
    regression, found = contrasts(analysis.design, covariates, model.site[rows])
    weights = next(each.weights for each in found if each.term == analysis.terms[term].term)
    if weights is not None:
        own = LinearModel(regression.basis(), [weights], model.site[rows], model.participant[rows])
        values = values[rows]
    else:
        # A site without one level of a category can still compare two others.
        own = LinearModel(model.basis, [model.weights[term]], model.site, model.participant)
        values = np.where(rows[:, None], values, np.nan)
    (estimates,), _ = own.estimate(values, [repeated])
    extras = {"n_scans": n_scans, "error": estimates.error, "freedom": estimates.freedom}
    return pd.DataFrame(estimates.columns() | extras)


def _agreement(sites: pd.DataFrame, overall: float) -> dict[str, float]:
    """Test whether the sites' effects differ.

    Cochran's Q takes the standard errors as known, and so rejects too often with small sites.
    Welch's test allows for their degrees of freedom.
    """
    from statsmodels.stats.oneway import anova_generic

    effects = sites["effect"].to_numpy()
    result = {"n_sites": len(sites), "n_same_sign": (np.sign(effects) == np.sign(overall)).sum()}
    if len(sites) < 2:
        return result
    variances = sites["error"].to_numpy() ** 2
    counts = sites["freedom"].to_numpy() + 1
    welch = anova_generic(effects, variances * counts, counts, use_var="unequal")
    # The Q that has Welch's p-value keeps I2 from being inflated by small sites too.
    q = stats.chi2.isf(welch.pvalue, len(sites) - 1)
    i2 = 1 - (len(sites) - 1) / max(q, len(sites) - 1)
    return result | {"i2": i2, "p_heterogeneity": welch.pvalue}
